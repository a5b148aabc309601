"""A kernel approximated from a few of its rows and columns.

`K ~ K[:, J] inv(K[I, J]) K[I, :]` is Nystrom's formula with landmarks I on one support and J
on the other. They are chosen by pivoted elimination, which is pivoted Cholesky's counterpart
for a rectangular matrix. The kernel is first scaled towards a plan, so that it is in range
for distant supports and is approximated best where the mass goes.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.blocks import Blocks, log_sum
from jaxscreen.core.kernel import Gibbs, Kernel
from jaxscreen.core.plan import inverse_cdf
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_divide, safe_log
from jaxscreen.numerics.sorting import argmin
from jaxscreen.numerics.sums import along, dot, sum_along
from jaxscreen.numerics.trees import pytree

_SPARE = 32  # sampled columns beyond the rank, on which the residual is tracked
_MIXTURES = 12  # random combinations of those columns; more choose pivots better, and cost more
_BARRED = 1000  # epsilons above the potentials, from which a cost counts as a penalty
_CHECKED_ENTRIES = 2**24  # the most that `misplaced_mass` reads, which bounds its time
_COMPARED = 64  # rows, and as many columns, that are compared with the true kernel
_PIVOT_ROUNDINGS = 30  # a pivot within this many machine epsilons of its row's top entry is noise

# From a small problem's kernel and weights to its column potential.
Presolve = Callable[[Blocks, Array, Array], Array]


@pytree
class Nystrom(Kernel):
    """`exp((f + g - C) / epsilon) ~ left.T @ right`, valid at this epsilon alone."""

    full: Blocks
    left: Array  # (rank, n)
    right: Array  # (rank, m)
    f: Array
    g: Array
    epsilon: Array

    may_materialise = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.f.shape[-1], self.g.shape[-1]

    @property
    def footprint(self) -> int:
        return sum(self.shape) * self.left.shape[-2]

    def _facing(self, axis: int) -> "Nystrom":
        """Returns the factors with the side that `axis` sums over as the columns."""
        transposed = Nystrom(
            full=self.full,
            left=self.right,
            right=self.left,
            f=self.g,
            g=self.f,
            epsilon=self.epsilon,
        )
        return self if axis else transposed

    def _scalings(self, at: Gibbs) -> Pair:
        """Returns u and v with `diag(u) left.T @ right diag(v) ~ K diag(b)` at `at`."""
        top = lax.stop_gradient(jnp.max(jnp.where(at.b > 0, at.g - self.g, -FORBIDDEN)))
        u = gibbs(at.f, -self.f, -top, at.epsilon)
        v = at.b * gibbs(at.g, -self.g, top, at.epsilon)
        return u, v

    def _scaled(self, at: Gibbs) -> Pair:
        """Returns the factors of the plan at `at`: (n, rank) and (rank, m)."""
        u, v = self._scalings(at)
        return (self.left * (at.a * u)).T, self.right * v

    def _times(self, vector: Array) -> Array:
        """Returns `left.T @ right @ vector`."""
        return dot(dot(self.right, vector).T, self.left).T

    def _barred(self, cost: Array, f: Array) -> Array:
        """Returns a mask of the forbidden and penalised pairs.

        Their true kernel entry is 0, and their large cost would magnify any error in it.
        """
        return (cost >= FORBIDDEN) | (cost - (f[:, None] + self.g) > _BARRED * self.epsilon)

    def _times_cost(self, vector: Array) -> Array:
        """Returns `(K * C) @ vector`, in time linear in n + m if the cost has exact factors."""
        if (factors := self.full.factors()) is not None:
            return jnp.sum(self._times(vector[:, None] * factors[1]) * factors[0], axis=1)
        right = (self.right * vector).T

        def by_row(cost: Array, left: Array, f: Array) -> Array:
            return jnp.sum(left * dot(jnp.where(self._barred(cost, f), 0, cost), right), axis=1)

        return self.full.map(by_row, self.left.T, self.f)

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        own = self._facing(axis)
        u, v = own._scalings(at.facing(axis))
        multiply = own._times_cost if times_cost else own._times
        sums = multiply(along(v, vector) * vector)
        return along(u, sums) * sums

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        """Returns the soft c-transform on the factors; `FORBIDDEN` if a sum is not positive."""
        own = self._facing(axis)
        top = jnp.max(potential - own.g)
        sums = own._times(jnp.exp((potential - own.g - top) / epsilon))
        return jnp.minimum(own.f - top - epsilon * safe_log(sums), FORBIDDEN)

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        return self.full.minimum(potential, axis, support)

    def rows(self, rows: Array) -> Array:
        """Returns rows of the cost that the factors imply. Negative entries become forbidden."""
        entries = dot(self.left[:, rows].T, self.right)
        entries *= ~self._barred(self.full.rows(rows), self.f[rows])
        return (self.f[rows, None] + self.g) - self.epsilon * safe_log(entries)

    def dense(self, at: Gibbs) -> Array:
        """Returns the plan at `at`, with 0 on negative entries and barred pairs.

        It multiplies the factors. Going through `matrix` would round each entry by the size of the
        potentials.
        """
        return jnp.maximum(dot(*self._scaled(at)), 0) * ~self._barred(self.full.matrix(), self.f)

    def probe(self, a: Array | None, b: Array | None) -> Array:
        return jnp.zeros(1, self.f.dtype)  # no scale, so no schedule of epsilons

    def misplaced_mass(self, at: Gibbs) -> Array:
        """Returns the mass of a plan that is negative or on forbidden pairs.

        Up to 2**24 pairs it is exact; beyond, it is estimated from evenly spaced rows.
        """
        n, m = self.shape
        rows = jnp.arange(0, n, -(-n * m // _CHECKED_ENTRIES))
        left, right = self._scaled(at)
        part = self.full if rows.size == n else self.full.take(rows, jnp.arange(m))

        def misplaced(cost: Array, left: Array, f: Array) -> Array:
            plan = dot(left, right)
            return jnp.sum(jnp.where((plan < 0) | self._barred(cost, f), jnp.abs(plan), 0), axis=1)

        return n * jnp.mean(part.map(misplaced, left[rows], self.f[rows]))

    def relative_error(self, at: Gibbs, marginals: Pair) -> Array:
        """Returns an estimate of the L1 distance to the true kernel's plan at `at`, over its mass.

        It is the larger of the means over some whole rows and over some whole columns, which are
        chosen in proportion to the `marginals`.
        """
        left, right = self._scaled(at)
        n, m = self.shape
        levels = (jnp.arange(_COMPARED, dtype=left.dtype) + 0.5) / _COMPARED
        rows, columns = (inverse_cdf(p, levels) for p in marginals)

        def missed(i: Array, j: Array, axis: int) -> Array:
            some = Gibbs(f=at.f[i], g=at.g[j], epsilon=at.epsilon, a=at.a[i], b=at.b[j])
            errors = dot(left[i], right[:, j]) - self.full.take(i, j).dense(some)
            return sum_along(jnp.abs(errors), axis)

        by_row = missed(rows, jnp.arange(m), 1) / marginals[0][rows]
        by_column = missed(jnp.arange(n), columns, 0) / marginals[1][columns]
        return jnp.maximum(by_row.mean(), by_column.mean())


def _subsample(key: Array, weights: Array, size: int) -> Pair:
    """Returns distinct random points, with those that have weight first, and weights for them."""
    scores = jax.random.uniform(key, weights.shape) + (weights > 0)
    some = lax.top_k(scores, min(size, weights.size))[1]
    return some, weights[some] * (weights.sum() / weights[some].sum())


def _c_transform(cost: Array, potential: Array, weights: Array, epsilon: Array) -> Array:
    """Returns the soft c-transform over the rows of `cost`, and 0 for a column without a pair."""
    scores = potential + epsilon * safe_log(weights / weights.sum())
    value = -log_sum(scores[:, None] - cost, epsilon, 0)
    return jnp.where(value >= FORBIDDEN / 2, 0, value)


def _block(full: Blocks, at: Gibbs, rows: Array, columns: Array) -> Array:
    """Returns `K[rows, columns]`; 0 between two points without weight, where it can be huge."""
    costs = full.entries(rows, jnp.broadcast_to(columns, (rows.size, columns.size)))
    wanted = (at.a[rows, None] > 0) | (at.b[columns] > 0)
    return wanted * gibbs(at.f[rows, None], at.g[columns], costs, at.epsilon)


def _eliminate(full: Blocks, at: Gibbs, sample: Array, rank: int) -> tuple[Pair, tuple[Array, ...]]:
    """Returns the two factors, and the pivots' rows, columns and mask of those above rounding.

    Each pivot is the largest entry of the row whose residual is largest on the `sample` of columns.
    Only a few random mixtures of those columns are kept up to date, which is enough to choose a
    row.
    """
    every_row, every_column = map(jnp.arange, full.shape)
    root_b = jnp.sqrt(at.b)
    mixtures = np.random.RandomState(0).normal(size=(_MIXTURES, sample.size)).astype(root_b.dtype)
    mixtures = mixtures * root_b[sample]

    def step(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        left, right, column, row, residual, root_a = state
        # The last step's updates come first, since XLA copies an array that is read and then set.
        left = left.at[k - 1].set(column)
        right = right.at[k - 1].set(row)
        residual -= jnp.outer(dot(mixtures, row[sample]), column)
        i = argmin(-root_a * reduce(jnp.add, jnp.abs(residual)), every_row)[1]
        entries = _block(full, at, i[None], every_column)[0]
        row = entries - dot(left[:, i], right)
        j = argmin(-jnp.abs(row) * root_b, every_column)[1]
        column = _block(full, at, every_row, j[None])[:, 0] - dot(right[:, j], left)
        noise = _PIVOT_ROUNDINGS * limits(row).rounding * jnp.max(entries * (at.b > 0))
        usable = (jnp.abs(row[j]) > noise) & (root_a[i] > 0)
        column = usable * safe_divide(column, row[j])
        row = usable * row
        root_a = root_a.at[i].set(0)  # a row is a pivot at most once
        return (left, right, column, row, residual, root_a), (i, j, usable)

    left, right = (jnp.zeros((rank, size), at.f.dtype) for size in full.shape)
    residual = dot(mixtures, _block(full, at, every_row, sample).T)
    start: tuple[Array, ...] = left, right, left[0], right[0], residual, jnp.sqrt(at.a)
    (left, right, column, row, *_), pivots = lax.scan(step, start, jnp.arange(rank))
    return (left.at[-1].set(column), right.at[-1].set(row)), pivots


def _inverse(lower: Array) -> Array:
    """Returns the inverse of a lower triangular matrix. Unlike LAPACK, it is safe under `vmap`."""

    def substitute(k: Array, inverse: Array) -> Array:
        unit = jnp.arange(len(lower)) == k
        return inverse.at[k].set((unit - dot(lower[k], inverse)) / lower[k, k])

    return lax.fori_loop(0, len(lower), substitute, jnp.zeros_like(lower))


def _moving_factors(moving: tuple[Blocks, Gibbs], found: tuple[Pair, tuple[Array, ...]]) -> Pair:
    """Returns the factors that were `found`, as functions of the kernel with the pivots fixed.

    The elimination gave `K[I, J] = L U`, so the factors are `K[:, J] inv(U)` and `inv(L) K[I, :]`.
    """
    (left, right), (rows, columns, usable) = found
    tall = _block(*moving, jnp.arange(left.shape[1]), columns).T * usable[:, None]
    wide = _block(*moving, rows, jnp.arange(right.shape[1])) * usable[:, None]
    identity = jnp.eye(usable.size, dtype=left.dtype)

    def change(strip: Array, triangle: Array) -> Array:
        inverse = _inverse(jnp.where(usable & usable[:, None], triangle.T, identity))
        return dot(inverse, strip - lax.stop_gradient(strip))

    left_change = change(tall, right[:, columns])
    right += change(wide, left[:, rows])
    # This is `inv(L) K[I, J] inv(U)`. Its value is the identity, so a solve with it does nothing.
    middle = identity + change(left_change[:, rows].T * usable[:, None], left[:, rows])
    right = lax.custom_linear_solve(lambda x: dot(middle, x), right, lambda _, x: x, lambda _, x: x)
    return left + left_change, right


def nystrom(
    key: Array,
    full: Blocks,
    a: Array,
    b: Array,
    epsilon: Array,
    rank: int,
    presolve: Presolve | None = None,
) -> Nystrom:
    """Returns the approximation of the given rank. Derivatives hold the landmarks fixed."""
    n, m = full.shape
    frozen = full.frozen()
    a, b, unit = lax.stop_gradient((a, b, epsilon))
    keys = jax.random.split(key)
    rows, some_a = _subsample(keys[0], a, rank + _SPARE)
    columns, some_b = _subsample(keys[1], b, rank + _SPARE)

    # The potentials between the two subsamples are extended to all points.
    g = presolve(frozen.take(rows, columns), some_a, some_b) if presolve else 0 * some_b
    f = _c_transform(frozen.take(jnp.arange(n), columns).matrix().T, g, some_b, unit)
    g = _c_transform(frozen.take(rows, jnp.arange(m)).matrix(), f[rows], some_a, unit)

    found = _eliminate(frozen, Gibbs(f, g, unit, a, b), columns, rank)
    moving = full, Gibbs(f, g, epsilon, a, b)
    left, right = with_derivative(_moving_factors, found[0], moving, found)
    return Nystrom(full=full, left=left, right=right, f=f, g=g, epsilon=epsilon)
