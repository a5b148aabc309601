"""One dense kernel for a whole batch of histograms.

The potentials scale the vectors and never enter the matrix, so under `vmap` every product
is a matrix product with the same matrix.
"""

import jax.numpy as jnp
from jax import Array

from jaxscreen.kernels.base import Gibbs, Lazy, Operator, allowed, gibbs
from jaxscreen.kernels.dense import Dense
from jaxscreen.numerics.floats import FORBIDDEN, dot, limits, pytree, safe_log


def _headroom(like: Array) -> float:
    """The logarithm by which kernel and vectors are lifted, to use the whole exponent range."""
    return 0.7 * limits(like).cap


@pytree
class SharedDense(Dense):
    """A dense cost and its kernel at one epsilon. A sum that underflows looks like an empty one."""

    least: Array
    lifted: Array

    @classmethod
    def of(cls, cost: Array, epsilon: Array) -> "SharedDense":
        least = jnp.min(cost)
        return cls(cost, least, gibbs(least, _headroom(cost) * epsilon, cost, epsilon))

    def _sums(self, matrix: Array, log_vector: Array, axis: int) -> tuple[Array, Array]:
        """Products with `exp(log_vector)`, and the logarithm of the factor taken out of them."""
        shift = jnp.max(log_vector) - _headroom(log_vector)
        vector = jnp.exp(log_vector - shift)
        sums = dot(matrix, vector) if axis else dot(vector, matrix)
        return sums, shift - _headroom(log_vector)

    def log_sums(self, log_vector: Array, axis: int, floor: bool = False) -> Array:
        """`log(exp((least - C) / epsilon) @ exp(log_vector))`; finite if `floor` is set."""
        sums, shift = self._sums(self.lifted, log_vector, axis)
        if floor:
            return jnp.log(jnp.maximum(sums, limits(sums).tiny)) + shift
        log_sums = safe_log(sums)
        return jnp.where(log_sums < limits(sums).low / 2, -jnp.inf, log_sums + shift)

    def exponents(self, at: Gibbs, axis: int) -> tuple[Array, Array]:
        """What the potentials and weights add to the logarithms of a product's input and output."""
        f, g = ((x - self.least / 2) / at.epsilon for x in (at.f, at.g))
        return (g + safe_log(at.b), f) if axis else (f + safe_log(at.a), g)

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        """As for any kernel, but for one non-negative vector."""
        before, after = self.exponents(at, axis)
        unit = jnp.max(jnp.abs(allowed(self.cost))) + limits(vector).tiny if times_cost else 1.0
        matrix = self.lifted * (allowed(self.cost) / unit) if times_cost else self.lifted
        sums, shift = self._sums(matrix, before + safe_log(vector), axis)
        size = jnp.minimum(safe_log(jnp.abs(sums)) + shift + after, limits(sums).cap)
        return unit * jnp.sign(sums) * jnp.exp(size)

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        return jnp.minimum(
            self.least - epsilon * self.log_sums(potential / epsilon, axis), FORBIDDEN
        )

    def absorb(self, at: Gibbs) -> Operator:
        return _SharedOperator(self, at)


@pytree
class _SharedOperator(Lazy):
    kernel: SharedDense

    def log_apply(self, log_vector: Array, axis: int) -> Array:
        before, after = self.kernel.exponents(self.at, axis)
        return self.kernel.log_sums(log_vector + before, axis) + after
