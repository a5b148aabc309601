"""Sums by matrix products: fast, but terms far below the largest underflow.

The potentials scale the vectors, as in Sinkhorn's textbook form. Both operands are scaled up by
`exp(headroom)`, to use the whole range of exponents, and each sum comes with a bound on what it
lost. The caller decides whether that matters.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxscreen.core.dense import Dense
from jaxscreen.core.kernel import Gibbs, Kernel, allowed
from jaxscreen.device import profile
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import FORBIDDEN, limits
from jaxscreen.numerics.sums import dot, largest
from jaxscreen.numerics.trees import pytree
from jaxscreen.scale.factored import Factored, Factors, by_axes

_EMPTY = -FORBIDDEN / 16  # a largest score below this is that of sources without mass


def _headroom(cost: Array) -> float:
    """Returns the logarithm of the largest operands whose products can be summed."""
    bounds = limits(cost)
    return (bounds.cap + bounds.high - math.log(max(cost.shape))) / 2


def _scaled_up(gain: Array, cost: Array, epsilon: Array) -> Array:
    """Returns `exp(gain / epsilon + headroom)`, for a gain of at most 0."""
    return gibbs(gain, _headroom(cost) * epsilon, 0, epsilon)


def _sums(
    matrix: Array, cost: Array, before: Array, after: Array, values: Array, times_cost: Any
) -> Array:
    """Returns the sums over the first axis of `matrix`. No operand may exceed the headroom."""
    tiny = limits(values).tiny
    size = largest(jnp.abs(values)) + tiny
    lines = before * (values / size).reshape(before.shape)
    if times_cost is not False:
        factor = jnp.where(times_cost, allowed(cost), 1)
        most = jnp.max(jnp.abs(factor)) + tiny
        matrix *= factor / most
        size *= most
    return (dot(lines.T, matrix) * after).ravel() * size


def _transposed_sums(matrix: Array, cost: Array, *rest: Any) -> Array:
    """Returns `_sums` over the second axis. XLA folds a transpose that is next to its product."""
    return _sums(matrix.T, cost.T, *rest)


def _factor(
    sums: Callable, matrix: Array, cost: Array, gain: Array, offset: Array, epsilon: Array
) -> Factors:
    """Returns the factor for `exp(offset / epsilon) * (exp(gain / epsilon).T @ matrix)`."""
    headroom = _headroom(cost)
    before = _scaled_up(gain, cost, epsilon)
    underflow = 3 * len(gain) * limits(gain).tiny * math.exp(headroom)
    most = dot(before.T, matrix if sums is _sums else matrix.T) + underflow
    empty = offset < _EMPTY
    top = jnp.where(empty, -FORBIDDEN, offset + epsilon * (jnp.log(most) - 2 * headroom))
    after = jnp.where(empty, 0, gibbs(offset, -top, 2 * headroom * epsilon, epsilon))
    multiply = Partial(sums, matrix, cost, before, after)
    return Factors(top.ravel(), multiply, underflow * after.ravel())


@jax.jit
def matrix_factor(cost: Array, scores: Array, epsilon: Array, lost: Array) -> Factors:
    """Returns the factor of one axis of a grid, with one matrix for all lines.

    A potential for each line and one for each source are first taken out of the scores. That
    covers translations and dilations, so only what remains has to fit the range.
    """
    # Multiples of a power of two add up without rounding.
    unit = jnp.ldexp(jnp.ones_like(epsilon), jnp.frexp(epsilon)[1] - 2)

    def highest(x: Array, axis: int) -> Array:
        top = jnp.max(x, axis, keepdims=True)
        return jnp.where(top < _EMPTY, 2 * _EMPTY, jnp.ceil(top / unit) * unit)

    lines = scores.reshape(len(cost), -1)
    by_line = highest(lines, 0)
    by_source = highest(lines - by_line, 1)
    by_target = highest(by_source - cost, 0)
    matrix = _scaled_up((by_source - by_target) - cost, cost, epsilon)
    gain = lines - (by_line + by_source)
    top, multiply, own = _factor(_sums, matrix, cost, gain, by_line.T + by_target, epsilon)
    return Factors(top, multiply, own + multiply(lost, False))


def is_small_grid(kernel: Kernel) -> bool:
    """Returns whether a separable grid needs no multiscale start, nor its batches any groups."""
    return kernel.work <= profile().small_grid


@pytree
class Unstabilised(Factored):
    """A kernel at one epsilon, with matrix products alone. A whole batch can share it."""

    exact: Any  # a dense kernel, or a small separable one
    least: Any = None  # of a dense cost
    entries: Array | None = None  # `exp((least - cost) / epsilon + headroom)`

    @classmethod
    def of(cls, kernel: Kernel, epsilon: Array) -> "Unstabilised | None":
        """Returns None for a kernel that has no such form."""
        if isinstance(kernel, Dense):
            least = jnp.minimum(jnp.min(kernel.cost), FORBIDDEN / 32)
            return cls(kernel, least, _scaled_up(least - kernel.cost, kernel.cost, epsilon))
        return cls(kernel) if kernel.costs_by_axis() and is_small_grid(kernel) else None

    @property
    def shape(self) -> tuple[int, int]:
        return self.exact.shape

    @property
    def work(self) -> int:
        return self.exact.work

    def factorise(self, scores: Array, epsilon: Array, wanted: Array | None, axis: int) -> Factors:
        if self.entries is None:
            return by_axes(matrix_factor, self.exact.facing(1 - axis).axes, scores, epsilon)
        top = largest(scores)
        sums = _transposed_sums if axis else _sums
        gain = scores[:, None] - top
        return _factor(sums, self.entries, self.exact.cost, gain, top - self.least, epsilon)

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        return self.direction(at, axis).apply(vector, times_cost)

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        return self.exact.minimum(potential, axis, support)

    def rows(self, indices: Array) -> Array:
        return self.exact.rows(indices)
