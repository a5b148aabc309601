"""Floating-point limits, and arithmetic that is safe at them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

Pair = tuple[Array, Array]

# A cost at or above this forbids its pair, as inf does.
FORBIDDEN = 1e30


class Limits(NamedTuple):
    """What a floating-point type can hold. The first four are natural logarithms."""

    drift: float  # a log-scaling beyond this is absorbed into the kernel
    cap: float  # largest kernel entry; only pairs of two negligible weights reach it
    low: float  # a kernel product below this has lost terms to underflow
    high: float  # a kernel product above this may hold a capped entry
    negligible: float  # share of the mass that cannot affect a result
    tiny: float
    rounding: float


def limits(like: Array) -> Limits:
    """Returns limits for the dtype of `like`."""
    info = jnp.finfo(jnp.result_type(like, 0.0))
    span = math.log(float(info.max)) / 88.7
    rounding = float(info.eps)
    # Float64 could drift further, but a kernel far from its plan misleads sketches and bounds.
    return Limits(
        22.0, 52 * span, -62 * span, 32 * span, 1e-5 * rounding, float(info.tiny), rounding
    )


def safe_log(x: Array, at_zero: float = -math.inf) -> Array:
    """Returns the logarithm, with a chosen value and a zero derivative at 0.

    Here and below, a subnormal number counts as 0: a GPU keeps it, and its inverse overflows.
    """
    zero = x < limits(x).tiny
    return jnp.where(zero, at_zero, jnp.log(jnp.where(zero, 1, x)))


def _corrected_log(x: Array) -> Array:
    estimate = safe_log(x, 0.0)
    correction = x * jnp.exp(-estimate) - 1
    return jnp.where(jnp.abs(correction) < 0.01, estimate + correction, safe_log(x))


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
    """Returns kernel sums made finite, and which of them can be trusted. NaN is kept."""
    bounds = limits(log_sums)
    trusted = ~((log_sums < bounds.low) | (log_sums > bounds.high))
    return below_overflow(jnp.maximum(log_sums, bounds.low)), trusted


def nan_if(value: Array, condition: Array) -> Array:
    """Returns NaN where `condition` holds. A product, so that the gradient is NaN as well."""
    return value * jnp.where(condition, jnp.nan, 1).astype(value.dtype)
