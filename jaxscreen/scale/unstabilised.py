"""Kernel sums by plain matrix products: fast, but terms far below the largest underflow.

The potentials scale the vectors, as in Sinkhorn's textbook form:

    sum_s exp((scores[s] - cost[s, t]) / epsilon) = exp(scores / epsilon) @ exp(-cost / epsilon)

`Offsets` are taken out first, so that neither operand is above 1. Both are then scaled up by
`exp(headroom)`, to use the whole range of exponents. Each sum comes with a bound on what it lost,
and the caller decides whether that matters.

`barycenters/matrices.py` takes out the same `Offsets`, but builds other factors from them. Its
docstring lists the differences.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
# A dense cost's least entry is capped at this, so that forbidden pairs always have a kernel of 0.
_HIGHEST_LEAST = FORBIDDEN / 32
_UNDERFLOWS = 3  # ways to lose a term: either operand can underflow, and so can their product

# From an array and an axis to its largest entries along that axis, which is kept.
Maximum = Callable[[Array, int], Array]


class Offsets(NamedTuple):
    """What is taken out of `scores[s, l] - cost[s, t]` to bring its exponential into range.

    Here s is the source along line l, and t is the target. With

        vector[s, l] = scores[s, l] - line[l] - source[s]
        matrix[s, t] = source[s] - cost[s, t] - target[t]

    neither is above 0, and `scores - cost = vector + matrix + line + target`. So the sums over s
    for all lines are one product of `exp(vector)` with `exp(matrix)`. The offsets cover
    translations and dilations of the measures, and only what remains has to fit a float's range.
    """

    line: Array  # (..., 1, l)
    source: Array | float  # (..., s, 1)
    target: Array  # (..., 1, t)


def offsets_of(
    scores: Array,
    cost: Array,
    maximum: Maximum,
    *,
    target_maximum: Maximum | None = None,
    per_source: bool = True,
) -> Offsets:
    """Returns the offsets for (..., s, l) scores and a (..., s, t) cost.

    Args:
        scores, cost: in the same units.
        maximum: it may round upwards, and must give a finite value where there is no mass.
        target_maximum: takes its place for the targets.
        per_source: without it the sources' offsets are 0, so the matrix ignores the scores.
    """
    line = maximum(scores, -2)
    source = maximum(scores - line, -1) if per_source else 0
    target = (target_maximum or maximum)(source - cost, -2)
    return Offsets(line, source, target)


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
    """Returns `((before * values).T @ matrix) * after`, flattened.

    No operand may exceed the headroom, so `values` and the cost are divided by their largest sizes
    first. With `times_cost`, each entry of the matrix is multiplied by its cost.
    """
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
    """Returns the factor for `exp(offset / epsilon) * (exp(gain / epsilon).T @ matrix)`.

    `matrix` is already scaled up by the headroom, and `sums` is `_sums` or `_transposed_sums`. The
    factor's `top` is set so that no sum exceeds about 1 for values up to 1.
    """
    headroom = _headroom(cost)
    before = _scaled_up(gain, cost, epsilon)
    underflow = _UNDERFLOWS * len(gain) * limits(gain).tiny * math.exp(headroom)
    most = dot(before.T, matrix if sums is _sums else matrix.T) + underflow
    empty = offset < _EMPTY
    top = jnp.where(empty, -FORBIDDEN, offset + epsilon * (jnp.log(most) - 2 * headroom))
    after = jnp.where(empty, 0, gibbs(offset, -top, 2 * headroom * epsilon, epsilon))
    multiply = Partial(sums, matrix, cost, before, after)
    return Factors(top.ravel(), multiply, underflow * after.ravel())


@jax.jit
def matrix_factor(cost: Array, scores: Array, epsilon: Array, lost: Array) -> Factors:
    """Returns the factor of one axis of a grid, with one matrix for all lines.

    `cost` is indexed by (source, target). `lost` is what the earlier axes may have lost. It is
    carried through this product and added to this axis's own bound.
    """
    # Multiples of a power of two add up without rounding. This one is at most half of epsilon.
    unit = jnp.ldexp(jnp.ones_like(epsilon), jnp.frexp(epsilon)[1] - 2)

    def highest(x: Array, axis: int) -> Array:
        top = jnp.max(x, axis, keepdims=True)
        return jnp.where(top < _EMPTY, 2 * _EMPTY, jnp.ceil(top / unit) * unit)

    lines = scores.reshape(len(cost), -1)
    by_line, by_source, by_target = offsets_of(lines, cost, highest)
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
        """Returns the kernel in this form, or None unless it is dense or a small separable grid."""
        if isinstance(kernel, Dense):
            least = jnp.minimum(jnp.min(kernel.cost), _HIGHEST_LEAST)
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
