"""Norms, means and standard deviations whose squares neither overflow nor underflow.

Values are divided by the largest of them before they are squared, as in
`norm(x) = s * sqrt(sum((x / s)**2))` with `s = max(abs(x))`.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics.floats import limits, safe_divide, safe_sqrt
from jaxscreen.numerics.sums import largest_twice, totals


def norm(values: Array, weights: Array, axis: int) -> Array:
    """Returns `sqrt(sum(weights * values**2))`, without overflow or underflow in the squares."""
    unit = lax.stop_gradient(jnp.max(jnp.abs(values), axis=axis, keepdims=True))
    unit = jnp.where(unit > 0, unit, 1)
    squares = weights.astype(values.dtype) * (values * (1 / unit)) ** 2
    return unit.squeeze(axis) * safe_sqrt(jnp.sum(squares, axis=axis))


def pooled_deviation(count: Array, mean: Array, deviation: Array) -> Array:
    """Returns the standard deviation of all values, from the `moments` of their groups."""
    count /= count.size
    mean, deviation = (jnp.where(count > 0, x, 0) for x in (mean, deviation))
    whole, weighted = totals(count, count * mean)
    whole += limits(whole).tiny ** 0.5
    apart = jnp.where(count > 0, mean - weighted / whole, 0)
    unit, same = largest_twice(jnp.maximum(jnp.abs(apart), deviation), 0)
    scale = 1 / jnp.maximum(same, limits(unit).tiny)
    # The mean of `apart` is the rounding error of the overall mean.
    first, second = totals(
        count * (scale * apart), count * ((scale * apart) ** 2 + (scale * deviation) ** 2)
    )
    return unit * safe_sqrt(second / whole - (first / whole) ** 2)


def moments(values: Array, weights: Array, axis: int) -> tuple[Array, Array, Array]:
    """Returns total weight, mean and standard deviation along an axis."""
    weights = weights.astype(values.dtype)
    count = jnp.sum(weights, axis=axis)
    values = jnp.where(weights > 0, values, 0)
    mean = safe_divide(jnp.sum(weights * values, axis=axis), count)
    size = norm(values - jnp.expand_dims(mean, axis), weights, axis)
    return count, mean, safe_divide(size, safe_sqrt(count))
