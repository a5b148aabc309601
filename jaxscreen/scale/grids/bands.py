"""Sums along the lines of a grid that visit only the runs of sources which matter.

For a convex cost, a source's share in a target's sum shifts to the right as the target does. What
lies to the left and is negligible for the first target of a run is therefore negligible for the
whole run, and likewise to the right of the last. In between, runs without mass are skipped, so a
map may jump across an empty region at no cost.

Work is done in tiles, of one run on several neighbouring lines.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.exponential import gibbs
from jaxscreen.core.rows import map_rows, rows_holding, scan_rows
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.control import PerPlatform, largest_member
from jaxscreen.numerics.floats import FORBIDDEN, limits

RUN, LINES = 8, 16


def margin(like: Array, bins: int) -> float:
    """Terms this many epsilons below a sum's largest are left out. Scalings may drift in that."""
    return 2 * limits(like).drift - math.log(limits(like).rounding / bins)


def _tiles(lines: Array, fill: float) -> Array:
    """(side, lines) values as (groups of lines, runs, RUN, LINES)."""
    padding = (0, -lines.shape[0] % RUN), (0, -lines.shape[1] % LINES)
    padded = jnp.pad(lines, padding, constant_values=fill)
    return padded.reshape(len(padded) // RUN, RUN, -1, LINES).transpose(2, 0, 1, 3)


def _listed(tiles: Array, fill: float) -> Array:
    """Tiles in one list, with a spare one at its end."""
    return jnp.pad(tiles.reshape(-1, RUN, LINES), ((0, 1), (0, 0), (0, 0)), constant_values=fill)


def blocks_by_offset(side: int, cost: Callable[[Array], Array]) -> Array:
    """The (source, target) costs between two runs, for targets `-runs` to `runs` further on."""
    runs, within = -(-side // RUN), jnp.arange(RUN)
    return cost(RUN * jnp.arange(-runs, runs + 1)[:, None, None] + within - within[:, None])


class Band(NamedTuple):
    """The source tiles of each target tile. The targets are sorted by how many they have."""

    scores: Array  # as a list of tiles
    following: Array  # for each tile, the next one on its lines that has mass
    targets: Array
    first: Array
    number: Array
    places: Array  # of each target tile in that order
    top: Array  # the targets' largest `score - cost`, in that order


def _reach(blocks: Array, slack: Array, tiles: Array) -> tuple[Array, Array, Array]:
    """For (groups, runs) of target tiles: the first source, their number, and `following`."""
    runs = tiles.shape[1]
    every = jnp.arange(runs, dtype=jnp.int32)
    costs = blocks[runs + np.arange(runs + 1)[:, None] - np.arange(runs), :, 0]
    gains = reduce(jnp.maximum, (tiles[:, None, :, j] - costs[..., j, None] for j in range(RUN)))
    top = jnp.max(gains, axis=2, keepdims=True)
    least = top - slack - 4 * limits(top).rounding * jnp.abs(top)
    near = jnp.any(~(gains < jnp.maximum(least, -FORBIDDEN / 2)), axis=3)
    first = jnp.min(jnp.where(near, every, runs), axis=2)[:, :-1]
    last = jnp.max(jnp.where(near, every, -1), axis=2)[:, 1:]
    filled = jnp.any(~(tiles < -FORBIDDEN / 2), axis=(2, 3))[:, None]
    count = jnp.sum(filled & (every >= first[..., None]) & (every <= last[..., None]), axis=2)
    following = jnp.min(jnp.where(filled & (every > every[:, None]), every, runs), axis=2)
    return first, count.astype(jnp.int32), following


def _visit(
    step: Callable[..., Sequence[Array]],
    blocks: Array,
    band: Band,
    sources: Sequence[Array],
    start: Sequence[Array],
) -> list[Array]:
    """Fold `step(totals, top, costs, *source tiles)` over the sources of each target tile."""
    runs, spare = len(blocks) // 2, len(band.scores) - 1

    def some(targets: Array, first: Array, count: Array, top: Array, *start: Array) -> list[Array]:
        def fetch(source: Array, turn: Array | int) -> tuple[Array, ...]:
            source = jnp.where(turn < count, source, spare)
            costs = gather(blocks, jnp.clip(runs + targets - source, 0, 2 * runs))
            return source, costs, *(gather(x, source) for x in sources)

        # Tiles are fetched a turn ahead, or XLA would gather them anew for every entry.
        def advance(turn: Array, state: tuple[list[Array], tuple[Array, ...]]) -> Any:
            totals, (source, *fetched) = state
            return list(step(totals, top, *fetched)), fetch(
                gather(band.following, source), turn + 1
            )

        return lax.fori_loop(
            0, largest_member(jnp.max(count)), advance, (list(start), fetch(first, 0))
        )[0]

    together = PerPlatform(max(32, min(256, spare // 4)), spare)
    arrays = band.targets, band.first, band.number, band.top, *start
    return scan_rows(lambda _, real, *x: (None, some(*x)), None, arrays, together)[1]


def band_of(blocks: Array, scores: Array, slack: Array) -> Band:
    """The band of (side, lines) scores that holds the terms within `slack` of each largest."""
    tiles = _tiles(scores, -FORBIDDEN)
    groups, runs = tiles.shape[:2]
    per_group = rows_holding(runs * runs * LINES)
    first, count, following = map_rows(partial(_reach, blocks, slack), (tiles,), per_group)
    starts, every = runs * jnp.arange(groups, dtype=jnp.int32)[:, None], jnp.arange(groups * runs)
    count, targets, first = lax.sort(
        (count.ravel(), every.astype(jnp.int32), (starts + first).ravel())
    )
    lowest = jnp.full((groups * runs, RUN, LINES), -FORBIDDEN, scores.dtype)
    following = jnp.append((starts + following).ravel(), 0).astype(jnp.int32)
    band = Band(
        _listed(tiles, -FORBIDDEN), following, targets, first, count, jnp.argsort(targets), lowest
    )

    def highest(totals: list[Array], _: Array, costs: Array, scores: Array) -> list[Array]:
        gains = (scores[:, j, None] - costs[:, j, :, None] for j in range(RUN))
        return [reduce(jnp.maximum, gains, totals[0])]

    return band._replace(top=_visit(highest, blocks, band, [band.scores], [lowest])[0])


def in_lines(band: Band, tiles: Array, shape: tuple[int, ...]) -> Array:
    """A value per target, in the band's order, as a (lines, side) array."""
    (side, lines), runs = shape, -(-shape[0] // RUN)
    tiles = gather(tiles, band.places).reshape(-1, runs, RUN, LINES)
    return tiles.transpose(0, 3, 1, 2).reshape(-1, runs * RUN)[:lines, :side]


def band_sums(blocks: Array, band: Band, values: Sequence[Array], epsilon: Array) -> list[Array]:
    """`sum exp((score - cost - top) / epsilon) * values`, from (side, lines) to (lines, side).

    A second array of values also gains the first one's terms times their costs.
    """

    def add(totals: list[Array], top: Array, costs: Array, scores: Array, *values: Array) -> Any:
        totals = list(totals)
        for j in range(RUN):
            cost, given = costs[:, j, :, None], [x[:, j, None] for x in values]
            entries = gibbs(scores[:, j, None], -top, cost, epsilon)
            totals[0] += entries * given[0]
            if len(values) > 1:
                totals[1] += entries * (given[1] + cost * given[0])
        return totals

    sources = [band.scores, *(_listed(_tiles(x, 0), 0) for x in values)]
    sums = _visit(add, blocks, band, sources, [jnp.zeros_like(band.top) for _ in values])
    return [in_lines(band, x, values[0].shape) for x in sums]
