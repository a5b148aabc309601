"""The exponential behind every kernel entry.

A pass over a cost spends most of its time here. XLA's CPU version guards a range that kernel
entries never leave, so float32 gets a shorter one. Accelerators have an instruction for it.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

# A least-squares fit of 2**r - 1 on [-1/2, 1/2], from r**5 down to r. Its error is 1e-7.
_COEFFICIENTS = 0.00132187, 0.0096717, 0.05550893, 0.24022238, 0.69314686


def underflow(like: Array) -> float:
    """The least exponent that `exp_ratio` takes. It gives exactly 0."""
    return -88.0 if like.dtype == jnp.float32 else -800.0


@jax.custom_jvp
def _exp2(z: Array) -> Array:
    """`2**z` for float32 z that rounds to between -127 and 127."""
    whole = lax.round(z, lax.RoundingMethod.TO_NEAREST_EVEN)
    rest, series = z - whole, jnp.float32(_COEFFICIENTS[0])
    for coefficient in (*_COEFFICIENTS[1:], 1.0):
        series = series * rest + coefficient
    # Adding 2**23 puts the biased exponent in the lowest bits.
    bits = lax.bitcast_convert_type(whole + (2.0**23 + 127), jnp.int32) << 23
    return series * lax.bitcast_convert_type(bits, jnp.float32)


_exp2.defjvps(lambda dot, value, _: value * (math.log(2) * dot))


def exp_ratio(gain: Array, epsilon: Array) -> Array:
    """`exp(gain / epsilon)`, for a ratio between `underflow` and the logarithm of a float."""
    if jnp.result_type(gain, epsilon) == jnp.float32 and jax.default_backend() == "cpu":
        return _exp2(gain * (math.log2(math.e) / epsilon))
    return jnp.exp(gain * (1 / epsilon))
