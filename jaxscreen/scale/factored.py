"""Sums with a kernel that is a chain of smaller ones, such as one for each axis of a grid.

If `C[i, j] = sum_k C_k[i_k, j_k]`, then

    sum_j exp((scores[j] - C[i, j]) / epsilon) * values[j]

can be summed over one index j_k at a time. A source's *score* is its potential plus epsilon times
the logarithm of its weight. Each factor divides its sums by about their largest terms, and hands
those to the next factor as its scores. So the numbers that are multiplied stay near 1 at any
epsilon.

A factor sums over the first axis of a flat array, and puts the targets' axis last. After one factor
for each axis, the axes are back in their order. This module chains factors. There are three ways to
build one: `unstabilised.matrix_factor`, `grids.bands.band_factor`, and whole lines in
`grids.separable`.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxscreen.core.kernel import Gibbs, Kernel, Operator, Products, Respond
from jaxscreen.numerics.exponential import gibbs, with_weights
from jaxscreen.numerics.floats import FORBIDDEN, limits
from jaxscreen.numerics.trees import pytree

# From flat values, and whether to multiply each term by its cost, to flat sums. As a
# `jax.tree_util.Partial`, it is a pytree.
Multiply = Callable[[Array, Any], Array]


class Factors(NamedTuple):
    """`sum(exp((scores - C) / epsilon) * values)` as `exp(top / epsilon) * multiply(values)`."""

    top: Array
    multiply: Multiply
    lost: Any = None  # the most that each sum leaves out, for values up to 1


def _scan(step: Callable, carry: Any, items: Any) -> tuple[Any, Any]:
    """Returns `lax.scan` over stacked items, or the same for a tuple of unlike ones."""
    if not isinstance(items, tuple):
        return lax.scan(step, carry, items)
    results = []
    for item in items:
        carry, result = step(carry, item)
        results.append(result)
    return carry, tuple(results)


@partial(jax.jit, static_argnums=3)  # so that it is traced once
def _chain(factors: Any, axes: Array, values: Array, times_cost: bool) -> Array:
    """Returns the product of `values` with all factors in turn.

    The cost is the sum of the factors' costs. So with `times_cost`, this adds up one product for
    each axis, in which only that axis's factor is multiplied by its cost.
    """

    def step(carry: tuple[Array, Array], factor: Multiply) -> tuple[Any, None]:
        sums, countdown = carry
        return (factor(sums, times_cost and countdown == 0), countdown - 1), None

    def product(axis_with_cost: Array) -> Array:
        return _scan(step, (values, axis_with_cost), factors)[0][0]

    return jax.vmap(product)(axes).sum(0) if times_cost else product(axes[0])


def by_axes(factor_of: Callable[..., Factors], axes: Any, scores: Array, epsilon: Array) -> Factors:
    """Returns the factors of a cost that is a sum over a grid's axes, given the cost along each.

    `factor_of(cost, scores, epsilon, lost)` adds to what the earlier factors have `lost`. Axes that
    are stacked in an array share one copy of it in the program.
    """

    def step(carry: tuple[Array, Array], cost: Array) -> tuple[Any, Multiply]:
        scores, lost = carry
        top, multiply, lost = factor_of(cost, scores, epsilon, lost)
        return (top, lost), multiply

    (top, lost), factors = _scan(step, (scores, jnp.zeros_like(scores)), axes)
    return Factors(top, Partial(_chain, factors, jnp.arange(len(axes))), lost)


class Direction(NamedTuple):
    """The sums over one axis of the kernel, at fixed potentials."""

    before: Array  # for each source, the part of its weight and potential that its score leaves out
    factors: Factors
    after: Array  # for each target, `exp((potential + top) / epsilon)`

    def apply(self, vector: Array, times_cost: bool = False) -> Array:
        """Returns the kernel's product with a vector, or with each column of a matrix."""

        def one(column: Array) -> Array:
            return self.after * self.factors.multiply(self.before * column, times_cost)

        return one(vector) if vector.ndim == 1 else jax.vmap(one, 1, 1)(vector)

    @jax.jit  # so that it is traced once
    def trusted_sums(self, scalings: Array) -> Array:
        """Returns `apply`, with 0 for a sum that may have lost more than its rounding error."""
        sums = self.apply(scalings)
        if self.factors.lost is None:
            return sums
        lost = self.after * self.factors.lost * jnp.max(self.before * scalings)
        return jnp.where(lost > limits(sums).rounding * sums, 0, sums)


@pytree
class BothDirections(Operator):
    """A factored kernel with its potentials absorbed."""

    down: Direction  # sums over the rows, for each column
    across: Direction  # sums over the columns, for each row

    def apply(self, vector: Array, axis: int) -> Array:
        return (self.across if axis else self.down).apply(vector)

    def sweep(self, v: Array, respond: Respond, given: Array) -> Products:
        rows = self.across.trusted_sums(v)
        columns = self.down.trusted_sums(respond(rows, given))
        # Each of the two products may have left out one rounding error of its sums.
        return Products(rows, columns, skipped=2 * limits(v).rounding)


class Factored(Kernel):
    """A kernel whose operations all follow from `factorise`."""

    @abc.abstractmethod
    def factorise(self, scores: Array, epsilon: Array, wanted: Array | None, axis: int) -> Factors:
        """Returns the factors of the sums over `axis`. Only the `wanted` sums need be accurate."""

    def direction(self, at: Gibbs, axis: int = 1) -> Direction:
        """Returns the sums over `axis`, which need be accurate only at targets with weight."""
        f, g, epsilon, a, b = at.facing(axis)
        scores, before = with_weights(g, b, epsilon)
        factors = self.factorise(scores, epsilon, a > 0, axis)
        return Direction(before, factors, gibbs(f, factors.top, 0, epsilon))

    def absorb(self, at: Gibbs) -> Operator:
        return BothDirections(self.direction(at, 0), self.direction(at, 1))

    def softmin(self, potential: Array, epsilon: Array, axis: int = 1) -> Array:
        """Returns the soft minimum, from the factors' `top` and their sums of ones."""
        scores = jnp.maximum(potential, -FORBIDDEN)
        top, multiply, _ = self.factorise(scores, epsilon, None, axis)
        sums = multiply(jnp.ones_like(scores), False)
        return -top - epsilon * jnp.log(jnp.maximum(sums, limits(sums).tiny))
