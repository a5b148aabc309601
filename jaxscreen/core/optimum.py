"""From the iteration's answer to a Solution, with derivatives in all of its fields.

No sweep is differentiated. The optimal log-scalings x solve `x = update(problem, x)`, so their
derivative solves `(I - d update / dx) dx = d update`, which is the system in `linear`. The
objective is stationary in x, so its first derivative needs no such solve.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks, gibbs_times_slack
from jaxscreen.core.kernel import Gibbs
from jaxscreen.core.linear import solve_scalings
from jaxscreen.core.points import is_light
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.core.sinkhorn import Answer, plan_of
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status, first_of
from jaxscreen.core.sweep import log_domain_sweep
from jaxscreen.core.transport import Absorbed, Optimum, Transport
from jaxscreen.core.values import dual_value, duality_gap, marginal_error, regulariser_constant
from jaxscreen.numerics.control import when
from jaxscreen.numerics.derivative import fixed_point, with_derivative
from jaxscreen.numerics.floats import Pair, below_overflow, in_range, limits, safe_log
from jaxscreen.numerics.sums import largest, total
from jaxscreen.numerics.trees import select

# Above this ratio of a cost's rounding error to epsilon, a plan is about 1% off or more.
_UNRESOLVED = 0.03
_MOVED = 1e-3  # epsilons, by which a potential must change for its point to take the new one
_POTENTIAL_ROUNDINGS = 16  # by which it changes through rounding alone
_MASS_ROUNDINGS = 10  # of mass on the points that moved, above which the marginals are summed anew

Point = tuple[Absorbed, Pair]  # with its log-scalings


def is_resolved(cost_error: Array, epsilon: Array) -> Array:
    """Returns whether costs that are rounded by this much still determine the plan."""
    return ~(cost_error > _UNRESOLVED * epsilon)


def with_light_points(problem: Transport, answer: Answer) -> Point:
    """Returns the answer with the right potentials at its light points.

    The loop does not wait for them. Where their sums left its range, a sweep in the log domain
    finds them here. No value needs that, so the compiler often drops it.
    """
    point = answer.absorbed, answer.scalings
    if problem.has_equal_marginals:
        return point
    rows, columns, _ = answer.found
    one = jnp.ones_like(problem.epsilon)
    if problem.symmetric:
        return when(total(one * rows.unsettled) > 0, lambda _: _mirrored(problem, answer), point)
    # At so small a weight, a sum that holds a capped entry could still seem to be in range.
    bounds = limits(problem.epsilon)
    hidden = [
        (x.shares > 0) & (x.shares < jnp.exp(bounds.high - bounds.cap)) for x in problem.sides
    ]
    count = total(one * (rows.unsettled | hidden[0]), one * (columns.unsettled | hidden[1]))
    return when(count > 0, lambda _: _swept(problem, answer), point)


def _mirrored(problem: Transport, answer: Answer) -> Point:
    """Returns the answer to a symmetric problem, with new potentials at its unsettled points.

    Those points have no weight, so the other potentials stay as they are.
    """
    unsettled = answer.found.rows.unsettled
    best = log_domain_sweep(problem, answer.potentials).f
    f = jnp.where(unsettled, best, answer.absorbed.f)
    log_u = jnp.where(unsettled, 0, answer.scalings[0])
    return Absorbed(f, f), (log_u, log_u)


def _swept(problem: Transport, answer: Answer) -> Point:
    """Returns the point after a sweep in the log domain for the light points."""
    rounding = limits(problem.epsilon).rounding
    is_balanced = problem.rows.inverse_rho is None
    targets = [side.shares for side in problem.sides] if is_balanced else answer.targets
    light_rows, light_columns = (
        side.unsettled | is_light(target)
        for side, target in zip(answer.found[:2], targets, strict=True)
    )
    # The rows come last, so that every row's potential follows from the columns'.
    f, g = answer.potentials
    found = log_domain_sweep(problem, (f, g), 1, (jnp.ones_like(light_rows), light_columns))
    # A row may have sent much of its mass to a light column that has now been lowered.
    noise = _POTENTIAL_ROUNDINGS * rounding * (jnp.abs(f) + largest(jnp.abs(g) * ~light_columns))
    moved = jnp.abs(found.f - f) > _MOVED * problem.epsilon + noise
    light = light_rows | moved, light_columns
    f, g = map(jnp.where, light, found[:2], answer.absorbed[:2])
    reachable: Any = found.reachable
    if not problem.finite:
        reachable = tuple(map(select, light, reachable, answer.absorbed.reachable))
    log_u, log_v = map(jnp.where, light, (0, 0), answer.scalings)
    return Absorbed(f, g, reachable), (log_u, log_v)


def _update(data: tuple[Transport, Absorbed], scalings: Pair) -> Pair:
    """Returns each side's best log-scalings given the other's. The solution is its fixed point."""
    problem, absorbed = data
    at = problem.gibbs(absorbed)
    updates = []
    for k, side in enumerate(problem.conditions(absorbed)):
        # The sums of a relaxed point that gets almost no mass are lifted into range.
        log_target = side.log_target(scalings[k])
        lift = 0.0 if side.tau is None else lax.stop_gradient(log_target)
        lifted = at._replace(**{"fg"[k]: at[k] - at.epsilon * lift})
        sums = problem.kernel.apply(lifted, jnp.exp(scalings[1 - k]), 1 - k)
        log_sums, is_in_range = in_range(safe_log(sums))
        updates.append(
            jnp.where(is_in_range, side.update(scalings[k], log_sums + lift, log_target), 0)
        )
    return updates[0], updates[1]


def _linear_solve(data: tuple[Transport, Absorbed], scalings: Pair, push: Pair) -> Pair:
    """Returns the change in the log-scalings that follows from the change `push` in `_update`."""
    problem, absorbed = data
    tau = [0.0 if side.tau is None else side.tau for side in problem.conditions(absorbed)]
    plan = plan_of(problem, absorbed, scalings, jnp.ones_like(problem.epsilon))
    return solve_scalings(plan, push, tau)


def _implicit(problem: Transport, answer: Answer) -> Point:
    """Returns the answer as a function of the problem, by the implicit function theorem."""
    absorbed, scalings = with_light_points(problem.frozen(), answer)
    return absorbed, fixed_point(_update, _linear_solve, scalings, (problem, absorbed))


def _dual(problem: Transport, solved: tuple[Transport, Answer]) -> Array:
    """Returns the dual value of `problem` at the optimum of the solved one."""
    absorbed, scalings = _implicit(*solved)
    potentials, log_scalings, _ = solved[0].optimum(absorbed, scalings)
    # It is the potentials that stay fixed while epsilon moves.
    a, b = (
        w * jnp.exp(below_overflow(solved[0].epsilon / problem.epsilon * x))
        for w, x in zip(problem.weights, log_scalings, strict=True)
    )
    at = Gibbs(absorbed.f, absorbed.g, problem.epsilon, a, b)
    mass = total(a * problem.kernel.apply(at, jnp.ones_like(b), 1))
    return dual_value(problem, potentials, mass)


def dual_of(problem: Transport, answer: Answer) -> Array:
    """Returns the optimal value without `regulariser_constant`.

    It is stationary in the potentials, so its first derivative needs no linear solve.
    """
    problem = problem.raised_to(answer.epsilon)
    frozen = problem.frozen()
    potentials, _, mass = frozen.optimum(answer.absorbed, answer.scalings)
    return with_derivative(_dual, dual_value(frozen, potentials, mass), problem, (problem, answer))


def _cost(moving: tuple[Transport, Point], _: None) -> Array:
    """Returns `<C, P>` on the kernel's cost, for the plan of mass 1."""
    problem, point = moving
    plan = plan_of(problem, *point, jnp.ones_like(problem.epsilon))
    if not isinstance(problem.kernel, Blocks):
        return plan.cost_on(problem.kernel)
    # The derivative of <C, P> itself would magnify the rounding of the costs, and of the backward
    # solve, by C / epsilon. So this is <C - f - g, P> plus the potentials' means.
    at = plan.scaled()
    slack = problem.kernel.product(at, jnp.ones_like(at.b), 1, gibbs_times_slack)
    rows, columns = problem.targets(*point)
    return total(at.a * slack + at.f * rows, at.g * columns)


def _optimum(moving: tuple[Transport, Point], _: None) -> Optimum:
    """Returns the true potentials and mass, in the form that `with_derivative` takes."""
    return moving[0].optimum(*moving[1])


def _marginals(plan: ScaledPlan, answer: Answer) -> Pair:
    """Returns the plan's sums. They are the answer's, unless light points took mass with them."""
    plan = replace(lax.stop_gradient(plan), kernel=plan.kernel.frozen())
    sides = zip(answer.marginals, plan.at[:2], answer.absorbed[:2], strict=True)
    moved = total(*(marginal * (new != old) for marginal, new, old in sides))
    matters = moved > _MASS_ROUNDINGS * limits(moved).rounding
    return when(matters, lambda _: plan.sums(), answer.marginals)


def solution_of(problem: Transport, answer: Answer) -> Solution:
    """Returns the Solution, with derivatives in all of its fields."""
    problem = problem.raised_to(answer.epsilon)
    frozen = problem.frozen()
    point = _implicit(problem, answer)
    f, g = problem.optimum(*point).potentials
    # Values need not wait for the light points.
    known = frozen.optimum(answer.absorbed, answer.scalings)
    on_support, _, mass = with_derivative(_optimum, known, (problem, point), None)
    if problem.rows.inverse_rho is not None:
        # Negative costs can create so much mass that the plan's row scalings overflow.
        highest = largest(frozen.rows.shares * jnp.exp(answer.scalings[0]))
        mass *= jnp.where(jnp.isfinite(mass * highest), 1, jnp.inf).astype(mass.dtype)
    plan = plan_of(problem, *point, jnp.ones_like(mass))
    sums = answer.marginals if problem.has_equal_marginals else _marginals(plan, answer)
    sums = with_derivative(lambda plan, _: plan.sums(), sums, plan, None)
    cost = with_derivative(_cost, answer.cost, (problem, point), None)
    targets = answer.targets
    error, marginals = answer.error, answer.marginals
    if not problem.has_equal_marginals:
        error = jnp.maximum(error, marginal_error(sums, targets))
        unsettled = answer.found.rows.unsettled, answer.found.columns.unsettled
        marginals = jax.tree.map(
            jnp.where, unsettled, targets, marginals
        )  # as the cost counts them
    offsets = problem.rows.offset, problem.columns.offset
    if jnp.ndim(offsets[0]):
        # The marginals equal their targets, whose derivatives are exact enough for a large offset.
        found = targets[0], answer.marginals[1]
        moving = with_derivative(lambda x, _: x[0].targets(*x[1]), found, (problem, point), None)
        cost += total(offsets[0] * moving[0], offsets[1] * moving[1])
    sums, marginals, targets = jax.tree.map(lambda x: mass * x, (sums, marginals, targets))
    gap = duality_gap(problem, on_support, marginals, targets, answer.status == Status.CONVERGED)
    dual = dual_of(problem, answer)
    offsets = jnp.full_like(f, offsets[0]), jnp.full_like(g, offsets[1])
    bad_cost = not problem.finite and jnp.isnan(answer.cost)  # the sweeps do not see -inf
    return Solution(
        transport_cost=mass * cost,
        objective=dual + lax.stop_gradient(gap) + regulariser_constant(problem),
        f=f + offsets[0],
        g=g + offsets[1],
        plan=replace(plan, mass=mass, known_sums=sums, offsets=offsets),
        marginal_error=error,
        status=first_of((bad_cost, Status.INVALID_INPUT), otherwise=answer.status),
        n_iter=answer.n_iter,
        epsilon=problem.epsilon,
        excess=dual,
        on_support=on_support,
        mean_cost=answer.cost,
    )
