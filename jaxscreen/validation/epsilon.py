"""The default epsilon."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.kernel import CostKernel
from jaxscreen.core.scales import penalty_ceiling
from jaxscreen.core.transport import Transport
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_log

EPSILON_SHARE = 0.05  # of the spread of the cost
_SUBSAMPLE = 1024


def default_epsilon(
    kernel: CostKernel, rows: Array, columns: Array, penalties: bool, offsets: Pair | None = None
) -> Array:
    """Returns a share of the deviation of the costs between the masked points.

    If the cost is constant, its size or 1 stands in. With `penalties`, huge entries are left out.
    """
    ceiling = penalty_ceiling(kernel, rows, columns) if penalties else FORBIDDEN
    spread = kernel.spread(rows, columns, ceiling, *([offsets] if offsets else []))
    probe = jnp.abs(kernel.probe(rows, columns))
    probe += sum(
        jnp.abs(x[jnp.argmax(w)]) for x, w in zip(offsets or (), (rows, columns), strict=False)
    )
    size = lax.stop_gradient(jnp.min(jnp.where(probe > 0, probe, FORBIDDEN)))
    constant = spread <= 4 * limits(size).rounding * jnp.where(size < FORBIDDEN, size, 0)
    return EPSILON_SHARE * jnp.where(constant, jnp.where(size < FORBIDDEN, size, 1), spread)


def sampled_epsilon(
    kernel: Blocks, rows: Array, columns: Array, penalties: bool, offsets: Pair | None = None
) -> Array:
    """Returns `default_epsilon` from a subsample of the masked points, if they are many."""
    rows, row_mask = thin(rows)
    columns, column_mask = thin(columns)
    offsets = offsets and (offsets[0][rows], offsets[1][columns])
    return default_epsilon(kernel.take(rows, columns), row_mask, column_mask, penalties, offsets)


def thin(mask: Array, most: int = _SUBSAMPLE) -> Pair:
    """Returns indices spread evenly over the masked points, and which of them to count."""
    if mask.size <= most:
        return jnp.arange(mask.size), mask
    ranks = jnp.cumsum(mask)
    slots = jnp.arange(most)
    wanted = slots * jnp.maximum(ranks[-1] / most, 1)
    return jnp.minimum(jnp.searchsorted(ranks, wanted, "right"), mask.size - 1), slots < ranks[-1]


def partial_epsilon(problem: Transport, mass: Array, penalties: bool) -> Array:
    """Returns the default epsilon of the points in use, if outliers inflate the problem's own.

    The points in use are taken to be the `mass` with the pairs of least cost, on each side.
    """
    kernel: Any = problem.kernel
    frozen = problem.frozen()

    def in_use(axis: int) -> Array:
        others = frozen.weights[axis]
        own = frozen.weights[1 - axis]
        nearest = frozen.kernel.minimum(safe_log(jnp.sign(others)), axis)
        rising, weights = lax.sort_key_val(nearest, own)
        return (own > 0) & (nearest <= rising[jnp.argmax(jnp.cumsum(weights) >= 0.999 * mass)])

    epsilon = default_epsilon(kernel, in_use(1), in_use(0), penalties)
    return jnp.where(epsilon < problem.epsilon / 2, epsilon, problem.epsilon)
