"""Between a grid and one with fewer, larger bins."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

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

    def pool(self, weights: Array) -> Array:
        """Flat weights, summed over each large bin."""
        padding = [(0, -k % factor) for k, factor in zip(self.sizes, self.factors, strict=True)]
        padded = jnp.pad(weights.reshape(self.sizes), padding)
        runs = padded.reshape(np.column_stack([self.coarse_sizes, self.factors]).ravel())
        return runs.sum(tuple(range(1, runs.ndim, 2))).ravel()

    def interpolate(self, potential: Array) -> Array:
        """A flat potential on the large bins, continued along its slopes to the small ones."""
        values = potential.reshape(self.coarse_sizes)
        for axis, (size, factor) in enumerate(zip(self.sizes, self.factors, strict=True)):
            if factor > 1:
                lines = jnp.moveaxis(values, axis, -1)
                places = ((np.arange(factor) + 0.5) / factor - 0.5).astype(values.dtype)
                slopes = jnp.asarray(jnp.gradient(lines, axis=-1))
                lines = (lines[..., None] + slopes[..., None] * places).reshape(
                    *lines.shape[:-1], -1
                )
                values = jnp.moveaxis(lines[..., :size], -1, axis)
        return values.ravel()
