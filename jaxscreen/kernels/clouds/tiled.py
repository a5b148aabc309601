"""A streamed cost that skips the blocks which cannot matter.

Both clouds are cut into compact tiles. A convex cost lies above its tangent at the centres of
two tiles, and the tangent is a sum of a term in x and a term in y. The largest kernel entry
between the tiles is therefore bounded by two maxima, one over each tile. The bound allows for
the slopes of the potentials, which at small epsilon outweigh everything else.

Each product screens anew, so no mask can go stale. A target's few likeliest tiles give a floor
under its sum, and the skipped tiles together hold at most a set share of that floor.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.geometry.costs import CostFunction, is_convex
from jaxscreen.kernels.base import Gibbs, Operator, gibbs
from jaxscreen.kernels.blocks import log_sum
from jaxscreen.kernels.clouds.ordering import Tiles
from jaxscreen.kernels.clouds.streamed import Answer, OnePass, Streamed
from jaxscreen.kernels.rows import scan_rows
from jaxscreen.kernels.sketches.sparse import gather
from jaxscreen.numerics.floats import FORBIDDEN, dot, limits, pytree, safe_log, zeros_like_result
from jaxscreen.numerics.programs import row_shards

TILE = 64
_MOST_DIMENSIONS = 4
_MOST_CLUSTERS = 4096
_LIKELY = 4  # tiles that make the floor


class _Kept(NamedTuple):
    """For each target tile, the source tiles that matter."""

    tiles: Array  # they come first; the rest is the index of a spare tile that adds nothing
    number: Array
    skipped: Array  # per target, `epsilon * log` of a bound on what the other tiles add


def _between(cost: CostFunction, targets: Array, sources: Array) -> Array:
    """The costs between two (dimension, points) arrays."""
    return jax.vmap(jax.vmap(cost, (None, 1)), (1, None))(targets, sources)


def _floor(
    cost: CostFunction, targets: Array, centre: Array, sources: Tiles, scores: Array, epsilon: Array
) -> Array:
    """`epsilon * log sum exp((scores - C) / epsilon)` over the likeliest tiles, for one tile."""
    leaders = jnp.take_along_axis(sources.points, jnp.argmax(scores, 1)[:, None, None], 2)[..., 0]
    guess = jnp.max(scores, axis=1) - jax.vmap(cost, (None, 0))(centre, leaders)
    likely = lax.top_k(guess, min(_LIKELY, len(guess)))[1]
    near = jnp.swapaxes(sources.points[likely], 0, 1).reshape(len(centre), -1)
    return log_sum(scores[likely].ravel() - _between(cost, targets, near), epsilon, 1)


def _highest(values: Array, offsets: Array, slopes: Array) -> Array:
    """The maximum of `values + <slopes, offsets>` over a tile."""
    tilts = (slopes[..., k, None] * offsets[..., k, :] for k in range(slopes.shape[-1]))
    return jnp.max(sum(tilts, values), axis=-1)


def _screen(
    cost: CostFunction,
    sources: Tiles,
    scores: Array,
    raised: Array,
    epsilon: Array,
    budget: Array,
    targets: Array,
    centre: Array,
) -> _Kept:
    """Screen one tile's sums of `exp((scores - C) / epsilon)`; sources count at `raised` scores."""
    floor, middles = _floor(cost, targets, centre, sources, scores, epsilon), sources.centres
    level, slopes = jax.vmap(jax.value_and_grad(cost), (None, 0))(centre, middles)
    supply = _highest(raised, sources.points - middles[..., None], slopes)
    demand = _highest(-floor, targets - centre[:, None], -slopes)
    rounding = 8 * limits(level).rounding * (jnp.abs(supply) + jnp.abs(demand) + level)
    shares = scores.shape[1] * jnp.exp((supply + demand - level + rounding) / epsilon)

    # The highest cut that keeps within the budget; the last always does. NaN is never skipped.
    count = len(middles)
    cuts = budget * np.array([1 / 3, 1 / 10, 1 / 30, 1 / 100, 1 / (count + 100)], shares.dtype)
    left_out = dot(jnp.where(shares <= cuts[:, None], shares, 0), jnp.ones_like(shares))
    first = jnp.argmax(left_out <= budget)
    keep, every = ~(shares <= cuts[first]), jnp.arange(count, dtype=jnp.int32)
    places = jnp.where(keep, jnp.cumsum(keep) - 1, count)
    tiles = jnp.full_like(every, count).at[places].set(every, mode="drop")
    return _Kept(tiles, jnp.sum(keep), floor + epsilon * safe_log(left_out[first]))


@pytree
class Tiled(Streamed):
    """Only the frozen kernel screens. Plans and their derivatives stream every block."""

    tiles: tuple[Tiles, Tiles] | None = None
    budget: Array | None = None  # the share of each sum that may be skipped

    @staticmethod
    def suits(kernel: Streamed) -> bool:
        return (
            is_convex(kernel.cost)
            and kernel.x.shape[1] <= _MOST_DIMENSIONS
            and min(kernel.shape) >= 8 * TILE
            and row_shards(kernel.x) == 1
        )

    def frozen(self) -> "Tiled":
        kernel = lax.stop_gradient(self)
        if self.tiles is not None:
            return kernel
        size = TILE if jax.default_backend() == "cpu" else 8 * TILE
        tiles = Tiles.of(kernel.x, size), Tiles.of(kernel.y, size)
        budget = jnp.full((), limits(self.x).rounding, self.x.dtype)
        return dataclasses.replace(kernel, tiles=tiles, budget=budget)

    def within(self, tol: Array) -> "Tiled":
        """The frozen kernel, allowed to skip up to half of a marginal error of `tol`."""
        return dataclasses.replace(self.frozen(), budget=jnp.minimum(tol / 4, 1e-4))

    def clusters(self, a: Array, b: Array) -> list[tuple[Array, Array]]:
        """The points and weights of a coarse version of each side."""
        assert self.tiles is not None
        return [t.clusters(w, _MOST_CLUSTERS) for t, w in zip(self.tiles, (a, b), strict=True)]

    def visit(
        self,
        step: Callable[..., tuple[Array | None, Any]],
        scores: tuple[Array, Array],
        epsilon: Array,
        axis: int,
        per_source: tuple[tuple[Array, float], ...],
        per_target: tuple[Array, ...] = (),
        growth: float = 4.0,
    ) -> tuple[Array, Any, Array]:
        """Run `step(costs, *per_source, *per_target)` on each target tile and its kept sources.

        `per_source` pairs each array with a value that adds nothing, and `scores` are the two of
        `_screen`. A step returns what to add to each source, or None, and arrays per target.
        The results are those totals and arrays, and `_Kept.skipped`. Shapes are static, so the
        kept tiles are padded to one of a few widths, each `growth` times the one before.
        """
        assert self.tiles is not None and self.budget is not None
        targets, sources = self.tiles[1 - axis], self.tiles[axis]
        count, dimension, size = sources.points.shape
        plain, raised = (sources.split(jnp.maximum(x, -FORBIDDEN), -FORBIDDEN) for x in scores)
        screen = functools.partial(_screen, self.cost, sources, plain, raised, epsilon, self.budget)
        points = [jnp.pad(sources.points[:, k], ((0, 1), (0, 0)), "edge") for k in range(dimension)]
        values = [
            jnp.pad(sources.split(x, spare), ((0, 1), (0, 0)), constant_values=spare)
            for x, spare in per_source
        ]
        steps = np.arange(math.log(max(1, min(24, count / 4)), growth) + 1e-9)
        widths = np.unique(np.ceil(count / growth**steps)).astype(int)

        def on_tile(width: int, tiles: Array, own: Array, *rest: Array) -> Any:
            # One gather per coordinate keeps each contiguous in the block's inner loop.
            near = jnp.stack([gather(x, tiles[:width]).ravel() for x in points])
            given = (gather(x, tiles[:width]).ravel() for x in values)
            return step(_between(self.cost, own, near), *given, *rest)

        def some(total: Array, real: Array, own: Array, centres: Array, *rest: Array) -> Any:
            kept = jax.vmap(screen)(own, centres)
            kinds = jnp.sum(kept.number[:, None] > widths, axis=1)
            order, arrays = jnp.argsort(kinds), (kept.tiles, own, *rest)

            def one_tile(width: int, k: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
                (total, results), i = state, order[k]
                added, result = on_tile(width, *(x[i] for x in arrays))
                if added is not None:
                    places = jnp.where(real[i], kept.tiles[i, :width], count)
                    total = total.at[places].add(added.reshape(width, size), mode="drop")
                return total, jax.tree.map(lambda x, row: x.at[i].set(row), results, result)

            # A loop per width: XLA runs the branches of a switch on one CPU thread.
            blank = zeros_like_result(lambda: jax.vmap(functools.partial(on_tile, 1))(*arrays))
            state = total, blank[1]
            starts = jnp.sum(kinds < np.arange(len(widths) + 1)[:, None], axis=1)
            for k, width in enumerate(widths):
                body = functools.partial(one_tile, width)
                state = lax.fori_loop(starts[k], starts[k + 1], body, state)
            return state[0], (state[1], kept.skipped)

        arrays = targets.points, targets.centres, *(targets.split(x, 0) for x in per_target)
        total, by_target = scan_rows(
            some, jnp.zeros((count, size), self.x.dtype), arrays, max(1, 2**16 // count)
        )
        results, skipped = jax.tree.map(targets.join, by_target)
        return sources.join(total), results, skipped

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        if self.tiles is None or vector.ndim > 1:
            return super().apply(at, vector, axis, times_cost)
        (target, source), vector = (at.f, at.g) if axis else (at.g, at.f), at.weigh(vector, axis)

        def step(costs: Array, g: Array, vector: Array, f: Array) -> tuple[None, Array]:
            block = gibbs(f[:, None], g, costs, at.epsilon)
            return None, dot(block * costs if times_cost else block, vector)

        scores = source + at.epsilon * safe_log(jnp.abs(vector))
        given = (source, 0.0), (vector, 0.0)
        return self.visit(step, (scores, scores), at.epsilon, axis, given, (target,))[1]

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        if self.tiles is None:
            return super().softmin(potential, epsilon, axis)

        def step(costs: Array, g: Array) -> tuple[None, Array]:
            return None, -log_sum(g - costs, epsilon, 1)

        scores, given = (potential, potential), ((potential, -math.inf),)
        return self.visit(step, scores, epsilon, axis, given)[1]

    def absorb(self, at: Gibbs) -> Operator:
        return super().absorb(at) if self.tiles is None else _Screening(self, at)


@pytree
class _Screening(OnePass):
    kernel: Tiled

    def both_ways(
        self, values: Array, sizes: Array, answer: Answer, *per_row: Array
    ) -> tuple[Array, Array, Array]:
        at = self.at

        def step(costs: Array, g: Array, vector: Array, f: Array, a: Array, *rest: Array) -> Any:
            block = gibbs(f[:, None], g, costs, at.epsilon)
            rows = dot(block, vector)
            return dot(a * answer(rows, *rest), block), rows

        # Light columns are screened as if they had average weight, so that they get their sums.
        plain, raised = (
            at.g + at.epsilon * (safe_log(sizes) + safe_log(w))
            for w in (at.b, jnp.maximum(at.b, jnp.mean(at.b)))
        )
        given = (at.g, 0.0), (at.b * values, 0.0)
        columns, rows, skipped = self.kernel.visit(
            step, (plain, raised), at.epsilon, 1, given, (at.f, at.a, *per_row), growth=2**0.5
        )
        return rows, columns, gibbs(at.f, skipped, jnp.zeros_like(skipped), at.epsilon)
