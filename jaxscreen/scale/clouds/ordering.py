"""Ordering a cloud so that neighbours in the order are neighbours in space.

A k-d tree does this: each cell is sorted along its longest side and cut in two, down to leaves of
`TILE` points. Compact leaves make the bounds in `culling` tight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.floats import Pair, safe_divide
from jaxscreen.numerics.sums import along
from jaxscreen.numerics.trees import exportable

TILE = 64  # points in a tile; smaller tiles skip more pairs, and take longer to bound
GROUP = 16  # tiles in a group


@exportable
class Tiles(NamedTuple):
    """A cloud cut into compact tiles, the leaves of a k-d tree. Each group of them is a node too.

    Spare slots repeat a point of their tile.
    """

    order: Array  # (tiles, TILE) indices into the cloud
    real: Array  # false in the spare slots
    slots: Array  # of each point

    def split(self, values: Array, spare: float | None = None) -> Array:
        """Returns (points, ...) values as (tiles, TILE, ...), with any `spare` in spare slots."""
        tiled = gather(values, self.order)
        return tiled if spare is None else jnp.where(along(self.real, tiled), tiled, spare)

    def join(self, tiled: Array) -> Array:
        """Returns (tiles, TILE, ...) values in the order of the points, undoing `split`."""
        return gather(lax.collapse(tiled, 0, 2), self.slots)

    def clusters(self, cloud: Array, weights: Array, size: int) -> Pair:
        """Returns the centres of mass and the weights of runs of `size` slots."""
        masses = self.split(weights, 0).reshape(-1, size, 1)
        points = self.split(cloud).reshape(len(masses), size, -1)
        heaviest = jnp.take_along_axis(points, jnp.argmax(masses, 1, keepdims=True), 1)
        totals = jnp.sum(masses, 1)
        offsets = jnp.sum(masses * (points - heaviest), 1)
        return heaviest[:, 0] + safe_divide(offsets, totals), totals[:, 0]


@jax.jit  # so that it is traced once for clouds of one size
def tiles_of(cloud: Array) -> Tiles:
    """Returns the tiles of a cloud, in whole groups."""
    n = len(cloud)
    count = -(-n // (TILE * GROUP)) * GROUP
    height = (count - 1).bit_length()
    slots = jnp.arange(count * TILE, dtype=jnp.int32)

    def halve(depth: Array, order: Array) -> Array:
        """Sorts each cell along its longest side. The cells of the next depth are its halves."""
        cells = (slots // TILE) >> (height - depth)
        points = gather(cloud, jnp.minimum(order, n - 1))
        extremes = jnp.hstack([points, -points]).reshape(count, TILE, -1).max(1)
        extremes = jax.ops.segment_max(extremes, cells[::TILE], count)
        longest = jnp.argmax(jnp.add(*jnp.hsplit(extremes, 2)), 1)
        keys = jnp.take_along_axis(points, longest[cells, None], 1)[:, 0]
        return lax.sort((cells, keys, order), num_keys=2, is_stable=False)[2]

    order = lax.fori_loop(0, height + 1, halve, slots)
    tiled = order.reshape(count, TILE)
    return Tiles(
        order=jnp.minimum(tiled, n - 1),
        real=tiled < n,
        slots=slots.at[order].set(slots)[:n],
    )
