"""Exact entropic transport (Cuturi, 2013; unbalanced: Chizat et al., 2018)."""

import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.calls import checks
from jaxscreen.calls.problem import MAX_ITER, Problem, Rho, may_be_distant, pose, prepare
from jaxscreen.calls.relative import Epsilon
from jaxscreen.calls.results import Sealed, hand_over, padded, run_quickly, seal_solution
from jaxscreen.calls.starts import Init, as_potentials, started_at
from jaxscreen.entropic.partial import solve_partial
from jaxscreen.entropic.search import ITSELF, Method
from jaxscreen.entropic.solution import Solution
from jaxscreen.entropic.solve import solve
from jaxscreen.fixed_point.status import UNFINISHED, first_of
from jaxscreen.geometry.costs import is_convex
from jaxscreen.geometry.supports import Cost, CostLike, function_of, has_one_support
from jaxscreen.kernels.scales import scale_of
from jaxscreen.numerics.arrays import ArrayLike, Scalar, resized
from jaxscreen.numerics.floats import Pair
from jaxscreen.numerics.programs import is_plain_call, lenient, program


@lenient
def sinkhorn(
    cost: CostLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: Epsilon = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
    rho: Rho = None,
    regularizer: str = "kl",
    init: Init = None,
    mass: Scalar | None = None,
    progress: bool = False,
) -> Solution:
    """Minimise `<C, P> + epsilon * R(P)` over plans with marginals `a` and `b`.

    With `rho`, the marginals are only penalised, by `rho * (KL(P 1 | a) + KL(P^T 1 | b))`.

    Args:
        cost: an (n, m) array, where inf forbids a pair; a `PointCloud`; a `Grid`; or a
            BCOO matrix, where absent pairs are forbidden.
        a, b: weights of the rows and columns; uniform with mass 1 by default.
        epsilon: the regularisation, in the cost's units. By default, 0.05 times the standard
            deviation of the cost.
        tol: the `marginal_error` to reach.
        max_iter: the most sweeps to use.
        rho: None for balanced transport, a number, or one number per side; inf pins a side.
        regularizer: `"kl"` for `R = KL(P | a x b)`, `"entropy"` for `R = sum P (log P - 1)`.
        init: a Solution or potentials `(f, g)` to start from. A poor start is dropped.
        mass: move only this much, with marginals at most `a` and `b`. Not with `rho` or `init`.
        progress: show the error after each sweep. Under a transform nothing is shown.

    >>> import jaxscreen as js
    >>> sol = js.sinkhorn(js.PointCloud([0.0, 1.0], [2.0, 3.0]), epsilon=0.01)
    >>> round(float(sol.transport_cost), 2), bool(sol.converged)
    (4.0, True)
    """
    problem = pose(cost, a, b, epsilon, tol, max_iter, rho, regularizer)
    if mass is not None:
        if rho is not None or init is not None:
            raise ValueError("`mass` asks for partial transport, which takes no `rho` or `init`")
        problem = replace(problem, mass=checks.scalar(mass, "mass", problem.dtype))
        return hand_over("sinkhorn", problem, _solve_partial(larger := padded(problem)), larger)
    larger, start = padded(problem), as_potentials(init, problem)
    if start and larger.counts is not None:
        start = resized(start[0], larger.shape[0]), resized(start[1], larger.shape[1])
    show = bool(progress) and is_plain_call()

    def solve(method: Method) -> Sealed[Solution]:
        sealed = _solve(larger, start, method._replace(progress=show))
        if show:
            jax.block_until_ready(sealed)
            jax.effects_barrier()
            print(file=sys.stderr)
        return sealed

    # A plain call would rather share the usual program.
    if a is b and start is None and not is_plain_call() and _is_symmetric(problem.cost, rho):
        return hand_over("sinkhorn", problem, solve(ITSELF), larger)
    return hand_over("sinkhorn", problem, run_quickly(solve), larger)


def _is_symmetric(cost: Cost, rho: Rho) -> bool:
    function, one_rho = function_of(cost), not isinstance(rho, (tuple, list)) and np.size(rho) == 1  # type: ignore[arg-type]
    return function is not None and is_convex(function) and has_one_support(cost) and one_rho


@program()
def _solve_partial(problem: Problem) -> Sealed[Solution]:
    prepared, mass = prepare(problem, offsets=False), problem.mass
    assert mass is not None
    most = jnp.minimum(*(side.mass for side in prepared.transport.sides))
    prepared = prepared.with_faults(
        partial=~((mass > 0) & (mass <= most * (1 + problem.mass_slack)))
    )
    solution = solve_partial(
        prepared.transport, jnp.minimum(mass, most), prepared.request, prepared.cost_error
    )
    return seal_solution(problem, prepared, solution)


@program("method")
def _solve(problem: Problem, init: Pair | None, method: Method) -> Sealed[Solution]:
    prepared = started_at(init, prepare(problem, offsets=method.rare_paths))
    transport, request = prepared.transport, prepared.request
    distant: Array | bool = False
    if not method.rare_paths and may_be_distant(problem.cost):
        # Bringing clouds together is a rare path too. It pays where the costs differ little.
        least, coarse = scale_of(transport.kernel.probe(*transport.weights))
        distant = (least > 16 * coarse) & (least > 1e3 * transport.epsilon)
        request = request._replace(max_iter=request.max_iter * ~distant)
    solution = solve(transport, request, method, prepared.cost_error)
    solution = replace(solution, status=first_of((distant, UNFINISHED), otherwise=solution.status))
    return seal_solution(problem, prepared, solution)
