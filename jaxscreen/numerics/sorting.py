"""Sorting and selecting, in the form that is fastest on the device."""

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.device import profile
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.floats import Pair

_MOST_FLOAT_RANKS = 2**22  # ranks reach three times their number, and float32 counts to 2**24


def rounded_once(values: Array) -> Array:
    """Returns `values`, for comparing with their own minimum.

    Two copies of them that a GPU has fused apart could round differently, and then tie with none.
    """
    return lax.platform_dependent(values, cpu=jnp.asarray, default=lax.optimization_barrier)


def argmin(keys: Array, ranks: Array, rtol: float = 0.0) -> Pair:
    """Returns the least key along the last axis, and the least rank among those within `rtol`.

    On a CPU, two minima of floats take far less time than `jnp.argmin`.
    """
    keys = rounded_once(keys)
    least = keys.min(-1, keepdims=True)
    tied = keys <= (least + rtol * jnp.abs(least) if rtol else least)
    if keys.shape[-1] > _MOST_FLOAT_RANKS:
        rank = jnp.where(tied, ranks, jnp.iinfo(jnp.int32).max).min(-1)
    else:
        rank = jnp.where(tied, ranks.astype(keys.dtype), jnp.inf).min(-1)
    return least[..., 0], rank.astype(jnp.int32)


def argsort(values: Array) -> Array:
    """Returns the stable order of a vector of floats."""
    values = lax.stop_gradient(values)
    return _radix_argsort(values) if profile().is_cpu else jnp.argsort(values).astype("i4")


def _radix_argsort(values: Array) -> Array:
    """Returns the stable order by a radix sort, with each position packed below the key's bits.

    On a CPU, XLA sorts one array of integers about ten times as fast as floats with their places.
    """
    width = 8 * values.dtype.itemsize
    bits = values.view(f"uint{width}")
    keys = jnp.where(jnp.signbit(values), ~bits, (-values).view(bits.dtype))  # in the same order
    places = jnp.arange(len(values), dtype=bits.dtype)
    place_bits = len(values).bit_length()
    order = places
    for shift in range(0, width, width - place_bits):
        packed = gather(keys, order) >> shift << place_bits | places
        order = gather(order, lax.sort(packed) % 2**place_bits)
    return order.astype("i4")
