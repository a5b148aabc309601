"""Labelled samples, and maps that are known only on samples."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.core.plan import Plan
from jaxscreen.geometry.cloud import PointCloud, as_points
from jaxscreen.numerics.arrays import ArrayLike, cast, float_dtype
from jaxscreen.numerics.floats import FORBIDDEN, safe_divide
from jaxscreen.numerics.programs import program
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import is_traced
from jaxscreen.scale.choose import as_blocks

LUMA = 0.299, 0.587, 0.114  # of red, green and blue (ITU-R BT.601)


def as_samples(points: ArrayLike, name: str, like: Array | None = None) -> Array:
    """Returns an (n, d) array of floats, with the d and the dtype of `like` if that is given."""
    array = as_points(points, name)
    if array.ndim != 2 or (like is not None and array.shape[1] != like.shape[1]):
        columns = "coordinates" if like is None else like.shape[1]
        raise ValueError(f"`{name}` must have shape (points, {columns}); got {array.shape}")
    return jnp.asarray(cast(array, float_dtype(array) if like is None else like.dtype))


def class_numbers(labels: ArrayLike, count: int) -> np.ndarray:
    """Returns labels of any type as 0, 1, 2 and so on."""
    if is_traced(labels):
        raise ValueError("`labels` set array sizes, so they must be concrete; close over them")
    array = np.asarray(labels)
    if array.shape != (count,) or np.any(array != array):
        raise ValueError(
            f"`labels` must hold one label for each of the {count} points of `x`, none of them "
            f"NaN; got shape {array.shape}"
        )
    return np.unique(array, return_inverse=True)[1]


@program()
def follow_nearest(points: Array, x: Array, y: Array, plan: Plan) -> Array:
    """Returns each point moved as `plan` moves the nearest x with mass (Ferradans et al., 2014)."""
    moves = plan.project(y) - x
    unused = jnp.where(plan.marginals()[0] > 0, 0, FORBIDDEN)

    def displacement(distances: Array) -> Array:
        distances += unused
        # The compiler may round the distances differently for the minimum. Ties are averaged.
        least = distances.min(1, keepdims=True)
        nearest = (distances <= least + 1e-5 * jnp.abs(least)).astype(x.dtype)
        sums = dot(nearest, jnp.column_stack([moves, jnp.ones_like(unused)]))
        return safe_divide(sums[:, :-1], sums[:, -1:])

    return points + as_blocks(PointCloud(points, x)).map(displacement)
