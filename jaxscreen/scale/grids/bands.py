"""Sums along the lines of a grid that visit only the runs of sources which matter.

For a convex cost, a source's share in a target's sum shifts to the right as the target does. What
lies to the left and is negligible for the first target of a run is therefore negligible for the
whole run, and likewise to the right of the last. In between, runs without mass are skipped, so a
map may jump across an empty region at no cost.

Work is done in tiles, of one run on several neighbouring lines.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxscreen.core.exponential import gibbs
from jaxscreen.core.rows import map_rows, rows_holding
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.control import PerPlatform, largest_member
from jaxscreen.numerics.floats import FORBIDDEN, limits
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.scale.factored import Factors
from jaxscreen.scale.grids.tiling import Tiling, padded_to

RUN = 8
LINES = 16


@pytree
class _Band:
    """The source tiles of each target tile along an axis."""

    tiling: Tiling = static()  # of (side, lines)
    costs: Array  # in tiles of (source, target)
    scores: Array  # in tiles
    needed: Array  # whether a target tile needs each run on its lines
    order: Array  # the target tiles, sorted by how many runs they need
    places: Array  # of each target tile in that order
    top: Array  # the targets' largest `score - cost`, in that order

    def accumulate(self, step: Callable[..., Array], start: float, *values: Array) -> Array:
        """Returns `step(total, top, cost, score, *values)` over the sources of each target."""
        runs, groups = self.tiling.counts
        every = jnp.arange(runs)

        def some(targets: Array, top: Array) -> Array:
            needed = gather(self.needed, targets)

            def fetch(last: Array) -> list[Array]:
                """Returns the next run, its costs and its tiles. In the end those are spare ones."""
                run = jnp.min(jnp.where(needed & (every > last[:, None]), every, runs), axis=1)
                costs = self.costs.take(run * runs + targets // groups, 0, mode="clip")
                source = run * groups + targets % groups
                tiles = (x.take(source, 0, mode="clip") for x in (self.scores, *values))
                return [run, costs, *tiles]

            # Tiles are fetched a turn ahead, or XLA would gather them anew for every entry.
            def advance(_: Array, state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
                total, (run, costs, *tiles) = state
                for j in range(RUN):
                    total = step(total, top, costs[:, j, :, None], *(x[:, j, None] for x in tiles))
                return total, fetch(run)

            state = jnp.full_like(top, start), fetch(jnp.full_like(targets, -1))
            return lax.fori_loop(0, largest_member(needed[-1].sum()), advance, state)[0]

        # Tiles with about as many sources go together.
        count = len(self.order)
        together = PerPlatform(max(32, min(256, count // 4)), count)
        return map_rows(some, (self.order, self.top), together)

    def flat(self, tiles: Array) -> Array:
        """Returns sorted tiles as flat (lines, side) values."""
        return self.tiling.join(gather(tiles, self.places)).T.ravel()


def _split(tiling: Tiling, flat: Array, fill: float = 0) -> Array:
    return tiling.split(flat, fill).reshape(-1, *tiling.factors)


def _needed(cost: Array, slack: Array, tiles: Array) -> Array:
    """Returns which runs hold a term within `slack` of the largest, as (groups, target, source)."""
    runs = tiles.shape[1]
    every = jnp.arange(runs)
    # From each source to the first target of each run, and to the very last target.
    firsts = cost[np.minimum(RUN * np.arange(runs + 1), len(cost) - 1)]
    costs = padded_to(firsts, (runs + 1, runs * RUN)).reshape(-1, runs, RUN, 1)
    gains = reduce(jnp.maximum, (tiles[:, None, :, j] - costs[:, :, j] for j in range(RUN)))
    top = jnp.max(gains, axis=2, keepdims=True)
    least = top - slack - 4 * limits(top).rounding * jnp.abs(top)
    near = jnp.any(~(gains < jnp.maximum(least, -FORBIDDEN / 2)), axis=3)
    first = jnp.min(jnp.where(near, every, runs), axis=2, keepdims=True)
    last = jnp.max(jnp.where(near, every, -1), axis=2, keepdims=True)
    filled = jnp.any(~(tiles < -FORBIDDEN / 2), axis=(2, 3))
    return filled[:, None] & (every >= first[:, :-1]) & (every <= last[:, 1:])


def _sums(band: _Band, epsilon: Array, values: Array, times_cost: Any) -> Array:
    def add(total: Array, top: Array, cost: Array, score: Array, value: Array) -> Array:
        return total + gibbs(score, -top, cost, epsilon) * (jnp.where(times_cost, cost, 1) * value)

    return band.flat(band.accumulate(add, 0, _split(band.tiling, values)))


def band_factor(cost: Array, scores: Array, epsilon: Array, lost: Array) -> Factors:
    """Returns the factor of one axis of a grid, along which the cost is convex."""
    # What is left out must stay below the rounding error when the scalings drift.
    share = limits(scores).rounding * math.exp(-2 * limits(scores).drift)
    slack = epsilon * math.log(scores.size / share)
    tiling = Tiling((len(cost), scores.size // len(cost)), (RUN, LINES))
    runs = tiling.counts[0]
    tiles = _split(tiling, scores, -FORBIDDEN)
    groups = tiles[:-1].reshape(runs, -1, RUN, LINES).swapaxes(0, 1)
    needed = map_rows(partial(_needed, cost, slack), (groups,), rows_holding(runs * runs * LINES))
    needed = needed.swapaxes(0, 1).reshape(-1, runs)
    order = jnp.argsort(needed.sum(1))
    costs = _split(Tiling(cost.shape, (RUN, RUN)), cost)
    band = _Band(tiling, costs, tiles, needed, order, jnp.argsort(order), tiles[1:])
    top = band.accumulate(lambda top, _, cost, score: jnp.maximum(top, score - cost), -FORBIDDEN)
    return Factors(band.flat(top), Partial(_sums, replace(band, top=top), epsilon), lost + share)
