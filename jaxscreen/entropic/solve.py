"""Solve a `Transport` with the loop, and make its Solution differentiable."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.entropic.linear import solve_scalings
from jaxscreen.entropic.search import Answer, Method, Request, find_batchable, plan_of
from jaxscreen.entropic.solution import Solution
from jaxscreen.entropic.sweep import log_domain_sweep
from jaxscreen.entropic.transport import Anchor, Optimum, Transport
from jaxscreen.entropic.values import dual_value, duality_gap, regulariser_constant
from jaxscreen.fixed_point.derivative import fixed_point, with_derivative
from jaxscreen.fixed_point.status import Status, final_status, first_of
from jaxscreen.kernels.base import Gibbs, Lazy
from jaxscreen.kernels.blocks import gibbs_times_slack
from jaxscreen.kernels.clouds.streamed import Streamed
from jaxscreen.numerics.control import when
from jaxscreen.numerics.floats import Pair, below_overflow, in_range
from jaxscreen.numerics.sums import total

# Above this ratio of a cost's rounding error to epsilon, a plan is about 1% off or more.
_UNRESOLVED = 0.03


def is_resolved(cost_error: Array, epsilon: Array) -> Array:
    """Whether costs that are rounded by this much still determine the plan."""
    return ~(cost_error > _UNRESOLVED * epsilon)


def _with_weightless_points(problem: Transport, answer: Answer) -> Anchor:
    """The anchor completed by one log-domain sweep, which a compiler drops if it goes unused."""
    rows, columns = (w > 0 for w in problem.weights)

    def complete(anchor: Anchor) -> Anchor:
        g = answer.potentials(problem.epsilon)[1]
        swept = log_domain_sweep(problem, anchor._replace(g=g), problem.epsilon)
        return Anchor(
            jnp.where(rows, anchor.f, swept.f),
            jnp.where(columns, anchor.g, swept.g),
            anchor.rows._replace(live=jnp.where(rows, anchor.rows.live, swept.rows.live)),
            anchor.columns._replace(
                live=jnp.where(columns, anchor.columns.live, swept.columns.live)
            ),
        )

    return when(~(rows.all() & columns.all()), complete, answer.anchor)


def _update(data: tuple[Transport, Anchor], scalings: Pair) -> Pair:
    """Each side's best log-scalings given the other's; the solution is its fixed point."""
    problem, anchor = data
    at, steps = problem.gibbs(anchor), []
    for k, side in enumerate(problem.conditions(anchor, problem.epsilon)):
        # The sums of a relaxed point that gets almost no mass are lifted into range.
        lift = 0.0 if side.tau is None else lax.stop_gradient(side.exponent(scalings[k]))
        lifted = at._replace(**{"fg"[k]: at[k] - at.epsilon * lift})
        sums, trusted = in_range(Lazy(problem.kernel, lifted).log_apply(scalings[1 - k], 1 - k))
        steps.append(jnp.where(trusted, side.step(scalings[k], sums + lift), 0))
    return steps[0], steps[1]


def _linear_solve(data: tuple[Transport, Anchor], scalings: Pair, push: Pair) -> Pair:
    problem, anchor = data
    tau = [
        0.0 if side.softness is None else problem.epsilon * side.softness for side in problem.sides
    ]
    plan = plan_of(problem, anchor, scalings, jnp.ones_like(problem.epsilon))
    return solve_scalings(plan, push, tau)


def _dual_at(problem: Transport, held: tuple[Anchor, Pair, Pair]) -> Array:
    """The dual value, which is stationary in the potentials, with the plan's mass summed anew."""
    (anchor, potentials, remainders), epsilon = held, problem.epsilon
    a, b = (
        w * jnp.exp(below_overflow(rest / epsilon))
        for w, rest in zip(problem.weights, remainders, strict=True)
    )
    rows = problem.kernel.apply(Gibbs(anchor.f, anchor.g, epsilon, a, b), jnp.ones_like(b), 1)
    return dual_value(problem, potentials, jnp.sum(a * rows))


def _cost_from_slack(moving: tuple[Transport, Anchor, Pair], _: None) -> Array:
    """`<C - f - g, P>`, plus the potentials' products with the marginals that P must have.

    Each pass over a cloud may round its costs differently. The derivative of `<C, P>` itself would
    magnify that by `C / epsilon`, which is thousands at an outlier.
    """
    problem, anchor, scalings = moving
    assert isinstance(problem.kernel, Streamed)
    at = plan_of(problem, anchor, scalings, jnp.ones_like(problem.epsilon)).scaled()
    slack = problem.kernel.product(at, jnp.ones_like(at.b), 1, gibbs_times_slack)
    rows, columns = problem.targets(anchor, scalings)
    return total(at.a * slack + at.f * rows) + total(at.g * columns)


def _optimum(moving: tuple[Transport, Anchor, Pair], _: None) -> Optimum:
    return moving[0].optimum(*moving[1:])


def solve(
    problem: Transport, request: Request, method: Method, cost_error: Callable[[Array], Array]
) -> Solution:
    """The Solution of `problem`, with derivatives in all of its fields.

    `cost_error(size)` is the rounding error of a cost of that size.
    """
    frozen, epsilon = problem.frozen(), problem.epsilon
    answer = find_batchable(frozen, lax.stop_gradient(request), method)
    anchor = _with_weightless_points(frozen, answer) if problem.kernel.truncates else answer.anchor
    anchor = problem.following(anchor)
    scalings = fixed_point(_update, _linear_solve, answer.scalings, (problem, anchor))
    optimum = known_part = problem.optimum(anchor, scalings)
    if problem.kernel.truncates:  # values need not wait for the points without weight
        known = frozen.optimum(answer.anchor, answer.scalings)
        known_part = with_derivative(_optimum, known, (problem, anchor, scalings), None)
    mass, potentials = known_part.mass, known_part.potentials

    unit = plan_of(problem, anchor, scalings, jnp.ones_like(mass))
    if isinstance(problem.kernel, Streamed):
        cost = with_derivative(_cost_from_slack, answer.cost, (problem, anchor, scalings), None)
    else:
        cost = with_derivative(lambda plan, _: plan.cost_on(plan.kernel), answer.cost, unit, None)
    sums = with_derivative(lambda plan, _: plan.sums(), answer.marginals, unit, None)
    offsets = problem.rows.offset, problem.columns.offset
    if jnp.ndim(offsets[0]):
        # The marginals equal their targets, whose derivatives are exact enough for a large offset.
        targets = problem.targets(anchor, scalings)
        for target, found, offset in zip(targets, answer.marginals, offsets, strict=True):
            cost += total(offset * (target + lax.stop_gradient(found - target)))

    held = anchor, optimum.potentials, (epsilon * optimum.lifts[0], epsilon * optimum.lifts[1])
    dual = with_derivative(_dual_at, dual_value(problem, potentials, mass), problem, held)
    marginals, targets = jax.tree.map(
        lambda x: mass * x, (sums, frozen.targets(answer.anchor, answer.scalings))
    )
    gap = duality_gap(problem, potentials, marginals, targets, answer.status == Status.CONVERGED)
    resolved = is_resolved(cost_error(jnp.abs(answer.cost)), epsilon)
    status = final_status(answer.status, resolved, Status.APPROXIMATE)
    f, g = optimum.potentials
    return Solution(
        transport_cost=mass * cost,
        objective=dual + lax.stop_gradient(gap) + regulariser_constant(problem),
        f=f + offsets[0],
        g=g + offsets[1],
        plan=replace(
            unit,
            mass=mass,
            known_sums=marginals,
            offsets=(jnp.broadcast_to(offsets[0], f.shape), jnp.broadcast_to(offsets[1], g.shape)),
        ),
        marginal_error=answer.error,
        status=first_of((jnp.isnan(answer.cost), Status.INVALID_INPUT), otherwise=status),
        n_iter=answer.n_iter,
        epsilon=epsilon,
        excess=dual,
        on_support=potentials if problem.kernel.truncates else None,
    )
