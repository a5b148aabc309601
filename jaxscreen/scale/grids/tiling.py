"""Cutting a grid into tiles."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.numerics.arrays import gather

_TILE_BINS = 64


class Tiling(NamedTuple):
    """Index tables for a grid cut into equal tiles. The last tile along an axis is padded."""

    sizes: tuple[int, ...]

    @property
    def tile(self) -> np.ndarray:
        side = max(2, round(_TILE_BINS ** (1 / max(1, sum(k > 1 for k in self.sizes)))))
        return np.minimum(self.sizes, side)

    @property
    def counts(self) -> np.ndarray:
        return -(-np.array(self.sizes) // self.tile)

    @property
    def reach(self) -> np.ndarray:
        """The largest displacement along each axis, padding included."""
        return self.counts * self.tile - 1

    @staticmethod
    def lattice(sizes: np.ndarray) -> np.ndarray:
        return np.indices(tuple(sizes)).reshape(len(sizes), -1).T

    @property
    def offsets(self) -> np.ndarray:
        return self.lattice(2 * self.counts - 1) - (self.counts - 1)

    def flat(self, displacement: Any) -> Any:
        """Where a displacement is in the table of costs, relative to its centre."""
        strides = np.cumprod([1, *(2 * self.reach + 1)[:0:-1]])[::-1]
        return (displacement * strides.astype(np.int32)).sum(-1)

    def block(self, table: Array, offset: Array) -> Array:
        """The costs between two tiles at this offset, from those of all displacements."""
        inside = self.lattice(self.tile)
        within = (table.size // 2 + self.flat(inside - inside[:, None])).astype(np.int32)
        return gather(table, self.flat(offset * self.tile.astype(np.int32)) + within)

    def split(self, flat: Array, fill: float) -> Array:
        """(bins, ...) as (tiles, bins per tile, ...)."""
        d, rest = len(self.sizes), flat.shape[1:]
        padding = [(0, int(k)) for k in self.reach + 1 - self.sizes] + [(0, 0)] * len(rest)
        array = jnp.pad(flat.reshape(*self.sizes, *rest), padding, constant_values=fill)
        array = array.reshape(*np.column_stack([self.counts, self.tile]).ravel(), *rest)
        array = jnp.moveaxis(array, range(0, 2 * d, 2), range(d))
        return array.reshape(self.counts.prod(), self.tile.prod(), *rest)

    def join(self, tiles: Array) -> Array:
        d, rest = len(self.sizes), tiles.shape[2:]
        array = jnp.moveaxis(
            tiles.reshape(*self.counts, *self.tile, *rest), range(d), range(0, 2 * d, 2)
        )
        array = array.reshape(*(self.reach + 1), *rest)
        return array[tuple(map(slice, self.sizes))].reshape(-1, *rest)

    def neighbours(self, offset: Array) -> Array:
        """For each tile, the one at `offset` from it; the number of tiles if there is none."""
        moved = offset[..., None, :] + self.lattice(self.counts).astype(np.int32)
        inside = jnp.all((moved >= 0) & (moved < self.counts.astype(np.int32)), axis=-1)
        strides = np.cumprod([1, *self.counts[:0:-1]])[::-1].astype(np.int32)
        return jnp.where(inside, (moved * strides).sum(-1), int(self.counts.prod()))
