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

from jaxscreen.core.kernel import Gibbs
from jaxscreen.core.rounding import round_plan
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.core.sinkhorn import EXACT, Request
from jaxscreen.core.solution import Screening, Solution
from jaxscreen.core.status import Status, final_status, first_of
from jaxscreen.core.transport import Transport, blocks_of
from jaxscreen.core.values import marginal_error, primal_value, regulariser_constant
from jaxscreen.eager.results import Finalized, finalize_solution, report
from jaxscreen.geometry.supports import CostLike
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_count
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import FORBIDDEN, limits, safe_divide, safe_log
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import total, totals
from jaxscreen.numerics.trees import is_traced, select
from jaxscreen.scale.choose import as_materialised
from jaxscreen.solvers.checked import checked, relative_error
from jaxscreen.solvers.screenkhorn import dual, screening
from jaxscreen.solvers.screenkhorn.lbfgsb import lbfgsb
from jaxscreen.solvers.sinkhorn import solve
from jaxscreen.validation import checks
from jaxscreen.validation.checks import CLOSE
from jaxscreen.validation.problem import MAX_ITER, Problem, validate, validate_values
from jaxscreen.validation.relative import Epsilon

_SHARES = 0.95, 0.75, 0.5, 0.1  # the budgets that the default tries
_MOST_MISPLACED = 0.05  # the marginal error that it accepts
_TRIAL_STEPS = 50  # a screened problem that needs more has too sharp a kernel to be accepted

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
    budget: float | tuple[float, float] | None = None,
    method: str = "lbfgsb",
    repair: str = "mass",
) -> Solution:
    """Returns an approximation of `sinkhorn` that optimises only the largest scalings.

    The scalings get lower bounds, chosen so that all but `budget` of them provably sit at theirs.
    `Solution.screening` holds the active sets, the threshold and kappa. A screened plan misses its
    marginals, so its status is `APPROXIMATE`: read `marginal_error`. The full budget is Sinkhorn.

    With no `budget`, it runs Sinkhorn and then screens only as far as keeps `cost_error` within 2%
    and `marginal_error` within 0.05. Unless epsilon is near the largest cost, that is not at all.
    A named `budget` is the paper's trade: faster, and far off when epsilon is small. An eager call
    warns if the marginal error is above 0.5.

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
    budgets = None
    if budget is not None:
        pair = budget if isinstance(budget, (tuple, list)) and len(budget) == 2 else [budget] * 2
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


def _screened(
    problem: Transport, request: Request, budgets: _Budgets, method: str, repair: str
) -> Solution:
    """Algorithm 1, for a budget that leaves out some points."""
    tol, max_iter = request[:2]
    kernel = blocks_of(problem)
    a, b = problem.weights
    eta = problem.epsilon
    mu = problem.rows.shares
    nu = problem.columns.shares

    # Step 1: the active sets of Equation 4, with the threshold and kappa of Equation 5.
    log_r, log_c = screening.log_kernel_sums(problem)
    rows = screening.screen(mu, log_r, budgets[0])
    columns = screening.screen(nu, log_c, budgets[1])
    log_threshold = (rows.log_cutoff + columns.log_cutoff) / 4
    log_kappa = (columns.log_cutoff - rows.log_cutoff) / 2
    active = rows.scatter(rows.weights > 0, a.size), columns.scatter(columns.weights > 0, b.size)

    # Step 2: the screened dual of Equation 6.
    screened = dual.Screened(kernel.take(rows.members, columns.members), [rows, columns], eta)
    (u, v), progress, status = dual.solve(
        screened, lbfgsb if method == "lbfgsb" else None, tol, max_iter
    )

    # The mass of B(u, v) is at least kappa, 1 / kappa and that of any row at its lower bound, and
    # at most the sum of all those. Dividing by the largest keeps the kernel in range.
    heaviest = jnp.max(jnp.where(a > 0, log_r, -jnp.inf))
    log_scale = jnp.maximum(jnp.abs(log_kappa), 2 * log_threshold + heaviest)
    lower = log_threshold - log_scale / 2
    # Lines 12 and 13: the screened points take their lower bounds. Without the `maximum`, XLA fuses
    # these products into the kernel's `f + g` in some passes only, which then round differently.
    f = jnp.maximum(eta * (rows.scatter(u, a.size) + (lower - log_kappa)), -FORBIDDEN)
    g = jnp.maximum(eta * (columns.scatter(v, b.size) + (lower + log_kappa)), -FORBIDDEN)
    at = Gibbs(f, g, eta, jnp.sign(a), jnp.sign(b))

    # Line 14: the plan B(u, v).
    row_sums, column_sums, costs = kernel.survey(at)
    mass, cost = totals(at.a * row_sums, at.a * costs)
    log_scale = log_scale if repair == "none" else -safe_log(mass, 0.0)
    log_scale += jnp.log(problem.rows.mass)
    scale = jnp.exp(log_scale)
    marginals = scale * (at.a * row_sums), scale * (at.b * column_sums)
    f += eta * (log_scale / 2 - safe_log(a, 0.0))
    g += eta * (log_scale / 2 - safe_log(b, 0.0))
    excess = primal_value(problem, (f, g), marginals)

    error = marginal_error(marginals, (a, b)) + 2 * limits(a).rounding
    unreachable = total(jnp.append(mu, nu) * jnp.isneginf(jnp.append(log_r, log_c)))
    return Solution(
        transport_cost=scale * cost,
        objective=excess + regulariser_constant(problem),
        excess=excess,
        f=f,
        g=g,
        plan=ScaledPlan(kernel, at, 0 * at.a, 0 * at.b, scale, marginals),
        marginal_error=error,
        status=first_of(
            (~jnp.isfinite(cost), Status.INVALID_INPUT),
            (unreachable > tol, Status.INFEASIBLE),
            otherwise=final_status(status, error <= tol, Status.APPROXIMATE),
        ),
        n_iter=progress.n_iter,
        epsilon=eta,
        screening=Screening(*active, log_threshold, log_kappa),
        mean_cost=safe_divide(cost, mass),
    )


def _rounded(solution: Solution, problem: Transport, tol: Array) -> Solution:
    """Returns `solution` with exact marginals. Mass on a forbidden pair gives `INFEASIBLE`."""
    a, b = problem.weights
    plan = round_plan(solution.plan, problem.kernel, a, b)

    def kl_by_row(rows: Array) -> Array:
        block = plan.some_rows(rows)
        log_ratio = safe_log(block, 0.0) - safe_log(a[rows, None], 0.0) - safe_log(b[None], 0.0)
        return jnp.sum(block * log_ratio, axis=1)

    cost = plan.cost_on(problem.kernel)
    excess = cost + problem.epsilon * (total(plan.by_rows(kl_by_row)) - problem.rows.mass)
    error = marginal_error(plan.sums(), (a, b)) + 2 * limits(a).rounding
    return replace(
        solution,
        transport_cost=cost,
        objective=excess + regulariser_constant(problem),
        excess=excess,
        plan=plan,
        mean_cost=None,  # the plan is feasible however its kernel was rounded
        marginal_error=error,
        status=first_of(
            (plan.forbidden_mass > 0, jnp.maximum(solution.status, Status.INFEASIBLE)),
            (solution.status > Status.APPROXIMATE, solution.status),
            (error <= tol, Status.CONVERGED),
            otherwise=Status.APPROXIMATE,
        ),
    )


def _unscreened(problem: Transport, request: Request) -> Solution:
    """Equation 5 leaves a positive threshold at full budget. Threshold 0 is Sinkhorn."""
    a, b = problem.weights
    zero = jnp.zeros_like(request.tol)
    nothing = Screening(a > 0, b > 0, zero - jnp.inf, zero)
    return replace(solve(problem, request, EXACT), screening=nothing, on_support=None)


def _bare(solution: Any) -> Solution:
    """Returns a Solution without what all those of one problem share."""
    return replace(solution, plan=replace(solution.plan, kernel=None, offsets=None))


def _screened_safely(problem: Transport, request: Request, method: str, repair: str) -> Solution:
    """Returns the solution at the last of some falling budgets that stays close to Sinkhorn's.

    Screening ignores offsets in the cost. Any that are not 0 are large, so they rule it out.
    """
    exact: Any = _unscreened(problem, request)
    request = lax.stop_gradient(Request(request.tol, jnp.minimum(request.max_iter, _TRIAL_STEPS)))
    shares = jnp.array(_SHARES, request.tol.dtype)

    def screened(problem: Transport, trial: tuple[Request, Array]) -> Solution:
        request, share = trial
        budgets = tuple(screening.Budget(k, share) for k in problem.kernel.shape)
        return _bare(_screened(problem, request, budgets, method, repair))

    def attempt(state: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        best, passed, _ = state
        found = screened(problem.frozen(), (request, shares[passed]))
        close = (relative_error(found, exact) <= CLOSE) & (found.marginal_error <= _MOST_MISPLACED)
        close &= found.status <= Status.APPROXIMATE
        return select(close, found, best), passed + close, close & (passed + 1 < len(_SHARES))

    first = lax.stop_gradient(_bare(exact)), jnp.int32(0), exact.converged
    best, passed, _ = control.while_loop(lambda state: state[2], attempt, first)
    accepted = partial(with_derivative, screened, best, problem, (request, shares[passed - 1]))
    found: Any = lax.cond(passed > 0, accepted, partial(_bare, exact))
    plan = replace(found.plan, kernel=problem.kernel, offsets=exact.plan.offsets)
    return checked(replace(found, plan=plan), relative_error(found, exact))


@program("budgets", "method", "repair")
def _solve(
    problem: Problem, budgets: _Budgets | None, method: str, repair: str
) -> Finalized[Solution]:
    full = budgets is None or (budgets[0].size, budgets[1].size) == problem.shape
    # Sinkhorn's plan is blind to offsets in the cost, but screening and rounding are not.
    validated = validate_values(problem, as_materialised, offsets=full and repair != "round")
    transport, request = validated[:2]
    if budgets is None:
        solution = _screened_safely(transport, request, method, repair)
    elif full:
        solution = _unscreened(transport, request)
    else:
        solution = _screened(transport, request, budgets, method, repair)
    if repair == "round":
        solution = _rounded(solution, transport, problem.tol)
    return finalize_solution(problem, validated, solution)
