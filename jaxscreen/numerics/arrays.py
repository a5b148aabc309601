"""Turning what users pass into floating-point arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def as_array(value: Any, name: str) -> Any:
    """A JAX or NumPy array of real numbers. Host data stays on the host until it is used."""
    try:
        if isinstance(value, jax.Array):
            array = value
        elif isinstance(value, (list, tuple)) and is_traced(value):
            array = jnp.asarray(value)
        else:
            array = np.asarray(value)  # type: ignore[assignment]
            if array.dtype == object and value is not None:
                array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of real numbers") from error
    if not any(jnp.issubdtype(array.dtype, k) for k in (jnp.floating, jnp.integer, jnp.bool_)):
        raise ValueError(f"`{name}` must hold real numbers, not {array.dtype}")
    return array


def float_dtype(*arrays: Any) -> np.dtype:
    """The widest float among `arrays`, at least float32; JAX's default if none is a float."""
    sizes = [x.dtype.itemsize for x in arrays if jnp.issubdtype(x.dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(sizes, default=8) > 4 else np.float32)


def cast(array: Any, dtype: np.dtype) -> Any:
    """`array` in `dtype`, never weakly typed, so that `1` and `1.0` share a compilation."""
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap`, `grad` or the like."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
