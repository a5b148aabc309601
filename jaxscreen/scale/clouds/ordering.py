"""Ordering a cloud so that neighbours in the order are neighbours in space."""

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.floats import safe_divide
from jaxscreen.numerics.sums import along
from jaxscreen.numerics.trees import pytree, static

TILE, GROUP = 64, 16  # points in a tile, and tiles in a group


@pytree
class Tiles:
    """A cloud cut into compact tiles, the leaves of a k-d tree. Each group of them is a node too.

    Spare slots repeat a point of their tile.
    """

    order: Array  # (tiles, TILE) indices into the cloud
    real: Array  # false in the spare slots
    count: int = static()

    @classmethod
    def of(cls, cloud: Array) -> "Tiles":
        count, tiles = len(cloud), -(-len(cloud) // (TILE * GROUP)) * GROUP
        levels, slots = (tiles - 1).bit_length(), jnp.arange(tiles * TILE, dtype=jnp.int32)

        def halve(level: Array, order: Array) -> Array:
            """Sort each cell along its longest side. The next level's cells are its halves."""
            cells = (slots // TILE) >> (levels - level)
            points = cloud[jnp.minimum(order, count - 1)]
            start, owners = jnp.full((tiles, cloud.shape[1]), jnp.inf, cloud.dtype), cells[::TILE]
            low, high = (x.reshape(tiles, TILE, -1).min(1) for x in (points, -points))
            sides = -start.at[owners].min(high) - start.at[owners].min(low)
            key = jnp.take_along_axis(points, jnp.argmax(sides, axis=1)[cells, None], axis=1)
            return lax.sort((cells, key[:, 0], order), num_keys=2, is_stable=False)[2]

        order = lax.fori_loop(0, levels + 1, halve, slots).reshape(tiles, TILE)
        return cls(jnp.minimum(order, count - 1), order < count, count)

    def split(self, values: Array, spare: float | None = None) -> Array:
        """(count, ...) values as (tiles, TILE, ...), with `spare` in the spare slots if given."""
        tiled = gather(values, self.order)
        return tiled if spare is None else jnp.where(along(self.real, tiled), tiled, spare)

    def join(self, tiled: Array) -> Array:
        """The inverse of `split`."""
        slots = jnp.arange(self.order.size, dtype=jnp.int32).reshape(self.order.shape)
        places = jnp.zeros(self.count, jnp.int32)
        places = places.at[jnp.where(self.real, self.order, self.count)].set(slots, mode="drop")
        return gather(tiled.reshape(-1, *tiled.shape[2:]), places)

    def clusters(self, cloud: Array, weights: Array, run: int) -> tuple[Array, Array, Array]:
        """For runs of neighbours: their centres of mass, their weights, and each point's run."""
        masses = self.split(weights, 0).reshape(-1, run, 1)
        points = self.split(cloud).reshape(len(masses), run, -1)
        first = jnp.take_along_axis(points, jnp.argmax(masses, axis=1)[..., None], axis=1)[:, 0]
        totals = jnp.sum(masses, axis=1)
        offsets = jnp.sum(masses * (points - first[:, None]), axis=1)
        runs = self.join(jnp.arange(self.order.size).reshape(self.order.shape) // run)
        return first + safe_divide(offsets, totals), totals[:, 0], runs
