"""Exact entropic transport (Cuturi, 2013; unbalanced: Chizat et al., 2018)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxscreen.calls.checks import first_fault
from jaxscreen.calls.problem import MAX_ITER, Problem, hand_over, pose, seal, settle
from jaxscreen.entropic.solution import Solution
from jaxscreen.entropic.solve import solve
from jaxscreen.entropic.transport import Pair, Transport
from jaxscreen.kernels.choose import as_kernel
from jaxscreen.numerics.arrays import as_array, cast
from jaxscreen.numerics.programs import program


def sinkhorn(
    cost: Any,
    a: Any = None,
    b: Any = None,
    *,
    epsilon: Any = None,
    tol: Any = 1e-4,
    max_iter: Any = MAX_ITER,
    rho: Any = None,
    regularizer: str = "kl",
    init: Solution | tuple[Any, Any] | None = None,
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

    >>> import jaxscreen as js
    >>> sol = js.sinkhorn(js.PointCloud([0.0, 1.0], [2.0, 3.0]), epsilon=0.01)
    >>> round(float(sol.transport_cost), 2), bool(sol.converged)
    (4.0, True)
    """
    problem = pose(cost, a, b, epsilon, tol, max_iter, rho, regularizer)
    return hand_over("sinkhorn", problem, *solve_exactly(problem, _potentials(init, problem)))


def _potentials(init: Any, problem: Problem) -> Pair | None:
    if init is None:
        return None
    pair = (init.f, init.g) if isinstance(init, Solution) else init
    if not isinstance(pair, (tuple, list)) or len(pair) != 2 or any(x is None for x in pair):
        raise ValueError("`init` must be a Solution that has potentials, or a pair (f, g)")
    f, g = (cast(as_array(x, "init"), problem.dtype) for x in pair)
    n, m = problem.shape
    if (f.shape, g.shape) != ((n,), (m,)):
        raise ValueError(f"`init` must have shapes ({n},) and ({m},); got {f.shape} and {g.shape}")
    return f, g


def sinkhorn_with_itself(
    cost: Any,
    a: Any,
    b: Any,
    *,
    epsilon: Any,
    tol: Any = 1e-4,
    max_iter: Any = MAX_ITER,
    rho: Any = None,
    regularizer: str = "kl",
) -> Solution:
    """`sinkhorn` between a measure and itself, by the symmetric iteration where the cost allows."""
    problem = pose(cost, a, b, epsilon, tol, max_iter, rho, regularizer)
    return hand_over("sinkhorn", problem, *solve_exactly(problem, same_sides=True))


@program("same_sides")
def solve_exactly(
    problem: Problem, init: Pair | None = None, same_sides: bool = False
) -> tuple[Solution, Array]:
    """The compiled solver: a Solution and its fault."""
    kernel = as_kernel(problem.cost)
    a, b, epsilon, max_iter, fault = settle(problem, kernel)
    if init is not None:
        fault = first_fault(fault, init=~jnp.isfinite(jnp.concatenate(init)).all())
    transport = Transport(kernel, a, b, epsilon, problem.rho, problem.entropy)
    symmetric = kernel.looks_symmetric() if same_sides else None
    solution = solve(transport, problem.tol, max_iter, init=init, symmetric=symmetric)
    return seal(problem, solution, fault)
