"""Floating-point limits, and arithmetic that is safe at them.

A kernel sum s is in range if `exp(low) <= s <= exp(high)`, with the bounds from `limits`. The
`safe_` functions return a set value, with a derivative of 0, where the plain one is singular.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

Pair = tuple[Array, Array]

# A cost at or above this forbids its pair, as inf does.
FORBIDDEN = 1e30

# The logarithms in `Limits`, for float32. `_CAP`, `_LOW` and `_HIGH` grow with a wider range.
_FLOAT32_RANGE = 88.7  # the logarithm of the largest float32
# Float64 could drift further, but a kernel far from its plan misleads sketches and bounds.
_DRIFT = 22.0
_CAP = 52  # a capped entry times a drifted scaling, exp(52 + 22), is still finite
_LOW = -62  # 25 above the least normal float32, so underflowed terms are a tiny share of a sum
_HIGH = 32  # `_CAP + _HIGH` is still below overflow
_NEGLIGIBLE = 1e-5  # machine epsilons, so that many negligible shares still sum to less than one
_NEWTON_REACH = 0.01  # the largest correction to a logarithm; beyond it, a first-order step is poor


class Limits(NamedTuple):
    """What a floating-point type can hold. The first four are natural logarithms."""

    drift: float  # a log-scaling beyond this is absorbed into the kernel
    cap: float  # largest kernel entry; only pairs of two negligible weights reach it
    low: float  # a kernel product below this has lost terms to underflow
    high: float  # a kernel product above this may hold a capped entry
    negligible: float  # share of the mass that cannot affect a result
    tiny: float  # the least positive normal number
    rounding: float  # the machine epsilon


def limits(like: Array) -> Limits:
    """Returns limits for the dtype of `like`."""
    info = jnp.finfo(jnp.result_type(like, 0.0))
    span = math.log(float(info.max)) / _FLOAT32_RANGE
    rounding = float(info.eps)
    return Limits(
        drift=_DRIFT,
        cap=_CAP * span,
        low=_LOW * span,
        high=_HIGH * span,
        negligible=_NEGLIGIBLE * rounding,
        tiny=float(info.tiny),
        rounding=rounding,
    )


def safe_log(x: Array, at_zero: float = -math.inf) -> Array:
    """Returns the logarithm, with a chosen value and a zero derivative at 0.

    Here and below, a subnormal number counts as 0: a GPU keeps it, and its inverse overflows.
    """
    zero = x < limits(x).tiny
    return jnp.where(zero, at_zero, jnp.log(jnp.where(zero, 1, x)))


def _corrected_log(x: Array) -> Array:
    """Returns `safe_log` after one Newton step on `exp(y) = x`."""
    estimate = safe_log(x, 0.0)
    correction = x * jnp.exp(-estimate) - 1
    return jnp.where(jnp.abs(correction) < _NEWTON_REACH, estimate + correction, safe_log(x))


def accurate_log(x: Array) -> Array:
    """Returns `safe_log`. A TPU's own is good to only four digits, so it gets a Newton step."""
    return lax.platform_dependent(x, tpu=_corrected_log, default=safe_log)


def safe_divide(x: Array | float, y: Array) -> Array:
    """Returns `x / y`, or 0 where `y` is 0."""
    zero = jnp.abs(y) < limits(y).tiny
    return jnp.where(zero, 0, x / jnp.where(zero, 1, y))


def safe_sqrt(x: Array) -> Array:
    """Returns the square root, with value and derivative 0 at and below 0."""
    zero = x < limits(x).tiny
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def below_overflow(x: Array) -> Array:
    """Returns `x`, lowered to where `exp(x)` is finite. A zero weight times inf would be NaN."""
    return jnp.minimum(x, limits(x).cap + limits(x).high)


def in_range(log_sums: Array) -> Pair:
    """Returns the logarithms of kernel sums clipped to finite values, and which are in range.

    NaN stays NaN, and counts as in range.
    """
    bounds = limits(log_sums)
    trusted = ~((log_sums < bounds.low) | (log_sums > bounds.high))
    return below_overflow(jnp.maximum(log_sums, bounds.low)), trusted


def nan_if(value: Array, condition: Array) -> Array:
    """Returns `value`, or NaN with a NaN gradient where `condition` holds."""
    return value * jnp.where(condition, jnp.nan, 1).astype(value.dtype)
