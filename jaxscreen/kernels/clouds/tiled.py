"""A streamed cost that skips the blocks which cannot matter.

Both clouds are cut into compact tiles. A convex cost lies above its tangent at the centres of
two tiles, and the tangent is a sum of a term in x and a term in y. The largest kernel entry
between the tiles is therefore bounded by two maxima, one over each tile. The bound allows for
the slopes of the potentials, which at small epsilon outweigh everything else.

Each product bounds the tiles anew, so no mask can go stale. A target's few likeliest tiles give
a floor under its sum, and the skipped tiles together hold at most a set share of that floor.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.geometry.costs import CostFunction, is_convex
from jaxscreen.kernels.base import Coarse, Gibbs, Operator, priced
from jaxscreen.kernels.blocks import log_sum
from jaxscreen.kernels.clouds.ordering import Tiles
from jaxscreen.kernels.clouds.streamed import OnePass, Reply, Streamed
from jaxscreen.kernels.dense import Dense
from jaxscreen.kernels.exponential import gibbs
from jaxscreen.kernels.rows import rows_holding, scan_on_devices
from jaxscreen.kernels.sketches.sparse import gather
from jaxscreen.numerics.control import PerPlatform, by_platform
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_log
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import pytree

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


def _keep(
    cost: CostFunction,
    sources: Tiles,
    scores: Array,
    raised: Array,
    epsilon: Array,
    budget: Array,
    targets: Array,
    centre: Array,
) -> _Kept:
    """The tiles that matter to one tile's sums of `exp((scores - C) / epsilon)`.

    Sources count at their `raised` scores.
    """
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


def _by_width(
    on_tile: Callable[..., tuple[Array | None, Array]],
    widths: list[int],
    kept: _Kept,
    real: Array,
    arrays: tuple[Array, ...],
    state: Pair,
) -> Pair:
    """Run `on_tile` on each target tile, and gather what it adds to the sources and its results.

    There is a loop per width, since XLA runs the branches of a switch on one CPU thread.
    """
    kinds = jnp.sum(kept.number[:, None] > np.array(widths), axis=1)
    order, starts = jnp.argsort(kinds), jnp.sum(kinds < np.arange(len(widths) + 1)[:, None], axis=1)

    def run(k: int, state: Pair, together: int) -> Pair:
        def advance(turn: Array, state: Pair) -> Pair:
            (total, results), places = state, starts[k] + turn * together + jnp.arange(together)
            i = order[jnp.minimum(places, starts[k + 1] - 1)]
            given = kept.tiles[i, : widths[k]], *(x[i] for x in arrays)
            # A batch of one would hide from XLA that the products are with a vector.
            alone = lambda *x: jax.tree.map(lambda y: y[None], on_tile(*(y[0] for y in x)))  # noqa: E731
            added, result = (jax.vmap(on_tile) if together > 1 else alone)(*given)
            if added is not None:
                counted = real[i] & (places < starts[k + 1])
                sources = jnp.where(counted[:, None], given[0], len(total))
                total = total.at[sources].add(added.reshape(*sources.shape, -1), mode="drop")
            return total, results.at[i].set(result)

        return lax.fori_loop(0, -((starts[k] - starts[k + 1]) // together), advance, state)

    for k, width in enumerate(widths):
        most = min(rows_holding(width * TILE**2).accelerator, len(real))
        state = by_platform(partial(run, k, state), PerPlatform(1, most))
    return state


@pytree
class Tiled(Streamed):
    """Only the frozen kernel skips tiles. Plans and their derivatives stream every block."""

    tiles: tuple[Tiles, Tiles] | None = None
    budget: Array | None = None  # the share of each sum that may be skipped

    @staticmethod
    def suits(kernel: Streamed) -> bool:
        return (
            is_convex(kernel.cost)
            and not kernel.chunk
            and kernel.x.shape[1] <= _MOST_DIMENSIONS
            and min(kernel.shape) >= 8 * TILE
        )

    @property
    def footprint(self) -> int:
        return math.prod(self.shape)  # members of a batch would wait for each other's tiles

    def frozen(self) -> Self:
        kernel = lax.stop_gradient(self)
        if self.tiles is not None:
            return kernel
        tiles = Tiles.of(kernel.x, TILE), Tiles.of(kernel.y, TILE)
        budget = jnp.full((), limits(self.x).rounding, self.x.dtype)
        return replace(kernel, tiles=tiles, budget=budget)

    def within(self, tol: Array) -> Self:
        return replace(self.frozen(), budget=jnp.minimum(tol / 4, 1e-4))

    def coarse(self, a: Array, b: Array, epsilon: Array) -> Coarse:
        """The problem between clusters of neighbouring points."""
        assert self.tiles is not None
        (x, a), (y, b) = (
            t.clusters(w, _MOST_CLUSTERS) for t, w in zip(self.tiles, (a, b), strict=True)
        )

        def extend(f: Array, g: Array) -> Pair:
            f, g = f + epsilon * safe_log(a), g + epsilon * safe_log(b)
            rows, columns = Streamed(self.x, y, self.cost), Streamed(self.y, x, self.cost)
            return rows.softmin(g, epsilon, 1), columns.softmin(f, epsilon, 1)

        return Coarse(Dense(Streamed(x, y, self.cost).matrix()).frozen(), epsilon, (a, b), extend)

    def visit(
        self,
        step: Callable[..., tuple[Array | None, Array]],
        scores: Pair,
        epsilon: Array,
        axis: int,
        per_source: tuple[tuple[Array, float], ...],
        per_target: tuple[Array, ...] = (),
        growth: float = 4.0,
    ) -> tuple[Array, Array, Array]:
        """Run `step(epsilon, costs, *per_source, *per_target)` on each target tile and its sources.

        `per_source` pairs each array with a value that adds nothing, and `scores` are the two of
        `_keep`. A step returns what to add to each source, or None, and a value per target.
        The results are those totals and values, and `_Kept.skipped`. Shapes are static, so the
        kept tiles are padded to one of a few widths, each `growth` times the one before.
        """
        assert self.tiles is not None and self.budget is not None
        targets, sources = self.tiles[1 - axis], self.tiles[axis]
        count, dimension, size = sources.points.shape
        plain, raised = (sources.split(jnp.maximum(x, -FORBIDDEN), -FORBIDDEN) for x in scores)
        points = [jnp.pad(sources.points[:, k], ((0, 1), (0, 0)), "edge") for k in range(dimension)]
        values = [
            jnp.pad(sources.split(x, spare), ((0, 1), (0, 0)), constant_values=spare)
            for x, spare in per_source
        ]
        steps = np.arange(math.log(max(1, min(24, count / 4)), growth) + 1e-9)
        widths = np.unique(np.ceil(count / growth**steps)).astype(int).tolist()

        def on_tile(
            shared: Any, tiles: Array, own: Array, *rest: Array
        ) -> tuple[Array | None, Array]:
            points, values, (*_, epsilon, _) = shared
            # One gather per coordinate keeps each contiguous in the block's inner loop.
            near = jnp.stack([gather(x, tiles).ravel() for x in points])
            return step(
                epsilon,
                _between(self.cost, own, near),
                *(gather(x, tiles).ravel() for x in values),
                *rest,
            )

        def some(
            shared: Any, total: Array, real: Array, own: Array, centres: Array, *rest: Array
        ) -> tuple[Array, Pair]:
            kept = jax.vmap(lambda *x: _keep(self.cost, *shared[2], *x))(own, centres)
            state = total, jnp.zeros_like(kept.skipped)
            total, results = _by_width(
                partial(on_tile, shared), widths, kept, real, (own, *rest), state
            )
            return total, (results, kept.skipped)

        arrays = targets.points, targets.centres, *(targets.split(x, 0) for x in per_target)
        start = jnp.zeros((count, size), self.x.dtype)
        total, (results, skipped) = scan_on_devices(
            some,
            start,
            arrays,
            rows_holding(4 * count),
            self.x,
            (points, values, (sources, plain, raised, epsilon, self.budget)),
        )
        return sources.join(total), targets.join(results), targets.join(skipped)

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        if self.tiles is None or vector.ndim > 1:
            return super().apply(at, vector, axis, times_cost)
        (target, source), vector = (at.f, at.g) if axis else (at.g, at.f), at.weigh(vector, axis)

        def step(
            epsilon: Array, costs: Array, g: Array, vector: Array, f: Array
        ) -> tuple[None, Array]:
            block = gibbs(f[:, None], g, costs, epsilon)
            return None, dot(priced(block, costs) if times_cost else block, vector)

        scores = source + at.epsilon * safe_log(jnp.abs(vector))
        given = (source, 0.0), (vector, 0.0)
        return self.visit(step, (scores, scores), at.epsilon, axis, given, (target,))[1]

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        if self.tiles is None:
            return super().softmin(potential, epsilon, axis)

        def step(epsilon: Array, costs: Array, g: Array) -> tuple[None, Array]:
            return None, -log_sum(g - costs, epsilon, 1)

        scores, given = (potential, potential), ((potential, -math.inf),)
        return self.visit(step, scores, epsilon, axis, given)[1]

    def absorb(self, at: Gibbs) -> Operator:
        return super().absorb(at) if self.tiles is None else _Skipping(self, at)


@pytree
class _Skipping(OnePass):
    kernel: Tiled

    def both_ways(
        self, values: Array, sizes: Array, answer: Reply, *per_row: Array
    ) -> tuple[Array, Array, Array]:
        at = self.at

        def step(
            epsilon: Array, costs: Array, g: Array, vector: Array, f: Array, a: Array, *rest: Array
        ) -> Pair:
            block = gibbs(f[:, None], g, costs, epsilon)
            rows = dot(block, vector)
            return dot(a * answer(rows, *rest), block), rows

        # Light columns are judged as if they had average weight, so that they get their sums.
        plain, raised = (
            at.g + at.epsilon * (safe_log(sizes) + safe_log(w))
            for w in (at.b, jnp.maximum(at.b, jnp.mean(at.b)))
        )
        given = (at.g, 0.0), (at.b * values, 0.0)
        columns, rows, skipped = self.kernel.visit(
            step, (plain, raised), at.epsilon, 1, given, (at.f, at.a, *per_row), growth=2**0.5
        )
        return rows, columns, gibbs(at.f, skipped, jnp.zeros_like(skipped), at.epsilon)
