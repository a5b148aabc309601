"""A cost computed from points, a block at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.geometry.costs import CostFunction, costs_to, exact_factors, uses_product
from jaxscreen.kernels.base import Gibbs, Lazy, Onward, Operator, gibbs
from jaxscreen.kernels.blocks import Blocks
from jaxscreen.kernels.rows import block_rows, map_rows
from jaxscreen.numerics.floats import (
    below_overflow,
    dot,
    limits,
    pytree,
    safe_divide,
    safe_log,
    static,
)

# Most coordinates gathered at once when the cost is evaluated on chosen pairs.
_GATHER_LIMIT = 2**18


@pytree
class Streamed(Blocks):
    """The cost between two point clouds, in O(n + m) memory."""

    x: Array
    y: Array
    cost: CostFunction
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
        return OnePass(self, at)


Answer = Callable[..., Array]


@pytree
class OnePass(Lazy):
    """An operator that forms each block of its kernel once for both directions."""

    kernel: Streamed

    def both_ways(
        self, values: Array, sizes: Array, answer: Answer, *per_row: Array
    ) -> tuple[Array, Array, Array | float]:
        """`rows = apply(values, 1)`, `apply(answer(rows, *per_row), 0)`, and what `rows` skipped.

        `answer` treats rows independently, and `sizes` says how large `values` are.
        """
        at, vector = self.at, self.at.b * values

        def add(total: Array, real: Array, cost: Array, f: Array, a: Array, *rest: Array) -> Any:
            block = gibbs(f[:, None], at.g, cost, at.epsilon)
            rows = dot(block, vector)
            return total + dot(real * a * answer(rows, *rest), block), rows

        columns, rows = self.kernel.scan(add, jnp.zeros_like(vector), at.f, at.a, *per_row)
        return rows, columns, 0.0

    def round_trip(self, vector: Array, scale: Array) -> tuple[Array, Array]:
        return self.both_ways(vector, jnp.ones_like(vector), jnp.multiply, scale)[:2]

    def sweep(self, v: Array, base: Array, tau: Array) -> tuple[Array, Onward]:
        def guess(rows: Array, base: Array) -> Array:
            log_sums = safe_log(rows)
            return jnp.where(
                log_sums > limits(v).low, below_overflow((base - log_sums) / (1 + tau)), 0
            )

        values = jnp.exp(v)
        rows, columns, skipped = self.both_ways(values, values, lambda *x: jnp.exp(guess(*x)), base)

        def onward(u: Array) -> tuple[Array, Array]:
            weights = self.at.a * (safe_log(rows) > limits(v).low)
            shift = safe_divide(jnp.sum(weights * (u - guess(rows, base))), jnp.sum(weights))
            return safe_log(columns) + shift, 2 * jnp.sum(weights * jnp.exp(u) * skipped)

        return safe_log(rows), onward
