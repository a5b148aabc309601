"""The two spaces that are compared, as kernels whose products keep their digits."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.dense import Dense
from jaxscreen.geometry.centring import centre_of
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.supports import Cost, CostLike, as_cost, shape_of
from jaxscreen.numerics.floats import Pair
from jaxscreen.numerics.sums import dot, total
from jaxscreen.scale.choose import DENSE_LIMIT, as_blocks

_FEW_FACTORS = 16  # or about the root of the points; with more, a matrix gives its squares sooner
_REACH = 100.0  # a point without weight is brought within this many times the others' extent


def as_space(cost: CostLike, name: str) -> Cost:
    """A checked square cost."""
    try:
        space = as_cost(cost)
    except ValueError as error:
        raise ValueError(str(error).replace("`cost`", f"`{name}`")) from None
    if shape_of(space)[0] != shape_of(space)[1]:
        raise ValueError(
            f"`{name}` must be square, the cost within one space; got shape {shape_of(space)}. "
            "For points, use js.PointCloud(x)"
        )
    return space


def _near(values: Array, real: Array, centre: Array | float) -> Array:
    """`values`, with those that are not `real` clipped to where their squares cannot overflow."""
    reach = lax.stop_gradient(_REACH * jnp.max(jnp.where(real, jnp.abs(values - centre), 0)))
    return jnp.where(real, values, jnp.clip(values, centre - reach, centre + reach))


def _kernel(space: Cost, weights: Array) -> Blocks:
    real = weights[:, None] > 0
    if isinstance(space, PointCloud):
        x, y = (_near(z, real, centre_of(z, weights)) for z in (space.x, space.targets))
        space = space.between(x, y)
    kernel = as_blocks(space, weights)
    factors, n = kernel.factors(), len(weights)
    thin = factors is not None and factors[0].shape[1] <= max(_FEW_FACTORS, math.isqrt(4 * n))
    if thin or n * n > DENSE_LIMIT or getattr(kernel, "chunk", None):
        return kernel
    return Dense(_near(kernel.matrix(), real & real.T, 0.0))


def kernels_of(spaces: Sequence[Cost], weights: Pair) -> tuple[Blocks, Blocks]:
    """A constant in both costs changes nothing, so two matrices lose one."""
    first, second = map(_kernel, spaces, weights)
    if isinstance(first, Dense) and isinstance(second, Dense):
        shares = weights[0] / total(weights[0])
        mean = lax.stop_gradient(dot(shares, dot(first.cost, shares)))
        return Dense(first.cost - mean), Dense(second.cost - mean)
    return first, second


def squares_times(kernel: Blocks, vector: Array, axis: int) -> Array:
    """`kernel.times` for the squares of the cost's entries, and one vector."""
    if (factors := kernel.factors()) is not None:
        outer, inner = factors[1 - axis], factors[axis]
        return jnp.sum(dot(outer, dot(inner.T * vector, inner)) * outer, axis=1)
    if axis:
        return kernel.map(lambda cost: dot(cost * cost, vector))

    def add(sums: Array, real: Array, cost: Array, part: Array) -> tuple[Array, None]:
        return sums + dot(real * part, cost * cost), None

    return kernel.scan(add, jnp.zeros_like(vector), vector)[0]
