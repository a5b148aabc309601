"""Screenkhorn (Alaya, Berar, Gasso and Rakotomamonjy, 2019): Sinkhorn on a screened dual."""

import numbers
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.optimum import is_resolved
from jaxscreen.core.sinkhorn import Method
from jaxscreen.core.solution import Screening, Solution
from jaxscreen.core.status import Status, final_status
from jaxscreen.core.transport import blocks_of
from jaxscreen.core.values import marginal_error, primal_value, regulariser_constant
from jaxscreen.eager.results import Finalized, finalize_solution, report
from jaxscreen.fixed_point import loop
from jaxscreen.geometry.supports import CostLike
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_count
from jaxscreen.numerics.floats import FORBIDDEN, limits, safe_divide, safe_log
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import total
from jaxscreen.numerics.trees import is_traced
from jaxscreen.scale.choose import as_materialised, materialise
from jaxscreen.solvers.screenkhorn import lbfgsb
from jaxscreen.solvers.screenkhorn.dual import ScreenedDual
from jaxscreen.solvers.screenkhorn.result import (
    Bounded,
    differentiable_plan,
    parameters,
    with_exact_marginals,
)
from jaxscreen.solvers.screenkhorn.screening import Budget, screen, softmins
from jaxscreen.solvers.sinkhorn import solve
from jaxscreen.validation import checks
from jaxscreen.validation.problem import MAX_ITER, Problem, validate, validate_values
from jaxscreen.validation.relative import Epsilon

METHODS = ("lbfgsb", "scaling")
REPAIRS = ("mass", "none", "round")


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
    """Approximate `sinkhorn` by optimising only the largest scalings.

    The scalings get lower bounds, chosen so that all but `budget` of them provably sit at
    theirs. The plan misses its marginals, badly when epsilon is small against the cost, so
    the usual status is `APPROXIMATE`: read `marginal_error`. A plain call warns if that is above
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
    method = checks.choice(method, "method", METHODS)
    repair = checks.choice(repair, "repair", REPAIRS)
    pair = budget if isinstance(budget, (tuple, list)) and len(budget) == 2 else (budget, budget)
    budgets = _budget(pair[0], problem.shape[0]), _budget(pair[1], problem.shape[1])
    if tuple(x.size for x in budgets) == problem.shape:
        return report("screenkhorn", problem, _solve_unscreened(problem, repair))
    return report("screenkhorn", problem, _solve(problem, budgets, method, repair))


def _budget(value: Any, points: int) -> Budget:
    if is_traced(value) or isinstance(value, numbers.Integral):
        return Budget(min(as_count(value, "budget"), points), 1.0)
    if not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise ValueError(
            f"`budget` must be a count (int), a fraction in (0, 1] or a pair of them; got {value!r}"
        )
    return Budget(max(1, int(float(value) * points * (1 + 3e-7))), float(value))


@program("repair")
def _solve_unscreened(problem: Problem, repair: str) -> Finalized[Solution]:
    """Equation 5 leaves a positive threshold at full budget; threshold 0 is Sinkhorn."""
    validated = validate_values(problem, as_materialised, offsets=repair != "round")
    transport = validated.transport
    (a, b), epsilon = transport.weights, transport.epsilon
    solution = solve(transport, validated.request, Method(), validated.cost_error)
    if repair == "round":
        solution = with_exact_marginals(solution, transport, problem.tol)
    screening = Screening(a > 0, b > 0, jnp.full_like(epsilon, -jnp.inf), jnp.zeros_like(epsilon))
    return finalize_solution(problem, validated, replace(solution, screening=screening))


def _optimise(
    kernel: Blocks,
    a: Array,
    b: Array,
    epsilon: Array,
    tol: Array,
    max_iter: Array,
    budgets: tuple[Budget, Budget],
    method: str,
) -> tuple[Bounded, Screening, Array, Array]:
    """Algorithm 1 for weights of mass 1. Also returns the test's result, steps and status."""
    n, m = kernel.shape
    row_sums, column_sums = softmins(kernel, a, b, epsilon)
    rows = screen(a, row_sums, epsilon, budgets[0])
    columns = screen(b, column_sums, epsilon, budgets[1])
    log_threshold, log_kappa = parameters(rows.log_cut, columns.log_cut)
    dual = ScreenedDual(materialise(kernel.take(rows.members, columns.members)), (rows, columns))
    warm, steps = None, jnp.zeros((), jnp.int32)
    if method == "lbfgsb":
        warm, steps = lbfgsb.minimise(dual, log_kappa, epsilon, tol, max_iter - 1)
    outcome = loop.run(dual, epsilon, tol, max_iter - steps, warm=warm)
    y, x = dual.fold(outcome.anchor, outcome.sweep, epsilon)

    def log_excess(level: Array) -> Array:
        return level + safe_log(-jnp.expm1(-level))

    # The plan's mass, from the sums at hand. Dividing it out keeps the kernel in range.
    parts = (
        jnp.where(a > 0, -jnp.minimum(row_sums, FORBIDDEN) / epsilon, -jnp.inf),
        log_excess(y.level) + y.bracket - rows.c_transform / epsilon,
        log_excess(x.level) - columns.c_transform / epsilon,
    )
    log_mass = jnp.nan_to_num(jax.nn.logsumexp(jnp.concatenate(parts)), neginf=0)
    log_mass = jnp.where(rows.valid[0], log_mass, 0)
    f = epsilon * (rows.scatter(y.level, n) - log_mass / 2 - log_kappa)
    g = epsilon * (columns.scatter(x.level, m) - log_mass / 2 + log_kappa)
    # Without an operation in between, XLA fuses these products into the kernel's `f + g` in some
    # passes and not in others, and the plan that is measured is not the one returned.
    f, g = jnp.maximum(f, -FORBIDDEN), jnp.maximum(g, -FORBIDDEN)
    free = rows.scatter(y.level > 0, n), columns.scatter(x.level > 0, m)
    optimum = Bounded(
        kernel, epsilon, a, b, (f, g), log_mass + 2 * log_threshold, free, (rows.last, columns.last)
    )

    stranded = jnp.sum(a * (row_sums >= FORBIDDEN / 2)) + jnp.sum(
        b * (column_sums >= FORBIDDEN / 2)
    )
    status = jnp.where(stranded > tol, Status.INFEASIBLE, outcome.status)
    found = Screening(
        rows.scatter(rows.valid, n), columns.scatter(columns.valid, m), log_threshold, log_kappa
    )
    return optimum, found, steps + outcome.n_iter, status


@program("budgets", "method", "repair")
def _solve(
    problem: Problem, budgets: tuple[Budget, Budget], method: str, repair: str
) -> Finalized[Solution]:
    # The screening test is not blind to offsets in the cost, as Sinkhorn's plan is.
    validated = validate_values(problem, as_materialised, offsets=False)
    transport = validated.transport
    kernel, (a, b), epsilon = blocks_of(transport), transport.weights, transport.epsilon
    mass = transport.rows.mass
    moving: dict[str, Any] = {"kernel": kernel, "epsilon": epsilon, "a": a / mass, "b": b / mass}
    optimum, screening, n_iter, status = _optimise(
        **lax.stop_gradient(moving),
        tol=lax.stop_gradient(problem.tol),
        max_iter=validated.request.max_iter,
        budgets=budgets,
        method=method,
    )
    plan = differentiable_plan(optimum._replace(**moving))

    at = plan.scaled()
    rows, columns, costs = kernel.survey(at)
    rows, columns, transport_cost = at.a * rows, at.b * columns, jnp.sum(at.a * costs)
    log_scale = jnp.log(mass) + (
        -safe_log(rows.sum(), 0.0) if repair != "none" else optimum.log_scale
    )
    scale = jnp.exp(log_scale)
    marginals = scale * rows, scale * columns
    f = at.f + epsilon * (plan.u + log_scale / 2 - safe_log(a, 0.0))
    g = at.g + epsilon * (plan.v + log_scale / 2 - safe_log(b, 0.0))
    error = marginal_error(marginals, (a, b)) + 2 * limits(a).rounding
    resolved = is_resolved(
        validated.cost_error(jnp.abs(safe_divide(transport_cost, total(rows)))), epsilon
    )
    status = final_status(status, (error <= problem.tol) & resolved, Status.APPROXIMATE)
    excess = primal_value(transport, (f, g), marginals)
    solution = Solution(
        transport_cost=scale * transport_cost,
        objective=excess + regulariser_constant(transport),
        excess=excess,
        f=f,
        g=g,
        plan=replace(plan, mass=scale, known_sums=marginals),
        marginal_error=error,
        status=jnp.where(jnp.isfinite(transport_cost), status, Status.INVALID_INPUT),
        n_iter=n_iter,
        epsilon=epsilon,
        screening=screening,
    )
    if repair == "round":
        solution = with_exact_marginals(solution, transport, problem.tol)
    return finalize_solution(problem, validated, solution)
