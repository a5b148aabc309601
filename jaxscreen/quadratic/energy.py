"""The energy `alpha * sum (A[i, k] - B[j, l])^2 P[i, j] P[k, l] + (1 - alpha) * <C, P>`.

The gradient of the sum is `rows[i] + columns[j] - 2 (A P B^T + A^T P B)` (Peyre, Cuturi and
Solomon, 2016). If B has thin factors, they are a fixed basis for the rows of the last term
(Scetbon, Peyre and Cuturi, 2022), and nothing here is n x m. If A has fewer, the two swap roles.

A gradient is one vector: its rows, its columns, and its last term in that basis. The moments of a
plan are its marginals and `P @ basis` in the same layout, so their dot product is `<gradient, P>`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.kernel import allowed
from jaxscreen.core.plan import Plan
from jaxscreen.geometry.factored import Factored
from jaxscreen.numerics.floats import FORBIDDEN, Pair, safe_divide
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.sums import dot, total, weighted_sum
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.quadratic.spaces import FEW_FACTORS, squares_times

_FEW_PAIRS = 2**24  # up to which a linear cost with many factors is faster as a matrix


def _join(rows: Any, columns: Any, pairs: Any) -> Array:
    return jnp.concatenate([rows, columns, pairs.ravel()])


def scattered(shape: tuple[int, ...]) -> Array:
    """Returns a fixed pseudo-random matrix with entries in [-1, 1], which padding only extends."""
    rows, columns = jnp.indices(shape, jnp.int32, sparse=True)
    # The square overflows, which scatters it evenly over the 32-bit integers.
    return ((4099 * rows + columns) ** 2 * 0x61C88647).astype(jnp.float32) / 2.0**31


@pytree
class Energy:
    """The energy, with its spaces in the order that puts the basis second."""

    first: Blocks
    second: Blocks
    basis: Array | None  # the factors of `second` side by side, with columns of size 1
    units: Array | None  # for each column, its size times its partner's
    alpha: Array
    linear: Any  # `(1 - alpha) * C`, as a matrix or a pair of factors; or None
    balance: Array | float  # a factor on the squares of `first`, which divides those of `second`
    order: int = static()  # -1 if the spaces were swapped, else 1
    symmetric: bool = static()
    chunk: int | None = static()

    def _split(self, vector: Array) -> tuple[Array, Array, Array]:
        n = self.first.shape[0]
        rows, columns, pairs = jnp.split(vector, [n, n + self.second.shape[0]])
        return rows, columns, pairs.reshape(n, -1)

    def moments(self, plan: Plan) -> Array:
        """Returns all that the gradient needs to know of a plan."""
        axis = int(self.order > 0)
        pairs = plan.matrix() if self.basis is None else plan.product(self.basis, axis)
        rows, columns = plan.sums()[:: self.order]
        return _join(rows, columns, pairs)

    def mass(self, moments: Array) -> Array:
        return total(self._split(moments)[0])

    def noise(self, moments: Array) -> Array:
        """Returns fixed pseudo-random moments, as large as those of a unit mass on one pair."""
        p, q, pairs = self._split(moments / self.mass(moments))
        variances = p[:, None] * (q if self.basis is None else 1)
        return _join(0 * p, 0 * q, jnp.sqrt(3 * variances) * scattered(pairs.shape).astype(p.dtype))

    def gradient(self, moments: Array) -> Array:
        """Returns the gradient of the quadratic part."""
        p, q, pairs = self._split(moments)
        axes = [1] if self.symmetric else [1, 0]
        rows = sum(squares_times(self.first, p, axis) for axis in axes)
        columns = sum(squares_times(self.second, q, axis) for axis in axes)
        if self.basis is None:
            cross = sum(self.first.times(self.second.times(pairs.T, axis).T, axis) for axis in axes)
        else:
            # With B = L R^T, the cross terms are (A P R) L^T and (A^T P L) R^T.
            by_left, by_right = jnp.split(pairs, 2, 1)
            cross = jnp.hstack([self.first.times(by_right, 1), self.first.times(by_left, 0)])
            assert self.units is not None
            cross *= self.units * len(axes) / 2
        return (
            2
            * self.alpha
            / len(axes)
            * _join(rows * self.balance, columns / self.balance, -2 * cross)
        )

    def quadratic_value(self, plan: Plan) -> Array:
        moments = self.moments(plan)
        return weighted_sum(self.gradient(moments), moments) / 2

    def linear_value(self, plan: Plan) -> Array | float:
        if isinstance(self.linear, tuple):
            return total(self.linear[0] * plan.product(self.linear[1], 1))
        return 0.0 if self.linear is None else total(allowed(self.linear) * plan.matrix())

    def cost(self, gradient: Array) -> Array | Factored:
        """Returns the linearised cost, given the gradient of the quadratic part."""
        rows, columns, pairs = self._split(gradient)
        if self.basis is None:
            matrix = rows[:, None] + columns + pairs
        else:
            factors = [
                jnp.column_stack([rows, jnp.ones_like(rows), pairs]),
                jnp.column_stack([jnp.ones_like(columns), columns, self.basis]),
            ][:: self.order]
            if isinstance(self.linear, tuple):
                factors = list(map(jnp.hstack, zip(factors, self.linear, strict=True)))
            if not isinstance(self.linear, Array):
                cost = Factored(*factors)
                cost.chunk = self.chunk
                return cost
            matrix = dot(factors[0], factors[1].T)
        return matrix if self.linear is None else matrix + self.linear

    def inner_products(self, gradients: Array, moments: Array) -> list[Array]:
        """Returns three Gram matrices of some gradients, under the product of a plan's marginals.

        They are those of the row means, of the column means, and of the doubly centred rest.
        """
        p, q, _ = self._split(safe_divide(moments, self.mass(moments)))
        rows, columns, pairs = jax.vmap(self._split)(gradients)
        by_column = dot(p, pairs)
        centred = pairs - by_column[:, None]
        if self.basis is None:
            by_row = dot(pairs, q)
            centred -= dot(centred, q)[..., None]
            weighted = centred * q
        else:
            mean = dot(q, self.basis)
            by_row = dot(pairs, mean)
            by_column = dot(by_column, self.basis.T)
            basis = self.basis - mean
            weighted = dot(centred, dot(basis.T * q, basis))
        by_row += rows + dot(columns, q)[:, None]
        by_column += columns + dot(rows, p)[:, None]
        rest = jnp.einsum("xij,yij->xy", centred, p[:, None] * weighted, precision="highest")
        means = [dot(by_row * p, by_row.T), dot(by_column * q, by_column.T)]
        return [*means[:: self.order], rest]


def energy_of(
    spaces: list[Blocks], linear: Blocks | None, alpha: Array, symmetric: bool, chunk: int | None
) -> Energy:
    """Returns the energy, in the form whose linearised costs take the least time."""
    pairs = math.prod(space.shape[0] for space in spaces)
    widths = [f[0].shape[1] if (f := space.factors()) else math.inf for space in spaces]
    order = -1 if widths[0] < widths[1] else 1
    first, second = spaces[::order]
    basis = units = None
    weighted: Array | Pair | None = None
    if factors := second.factors():
        basis = jnp.hstack(factors)
        sizes = lax.stop_gradient(weighted_sum(jnp.abs(basis).T, jnp.ones_like(basis[:, 0])))
        sizes /= len(basis)
        basis = safe_divide(basis, sizes)
        units = sizes * jnp.roll(sizes, min(widths))
    if linear is not None:
        factors = factors and linear.factors()
        if factors and (factors[0].shape[1] <= FEW_FACTORS or pairs > _FEW_PAIRS):
            weighted = (1 - alpha) * factors[0], factors[1]
        else:
            matrix = linear.matrix()
            weighted = jnp.where(matrix >= FORBIDDEN, jnp.inf, (1 - alpha) * allowed(matrix))
    if basis is None or isinstance(weighted, Array):
        advice = "Give squared Euclidean clouds or `factorize` the costs"
        require(8 * pairs * alpha.dtype.itemsize, "the linearised cost", advice)
    return Energy(first, second, basis, units, alpha, weighted, 1.0, order, symmetric, chunk)
