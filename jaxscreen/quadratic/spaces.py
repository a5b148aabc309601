"""The two spaces that are compared, as kernels whose products keep their digits."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.dense import Dense
from jaxscreen.device import profile
from jaxscreen.geometry.centring import mean_of
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.factored import Factored
from jaxscreen.geometry.supports import Cost, as_cost, shape_of
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.sums import dot, total, weighted_sum
from jaxscreen.scale.choose import as_blocks, fits

FEW_FACTORS = 16  # or about the root of the points; with more, a matrix gives its squares sooner
_REACH = 100.0  # a point without weight is brought within this many times the others' extent


def as_space(cost: Any, name: str) -> Cost:
    """Returns a checked square cost. A sparse matrix is a graph, so its absent entries are 0."""
    if hasattr(cost, "todense"):
        require(8 * math.prod(cost.shape), f"a dense copy of `{name}`", "Use `Factored` costs")
        cost = cost.todense()
    try:
        space = as_cost(cost)
    except ValueError as error:
        raise ValueError(str(error).replace("`cost`", f"`{name}`")) from None
    n, m = shape_of(space)
    if n != m:
        raise ValueError(
            f"`{name}` must be square, the cost within one space; got shape {n, m}. For points, "
            "use js.PointCloud(x)"
        )
    return space


def _clip_padding(values: Array, real: Array, centre: Array | float = 0.0) -> Array:
    """Returns `values`, with those that are not `real` too small for their squares to overflow."""
    reach = lax.stop_gradient(_REACH * jnp.max(jnp.where(real, jnp.abs(values - centre), 0)))
    return jnp.where(real, values, jnp.clip(values, centre - reach, centre + reach))


def kernel_of(space: Cost, weights: Array | None, dense: bool) -> Blocks:
    """Returns a space as thin factors if it has them, or else as a matrix if that fits.

    With `dense`, it is always a matrix.
    """
    n = shape_of(space)[0]
    shares = None if weights is None else weights / weights.sum()
    real: Any = None if weights is None else weights[:, None] > 0
    if weights is not None and isinstance(space, PointCloud):
        x, y = (_clip_padding(z, real, mean_of(z, shares)) for z in (space.x, space.targets))
        space = space.between(x, y)
    kernel = as_blocks(space, shares)
    stored = n * n <= profile().stored and fits(kernel)
    streamed = not dense and (not stored or getattr(space, "chunk", None))
    factors = None if dense else kernel.factors()
    if factors and (streamed or factors[0].shape[1] <= max(FEW_FACTORS, math.isqrt(4 * n))):
        return as_blocks(Factored(*factors))
    if streamed:
        return kernel
    return Dense(kernel.matrix() if real is None else _clip_padding(kernel.matrix(), real & real.T))


def squares_times(kernel: Blocks, vector: Array, axis: int) -> Array:
    """Returns `C**2 @ vector` for `axis=1`, and `vector @ C**2` for `axis=0`."""
    if factors := kernel.factors():
        outer = factors[1 - axis]
        inner = factors[axis]
        return jnp.sum(dot(outer, dot(inner.T * vector, inner)) * outer, axis=1)
    return kernel.contract(lambda cost: cost**2, vector, axis)


def mean_and_variance(kernel: Blocks, weights: Array) -> Array:
    """Returns the mean and the variance of the cost between two points drawn by `weights`."""
    shares = weights / total(weights)
    mean = weighted_sum(kernel.times(shares[:, None], 1)[:, 0], shares)
    offset: Array | float = mean
    if isinstance(kernel, Dense):  # a matrix may hold a constant that would cancel its variance
        kernel = Dense(kernel.cost - mean)
        offset = 0.0
    variance = weighted_sum(squares_times(kernel, shares, 1), shares) - offset**2
    return lax.stop_gradient(jnp.stack([mean, jnp.maximum(variance, 0)]))
