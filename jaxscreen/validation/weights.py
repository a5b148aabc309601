"""Weights, from what users pass to what solvers take."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.geometry.grid import Grid
from jaxscreen.geometry.supports import Cost, shape_of
from jaxscreen.numerics import wide
from jaxscreen.numerics.arrays import AnyArray, ArrayLike, as_array, cast, is_readable, resized
from jaxscreen.numerics.floats import Pair, limits

MASS_SLACK = 1e-4  # relative difference between two masses that counts as rounding


def _flat(array: AnyArray, cost: Cost) -> AnyArray:
    """Returns weights with any trailing axes in the shape of a grid made into one."""
    if isinstance(cost, Grid) and array.shape[-len(cost.shape) :] == cost.shape:
        return array.reshape(*array.shape[: -len(cost.shape)], cost.size)
    return array


def _expected(cost: Cost, axis: int, lead: str) -> str:
    shapes = [(shape_of(cost)[axis],), *([cost.shape] if isinstance(cost, Grid) else [])]
    return " or ".join(f"({lead}{', '.join(map(str, shape))})" for shape in shapes)


def as_weights(value: ArrayLike, name: str) -> AnyArray:
    """Returns weights, with a single row or column as a vector. Masked ones are 0."""
    array = as_array(value, name, masked=0)
    return array.reshape(-1) if array.ndim == 2 and 1 in array.shape else array


def histogram(weights: ArrayLike | None, name: str, cost: Cost, axis: int) -> AnyArray | None:
    """Returns the weights of one side of a checked cost, as a vector; None stays None."""
    if weights is None:
        return None
    given = as_weights(weights, name)
    array = _flat(given, cost)
    if array.shape != (shape_of(cost)[axis],):
        raise ValueError(
            f"`{name}` must have shape {_expected(cost, axis, '')} to match the cost; got "
            f"{given.shape}. Use jax.vmap for a batch"
        )
    return array


def histograms(measures: ArrayLike, name: str, cost: Cost, axis: int) -> AnyArray:
    """Returns a (k, bins) array of histograms on one side of a checked cost."""
    given = as_array(measures, name, masked=0)
    array = _flat(given, cost)
    array = array[..., 0] if array.shape[2:] == (1,) else array
    if array.ndim != 2 or array.shape[1] != shape_of(cost)[axis] or not len(array):
        raise ValueError(
            f"`{name}` must have shape {_expected(cost, axis, 'k, ')}, one histogram per row; "
            f"got {given.shape}"
        )
    return array


def cast_weights(weights: AnyArray, name: str, dtype: np.dtype) -> Array:
    """Returns weights in `dtype`. A positive one stays positive, however small it is."""
    if isinstance(weights, np.ndarray) and weights.dtype.kind == "f":
        info = np.finfo(dtype)
        largest = float(weights.max())
        if 0 < largest < 1e5 * float(info.tiny) or float(info.max) < largest < math.inf:
            raise ValueError(
                f"`{name}` is beyond the range of {dtype} (its largest weight is {largest:.2g}); "
                "divide it by its sum"
            )
        weights = np.where(weights > 0, np.maximum(weights, 2 * info.tiny), weights)
    return cast(weights, dtype)


def kept_positive(weights: Array, mass: Array) -> Array:
    """Returns `weights`, the positive ones raised until their share of `mass` is in range."""
    least = 1e5 * limits(weights).tiny * mass
    return weights + lax.stop_gradient(jnp.where((weights > 0) & (weights < least), least, 0))


def mass_slack(*weights: AnyArray) -> float:
    """Returns the relative difference between masses that counts as rounding."""
    narrow = [w for w in weights if w.dtype.itemsize < 4 and w.dtype.kind not in "iub"]
    return max([MASS_SLACK, *(float(jnp.finfo(w.dtype).eps) for w in narrow)])


class Remainders(NamedTuple):
    """What narrowing took from the weights, for the solvers whose answers depend on every digit."""

    a: Array
    b: Array
    precision: Array  # the relative error that the weights may have even with these

    @classmethod
    def of(
        cls, a: ArrayLike | None, b: ArrayLike | None, shape: tuple[int, int], dtype: np.dtype
    ) -> "Remainders":
        """Returns them for the caller's weights. Integers and wider floats count as exact."""
        rounding = float(np.finfo(dtype).eps)
        precision = 8 * rounding**2
        parts = []
        for given, size in zip((a, b), shape, strict=True):
            w: Any = np.full(size, 1 / size) if given is None else as_weights(given, "a").ravel()
            if given is not None and w.dtype.kind not in "iub" and w.itemsize <= dtype.itemsize:
                precision = rounding
                w = np.zeros(size)
            w = np.asarray(w, float) if is_readable(w) else w.astype(int)
            with np.errstate(invalid="ignore"):
                parts.append(cast(w - w.astype(dtype).astype(w.dtype), dtype))
        return cls(parts[0], parts[1], np.asarray(precision, dtype))  # type: ignore[arg-type]

    def padded(self, n: int, m: int) -> "Remainders":
        """Returns them for a problem in its size class."""
        if (self.a.size, self.b.size) == (n, m):
            return self
        return self._replace(a=resized(self.a, n, fill=0), b=resized(self.b, m, fill=0))

    def added_to(self, a: Array, b: Array) -> tuple[Pair, Pair]:
        """Returns the weights as double words with equal sums."""
        a, b = lax.optimization_barrier(lax.stop_gradient((a, b)))  # or XLA reorders constants
        return wide.with_equal_sums((a, self.a), (b, self.b))
