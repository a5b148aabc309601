"""The exponential behind every kernel entry, `exp((f + g - C) / epsilon)`.

A pass over a cost spends most of its time here. XLA's CPU version guards a range that kernel
entries never leave, so float32 gets a shorter one. Accelerators have an instruction for it.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxscreen.numerics.floats import FORBIDDEN, Pair, below_overflow, limits, safe_log
from jaxscreen.numerics.programs import with_default_modes

# A least-squares fit of 2**r - 1 on [-1/2, 1/2], from r**5 down to r. Its error is 1e-7.
_COEFFICIENTS = 0.00132187, 0.0096717, 0.05550893, 0.24022238, 0.69314686
# Exponents are raised to these, whose exponentials already underflow to 0.
_LEAST_EXPONENT_32 = -88
_LEAST_EXPONENT_64 = -800


def _short_exp(gain: Array, epsilon: Array) -> Array:
    """Returns `exp(gain / epsilon)` in float32, for a ratio between -88 and 88."""
    z = gain * (math.log2(math.e) / epsilon)
    whole = lax.round(z, lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = z - whole
    series = jnp.float32(_COEFFICIENTS[0])
    for coefficient in (*_COEFFICIENTS[1:], 1.0):
        series = series * rest + coefficient
    # Build 2**whole: float32 has 23 bits of mantissa and an exponent bias of 127, and adding
    # 2**23 puts the biased exponent in the lowest bits.
    bits = lax.bitcast_convert_type(whole + (2.0**23 + 127), jnp.int32) << 23
    return series * lax.bitcast_convert_type(bits, jnp.float32)


def device_exp(gain: Array, epsilon: Array) -> Array:
    """Returns the device's exponential, without the subnormal numbers that a GPU would keep."""
    value = jnp.exp(gain * (1 / epsilon))
    return jnp.where(value < limits(value).tiny, 0, value)


@jax.custom_jvp
def _exp_ratio(gain: Array, epsilon: Array) -> Array:
    """Returns `exp(gain / epsilon)`, by the fastest form for the dtype and the device."""
    if jnp.result_type(gain, epsilon) != jnp.float32:
        return device_exp(gain, epsilon)
    return lax.platform_dependent(gain, epsilon, cpu=_short_exp, default=device_exp)


@partial(_exp_ratio.defjvp, symbolic_zeros=True)
@with_default_modes
def _exp_ratio_jvp(primals: Pair, tangents: Pair) -> Pair:
    gain, epsilon = primals
    by_gain, by_epsilon = tangents
    value = _exp_ratio(*primals)
    change = 0 if isinstance(by_gain, SymbolicZero) else by_gain
    if not isinstance(by_epsilon, SymbolicZero):
        change = change - gain * (by_epsilon * (1 / epsilon))
    return value, value * (change * (1 / epsilon))


@jax.jit
def gibbs(f: Array, g: Array, cost: Array, epsilon: Array) -> Array:
    """Returns `exp((f + g - cost) / epsilon)`, capped, with zero derivatives at forbidden pairs.

    Every kernel entry goes through this one expression, so a plan has the same rounding as
    the matrix that the loop scaled. Adding `f + g` first cancels their common shift exactly.
    """
    unit = lax.stop_gradient(epsilon)
    # The compiler could merge a cost's last product with this subtraction, and skip its rounding
    # in some kernels only. A selection stands between them. It depends on epsilon, or XLA would
    # move it out of the loop and store a copy of the cost.
    largest = jnp.finfo(jnp.result_type(f, g, cost)).max - unit
    gain = (f + g) - jnp.where(cost > largest, largest, cost)
    least = (_LEAST_EXPONENT_32 if gain.dtype == jnp.float32 else _LEAST_EXPONENT_64) * unit
    most = limits(gain).cap * unit
    # On a CPU each of these is one instruction, where `minimum` and `maximum` take several.
    gain = jnp.where(gain < least, least, gain)
    return _exp_ratio(jnp.where(gain > most, most, gain), epsilon)


def with_weights(potential: Array, weights: Array, epsilon: Array) -> Pair:
    """Returns scores and factors for `weights * exp(potential / epsilon)`.

    That equals `factors * exp(scores / epsilon)`. The scores absorb the weights' sizes, so a factor
    is near 1 or -1 unless its weight is 0 or extremely small.
    """
    least_log = -(limits(weights).cap + limits(weights).drift)
    logs = jnp.maximum(safe_log(jnp.abs(weights), 0.0), least_log)
    is_zero = weights == 0
    scores = jnp.where(is_zero, -FORBIDDEN, jnp.maximum(potential + epsilon * logs, -FORBIDDEN))
    rest = weights * jnp.exp(below_overflow((potential - scores) / epsilon))
    return scores, jnp.where(scores <= -FORBIDDEN, 0, rest)
