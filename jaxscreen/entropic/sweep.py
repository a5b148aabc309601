"""Sinkhorn's sweep, balanced or not, as a scheme for the loop."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.entropic.transport import Anchor, Condition, Reach, Side, Transport
from jaxscreen.fixed_point.scheme import (
    DRIFTED,
    FINE,
    LOST,
    NEVER,
    STALE,
    Hint,
    Scheme,
    Sweep,
    blank_sweep,
)
from jaxscreen.fixed_point.status import first_of
from jaxscreen.kernels.base import Gibbs, Operator
from jaxscreen.kernels.sketches.model import Draw, Response
from jaxscreen.numerics.floats import (
    FORBIDDEN,
    Pair,
    accurate_log,
    below_overflow,
    in_range,
    limits,
    safe_log,
)
from jaxscreen.numerics.progress import show_sweep
from jaxscreen.numerics.sums import totals, weighted_sum

_REACH = 8.0  # the most by which a sketch may move a log-scaling
_DAMPING = 0.03  # of its step, over the marginal error


class Stage(NamedTuple):
    operator: Operator
    at: Gibbs
    rows: Condition
    columns: Condition
    anchor: Anchor
    stranded: Array  # error from unreachable points, if `tol` leaves room for it


class Found(NamedTuple):
    """The log-scalings of a sweep, and the marginals of its plan."""

    scalings: Pair
    marginals: Pair


def audit(x: Array, weights: Array, trusted: Array, shares: Array) -> tuple[Array, Array, Array]:
    """For one side, terms that sum to the mass that is lost, that has drifted, and the suspects."""
    far, bounds = jnp.abs(x) > limits(x).drift, limits(x)
    # At so small a weight, a capped kernel entry could pass for a sound one.
    faint = (weights > 0) & (weights < math.exp(bounds.high - bounds.cap))
    suspects = (far | faint | ~trusted).astype(x.dtype)
    return jnp.where(trusted, 0, shares), jnp.where(far, shares, 0), suspects


@dataclass
class Sinkhorn(Scheme[Anchor, Stage, Found]):
    """The iterate is the column log-scalings; the rows are solved for exactly in each sweep.

    `least` is about the smallest cost. Where both sides are the same, averaging their scalings
    converges in a few sweeps at any epsilon (Feydy et al., 2019).
    """

    problem: Transport
    least: Array
    tol: Array
    symmetric: Array | None = None
    patience: int = NEVER
    progress: bool = False

    def start(self) -> tuple[Anchor, Sweep[Found]]:
        anchor = self.problem.anchor(self.least / 2, self.least / 2)
        zeros = jnp.zeros_like(anchor.f), jnp.zeros_like(anchor.g)
        return anchor._replace(symmetric=self.symmetric), blank_sweep(zeros[1], Found(zeros, zeros))

    def absorb(self, anchor: Anchor, epsilon: Array) -> Stage:
        at, stranded = self.problem.gibbs(anchor, epsilon), self.problem.stranded(anchor)
        return Stage(
            self.problem.kernel.absorb(at),
            at,
            *self.problem.conditions(anchor, epsilon),
            anchor,
            jnp.where(stranded < 0.8 * self.tol, stranded, 0),
        )

    def trouble(self, lost: Array, drifted: Array, suspects: Array) -> Array:
        """Trouble that touches far less mass than `tol` is left until the end.

        Light points that no plan can satisfy would otherwise hold up the solve for ever.
        """
        floor = jnp.maximum(self.tol / 50, limits(lost).negligible)
        stale = (suspects > 0) & self.problem.kernel.prices_light_points
        return first_of(
            (lost > floor, LOST), (drifted > floor, DRIFTED), (stale, STALE), otherwise=FINE
        )

    @property
    def hints(self) -> bool:
        return self.accelerated and self.problem.kernel.draws

    def guided(self, stage: Stage, x: Array) -> tuple[Sweep[Found], Hint | None]:
        sweep, drawn = self.sweep_and_sketch(stage, x)
        if self.progress:
            jax.debug.callback(show_sweep, x.size, stage.at.epsilon, sweep.error)
        if drawn is None or not self.hints:
            return sweep, None
        return sweep, partial(self.hint, stage, sweep, drawn)

    def hint(
        self, stage: Stage, sweep: Sweep[Found], drawn: Draw, misses: Array, wanted: Array
    ) -> Array:
        """What would meet the marginals if the whole plan responded as its sketch does."""
        row_tau, tau = (
            0.0 if side.tau is None else side.tau for side in (stage.rows, stage.columns)
        )
        model, drift = Response.of(drawn, *sweep.extra.marginals), limits(sweep.x).drift

        def returned(z: Array) -> Array:
            def answer(sums: Array) -> Array:
                return jnp.exp(-safe_log(sums, 0.0) / (1 + row_tau))

            return -safe_log(model.through(answer, jnp.exp(jnp.clip(z, -drift, drift))), 0.0)

        plain = jnp.clip(sweep.step - sweep.x, -_REACH, _REACH) * (1 + tau)
        damping = tau + (_DAMPING * jnp.minimum(sweep.error, 1) + 1e-5) * 5**misses
        # A sketch is too noisy to repay a closer solve, and the last step needs even less.
        accuracy = jnp.clip(0.3 * self.tol / sweep.error, 0.1, 0.5)
        hint = model.settle(returned, plain, damping, wanted, accuracy)
        hint = jnp.clip(hint + plain * tau / (1 + tau), -_REACH, _REACH)
        averaged = stage.anchor.symmetric
        return hint if averaged is None else hint * ~averaged

    def sweep(self, stage: Stage, x: Array) -> Sweep[Found]:
        return self.sweep_and_sketch(stage, x)[0]

    def sweep_and_sketch(self, stage: Stage, x: Array) -> tuple[Sweep[Found], Draw | None]:
        (operator, at, rows, columns, anchor, stranded), bounds = stage, limits(x)
        row_sums, onward = operator.sweep(x, rows.base, 0.0 if rows.tau is None else rows.tau)
        log_rows, rows_ok = in_range(accurate_log(row_sums))
        best, row_level = rows.best(log_rows)
        u = jnp.where(log_rows > bounds.low, below_overflow(best), 0)
        column_sums, skipped, drawn = onward(u)
        log_columns, columns_ok = in_range(accurate_log(column_sums))
        step = jnp.where(log_columns > bounds.low, columns.step(x, log_columns), x)

        # The marginals are formed as the plan forms them, so an inexact `exp` cannot hide error.
        row_mass = rows.weights * jnp.exp(u) * row_sums
        column_mass, wanted = columns.weights * jnp.exp(x) * column_sums, columns.target(x)
        exponent = rows.base if rows.tau is None else best + log_rows
        row_target = rows.weights * jnp.exp(below_overflow(exponent))

        by_row = audit(u, at.a, rows_ok | ~anchor.rows.live, jnp.maximum(row_target, row_mass))
        by_column = audit(
            x, at.b, columns_ok | ~anchor.columns.live, jnp.maximum(wanted, column_mass)
        )
        lost, drifted, suspects, error = map(
            jnp.add,
            totals(*by_row, jnp.abs(row_mass - row_target)),
            totals(*by_column, jnp.abs(column_mass - wanted)),
        )

        # The error cannot see a column this light, so it gets the scaling that is right for it.
        light = jnp.maximum(wanted, column_mass) < bounds.rounding / x.size
        v, column_level = jnp.where(light, below_overflow(step), x), columns.level(x)
        if anchor.symmetric is not None:
            gap = (at.f - at.g) / at.epsilon + u - x
            step = jnp.where(anchor.symmetric, x + (gap - weighted_sum(gap, wanted)) / 2, step)
        return Sweep(
            x=x,
            step=step,
            weight=wanted,
            merit=row_level + column_level,
            noise=8 * bounds.rounding * (1 + jnp.abs(row_level) + jnp.abs(column_level)),
            error=error + skipped + 2 * bounds.rounding + stranded + lost,
            trouble=self.trouble(lost, drifted, suspects),
            extra=Found((u, v), (row_mass, column_mass)),
        ), drawn

    def fold(self, anchor: Anchor, sweep: Sweep[Found], epsilon: Array) -> Anchor:
        u, v = sweep.extra.scalings
        return anchor._replace(f=anchor.f + epsilon * u, g=anchor.g + epsilon * v)

    def resume(self, anchor: Anchor) -> Anchor:
        """A cost that only looked symmetric, or is so only up to rounding, needs plain steps."""
        return anchor._replace(symmetric=jax.tree.map(jnp.zeros_like, anchor.symmetric))

    def repair(self, anchor: Anchor, epsilon: Array) -> Anchor:
        return log_domain_sweep(self.problem, anchor, epsilon)


class Symmetric(Sinkhorn):
    """For two sides that are known to be the same, where averaging needs no help."""

    accelerated = False

    def resume(self, anchor: Anchor) -> Anchor:
        return anchor


def log_domain_sweep(problem: Transport, anchor: Anchor, epsilon: Array) -> Anchor:
    """A sweep from `anchor.g` that cannot underflow, and finds the points without a pair."""

    def solve(side: Side, other: Side, potential: Array, axis: int) -> tuple[Array, Reach]:
        cheapest = problem.kernel.softmin(
            potential + epsilon * safe_log(other.shares), epsilon, axis
        )
        live = ~(cheapest >= FORBIDDEN / 2)
        log_sums = jnp.clip(jnp.where(live, -cheapest / epsilon, 0), -FORBIDDEN, FORBIDDEN)
        reach = Reach.of(live, side.shares)
        best, _ = side.condition(jnp.zeros_like(cheapest), reach, epsilon).best(log_sums)
        return jnp.where(live, epsilon * best, 0), reach

    f, rows = solve(problem.rows, problem.columns, anchor.g, 1)
    g, columns = solve(problem.columns, problem.rows, f, 0)
    return Anchor(f, g, rows, columns, anchor.symmetric)
