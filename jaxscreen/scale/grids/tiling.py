"""Cutting a grid into tiles."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.numerics.arrays import gather

_TILE_BINS = 64


def _lattice(sizes: np.ndarray) -> np.ndarray:
    """Returns all indices into an array of this shape, one in each row."""
    return np.argwhere(np.ones(sizes)).astype(np.int32)


class Tiling(NamedTuple):
    """A grid cut into equal tiles. The last tile along an axis is padded."""

    sizes: tuple[int, ...]

    @property
    def tile(self) -> np.ndarray:
        side = max(2, round(_TILE_BINS ** (1 / max(1, sum(k > 1 for k in self.sizes)))))
        return np.minimum(self.sizes, side, dtype=np.int32)

    @property
    def counts(self) -> np.ndarray:
        return -(-np.array(self.sizes, np.int32) // self.tile)

    @property
    def padded(self) -> tuple[int, ...]:
        return tuple((self.counts * self.tile).tolist())

    @property
    def offsets(self) -> Array:
        """All displacements from one tile to another."""
        return jnp.asarray(_lattice(2 * self.counts - 1) - (self.counts - 1))

    def block(self, table: Array, offset: Array) -> Array:
        """Returns the costs between two tiles at this offset, from the padded `cost_table`."""
        index = 0
        for k, inside in enumerate(_lattice(self.tile).T):
            steps = offset[k] * self.tile[k] + inside - inside[:, None]
            index = index * table.shape[k] + jnp.abs(steps)
        return gather(table.ravel(), index)  # type: ignore[arg-type]

    def split(self, flat: Array, fill: float) -> Array:
        """Returns (bins, ...) as (tiles, bins per tile, ...), and a spare tile at the end.

        That one stands for everything outside the grid.
        """
        d = len(self.sizes)
        rest = flat.shape[1:]
        padding = [(0, k) for k in -np.array(self.sizes) % self.tile] + [(0, 0)] * len(rest)
        array = jnp.pad(flat.reshape(*self.sizes, *rest), padding, constant_values=fill)
        array = array.reshape(*np.column_stack([self.counts, self.tile]).ravel(), *rest)
        tiles = jnp.moveaxis(array, range(0, 2 * d, 2), range(d))
        tiles = tiles.reshape(self.counts.prod(), -1, *rest)
        return jnp.concatenate([tiles, jnp.full_like(tiles[:1], fill)])

    def join(self, tiles: Array) -> Array:
        """Returns the inverse of `split`, for tiles without the spare one."""
        d = len(self.sizes)
        rest = tiles.shape[2:]
        array = tiles.reshape(*self.counts, *self.tile, *rest)
        array = jnp.moveaxis(array, range(d), range(0, 2 * d, 2)).reshape(*self.padded, *rest)
        return array[tuple(map(slice, self.sizes))].reshape(-1, *rest)

    def neighbours(self, offset: Array) -> Array:
        """Returns for each tile the one at `offset` from it, or else the spare one."""
        moved = offset[..., None, :] + _lattice(self.counts)
        inside = jnp.all((moved >= 0) & (moved < self.counts), axis=-1)
        index = jnp.ravel_multi_index(jnp.unstack(moved, axis=-1), self.counts, mode="clip")  # type: ignore[arg-type]
        return jnp.where(inside, index, int(self.counts.prod()))
