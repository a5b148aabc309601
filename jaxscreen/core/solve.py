"""Solve a `Transport` with the loop, and make its Solution differentiable."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core import loop
from jaxscreen.core.derivative import fixed_point, with_derivative
from jaxscreen.core.linear import solve_scalings
from jaxscreen.core.plan import ScaledPlan, scaled_plan
from jaxscreen.core.scaling import Sinkhorn, best_rows, in_range
from jaxscreen.core.sharing import group_size, map_over, one_at_a_time
from jaxscreen.core.solution import Solution, final_status, marginal_error, primal_value
from jaxscreen.core.status import Status
from jaxscreen.core.transport import Anchor, Pair, Transport
from jaxscreen.kernels.base import Kernel, Lazy
from jaxscreen.kernels.dense import Dense
from jaxscreen.kernels.shared import SharedDense
from jaxscreen.kernels.sparse import Sparse
from jaxscreen.numerics import FORBIDDEN, limits, safe_log, when

_SHARED_PATIENCE = 100


class Request(NamedTuple):
    """Everything that a solve needs besides its kernel."""

    problem: Transport  # with None for the kernel
    tol: Array
    max_iter: Array
    init: Pair | None
    symmetric: Array | None
    trusted: Any = None  # if set, `init` is kept however slowly it converges


class Answer(NamedTuple):
    """What the loop found, without derivatives."""

    anchor: Anchor
    scalings: Pair
    marginals: Pair
    transport_cost: Array
    n_iter: Array
    status: Array


def plan_of(problem: Transport, anchor: Anchor, scalings: Pair) -> ScaledPlan:
    return scaled_plan(problem.kernel, problem.gibbs(anchor), *scalings, problem.mass)


def answer_of(problem: Transport, outcome: loop.Outcome) -> Answer:
    found = outcome.sweep.extra
    scalings = found.u, found.v
    marginals = problem.mass * found.rows, problem.mass * found.columns
    anchor = outcome.anchor
    if problem.kernel.truncates:
        f, g = (
            jnp.where(problem.a > 0, anchor.f, -FORBIDDEN),
            jnp.where(problem.b > 0, anchor.g, -FORBIDDEN),
        )
        anchor = anchor._replace(f=f, g=g)
    cost = plan_of(problem, anchor, scalings)._cost()
    return Answer(outcome.anchor, scalings, marginals, cost, outcome.n_iter, outcome.status)


def find(
    kernel: Kernel, request: Request, patience: int, method: type[Sinkhorn] = Sinkhorn
) -> Answer:
    """Run the loop on one problem."""
    problem = dataclasses.replace(request.problem, kernel=kernel)
    probe = kernel.probe()
    least, coarse = loop.scale_of(probe)
    # Only forbidden pairs make a problem infeasible, and a proof of it costs a pass.
    first_proof = jnp.where(jnp.any(probe >= FORBIDDEN) | isinstance(kernel, Sparse), 4, 128)
    if request.symmetric is not None:
        least, coarse = (jnp.where(request.symmetric, 0, x) for x in (least, coarse))
    if isinstance(kernel, Sparse):  # a stage costs a gather per pair, and saves few sweeps
        coarse = coarse / 4
    if kernel.truncates and problem.rho is not None:
        # A relaxed plan stays local, while a larger epsilon would widen the kernel's reach.
        coarse = jnp.where(jnp.all(jnp.isinf(problem.rho)), coarse, coarse / 16)
    if request.trusted is not None:
        coarse = jnp.zeros_like(coarse)
    if isinstance(kernel, SharedDense):
        coarse, first_proof = jnp.zeros_like(coarse), jnp.asarray(patience + 1)
    scheme = method(problem, least, request.tol, request.symmetric, patience, first_proof)
    warm = None if request.init is None else problem.warm_anchor(*request.init)
    outcome = loop.run(scheme, problem.epsilon, request.tol, request.max_iter, coarse, warm)
    return answer_of(problem, outcome)


def _find_together(batched: Request, kernel: Kernel, request: Request) -> Answer | None:
    """Solve a batch on one dense kernel. A member that does not fit its range is solved alone."""
    if not isinstance(kernel, Dense) or batched.problem.epsilon:
        return None
    shared = SharedDense.of(kernel.cost, request.problem.epsilon)

    def attempt(request: Request) -> Answer:
        # The returned plan rounds its entries differently from the shared kernel.
        margin = jnp.minimum(request.tol, 100 * limits(request.tol).rounding)
        return find(shared, request._replace(tol=request.tol - margin), _SHARED_PATIENCE)

    def check(request: Request, answer: Answer) -> Answer:
        whole = jnp.all(answer.anchor.live_rows) & jnp.all(answer.anchor.live_columns)
        fits = whole & (answer.status == Status.CONVERGED)
        return lax.cond(fits, lambda: answer, lambda: find(kernel, request, Sinkhorn.patience))

    answers = map_over(attempt, [batched], request, group=max(32, group_size(sum(kernel.shape))))
    return map_over(check, [batched, jax.tree.map(lambda _: True, answers)], request, answers)


def _with_weightless_points(problem: Transport, answer: Answer) -> Anchor:
    """The anchor completed by one log-domain sweep, which a compiler drops if it goes unused."""
    anchor, (u, v), epsilon = answer.anchor, answer.scalings, problem.epsilon
    rows, columns = problem.a > 0, problem.b > 0

    def complete(anchor: Anchor) -> Anchor:
        scheme = Sinkhorn(problem, epsilon, epsilon)
        swept = scheme.repair(
            anchor._replace(f=anchor.f + epsilon * u, g=anchor.g + epsilon * v), epsilon
        )
        return Anchor(*map(jnp.where, (rows, columns, rows, columns), anchor, swept))

    return when(~(rows.all() & columns.all()), complete, anchor)


def _update(data: tuple[Transport, Anchor], scalings: Pair) -> Pair:
    """Each side's best log-scalings given the other's; the solution is its fixed point."""
    (problem, anchor), (u, v) = data, scalings
    operator = Lazy(problem.kernel, problem.gibbs(anchor))
    row_sums, rows_ok = in_range(operator.log_apply(v, 1))
    column_sums, columns_ok = in_range(operator.log_apply(u, 0))
    u, columns, _ = best_rows(problem, *problem.sides(anchor), row_sums, rows_ok, v)
    return u, jnp.where(columns_ok, columns.update(column_sums), 0)


def _linear_solve(data: tuple[Transport, Anchor], scalings: Pair, push: Pair) -> Pair:
    return solve_scalings(plan_of(*data, scalings), push, data[0].tau())


def _dual_value(problem: Transport, held: tuple[Anchor, Pair]) -> Array:
    """The dual objective, which equals the primal one at the solution and is stationary."""
    a, b, epsilon = problem.a, problem.b, problem.epsilon
    plan = plan_of(problem, *held)
    value = -epsilon * jnp.sum(plan._apply(jnp.ones_like(b), 1))
    potentials = problem.potentials(*held)
    if problem.entropy:
        potentials = tuple(  # type: ignore[assignment]
            p + epsilon * safe_log(w, 0.0) for p, w in zip(potentials, (a, b), strict=True)
        )
    else:
        value += epsilon * a.sum() * b.sum()
    for side, (weights, potential) in enumerate(zip((a, b), potentials, strict=True)):
        if problem.rho is not None:
            pinned = jnp.isinf(problem.rho[side])
            rho = jnp.where(pinned, 1, problem.rho[side])
            relaxed = -rho * jnp.expm1(jnp.minimum(-jnp.where(pinned, 0, potential) / rho, 80))
            potential = jnp.where(pinned, potential, relaxed)
        value += jnp.sum(weights * potential)
    return value


def _transport_cost(plan: ScaledPlan, _: Any) -> Array:
    return plan._cost()


def _marginals(plan: ScaledPlan, _: Any) -> Pair:
    return plan._marginals()


def solve(
    problem: Transport,
    tol: Array,
    max_iter: Array,
    *,
    init: Pair | None = None,
    symmetric: Array | None = None,
    patience: int = Sinkhorn.patience,
    method: type[Sinkhorn] = Sinkhorn,
) -> Solution:
    """The Solution of `problem`, with derivatives in all of its fields."""
    request = Request(dataclasses.replace(problem, kernel=None), tol, max_iter, init, symmetric)  # type: ignore[arg-type]
    finder = one_at_a_time(
        functools.partial(find, patience=patience, method=method),
        _find_together if method is Sinkhorn else None,
    )
    return differentiable(problem, finder(problem.kernel.frozen(), lax.stop_gradient(request)), tol)


def differentiable(problem: Transport, answer: Answer, tol: Array) -> Solution:
    """The Solution for an answer that meets the optimality conditions of `problem`."""
    anchor, marginals = answer.anchor, answer.marginals
    frozen = jax.tree.map(lax.stop_gradient, problem)
    objective = primal_value(frozen, frozen.plan_potentials(anchor, answer.scalings), marginals)
    error = marginal_error(marginals, frozen.targets(anchor, answer.scalings), frozen.mass)
    dropped = jnp.any(~anchor.live_rows & (problem.a > 0)) | jnp.any(
        ~anchor.live_columns & (problem.b > 0)
    )
    status = final_status(
        answer.status, error, tol, jnp.where(dropped, Status.INFEASIBLE, Status.STALLED)
    )

    if problem.kernel.truncates:
        anchor = _with_weightless_points(
            dataclasses.replace(frozen, kernel=problem.kernel.frozen()), answer
        )
    scalings = fixed_point(_update, _linear_solve, answer.scalings, (problem, anchor))
    plan = plan_of(problem, anchor, scalings)
    f, g = problem.potentials(anchor, scalings)
    return Solution(
        transport_cost=with_derivative(_transport_cost, answer.transport_cost, plan, None),
        objective=with_derivative(_dual_value, objective, problem, (anchor, scalings)),
        f=f,
        g=g,
        plan=dataclasses.replace(plan, sums=with_derivative(_marginals, marginals, plan, None)),
        marginal_error=error,
        status=jnp.where(jnp.isnan(answer.transport_cost), Status.INVALID_INPUT, status),
        n_iter=answer.n_iter,
        epsilon=problem.epsilon,
    )
