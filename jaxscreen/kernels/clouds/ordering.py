"""Ordering a cloud so that neighbours in the order are neighbours in space."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics.floats import safe_divide
from jaxscreen.numerics.trees import pytree, static


@pytree
class Tiles:
    """A cloud cut into compact tiles of equal size, the leaves of a k-d tree.

    Spare slots repeat a point of their tile.
    """

    order: Array  # (tiles, size) indices into the cloud
    real: Array  # false in the spare slots
    points: Array  # (tiles, dimension, size)
    count: int = static()

    @classmethod
    def of(cls, cloud: Array, size: int) -> "Tiles":
        count, tiles = len(cloud), -(-len(cloud) // size)
        levels, slots = (tiles - 1).bit_length(), jnp.arange(tiles * size, dtype=jnp.int32)

        def halve(level: Array, order: Array) -> Array:
            """Sort each cell along its longest side. The next level's cells are its halves."""
            cells = (slots // size) >> (levels - level)
            points = cloud[jnp.minimum(order, count - 1)]
            start = jnp.full((tiles, cloud.shape[1]), jnp.inf, cloud.dtype)
            sides = -start.at[cells].min(-points) - start.at[cells].min(points)
            key = jnp.take_along_axis(points, jnp.argmax(sides, axis=1)[cells, None], axis=1)
            return lax.sort((cells, key[:, 0], order), num_keys=2, is_stable=False)[2]

        order = lax.fori_loop(0, levels + 1, halve, slots).reshape(tiles, size)
        indices = jnp.minimum(order, count - 1)
        return cls(indices, order < count, jnp.swapaxes(cloud[indices], 1, 2), count)

    @property
    def centres(self) -> Array:
        """The middles of the tiles' boxes."""
        return (jnp.min(self.points, axis=2) + jnp.max(self.points, axis=2)) / 2

    def split(self, values: Array, spare: float) -> Array:
        """(count, ...) values as (tiles, ..., size)."""
        tiled = jnp.moveaxis(values[self.order], 1, -1)
        real = self.real.reshape(len(tiled), *(1,) * (values.ndim - 1), -1)
        return jnp.where(real, tiled, spare)

    def join(self, tiled: Array) -> Array:
        """The inverse of `split`."""
        values = jnp.moveaxis(tiled, -1, 1)
        start = jnp.zeros((self.count, *values.shape[2:]), tiled.dtype)
        return start.at[jnp.where(self.real, self.order, self.count)].set(values, mode="drop")

    def clusters(self, weights: Array, most: int) -> tuple[Array, Array]:
        """The centres of mass and the weights of at most `most` runs of neighbours."""
        run = 2 ** max(2, math.ceil(math.log2(self.order.size / most)))
        spare = -self.order.size % run
        masses = jnp.pad(self.split(weights, 0).ravel(), (0, spare)).reshape(-1, run, 1)
        points = jnp.swapaxes(self.points, 1, 2).reshape(self.order.size, -1)
        points = jnp.pad(points, ((0, spare), (0, 0)), "edge").reshape(len(masses), run, -1)
        first = jnp.take_along_axis(points, jnp.argmax(masses, axis=1)[..., None], axis=1)[:, 0]
        totals = jnp.sum(masses, axis=1)
        offsets = jnp.sum(masses * (points - first[:, None]), axis=1)
        return first + safe_divide(offsets, totals), totals[:, 0]
