"""Between a grid and one with fewer, larger bins."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SMALLEST = 48  # a grid with no longer side has no coarser one


class Coarsening(NamedTuple):
    """Runs of bins along each axis become one. The last run of an axis may be cut short."""

    sizes: tuple[int, ...]
    factor: int

    @property
    def factors(self) -> tuple[int, ...]:
        longest = max(self.sizes)
        factor = 1 if longest <= _SMALLEST else self.factor
        return tuple(factor if 8 * k > longest and k >= 4 * factor else 1 for k in self.sizes)

    @property
    def coarse_sizes(self) -> tuple[int, ...]:
        return tuple(-(-k // factor) for k, factor in zip(self.sizes, self.factors, strict=True))

    @property
    def levels(self) -> np.ndarray:
        """How often each grid of a multiscale start has been coarsened: 0, 1, and so on."""
        return np.arange(1 + (-(-max(self.sizes) // _SMALLEST) - 1).bit_length())

    def pool(self, weights: Array) -> Array:
        """Returns flat weights, summed over each large bin."""
        padding = [(0, -k % factor) for k, factor in zip(self.sizes, self.factors, strict=True)]
        padded = jnp.pad(weights.reshape(self.sizes), padding)
        runs = padded.reshape(np.column_stack([self.coarse_sizes, self.factors]).ravel())
        return runs.sum(range(1, runs.ndim, 2)).ravel()

    def interpolate(self, potential: Array) -> Array:
        """Returns a flat potential on the large bins, continued along its slopes to the small."""
        values = potential.reshape(self.coarse_sizes)
        for size, factor in zip(self.sizes, self.factors, strict=True):
            values = jnp.moveaxis(values, 0, -1)
            if factor > 1:
                places = ((np.arange(factor) + 0.5) / factor - 0.5).astype(values.dtype)
                slopes = jnp.asarray(jnp.gradient(values, axis=-1))
                values = lax.collapse(values[..., None] + slopes[..., None] * places, -2)
            values = values[..., :size]
        return values.ravel()

    def pool_into_corner(self, weights: Array) -> Array:
        """Returns `pool` in a corner of the fine grid, with zeros elsewhere."""
        pooled = self.pool(weights).reshape(self.coarse_sizes)
        return jnp.pad(pooled, [(0, k) for k in np.subtract(self.sizes, pooled.shape)]).ravel()

    def interpolate_corner(self, potential: Array) -> Array:
        """Returns `interpolate` of that corner."""
        return self.interpolate(potential.reshape(self.sizes)[tuple(map(slice, self.coarse_sizes))])
