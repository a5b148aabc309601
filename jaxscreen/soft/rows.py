"""From an array and an axis to rows of values in [0, 1], which every soft function works on."""

import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.geometry.centring import moved_back
from jaxscreen.numerics.arrays import AnyArray, ArrayLike, Scalar, as_array, cast, float_dtype
from jaxscreen.numerics.floats import limits, nan_if
from jaxscreen.validation import checks

EPSILON = 1e-2
_ROOM = 16  # a width is held as this part of itself, so that it and its inverse stay in range


class Given(NamedTuple):
    """The arguments that all soft functions share, with their shapes checked."""

    x: Array
    epsilon: Array
    axis: int  # from 0
    frame: Any  # None, or each row's origin and unit before narrowing

    @classmethod
    def of(cls, x: ArrayLike, epsilon: Scalar, axis: int) -> "Given":
        array = as_array(x, "x")
        if not isinstance(axis, numbers.Integral) or not -array.ndim <= axis < array.ndim:
            raise ValueError(
                f"`axis` must be one static axis of `x`, whose shape is {array.shape}; got {axis!r}"
            )
        if array.shape[axis] == 0:
            raise ValueError(f"`x` is empty along `axis` (shape {array.shape}); give it a value")
        checks.require_finite(x=array)
        dtype = float_dtype(array)
        array, frame = _in_own_frame(array, axis, dtype)
        epsilon = checks.scalar(epsilon, "epsilon", dtype)
        return cls(cast(array, dtype), epsilon, int(axis) % array.ndim, frame)

    def moved_back(self, values: Array, keepdims: bool = True) -> Array:
        """Returns values that were computed from `x`, in the caller's units."""
        if self.frame is None or not values.size:
            return values
        origin, unit = self.frame if keepdims else self.frame.squeeze(self.axis + 1)
        return moved_back(values * unit, origin)


def _in_own_frame(x: AnyArray, axis: int, dtype: np.dtype) -> tuple[AnyArray, Any]:
    """Returns `x` measured from each row's origin and in its unit, with those two stacked.

    Values such as timestamps would otherwise lose their differences. Any that `dtype` can hold come
    back as they are, with None.
    """
    if x.dtype.itemsize < dtype.itemsize or x.dtype == dtype:
        return x, None
    least = x.min(axis, keepdims=True)
    if isinstance(x, Array):  # only integers get here, whose differences fit without a sign
        steps = (x - least).view(f"u{x.dtype.itemsize}")
        return steps, jnp.stack([least, jnp.ones_like(least)]).astype(dtype)
    width = x.max(axis, keepdims=True) - least.astype(float)
    frame = np.stack([least, np.where(width > 0, width, 1)])
    return (x - frame[0]) / frame[1], frame


class Rows(NamedTuple):
    """Values along the last axis, as `_ROOM * (least + width * plain)`."""

    plain: Array  # in [0, 1], with the other two taken as constants
    least: Array
    width: Array
    error_code: Array

    @classmethod
    def of(cls, x: Array, epsilon: Array, axis: int) -> "Rows":
        """Returns the rows along `axis`. One that is not finite is all NaN."""
        x = jnp.moveaxis(x, axis, -1)
        not_finite = ~jnp.isfinite(x).all(-1, keepdims=True)
        bad_epsilon = ~((epsilon > 0) & jnp.isfinite(epsilon))
        error_code = checks.first_error(values=not_finite.any(), epsilon=bad_epsilon)
        x = nan_if(x, not_finite | bad_epsilon) / _ROOM
        fixed = lax.stop_gradient(x)
        least = fixed.min(-1, keepdims=True)
        width = fixed.max(-1, keepdims=True) - least
        # A constant row has no scale, so it keeps its units. Its gradient then breaks the tie.
        width = jnp.where(width < _narrowest(x), 1 / _ROOM, width)
        return cls((x - least) / width, least, width, error_code)

    @property
    def scaled(self) -> Array:
        """`plain` again, with the derivative that follows each row's least and largest value."""
        least = self.plain.min(-1, keepdims=True)
        width = self.plain.max(-1, keepdims=True) - least
        is_constant = width < 0.5
        return (self.plain - least) / jnp.where(is_constant, 1, width)

    def in_units(self, plain: Array) -> Array:
        """Returns the values that these `plain` ones stand for."""
        return _ROOM * (self.least + self.width * plain)


def _narrowest(x: Array) -> float:
    """Returns the width below which a row counts as constant, since its slopes could overflow."""
    return limits(x).tiny / limits(x).rounding
