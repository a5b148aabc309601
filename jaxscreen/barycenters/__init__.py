"""Wasserstein barycenters: the measure q that minimises `sum_k w_k OT(p_k, q)`.

`free.py` and `moves.py` move the points of q. On a fixed support, `js.barycenter` takes this path:

1. `fixed.barycenter` has `problem.validate_barycenter` check the shapes. With `epsilon=0`, it hands
   over to `quantiles.py`. Otherwise the rest is one compiled program, `fixed._solve`.
2. `problem.inputs_of` chooses the kernel and epsilon, and gives the normal form of `inputs.py`.
3. `solve.coarse_start` finds a start, unless there is an `init`.
4. `solve.solve` runs the loop of `stages.py`. `debias.py` calls it in several rounds.
5. Each stage builds its two kernel products, in `products.py` or in `matrices.py` and `lines.py`.
6. The stage repeats the update. That is `ibp.sweep` under Anderson's acceleration, or the same
   sweep with momentum in `momentum.py`. A small problem that is slow gets steps from `newton.py`.
7. `derivative.histogram_of` attaches the derivative, from `semidual.py` in the plain balanced case.

`core/points.py` defines *reachable*, *in range* and *light*, which apply to bins too.
"""
