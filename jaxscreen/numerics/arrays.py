"""Turning what users pass into floating-point arrays."""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array, lax
from jax.typing import DTypeLike

from jaxscreen.device import profile
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.trees import is_traced

ArrayLike: TypeAlias = Array | npt.ArrayLike
Scalar: TypeAlias = float | np.number | np.ndarray | Array
AnyArray: TypeAlias = Array | np.ndarray  # host data stays on the host until it is used


def _from_host(value: Any, name: str, masked: float | None) -> np.ndarray:
    """Returns host data as a dense NumPy array, with `masked` in place of masked entries."""
    if densify := getattr(value, "toarray", None) or getattr(value, "todense", None):
        require(8 * math.prod(value.shape), f"a dense copy of `{name}`", "Pass fewer columns")
        value = densify()
    rows = value if isinstance(value, (list, tuple)) else [value]
    try:
        has_mask = any(isinstance(row, np.ma.MaskedArray) for row in rows)
        array = np.ma.array(value) if has_mask else np.asarray(value)
        array = array.astype(float) if array.dtype == object and value is not None else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of real numbers") from error
    if not has_mask or not np.ma.is_masked(array):
        return np.asarray(array)
    if masked is None:
        raise ValueError(
            f"`{name}` has masked entries; fill them, or drop those points or give them weight 0"
        )
    return np.where(np.ma.getmaskarray(array), masked, np.asarray(array))


def as_array(value: object, name: str, masked: float | None = None) -> AnyArray:
    """Returns an array of real numbers. Masked entries become `masked`, or else are refused."""
    array: AnyArray
    if isinstance(value, Array) or (isinstance(value, (list, tuple)) and is_traced(value)):
        array = value if isinstance(value, Array) else jnp.asarray(value)
    else:
        array = _from_host(value, name, masked)
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"`{name}` must hold real numbers, not {array.dtype}")
    return array


def float_dtype(*arrays: AnyArray) -> np.dtype:
    """Returns the widest float among `arrays`, at least float32; JAX's default for integers."""
    sizes = [x.dtype.itemsize for x in arrays if x.dtype.kind not in "iub"]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(sizes, default=8) > 4 else np.float32)


def cast(array: AnyArray, dtype: DTypeLike) -> Array:
    """Returns `array` in `dtype`, never weakly typed, so that `1` and `1.0` share a compilation.

    A host array stays one, to be moved by the program that takes it.
    """
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array  # type: ignore[return-value]
    with np.errstate(over="ignore"):
        return array.astype(dtype)  # type: ignore[return-value]


def is_readable(array: AnyArray) -> bool:
    """Returns whether the host can read `array` at no great cost.

    It must be concrete and on one device, and on an accelerator also small.
    """
    if isinstance(array, (np.ndarray, np.generic)):
        return True
    if is_traced(array) or isinstance(array.sharding, jax.NamedSharding):
        return False
    return len(array.devices()) == 1 and array.size <= profile().readable


def resized(array: Array, *sizes: int, fill: float | None = None, copy: bool = False) -> Array:
    """Returns a host array with its leading axes cut or extended to `sizes`.

    New entries hold `fill`, or by default repeat the last ones. Without `copy`, it may be a view.
    """
    kept = np.asarray(array)[tuple(map(slice, sizes))]
    if kept.shape[: len(sizes)] == sizes and not copy:
        return kept  # type: ignore[return-value]
    result = np.empty(sizes + kept.shape[len(sizes) :], kept.dtype)
    result[tuple(map(slice, kept.shape))] = kept
    for axis, size in enumerate(kept.shape[: len(sizes)]):
        view = result.swapaxes(0, axis)
        view[size:] = view[size - 1] if fill is None else fill
    return result  # type: ignore[return-value]


def as_count(value: Scalar | None, name: str) -> int:
    """Returns `value` as an integer of at least 1. It sets a size, so it must not be traced."""
    if is_traced(value):
        raise ValueError(f"`{name}` sets array sizes, so it must be static under jax.jit")
    array = np.asarray(value)
    number = array.item() if array.ndim == 0 else None
    if isinstance(number, bool) or not isinstance(number, (int, float)) or not 1 <= number < np.inf:
        raise ValueError(f"`{name}` must be a number of at least 1; got {value!r}")
    return int(number)


def as_key(key: Array | None) -> Array:
    """Returns a typed key from either kind of JAX key."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return key
    elif key is not None and getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    raise ValueError(f"`key` must be one JAX random key, such as jax.random.key(0); got {key!r}")


def with_row(matrix: Array, row: Array, index: Array) -> Array:
    """Returns a matrix of few rows with one of them replaced."""
    if profile().is_cpu:
        return lax.dynamic_update_index_in_dim(matrix, row, index, 0, allow_negative_indices=False)
    # This fuses with the work around it, where a write in place takes launches of its own.
    return jnp.where(jnp.arange(len(matrix))[:, None] == index, row, matrix)


def gather(values: Array, indices: Array) -> Array:
    """Returns `values[indices]` for indices known to be in range."""
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
