"""A cost that is stored as an n x m array.

Each stage stores `K = exp((f + g - C) / epsilon)` too, so a sweep is two matrix-vector products.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.kernel import Gibbs, Operator
from jaxscreen.device import profile, settings
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.memory import require_room, within_batch
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import pytree, static


@pytree
class Stored(Operator):
    """A dense kernel with its potentials absorbed."""

    entries: Array
    at: Gibbs
    transposed: Array | None = None

    def apply(self, vector: Array, axis: int) -> Array:
        vector = self.at.weigh(vector, axis)
        if not axis and self.transposed is not None:
            return dot(self.transposed, vector)
        # `entries.T @ vector` would transpose the matrix in every sweep.
        return dot(self.entries, vector) if axis else dot(vector.T, self.entries).T


@pytree
class Dense(Blocks):
    """A dense cost. A solve holds one more array of its size, the absorbed kernel."""

    cost: Array
    in_place: bool = static(default=False, kw_only=True)
    unshared: bool = static(default=False, kw_only=True)  # no batch of weights can share it

    @property
    def shape(self) -> tuple[int, int]:
        return self.cost.shape[-2], self.cost.shape[-1]

    @property
    def source(self) -> Array:
        return self.cost

    @property
    def rows_per_block(self) -> int:
        """Blocks keep a batch on one cost from holding a kernel per member, and suit the cache."""
        n, m = self.shape
        most = profile().pass_block if self.in_place else profile().whole_pass
        return n if self.unshared and n * m <= within_batch(most) else super().rows_per_block

    def blocks(self) -> Callable[[Array], Array]:
        return lambda rows: rows

    def entries(self, rows: Array, columns: Array) -> Array:
        return self.cost[rows[:, None], columns]

    def take(self, rows: Array, columns: Array) -> "Dense":
        return Dense(self.entries(rows, columns))

    def probe(self, a: Array | None, b: Array | None) -> Array:
        rows, columns = self.probed(a, b)
        return self.cost[rows][:, columns]

    def times(self, matrix: Array, axis: int) -> Array:
        return dot(self.cost, matrix) if axis else dot(matrix.T, self.cost).T

    def has_nan(self) -> Array:
        rows = Dense(self.cost.reshape(-1, self.shape[1])).frozen()
        return rows.map(lambda cost: jnp.any(~(cost > -jnp.inf), axis=1)).any()

    def frozen(self) -> "Dense":
        return replace(lax.stop_gradient(self), in_place=True)

    def matrix(self) -> Array:
        return self.cost

    def absorb(self, at: Gibbs) -> Operator:
        cure = "Pass a js.PointCloud, whose cost need not be stored"
        require_room(2 * self.cost.nbytes, f"a cost of shape {self.shape} with its kernel", cure)
        entries = gibbs(at.f[:, None], at.g, self.cost, at.epsilon)
        if entries.size * settings().members > profile().both_layouts:
            return Stored(entries, at)
        return Stored(entries, at, lax.optimization_barrier(entries.T))
