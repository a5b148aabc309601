"""A kernel approximated from a few of its rows and columns.

`K ~ K[:, J] inv(K[I, J]) K[I, :]` is Nystrom's formula with landmarks I on one support and J
on the other. They are chosen by pivoted elimination, which is pivoted Cholesky's counterpart
for a rectangular matrix. The kernel is first scaled towards a plan, so that it is in range
for distant supports and is approximated best where the mass goes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.exponential import gibbs
from jaxscreen.core.kernel import Gibbs, Kernel
from jaxscreen.core.rows import map_rows
from jaxscreen.numerics.control import PerPlatform
from jaxscreen.numerics.floats import FORBIDDEN, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import along, dot
from jaxscreen.numerics.trees import pytree

_SPARE = 32  # sampled columns beyond the rank, on which the residual is tracked
_BARRED = 1000  # epsilons above the potentials, from which a cost counts as a penalty
_CHECKED_ENTRIES = 2**24

Presolve = Callable[[Blocks, Array, Array], Array]


@pytree
class Nystrom(Kernel):
    """`exp((f + g - C) / epsilon) ~ left @ right.T`, valid at this epsilon alone."""

    full: Blocks
    left: Array
    right: Array
    f: Array
    g: Array
    epsilon: Array

    may_materialise = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[-2], self.right.shape[-2]

    @property
    def footprint(self) -> int:
        return sum(self.shape) * self.left.shape[-1]

    def _sides(self, axis: int) -> tuple[Array, Array, Array, Array]:
        """The factors and potentials of the side that is kept, then of the side summed over."""
        return (
            (self.left, self.f, self.right, self.g)
            if axis
            else (self.right, self.g, self.left, self.f)
        )

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        outer, own, inner, other = self._sides(axis)
        target, source, weights = (at.f, at.g, at.b) if axis else (at.g, at.f, at.a)
        top = lax.stop_gradient(jnp.max(jnp.where(weights > 0, source - other, -FORBIDDEN)))
        values = at.weigh(vector, axis) * along(gibbs(source, -other, top, at.epsilon), vector)
        sums = self._priced(values) if times_cost else dot(outer, dot(inner.T, values))
        return along(gibbs(target, -own, -top, at.epsilon), sums) * sums

    def _barred(self, cost: Array, f: Array) -> Array:
        """Returns the pairs whose true entry is 0, where a penalty would magnify rounding."""
        return (cost >= FORBIDDEN) | (cost - (f[:, None] + self.g) > _BARRED * self.epsilon)

    def _priced(self, values: Array) -> Array:
        """`(K * C) @ values` for one vector; linear in n + m if the cost has exact factors."""
        right = self.right * values[:, None]
        if (factors := self.full.factors()) is not None:
            return jnp.sum(dot(self.left, dot(right.T, factors[1])) * factors[0], axis=1)

        def by_row(cost: Array, left: Array, f: Array) -> Array:
            return jnp.sum(left * dot(jnp.where(self._barred(cost, f), 0, cost), right), axis=1)

        return self.full.map(by_row, self.left, self.f)

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        """A sum that is not positive counts as empty."""
        outer, own, inner, other = self._sides(axis)
        top = jnp.max(potential - other)
        sums = dot(outer, dot(jnp.exp((potential - other - top) / epsilon), inner))
        return jnp.minimum(own - top - epsilon * safe_log(sums), FORBIDDEN)

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        if support:
            return jnp.full(self.shape[1 - axis], -jnp.max(potential))
        return self.full.minimum(potential, axis)

    def rows(self, rows: Array) -> Array:
        """Negative entries of the kernel become forbidden pairs."""
        entries = dot(self.left[rows], self.right.T)
        entries *= ~self._barred(self.full.rows(rows), self.f[rows])
        return (self.f[rows, None] + self.g) - self.epsilon * safe_log(entries)

    def matrix(self) -> Array:
        return self.rows(jnp.arange(self.shape[0]))

    def _scaled(self, at: Gibbs) -> tuple[Array, Array]:
        """The factors of `dense(at)`."""
        top = lax.stop_gradient(jnp.max(jnp.where(at.b > 0, at.g - self.g, -FORBIDDEN)))
        left = self.left * (at.a * gibbs(at.f, -self.f, -top, at.epsilon))[:, None]
        return left, self.right * (at.b * gibbs(at.g, -self.g, top, at.epsilon))[:, None]

    def dense_marginals(self, at: Gibbs) -> tuple[Array, Array]:
        """The sums of `dense(at)`, negative entries included, from its factors."""
        left, right = self._scaled(at)
        return dot(left, jnp.sum(right, axis=0)), dot(right, jnp.sum(left, axis=0))

    def dense(self, at: Gibbs) -> Array:
        """Going through `matrix` would round each entry by the size of the potentials."""
        left, right = self._scaled(at)
        return jnp.maximum(dot(left, right.T), 0) * ~self._barred(self.full.matrix(), self.f)

    def probe(self, a: Array | None, b: Array | None) -> Array:
        return jnp.zeros(1, self.f.dtype)  # no scale, so no schedule of epsilons

    def misplaced_mass(self, at: Gibbs) -> Array:
        """The mass of a plan that is negative or on forbidden pairs.

        Up to 2**24 pairs it is exact; beyond, it is estimated from evenly spaced rows.
        """
        n, m = self.shape
        rows = jnp.arange(0, n, -(-n * m // _CHECKED_ENTRIES))
        left, right = self._scaled(at)
        part = self.full if rows.size == n else self.full.take(rows, jnp.arange(m))

        def misplaced(cost: Array, left: Array, f: Array) -> Array:
            plan = dot(left, right.T)
            return jnp.sum(jnp.where((plan < 0) | self._barred(cost, f), jnp.abs(plan), 0), axis=1)

        return n * jnp.mean(part.map(misplaced, left[rows], self.f[rows]))


def _subsample(key: Array, weights: Array, size: int) -> Array:
    """Distinct random indices, with those that have weight first."""
    scores = jax.random.uniform(key, weights.shape) + (weights > 0)
    return lax.top_k(scores, min(size, weights.size))[1]


def _scale(
    full: Blocks,
    rows: Array,
    columns: Array,
    a: Array,
    b: Array,
    epsilon: Array,
    presolve: Presolve | None,
) -> tuple[Array, Array]:
    """Potentials for all points, extended from those between two subsamples."""
    n, m = full.shape
    a, b = (w[some] * (w.sum() / w[some].sum()) for w, some in ((a, rows), (b, columns)))

    def transform(kernel: Blocks, potential: Array, weights: Array, axis: int) -> Array:
        value = kernel.softmin(
            potential + epsilon * safe_log(weights / weights.sum()), epsilon, axis
        )
        return jnp.where(value >= FORBIDDEN / 2, 0, value)

    g = presolve(full.take(rows, columns), a, b) if presolve else jnp.zeros_like(b)
    f = transform(full.take(jnp.arange(n), columns), g, b, 1)
    return f, transform(full.take(rows, jnp.arange(m)), f[rows], a, 0)


def _strip(full: Blocks, at: Gibbs, rows: Array, columns: Array) -> Array:
    """Entries of the scaled kernel; 0 between two points without weight, where they can be huge."""
    costs = map_rows(
        lambda i: full.entries(i, jnp.broadcast_to(columns, (i.size, columns.size))),
        (rows,),
        PerPlatform(4096, rows.size),
    )
    wanted = (at.a[rows, None] > 0) | (at.b[columns] > 0)
    return wanted * gibbs(at.f[rows, None], at.g[columns], costs, at.epsilon)


def _eliminate(full: Blocks, at: Gibbs, sample: Array, rank: int) -> tuple[Array, ...]:
    """Left and right factors, their pivot rows and columns, and which pivots are above rounding."""
    n, m = full.shape
    every_row = jnp.arange(n)
    every_column = jnp.arange(m)
    root_a = jnp.sqrt(at.a)
    root_b = jnp.sqrt(at.b)

    def step(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, right, rows, columns, used, residual, row_scores = state
        i = jnp.argmax(row_scores * jnp.max(jnp.abs(residual) * root_b[sample], axis=1))
        entries = _strip(full, at, i[None], every_column)[0]
        row = entries - dot(left[:, i], right)
        j = jnp.argmax(jnp.abs(row) * root_b)
        column = _strip(full, at, every_row, j[None])[:, 0] - dot(right[:, j], left)
        sound = (jnp.abs(row[j]) > 30 * limits(row).rounding * jnp.max(entries * (at.b > 0))) & (
            row_scores[i] > 0
        )
        column, row = sound * safe_divide(column, row[j]), sound * row
        updated = (
            x.at[k].set(new) for x, new in zip(state, (column, row, i, j, sound), strict=False)
        )
        return *updated, residual - column[:, None] * row[sample], row_scores.at[i].set(0)

    factors = (jnp.zeros((rank, size), at.f.dtype) for size in (n, m))
    pivots = jnp.zeros(rank, every_row.dtype)
    first = *factors, pivots, pivots, pivots > 0, _strip(full, at, every_row, sample), root_a
    left, right, rows, columns, used, *_ = lax.fori_loop(0, rank, step, first)
    return left.T, right.T, rows, columns, used


def _inverse(lower: Array) -> Array:
    """The inverse of a lower triangular matrix. Unlike LAPACK's, it is safe under `vmap`."""

    def substitute(k: Array, inverse: Array) -> Array:
        unit = jnp.arange(len(lower)) == k
        return inverse.at[k].set((unit - dot(lower[k], inverse)) / lower[k, k])

    return lax.fori_loop(0, len(lower), substitute, jnp.zeros_like(lower))


def nystrom(
    key: Array,
    full: Blocks,
    a: Array,
    b: Array,
    epsilon: Array,
    rank: int,
    presolve: Presolve | None = None,
) -> Nystrom:
    """The approximation of the given rank. Derivatives hold the landmarks fixed.

    `presolve(kernel, a, b)` gives the column potential of a small problem like the real one.
    """
    n, m = full.shape
    frozen, (a, b, unit) = full.frozen(), lax.stop_gradient((a, b, epsilon))
    rows, sample = (
        _subsample(k, w, rank + _SPARE) for k, w in zip(jax.random.split(key), (a, b), strict=True)
    )
    at = Gibbs(*_scale(frozen, rows, sample, a, b, unit, presolve), unit, a, b)
    left, right, rows, columns, used = _eliminate(frozen, at, sample, rank)

    # The elimination gave K[I, J] = L U. Changes in the strips enter through those factors;
    # the terms below are 0 in value and carry the derivative.
    at = at._replace(epsilon=epsilon)
    tall = _strip(full, at, jnp.arange(n), columns) * used
    wide = _strip(full, at, rows, jnp.arange(m)) * used[:, None]
    tall, wide = tall - lax.stop_gradient(tall), wide - lax.stop_gradient(wide)
    identity, both = jnp.eye(rank, dtype=left.dtype), used & used[:, None]
    lower, upper_t = (_inverse(jnp.where(both, x, identity)) for x in (left[rows], right[columns]))
    tall = dot(tall, upper_t.T)
    middle = identity + dot(lower, tall[rows] * used[:, None])
    right = lax.custom_linear_solve(  # `middle` is the identity in value
        lambda x: dot(middle, x), right.T + dot(lower, wide), lambda _, x: x, lambda _, x: x
    ).T
    return Nystrom(full, left + tall, right, at.f, at.g, epsilon)
