"""Sums by plain matrix products: fast, but terms far below the largest underflow.

The potentials scale the vectors. Every operand is lifted, to use the whole range of exponents, and
each product comes with a bound on what it lost. The caller decides whether that matters.
"""

import abc
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.dense import Dense
from jaxscreen.core.exponential import gibbs, with_weights
from jaxscreen.core.kernel import Gibbs, Kernel, Operator, Products, Respond, allowed
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import pytree


def lift_for(like: Array, terms: int) -> tuple[float, float]:
    """The logarithm of the operands' largest entries, and the most that a product then loses."""
    lift = (limits(like).cap + limits(like).high - math.log(terms)) / 2
    return lift, 3 * terms * limits(like).tiny * math.exp(lift)


class Scaled(NamedTuple):
    """One direction of a rough kernel, at fixed potentials of the side that is summed over."""

    before: Array  # scales the vector
    level: Array  # the potential that has been taken out of the sums
    sizes: Array  # the products with `abs(before)`
    floor: Array | float  # the most that they can have lost
    matrices: tuple[Array, ...] = ()  # those that depend on the potentials
    between: tuple[Array, ...] = ()  # the square roots of the scalings between them


class Rough(abc.ABC):
    """`exp(-C / epsilon)` as one matrix, or as one per axis."""

    epsilon: Array

    @property
    @abc.abstractmethod
    def lift(self) -> float:
        """As from `lift_for`."""

    @abc.abstractmethod
    def scale(self, potential: Array, weights: Array, axis: int) -> Scaled:
        """Prepare for sums of `weights * exp(potential / epsilon)` times a vector."""

    @abc.abstractmethod
    def multiply(self, scaled: Scaled, vector: Array, axis: int, times_cost: bool) -> Pair:
        """The product with the lifted matrices, and a factor that it has been divided by."""

    def before(self, scores: Array, rest: Array, top: Array) -> Array:
        """Lifted scalings for what `folded` gave. Only points without weight get 0."""
        lifted = gibbs(scores, -top, -self.lift * self.epsilon, self.epsilon)
        return rest * jnp.maximum(lifted, 2 * limits(lifted).tiny)

    def after(self, scaled: Scaled, potential: Array) -> Array:
        """Turns products into sums at this potential. It is applied twice, for a wider range."""
        root = gibbs(potential, scaled.level, self.lift * self.epsilon, 2 * self.epsilon)
        return root * math.exp(-self.lift / 2)

    def sums(
        self, scaled: Scaled, after: Array, vector: Array, axis: int, times_cost: bool = False
    ) -> Pair:
        """The sums for one vector, and for each a bound on what it lost."""
        vector = jnp.where(scaled.before == 0, 0, vector)
        size = jnp.maximum(jnp.max(jnp.abs(vector)), limits(vector).tiny)
        sums, unit = self.multiply(scaled, scaled.before * (vector * (1 / size)), axis, times_cost)
        return sums * after * after * (size * unit), scaled.floor * after * after * size

    def softmin(self, scaled: Scaled) -> Pair:
        """A lower bound on the soft minima, and which of them are exact up to rounding."""
        logs = jnp.log(scaled.sizes + scaled.floor) - 2 * self.lift
        exact = ~(scaled.sizes * limits(logs).rounding < scaled.floor)
        return -scaled.level - self.epsilon * logs, exact


@pytree
class RoughMatrix(Rough):
    """One matrix, which all vectors of a batch share, so that their products are one."""

    cost: Array
    least: Array
    lifted: Array
    epsilon: Array

    @classmethod
    def of(cls, cost: Array, epsilon: Array) -> "RoughMatrix":
        least, lift = jnp.minimum(jnp.min(cost), FORBIDDEN / 4), lift_for(cost, max(cost.shape))[0]
        return cls(cost, least, gibbs(least, -cost, -lift * epsilon, epsilon), epsilon)

    @property
    def lift(self) -> float:
        return lift_for(self.cost, max(self.cost.shape))[0]

    def scale(self, potential: Array, weights: Array, axis: int) -> Scaled:
        scores, rest = with_weights(potential, weights, self.epsilon)
        top, floor = jnp.max(scores), lift_for(self.cost, max(self.cost.shape))[1]
        scaled = Scaled(self.before(scores, rest, top), top - self.least, top, floor)
        return scaled._replace(sizes=self.multiply(scaled, jnp.abs(scaled.before), axis, False)[0])

    def multiply(self, scaled: Scaled, vector: Array, axis: int, times_cost: bool) -> Pair:
        matrix, unit = self.lifted, jnp.ones_like(self.least)
        if times_cost:
            unit = jnp.max(jnp.abs(allowed(self.cost))) + limits(vector).tiny
            matrix *= allowed(self.cost) / unit
        return dot(matrix, vector) if axis else dot(vector, matrix), unit


def unstabilised(kernel: Kernel, epsilon: Array) -> Rough | None:
    """Returns the kernel as plain matrix products, if it has such a form."""
    if isinstance(kernel, Dense):
        return RoughMatrix.of(kernel.cost, epsilon)
    return kernel.rough(epsilon) if hasattr(kernel, "rough") else None


class Bounded(Operator):
    """An operator that leaves out terms, and bounds them."""

    @abc.abstractmethod
    def bounded(self, vector: Array, axis: int) -> Pair:
        """Returns `apply`, and a bound on what it left out of each sum."""

    def apply(self, vector: Array, axis: int) -> Array:
        return self.bounded(vector, axis)[0]

    def sweep(self, v: Array, respond: Respond, given: Array) -> Products:
        rounding = limits(v).rounding

        def sure(vector: Array, axis: int) -> Array:
            sums, lost = self.bounded(vector, axis)
            return jnp.where(lost > rounding * sums, 0, sums)

        rows = sure(v, 1)
        return Products(rows, sure(respond(rows, given), 0), 2 * rounding)


@pytree
class RoughOperator(Bounded):
    """Both directions of a rough kernel."""

    rough: Rough
    directions: tuple[tuple[Scaled, Array], ...]  # with their `after`

    @classmethod
    def of(cls, rough: Rough, at: Gibbs) -> "RoughOperator":
        down, across = rough.scale(at.f, at.a, 0), rough.scale(at.g, at.b, 1)
        return cls(rough, ((down, rough.after(down, at.g)), (across, rough.after(across, at.f))))

    def bounded(self, vector: Array, axis: int) -> Pair:
        return self.rough.sums(*self.directions[axis], vector, axis)


@pytree
class Shared(Kernel):
    """A kernel at one epsilon with rough products alone, for the first attempt at a batch.

    A sum that has lost too much looks like an empty one.
    """

    whole: Kernel
    products: Rough

    may_materialise = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        scaled, after = RoughOperator.of(self.products, at).directions[axis]
        return self.products.sums(scaled, after, vector, axis, times_cost)[0]

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        scaled = self.products.scale(potential, jnp.ones_like(potential), axis)
        c_transform, exact = self.products.softmin(scaled)
        return jnp.where(exact, c_transform, FORBIDDEN)

    def absorb(self, at: Gibbs) -> Operator:
        return RoughOperator.of(self.products, at)

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        return self.whole.minimum(potential, axis, support)

    def rows(self, rows: Array) -> Array:
        return self.whole.rows(rows)

    def probe(self, a: Array, b: Array) -> Array:
        return self.whole.probe(None, None)  # once for all
