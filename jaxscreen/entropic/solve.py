"""Solve a `Transport` with the loop, and make its Solution differentiable."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.entropic.linear import solve_scalings
from jaxscreen.entropic.plan import ScaledPlan
from jaxscreen.entropic.search import Answer, Request, find, find_together, plan_of
from jaxscreen.entropic.solution import Solution, final_status, marginal_error, primal_value
from jaxscreen.entropic.sweep import Sinkhorn, best_rows, in_range
from jaxscreen.entropic.transport import Anchor, Pair, Transport
from jaxscreen.fixed_point.derivative import fixed_point, with_derivative
from jaxscreen.fixed_point.status import Status
from jaxscreen.kernels.base import Lazy
from jaxscreen.numerics.batching import one_at_a_time
from jaxscreen.numerics.floats import safe_log, when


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
        find_together if method is Sinkhorn else None,
    )
    return _differentiable(
        problem, finder(problem.kernel.frozen(), lax.stop_gradient(request)), tol
    )


def _differentiable(problem: Transport, answer: Answer, tol: Array) -> Solution:
    """The Solution for an answer that meets the optimality conditions of `problem`."""
    anchor, marginals = answer.anchor, answer.marginals
    frozen = jax.tree.map(lax.stop_gradient, problem)
    objective = primal_value(frozen, frozen.plan_potentials(anchor, answer.scalings), marginals)
    targets = frozen.targets(anchor, answer.scalings)
    error = marginal_error(marginals, targets, frozen.unit, answer.skipped)
    stranded = jnp.sum(frozen.a * ~anchor.live_rows) + jnp.sum(frozen.b * ~anchor.live_columns)
    shortfall = jnp.where(stranded > 0, Status.INFEASIBLE, Status.STALLED)
    status = final_status(answer.status, error, tol, shortfall)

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
