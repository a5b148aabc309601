"""Which tiles of sources can matter to a tile of targets.

A convex cost lies above its tangent at the centres of two tiles, and the tangent is a sum of a term
in x and a term in y. The largest kernel entry between the tiles is therefore bounded by two maxima,
one over each tile. The bound allows for the slopes of the potentials, which at small epsilon
outweigh everything else. A target's few likeliest tiles give a floor under its sum, and the skipped
tiles together hold at most a set share of that floor.

The same bound between whole groups of tiles comes first.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.blocks import log_sum
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.control import largest_member
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_log
from jaxscreen.numerics.sums import dot
from jaxscreen.scale.clouds.ordering import GROUP, TILE

_LIKELY_TILES = 4  # they make the floor
_GROUPS_AT_ONCE = 16  # whose tiles are bounded together


class Nodes(NamedTuple):
    """Tiles or groups of sources. Sums are of `exp((scores - C) / epsilon)`."""

    points: Array  # (nodes, dimension, points)
    centres: Array
    scores: Array

    @classmethod
    def of(cls, points: Array, scores: Array, size: int) -> "Nodes":
        points = points.reshape(-1, size, points.shape[-1]).mT
        return cls(points, _centre(points), scores.reshape(-1, size))

    def take(self, chosen: Array) -> "Nodes":
        return jax.tree.map(lambda x: x.at[chosen].get(mode="clip"), self)


class Kept(NamedTuple):
    """A list of the nodes that matter."""

    nodes: Array  # they come first, and the rest is the index after the last node
    number: Array
    skipped: Array  # a bound on the share of the others

    @classmethod
    def none_of(cls, count: int, like: Array) -> "Kept":
        """Returns an empty list for each entry of `like`, with room to read beyond its end."""
        nodes = jnp.full((*like.shape, count + _GROUPS_AT_ONCE), count, jnp.int32)
        return cls(nodes, jnp.zeros_like(like, jnp.int32), jnp.zeros_like(like))

    def extended(self, shares: Array, nodes: Array, budget: Array) -> "Kept":
        """Returns the list with `nodes`, less some whose shares sum to at most `budget`."""
        cuts = budget / np.array([3, 10, 30, 100, len(shares) + 100], shares.dtype)
        skipped = dot(jnp.where(shares <= cuts[:, None], shares, 0), jnp.ones_like(shares))
        first = jnp.sum(skipped > budget)  # the highest cut within the budget; the last always is
        keep = ~(shares <= cuts[first])  # NaN is kept
        counts = self.number + jnp.cumsum(keep, dtype=jnp.int32)
        listed = self.nodes.at[jnp.where(keep, counts - 1, len(self.nodes))].set(nodes, mode="drop")
        return Kept(listed, counts[-1], self.skipped + skipped[first])


def between(cost: CostFunction, targets: Array, sources: Array) -> Array:
    """Returns the costs between two (dimension, points) arrays."""
    return jax.vmap(jax.vmap(cost, (None, 1)), (1, None))(targets, sources)


def _centre(points: Array) -> Array:
    return dot(points, jnp.full(points.shape[-1], 1 / points.shape[-1], points.dtype))


def _merged(tiles: Array) -> Array:
    """Returns the (dimension, points) array of all these tiles."""
    return lax.collapse(tiles.swapaxes(0, 1), 1)


def _members(groups: Array) -> Array:
    return (groups[:, None] * GROUP + jnp.arange(GROUP, dtype=groups.dtype)).ravel()


def _highest(values: Array, points: Array, centres: Array, slopes: Array) -> Array:
    """Returns the maximum of `values + <slopes, points - centres>` over a node."""
    offsets = points - centres[..., None]
    tilts = sum(slopes[:, k, None] * offsets[..., k, :] for k in range(slopes.shape[1]))
    # The selection makes a CPU add these terms in one loop, which halves the time.
    return jnp.max(jnp.where(values > -FORBIDDEN, values + tilts, values), axis=1)


class Bounds(NamedTuple):
    """The sources of one pass."""

    cost: CostFunction
    tiles: Nodes
    raised_tiles: Nodes  # with the scores at which a source counts when it is skipped
    raised_groups: Nodes
    leaders: Pair  # each tile's point with the highest score, and that score
    epsilon: Array
    budget: Array  # the share of each sum that may be skipped

    @classmethod
    def of(
        cls, cost: CostFunction, points: Array, scores: Array, raised: Array, *settings: Array
    ) -> "Bounds":
        """Returns the bounds on sources that are in tiles."""
        best = jnp.arange(len(scores)), jnp.argmax(scores, 1)
        tiles = Nodes.of(points, scores, TILE)
        groups = Nodes.of(points, raised, GROUP * TILE)
        leaders = points[best], scores[best]
        return cls(cost, tiles, tiles._replace(scores=raised), groups, leaders, *settings)

    def floor(self, targets: Array) -> Array:
        """Returns `epsilon * log` of the sums of one tile of targets over its likeliest tiles."""
        points, scores = self.leaders
        _, likely = lax.top_k(scores - self.cost(_centre(targets), points), _LIKELY_TILES)
        tiles = self.tiles.take(likely)
        gains = tiles.scores.ravel() - between(self.cost, targets, _merged(tiles.points))
        return log_sum(gains, self.epsilon, 1)

    def shares(self, nodes: Nodes, targets: Array, floor: Array) -> Array:
        """Returns for each node a bound on its share in the sum of any of these targets."""
        centre = _centre(targets)
        costs = self.cost(centre, nodes.centres)
        slopes = jax.jacfwd(self.cost)(centre, nodes.centres)
        supply = _highest(nodes.scores, nodes.points, nodes.centres, slopes)
        demand = _highest(-floor, targets, centre, -slopes)
        rounding = 8 * limits(costs).rounding * (jnp.abs(supply) + jnp.abs(demand) + costs)
        return nodes.scores.shape[1] * jnp.exp((supply + demand - costs + rounding) / self.epsilon)

    @jax.jit  # so that it is traced once
    def keep(self, targets: Array) -> Kept:
        """Returns the tiles that matter to each of a (GROUP, dimension, TILE) group of targets.

        `skipped` is, for each target, `epsilon * log` of a bound on what the other tiles add.
        """
        count = len(self.tiles.centres)
        floor = jax.vmap(self.floor)(targets)
        shares = self.shares(self.raised_groups, _merged(targets), floor.ravel())
        groups = jnp.arange(len(shares), dtype=jnp.int32)
        near = Kept.none_of(len(groups), self.budget).extended(shares, groups, self.budget / 4)
        size = min(_GROUPS_AT_ONCE, len(groups))
        turns = -(-near.number // size)
        budget = (self.budget - near.skipped) / jnp.maximum(turns, 1)

        def among_tiles(turn: Array, kept: Kept) -> Kept:
            tiles = _members(lax.dynamic_slice_in_dim(near.nodes, turn * size, size))
            shares = jax.vmap(partial(self.shares, self.raised_tiles.take(tiles)))(targets, floor)
            shares = jnp.where(tiles < count, shares, 0)
            return jax.vmap(Kept.extended, (0, 0, None, None))(kept, shares, tiles, budget)

        kept = lax.fori_loop(
            0, largest_member(turns), among_tiles, Kept.none_of(count, floor[:, 0])
        )
        skipped = floor + self.epsilon * safe_log(kept.skipped + near.skipped)[:, None]
        return kept._replace(skipped=skipped)
