"""The Wasserstein-Fisher-Rao distance."""

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.solution import Solution, Solver
from jaxscreen.core.status import Status
from jaxscreen.core.values import kl, marginal_error
from jaxscreen.geometry.supports import CostLike
from jaxscreen.numerics.arrays import ArrayLike, Scalar
from jaxscreen.numerics.floats import Pair, below_overflow, nan_if, safe_log, safe_sqrt
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import total
from jaxscreen.numerics.trees import is_traced
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.configured import Configured, given
from jaxscreen.validation.problem import Problem, Rho, validate, weights_of
from jaxscreen.validation.relative import Epsilon


@with_default_modes
def wfr_distance(
    cost: CostLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: Epsilon = None,
    rho: Rho = 1.0,
    solver: Solver = sinkhorn,
    tol: Scalar | None = None,
) -> Array:
    """Returns the Wasserstein-Fisher-Rao distance between two measures of any mass.

    `sqrt(<C, P> + rho * KL(P 1 | a) + rho * KL(P^T 1 | b))` at the plan of the `"entropy"`
    regulariser. The entropy blurs the plan, so a measure's distance to itself is above 0 and
    falls with epsilon. A failed solve gives NaN.

    Args:
        cost: a `PointCloud` or `Grid` with `cost=js.costs.wfr(eta)`, or such a matrix.
        a, b, epsilon, solver, tol: as in `divergence`.
        rho: the price of creating and destroying mass.

    >>> import jaxscreen as js
    >>> here = js.PointCloud([0.0], cost=js.costs.wfr(1.0))
    >>> round(float(js.wfr_distance(here, [1.0], [9.0], epsilon=1e-3)), 2)
    2.0
    """
    if rho is None:
        raise ValueError("`rho` must be a positive number; the WFR distance is unbalanced")
    problem = validate(cost, a, b, epsilon, 0 if tol is None else tol, 1, rho)
    solve = Configured.of(solver, regularizer="entropy", **given(epsilon=problem.epsilon, tol=tol))
    value, status = _wfr(problem, solve)
    if not is_traced(status) and status == Status.INVALID_INPUT:
        solve(cost, a, b, rho=rho)  # raises the error that names the argument
    checks.raise_or_warn("wfr_distance", status, 0, checks.UNRESOLVED)
    return value


@program()
def _wfr(problem: Problem, solve: Configured) -> Pair:
    assert problem.rho is not None
    solution = solve(problem.cost, problem.a, problem.b, rho=problem.rho)
    squared = solution.transport_cost
    potentials = solution.on_support or (solution.f, solution.g)
    for rho, p, w, potential in zip(
        problem.rho, solution.plan.sums(), weights_of(problem), potentials, strict=True
    ):
        pinned = jnp.isinf(rho)
        rho = jnp.where(pinned, 1, rho)
        squared += jnp.where(pinned, 0, rho * _kl_at_optimum(p, w, potential, rho, solution))
    return nan_if(safe_sqrt(squared), solution.status > Status.APPROXIMATE), solution.status


def _kl_at_optimum(
    p: Array, weights: Array, potential: Array | None, rho: Array, solution: Solution
) -> Array:
    """Returns `KL(p | weights)`, without the marginal error's square, which rho magnifies."""
    if potential is None:
        return kl(p, weights)
    log_ratio = -(potential + solution.epsilon * safe_log(weights, 0.0)) / rho
    growth = weights * jnp.expm1(below_overflow(log_ratio))
    # A solver whose plan does not follow from its potentials gets the plain formula.
    close = marginal_error((p, p), (weights + growth,) * 2) < 1e-2
    return jnp.where(close, total(p * log_ratio - growth), kl(p, weights))
