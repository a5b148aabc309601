"""Kernel products for a cost that is given on a list of pairs, and forbids all others.

    (K v)[i] = sum over the stored pairs (i, j) of exp((f[i] + g[j] - C[i, j]) / epsilon) v[j].

The layout is that of a row-batched BCOO matrix. The pairs come in slices of one width, each within
one row. A row with many pairs takes several slices, so uneven rows need no padding to the longest.
Unused slots cost inf.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO, bcoo_multiply_dense

from jaxscreen.core import sinkhorn
from jaxscreen.core.kernel import CostKernel, Gibbs, Operator, allowed, support_only
from jaxscreen.core.scales import octaves_of, scattered
from jaxscreen.core.sinkhorn import Answer, Method, Request
from jaxscreen.core.transport import Transport
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits
from jaxscreen.numerics.statistics import moments
from jaxscreen.numerics.sums import sum_along
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.scale.search import Searching

WIDTH = 8  # pairs per slice of a sketch
_MANY_PAIRS = 2**17  # from here on, `Pattern.computed` spends a kernel to store a vector
_FIRST_SHARE_DIVISOR = 4  # lowers the first epsilon of the schedule, which saves a stage
_LEAST_SUM = 0.5  # a shifted sum is at least 1 unless it is empty, so this only prevents log(0)


@pytree
class Pattern:
    """Which pairs are stored."""

    rows: Array  # (slices,)
    columns: Array  # (slices, width)
    shape: tuple[int, int] = static()
    regular: bool = static(default=False)  # the rows come in order, with equally many slices

    def expand(self, vector: Array, axis: int) -> Array:
        """Returns for each pair the entry of `vector` at its column (`axis=1`) or its row."""
        if self.regular and not axis:
            return jnp.repeat(vector, self.rows.size // vector.size)[:, None]
        return gather(self.computed(vector), self.columns if axis else self.rows[:, None])

    def computed(self, vector: Array) -> Array:
        """Returns `vector` as the result of a product, which XLA has to store.

        It would otherwise compute an entry anew for each of the many pairs that read it.
        """
        if self.columns.size < _MANY_PAIRS or vector.dtype.kind != "f":
            return vector
        return sum_along(jnp.stack([vector, jnp.zeros_like(vector)]), 0)

    def reduce(self, values: Array, axis: int, least: bool = False) -> Array:
        """Returns the sums along `axis` of a value for each pair, or the `least` ones."""
        if axis:
            values = values.reshape(self.shape[0] if self.regular else len(values), -1)
            values = values.min(1) if least else sum_along(values, 1)
            if self.regular:
                return values
        start = jnp.full(self.shape[1 - axis], jnp.inf if least else 0, values.dtype)
        places = start.at[self.rows if axis else self.columns.ravel()]
        update = places.min if least else places.add
        return update(values.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)

    def product(self, values: Array, vector: Array, axis: int) -> Array:
        """Returns the product of the matrix that holds `values` with a vector or its columns."""
        if vector.ndim > 1:
            return jax.vmap(lambda column: self.product(values, column, axis), 1, 1)(vector)
        if not axis:
            return self.reduce(values * self.expand(vector, 0), 0)
        # BCOO's `@` cannot be asked for full precision.
        slices = BCOO((values, self.columns[..., None]), shape=(self.rows.size, self.shape[1]))
        return self.reduce(bcoo_multiply_dense(slices, self.computed(vector)[None]), 1)

    def between(self, rows: Array, columns: Array) -> Array:
        """Returns `outer(rows, columns)` on the pairs."""
        return self.expand(rows, 0) * self.expand(columns, 1)


@pytree
class Stored(Operator):
    """A sparse kernel with its potentials absorbed."""

    pattern: Pattern
    entries: Array
    at: Gibbs

    def apply(self, vector: Array, axis: int) -> Array:
        vector = self.at.weigh(vector, axis)
        if not axis or vector.ndim > 1 or self.entries.shape[1] > WIDTH:
            return self.pattern.product(self.entries, vector, axis)
        # On a CPU, XLA fuses these gathers into one loop, where BCOO first copies what it gathers.
        vector = self.pattern.computed(vector)
        lanes = (jnp.unstack(x, axis=1) for x in (self.entries, self.pattern.columns))
        sums = sum(entry * gather(vector, j) for entry, j in zip(*lanes, strict=True))
        return self.pattern.reduce(jnp.expand_dims(sums, 1), 1)


@pytree
class Sparse(CostKernel, Searching):
    """A sparse cost. The kernel exponentiates `cost`, and a plan pays `price`.

    The two differ for a sketch, where `cost = price + epsilon * log(inclusion probability)`.
    """

    pattern: Pattern
    cost: Array
    price: Array

    has_gaps = True

    @classmethod
    def from_bcoo(cls, matrix: BCOO) -> "Sparse":
        """Returns the kernel of a user's matrix, where absent pairs are forbidden."""
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        if not matrix.unique_indices:
            matrix = matrix.sum_duplicates(nse=matrix.nse, remove_zeros=False)
        n, m = matrix.shape
        rows, columns = matrix.indices.astype(jnp.int32).T
        cost = jnp.where((rows < n) & (columns < m), matrix.data, jnp.inf)[:, None]
        pattern = Pattern(rows=rows % n, columns=columns[:, None] % m, shape=(n, m))
        return cls(pattern, cost=cost, price=cost)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def footprint(self) -> int:
        return self.cost.shape[-2] * self.cost.shape[-1]

    @property
    def present(self) -> Array:
        """The mask of the slots that hold a pair, including one whose cost is NaN."""
        return ~(self.cost >= FORBIDDEN)

    def search(self, problem: Transport, request: Request, method: Method) -> Answer:
        """Returns Sinkhorn's answer, from a schedule of epsilons with one stage fewer than usual.

        On a sparse kernel, a stage costs a gather for each pair and saves few sweeps.
        """
        first_share = method.first_share / _FIRST_SHARE_DIVISOR
        return sinkhorn.solve(problem, request, method._replace(first_share=first_share))

    def absorb(self, at: Gibbs) -> Stored:
        f = self.pattern.expand(at.f, 0)
        g = self.pattern.expand(at.g, 1)
        return Stored(self.pattern, gibbs(f, g, self.cost, at.epsilon), at)

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        entries = self.absorb(at).entries * (allowed(self.price) if times_cost else 1)
        return self.pattern.product(entries, at.weigh(vector, axis), axis)

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        reduced = jnp.minimum(self.cost - self.pattern.expand(potential, axis), FORBIDDEN)
        least = self.pattern.reduce(lax.stop_gradient(reduced), axis, least=True)
        least = jnp.minimum(least, FORBIDDEN)
        terms = gibbs(self.pattern.expand(least, 1 - axis), 0.0, reduced, epsilon)
        sums = self.pattern.reduce(terms, axis)
        return least - epsilon * jnp.log(jnp.maximum(sums, _LEAST_SUM))

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        cost = support_only(self.cost) if support else self.cost
        return self.pattern.reduce(cost - self.pattern.expand(potential, axis), axis, least=True)

    def has_nan(self) -> Array:
        return jnp.any(~(self.cost > -jnp.inf))

    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> Pair:
        price = allowed(self.price) if ceiling is None else allowed(jnp.abs(self.price), ceiling)
        mass = self.pattern.between(u, v) * self.present
        missing = jnp.maximum(u.sum() * v.sum() - mass.sum(), limits(u).tiny)
        # A difference of sums is noisy, so counts decide whether any pair is missing.
        wanted = jnp.sum(u > 0, dtype=u.dtype) * jnp.sum(v > 0)
        wanted *= self.present.sum() < float(self.shape[0] * self.shape[1])
        return jnp.sum(mass * price), missing * (jnp.sum(mass > 0) < wanted)

    def rows(self, rows: Array) -> Array:
        n, m = self.shape
        places = jnp.full(n, len(rows)).at[rows].set(jnp.arange(len(rows)))
        own = jnp.where(self.present, self.pattern.expand(places, 0), len(rows))
        start = jnp.full((len(rows), m), jnp.inf, self.cost.dtype)
        # A row that is asked for twice is filled in once.
        return start.at[own, self.pattern.columns].set(self.cost, mode="drop")[places[rows]]

    def probe(self, a: Array | None, b: Array | None) -> Array:
        slices, lanes = scattered(*self.price.shape)
        if a is None or b is None:
            return self.price[slices, lanes]
        counted = (a[self.pattern.rows[slices]] > 0) & (b[self.pattern.columns[slices, lanes]] > 0)
        return jnp.where(counted, self.price[slices, lanes], jnp.inf)

    def octaves(self, rows: Array, columns: Array, unit: Array) -> Array:
        counted = self.pattern.between(rows > 0, columns > 0)
        return octaves_of(self.price.reshape(1, -1), counted.ravel(), unit)

    def spread(self, rows: Array, columns: Array, ceiling: Array | float) -> Array:
        counted = self.pattern.between(rows > 0, columns > 0) & (jnp.abs(self.price) < ceiling)
        return moments(self.price.ravel(), counted.ravel(), 0)[2]
