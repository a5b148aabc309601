"""The default epsilon."""

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.kernels.base import Kernel
from jaxscreen.kernels.blocks import Blocks
from jaxscreen.numerics.floats import FORBIDDEN

EPSILON_SHARE = 0.05  # of the spread of the cost
_SUBSAMPLE = 1024


def default_epsilon(kernel: Kernel, rows: Array, columns: Array) -> Array:
    """A share of the cost's standard deviation; of its size or of 1 if the cost is constant."""
    spread = kernel.spread(rows, columns)
    probe = lax.stop_gradient(jnp.abs(kernel.probe()))
    size = jnp.min(jnp.where((probe > 0) & (probe < FORBIDDEN), probe, jnp.inf))
    size = jnp.where(jnp.isfinite(size), size, 1)
    constant = spread <= 4 * jnp.finfo(spread.dtype).eps * jnp.where(jnp.any(probe > 0), size, 0)
    return EPSILON_SHARE * jnp.where(constant, size, spread)


def sampled_epsilon(kernel: Blocks, rows: Array, columns: Array) -> Array:
    """`default_epsilon` from a subsample of the masked points, if they are many."""
    (rows, row_mask), (columns, column_mask) = _thin(rows), _thin(columns)
    return default_epsilon(kernel.take(rows, columns), row_mask, column_mask)


def _thin(mask: Array) -> tuple[Array, Array]:
    """Indices spread evenly over the masked points, and which of them to count."""
    if mask.size <= _SUBSAMPLE:
        return jnp.arange(mask.size), mask
    ranks, slots = jnp.cumsum(mask), jnp.arange(_SUBSAMPLE)
    wanted = slots * jnp.maximum(ranks[-1] / _SUBSAMPLE, 1)
    return jnp.minimum(jnp.searchsorted(ranks, wanted, "right"), mask.size - 1), slots < ranks[-1]
