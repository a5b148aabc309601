"""Sums by matrix products: fast, but terms far below the largest underflow.

The potentials scale the vectors, as in Sinkhorn's textbook form. Both operands are scaled up by
`exp(headroom)`, to use the whole range of exponents, and each sum comes with a bound on what it
lost. The caller decides whether that matters.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxscreen.core.dense import Dense
from jaxscreen.core.exponential import gibbs
from jaxscreen.core.kernel import Gibbs, Kernel, allowed
from jaxscreen.numerics.floats import FORBIDDEN, limits
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import pytree
from jaxscreen.scale.factored import Factored, Factors, Multiply, chain

_EMPTY = -FORBIDDEN / 16  # a largest score below this is that of sources without mass


def _headroom(cost: Array) -> float:
    """Returns the logarithm of the largest operands whose products can be summed."""
    return (limits(cost).cap + limits(cost).high - math.log(max(cost.shape))) / 2


def _scaled_up(gain: Array, cost: Array, epsilon: Array) -> Array:
    """Returns `exp(gain / epsilon + headroom)`, for a gain of at most 0."""
    return gibbs(gain, _headroom(cost) * epsilon, jnp.zeros_like(epsilon), epsilon)


def _sums(
    matrix: Array,
    cost: Array,
    before: Array,
    after: Array,
    values: Array,
    times_cost: bool,
    axis: int = 0,
) -> Array:
    """Returns the sums over `axis` of `matrix`. No operand may exceed the headroom."""
    tiny = limits(values).tiny
    size = jnp.max(jnp.abs(values)) + tiny
    lines = before * (values / size).reshape(before.shape)
    if times_cost:
        largest = jnp.max(jnp.abs(allowed(cost))) + tiny
        matrix *= allowed(cost) / largest
        size *= largest
    return (dot(lines.T, matrix.T if axis else matrix) * after).ravel() * size


def _factor(
    matrix: Array, cost: Array, gain: Array, offset: Array, epsilon: Array, axis: int = 0
) -> Factors:
    """Returns the factor for the sums `exp(offset / epsilon) * (exp(gain / epsilon).T @ matrix)`."""
    headroom = _headroom(cost)
    before = _scaled_up(gain, cost, epsilon)
    underflow = 3 * len(gain) * limits(gain).tiny * math.exp(headroom)
    most = dot(before.T, matrix.T if axis else matrix) + underflow
    empty = offset < _EMPTY
    top = jnp.where(empty, -FORBIDDEN, offset + epsilon * (jnp.log(most) - 2 * headroom))
    after = jnp.where(empty, 0, gibbs(offset, -top, 2 * headroom * epsilon, epsilon))
    multiply = Partial(partial(_sums, axis=1) if axis else _sums, matrix, cost, before, after)
    return Factors(top.ravel(), multiply, underflow * after.ravel())


@jax.jit
def _axis_factor(cost: Array, scores: Array, epsilon: Array) -> Factors:
    """Returns the factor of one axis of a grid.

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
    return _factor(matrix, cost, lines - (by_line + by_source), by_line.T + by_target, epsilon)


def by_matrices(axes: Sequence[Array], scores: Array, epsilon: Array) -> Factors:
    """Returns the factors of a cost that is a sum over a grid's `axes`: one matrix for each."""
    factors: list[Multiply] = []
    lost = None
    for cost in axes:
        scores, multiply, own = _axis_factor(cost, scores, epsilon)
        lost = own if lost is None else own + multiply(lost, False)
        factors.append(multiply)
    return Factors(scores, Partial(chain, factors), lost)


@pytree
class Unstabilised(Factored):
    """A kernel at one epsilon, with matrix products alone. A whole batch can share it."""

    exact: Kernel
    least: Array | None = None  # of a dense cost
    entries: Array | None = None  # `exp((least - cost) / epsilon + headroom)`

    @classmethod
    def of(cls, kernel: Kernel, epsilon: Array) -> "Unstabilised | None":
        """Returns the form of a dense kernel or of a small separable one; None for any other."""
        if isinstance(kernel, Dense):
            least = jnp.minimum(jnp.min(kernel.cost), FORBIDDEN / 32)
            return cls(kernel, least, _scaled_up(least - kernel.cost, kernel.cost, epsilon))
        return cls(kernel) if getattr(kernel, "is_small", False) else None

    @property
    def shape(self) -> tuple[int, int]:
        return self.exact.shape

    def factorise(self, scores: Array, epsilon: Array, wanted: Array, axis: int) -> Factors:
        if self.entries is None:
            return by_matrices(self.exact.axes, scores, epsilon)  # type: ignore[attr-defined]
        top = jnp.max(scores)
        gain = scores[:, None] - top
        return _factor(self.entries, self.exact.matrix(), gain, top - self.least, epsilon, axis)  # type: ignore[operator]

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        return self.direction(at, axis).apply(vector, times_cost)

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        return self.exact.minimum(potential, axis, support)

    def rows(self, indices: Array) -> Array:
        return self.exact.rows(indices)


# Until the barycenters stop importing these.
Bounded = Scaled = type(None)


def unstabilised(kernel: Kernel, epsilon: Array) -> None:
    return None
