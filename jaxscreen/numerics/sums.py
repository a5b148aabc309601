"""Sums, products and means that are accurate, and that compile to few kernels."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.device import profile
from jaxscreen.numerics.floats import (
    FORBIDDEN,
    below_overflow,
    limits,
    safe_divide,
    safe_log,
    safe_sqrt,
)
from jaxscreen.numerics.programs import is_on_mesh

# On a CPU, `sum` is three kernels and a product is one. But a product adds its terms in order,
# which beyond this many can cost 1e-5 of the sum.
_SHORT = 2**12
_VECTORISED = 2**10  # entries; on shorter vectors, `stack` is as fast as `_stacked` or faster


def dot(x: Array, y: Array) -> Array:
    """Returns `x @ y` at full precision. Accelerators would round to TF32 or bfloat16.

    A CPU adds the terms of a product with a vector in order, and a million of them lose three
    digits. It adds those of two matrices in blocks, so a long vector gets a row of zeros.
    """
    if profile().is_cpu and x.shape[-1] > _SHORT and {x.ndim, y.ndim} == {1, 2}:
        if x.ndim == 1:
            return dot(jnp.stack([x, jnp.zeros_like(x)]), y)[0]
        return dot(x, jnp.stack([y, jnp.zeros_like(y)], 1))[:, 0]
    return jnp.matmul(x, y, precision=lax.Precision.HIGHEST)


def _by_product(length: int) -> bool:
    """Returns whether a sum of this length is best written as a product."""
    return profile().is_cpu and length <= _SHORT


def _ones(size: int, like: Array) -> Array:
    """Returns ones. A short constant needs no kernel of its own."""
    return jnp.asarray(np.ones(size, like.dtype)) if size <= _SHORT else jnp.ones(size, like.dtype)


def weighted_sum(values: Array, weights: Array) -> Array:
    """Returns `values @ weights` for a vector of weights, accurate at any length."""
    if values.ndim == 1:
        return total(values * weights)
    return dot(values, weights) if _by_product(weights.size) else jnp.sum(values * weights, axis=-1)


def _stacked(*arrays: Array) -> Array:
    """Returns `stack`. On a CPU, that would keep the work on the arrays from being vectorised.

    Selecting among them costs a kernel more before a long sum, and gains nothing on a tiny one.
    """
    if not (_by_product(arrays[0].size) and arrays[0].size >= _VECTORISED):
        return jnp.stack(arrays)
    places = lax.broadcasted_iota(jnp.int32, (len(arrays), *arrays[0].shape), 0)
    result = arrays[0]
    for place, array in enumerate(arrays[1:], 1):
        result = jnp.where(places == place, array, result)
    return result


def _sums_together(*arrays: Array) -> bool:
    """Returns whether `_summed_together` pays. On a mesh it would gather each partial sum."""
    return not (profile().is_cpu or any(map(is_on_mesh, arrays)))


@jax.custom_jvp
def _summed_together(arrays: list[Array]) -> list[Array]:
    """Returns the sums along the last axis. An accelerator makes them in one launch."""
    zeros = [np.zeros((), x.dtype) for x in arrays]
    return lax.reduce(arrays, zeros, lambda x, y: list(map(jnp.add, x, y)), [arrays[0].ndim - 1])


_summed_together.defjvp(lambda x, dots: (_summed_together(*x), [z.sum(-1) for z in dots[0]]))


def products_with(matrix: Array, *vectors: Array) -> list[Array]:
    """Returns `matrix @ vector` for each vector."""
    if not _sums_together(matrix):
        return [dot(matrix, vector) for vector in vectors]
    return _summed_together([matrix * vector for vector in vectors])


def totals(*arrays: Array) -> Array:
    """Returns the sums of several arrays of one size, in one kernel."""
    if _sums_together(*arrays):
        dtype = jnp.result_type(*arrays)
        return jnp.stack(_summed_together([x.ravel().astype(dtype) for x in arrays]))
    rows = _stacked(*(x.ravel() for x in arrays))
    return weighted_sum(rows, _ones(rows.shape[1], rows))


def total(array: Array) -> Array:
    """Returns the sum of all entries."""
    # XLA would turn a product with one row back into a sum.
    if _by_product(array.size) and array.size > 32:
        return totals(array, jnp.zeros_like(array))[0]
    return array.sum()


def sum_along(array: Array, axis: int) -> Array:
    """Returns `sum` over axis 0 or 1 of a matrix of kernel entries.

    On a CPU, XLA would split the exponential between several passes to fuse its end into `sum`.
    """
    if not profile().is_cpu:
        return array.sum(axis)
    ones = _ones(array.shape[axis], array)
    return dot(array, ones) if axis else dot(ones, array)


def along(weights: Array, like: Array) -> Array:
    """Returns `weights` with trailing axes, so that it scales the rows of `like`."""
    return weights.reshape(weights.shape + (1,) * (like.ndim - weights.ndim))


def log_mean_exp(x: Array, weights: Array) -> Array:
    """Returns `log sum(weights * exp(x))` over axis 0, whatever `x` holds under a zero weight.

    It is 0 if all weights are zero.
    """
    top = lax.stop_gradient(jnp.max(jnp.where(weights > 0, x, -FORBIDDEN), axis=0))
    top = jnp.where(top <= -FORBIDDEN, 0, top)
    terms = weights * jnp.exp(jnp.minimum(x - top, limits(x).cap))
    return top + safe_log(jnp.sum(terms, axis=0), 0.0)


def power_mean(x: Array, weights: Array, power: Array | None, tilt: Array | float = 0.0) -> Array:
    """Returns `log sum(shares * exp(power * x)) / power` over axis 0, for shares that sum to 1.

    The shares are `weights * exp(tilt)`. A small power keeps its digits, and a power of 0 or None
    gives the limit, `sum(shares * x)`.
    """
    shares = weights * jnp.exp(below_overflow(tilt + 0 * weights))
    if power is None:
        return jnp.sum(shares * x, axis=0)
    scaled = power * x
    small = jnp.abs(scaled) < 1
    growth = jnp.where(
        small,
        shares * jnp.expm1(jnp.where(small, scaled, 0)),
        weights * jnp.exp(below_overflow(tilt + scaled)) - shares,
    )
    excess, mean, size = jnp.sum(_stacked(growth, shares * x, shares * abs(scaled)), axis=1)
    far = log_mean_exp(tilt + scaled, weights)
    near = jnp.abs(far) < 0.5
    log_mean = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), far)
    # Below this power the mean is exact to rounding, and the derivative of a quotient is not.
    linear = (power < limits(x).negligible * 1e-6) & (size < limits(x).rounding ** 0.5)
    return jnp.where(linear, mean, log_mean / jnp.where(linear, 1, power))


def norm(values: Array, weights: Array, axis: int) -> Array:
    """Returns `sqrt(sum(weights * values**2))`, without overflow or underflow in the squares."""
    unit = lax.stop_gradient(jnp.max(jnp.abs(values), axis=axis, keepdims=True))
    unit = jnp.where(unit > 0, unit, 1)
    squares = weights.astype(values.dtype) * (values * (1 / unit)) ** 2
    return unit.squeeze(axis) * safe_sqrt(jnp.sum(squares, axis=axis))


def moments(values: Array, weights: Array, axis: int) -> tuple[Array, Array, Array]:
    """Returns total weight, mean and standard deviation along an axis."""
    weights = weights.astype(values.dtype)
    count = jnp.sum(weights, axis=axis, keepdims=True)
    share = weights * safe_divide(jnp.ones_like(count), count)
    values = jnp.where(weights > 0, values, 0)
    mean = jnp.sum(share * values, axis=axis, keepdims=True)
    return count.squeeze(axis), mean.squeeze(axis), norm(values - mean, share, axis)
