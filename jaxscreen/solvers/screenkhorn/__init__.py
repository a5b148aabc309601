"""Screenkhorn (Alaya, Berar, Gasso and Rakotomamonjy, 2019): Sinkhorn on a screened dual.

Inside this package the symbols are the paper's: mu and nu are the weights scaled to mass 1, eta is
the library's epsilon, and `K = exp(-C / eta)`. The paper's own epsilon is called the threshold.
"""

import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.optimum import is_resolved
from jaxscreen.core.sinkhorn import Method
from jaxscreen.core.solution import Screening, Solution
from jaxscreen.core.status import Status, final_status
from jaxscreen.core.transport import Transport, blocks_of
from jaxscreen.core.values import marginal_error, primal_value, regulariser_constant
from jaxscreen.eager.results import Finalized, finalize_solution, report
from jaxscreen.geometry.supports import CostLike
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_count
from jaxscreen.numerics.batching import unbatched_on_cpu
from jaxscreen.numerics.floats import FORBIDDEN, limits, safe_divide, safe_log
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import total, totals
from jaxscreen.numerics.trees import is_traced
from jaxscreen.scale.choose import as_materialised, materialise
from jaxscreen.solvers.screenkhorn import dual, result, screening
from jaxscreen.solvers.screenkhorn.lbfgsb import lbfgsb
from jaxscreen.solvers.sinkhorn import solve
from jaxscreen.validation import checks
from jaxscreen.validation.problem import MAX_ITER, Problem, Validated, validate, validate_values
from jaxscreen.validation.relative import Epsilon

_Budgets = tuple[screening.Budget, ...]


@with_default_modes
def screenkhorn(
    cost: CostLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: Epsilon = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
    budget: float | tuple[float, float] = 0.5,
    method: str = "lbfgsb",
    repair: str = "mass",
) -> Solution:
    """Returns an approximation of `sinkhorn` that optimises only the largest scalings.

    The scalings get lower bounds, chosen so that all but `budget` of them provably sit at
    theirs. The plan misses its marginals, badly when epsilon is small against the cost, so
    the usual status is `APPROXIMATE`: read `marginal_error`. An eager call warns if that is above
    0.5. `Solution.screening` holds the active sets, the threshold and kappa. The full budget is
    Sinkhorn.

    Args:
        cost, a, b, epsilon, max_iter: as in `sinkhorn`.
        tol: the accuracy of the screened problem, and the marginal error that counts as
            converged.
        budget: active points per side: a count (int), a fraction of the points that have
            weight (float), or a pair of either.
        method: `"lbfgsb"` is the paper's restricted Sinkhorn and L-BFGS-B; clamped sweeps then
            check the optimality conditions and finish what its line search cannot resolve.
            `"scaling"` uses those sweeps alone: the same plan, and faster.
        repair: `"mass"` rescales the plan to the mass of `a`. `"none"` keeps the paper's
            plan, whose mass can overflow at small epsilon (status `STALLED`). `"round"` then
            rounds the plan to exact marginals, as `certify` does; it is feasible but no nearer
            the optimum, and `f` and `g` stay those of the plan before rounding.

    >>> import jax, jaxscreen as js
    >>> x = jax.random.uniform(jax.random.key(0), (100, 2))
    >>> sol = js.screenkhorn(js.PointCloud(x, x**2), epsilon=1.0, budget=0.2, method="scaling")
    >>> js.Status(int(sol.status)).name, int(sol.screening.rows.sum())
    ('APPROXIMATE', 20)
    """
    problem = validate(cost, a, b, epsilon, tol, max_iter)
    method = checks.choice(method, "method", ("lbfgsb", "scaling"))
    repair = checks.choice(repair, "repair", ("mass", "none", "round"))
    pair = budget if isinstance(budget, (tuple, list)) and len(budget) == 2 else (budget, budget)
    budgets = tuple(map(_budget, pair, problem.shape))
    return report("screenkhorn", problem, _solve(problem, budgets, method, repair))


def _budget(value: Any, points: int) -> screening.Budget:
    if is_traced(value) or isinstance(value, numbers.Integral):
        return screening.Budget(min(as_count(value, "budget"), points), 1.0)
    if not isinstance(value, numbers.Real) or not 0 < (share := float(value)) <= 1:
        raise ValueError(
            f"`budget` must be a count (int), a fraction in (0, 1] or a pair of them; got {value!r}"
        )
    return screening.Budget(max(1, int(share * points * screening.ROUND_UP)), share)


def _optimise(
    problem: Transport, tol: Array, max_iter: Array, budgets: _Budgets, method: str
) -> tuple[result.Optimum, Screening, Array, Array]:
    """Returns the result of Algorithm 1, what its test found, its steps and its status."""
    n, m = problem.kernel.shape
    eta = problem.epsilon
    weights = [side.shares for side in problem.sides]

    # Step 1: screening.
    log_sums = screening.log_kernel_sums(problem)
    rows, columns = map(screening.screen, weights, log_sums, budgets)
    log_threshold, log_kappa = screening.threshold_and_kappa(rows.log_cutoff, columns.log_cutoff)
    active = rows.scatter(rows.weights > 0, n), columns.scatter(columns.weights > 0, m)

    # Step 2: the screened dual.
    block = materialise(blocks_of(problem).take(rows.members, columns.members))
    minimise = partial(dual.minimise, start=None)
    if method == "lbfgsb":
        minimise = unbatched_on_cpu(partial(minimise, start=lbfgsb))  # jaxopt calls LAPACK
    (u, v), progress, status = minimise(dual.Screened(block, [rows, columns], eta), tol, max_iter)
    u = rows.scatter(u, n)
    v = columns.scatter(v, m)

    # The plan's mass is at least kappa, 1 / kappa and that of any row at its lower bound, and at
    # most the sum of all those. Dividing by the largest keeps the kernel in range.
    heaviest = jnp.max(screening.log_support(weights[0]) + log_sums[0])
    log_scale = jnp.maximum(jnp.abs(log_kappa), 2 * log_threshold + heaviest)
    lower = log_threshold - log_scale / 2
    # Without an operation in between, XLA fuses these products into the kernel's `f + g` in some
    # passes and not in others, and the plan that is measured is not the one returned.
    f = jnp.maximum(eta * (u + (lower - log_kappa)), -FORBIDDEN)
    g = jnp.maximum(eta * (v + (lower + log_kappa)), -FORBIDDEN)
    optimum = result.Optimum((f, g), log_scale, (u > 0, v > 0), (rows.last, columns.last))

    unreachable = total(jnp.concatenate(weights) * jnp.isneginf(jnp.concatenate(log_sums)))
    status = jnp.where(unreachable > tol, Status.INFEASIBLE, status)
    return optimum, Screening(*active, log_threshold, log_kappa), progress.n_iter, status


def _screened(validated: Validated, budgets: _Budgets, method: str, repair: str) -> Solution:
    """Returns the Solution for a budget that leaves out some points."""
    problem = validated.transport
    a, b = problem.weights
    eta = problem.epsilon
    tol, max_iter = lax.stop_gradient(validated.request[:2])
    optimum, found, n_iter, status = _optimise(problem.frozen(), tol, max_iter, budgets, method)
    plan = result.differentiable_plan(problem, optimum)

    at = plan.scaled()
    rows, columns, costs = blocks_of(problem).survey(at)
    mass, cost = totals(at.a * rows, at.a * costs)
    log_scale = optimum.log_scale if repair == "none" else -safe_log(mass, 0.0)
    log_scale += jnp.log(problem.rows.mass)
    scale = jnp.exp(log_scale)
    marginals = scale * (at.a * rows), scale * (at.b * columns)
    f = at.f + eta * (plan.u + log_scale / 2 - safe_log(a, 0.0))
    g = at.g + eta * (plan.v + log_scale / 2 - safe_log(b, 0.0))
    excess = primal_value(problem, (f, g), marginals)

    error = marginal_error(marginals, (a, b)) + 2 * limits(a).rounding
    resolved = is_resolved(validated.cost_error(jnp.abs(safe_divide(cost, mass))), eta)
    status = final_status(status, (error <= tol) & resolved, Status.APPROXIMATE)
    return Solution(
        transport_cost=scale * cost,
        objective=excess + regulariser_constant(problem),
        excess=excess,
        f=f,
        g=g,
        plan=replace(plan, mass=scale, known_sums=marginals),
        marginal_error=error,
        status=jnp.where(jnp.isfinite(cost), status, Status.INVALID_INPUT),
        n_iter=n_iter,
        epsilon=eta,
        screening=found,
    )


@program("budgets", "method", "repair")
def _solve(problem: Problem, budgets: _Budgets, method: str, repair: str) -> Finalized[Solution]:
    full = (budgets[0].size, budgets[1].size) == problem.shape
    # Sinkhorn's plan is blind to offsets in the cost, but screening and rounding are not.
    validated = validate_values(problem, as_materialised, offsets=full and repair != "round")
    transport = validated.transport
    if full:
        # Equation 5 leaves a positive threshold at full budget. Threshold 0 is Sinkhorn.
        a, b = transport.weights
        zero = jnp.zeros_like(problem.tol)
        solution = solve(transport, validated.request, Method(), validated.cost_error)
        solution = replace(solution, screening=Screening(a > 0, b > 0, zero - jnp.inf, zero))
    else:
        solution = _screened(validated, budgets, method, repair)
    if repair == "round":
        solution = result.with_exact_marginals(solution, transport, problem.tol)
    return finalize_solution(problem, validated, solution)
