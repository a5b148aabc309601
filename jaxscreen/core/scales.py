"""The scale of a cost, judged from a few of its entries.

A cold solve begins at `exp(mean(log(C - min(C)))) / 8`, at which the kernel is far from underflow.
This module also tells ordinary costs from the huge penalties by which users forbid pairs.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.kernel import CostKernel
from jaxscreen.numerics.arrays import ArrayLike, gather
from jaxscreen.numerics.floats import FORBIDDEN, Pair, safe_log
from jaxscreen.numerics.sums import largest, total

TYPICAL_EPSILONS = 8  # the first epsilon is this far below the typical cost
_SCATTERED = 64, 512  # the fewest and the most entries that `scattered` picks
_ENTRIES_PER_INDEX = 64  # between those, it picks one in so many
_ORDINARY = 0.61  # the quantile of the costs that is taken to be no penalty
_GAP = 5  # octaves without a cost, above which costs are penalties


def scattered(*sizes: int) -> list[np.ndarray]:
    """Returns fixed, well-mixed indices into an array of the given shape, one array per axis."""
    fewest, most = _SCATTERED
    count = min(most, max(fewest, math.prod(sizes) // _ENTRIES_PER_INDEX))
    return [
        (np.arange(count) * step % 1 * size).astype(np.int32)
        for step, size in zip(np.sqrt([2.0, 3.0]), sizes, strict=False)
    ]


def some_points(weights: Array | int, count: int) -> Array:
    """Returns fixed, well-mixed indices of points that have weight, or among so many points."""
    if isinstance(weights, int):
        return jnp.asarray((np.arange(count) * math.sqrt(2) % 1 * weights).astype(np.int32))
    # For each result, every point gets a hash of its index, and the largest hash with weight wins.
    # The index is kept in the hash's lowest bits, so one maximum finds it.
    bits = max(weights.size - 1, 1).bit_length()
    index = jnp.arange(weights.size, dtype=jnp.uint32)
    factors = np.random.RandomState(0).randint(2**31, size=(count, 1)).astype(np.uint32) * 2 + 1
    ticket = (index + 12345) * factors
    ticket = (ticket ^ (ticket >> 15)) * np.uint32(0x846CA68B)
    winners = largest(jnp.where(weights > 0, ticket >> bits << bits | index, 0), 1)
    return (winners & (2**bits - 1)).astype(jnp.int32)


def scale_of(costs: Array) -> Pair:
    """Returns the least of some costs, and an epsilon at which their kernel is well within range.

    The geometric mean, unlike the range, ignores a few huge entries.
    """
    valid = costs < FORBIDDEN
    least = jnp.min(jnp.where(valid, costs, FORBIDDEN))
    above = jnp.where(valid, costs - least, 0)
    terms = safe_log(above, 0.0).ravel(), jnp.sign(above).ravel()
    zero = np.zeros((), above.dtype)
    log_total, count = lax.reduce(
        terms, (zero, zero), lambda x, y: (x[0] + y[0], x[1] + y[1]), (0,)
    )
    coarse = jnp.where(count > 0, jnp.exp(log_total / jnp.maximum(count, 1)) / TYPICAL_EPSILONS, 0)
    return jnp.where(least < FORBIDDEN, least, 0), coarse


def quantile(values: Array, weights: Array, shares: ArrayLike) -> Array:
    """Returns the least values up to which these shares of the weight lie."""
    rising, weights = lax.sort_key_val(values.ravel(), lax.stop_gradient(weights).ravel())
    levels = jnp.cumsum(weights, dtype=values.dtype)
    return rising[
        jnp.argmax(levels >= levels[-1] * jnp.asarray(shares, values.dtype)[..., None], -1)
    ]


def order_statistics(values: Array, counted: Array, shares: ArrayLike) -> Array:
    """Returns `quantile` for equal weights on the `counted` values, or `FORBIDDEN` if none is."""
    rising = jnp.sort(jnp.where(counted, values, FORBIDDEN), axis=None)
    ranks = jnp.ceil(total(counted.astype(values.dtype)) * jnp.asarray(shares, values.dtype)) - 1
    return gather(rising, jnp.maximum(ranks, 0).astype(jnp.int32))


def octaves_of(costs: Array, counted: Array, unit: Array) -> Array:
    """Returns an integer per row, whose bit k says that a cost is about `2**k * unit` in size."""
    ratio = (jnp.abs(costs) * (1 / unit)).astype(jnp.float32)
    octave = jnp.clip((ratio.view(jnp.int32) >> 23) - 127, 0, 30)
    bits = jnp.where(counted & (costs < FORBIDDEN), jnp.int32(1) << octave, 0)
    return lax.reduce(bits, np.int32(0), lax.bitwise_or, (1,))


def penalty_ceiling(kernel: CostKernel, rows: Array, columns: Array, probe: Array) -> Array:
    """Returns the size from which the costs between points with weight are penalties.

    Penalties are a minority of the costs that a wide gap sets apart from the others. A heavy tail
    has no such gap, and gives `FORBIDDEN`.
    """
    sizes = jnp.abs(lax.stop_gradient(probe))
    unit = order_statistics(sizes, (sizes > 0) & (sizes < FORBIDDEN), _ORDINARY)
    by_row = kernel.frozen().octaves(rows > 0, columns > 0, unit).ravel()
    above = lax.reduce(by_row, np.int32(0), lax.bitwise_or, (0,)) >> np.arange(31, dtype=np.int32)
    gaps = (above > 0) & (above % 2**_GAP == 0)
    return jnp.where(gaps.any(), unit * 2.0 ** (jnp.argmax(gaps) + 1), FORBIDDEN).astype(unit.dtype)
