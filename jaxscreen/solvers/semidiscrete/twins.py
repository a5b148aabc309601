"""Data points that are exactly equal.

No potential can divide a cell between two equal points. The first of them therefore stands for all,
with their whole weight, and a sample that falls in its cell is passed on to one of them by chance.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.numerics.trees import pytree

_CHANCE_BITS = 24  # as many as a float32 holds


def _mixed(words: Array) -> Array:
    """Returns 32-bit words in which every bit depends on every bit of `words`."""
    for multiplier in 0x85EBCA6B, 0xC2B2AE35:  # those of MurmurHash3's last step
        words = (words ^ (words >> 16)) * np.uint32(multiplier)
    return words ^ (words >> 16)


def _hashes(points: Array, seed: Array | int) -> Array:
    """Returns one 32-bit hash for each row."""
    words = jnp.where(points == 0, 0, points).view(jnp.uint32)  # -0.0 has other bits than 0.0
    salts = _mixed(jnp.arange(words.shape[1], dtype=jnp.uint32) + seed)
    return _mixed(words ^ salts).sum(1, dtype=jnp.uint32)


def chances_of(points: Array, seed: Array) -> Array:
    """Returns a number in [0, 1) for each point, which is uniform if the points are random."""
    kept = _mixed(_hashes(points, seed)) >> (32 - _CHANCE_BITS)
    return kept.astype(points.dtype) / 2**_CHANCE_BITS


@pytree
class Twins:
    """The groups of equal points, in an order in which each group's members are neighbours."""

    order: Array
    first: Array  # for each point, the place in `order` at which its group begins
    ends: Array  # for each place, the weight of its group up to and including it
    weights: Array  # for each point, that of its whole group if it is the first, and otherwise 0

    @classmethod
    def of(cls, points: Array, weights: Array) -> "Twins":
        """Returns the groups. A point without weight belongs to none."""
        places = jnp.arange(len(points), dtype=jnp.int32)
        order = jnp.lexsort((_hashes(points, 1), weights == 0))
        ordered = weights[order]
        before = jnp.roll(order, 1)
        begins = jnp.any(points[order] != points[before], 1) | (ordered == 0) | (places == 0)
        first = lax.cummax(jnp.where(begins, places, 0))
        sums = jnp.zeros_like(weights).at[first].add(ordered)
        # Each group's shares are summed less 1, so that the running sum stays small and precise.
        shares = jnp.where(ordered > 0, ordered / sums[first], 1)
        ends = jnp.cumsum(shares - begins) + 1
        own = jnp.zeros_like(order).at[order].set(places)
        return cls(order, first[own], ends, sums[own])

    @property
    def leaders(self) -> Array:
        """For each point, the one that stands for it."""
        return self.order[self.first]

    def member(self, leaders: Array, chances: Array) -> Array:
        """Returns a member of each leader's group, in proportion to the members' weights."""
        starts = self.first[self.order]
        low = self.first[leaders]
        high = jnp.searchsorted(starts, low, side="right").astype(low.dtype) - 1

        def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = (low + high) // 2
            beyond = (self.ends[middle] <= chances) & (middle < high)
            return jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle)

        return self.order[lax.fori_loop(0, len(starts).bit_length(), halve, (low, high))[0]]
