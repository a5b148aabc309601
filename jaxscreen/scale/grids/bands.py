"""Sums along the lines of a grid that visit only the sources which matter.

For each target t of a line, the sum is `sum_s exp((scores[s] - cost[t, s]) / epsilon) * values[s]`.
At a small epsilon, all but a *band* of its terms are negligible against the largest. A line is cut
into *runs* of `RUN` bins, and work is done in *tiles*, of one run on a *group* of `LINES`
neighbouring lines.

For a convex cost, a source's share in a target's sum shifts to the right as the target does. What
lies to the left and is negligible for the first target of a run is therefore negligible for the
whole run, and likewise to the right of the last. In between, runs without mass are skipped, so a
map may jump across an empty region at no cost. Under any other cost, the band is found from every
target of a run.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxscreen.core.kernel import allowed
from jaxscreen.core.rows import map_rows, rows_holding
from jaxscreen.device import profile
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.control import largest_member
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.scale.factored import Factors
from jaxscreen.scale.grids.tiling import Tiling, padded_to

# The shape of a tile. Larger ones vectorise better, and smaller ones skip more of the terms.
RUN = 8  # neighbouring bins along a line
LINES = 16  # neighbouring lines
# Target tiles are summed in batches, each for as long as its longest band. There are a few batches,
# so that short bands do not wait for long ones, within bounds on the size of each.
_BATCHES = 4
_FEWEST_TOGETHER = 32
_MOST_TOGETHER = 256
_GAIN_ROUNDINGS = 4  # by which `score - cost` may be off; a band is widened by as much


@pytree
class _Band:
    """The source tiles of each target tile. A tile's index is `run * groups + group`."""

    tiling: Tiling = static()  # of (side, lines)
    convex: bool = static()  # the cost is an even, convex function of the offset
    costs: Array  # between two runs: for each offset from `-runs` on if convex, else for each pair
    scores: Array  # in tiles
    following: Array  # for each source tile, the next one on its lines that has mass
    visits: Array  # rows of (count of sources, target, first source), sorted by the count
    places: Array  # of each target tile in that order
    top: Array  # the targets' largest `score - cost`, in that order

    def between(self, targets: Array, sources: Array) -> Array:
        """Returns the (source, target) costs between pairs of tiles on the same lines."""
        runs, groups = map(np.int32, self.tiling.counts)
        if self.convex:
            return gather(self.costs, lax.div(sources - targets, groups) + runs)
        return gather(self.costs, lax.div(sources, groups) * runs + lax.div(targets, groups))

    def accumulate(self, step: Callable[..., Array], start: float, *values: Array) -> Array:
        """Returns the fold of `step(total, top, cost, score, *values)` over each target's sources.

        Tiles with about as many sources go together. A few more sources than needed do no harm.
        """

        def some(visits: Array, top: Array) -> Array:
            counts, targets, first = visits.T

            def advance(_: Array, state: Pair) -> Pair:
                total, sources = state
                costs = self.between(targets, sources)
                tiles = [gather(x, sources) for x in (self.scores, *values)]
                # Without the barrier, XLA would gather the tiles anew for every entry.
                costs, tiles = lax.optimization_barrier((costs, tiles))
                for j in range(RUN):
                    total = step(total, top, costs[:, j, :, None], *(x[:, j, None] for x in tiles))
                return total, gather(self.following, sources)

            state = jnp.full_like(top, start), first
            return lax.fori_loop(0, largest_member(counts[-1]), advance, state)[0]

        together = min(_MOST_TOGETHER, len(self.top) // _BATCHES)
        together = max(_FEWEST_TOGETHER, together, profile().lanes)
        return map_rows(some, (self.visits, self.top), together)

    def flat(self, tiles: Array) -> Array:
        """Returns sorted tiles as flat (lines, side) values."""
        return self.tiling.join(gather(tiles, self.places)).T.ravel()


def _split(tiling: Tiling, flat: Array, fill: float = 0) -> Array:
    """Returns flat values as (tiles, RUN, LINES), with the spare tile at the end."""
    return tiling.split(flat, fill).reshape(-1, *tiling.factors)


def _reach(convex: bool, cost: Array, slack: Array, tiles: Array) -> Array:
    """Returns the band of each target tile, as a (groups, runs, 3) array.

    A band spans the runs that hold a term within `slack` of a target's largest. The three numbers
    are how many of its runs have mass, its first run, and the next run with mass after the tile's
    own. The value `runs` stands for none.
    """
    runs = tiles.shape[1]
    every = np.arange(runs, dtype=np.int32)
    # A convex cost asks the first target of each run, and the very last target.
    asked = RUN * np.arange(runs + 1) if convex else np.arange(RUN * runs)
    asked = np.minimum(asked, len(cost) - 1)
    costs = padded_to(cost[asked], (len(asked), runs * RUN)).reshape(-1, runs, RUN, 1)
    gains = reduce(jnp.maximum, (tiles[:, None, :, j] - costs[:, :, j] for j in range(RUN)))
    top = jnp.max(gains, axis=2, keepdims=True)
    least = top - slack - _GAIN_ROUNDINGS * limits(top).rounding * jnp.abs(top)
    near = jnp.any(~(gains < jnp.maximum(least, -FORBIDDEN / 2)), axis=3)
    near = near if convex else near.reshape(len(near), runs, RUN, runs).any(2)
    filled = jnp.any(~(tiles < -FORBIDDEN / 2), axis=(2, 3))[:, None]
    # One reduction finds all three minima, so `last` is the negative of the last run.
    first, last, following = lax.reduce(
        (
            jnp.where(near[:, :runs], every, runs),
            jnp.where(near[:, -runs:], -every, 1),
            jnp.where(filled & (every > every[:, None]), every, runs),
        ),
        (np.int32(runs),) * 3,
        partial(jax.tree.map, jnp.minimum),
        [2],
    )
    between = filled & (every >= first[..., None]) & (every <= -last[..., None])
    return jnp.stack([jnp.sum(between, axis=2, dtype=np.int32), first, following], axis=2)


def _sums(band: _Band, epsilon: Array, values: Array, times_cost: Any) -> Array:
    """Returns the flat sums over the bands, each divided by its largest kernel entry."""

    def add(total: Array, top: Array, cost: Array, score: Array, value: Array) -> Array:
        return total + gibbs(score, -top, cost, epsilon) * (
            jnp.where(times_cost, allowed(cost), 1) * value
        )

    return band.flat(band.accumulate(add, 0, _split(band.tiling, values)))


def _cost_tiles(convex: bool, cost: Array, runs: int) -> Array:
    """Returns `_Band.costs`. They include a run of sources beyond the last."""
    if convex:
        steps = np.subtract.outer(np.arange(-runs * RUN, (runs + 1) * RUN), np.arange(RUN))
        return cost[0].take(np.abs(steps), mode="clip").reshape(-1, RUN, RUN)
    padded = padded_to(cost.T, ((runs + 1) * RUN, runs * RUN))
    return padded.reshape(-1, RUN, runs, RUN).swapaxes(1, 2).reshape(-1, RUN, RUN)


def band_factor(convex: bool, cost: Array, scores: Array, epsilon: Array, lost: Array) -> Factors:
    """Returns the factor of one axis of a grid, from its (target, source) costs."""
    # What is left out must stay below the rounding error when the scalings drift.
    share = limits(scores).rounding * math.exp(-2 * limits(scores).drift)
    slack = epsilon * math.log(scores.size / share)
    tiling = Tiling((len(cost), scores.size // len(cost)), (RUN, LINES))
    runs, groups = tiling.counts
    tiles = _split(tiling, scores, -FORBIDDEN)

    # Find each target tile's band of sources.
    grouped = tiles[:-1].reshape(runs, groups, RUN, LINES).swapaxes(0, 1)
    together = rows_holding(runs * runs * LINES * (1 if convex else RUN))
    found = map_rows(partial(_reach, convex, cost, slack), (grouped,), together)
    counts, *sources = found.T.reshape(3, -1)
    every = np.arange(runs * groups, dtype=np.int32)
    first, following = (jnp.minimum(run * groups + every % groups, every.size) for run in sources)

    # Sort the target tiles by the length of their bands, and find each target's largest term.
    visits = jnp.stack(lax.sort((counts, jnp.asarray(every), first)), axis=1)
    costs = _cost_tiles(convex, cost, runs)
    following = jnp.append(following, every.size)
    places = jnp.argsort(visits[:, 1])
    band = _Band(
        tiling=tiling,
        convex=convex,
        costs=costs,
        scores=tiles,
        following=following,
        visits=visits,
        places=places,
        top=tiles[1:],  # only for its shape, until the next line has found it
    )
    top = band.accumulate(lambda top, _, cost, score: jnp.maximum(top, score - cost), -FORBIDDEN)
    return Factors(band.flat(top), Partial(_sums, replace(band, top=top), epsilon), lost + share)
