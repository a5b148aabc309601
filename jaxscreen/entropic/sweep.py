"""Sinkhorn's sweep, balanced or not, as a scheme for the loop."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.entropic.transport import Anchor, Pair, Side, Transport, translate
from jaxscreen.fixed_point.loop import DRIFTED, FINE, LOST, STALE, Scheme, Sweep
from jaxscreen.kernels.base import Gibbs, Operator
from jaxscreen.numerics.floats import (
    FORBIDDEN,
    below_overflow,
    limits,
    safe_divide,
    safe_log,
    total,
    weighted_sum,
)

# Thresholds tried when looking for a set of columns that its rows cannot fill.
_CUTS = 16


class Stage(NamedTuple):
    operator: Operator
    at: Gibbs
    rows: Side
    columns: Side
    live: Pair
    dropped: Array  # error from unreachable points, if `tol` leaves room for it
    least_mass: Array  # an error is relative to at least this
    faint: Array  # a weight is so small that a capped entry could pass for a sound one
    asymmetry: Array | None  # (f - g) / epsilon, for the symmetric iteration


class Marginals(NamedTuple):
    """The log-scalings of a sweep, and the marginals of its plan."""

    u: Array
    v: Array
    rows: Array
    columns: Array
    skipped: Array  # a bound on the mass that the two leave out


def in_range(log_sums: Array) -> tuple[Array, Array]:
    """Kernel sums made finite, and which of them can be trusted. NaN is kept."""
    bounds = limits(log_sums)
    trusted = ~((log_sums < bounds.low) | (log_sums > bounds.high))
    return jnp.clip(log_sums, bounds.low, bounds.cap + bounds.high), trusted


def best_rows(
    problem: Transport, rows: Side, columns: Side, log_sums: Array, usable: Array, v: Array
) -> tuple[Array, Side, Array]:
    """Maximise the dual over the row log-scalings and the translation together.

    Returns the log-scalings, the translated column condition and the translation.
    """
    u = jnp.where(usable, rows.update(log_sums), 0)
    if problem.rho is None:
        return u, columns, jnp.zeros((), v.dtype)
    damping = 1 / (1 + rows.tau)
    gap = rows.log_mass(u) - columns.log_mass(v)
    moved, columns = translate(rows, columns, gap, damping)
    t = safe_divide(gap, damping * rows.tau + columns.tau)
    return jnp.where(usable, moved.update(log_sums), 0), columns, t


def _gain(side: Side, x: Array, t: Array) -> Array:
    """Each point's part of the dual value in units of epsilon, relative to the anchor."""
    # Where tau is below rounding, so is the effect of `t`, which is then mostly noise.
    relaxed = side.tau > 10 * limits(x).rounding
    damped = -jnp.expm1(jnp.minimum(-side.tau * (x + t), 80)) / jnp.where(relaxed, side.tau, 1)
    return side.target(0.0) * jnp.where(relaxed, damped, x + t)


def audit(tol: Array, faint: Array, *sides: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """A sweep's trouble, and the share of the mass whose sums cannot be trusted.

    Each side gives its log-scalings, which of its sums are trusted, and its shares of the mass.
    Trouble that touches far less mass than `tol` is left alone. Light points that no plan can
    satisfy would otherwise hold up the solve for ever.
    """
    bounds = limits(tol)

    def sums(log_scalings: Array, trusted: Array, shares: Array) -> Array:
        far = jnp.abs(log_scalings) > bounds.drift
        terms = jnp.where(trusted, 0, shares), jnp.where(far, shares, 0), far | ~trusted
        return weighted_sum(jnp.stack(terms), jnp.ones_like(shares))

    lost, drifted, suspects = sum(sums(*side) for side in sides)  # type: ignore[misc]
    floor = jnp.maximum(tol / 50, bounds.negligible)
    trouble = jnp.where((suspects > 0) | faint, STALE, FINE)
    return jnp.where(lost > floor, LOST, jnp.where(drifted > floor, DRIFTED, trouble)), lost


@dataclasses.dataclass
class Sinkhorn(Scheme):
    """The iterate is the column log-scalings; the rows are solved for exactly in each sweep.

    `least` is about the smallest cost. Where `symmetric` holds, both sides are the same, and
    averaging the two scalings converges in a few sweeps at any epsilon (Feydy et al., 2019).
    """

    problem: Transport
    least: Array
    tol: Array
    symmetric: Array | None = None
    patience: int = Scheme.patience
    first_proof: Array | int = Scheme.first_proof

    polishes: ClassVar[bool] = True  # a last log-domain sweep solves for points without mass

    def start(self) -> tuple[Anchor, Array]:
        return self.problem.anchor(self.least / 2, self.least / 2), jnp.zeros_like(self.problem.b)

    def absorb(self, anchor: Anchor, epsilon: Array) -> Stage:
        rows, columns = self.problem.sides(anchor, epsilon)
        if self.problem.rho is not None:
            rows, columns = translate(rows, columns, rows.log_mass(0.0) - columns.log_mass(0.0))
        at = self.problem.gibbs(anchor, epsilon)
        asymmetry = None if self.symmetric is None else (anchor.f - anchor.g) / epsilon
        dropped = sum(
            jnp.sum(weights * ~live) * (side.tau == 0) * 2
            for weights, live, side in zip(at[3:], anchor[2:], (rows, columns), strict=True)
        )
        dropped = jnp.where(dropped < 0.8 * self.tol, dropped, 0)
        least = math.exp(limits(epsilon).high - limits(epsilon).cap)
        faint = jnp.any((at.a > 0) & (at.a < least)) | jnp.any((at.b > 0) & (at.b < least))
        operator = self.problem.kernel.absorb(at)
        floor = limits(epsilon).negligible * self.problem.unit / self.problem.mass
        return Stage(operator, at, rows, columns, anchor[2:], dropped, floor, faint, asymmetry)

    def sweep(self, stage: Stage, x: Array) -> Sweep:
        bounds = limits(x)
        row_sums, onward = stage.operator.sweep(x, stage.rows.base, stage.rows.tau)
        row_sums, rows_ok = in_range(row_sums)
        u, columns, t = best_rows(
            self.problem, stage.rows, stage.columns, row_sums, row_sums > bounds.low, x
        )
        u = below_overflow(u)
        column_sums, skipped = onward(u)
        column_sums, columns_ok = in_range(column_sums)
        step = jnp.where(column_sums > bounds.low, columns.update(column_sums), x)

        row_mass = stage.rows.weights * jnp.exp(below_overflow(u + row_sums))
        column_mass = columns.weights * jnp.exp(x + column_sums)
        if self.problem.rho is None:
            row_target, wanted, mass = stage.rows.target(0.0), columns.target(0.0), jnp.ones_like(t)
            row_gain, column_gain = row_target * u, wanted * x
        else:
            row_target, wanted = stage.rows.target(u + t), columns.target(x)
            mass = jnp.maximum(jnp.sum(wanted), stage.least_mass)
            t = jnp.where(stage.rows.tau + columns.tau > 10 * bounds.rounding, t, 0)
            row_gain, column_gain = _gain(stage.rows, u, t), _gain(stage.columns, x, -t) - wanted
        if self.symmetric is not None and stage.asymmetry is not None:
            gap = stage.asymmetry + u - x
            step = jnp.where(self.symmetric, x + (gap - jnp.sum(wanted * gap) / mass) / 2, step)

        trouble, lost = audit(
            self.tol,
            stage.faint,
            (u, rows_ok | ~stage.live[0], jnp.maximum(row_target, row_mass) / mass),
            (x, columns_ok | ~stage.live[1], jnp.maximum(wanted, column_mass) / mass),
        )
        error = total(jnp.abs(column_mass - wanted)) + skipped
        if self.problem.rho is not None:  # the rows miss by their rounding times tau
            error += total(jnp.abs(row_mass - row_target))
        gains = total(row_gain), total(column_gain)
        return Sweep(
            x=x,
            step=step,
            weight=wanted / mass,
            merit=gains[0] + gains[1],
            noise=8 * bounds.rounding * (mass + jnp.abs(gains[0]) + jnp.abs(gains[1])),
            error=error / mass + 2 * bounds.rounding + stage.dropped + lost,
            trouble=trouble if self.polishes else jnp.where(trouble == STALE, FINE, trouble),
            extra=Marginals(u, x, row_mass, column_mass, jnp.asarray(skipped, x.dtype)),
        )

    def fold(self, anchor: Anchor, sweep: Sweep, epsilon: Array) -> Anchor:
        return anchor._replace(
            f=anchor.f + epsilon * sweep.extra.u, g=anchor.g + epsilon * sweep.extra.v
        )

    def repair(self, anchor: Anchor, epsilon: Array) -> Anchor:
        kernel, (alpha, beta, _) = self.problem.kernel, self.problem.reference()

        def sums(potential: Array, weights: Array, axis: int) -> Pair:
            cheapest = kernel.softmin(potential + epsilon * safe_log(weights), epsilon, axis)
            live = ~(cheapest >= FORBIDDEN / 2)
            return jnp.where(live, -cheapest / epsilon, 0), live

        zero = jnp.zeros_like
        row_sums, live_rows = sums(anchor.g, beta, 1)
        origin = Anchor(zero(alpha), zero(beta), live_rows, anchor.live_columns)
        sides = self.problem.sides(origin, epsilon)
        u, columns, _ = best_rows(self.problem, *sides, row_sums, live_rows, anchor.g / epsilon)
        column_sums, live_columns = sums(epsilon * u, alpha, 0)
        v = jnp.where(live_columns, columns.update(column_sums), 0)
        return Anchor(epsilon * u, epsilon * v, live_rows, live_columns)

    def infeasible(self, stage: Stage, sweep: Sweep, tol: Array) -> Array:
        """Look for columns that need more mass than all their rows hold (Hall's condition).

        Such columns keep asking for larger scalings, so level sets of the step are tried.
        """
        hunger = sweep.step - sweep.x
        offered = -self.problem.kernel.minimum(hunger, 1, support=True)
        top = jnp.max(jnp.where(sweep.weight > limits(tol).negligible, hunger, 0))
        cuts = (top * 0.6 ** jnp.arange(1, _CUTS + 1, dtype=top.dtype))[:, None]
        needed = jnp.sum(jnp.where(hunger > cuts, stage.columns.target(0.0), 0), axis=1)
        held = jnp.sum(jnp.where(offered > cuts, stage.rows.target(0.0), 0), axis=1)
        shortfall = jnp.max(needed - held - 30 * limits(tol).rounding * needed)
        return (stage.rows.tau + stage.columns.tau == 0) & (2 * shortfall > tol / 4)


class OnSketch(Sinkhorn):
    """A sketch says nothing about points of negligible mass, so their potentials are left."""

    polishes = False
