"""Covariances as factors, and the rotation that aligns two of them.

If `A = F @ F.T` and `B = G @ G.T`, the optimal coupling of the centred Gaussians is `(F z, G U z)`
for a standard normal z, where the orthogonal U minimises `|F - G U|` (Bhatia, Jain and Lim, 2019).
That needs no root of a product of covariances, which would keep only half of the digits.

A singular covariance has an infinite derivative in the directions that raise its rank. Those are
left out, and the derivatives in all others are exact.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.gaussians.polar import polar
from jaxscreen.numerics.factorisations import triangular_inverse
from jaxscreen.numerics.floats import limits, safe_divide
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.numerics.sums import dot

_ROUNDINGS = 4  # times the root of the dimension, which a conditional variance may be off by


class Factor(NamedTuple):
    """A Cholesky factor with pivoting. Its columns beyond the rank are 0."""

    matrix: Array
    order: Array  # `matrix[order]` is lower triangular

    @property
    def pivots(self) -> Array:
        return jnp.diagonal(self.matrix[self.order])

    def completed(self) -> Array:
        """Returns the matrix with coordinate vectors in place of its columns of zeros."""
        at_pivots = jnp.arange(len(self.order))[:, None] == self.order
        return self.matrix + (at_pivots & (self.pivots == 0))

    def left_inverse(self) -> Array:
        """Returns the matrix that recovers z from `matrix @ z`, with 0 beyond the rank."""
        inverse = triangular_inverse(self.completed()[self.order])
        return (self.pivots > 0)[:, None] * inverse[:, jnp.argsort(self.order)]


@jax.custom_jvp
def factor_of(covariance: Array) -> Factor:
    """Returns the factor of a symmetric matrix.

    Each step takes the coordinate of largest variance, given those before it. That variance counts
    as 0 if it is a rounding of the coordinate's own, so coordinates may have very different units.
    """
    size = len(covariance)
    variances = jnp.diagonal(covariance)
    noise = _ROUNDINGS * math.sqrt(size) * limits(covariance).rounding * jnp.abs(variances)

    def step(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Array]:
        columns, left, unused = state
        scores = jnp.where(unused, jnp.where(left > noise, left, 0), -1)
        pivot = jnp.argmax(scores)
        chosen = jnp.arange(size) == pivot
        column = jnp.where(chosen, left, covariance[pivot] - dot(columns[:, pivot], columns))
        column = safe_divide(column * unused, jnp.sqrt(scores[pivot]))
        # No true covariance exceeds this, but a pivot that is only noise would.
        most = jnp.sqrt(jnp.maximum(left, 0) + noise)
        column = jnp.clip(column, -most, most)
        return (columns.at[k].set(column), left - column**2, unused & ~chosen), pivot

    start: Any = jnp.zeros_like(covariance), variances, jnp.ones(size, bool)
    (columns, _, _), order = lax.scan(step, start, jnp.arange(size))
    return Factor(columns.T, order)


@factor_of.defjvp
@with_default_modes
def _factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Factor, Factor]:
    factor = factor_of(*primals)
    inverse = factor.left_inverse()
    half = dot(tangents[0], inverse.T)
    whitened = dot(inverse, half)
    upper = (jnp.triu(whitened) + jnp.triu(whitened, 1)) / 2
    change = half - dot(factor.matrix, upper)
    return factor, Factor(change, jnp.zeros(len(change), jax.dtypes.float0))


def rotation_onto(target: Array, moving: Array) -> Array:
    """Returns the U that minimises `|target - moving @ U|`, which is orthogonal on their ranges."""
    return polar(dot(moving.T, target))
