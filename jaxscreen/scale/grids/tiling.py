"""Cutting a grid into equal tiles: bin i lies in tile `i // factors`, along each axis.

Tiles serve as blocks of work in `bands.py` and `stencil.py`. They are also the bins of a coarser
grid, to which `pool` takes weights, and from which `interpolate` brings potentials back.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


def lattice(sizes: np.ndarray | tuple[int, ...]) -> np.ndarray:
    """Returns all indices into an array of this shape, one in each row."""
    return np.argwhere(np.ones(sizes)).astype(np.int32)


class Tiling(NamedTuple):
    """A grid cut into equal tiles. The last tile along an axis is padded."""

    sizes: tuple[int, ...]
    factors: tuple[int, ...]  # the shape of a tile

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of tiles along each axis."""
        return tuple((-(-np.array(self.sizes) // self.factors)).tolist())

    @property
    def padded(self) -> np.ndarray:
        """The shape of the grid with its last tiles filled up."""
        return np.multiply(self.counts, self.factors)

    def split(self, flat: Array, fill: float = 0) -> Array:
        """Returns flat values as (tiles, bins per tile), and a spare tile at the end.

        That one stands for everything outside the grid.
        """
        d = len(self.sizes)
        array = padded_to(flat.reshape(self.sizes), self.padded, fill)
        array = array.reshape(np.column_stack([self.counts, self.factors]).ravel())
        tiles = jnp.moveaxis(array, range(0, 2 * d, 2), range(d))
        tiles = tiles.reshape(-1, np.prod(self.factors))
        return jnp.pad(tiles, [(0, 1), (0, 0)], constant_values=fill)

    def join(self, tiles: Array) -> Array:
        """Returns tiles, without the spare one, in the shape of the grid."""
        d = len(self.sizes)
        array = tiles.reshape(self.counts + self.factors)
        array = jnp.moveaxis(array, range(d), range(0, 2 * d, 2))
        return corner(array.reshape(self.padded), self.sizes)

    def pool(self, weights: Array) -> Array:
        """Returns the flat sums of flat weights over each tile."""
        return self.split(weights)[:-1].sum(1)

    def interpolate(self, potential: Array) -> Array:
        """Returns a flat potential on the bins, from its value and its slopes on each tile."""
        values = potential.reshape(-1, 1)
        places = (lattice(self.factors) + 0.5) / self.factors - 0.5
        for axis, place in enumerate(places.T.astype(values.dtype)):
            if place.any():
                slopes = jnp.gradient(potential.reshape(self.counts), axis=axis)
                values += jnp.reshape(slopes, (-1, 1)) * place  # type: ignore[arg-type]
        return self.join(values).ravel()


def padded_to(array: Array, sizes: np.ndarray | tuple[int, ...], fill: float = 0) -> Array:
    """Returns a larger array that has `array` in its first corner."""
    padding = [(0, k) for k in np.subtract(sizes, array.shape)]
    return jnp.pad(array, padding, constant_values=fill)


def corner(array: Array, sizes: tuple[int, ...]) -> Array:
    """Returns the first corner of `array` with these sizes, which undoes `padded_to`."""
    return array[tuple(map(slice, sizes))]
