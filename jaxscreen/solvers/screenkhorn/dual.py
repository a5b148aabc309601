"""The screened dual (Equation 6), and clamped scaling on it.

The variables are the log-scalings above their lower bounds, `y = log(u kappa / threshold)`
and `x = log(v / (threshold kappa))`. With each row of K divided by its full sum, a row's
mass over its target `kappa * a` is

    exp(y - headroom) * (1 + K @ expm1(x))

and likewise for columns. The screened points enter only through the 1, so they need no pass
of their own. Proposition 1's proof gives the box: `y <= headroom` because the bracket is at
least 1, and a lower bound from the other side at its own upper bound. The proposition then
replaces row sums by `m * K_min` of the active block, which can cut off the optimum; the
bounds here stop before that step.

The two sides' targets differ by `kappa ** 2`, which can exceed the range of float32, so each
direction has its own absorbed kernel. Only that of the rows is stored.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.kernel import Gibbs, Lazy, Operator
from jaxscreen.fixed_point.scheme import FINE, LOST, Scheme, Sweep, blank_sweep
from jaxscreen.numerics.control import when
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_log
from jaxscreen.solvers.screenkhorn.screening import Active


class Point(NamedTuple):
    """One side's variables, and the logarithm of its bracket, as absorbed."""

    level: Array
    bracket: Array


Points = tuple[Point, Point]
Moves = tuple[Array, Array, Array]  # of the rows' variables, and of both brackets


class Absorbed(NamedTuple):
    points: Points
    operators: tuple[Operator, Operator]


@dataclass
class _ToColumns(Operator):
    """The rows' kernel scaled by `exp(before)` and `exp(after)`, or `exact` if that loses terms."""

    to_rows: Operator
    before: Array
    after: Array
    exact: Operator

    def apply(self, vector: Array, axis: int) -> Array:
        sums = jnp.exp(self.after) * self.to_rows.apply(jnp.exp(self.before) * vector, axis)
        unsafe = ~(jnp.max(self.after) < limits(vector).high)
        return when(unsafe, lambda _: self.exact.apply(vector, axis), sums)


@dataclass
class ScreenedDual(Scheme[Points, Absorbed, Moves]):
    """Exact block descent: the bounds are separable, so each side's best is a clamped update.

    Side 0 is the rows and side 1 the columns. The iterate is the change in `x`.
    """

    block: Blocks
    sides: tuple[Active, Active]
    patience: int = 500

    def start(self) -> tuple[Points, Sweep[Moves]]:
        rows, columns = (jnp.zeros_like(side.weights) for side in self.sides)
        return (Point(rows, rows), Point(columns, columns)), blank_sweep(
            columns, (rows, rows, columns)
        )

    def absorb(self, anchor: Points, epsilon: Array) -> Absorbed:
        rows, columns = anchor
        a, b = (side.valid.astype(epsilon.dtype) for side in self.sides)
        f, g = (
            s.c_transform - epsilon * p.bracket for s, p in zip(self.sides, anchor, strict=True)
        )
        to_rows = self.block.absorb(Gibbs(f, epsilon * columns.level, epsilon, a, b))
        exact = Lazy(self.block, Gibbs(epsilon * rows.level, g, epsilon, a, b))
        before = jnp.where(a > 0, rows.level - f / epsilon, -FORBIDDEN)
        after = jnp.where(b > 0, g / epsilon - columns.level + jnp.max(before), 0)
        return Absorbed(
            anchor, (to_rows, _ToColumns(to_rows, before - jnp.max(before), after, exact))
        )

    def bracket(self, stage: Absorbed, side: int, other: Array) -> Array:
        """The change in the log-bracket of `side` when the other side moves by `other`."""
        own, opposite = stage.points[side], stage.points[1 - side]
        excess = jnp.exp(other) - jnp.exp(-opposite.level)
        total = jnp.exp(-own.bracket) + stage.operators[side].apply(excess, 1 - side)
        return jnp.log(jnp.maximum(total, limits(total).tiny)) * self.sides[side].valid

    def unclamped(self, stage: Absorbed, side: int, bracket: Array) -> Array:
        """The change that brings `side` to its target."""
        own = stage.points[side]
        return (self.sides[side].headroom - own.level - own.bracket) - bracket

    def clamp(self, stage: Absorbed, side: int, change: Array) -> Array:
        return jnp.maximum(change, -stage.points[side].level)

    def sweep(self, stage: Absorbed, x: Array) -> Sweep[Moves]:
        bounds, x = limits(x), self.clamp(stage, 1, x)
        row_bracket = self.bracket(stage, 0, x)
        y = self.clamp(stage, 0, self.unclamped(stage, 0, row_bracket))
        column_bracket = self.bracket(stage, 1, jnp.minimum(y, bounds.high))
        step = self.clamp(stage, 1, self.unclamped(stage, 1, column_bracket))
        weight = self.sides[1].weights / jnp.maximum(self.sides[1].weights.sum(), bounds.tiny)
        # The projected gradient, relative to the targets.
        error = jnp.sum(weight * jnp.abs(jnp.expm1(jnp.minimum(x - step, bounds.high))))
        moved = jnp.max(jnp.abs(jnp.concatenate([x, y, step, row_bracket, column_bracket])))
        return Sweep(
            x=x,
            step=step,
            weight=weight,
            merit=-error,
            noise=error / 2,
            error=error,
            trouble=jnp.where(moved > bounds.drift, LOST, FINE),
            extra=(y, row_bracket, column_bracket),
        )

    def fold(self, anchor: Points, sweep: Sweep[Moves], epsilon: Array) -> Points:
        (rows, columns), (y, row_bracket, column_bracket) = anchor, sweep.extra
        return (
            Point(rows.level + y, rows.bracket + row_bracket),
            Point(columns.level + sweep.x, columns.bracket + column_bracket),
        )

    def _exact(self, side: int, other: Array, epsilon: Array) -> Point:
        """The best point for `side`, computed in the log domain."""
        active = self.sides[side]
        excess = other + safe_log(-jnp.expm1(-other))
        c_transform = self.block.softmin(epsilon * excess, epsilon, 1 - side)
        bracket = jnp.logaddexp(0, (active.c_transform - c_transform) / epsilon) * active.valid
        return Point(jnp.maximum(active.headroom - bracket, 0), bracket)

    def repair(self, anchor: Points, epsilon: Array) -> Points:
        rows = self._exact(0, anchor[1].level, epsilon)
        columns = self._exact(1, rows.level, epsilon)
        moved = self._exact(0, columns.level, epsilon)
        return moved, columns._replace(bracket=self._exact(1, moved.level, epsilon).bracket)

    def box(self, stage: Absorbed, reach: float) -> tuple[Pair, Pair]:
        """Lower and upper bounds on the changes, within `reach` of the absorbed point."""
        upper = [s.headroom - p.level for s, p in zip(self.sides, stage.points, strict=True)]
        lower = []
        for side in (0, 1):
            other = jnp.minimum(upper[1 - side], reach)
            least = self.unclamped(stage, side, self.bracket(stage, side, other))
            lower.append(jnp.clip(self.clamp(stage, side, least), -reach, reach))
        top = [jnp.clip(high, low, reach) for low, high in zip(lower, upper, strict=True)]
        return (lower[0], lower[1]), (top[0], top[1])
