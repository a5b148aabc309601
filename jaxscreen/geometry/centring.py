"""Moving clouds to where floating-point numbers can hold their costs.

Only points with weight decide on a move, since the others may hold any value.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.costs import (
    ignores_origin,
    inner,
    is_builtin,
    is_convex,
    is_known,
    manhattan,
    sqeuclidean,
)
from jaxscreen.geometry.supports import Cost
from jaxscreen.numerics.arrays import AnyArray, cast, float_dtype, is_readable
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_divide, safe_sqrt
from jaxscreen.numerics.sums import dot, mean_row, total
from jaxscreen.numerics.warning import warn

TOO_FAR = (
    "the points lie so far from the origin that float32 loses their digits. Centre them first, or "
    "use float64"
)
_FAR = 1e12  # a point without weight is brought this near, so that no derivative overflows


def centre_of(points: Array, weights: Array) -> Array:
    """Returns the weighted mean of the points."""
    return mean_of(points, safe_divide(weights, total(weights)))


def mean_of(points: Array, shares: Array | None = None) -> Array:
    """Returns the mean of the points under weights that sum to 1, which are equal by default."""
    return lax.stop_gradient(mean_row(points) if shares is None else dot(shares, points))


def tamed(cloud: PointCloud, a: Array, b: Array) -> PointCloud:
    """Returns `cloud` with huge coordinates of points without weight brought into range."""

    def near(points: Array, counts: Array) -> Array:
        return jnp.where(
            counts[:, None] | ~(jnp.abs(points) > _FAR), points, jnp.sign(points) * _FAR
        )

    if cloud.y is None:
        return cloud.between(near(cloud.x, a > 0 if a is b else (a > 0) | (b > 0)), None)
    return cloud.between(near(cloud.x, a > 0), near(cloud.y, b > 0))


def without_padding(cloud: PointCloud, a: Array, b: Array) -> PointCloud:
    """Returns `cloud` with each point without weight replaced by its side's heaviest."""
    x, y = (
        jnp.where(w[:, None] > 0, points, lax.stop_gradient(points[jnp.argmax(w)]))
        for points, w in ((cloud.x, a), (cloud.targets, b))
    )
    return cloud.between(x, y)


def brought_together(
    cloud: PointCloud, a: Array | None, b: Array | None
) -> tuple[PointCloud, Pair, Array]:
    """Returns centred clouds, each point's offset to their squared distances, and the centres.

    The offsets do not change a balanced plan, yet between distant clouds they would take all the
    digits of the cost. Clouds that are not distant stay where they are, with offsets of 0. The
    weights must sum to 1.
    """
    first = mean_of(cloud.x, a)
    second = mean_of(cloud.targets, b)
    variances = mean_of((cloud.x - first) ** 2, a) + mean_of((cloud.targets - second) ** 2, b)
    distant = jnp.sum((first - second) ** 2 - 16 * variances) > 0
    centres = jnp.where(distant, first, 0), jnp.where(distant, second, 0)
    x = cloud.x - centres[0]
    y = cloud.targets - centres[1]
    step = centres[1] - centres[0]
    offsets = inner(step / 2 - 2 * x, step), inner(step / 2 + 2 * y, step)
    return cloud.between(x, y), offsets, jnp.stack(centres)


def without_constant(matrix: np.ndarray, dtype: np.dtype) -> Pair | None:
    """Returns a matrix less a constant, and the constant, if that would take `dtype`'s digits."""
    some = matrix[:: -(-len(matrix) // 15), :: -(-matrix.shape[1] // 15)].astype(float)
    some = np.sort(some[np.abs(some) < FORBIDDEN])
    if not some.size or not 100 * (some[3 * some.size // 4] - some[0]) < abs(some[0]):
        return None
    constant = np.asarray(some[0], dtype)
    return cast(matrix - constant.astype(float), dtype), cast(constant, dtype)


def _middle(points: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Returns a centre that outliers do not move, the cloud's radius, and the centre's size."""
    some = points[:: -(-len(points) // 64)].astype(float)
    with np.errstate(all="ignore"):
        centre = np.sort(some, axis=0)[len(some) // 2]
        radius = np.sort(np.abs(some - centre).max(axis=1))[3 * len(some) // 4]
    return centre, radius, np.abs(centre).max()


def needs_float64(points: AnyArray, weights: AnyArray | None = None) -> bool:
    """Returns whether JAX would narrow host points until they differ in under three digits."""
    if not isinstance(points, np.ndarray) or points.ndim == 0 or not points.size:
        return False
    if points.itemsize < 4 or points.dtype == np.float32 or float_dtype(points) != np.float32:
        return False
    _, radius, offset = _middle(_with_weight(points.reshape(len(points), -1), weights))
    # A radius at the rounding of float64 is that of equal points.
    return bool(1e-13 * offset < radius < 1e3 * np.finfo(np.float32).eps * offset)


def moved_back(points: Array, origin: Any) -> Array:
    """Returns points that were measured from `origin`: in float64 on the host, if they need it."""
    if is_readable(points) and isinstance(origin, (np.ndarray, np.generic)):
        wide = np.asarray(points) + origin
        rounding = np.finfo(points.dtype).eps * np.abs(np.asarray(origin)).max()
        if rounding > 1e-3 * np.abs(np.asarray(points)).max():
            return wide
    return points + origin


def _with_weight(points: AnyArray, weights: AnyArray | None) -> np.ndarray:
    counted = np.asarray(weights) > 0 if weights is not None and is_readable(weights) else None
    return np.asarray(points)[counted if counted is not None and counted.any() else slice(None)]


def before_narrowing(cloud: PointCloud, a: AnyArray | None) -> PointCloud:
    """Returns host points centred for float32, or warns if their cost does not allow that."""
    if not ignores_origin(cloud.cost):
        if not is_known(cloud.cost) and needs_float64(cloud.x, a):
            warn(TOO_FAR)
        return cloud
    centre, radius, offset = _middle(_with_weight(cloud.x, a))
    if not 8 * radius < offset < np.inf:
        return cloud
    return cloud.between(*jax.tree.map(lambda x: np.asarray(x) - centre, (cloud.x, cloud.y)))


def displacement(
    cloud: PointCloud, a: AnyArray | None, b: AnyArray | None, dtype: np.dtype
) -> float:
    """Returns the most by which rounding to `dtype` can have changed the distance of a pair."""
    sides = _with_weight(cloud.x, a), _with_weight(cloud.targets, b)
    largest = sum(max(-float(x.min()), float(x.max())) for x in sides)
    return float(np.finfo(dtype).eps) / 2 * math.sqrt(cloud.x.shape[1]) * largest


def cost_error(cost: Cost, moved: Array, size: Array) -> Array:
    """Returns the error of a cost of this size, from its rounding and its `moved` points."""
    error = limits(size).rounding * size
    if not isinstance(cost, PointCloud) or not is_convex(cost.cost):
        return error
    if is_builtin(cost.cost, sqeuclidean):
        return error + moved * (2 * safe_sqrt(size) + moved)
    return error + moved * (math.sqrt(cost.x.shape[1]) if is_builtin(cost.cost, manhattan) else 1)
