"""A cost held as an n x m array, for one problem or shared by a batch."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.kernels.base import Gibbs, Lazy, Onward, Operator, allowed
from jaxscreen.kernels.blocks import Blocks
from jaxscreen.kernels.exponential import gibbs
from jaxscreen.numerics.arrays import on_host, resized
from jaxscreen.numerics.floats import FORBIDDEN, accurate_log, below_overflow, limits, safe_log
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import pytree, static


@pytree
class Stored(Operator):
    """A dense kernel with its potentials absorbed."""

    entries: Array
    at: Gibbs

    def apply(self, vector: Array, axis: int) -> Array:
        vector = self.at.weigh(vector, axis)
        # `entries.T @ vector` would transpose the matrix in every sweep.
        return dot(self.entries, vector) if axis else dot(vector.T, self.entries).T


@pytree
class Dense(Blocks):
    """A dense cost. A solve holds one more array of its size, the absorbed kernel."""

    cost: Array
    in_place: bool = static(default=False, kw_only=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.cost.shape[-2], self.cost.shape[-1]

    @property
    def source(self) -> Array:
        return self.cost

    def blocks(self) -> Callable[[Array], Array]:
        return lambda rows: rows

    def entries(self, rows: Array, columns: Array) -> Array:
        return self.cost[rows[:, None], columns]

    def take(self, rows: Array, columns: Array) -> "Dense":
        return Dense(self.entries(rows, columns))

    def times(self, matrix: Array, axis: int) -> Array:
        return dot(self.cost, matrix) if axis else dot(matrix.T, self.cost).T

    def has_nan(self) -> Array:
        rows = Dense(self.cost.reshape(-1, self.shape[1])).frozen()
        return rows.map(lambda cost: jnp.any(~(cost > -jnp.inf), axis=1)).any()

    def frozen(self) -> "Dense":
        return Dense(lax.stop_gradient(self.cost), in_place=True)

    def shared(self, epsilon: Array) -> "SharedDense":
        least = jnp.min(self.cost)
        lifted = gibbs(least, _headroom(least) * epsilon, self.cost, epsilon)
        return SharedDense(self.cost, least, lifted)

    def rough(self, epsilon: Array) -> Callable[[Array, int], Array]:
        shared = self.shared(epsilon)
        return lambda x, axis: shared.log_sums(x, axis, floor=True) - shared.least / epsilon

    def resized(self, n: int, m: int) -> Self | None:
        return replace(self, cost=resized(self.cost, n, m)) if on_host(self.cost) else None

    def matrix(self) -> Array:
        return self.cost

    def absorb(self, at: Gibbs) -> Operator:
        return Stored(gibbs(at.f[:, None], at.g, self.cost, at.epsilon), at)


def _headroom(like: Array) -> float:
    """The logarithm by which kernel and vectors are lifted, to use the whole exponent range."""
    return 0.7 * limits(like).cap


@pytree
class SharedDense(Dense):
    """A dense cost and its kernel at one epsilon, for a whole batch of histograms.

    The potentials scale the vectors and never enter the matrix, so under `vmap` every product is a
    matrix product with the same matrix. A sum that underflows looks like an empty one.
    """

    least: Array
    lifted: Array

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
        log_sums = accurate_log(sums)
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

    def looks_symmetric(self, probe: Array) -> None:
        return None  # so few members gain that checking for them costs more


@pytree
class _SharedOperator(Lazy):
    kernel: SharedDense

    def sweep(self, v: Array, base: Array, tau: Array | float) -> tuple[Array, Onward]:
        def sums(log_vector: Array, axis: int) -> Array:
            before, after = self.kernel.exponents(self.at, axis)
            return jnp.exp(below_overflow(self.kernel.log_sums(log_vector + before, axis) + after))

        return sums(v, 1), lambda u: (sums(u, 0), 0.0)
