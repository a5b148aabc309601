"""Sums, products and maxima that are accurate, and that compile to few kernels.

XLA's plain `sum` takes several kernels on a CPU, and a long product there loses digits. Each
function here computes an ordinary reduction, in the form that suits its length and the device.
"""

import math
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.device import profile
from jaxscreen.numerics.floats import limits
from jaxscreen.numerics.programs import is_on_mesh, with_default_modes

# On a CPU, `sum` is three kernels and a product is one. But a product adds its terms in order,
# which beyond this many can cost 1e-5 of the sum.
_SHORT = 2**12
_LANES = 4  # along the rows of a matrix, a product keeps at least so many sums apart
_TREE = 32  # the length above which a CPU splits a reduction
_VECTORISED = 2**10  # entries; on shorter vectors, `stack` is as fast as `_stacked` or faster
_LARGEST_CONSTANT = 8 * _SHORT  # entries of a placeholder; a constant is stored in the program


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


def _signs(size: int, like: Array) -> Array:
    """Returns a vector `s` of 1 and -1, with which `(s * x) @ s` is the sum of `x`.

    XLA would compile a kernel to fill a vector with ones, but it keeps any other short constant.
    """
    if size > _SHORT:
        return jnp.ones(size, like.dtype)
    return jnp.asarray(np.append(-1, np.ones(size))[:size], like.dtype)


def placeholder(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Returns an array of nearly all zeros, for a part of a loop's state that is set later.

    On a CPU the first entry of a small one is not 0: it is the least normal float, or 1 in other
    types. XLA then keeps the array as a constant, and compiles no kernel to fill it.
    """
    if not shape or not _by_product(max(shape)) or math.prod(shape) > _LARGEST_CONSTANT:
        return jnp.zeros(shape, dtype)
    array = np.zeros(shape, dtype)
    array.flat[:1] = jnp.finfo(dtype).tiny if dtype.kind == "f" else 1
    return jnp.zeros(shape, dtype) + array  # the zeros bring the mesh, if there is one


def mean_row(matrix: Array) -> Array:
    """Returns the mean of the rows.

    The first row's weight is larger by one rounding, so that XLA keeps the weights as a constant.
    """
    first = (_signs(len(matrix), matrix) < 0).astype(matrix.dtype)
    return dot((1 + limits(matrix).rounding * first) / len(matrix), matrix)


def weighted_sum(values: Array, weights: Array) -> Array:
    """Returns `values @ weights` for a vector of weights, accurate at any length."""
    if values.ndim == 1:
        return total(values * weights)
    if _by_product(weights.size // _LANES):
        return jnp.matmul(values, weights, precision=lax.Precision.HIGHEST)
    return jnp.sum(values * weights, axis=-1)


def _stacked(*arrays: Array) -> Array:
    """Returns `jnp.stack(arrays)`, as a chain of selections where a CPU vectorises that better.

    Selecting costs a kernel more before a long sum, and gains nothing on a tiny one.
    """
    if not (_by_product(arrays[0].size) and arrays[0].size >= _VECTORISED):
        return jnp.stack(arrays)
    places = lax.broadcasted_iota(jnp.int32, (len(arrays), *arrays[0].shape), 0)
    result = arrays[0]
    for place, array in enumerate(arrays[1:], 1):
        result = jnp.where(places == place, array, result)
    return result


def on_one_accelerator(*arrays: Array) -> bool:
    """Returns whether the profile is an accelerator's, and none of the arrays lies on a mesh."""
    return not (profile().is_cpu or any(map(is_on_mesh, arrays)))


@jax.custom_jvp
def _summed_together(arrays: list[Array]) -> list[Array]:
    """Returns the sums along the last axis, in one kernel.

    On a CPU that is not vectorised, and on a mesh it would gather each partial sum.
    """
    zeros = [np.zeros((), x.dtype) for x in arrays]
    return lax.reduce(arrays, zeros, lambda x, y: list(map(lax.add, x, y)), [arrays[0].ndim - 1])


_summed_together.defjvp(lambda x, dots: (_summed_together(*x), [z.sum(-1) for z in dots[0]]))


def products_with(matrix: Array, *vectors: Array) -> list[Array]:
    """Returns `matrix @ vector` for each vector."""
    if not on_one_accelerator(matrix):
        return [dot(matrix, vector) for vector in vectors]
    return _summed_together([matrix * vector for vector in vectors])


def totals(*arrays: Array) -> Array:
    """Returns the sums of several arrays of one size, in one kernel."""
    if on_one_accelerator(*arrays):
        dtype = jnp.result_type(*arrays)
        return jnp.stack(_summed_together([x.ravel().astype(dtype) for x in arrays]))
    signs = _signs(arrays[0].size, jnp.zeros((), jnp.result_type(*arrays)))
    return weighted_sum(_stacked(*(signs * x.ravel() for x in arrays)), signs)


@jax.custom_jvp
def total(array: Array, *others: Array) -> Array:
    """Returns the sum of all entries of some arrays."""
    size = max(x.size for x in (array, *others))
    if others and (not _by_product(size) or any(map(is_on_mesh, (array, *others)))):
        return sum(map(total, others), total(array))
    if others:
        array = reduce(jnp.add, (jnp.pad(x.ravel(), (0, size - x.size)) for x in (array, *others)))
    # XLA would turn a product with one row back into a sum.
    if _by_product(array.size) and array.size > _TREE:
        return totals(array, jnp.zeros_like(array))[0]
    return array.sum()


@total.defjvp
@with_default_modes
def _total_jvp(arrays: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    """Returns the total and its tangent, as a plain sum whose transpose needs no kernel."""
    return total(*arrays), reduce(jnp.add, map(jnp.sum, changes))


def sum_along(array: Array, axis: int) -> Array:
    """Returns `sum` over axis 0 or 1 of a matrix of kernel entries.

    On a CPU, XLA would split the exponential between several passes to fuse its end into `sum`.
    """
    if not profile().is_cpu:
        return array.sum(axis)
    signs = _signs(array.shape[axis], array)
    return dot(array * signs, signs) if axis else dot(signs, along(signs, array) * array)


def _splits(array: Array, axis: int) -> bool:
    """Returns whether XLA would make three kernels of a plain reduction along this axis.

    It leaves a reduction with several results whole, and fuses the work on its terms into it.
    """
    return profile().is_cpu and array.shape[axis] > _TREE and not is_on_mesh(array)


def column_sums(*arrays: Array) -> list[Array]:
    """Returns the sums over axis 0 of two or more arrays of one shape."""
    if arrays[0].ndim == 1:
        return list(totals(*arrays))
    if _splits(arrays[0], 0) and _by_product(len(arrays[0])):
        return _summed_together([jnp.moveaxis(x, 0, -1) for x in arrays])
    return [x.sum(0) for x in arrays]


def largest_twice(array: Array, axis: int) -> list[Array]:
    """Returns two copies of the `max` along an axis, with no derivative.

    A CPU splits a long reduction into three kernels, but not one with two results. The caller must
    use both, or XLA drops the second.
    """
    array = lax.stop_gradient(array)
    if not _splits(array, axis):
        return [array.max(axis)] * 2
    lowest = np.array(-np.inf if array.dtype.kind == "f" else 0, array.dtype)
    return lax.reduce([array] * 2, [lowest] * 2, lambda x, y: list(map(lax.max, x, y)), [axis])


def largest(array: Array, axis: int = 0) -> Array:
    """Returns the `max` of floats or unsigned integers along an axis, with no derivative."""
    return lax.max(*largest_twice(array, axis))


def along(weights: Array, like: Array) -> Array:
    """Returns `weights` with trailing axes, so that it scales the rows of `like`."""
    return weights.reshape(weights.shape + (1,) * (like.ndim - weights.ndim))
