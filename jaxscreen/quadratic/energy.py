"""The energy `alpha * sum (A[i, k] - B[j, l])^2 P[i, j] P[k, l] + (1 - alpha) * <C, P>`.

The gradient of the sum is `rows[i] + columns[j] - 2 (A P B^T + A^T P B)` (Peyre, Cuturi and
Solomon, 2016). If A or B has thin factors, so has the gradient, and one of them is a fixed basis
(Scetbon, Peyre and Cuturi, 2022). Then nothing here is n x m.
"""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.dense import Dense
from jaxscreen.core.kernel import allowed
from jaxscreen.core.plan import Plan
from jaxscreen.geometry.factored import Factored
from jaxscreen.numerics.floats import FORBIDDEN, Pair, safe_divide
from jaxscreen.numerics.sums import dot, sum_along, total
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.quadratic.spaces import squares_times

# A linear cost with more factors than this is held as a matrix, if that has few entries.
_FEW_FACTORS, _FEW_PAIRS = 16, 2**24


class Terms(NamedTuple):
    """A part per row, per column and per pair. The last is taken in the basis, if there is one.

    They hold a gradient, or a plan's marginals and entries, so that `paired` is `<gradient, P>`.
    """

    rows: Array
    columns: Array
    pairs: Array

    def paired(self, other: "Terms") -> Array:
        return reduce(jnp.add, (total(x * y) for x, y in zip(self, other, strict=True)))

    def scaled(self, factor: Array | float) -> "Terms":
        return Terms(*(factor * x for x in self))

    def plus(self, other: "Terms", factor: Array | float = 1.0) -> "Terms":
        return Terms(*(x + factor * y for x, y in zip(self, other, strict=True)))


@pytree
class Energy:
    spaces: tuple[Blocks, Blocks]
    linear: Blocks | None
    alpha: Array
    symmetric: bool = static()

    @property
    def thin(self) -> int | None:
        """The space with the fewest factors."""
        found = [(f[0].shape[1], k) for k, x in enumerate(self.spaces) if (f := x.factors())]
        return min(found)[1] if found else None

    def _basis(self) -> Pair:
        """Its two factors side by side, with columns of size 1, and the units taken out."""
        factors = self.spaces[self.thin or 0].factors()
        assert factors is not None
        sizes = lax.stop_gradient(jnp.mean(jnp.abs(both := jnp.hstack(factors)), axis=0))
        return safe_divide(both, sizes), sizes * jnp.roll(sizes, factors[0].shape[1])

    def of_plan(self, plan: Plan) -> Terms:
        pairs = plan.matrix() if self.thin is None else plan.product(self._basis()[0], self.thin)
        return Terms(*plan.sums(), pairs)

    def of_matrix(self, plan: Array) -> Terms:
        pairs = plan if self.thin is None else Dense(plan).times(self._basis()[0], self.thin)
        return Terms(sum_along(plan, 1), sum_along(plan, 0), pairs)

    def gradient(self, plan: Terms) -> Terms:
        """That of the quadratic part."""
        axes = (1,) if self.symmetric else (1, 0)
        first, second = self.spaces
        rows, columns = (
            reduce(jnp.add, (squares_times(space, marginal, axis) for axis in axes))
            for space, marginal in zip(self.spaces, plan[:2], strict=True)
        )
        if self.thin is None:
            parts = (first.times(second.times(plan.pairs.T, axis).T, axis) for axis in axes)
            pairs = reduce(jnp.add, parts)
        else:
            # With A = L R^T, the cross terms are L (B P^T R)^T and R (B^T P^T L)^T.
            other, (by_left, by_right) = self.spaces[1 - self.thin], jnp.split(plan.pairs, 2, 1)
            pairs = jnp.hstack([other.times(by_right, 1), other.times(by_left, 0)])
            pairs *= self._basis()[1] * (len(axes) / 2)
        return Terms(rows, columns, -2 * pairs).scaled(2 * self.alpha / len(axes))

    def centred(self, gradient: Terms, p: Array, q: Array) -> Terms:
        """A gradient's means by row and by column under `p x q`, and the pairs without those."""
        rows, columns, pairs = gradient
        if self.thin is None:
            by_row, by_column = dot(pairs, q), dot(p, pairs)
            pairs = pairs - by_row[:, None] - (by_column - dot(q, by_column))
        else:
            left, right = self._factors(pairs)
            by_row, by_column = dot(left, dot(q, right)), dot(right, dot(p, left))
            pairs = pairs - dot(p if self.thin else q, pairs)
        return Terms(rows + by_row + dot(q, columns), columns + by_column + dot(p, rows), pairs)

    def products(self, x: Terms, y: Terms, p: Array, q: Array) -> Array:
        """For each part of two `centred` gradients, the mean of their product under `p x q`."""
        if self.thin is None:
            pairs = dot(p, dot(x.pairs * y.pairs, q))
        else:
            own, other = (q, p) if self.thin else (p, q)
            basis = self._basis()[0] - dot(own, self._basis()[0])
            pairs = total(dot(basis.T * own, basis) * dot(x.pairs.T * other, y.pairs))
        return jnp.stack([total(p * x.rows * y.rows), total(q * x.columns * y.columns), pairs])

    def _factors(self, pairs: Array) -> Pair:
        return (pairs, self._basis()[0]) if self.thin else (self._basis()[0], pairs)

    def value(self, plan: Plan) -> Array:
        moments = self.of_plan(plan)
        value = self.gradient(moments).paired(moments) / 2
        if self.linear is None:
            return value
        if (factors := self._linear_factors()) is not None:
            paid = total(factors[0] * plan.product(factors[1], 1))
        else:
            paid = total(allowed(self.linear.matrix()) * plan.matrix())
        return value + (1 - self.alpha) * paid

    def _linear_factors(self) -> Pair | None:
        factors = None if self.linear is None else self.linear.factors()
        if factors is None or self.thin is None:
            return None
        few = factors[0].shape[1] <= _FEW_FACTORS
        return factors if few or len(factors[0]) * len(factors[1]) > _FEW_PAIRS else None

    @property
    def holds_pairs(self) -> bool:
        """Whether the linearised cost is a matrix."""
        return self.thin is None or (self.linear is not None and not self._linear_factors())

    def held(self) -> "Energy":
        """With a linear cost that is used as a matrix computed once."""
        if self.linear is None or not self.holds_pairs:
            return self
        return replace(self, linear=Dense(self.linear.matrix()))

    def cost(self, gradient: Terms) -> Array | Factored:
        """The linearised cost, given the gradient of the quadratic part."""
        rows, columns, pairs = gradient
        if self.thin is None:
            matrix = rows[:, None] + columns + pairs
        else:
            left, right = self._factors(pairs)
            left = jnp.column_stack([rows, jnp.ones_like(rows), left])
            right = jnp.column_stack([jnp.ones_like(columns), columns, right])
            if factors := self._linear_factors():
                left = jnp.hstack([left, (1 - self.alpha) * factors[0]])
                right = jnp.hstack([right, factors[1]])
            if not self.holds_pairs:
                chunks = (getattr(space, "chunk", None) for space in self.spaces)
                cost = Factored(left, right)
                cost.chunk = next(filter(None, chunks), None)
                return cost
            matrix = dot(left, right.T)
        if self.linear is None:
            return matrix
        linear = self.linear.matrix()
        return jnp.where(linear >= FORBIDDEN, jnp.inf, matrix + (1 - self.alpha) * allowed(linear))
