"""Floating-point limits and small array helpers that every layer shares."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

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
    """Limits for the dtype of `like`."""
    info = jnp.finfo(like.dtype)
    span = math.log(float(info.max)) / 88.7
    rounding = float(info.eps)
    return Limits(
        22 * span, 52 * span, -62 * span, 32 * span, 1e-5 * rounding, float(info.tiny), rounding
    )


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """A field of a `pytree` class that belongs to the compiled program."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that JAX can trace. `static()` fields are not leaves."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def dot(x: Array, y: Array) -> Array:
    """`x @ y` at full precision; accelerators otherwise round the inputs to TF32 or bfloat16."""
    return jnp.matmul(x, y, precision=lax.Precision.HIGHEST)


def weighted_sum(values: Array, weights: Array) -> Array:
    """`values @ weights` for a vector of weights, accurate at any length.

    On a CPU a product is one library call where `sum` is three kernels, but it adds its terms in
    order, which costs digits in a long sum.
    """
    return dot(values, weights) if weights.size <= 2**14 else jnp.sum(values * weights, axis=-1)


def total(array: Array) -> Array:
    """The sum of all entries."""
    return weighted_sum(array.ravel(), jnp.ones(array.size, array.dtype))


def sum_along(array: Array, axis: int) -> Array:
    """`sum` over axis 0 or 1 of a matrix of kernel entries.

    On a CPU, XLA would split the exponential between several passes to fuse its end into `sum`.
    """
    ones = jnp.ones(array.shape[axis], array.dtype)
    return dot(array, ones) if axis else dot(ones, array)


def along(weights: Array, like: Array) -> Array:
    """Add trailing axes to `weights` so that it scales the rows of `like`."""
    return weights.reshape(weights.shape + (1,) * (like.ndim - weights.ndim))


def safe_log(x: Array, at_zero: float = -math.inf) -> Array:
    """The logarithm, with a chosen value and a zero derivative at 0."""
    zero = x <= 0
    return jnp.where(zero, at_zero, jnp.log(jnp.where(zero, 1, x)))


def safe_divide(x: Array, y: Array) -> Array:
    """`x / y`, or 0 where `y` is 0."""
    zero = y == 0
    return jnp.where(zero, 0, x / jnp.where(zero, 1, y))


def safe_sqrt(x: Array) -> Array:
    """The square root, with value and derivative 0 at and below 0."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def below_overflow(x: Array) -> Array:
    """`x`, lowered to where `exp(x)` is finite. A zero weight times inf would be NaN."""
    bounds = limits(x)
    return jnp.minimum(x, bounds.cap + bounds.high)


def log_mean_exp(x: Array, weights: Array) -> Array:
    """`log sum(weights * exp(x))`, whatever `x` holds under a zero weight; 0 if all are zero."""
    top = lax.stop_gradient(jnp.max(jnp.where(weights > 0, x, -FORBIDDEN)))
    top = jnp.where(top <= -FORBIDDEN, 0, top)
    return top + safe_log(jnp.sum(weights * jnp.exp(jnp.minimum(x - top, limits(x).cap))), 0.0)


def with_leaves(tree: T, positions: Sequence[int], values: Sequence[Any]) -> T:
    """`tree` with the leaves at these positions replaced."""
    leaves, structure = jax.tree.flatten(tree)
    given = dict(zip(positions, values, strict=True))
    return jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)])


def select(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), yes, no)


@jax.custom_batching.custom_vmap
def any_member(flag: Array) -> Array:
    """`flag`, or under `vmap` one unbatched flag that holds if it does for any member."""
    return flag


@any_member.def_vmap
def _any_member_rule(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_member(jnp.any(flag, axis=0)), False


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition` holds, else `value`.

    Under `vmap`, a plain `lax.cond` always runs `change`. This does only if a member needs it.
    """
    return lax.cond(
        any_member(condition), lambda x: select(condition, change(x), x), lambda x: x, value
    )


def zeros_like_result(function: Callable[[], T]) -> T:
    """Zeros in the shape of `function()`, to start a loop without a second copy of it."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function))


def spoil(value: Array, condition: Array) -> Array:
    """NaN where `condition` holds. A product, so that the gradient is NaN as well."""
    return value * jnp.where(condition, jnp.nan, 1).astype(value.dtype)
