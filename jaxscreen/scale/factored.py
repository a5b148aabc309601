"""Kernels whose product is a chain of smaller ones, such as one for each axis of a grid.

A source's *score* is its potential plus epsilon times the logarithm of its weight. Each factor
divides its sums by about their largest terms, and hands those to the next factor as its scores.
So the numbers that are multiplied stay near 1 at any epsilon.

A factor sums over the first axis of a flat array, and puts the targets' axis last. After one
factor for each axis, the axes are back in their order.
"""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.core.exponential import gibbs, with_weights
from jaxscreen.core.kernel import Gibbs, Kernel, Operator, Products, Respond
from jaxscreen.numerics.floats import FORBIDDEN, limits
from jaxscreen.numerics.trees import pytree

# From flat values, and whether to multiply each term by its cost, to flat sums. As a
# `jax.tree_util.Partial`, it is a pytree.
Multiply = Callable[[Array, bool], Array]


class Factors(NamedTuple):
    """`sum(exp((scores - C) / epsilon) * values)` as `exp(top / epsilon) * multiply(values)`."""

    top: Array
    multiply: Multiply
    lost: Array | None = None  # the most that each sum leaves out, for values up to 1


def chain(factors: Sequence[Multiply], values: Array, times_cost: bool) -> Array:
    """Returns the product with all factors. The cost is the sum of the factors' costs."""

    def product(with_cost: int | None) -> Array:
        sums = values
        for k, factor in enumerate(factors):
            sums = factor(sums, k == with_cost)
        return sums

    return jnp.asarray(sum(map(product, range(len(factors))))) if times_cost else product(None)


class Direction(NamedTuple):
    """The sums over one axis of the kernel, at fixed potentials."""

    before: Array
    factors: Factors
    after: Array

    def apply(self, vector: Array, times_cost: bool = False) -> Array:
        def one(column: Array) -> Array:
            return self.after * self.factors.multiply(self.before * column, times_cost)

        return one(vector) if vector.ndim == 1 else jax.vmap(one, 1, 1)(vector)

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

    directions: tuple[Direction, Direction]

    def apply(self, vector: Array, axis: int) -> Array:
        return self.directions[axis].apply(vector)

    def sweep(self, v: Array, respond: Respond, given: Array) -> Products:
        rows = self.directions[1].trusted_sums(v)
        columns = self.directions[0].trusted_sums(respond(rows, given))
        return Products(rows, columns, 2 * limits(v).rounding)


class Factored(Kernel):
    """A kernel whose operations all follow from `factorise`."""

    @abc.abstractmethod
    def factorise(self, scores: Array, epsilon: Array, wanted: Array, axis: int) -> Factors:
        """Returns the factors of the sums over `axis`. Only the `wanted` sums need be accurate."""

    def direction(self, at: Gibbs, axis: int) -> Direction:
        """Returns the sums over `axis`, which need be accurate only at targets with weight."""
        f, g, epsilon, a, b = at.facing(axis)
        scores, before = with_weights(g, b, epsilon)
        factors = self.factorise(scores, epsilon, a > 0, axis)
        return Direction(before, factors, gibbs(f, factors.top, jnp.zeros_like(f), epsilon))

    def absorb(self, at: Gibbs) -> Operator:
        kernel = self.frozen()
        return BothDirections((kernel.direction(at, 0), kernel.direction(at, 1)))

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        scores = jnp.maximum(potential, -FORBIDDEN)
        wanted = jnp.ones(self.shape[1 - axis], bool)
        top, multiply, _ = self.factorise(scores, epsilon, wanted, axis)
        sums = multiply(jnp.ones_like(scores), False)
        return -top - epsilon * jnp.log(jnp.maximum(sums, limits(sums).tiny))
