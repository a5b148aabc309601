"""Kernels that can give any block of rows of their cost.

Every product and reduction with `K = exp((f + g - C) / epsilon)` is written here once, as a loop
over such blocks. A stored matrix and a point cloud differ only in how they make a block.
"""

import abc
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.kernel import (
    CostKernel,
    Gibbs,
    allowed,
    kernel_times_cost,
    support_only,
)
from jaxscreen.core.rows import Carry, PerRow, block_rows, scan_shards
from jaxscreen.core.scales import octaves_of, some_points
from jaxscreen.device import profile
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits
from jaxscreen.numerics.memory import within_batch
from jaxscreen.numerics.statistics import moments, pooled_deviation
from jaxscreen.numerics.sums import along, dot, sum_along, weighted_sum


def log_sum(gain: Array, epsilon: Array, axis: int) -> Array:
    """Returns `epsilon * log sum exp(gain / epsilon)`; about -FORBIDDEN when no gain is finite."""
    gain = jnp.maximum(gain, -FORBIDDEN)
    # Without the barrier, a GPU's compiler can spend a minute on fusing all of this as a softmax.
    top = lax.optimization_barrier(jnp.max(lax.stop_gradient(gain), axis=axis, keepdims=True))
    terms = gibbs(gain, -top, jnp.zeros((), gain.dtype), epsilon)
    return top.squeeze(axis) + epsilon * jnp.log(sum_along(terms, axis))


# Entries of a matrix, from f, g, the costs and epsilon.
Formula = Callable[[Array, Array, Array, Array], Array]

_PROBED_ROWS = 16  # these entries stand for the whole cost, where only speed depends on them
_PROBED_COLUMNS = 32
_SYMMETRY_RTOL = 1e-4  # far above the rounding of a cost that was meant to be symmetric


def gibbs_times_cost(f: Array, g: Array, cost: Array, epsilon: Array) -> Array:
    """Returns the entries of `K * C`."""
    return kernel_times_cost(gibbs(f, g, cost, epsilon), cost)


def gibbs_times_slack(f: Array, g: Array, cost: Array, epsilon: Array) -> Array:
    """Returns the kernel times `cost - f - g`, which is about epsilon where the plan has mass."""
    slack = cost - (f + g)
    return kernel_times_cost(
        gibbs(f, g, cost, epsilon), jnp.maximum(slack, -limits(slack).cap * epsilon)
    )


class Blocks(CostKernel):
    """Passes over the cost in row blocks, so that no pass needs an n x m temporary."""

    in_place: bool = False  # as in `scan_rows`

    @property
    @abc.abstractmethod
    def source(self) -> Array:
        """An array with n rows, from which `blocks` makes rows of the cost."""

    @abc.abstractmethod
    def blocks(self) -> Callable[[Array], Array]:
        """Returns the function from rows of `source` to those rows of the cost."""

    @abc.abstractmethod
    def entries(self, rows: Array, columns: Array) -> Array:
        """Returns `C[rows[:, None], columns]`, for (k,) rows and (k, w) columns."""

    @abc.abstractmethod
    def take(self, rows: Array, columns: Array) -> "Blocks":
        """Returns the kernel between the chosen points."""

    @property
    def rows_per_block(self) -> int:
        return block_rows(*self.shape)

    def scan(
        self,
        step: Callable[..., tuple[Carry, PerRow]],
        start: Carry,
        *per_row: Array,
        rows: int | None = None,
        merge: Callable[[Array], Array] = partial(jnp.sum, axis=0),  # noqa: B008
    ) -> tuple[Carry, PerRow]:
        """Runs `step(carry, real, cost_block, *per_row_blocks)` as `scan_shards` does."""
        block = self.blocks()
        return scan_shards(
            lambda carry, real, source, *rest: step(carry, real, block(source), *rest),
            start,
            (self.source, *per_row),
            rows or self.rows_per_block,
            self.in_place,
            merge,
        )

    def map(self, function: Callable[..., PerRow], *per_row: Array) -> PerRow:
        """Returns `function(cost, *per_row)` for a function that treats rows independently."""
        return self.scan(lambda _, real, *blocks: (None, function(*blocks)), None, *per_row)[1]

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        return self.product(at, vector, axis, gibbs_times_cost if times_cost else gibbs)

    def contract(
        self, entries: Callable[..., Array], vector: Array, axis: int, *per_row: Array
    ) -> Array:
        """Returns `M @ vector`, or `M.T @ vector` for `axis=0`, where `entries` makes rows of M."""
        if axis:
            return self.map(lambda *blocks: dot(entries(*blocks), vector), *per_row)

        def add(
            sums: Array, real: Array, cost: Array, part: Array, *rest: Array
        ) -> tuple[Array, None]:
            return sums + dot((along(real, part) * part).T, entries(cost, *rest)), None

        start = jnp.zeros((*vector.shape[1:], self.shape[1]), vector.dtype)
        return self.scan(add, start, vector, *per_row)[0].T

    def product(self, at: Gibbs, vector: Array, axis: int, formula: Formula) -> Array:
        """Returns `apply`, with the entries that `formula` gives."""

        def entries(cost: Array, f: Array) -> Array:
            return formula(f[:, None], at.g, cost, at.epsilon)

        return self.contract(entries, at.weigh(vector, axis), axis, at.f)

    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> Pair:
        def sums(cost: Array) -> Pair:
            cost, limit = (cost, FORBIDDEN) if ceiling is None else (jnp.abs(cost), ceiling)
            return dot(allowed(cost, limit), v), dot((cost >= limit).astype(v.dtype), v)

        costs, forbidden = self.map(sums)
        return weighted_sum(costs, u), weighted_sum(forbidden, u)

    def factors(self) -> tuple[Array, Array] | None:
        """Returns exact thin factors of the cost, if it has them."""
        return None

    def times(self, matrix: Array, axis: int) -> Array:
        """Returns `C @ matrix` for `axis=1`, `C.T @ matrix` for `axis=0`."""
        if (factors := self.factors()) is not None:
            return dot(factors[1 - axis], dot(factors[axis].T, matrix))
        return self.contract(lambda cost: cost, matrix, axis)

    def survey(self, at: Gibbs) -> tuple[Array, Array, Array]:
        """Returns `apply` to ones along both axes, and along axis 1 with the cost, in one pass."""

        def add(columns: Array, real: Array, cost: Array, f: Array, a: Array) -> tuple[Array, Pair]:
            kernel = gibbs(f[:, None], at.g, cost, at.epsilon)
            by_row = dot(kernel, at.b), dot(kernel_times_cost(kernel, cost), at.b)
            return columns + dot(real * a, kernel), by_row

        # Larger blocks than usual, since only they are split between a CPU's cores.
        usual = self.frozen().rows_per_block
        size = max(usual, min(4 * usual, within_batch(profile().pass_block) // self.shape[1]))
        found: tuple[Array, Pair] = self.scan(add, jnp.zeros_like(at.b), at.f, at.a, rows=size)
        columns, (rows, costs) = found
        return rows, columns, costs

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        def add(total: Array, real: Array, cost: Array, f: Array) -> tuple[Array, None]:
            part = log_sum(jnp.where(real, f, -jnp.inf)[:, None] - cost, epsilon, 0)
            gap = jnp.abs(total - part) / epsilon
            return jnp.maximum(total, part) + epsilon * jnp.log1p(jnp.exp(-gap)), None

        if axis:
            return -self.map(lambda cost: log_sum(potential - cost, epsilon, 1))
        if self.rows_per_block >= self.shape[0]:
            return -log_sum(potential[:, None] - self.blocks()(self.source), epsilon, 0)
        start = jnp.full(self.shape[1], -FORBIDDEN, potential.dtype)
        return -self.scan(add, start, potential, merge=lambda x: log_sum(x, epsilon, 0))[0]

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        def reduced(cost: Array, potential: Array) -> Array:
            return jnp.min((support_only(cost) if support else cost) - potential, axis=axis)

        def add(least: Array, real: Array, cost: Array, f: Array) -> tuple[Array, None]:
            return jnp.minimum(least, reduced(cost, f[:, None])), None

        if axis:
            return self.map(lambda cost: reduced(cost, potential))
        start = jnp.full(self.shape[1], jnp.inf, potential.dtype)
        return self.scan(add, start, potential, merge=lambda x: jnp.min(x, axis=0))[0]

    def matrix(self) -> Array:
        return self.map(lambda cost: cost)

    def rows(self, rows: Array) -> Array:
        return self.blocks()(self.source[rows])

    def probed(self, a: Array | None, b: Array | None) -> Pair:
        """Returns the rows and the columns that `probe` reads."""
        n, m = self.shape
        rows = some_points(n if a is None else a, _PROBED_ROWS)
        return rows, some_points(m if b is None else b, _PROBED_COLUMNS)

    def probe(self, a: Array | None, b: Array | None) -> Array:
        rows, columns = self.probed(a, b)
        return self.entries(rows, jnp.tile(columns, (_PROBED_ROWS, 1)))

    def looks_symmetric(self, probe: Array) -> Array | None:
        square = probe[:, :_PROBED_ROWS]
        if self.shape[0] != self.shape[1]:
            return None
        is_close = jnp.abs(square - square.T) < _SYMMETRY_RTOL * jnp.abs(square)
        return jnp.all((square == square.T) | is_close)

    def octaves(self, rows: Array, columns: Array, unit: Array) -> Array:
        return self.map(lambda cost: octaves_of(cost, columns, unit)) * rows

    def spread(
        self, rows: Array, columns: Array, ceiling: Array | float, offsets: Pair | None = None
    ) -> Array:
        """Returns `CostKernel.spread` of the cost plus the `offsets` of its rows and columns."""
        by_row, by_column = offsets or (0, 0)
        count, mean, deviation = self.map(
            lambda cost: moments(cost + by_column, (jnp.abs(cost) < ceiling) * columns, 1)
        )
        return pooled_deviation(count * rows / columns.size, mean + by_row, deviation)
