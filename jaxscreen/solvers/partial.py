"""Partial transport (Benamou et al., 2015): a plan of given mass, with marginals at most a and b.

With the weights divided by that mass, the plan is `a x b * exp((f + g - C) / epsilon)`. The
potentials are capped, g at 0 and f at a common level that fixes the mass, and a point below its cap
gives all of its weight. The entropy regulariser lowers the caps by `epsilon * log(weight)`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.kernel import Gibbs, Kernel, Lazy, Operator
from jaxscreen.core.optimum import is_resolved
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.core.scales import scale_of
from jaxscreen.core.sinkhorn import Request
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status, final_status, first_of
from jaxscreen.core.transport import Transport
from jaxscreen.core.values import primal_value, regulariser_constant
from jaxscreen.fixed_point import loop
from jaxscreen.fixed_point.loop import Outcome
from jaxscreen.fixed_point.scheme import DRIFTED, FINE, Scheme, Sweep, blank_sweep
from jaxscreen.numerics import control
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import (
    FORBIDDEN,
    Pair,
    accurate_log,
    in_range,
    limits,
    safe_divide,
    safe_log,
)
from jaxscreen.numerics.sums import log_mean_exp, total
from jaxscreen.numerics.trees import pytree, static


class Capped(NamedTuple):
    f: Array
    g: Array
    level: Array


class Moves(NamedTuple):
    """What a sweep adds to the rows and to their cap, in units of epsilon, and its marginals."""

    u: Array
    level: Array
    marginals: Pair


@pytree
class Partial:
    kernel: Kernel
    a: Array
    b: Array
    epsilon: Array
    entropy: bool = static()

    def at(self, anchor: Capped, epsilon: Array) -> Gibbs:
        return Gibbs(anchor.f, anchor.g, epsilon, self.a, self.b)

    def room(self, anchor: Capped, epsilon: Array) -> Pair:
        """How far each log-scaling is below its cap."""
        rows, columns = (self.entropy * safe_log(w, 0.0) for w in (self.a, self.b))
        return (anchor.level - anchor.f) / epsilon - rows, -anchor.g / epsilon - columns


def _level(a: Array, excess: Array) -> Array:
    """The z with `sum(a * min(1, exp(z + excess))) = 1`, by Newton's method from below."""

    def advance(state: Pair) -> Pair:
        full = state[0] + excess >= 0
        wanted = safe_log(1 - total(a * full), limits(a).low)
        z = wanted - log_mean_exp(excess, a * ~full)
        return jnp.where(total(a * ~full) > 0, jnp.maximum(z, state[0]), state[0]), state[0]

    lowest = jnp.full((), -FORBIDDEN, a.dtype)
    return control.while_loop(lambda state: state[0] > state[1], advance, (lowest, 2 * lowest))[0]


@dataclass
class _Clamped(Scheme[Capped, tuple[Operator, Pair], Moves]):
    """The iterate is the column log-scalings; the rows and their cap are solved for exactly."""

    problem: Partial
    least: Array
    patience: int = 500

    def start(self) -> tuple[Capped, Sweep[Moves]]:
        rows, columns = jnp.zeros_like(self.problem.a), jnp.zeros_like(self.problem.b)
        blank = blank_sweep(columns, Moves(rows, rows[0], (rows, columns)))
        return Capped(rows + self.least, columns, self.least), blank

    def absorb(self, anchor: Capped, epsilon: Array) -> tuple[Operator, Pair]:
        problem = self.problem
        return problem.kernel.absorb(problem.at(anchor, epsilon)), problem.room(anchor, epsilon)

    def sweep(self, stage: tuple[Operator, Pair], x: Array) -> Sweep[Moves]:
        operator, (row_room, room) = stage
        a = self.problem.a
        b = self.problem.b
        bounds = limits(x)
        x = jnp.minimum(x, room)
        row_sums = operator.apply(jnp.exp(x), 1)
        full = -in_range(accurate_log(row_sums))[0]
        level = _level(a, row_room - full)
        u = jnp.minimum(full, row_room + level)
        column_sums = operator.apply(jnp.exp(u), 0)
        step = jnp.minimum(-in_range(accurate_log(column_sums))[0], room)

        rows, columns = a * jnp.exp(u) * row_sums, b * jnp.exp(x) * column_sums
        wanted = b * jnp.exp(step) * column_sums
        error = total(jnp.abs(columns - wanted)) + jnp.abs(total(rows) - 1) + 2 * bounds.rounding
        gains = total(a * jnp.minimum(full - level - row_room, 0)), total(b * x), level
        drifted = total(rows * (jnp.abs(u) > bounds.drift)) + total(
            wanted * (jnp.abs(step) > bounds.drift)
        )
        drifted += jnp.abs(total(rows) - 1) > 0.5
        return Sweep(
            x=x,
            step=step,
            weight=jnp.maximum(wanted, columns),
            merit=reduce(jnp.add, gains),
            noise=8 * bounds.rounding * (1 + reduce(jnp.add, map(jnp.abs, gains))),
            error=error,
            trouble=first_of((drifted > bounds.rounding, DRIFTED), otherwise=FINE),
            extra=Moves(u, level, (rows, columns)),
        )

    def fold(self, anchor: Capped, sweep: Sweep[Moves], epsilon: Array) -> Capped:
        v, (u, level, _) = jnp.where(sweep.trouble == DRIFTED, sweep.step, sweep.x), sweep.extra
        return Capped(*(x + epsilon * move for x, move in zip(anchor, (u, v, level), strict=True)))


def _find(problem: Partial, tol: Array, max_iter: Array) -> Outcome[Capped, Moves]:
    least, coarse = scale_of(problem.kernel.probe(problem.a, problem.b))
    out = loop.run(_Clamped(problem, least), problem.epsilon, tol, max_iter, coarse)
    (f, g, level), epsilon = out.anchor, problem.epsilon
    # Points without weight have not been followed.
    u, moved, _ = out.sweep.extra
    v = out.sweep.x
    row_room, room = problem.room(out.anchor, epsilon)
    rows = problem.kernel.softmin(g + epsilon * (v + safe_log(problem.b)), epsilon, 1)
    columns = problem.kernel.softmin(f + epsilon * (u + safe_log(problem.a)), epsilon, 0)
    f = jnp.where(problem.a > 0, f, jnp.minimum(rows, f + epsilon * (row_room + moved)))
    g = jnp.where(problem.b > 0, g, jnp.minimum(columns, g + epsilon * room))
    extra = out.sweep.extra._replace(u=u * (problem.a > 0))
    return out._replace(
        anchor=Capped(f, g, level), sweep=out.sweep._replace(x=v * (problem.b > 0), extra=extra)
    )


def _update(data: tuple[Partial, Capped], z: Array) -> Array:
    """A sweep on the rows' and columns' log-scalings and the cap, laid end to end."""
    (problem, anchor), n = data, data[0].a.size
    operator = Lazy(problem.kernel, problem.at(anchor, problem.epsilon))
    (row_room, room), level = problem.room(anchor, problem.epsilon), z[-1]
    full = -in_range(safe_log(operator.apply(jnp.exp(z[n:-1]), 1)))[0]
    # The cap moves until the rows that sit at it make up the mass.
    free = full > row_room + level
    rows = problem.a * jnp.exp(jnp.where(free, row_room + level - full, 0))
    level += safe_divide(1 - total(rows), total(rows * free))
    u = jnp.where(free, row_room + level, full)
    v = jnp.minimum(-in_range(safe_log(operator.apply(jnp.exp(u), 0)))[0], room)
    return jnp.concatenate([u, v, level[None]])


def solve_partial(
    problem: Transport, mass: Array, request: Request, cost_error: Callable[[Array], Array]
) -> Solution:
    """The Solution whose plan has this mass, with derivatives in all of its fields."""
    (a, b), epsilon = problem.weights, problem.epsilon
    scaled = Partial(problem.kernel, a / mass, b / mass, epsilon, problem.entropy)
    frozen = replace(lax.stop_gradient(scaled), kernel=scaled.kernel.frozen())
    out = in_groups(_find, problem.kernel.footprint)(frozen, *lax.stop_gradient(request[:2]))
    found = jnp.concatenate([out.sweep.extra.u, out.sweep.x, out.sweep.extra.level[None]])
    u, v = jnp.split(smooth_fixed_point(_update, found, (scaled, out.anchor))[:-1], [a.size])
    plan = ScaledPlan(problem.kernel, scaled.at(out.anchor, epsilon), u, v, mass)
    marginals, cost = plan.sums(), plan.cost_on(problem.kernel)
    f, g = out.anchor.f + epsilon * (u - jnp.log(mass)), out.anchor.g + epsilon * v
    excess = primal_value(problem, (f, g), marginals)
    resolved = is_resolved(cost_error(jnp.abs(cost / mass)), epsilon)
    return Solution(
        transport_cost=cost,
        objective=excess + regulariser_constant(problem),
        f=f,
        g=g,
        plan=replace(plan, known_sums=marginals),
        marginal_error=out.sweep.error,
        status=final_status(out.status, resolved, Status.APPROXIMATE),
        n_iter=out.n_iter,
        epsilon=epsilon,
        excess=excess,
    )
