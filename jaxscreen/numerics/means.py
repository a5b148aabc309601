"""Soft maxima and power means of logarithms, with derivatives that take few kernels.

    log_mean_exp:  M = log sum(weights * exp(x))
    power_mean:    M = log sum(shares * exp(power * x)) / power

Each mean M is the root of a plain sum `F(M) = 0` whose slope there is -1. So it has the derivative
of that sum, and the steps that keep its value in range are never differentiated.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics.derivative import as_root
from jaxscreen.numerics.floats import FORBIDDEN, Pair, below_overflow, limits, safe_log
from jaxscreen.numerics.sums import column_sums, largest_twice, total

_VANISHING = 1e-6  # times the negligible share; dividing by a smaller power risks overflow
_NEAR_ZERO = 0.5  # a logarithm below this comes from `log1p`, which keeps its digits


def _sum(terms: Array) -> Array:
    return total(terms) if terms.ndim == 1 else terms.sum(0)


def _over_largest(x: Array, weights: Array) -> Pair:
    """Returns `top`, the largest weighted `x` along axis 0, and `weights * exp(x - top)`."""
    top, shift = largest_twice(jnp.where(weights > 0, x, -FORBIDDEN), 0)
    return top, weights * jnp.exp(jnp.minimum(x - shift, limits(x).cap))


def _log_of(top: Array, rest: Array) -> Array:
    """Returns `log(exp(top) * rest)`, or 0 for an empty sum."""
    return jnp.where(top <= -FORBIDDEN, 0, top + safe_log(rest, 0.0))


def log_mean_exp(x: Array, weights: Array) -> Array:
    """Returns `log sum(weights * exp(x))` over axis 0, whatever `x` holds under a zero weight.

    It is 0 if all weights are zero.
    """
    top, terms = _over_largest(*lax.stop_gradient((x, weights)))
    return as_root(_shares_over, _log_of(top, _sum(terms)), (x, weights))


def _shares_over(given: Pair, mean: Array) -> Array:
    """Returns `sum(weights * exp(x - mean))`, which is 1 with slope -1 at `log_mean_exp`."""
    x, weights = given
    most = jnp.where(weights > 0, limits(x).cap + limits(x).high, limits(x).cap)
    return _sum(weights * jnp.exp(jnp.minimum(x - mean, most)))


def _growth(scaled: Array, weights: Array, tilt: Array) -> Pair:
    """Returns the shares, and `shares * expm1(scaled)` even where a share alone underflows."""
    shares = weights * jnp.exp(below_overflow(tilt + 0 * weights))
    small = jnp.abs(scaled) < 1
    near = shares * jnp.expm1(jnp.where(small, scaled, 0))
    far = weights * jnp.exp(below_overflow(tilt + scaled)) - shares
    return shares, jnp.where(small, near, far)


def _is_vanishing(power: Array) -> Array:
    """Returns whether a quotient by `power` would overflow in its derivative."""
    return power < limits(power).negligible * _VANISHING


def power_mean(x: Array, weights: Array, power: Array | None, tilt: Array | float = 0.0) -> Array:
    """Returns `log sum(shares * exp(power * x)) / power` over axis 0, for shares that sum to 1.

    The shares are `weights * exp(tilt)`. A small power keeps its digits, and a power of 0 or None
    gives the limit, `sum(shares * x)`.
    """
    if power is None:
        return _sum(weights * jnp.exp(below_overflow(tilt + 0 * weights)) * x)
    given = x, weights, power, jnp.asarray(tilt, x.dtype)
    return as_root(_excess_over, _power_mean(*lax.stop_gradient(given)), given)


def _power_mean(x: Array, weights: Array, power: Array, tilt: Array) -> Array:
    """Returns the value of `power_mean`, by the form that is accurate at this power."""
    scaled = power * x
    shares, growth = _growth(scaled, weights, tilt)
    top, terms = _over_largest(tilt + scaled, weights)
    excess, mean, size, rest = column_sums(growth, shares * x, shares * abs(scaled), terms)
    far = _log_of(top, rest)
    log_mean = jnp.where(jnp.abs(far) < _NEAR_ZERO, jnp.log1p(excess), far)
    linear = _is_vanishing(power) & (size < limits(x).rounding ** 0.5)
    return jnp.where(linear, mean, log_mean / power)


def _excess_over(given: tuple[Array, ...], mean: Array) -> Array:
    """Returns `sum(shares * expm1(power * (x - mean))) / power`, whose root is `power_mean`."""
    x, weights, power, tilt = given
    scaled = power * (x - mean)
    shares, growth = _growth(scaled, weights, tilt)
    linear = _is_vanishing(power) & (jnp.abs(scaled) < limits(x).rounding ** 0.5)
    return _sum(jnp.where(linear, shares * (x - mean), growth / jnp.where(linear, 1, power)))
