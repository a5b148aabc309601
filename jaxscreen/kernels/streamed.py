"""A cost computed from points, a block at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.geometry.costs import Cost, costs_to, exact_factors, uses_product
from jaxscreen.kernels.base import Gibbs, Lazy, Onward, Operator, gibbs
from jaxscreen.kernels.blocks import Blocks
from jaxscreen.kernels.rows import block_rows, map_rows
from jaxscreen.numerics import dot, limits, pytree, safe_divide, safe_log, static

# Most coordinates gathered at once when the cost is evaluated on chosen pairs.
_GATHER_LIMIT = 2**18


@pytree
class Streamed(Blocks):
    """The cost between two point clouds, in O(n + m) memory."""

    x: Array
    y: Array
    cost: Cost
    chunk: int | None = static(default=None)

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.shape[-2], self.y.shape[-2]

    @property
    def source(self) -> Array:
        return self.x

    @property
    def rows_per_block(self) -> int:
        return self.chunk or block_rows(*self.shape)

    def blocks(self) -> Callable[[Array], Array]:
        return costs_to(self.cost, self.y)

    def entries(self, rows: Array, columns: Array) -> Array:
        pairs = jax.vmap(jax.vmap(self.cost, (None, 0)))
        batch = max(
            1,
            _GATHER_LIMIT
            * (1 if jax.default_backend() == "cpu" else 128)
            // (columns.shape[1] * self.x.shape[1]),
        )
        values = map_rows(lambda i, j: pairs(self.x[i], self.y[j]), (rows, columns), batch)
        return values.astype(self.x.dtype)

    def take(self, rows: Array, columns: Array) -> "Streamed":
        return Streamed(self.x[rows], self.y[columns], self.cost, self.chunk)

    def factors(self) -> tuple[Array, Array] | None:
        return exact_factors(self.cost, self.x, self.y)

    def matrix(self) -> Array:
        if uses_product(self.cost, self.x.shape[1]):
            return self.blocks()(self.x)
        return super().matrix()

    def absorb(self, at: Gibbs) -> Operator:
        return _OnePass(self, at)


def sweep_block(
    block: Array, vector: Array, a: Array, base: Array, tau: Array
) -> tuple[Array, Array, Array]:
    """Both halves of a sweep on some rows of a kernel: log row sums, their u, column sums."""
    log_sums = safe_log(dot(block, vector))
    u = jnp.where(log_sums > limits(a).low, (base - log_sums) / (1 + tau), 0)
    return log_sums, u, dot(a * jnp.exp(u), block)


def finish_sweep(
    a: Array, log_sums: Array, guess: Array, columns: Array, skipped: Array | float = 0.0
) -> tuple[Array, Onward]:
    """`Operator.sweep` from the results of `sweep_block`, and each row's skipped share."""

    def onward(u: Array) -> tuple[Array, Array]:
        weights = a * (log_sums > limits(a).low)
        shift = safe_divide(jnp.sum(weights * (u - guess)), jnp.sum(weights))
        return safe_log(columns) + shift, 2 * jnp.sum(weights * jnp.exp(u + log_sums) * skipped)

    return log_sums, onward


@pytree
class _OnePass(Lazy):
    """A sweep forms each block of the kernel once, and uses it in both directions."""

    kernel: Streamed

    def sweep(self, v: Array, base: Array, tau: Array) -> tuple[Array, Onward]:
        at = self.at
        vector = at.b * jnp.exp(v)

        def add(total: Array, real: Array, cost: Array, f: Array, a: Array, base: Array) -> Any:
            block = gibbs(f[:, None], at.g, cost, at.epsilon)
            *by_row, columns = sweep_block(block, vector, real * a, base, tau)
            return total + columns, by_row

        columns, (log_sums, u) = self.kernel.scan(add, jnp.zeros_like(v), at.f, at.a, base)
        return finish_sweep(at.a, log_sums, u, columns)
