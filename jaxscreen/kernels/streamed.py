"""A cost computed from points, a block at a time."""

import jax
from jax import Array

from jaxscreen.geometry.costs import Cost, all_pairs, exact_factors, uses_product
from jaxscreen.kernels.blocks import Blocks, block_rows, map_rows
from jaxscreen.numerics import pytree, static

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

    def block(self, source: Array) -> Array:
        return all_pairs(self.cost, source, self.y)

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
            return self.block(self.x)
        return super().matrix()
