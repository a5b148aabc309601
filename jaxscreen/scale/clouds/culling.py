"""Finding the tiles of sources that a tile of targets can skip, with a bound on the error.

A target x needs the sum of `exp((score(y) - C(x, y)) / epsilon)` over the sources y. A convex cost
of `x - y` lies above its tangent at the centres p and q of two tiles, where it has the slope s:

    C(x, y) >= C(p, q) + <s, x - p> - <s, y - q>.

The tangent is a term in x plus a term in y, so two maxima, one over each tile, bound the largest
kernel entry between the tiles. This allows for the slopes of the potentials, which dominate at
small epsilon. The few tiles with the highest scores less costs give a lower bound on each target's
sum, called its floor. The skipped tiles together hold at most a set share of that floor.

The same bound is first applied between whole groups of tiles.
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

_LIKELY_TILES = 4  # summed for the floor; more give a higher floor for more work
_GROUPS_AT_ONCE = 16  # whose tiles are bounded together
_CUTS = 3, 10, 30, 100  # the thresholds tried for skipping a node are the budget over these
_GROUP_DIVISOR = 4  # skipping whole groups may use the budget over this; tiles get the rest
_ROUNDINGS = 8  # machine epsilons of its terms that are added to a bound, so that it still holds


class Nodes(NamedTuple):
    """Tiles or groups of sources. Sums are of `exp((scores - C) / epsilon)`."""

    points: Array  # (nodes, dimension, points)
    centres: Array
    scores: Array

    @classmethod
    def of(cls, points: Array, scores: Array, size: int) -> "Nodes":
        """Returns the nodes that consist of `size` consecutive points."""
        points = points.reshape(-1, size, points.shape[-1]).mT
        return cls(points, _centre(points), scores.reshape(-1, size))

    def take(self, chosen: Array) -> "Nodes":
        return jax.tree.map(lambda x: x.at[chosen].get(mode="clip"), self)


class Kept(NamedTuple):
    """A list of the nodes that a pass must visit."""

    nodes: Array  # the kept indices, padded with the index after the last node
    number: Array
    skipped: Array  # a bound on the share of the others

    @classmethod
    def none_of(cls, count: int, like: Array) -> "Kept":
        """Returns an empty list for each entry of `like`, with room to read beyond its end."""
        nodes = jnp.full((*like.shape, count + _GROUPS_AT_ONCE), count, jnp.int32)
        return cls(nodes, jnp.zeros_like(like, jnp.int32), jnp.zeros_like(like))

    def extended(self, shares: Array, nodes: Array, budget: Array) -> "Kept":
        """Returns the list plus `nodes`, except some whose shares sum to at most `budget`."""
        cuts = budget / np.array([*_CUTS, len(shares) + _CUTS[-1]], shares.dtype)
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
    """Returns the mean of the points along the last axis."""
    return dot(points, jnp.full(points.shape[-1], 1 / points.shape[-1], points.dtype))


def _merged(tiles: Array) -> Array:
    """Returns the (dimension, points) array of all these tiles."""
    return lax.collapse(tiles.swapaxes(0, 1), 1)


def _members(groups: Array) -> Array:
    """Returns the indices of the tiles in these groups."""
    return (groups[:, None] * GROUP + jnp.arange(GROUP, dtype=groups.dtype)).ravel()


def _highest(values: Array, points: Array, centres: Array, slopes: Array) -> Array:
    """Returns the maximum of `values + <slopes, points - centres>` over a node."""
    offsets = points - centres[..., None]
    tilts = sum(slopes[:, k, None] * offsets[..., k, :] for k in range(slopes.shape[1]))
    # The selection makes a CPU add these terms in one loop, which halves the time.
    return jnp.max(jnp.where(values > -FORBIDDEN, values + tilts, values), axis=1)


class Bounds(NamedTuple):
    """The sources of one pass, arranged for bounding their shares in the targets' sums."""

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
        """Returns the bounds for tiled sources. `settings` are `epsilon` and `budget`."""
        best = jnp.arange(len(scores)), jnp.argmax(scores, 1)
        tiles = Nodes.of(points, scores, TILE)
        groups = Nodes.of(points, raised, GROUP * TILE)
        leaders = points[best], scores[best]
        raised_tiles = tiles._replace(scores=raised)
        return cls(cost, tiles, raised_tiles, groups, leaders, *settings)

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
        rounding = _ROUNDINGS * limits(costs).rounding * (jnp.abs(supply) + jnp.abs(demand) + costs)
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
        no_groups = Kept.none_of(len(groups), self.budget)
        near = no_groups.extended(shares, groups, self.budget / _GROUP_DIVISOR)
        size = min(_GROUPS_AT_ONCE, len(groups))
        turns = -(-near.number // size)
        budget = (self.budget - near.skipped) / jnp.maximum(turns, 1)

        def among_tiles(turn: Array, kept: Kept) -> Kept:
            tiles = _members(lax.dynamic_slice_in_dim(near.nodes, turn * size, size))
            shares = jax.vmap(partial(self.shares, self.raised_tiles.take(tiles)))(targets, floor)
            shares = jnp.where(tiles < count, shares, 0)
            return jax.vmap(Kept.extended, (0, 0, None, None))(kept, shares, tiles, budget)

        most_turns = largest_member(turns)
        no_tiles = Kept.none_of(count, floor[:, 0])
        kept = lax.fori_loop(0, most_turns, among_tiles, no_tiles)
        skipped = floor + self.epsilon * safe_log(kept.skipped + near.skipped)[:, None]
        return kept._replace(skipped=skipped)
