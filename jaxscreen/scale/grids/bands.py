"""Sums along the lines of a grid that visit only the runs of sources which matter.

For a convex cost, a source's share in a target's sum shifts to the right as the target does. What
lies to the left and is negligible for the first target of a run is therefore negligible for the
whole run, and likewise to the right of the last. In between, runs without mass are skipped, so a
map may jump across an empty region at no cost.

Work is done in tiles, of one run on several neighbouring lines.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxscreen.core.exponential import gibbs
from jaxscreen.core.rows import map_rows, rows_holding, scan_rows
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.control import PerPlatform, largest_member
from jaxscreen.numerics.floats import FORBIDDEN, limits
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.scale.factored import Factors

RUN = 8
LINES = 16


@pytree
class Axis:
    """One axis of a grid."""

    cost: CostFunction
    spacing: Array
    side: int = static()

    @property
    def runs(self) -> int:
        return -(-self.side // RUN)

    def cost_of(self, steps: Array | np.ndarray) -> Array:
        """Returns the costs of moving so many bins."""
        return self.cost(steps[..., None] * self.spacing, 0 * self.spacing)

    def tiles(self, flat: Array, fill: float) -> Array:
        """Returns flat (side, lines) values as (tiles, RUN, LINES), and a spare tile at the end."""
        lines = flat.reshape(self.side, -1)
        padding = (0, -self.side % RUN), (0, -lines.shape[1] % LINES)
        padded = jnp.pad(lines, padding, constant_values=fill)
        tiles = padded.reshape(self.runs, RUN, -1, LINES).transpose(2, 0, 1, 3)
        return jnp.pad(
            tiles.reshape(-1, RUN, LINES), [(0, 1), (0, 0), (0, 0)], constant_values=fill
        )

    def flat(self, tiles: Array, size: int) -> Array:
        """Returns tiles as flat (lines, side) values."""
        lines = tiles.reshape(-1, self.runs, RUN, LINES).transpose(0, 3, 1, 2)
        return lines.reshape(-1, self.runs * RUN)[:, : self.side].ravel()[:size]


@pytree
class Band:
    """The source tiles of each target tile along an axis."""

    axis: Axis
    scores: Array  # in tiles
    following: Array  # for each source tile, the next one on its lines that has mass
    visits: Array  # rows of (count of sources, target, first source), sorted by the count
    places: Array  # of each target tile in that order
    top: Array  # the targets' largest `score - cost`, in that order


def _reach(axis: Axis, slack: Array, tiles: Array) -> Array:
    """Returns the count of sources, the first one and `following`, for (groups, runs) of tiles."""
    runs = axis.runs
    every = jnp.arange(runs, dtype=jnp.int32)
    # From each source to the first target of each run, and of one more.
    costs = axis.cost_of(RUN * jnp.arange(runs + 1)[:, None] - jnp.arange(RUN * runs))
    costs = costs.reshape(-1, runs, RUN, 1)
    gains = reduce(jnp.maximum, (tiles[:, None, :, j] - costs[:, :, j] for j in range(RUN)))
    top = jnp.max(gains, axis=2, keepdims=True)
    least = top - slack - 4 * limits(top).rounding * jnp.abs(top)
    near = jnp.any(~(gains < jnp.maximum(least, -FORBIDDEN / 2)), axis=3)
    first = jnp.min(jnp.where(near, every, runs), axis=2)[:, :-1]
    last = jnp.max(jnp.where(near, every, -1), axis=2)[:, 1:]
    filled = jnp.any(~(tiles < -FORBIDDEN / 2), axis=(2, 3))[:, None]
    between = filled & (every >= first[..., None]) & (every <= last[..., None])
    following = jnp.min(jnp.where(filled & (every > every[:, None]), every, runs), axis=2)
    return jnp.stack([jnp.sum(between, axis=2, dtype=jnp.int32), first, following], axis=2)


def _accumulate(step: Callable[..., Array], band: Band, start: float, *values: Array) -> Array:
    """Returns `step(total, top, cost, score, *values)` over the sources of each target.

    Tiles with about as many sources go together. A few more sources than needed do no harm.
    """
    within = np.arange(RUN, dtype=np.int32)[:, None]

    def some(visits: Array, top: Array) -> Array:
        count, targets, first = visits.T

        def fetch(source: Array) -> list[Array]:
            costs = band.axis.cost_of(RUN * (targets - source)[:, None, None] + within.T - within)
            return [source, costs, *(gather(x, source) for x in (band.scores, *values))]

        # Tiles are fetched a turn ahead, or XLA would gather them anew for every entry.
        def advance(_: Array, state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            total, (source, costs, *tiles) = state
            for j in range(RUN):
                total = step(total, top, costs[:, j, :, None], *(x[:, j, None] for x in tiles))
            return total, fetch(gather(band.following, source))

        state = jnp.full_like(top, start), fetch(first)
        return lax.fori_loop(0, largest_member(count[-1]), advance, state)[0]

    together = PerPlatform(max(32, min(256, len(band.top) // 4)), len(band.top))
    arrays = band.visits, band.top
    return scan_rows(lambda _, real, *x: (None, some(*x)), None, arrays, together)[1]


def _band_of(slack: Array, scores: Array, axis: Axis) -> tuple[Array, Band]:
    """Returns each target's largest `score - cost`, and the band of terms within `slack` of it."""
    runs = axis.runs
    tiles = axis.tiles(scores, -FORBIDDEN)
    groups = tiles[:-1].reshape(-1, runs, RUN, LINES)
    found = map_rows(partial(_reach, axis, slack), (groups,), rows_holding(runs * runs * LINES))
    count, *sources = found.reshape(-1, 3).T
    every = jnp.arange(count.size, dtype=jnp.int32)
    first, following = (jnp.where(x < runs, every - every % runs + x, x.size) for x in sources)
    visits = jnp.stack(lax.sort((count, every, first)), axis=1)
    places = every.at[visits[:, 1]].set(every)
    band = Band(axis, tiles, jnp.append(following, count.size), visits, places, tiles[1:])
    top = _accumulate(lambda top, _, cost, score: jnp.maximum(top, score - cost), band, -FORBIDDEN)
    return axis.flat(gather(top, places), scores.size), replace(band, top=top)


def _each_axis(step: Callable[[Array, Any], tuple[Array, Any]], flat: Array, items: Any) -> Any:
    """Returns `lax.scan` of `step` over stacked items, or the same for a list of unlike ones."""
    if not isinstance(items, list):
        return lax.scan(step, flat, items)
    results = []
    for item in items:
        flat, result = step(flat, item)
        results.append(result)
    return flat, results


@partial(jax.jit, static_argnums=3)  # so that it is traced once
def _multiply(bands: Any, epsilon: Array, values: Array, times_cost: bool) -> Array:
    """Returns the sums over the bands of all axes, relative to their largest terms."""

    def product(share: Array | None) -> Array:
        """Returns them with each axis's terms times `1 + share * cost`."""

        def add(total: Array, top: Array, cost: Array, score: Array, value: Array) -> Array:
            entries = gibbs(score, -top, cost, epsilon)
            return total + (entries if share is None else entries * (1 + share * cost)) * value

        def step(values: Array, band: Band) -> tuple[Array, None]:
            sums = _accumulate(add, band, 0, band.axis.tiles(values, 0))
            return band.axis.flat(gather(sums, band.places), values.size), None

        return _each_axis(step, values, bands)[0]

    if not times_cost:
        return product(None)
    return jax.jvp(product, [jnp.zeros_like(epsilon)], [jnp.ones_like(epsilon)])[1]


def by_bands(axes: Sequence[Axis], scores: Array, epsilon: Array) -> Factors:
    """Returns the factors of a cost that is a sum over the axes, and convex along each."""
    # What is left out must stay below the rounding error when the scalings drift.
    share = limits(scores).rounding * math.exp(-2 * limits(scores).drift)
    slack = epsilon * math.log(scores.size / share)
    lost = jnp.full_like(scores, len(axes) * share)
    if len({axis.side for axis in axes}) == 1:  # they can share one loop
        axes = jax.tree.map(lambda *x: jnp.stack(x), *axes)
    top, bands = _each_axis(partial(_band_of, slack), scores, axes)
    return Factors(top, Partial(_multiply, bands, epsilon), lost)
