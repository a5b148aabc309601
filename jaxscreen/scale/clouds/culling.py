"""Which tiles of sources can matter to a tile of targets.

A convex cost lies above its tangent at the centres of two tiles, and the tangent is a sum of a term
in x and a term in y. The largest kernel entry between the tiles is therefore bounded by two maxima,
one over each tile. The bound allows for the slopes of the potentials, which at small epsilon
outweigh everything else. A target's few likeliest tiles give a floor under its sum, and the skipped
tiles together hold at most a set share of that floor.

On a large cloud, the same bound between whole groups of tiles comes first.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.blocks import log_sum
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.control import at_length
from jaxscreen.numerics.floats import limits, safe_log
from jaxscreen.numerics.sums import dot
from jaxscreen.scale.clouds.ordering import GROUP

_LIKELY = 4  # tiles that make the floor
_NEAR_GROUPS = 40  # if more matter, every tile is bounded


class Nodes(NamedTuple):
    """Tiles or groups of sources. Sums are of `exp((scores - C) / epsilon)`."""

    offsets: Array  # (nodes, dimension, points), from the centres
    centres: Array
    scores: Array
    raised: Array  # the scores at which a source counts when it is skipped
    leaders: Array  # the point with the highest score
    highest: Array

    @classmethod
    def of(cls, points: Array, scores: Array, raised: Array, size: int) -> "Nodes":
        points = jnp.swapaxes(points.reshape(-1, size, points.shape[-1]), 1, 2)
        scores = scores.reshape(-1, size)
        raised = raised.reshape(-1, size)
        centres = _middle(points)
        leaders = jnp.take_along_axis(points, jnp.argmax(scores, 1)[:, None, None], 2)[..., 0]
        return cls(points - centres[..., None], centres, scores, raised, leaders, scores.max(1))

    def take(self, chosen: Array) -> "Nodes":
        return jax.tree.map(lambda x: gather(x, chosen), self)

    def likeliest(self, cost: CostFunction, point: Array) -> Array:
        guess = self.highest - jax.vmap(cost, (None, 0))(point, self.leaders)
        return lax.top_k(guess, min(_LIKELY, len(guess)))[1]


class Sources(NamedTuple):
    tiles: Nodes
    groups: Nodes
    epsilon: Array
    budget: Array  # the share of each sum that may be skipped


class Kept(NamedTuple):
    """For each target tile, the source tiles that matter."""

    tiles: Array  # they come first; the rest is the index of a spare tile that adds nothing
    number: Array
    skipped: Array  # per target, `epsilon * log` of a bound on what the other tiles add


def between(cost: CostFunction, targets: Array, sources: Array) -> Array:
    """The costs between two (dimension, points) arrays."""
    return jax.vmap(jax.vmap(cost, (None, 1)), (1, None))(targets, sources)


def _middle(points: Array) -> Array:
    return (jnp.min(points, axis=-1) + jnp.max(points, axis=-1)) / 2


def _members(groups: Array) -> Array:
    return (groups[:, None] * GROUP + jnp.arange(GROUP, dtype=groups.dtype)).ravel()


def _is_large(sources: Sources) -> bool:
    return len(sources.groups.centres) > 1.5 * _NEAR_GROUPS


def _floor(cost: CostFunction, sources: Sources, targets: Array) -> Array:
    """`epsilon * log` of the sums of one tile of targets over its likeliest tiles."""
    tiles, centre = sources.tiles, _middle(targets)
    if _is_large(sources):
        near = _members(sources.groups.likeliest(cost, centre))
        tiles = tiles.take(near[tiles.take(near).likeliest(cost, centre)])
    else:
        tiles = tiles.take(tiles.likeliest(cost, centre))
    points = jnp.swapaxes(tiles.offsets + tiles.centres[..., None], 0, 1).reshape(len(centre), -1)
    return log_sum(tiles.scores.ravel() - between(cost, targets, points), sources.epsilon, 1)


def _highest(values: Array, offsets: Array, slopes: Array) -> Array:
    """The maximum of `values + <slopes, offsets>` over a node."""
    tilts = (slopes[..., k, None] * offsets[..., k, :] for k in range(slopes.shape[-1]))
    return jnp.max(sum(tilts, values), axis=-1)


def _shares(
    cost: CostFunction, nodes: Nodes, epsilon: Array, targets: Array, floor: Array
) -> Array:
    """For each node, a bound on its share in the sum of any of these targets."""
    centre = _middle(targets)
    level, slopes = jax.vmap(jax.value_and_grad(cost), (None, 0))(centre, nodes.centres)
    supply = _highest(nodes.raised, nodes.offsets, slopes)
    demand = _highest(-floor, targets - centre[:, None], -slopes)
    rounding = 8 * limits(level).rounding * (jnp.abs(supply) + jnp.abs(demand) + level)
    return nodes.scores.shape[1] * jnp.exp((supply + demand - level + rounding) / epsilon)


def _select(shares: Array, budget: Array, names: Array, spare: int) -> tuple[Array, Array, Array]:
    """The names of the nodes to keep, their number, and the share of the others. NaN is kept."""
    count = len(shares)
    cuts = budget * np.array([1 / 3, 1 / 10, 1 / 30, 1 / 100, 1 / (count + 100)], shares.dtype)
    left_out = dot(jnp.where(shares <= cuts[:, None], shares, 0), jnp.ones_like(shares))
    first = jnp.argmax(left_out <= budget)  # the highest cut within the budget; the last always is
    keep = ~(shares <= cuts[first])
    places = jnp.where(keep, jnp.cumsum(keep, dtype=jnp.int32) - 1, count)
    kept = jnp.full(count, spare, jnp.int32).at[places].set(names, mode="drop")
    return kept, jnp.sum(keep, dtype=jnp.int32), left_out[first]


@jax.jit  # so that it is traced once
def keep(cost: CostFunction, sources: Sources, targets: Array) -> Kept:
    """The tiles that matter to each tile in a (GROUP, dimension, TILE) group of targets."""
    (tiles, groups, epsilon, budget), count = sources, len(sources.tiles.centres)
    floor = jax.vmap(partial(_floor, cost, sources))(targets)

    def among(nodes: Nodes, names: Array, beyond: Array | float) -> Kept:
        shares = jax.vmap(partial(_shares, cost, nodes, epsilon))(targets, floor)
        shares = jnp.where(names < count, shares, 0)
        kept, number, left_out = jax.vmap(lambda x: _select(x, budget - beyond, names, count))(
            shares
        )
        kept = jnp.pad(kept, ((0, 0), (0, count - len(names))), constant_values=count)
        return Kept(kept, number, floor + epsilon * safe_log(left_out + beyond)[:, None])

    def among_all(_: object) -> Kept:
        return among(tiles, jnp.arange(count, dtype=jnp.int32), 0.0)

    if not _is_large(sources):
        return among_all(None)
    together, names = jnp.swapaxes(targets, 0, 1).reshape(targets.shape[1], -1), count // GROUP
    shares = _shares(cost, groups, epsilon, together, floor.ravel())
    near, number, beyond = _select(shares, budget / 4, jnp.arange(names, dtype=jnp.int32), names)
    near = _members(near[:_NEAR_GROUPS])
    found = among(tiles.take(jnp.minimum(near, count - 1)), near, beyond)
    return at_length(number > _NEAR_GROUPS, among_all, found)
