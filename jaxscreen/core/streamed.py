"""The cost `C[i, j] = cost(x[i], y[j])`, computed anew in each pass, a block of rows at a time.

In many dimensions the squared distance is `|x|^2 + |y|^2 - 2 <x, y>`, which is one matrix product.
That cancels between close points far from the centre, so those pairs are redone from differences.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.kernel import Gibbs, Lazy, Operator, Products, Respond
from jaxscreen.core.rows import block_rows, map_rows, most_rows, rows_holding
from jaxscreen.device import profile
from jaxscreen.geometry.centring import mean_of
from jaxscreen.geometry.costs import (
    CostFunction,
    as_pytree,
    costs_to,
    inner,
    is_builtin,
    sqeuclidean,
    squared_factors,
    uses_product,
)
from jaxscreen.geometry.custom import numbers_per_pair
from jaxscreen.numerics.control import at_length, when
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import Pair
from jaxscreen.numerics.sorting import argmin
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import pytree, static

# Expanding |x - y|^2 loses as many digits as the squared norms exceed it by. This many may go.
_MOST_LOSS = 2000

Draw = Callable[[Array, Array, Array], Any]


def _expansion(points: Pair, _: None) -> Array:
    """Returns the squared distances between two clouds, by one matrix product."""
    return costs_to(as_pytree(sqeuclidean), points[1])(points[0])


def _within(points: Array, fixed: Array) -> Array:
    """Returns a matrix with the derivative of the squared distances within one cloud.

    It takes one product, where the distances themselves would take two.
    """
    half = 2 * (jnp.sum(points * fixed, axis=1, keepdims=True) - dot(points, fixed.T))
    return half + half.T


@pytree
class Streamed(Blocks):
    """The cost between two point clouds, in O(n + m) memory."""

    x: Array
    y: Array
    cost: CostFunction
    chunk: int | None = static(default=None)
    centre: Array | None = None  # of the points of `y` that have weight
    resolution: Array | None = None  # if given, costs must be accurate against this and themselves

    may_materialise = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.shape[-2], self.y.shape[-2]

    @property
    def source(self) -> Array:
        return self.x

    @property
    def rows_per_block(self) -> int:
        return self.chunk or block_rows(*self.shape, numbers_per_pair(self.cost, self.x))

    @property
    def footprint(self) -> int:
        n, m = self.shape
        return m * (self.chunk or min(n, most_rows(m * numbers_per_pair(self.cost, self.x))))

    @property
    def work(self) -> int:
        return self.shape[0] * self.shape[1]

    def _centred(self, points: Array) -> Array:
        centre = mean_of(self.y) if self.centre is None else self.centre
        return points - lax.stop_gradient(centre)

    def blocks(self) -> Callable[[Array], Array]:
        if not (uses_product(self.cost, self.x.shape[1]) and is_builtin(self.cost, sqeuclidean)):
            return costs_to(self.cost, self.y)
        # Centring keeps the expansion accurate for clouds far from the origin.
        y = self._centred(self.y)
        frozen = lax.stop_gradient(self)
        expanded = costs_to(self.cost, y)
        if self.resolution is None:
            return lambda x: expanded(self._centred(x))

        def block(x: Array) -> Array:
            moving = self._centred(x), y
            rows, costs = lax.stop_gradient((x, expanded(moving[0])))
            if x is not self.y:
                return with_derivative(_expansion, frozen._refined(rows, costs), moving, None)
            # The diagonal is known, and would have every row redone.
            own = jnp.eye(len(x), dtype=bool)
            value = jnp.where(own, 0, frozen._refined(rows, jnp.where(own, jnp.inf, costs)))
            return with_derivative(_within, value, y, y)

        return block

    def _refined(self, x: Array, costs: Array) -> Array:
        """Returns `costs`, redone from differences for close points far from the centre."""
        resolution = 0.0 if self.resolution is None else self.resolution
        row_norms, column_norms = (jnp.sum(self._centred(z) ** 2, axis=1) for z in (x, self.y))

        def refine(costs: Array, x: Array, norms: Array) -> Array:
            lost = jnp.any(norms[:, None] + column_norms > _MOST_LOSS * (costs + resolution))
            return when(lost, lambda _: sqeuclidean(x[:, None], self.y), costs)

        def refine_all(costs: Array) -> Array:
            # Clouds often share some points, and then no block needs more than its nearest pairs.
            indices = jnp.arange(len(self.y))
            nearest = argmin(costs, indices)[1]
            is_nearest = indices == nearest[:, None]
            rows = max(rows_holding(self.y.size // 8), profile().lanes)
            others = map_rows(refine, (jnp.where(is_nearest, jnp.inf, costs), x, row_norms), rows)
            return jnp.where(is_nearest, sqeuclidean(x, self.y[nearest])[:, None], others)

        at_risk = 2 * jnp.minimum(row_norms.max(), column_norms.max()) > _MOST_LOSS * resolution
        return at_length(at_risk, refine_all, costs)

    def entries(self, rows: Array, columns: Array) -> Array:
        pairs = jax.vmap(jax.vmap(self.cost, (None, 0)))
        size = columns.shape[1] * self.x.shape[1]
        values = map_rows(
            lambda i, j: pairs(self.x[i], self.y[j]), (rows, columns), rows_holding(size)
        )
        return values.astype(self.x.dtype)

    def take(self, rows: Array, columns: Array) -> "Streamed":
        return Streamed(
            self.x[rows], self.y[columns], self.cost, self.chunk, self.centre, self.resolution
        )

    def factors(self) -> Pair | None:
        if is_builtin(self.cost, sqeuclidean):
            return squared_factors(self._centred(self.x), self._centred(self.y))
        return (self.x, self.y) if is_builtin(self.cost, inner) else None

    def absorb(self, at: Gibbs) -> Operator:
        return OnePass(self, at)

    def matrix(self) -> Array:
        if self.chunk:
            # Blocks of another size would be rounded otherwise than those that were solved on.
            return super().matrix()
        if uses_product(self.cost, self.x.shape[1]):
            return self.blocks()(self.x)
        if not is_builtin(self.cost, sqeuclidean):
            return super().matrix()
        # The derivative of the factors is one product, where that of differences is many passes.
        value = costs_to(self.cost, lax.stop_gradient(self.y))(lax.stop_gradient(self.x))
        return with_derivative(_from_factors, value, self, self)


def _from_factors(moving: Streamed, fixed: Streamed) -> Array:
    """Returns a matrix with the derivative of the squared distances, in one product per cloud."""

    def factors(points: Array, others: Array) -> Pair:
        points, others = map(fixed._centred, (points, others))
        norms = jnp.sum(points * points, axis=1)
        ones = jnp.ones_like(others[:, 0])
        return jnp.column_stack([norms, -2 * points]), jnp.column_stack([ones, others])

    by_x, at_y = factors(moving.x, fixed.y)
    by_y, at_x = factors(moving.y, fixed.x)
    return dot(by_x, at_y.T) + dot(at_x, by_y.T)


@pytree
class OnePass(Lazy):
    """An operator that forms each block of its kernel once for both directions."""

    kernel: Streamed

    def round_trip(
        self, vector: Array, respond: Respond, given: Array, draw: Draw | None = None
    ) -> Products:
        """Returns `Operator.round_trip`. Its `extra` is `draw(block, b * vector, row indices)`."""
        at = self.at
        vector = at.b * vector

        def add(total: Array, real: Array, cost: Array, *per_row: Array) -> tuple[Array, Any]:
            f, a, given, index = per_row
            block = gibbs(f[:, None], at.g, cost, at.epsilon)
            rows = dot(block, vector)
            total += dot(real * a * respond(rows, given), block)
            return total, (rows, draw and draw(block, vector, index))

        indices = jnp.arange(at.f.size, dtype=jnp.int32)
        per_row = at.f, at.a, jnp.broadcast_to(given, at.f.shape), indices
        columns, (rows, extra) = self.kernel.scan(add, jnp.zeros_like(vector), *per_row)
        return Products(rows, columns, 0.0, extra)
