"""Colour transfer between images (Ferradans, Papadakis, Peyre and Aujol, 2014)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.apps.samples import LUMA, follow_nearest
from jaxscreen.core.solution import Solution, Solver
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.numerics.arrays import (
    AnyArray,
    ArrayLike,
    Scalar,
    as_array,
    as_count,
    as_key,
    float_dtype,
)
from jaxscreen.numerics.floats import nan_if
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import exportable, is_traced
from jaxscreen.solvers.sinkhorn import sinkhorn


@exportable
class Recolored(NamedTuple):
    """The new `image`, and the `solution` between the sampled pixels."""

    image: Array
    solution: Solution


@with_default_modes
def transfer_colors(
    source: ArrayLike,
    target: ArrayLike,
    *,
    key: Array,
    pixels: int = 2000,
    epsilon: Scalar = 0.01,
    solver: Solver = sinkhorn,
) -> Recolored:
    """Returns `source` in the colours of `target`.

    It solves between random pixels of each, and moves every pixel as its nearest sample moved.
    The image keeps its shape, its dtype and its alpha channel. Transparent pixels are not sampled.

    Args:
        source, target: (height, width) or (height, width, channels) images: grey or RGB, with or
            without alpha. Floats run from 0 to 1, uint16 to 65535 and other integers to 255.
        key: a JAX random key.
        pixels: how many to sample from each image.
        epsilon: in squared units of colours that run from 0 to 1. Smaller keeps more contrast.
        solver: any solver.

    >>> import jax, jaxscreen as js, numpy as np
    >>> dark, light = np.zeros((4, 4), np.uint8), np.full((2, 2), 0.8)
    >>> int(js.apps.transfer_colors(dark, light, key=jax.random.key(0)).image[0, 0])
    204
    """
    source = as_array(source, "source")
    target = as_array(target, "target")
    dtype = float_dtype(source, target)
    count = as_count(pixels, "pixels")
    colors, alpha = _split(source, "source", dtype)
    wanted, weights = _split(target, "target", dtype)
    if colors.shape[1] < wanted.shape[1]:
        wanted = dot(wanted, jnp.array(LUMA, dtype)[:, None])
    wanted = jnp.broadcast_to(wanted, (len(wanted), colors.shape[1]))
    first, second = jax.random.split(as_key(key))
    x = _sample(first, colors, alpha, count)
    y = _sample(second, wanted, weights, count)
    solution = solver(PointCloud(x, y), epsilon=epsilon)

    image = follow_nearest(colors, x, y, solution.plan).clip(0, 1)
    if alpha is not None:
        image = jnp.column_stack([image, alpha])
    if (white := _white(source)) > 1:
        image = jnp.round(white * image)
    kind = jax.dtypes.canonicalize_dtype(source.dtype)
    return Recolored(image.reshape(source.shape).astype(kind), solution)


def _white(image: AnyArray) -> int:
    """Returns the value of a white pixel."""
    if not jnp.issubdtype(image.dtype, jnp.integer):
        return 1
    return 65535 if image.dtype == np.uint16 else 255


def _split(image: AnyArray, name: str, dtype: np.dtype) -> tuple[Array, Array | None]:
    """Returns a row of colours from 0 to 1 per pixel, and alpha. A bad traced image gives NaN."""
    channels = 1 if image.ndim == 2 else image.shape[-1] if image.ndim == 3 else 0
    if not 1 <= channels <= 4 or not image.size:
        raise ValueError(
            f"`{name}` must have shape (height, width) or (height, width, channels), with 1 to 4 "
            f"channels last; got {image.shape}"
        )
    values = jnp.asarray(image.reshape(-1, channels).astype(dtype)) / _white(image)
    colors, alpha = (values, None) if channels % 2 else (values[:, :-1], values[:, -1])
    bad = ~jnp.all(jnp.abs(values - 0.5) <= 0.501) | (alpha is not None and ~jnp.any(alpha > 0))
    if not is_traced(bad) and bad:
        raise ValueError(
            f"`{name}` must hold values from 0 to {_white(image)}, and not be wholly transparent; "
            "rescale it, or convert it to uint8"
        )
    return nan_if(colors, bad), alpha


def _sample(key: Array, colors: Array, alpha: Array | None, count: int) -> Array:
    if alpha is None and len(colors) <= count:
        return colors
    return jax.random.choice(key, colors, (count,), p=alpha)
