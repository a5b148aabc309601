"""Kernels that can give any block of rows of their cost."""

import abc
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.kernels.base import Gibbs, Kernel, allowed, gibbs, scattered, support_only
from jaxscreen.kernels.rows import Step, block_rows, scan_shards
from jaxscreen.numerics.floats import FORBIDDEN, along, dot, safe_divide, safe_sqrt, sum_along


def log_sum(gain: Array, epsilon: Array, axis: int) -> Array:
    """`epsilon * log sum exp(gain / epsilon)`; about -FORBIDDEN when no gain is finite."""
    gain = jnp.maximum(gain, -FORBIDDEN)
    top = lax.stop_gradient(jnp.max(gain, axis=axis, keepdims=True))
    terms = gibbs(gain, -top, jnp.zeros((), gain.dtype), epsilon)
    return top.squeeze(axis) + epsilon * jnp.log(sum_along(terms, axis))


class Blocks(Kernel):
    """Passes over the cost in row blocks, so that no pass needs an n x m temporary."""

    in_place: bool = False  # as in `scan_rows`

    @property
    @abc.abstractmethod
    def source(self) -> Array:
        """An array with n rows, from which `blocks` makes rows of the cost."""

    @abc.abstractmethod
    def blocks(self) -> Callable[[Array], Array]:
        """The function from rows of `source` to those rows of the cost."""

    @abc.abstractmethod
    def entries(self, rows: Array, columns: Array) -> Array:
        """`C[rows[:, None], columns]`, for (k,) rows and (k, w) columns."""

    @abc.abstractmethod
    def take(self, rows: Array, columns: Array) -> "Blocks":
        """The kernel between the chosen points."""

    @property
    def rows_per_block(self) -> int:
        return block_rows(*self.shape)

    def scan(self, step: Step, start: Any, *per_row: Array, rows: int = 0, **merge: Any) -> Any:
        """Run `step(carry, real, cost_block, *per_row_blocks)` as `scan_shards` does."""
        block = self.blocks()
        return scan_shards(
            lambda carry, real, source, *rest: step(carry, real, block(source), *rest),
            start,
            (self.source, *per_row),
            rows or self.rows_per_block,
            self.in_place,
            **merge,
        )

    def map(self, function: Callable[..., Any], *per_row: Array) -> Any:
        """`function(cost, *per_row)` for a function that treats rows independently."""
        return self.scan(lambda _, real, *blocks: (None, function(*blocks)), None, *per_row)[1]

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        def entries(cost: Array, f: Array) -> Array:
            kernel = gibbs(f[:, None], at.g, cost, at.epsilon)
            return kernel * allowed(cost) if times_cost else kernel

        def add(total: Array, real: Array, cost: Array, f: Array, u: Array) -> tuple[Array, None]:
            return total + dot((along(real, u) * u).T, entries(cost, f)).T, None

        vector = at.weigh(vector, axis)
        if axis:
            return self.map(lambda cost, f: dot(entries(cost, f), vector), at.f)
        start = jnp.zeros((self.shape[1], *vector.shape[1:]), vector.dtype)
        return self.scan(add, start, at.f, vector)[0]

    def outer_cost(self, u: Array, v: Array, magnitude: bool = False) -> tuple[Array, Array]:
        def sums(cost: Array) -> tuple[Array, Array]:
            price = jnp.abs(allowed(cost)) if magnitude else allowed(cost)
            return dot(price, v), dot((cost >= FORBIDDEN).astype(v.dtype), v)

        costs, forbidden = self.map(sums)
        return jnp.sum(u * costs), jnp.sum(u * forbidden)

    def factors(self) -> tuple[Array, Array] | None:
        """Exact thin factors of the cost, if it has them."""
        return None

    def times(self, matrix: Array, axis: int) -> Array:
        """`C @ matrix` for `axis=1`, `C.T @ matrix` for `axis=0`."""
        if (factors := self.factors()) is not None:
            return dot(factors[1 - axis], dot(factors[axis].T, matrix))
        if axis:
            return self.map(lambda cost: dot(cost, matrix))

        def add(total: Array, real: Array, cost: Array, part: Array) -> tuple[Array, None]:
            return total + dot((real[:, None] * part).T, cost), None

        start = jnp.zeros((matrix.shape[1], self.shape[1]), matrix.dtype)
        return self.scan(add, start, matrix)[0].T

    def survey(self, at: Gibbs) -> tuple[Array, Array, Array]:
        """`apply` to ones along both axes, and along axis 1 with the cost, in one pass."""

        def add(columns: Array, real: Array, cost: Array, f: Array, a: Array) -> Any:
            kernel = gibbs(f[:, None], at.g, cost, at.epsilon)
            by_row = dot(kernel, at.b), dot(kernel * allowed(cost), at.b)
            return columns + dot(real * a, kernel), by_row

        # Larger blocks than usual, since only they are split between a CPU's cores.
        size = max(self.rows_per_block, min(4 * self.rows_per_block, 2**20 // self.shape[1]))
        columns, (rows, costs) = self.scan(add, jnp.zeros_like(at.b), at.f, at.a, rows=size)
        return rows, columns, costs

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        def add(total: Array, real: Array, cost: Array, f: Array) -> tuple[Array, None]:
            part = log_sum(jnp.where(real, f, -jnp.inf)[:, None] - cost, epsilon, 0)
            return log_sum(jnp.stack([total, part]), epsilon, 0), None

        if axis:
            return -self.map(lambda cost: log_sum(potential - cost, epsilon, 1))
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

    def probe(self) -> Array:
        rows, columns = scattered(*self.shape)
        return self.entries(jnp.asarray(rows), jnp.asarray(columns)[:, None])[:, 0]

    def looks_symmetric(self) -> Array:
        i, j = (jnp.asarray(x) for x in scattered(*self.shape))
        there, back = self.entries(i, j[:, None]), self.entries(j, i[:, None])
        return jnp.all(jnp.isclose(there, back, rtol=1e-4, atol=0))

    def spread(self, rows: Array, columns: Array) -> Array:
        count, mean, deviation = self.map(
            lambda cost: moments(cost, (cost < FORBIDDEN) & columns, 1)
        )
        count = count * rows
        _, _, between = moments(mean, count, 0)
        _, within_mean, within = moments(deviation, count, 0)
        return _norm(jnp.stack([between, within_mean, within]), jnp.ones(()), 0)


def _norm(values: Array, weights: Array, axis: int) -> Array:
    """`sqrt(sum(weights * values**2))`, without overflow in the squares."""
    unit = lax.stop_gradient(jnp.max(jnp.abs(values), axis=axis, keepdims=True))
    unit = jnp.where(unit > 0, unit, 1)
    squares = weights.astype(values.dtype) * (values * (1 / unit)) ** 2
    return unit.squeeze(axis) * safe_sqrt(jnp.sum(squares, axis=axis))


def moments(values: Array, weights: Array, axis: int) -> tuple[Array, Array, Array]:
    """Total weight, mean and standard deviation along an axis."""
    weights = weights.astype(values.dtype)
    total = jnp.sum(weights, axis=axis, keepdims=True)
    share = weights * safe_divide(jnp.ones_like(total), total)
    values = jnp.where(weights > 0, values, 0)
    mean = jnp.sum(share * values, axis=axis, keepdims=True)
    return total.squeeze(axis), mean.squeeze(axis), _norm(values - mean, share, axis)
