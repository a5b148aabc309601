"""A cost on a list of pairs, in the layout of a row-batched BCOO matrix.

The pairs come in slices of one width, each within one row. A heavy row takes several
slices, so uneven rows need no padding to the longest. Unused slots cost inf.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO, bcoo_multiply_dense

from jaxscreen.core import sinkhorn
from jaxscreen.core.exponential import gibbs
from jaxscreen.core.kernel import CostKernel, Gibbs, Lazy, Operator, allowed, support_only
from jaxscreen.core.scales import octaves_of, scattered
from jaxscreen.core.sinkhorn import Answer, Method, Request
from jaxscreen.core.transport import Transport
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits
from jaxscreen.numerics.sums import along, moments, sum_along
from jaxscreen.numerics.trees import pytree, static

WIDTH = 8  # pairs per slice of a sketch


@pytree
class Pattern:
    """Which pairs are stored."""

    rows: Array  # (slices,)
    columns: Array  # (slices, width)
    shape: tuple[int, int] = static()

    def expand(self, vector: Array, axis: int) -> Array:
        """For each pair, the entry of `vector` at its column (`axis=1`) or its row."""
        return gather(vector, self.columns if axis else self.rows[:, None])

    def reduce(self, values: Array, axis: int, how: str = "add") -> Array:
        """Sum (`"add"`) or minimise (`"min"`) per-pair values along `axis`."""
        if axis:
            indices = self.rows
            values = sum_along(values, 1) if how == "add" else values.min(1)
        else:
            indices, values = self.columns.ravel(), values.reshape(-1, *values.shape[2:])
        return self.scatter(indices, values, self.shape[1 - axis], how)

    @staticmethod
    def scatter(indices: Array, values: Array, size: int, how: str = "add") -> Array:
        start = jnp.full((size, *values.shape[1:]), 0 if how == "add" else jnp.inf, values.dtype)
        update = getattr(start.at[indices], how)
        return update(values, mode="promise_in_bounds", wrap_negative_indices=False)

    def product(self, values: Array, vector: Array, axis: int) -> Array:
        """The product of the matrix that holds `values` with a vector or its columns."""
        if axis:
            slices = BCOO((values, self.columns[..., None]), shape=(self.rows.size, self.shape[1]))

            def sums(column: Array) -> Array:
                # BCOO's `@` cannot be asked for full precision.
                return sum_along(bcoo_multiply_dense(slices, column[None]), 1)

            found = sums(vector) if vector.ndim == 1 else jax.vmap(sums, 1, 1)(vector)
            return self.scatter(self.rows, found, self.shape[0])
        spread = self.expand(vector, axis)
        return self.reduce(along(values, spread) * spread, axis)

    def bcoo(self, values: Array, present: Array) -> BCOO:
        """A flat (n, m) BCOO matrix. Absent slots get out-of-range indices, BCOO's padding."""
        rows = jnp.where(present, self.rows[:, None], self.shape[0])
        columns = jnp.where(present, self.columns, self.shape[1])
        indices = jnp.stack([rows.ravel(), columns.ravel()], axis=1)
        return BCOO((values.ravel(), indices), shape=self.shape)


class Lane(NamedTuple):
    """The k-th pair of every slice."""

    columns: Array
    cost: Array


@pytree
class StoredLanes(Operator):
    """A sparse kernel with its potentials absorbed, for products with one vector.

    On a CPU, XLA fuses the gathers of all lanes into one loop, where BCOO's own product first
    copies its indices and the gathered values.
    """

    rows: Array
    columns: tuple[Array, ...]
    entries: tuple[Array, ...]
    at: Gibbs

    def apply(self, vector: Array, axis: int) -> Array:
        vector, lanes = self.at.weigh(vector, axis), zip(self.entries, self.columns, strict=True)
        if axis:
            sums = functools.reduce(jnp.add, (entry * gather(vector, j) for entry, j in lanes))
            return Pattern.scatter(self.rows, sums, self.at.a.size)
        spread = gather(vector, self.rows)
        parts = (Pattern.scatter(j, entry * spread, self.at.b.size) for entry, j in lanes)
        return functools.reduce(jnp.add, parts)


@pytree
class Sparse(CostKernel):
    """A sparse cost. The kernel exponentiates `cost`; plans are priced at `price`.

    The two differ for a sketch, where `cost = price + epsilon * log(inclusion probability)`.
    """

    pattern: Pattern
    cost: Array
    price: Array
    lanes: tuple[Lane, ...] | None = None  # a copy that `frozen` makes for the loop
    prices_light_points: bool = static(default=False)  # a sketch has too few of their pairs

    has_gaps = True

    @classmethod
    def from_bcoo(cls, matrix: BCOO) -> "Sparse":
        """The kernel of a user's matrix, where absent pairs are forbidden."""
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        if not matrix.unique_indices:
            matrix = matrix.sum_duplicates(nse=matrix.nse, remove_zeros=False)
        n, m = matrix.shape
        rows, columns = matrix.indices.astype(jnp.int32).T
        present = (rows < n) & (columns < m)
        cost = jnp.where(present, matrix.data, jnp.inf)[:, None]
        return cls(Pattern(rows % n, columns[:, None] % m, (n, m)), cost, cost, None, True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def footprint(self) -> int:
        return self.cost.shape[-2] * self.cost.shape[-1]

    def search(self, problem: Transport, request: Request, method: Method) -> Answer:
        """A stage costs a gather per pair and saves few sweeps, so there is one fewer."""
        return sinkhorn.solve(problem, request, method._replace(first_share=method.first_share / 4))

    def values(self, at: Gibbs) -> Array:
        """The stored entries of the kernel."""
        expand = self.pattern.expand
        return gibbs(expand(at.f, 0), expand(at.g, 1), self.cost, at.epsilon)

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        if self.lanes is not None and vector.ndim == 1 and not times_cost:
            return self._stored(at, self.lanes).apply(vector, axis)
        values = self.values(at) * allowed(self.price) if times_cost else self.values(at)
        return self.pattern.product(values, at.weigh(vector, axis), axis)

    def frozen(self) -> "Sparse":
        kernel, width = lax.stop_gradient(self), self.cost.shape[-1]
        lanes = (Lane(kernel.pattern.columns[..., k], kernel.cost[..., k]) for k in range(width))
        return kernel if width > WIDTH else replace(kernel, lanes=tuple(lanes))

    def _stored(self, at: Gibbs, lanes: tuple[Lane, ...]) -> StoredLanes:
        f = gather(at.f, self.pattern.rows)
        entries = (gibbs(f, gather(at.g, lane.columns), lane.cost, at.epsilon) for lane in lanes)
        return StoredLanes(
            self.pattern.rows, tuple(lane.columns for lane in lanes), tuple(entries), at
        )

    def absorb(self, at: Gibbs) -> Operator:
        return Lazy(self, at) if self.lanes is None else self._stored(at, self.lanes)

    def reachable(self, a: Array, b: Array) -> tuple[Array, Array]:
        usable = (~(self.cost >= FORBIDDEN)).astype(a.dtype)
        return self.pattern.reduce(usable, 1) > 0, self.pattern.reduce(usable, 0) > 0

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        reduced = jnp.minimum(self.cost - self.pattern.expand(potential, axis), FORBIDDEN)
        least = lax.stop_gradient(jnp.minimum(self.pattern.reduce(reduced, axis, "min"), FORBIDDEN))
        terms = gibbs(
            self.pattern.expand(least, 1 - axis), jnp.zeros_like(epsilon), reduced, epsilon
        )
        return least - epsilon * jnp.log(jnp.maximum(self.pattern.reduce(terms, axis), 0.5))

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        cost = support_only(self.cost) if support else self.cost
        return self.pattern.reduce(cost - self.pattern.expand(potential, axis), axis, "min")

    def has_nan(self) -> Array:
        return jnp.any(~(self.cost > -jnp.inf))

    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> Pair:
        expand, price = self.pattern.expand, allowed(self.price)
        price = price if ceiling is None else allowed(jnp.abs(price), ceiling)
        mass = expand(u, 0) * expand(v, 1) * (self.price < FORBIDDEN)
        # A difference of sums is noisy, so counts decide whether any pair is missing.
        wanted = jnp.sum(u > 0).astype(u.dtype) * jnp.sum(v > 0)
        wanted *= jnp.sum(self.price < FORBIDDEN) < float(self.shape[0] * self.shape[1])
        missing = jnp.maximum(u.sum() * v.sum() - mass.sum(), limits(u).tiny) * (
            jnp.sum(mass > 0) < wanted
        )
        return jnp.sum(mass * price), missing

    def matrix(self) -> Array:
        start = jnp.full(self.shape, jnp.inf, self.cost.dtype)
        present = self.cost < FORBIDDEN
        rows = jnp.where(present | jnp.isnan(self.cost), self.pattern.rows[:, None], self.shape[0])
        return start.at[rows, self.pattern.columns].set(self.cost, mode="drop")

    def rows(self, rows: Array) -> Array:
        def line(row: Array) -> Array:
            ours = (self.pattern.rows == row)[:, None] & ~(self.cost >= FORBIDDEN)
            columns = jnp.where(ours, self.pattern.columns, self.shape[1])
            return (
                jnp.full(self.shape[1], jnp.inf, self.cost.dtype)
                .at[columns]
                .set(self.cost, mode="drop")
            )

        return lax.map(line, rows)

    def _between(self, rows: Array, columns: Array) -> Array:
        """Which stored pairs join two points with weight."""
        return self.pattern.expand(rows > 0, 0) & self.pattern.expand(columns > 0, 1)

    def probe(self, a: Array, b: Array) -> Array:
        slices, lanes = scattered(*self.price.shape)
        if a is None or b is None:
            return self.price[slices, lanes]
        ends = a[self.pattern.rows[slices]], b[self.pattern.columns[slices, lanes]]
        return jnp.where((ends[0] > 0) & (ends[1] > 0), self.price[slices, lanes], jnp.inf)

    def octaves(self, rows: Array, columns: Array, unit: Array) -> Array:
        return octaves_of(self.price.reshape(1, -1), self._between(rows, columns).ravel(), unit)

    def spread(self, rows: Array, columns: Array, ceiling: Array | float) -> Array:
        counted = self._between(rows, columns) & (jnp.abs(self.price) < ceiling)
        return moments(self.price.ravel(), counted.ravel(), 0)[2]
