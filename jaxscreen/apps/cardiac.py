"""Cardiac cycles from an echocardiogram (Li, Yu, Li and Meng, 2023, Section 6).

This is a research method, not a diagnostic tool.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.apps.samples import LUMA
from jaxscreen.core.solution import Solver
from jaxscreen.eager.progress import collect
from jaxscreen.geometry.costs import wfr
from jaxscreen.geometry.grid import Grid
from jaxscreen.losses.distances import wfr_distance
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_array, as_count, float_dtype
from jaxscreen.numerics.factorisations import eigenpairs
from jaxscreen.numerics.floats import safe_sqrt
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import is_traced
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.problem import Rho


@with_default_modes
def frame_distances(
    video: ArrayLike,
    *,
    eta: Scalar = 15.0,
    epsilon: Scalar = 0.01,
    rho: Rho = 1.0,
    solver: Solver = sinkhorn,
    pool: int = 1,
    stride: int = 1,
    progress: bool = False,
) -> Array:
    """Returns the Wasserstein-Fisher-Rao distances between all frames, each scaled to mass 1.

    The diagonal is 0, and a pair whose solve failed is NaN. The defaults are the paper's, for
    frames of 112 x 112.

    Args:
        video: (frames, height, width), or RGB with one more axis.
        eta: the length scale of `js.costs.wfr`, in pixels of the video before pooling.
        epsilon, rho, solver: as in `wfr_distance`.
        pool: average squares of this many pixels per side. A remainder at the edge is dropped.
        stride: use every `stride`-th frame.
        progress: show a progress bar.
    """
    frames = _frames(video, pool)[:: as_count(stride, "stride")]
    pairs = np.triu_indices(len(frames), 1)
    found = _distances(frames, pairs, eta, pool, progress, epsilon=epsilon, rho=rho, solver=solver)
    upper = jnp.zeros((len(frames), len(frames)), frames.dtype).at[pairs].set(found)
    return upper + upper.T


@with_default_modes
def end_diastole(
    video: ArrayLike,
    systole: int,
    *,
    period: int | None = None,
    eta: Scalar = 15.0,
    epsilon: Scalar = 0.01,
    rho: Rho = 1.0,
    solver: Solver = sinkhorn,
    pool: int = 1,
    stride: int = 1,
    progress: bool = False,
) -> Array:
    """Returns the index of the frame, within one cycle after `systole`, that is furthest from it.

    It is -1 if a solve failed.

    Args:
        systole: the index of an end-systole frame.
        period: the frames in one cycle. By default the search runs to the end of the video.
        stride: try every `stride`-th frame from `systole` on.
        video, eta, epsilon, rho, solver, pool, progress: as in `frame_distances`.
    """
    frames = _frames(video, pool)
    stride = as_count(stride, "stride")
    if not isinstance(systole, (int, np.integer)) or not 0 <= systole < len(frames) - stride:
        raise ValueError(
            f"`systole` must be an index from 0 to {len(frames) - stride - 1}, so that a frame "
            f"follows it; got {systole!r}"
        )
    period = len(frames) if period is None else as_count(period, "period")
    later = np.arange(systole + stride, min(systole + period, len(frames)), stride)
    if not later.size:
        raise ValueError(f"`period` must be more than `stride`; got {period} and {stride}")
    pairs = np.full_like(later, systole), later
    found = _distances(frames, pairs, eta, pool, progress, epsilon=epsilon, rho=rho, solver=solver)
    return jnp.where(jnp.isnan(found).any(), -1, jnp.asarray(later)[jnp.argmax(found)])


@with_default_modes
def mds(distances: ArrayLike, dimension: int = 2) -> Array:
    """Returns points whose Euclidean distances are close to these, by classical scaling.

    >>> import jaxscreen as js
    >>> round(float(abs(js.apps.mds([[0, 4], [4, 0]], 1)[0, 0])), 3)
    2.0
    """
    matrix = as_array(distances, "distances")
    dimension = as_count(dimension, "dimension")
    if matrix.ndim != 2 or not dimension <= len(matrix) == matrix.shape[1]:
        raise ValueError(
            f"`distances` must be square, with at least {dimension} rows; got {matrix.shape}"
        )
    if not is_traced(matrix) and not np.isfinite(np.asarray(matrix)).all():
        raise ValueError("`distances` must be finite; a NaN marks a solve that failed")
    squares = jnp.asarray(matrix, float_dtype(matrix)) ** 2
    squares -= squares.mean(0)
    values, vectors = eigenpairs((squares.mean(1, keepdims=True) - squares) / 2)
    return (vectors * safe_sqrt(values))[:, : -dimension - 1 : -1]


def _frames(video: ArrayLike, pool: int) -> Array:
    """Returns grey, pooled frames of mass 1."""
    array = as_array(video, "video")
    pool = as_count(pool, "pool")
    if array.ndim < 3 or array.shape[3:] not in ((), (1,), (3,)) or len(array) < 2:
        raise ValueError(
            "`video` must have shape (frames, height, width), or that and 3 colours, with at "
            f"least two frames; got {array.shape}"
        )
    frames = jnp.asarray(array.astype(float_dtype(array)))
    if frames.shape[3:] == (3,):
        frames = dot(frames, jnp.array(LUMA, frames.dtype))
    height, width = (size // pool for size in frames.shape[1:3])
    if not height * width:
        raise ValueError(f"`pool` must be at most the frames' height and width; got {pool}")
    frames = frames[:, : height * pool, : width * pool].reshape(-1, height, pool, width, pool)
    if not is_traced(frames) and checks.bad_weights(frames.reshape(len(frames), -1)):
        raise ValueError(
            "`video` must be finite and not negative; drop any frame that is all black"
        )
    frames = frames.mean((2, 4))
    return frames / frames.sum((1, 2), keepdims=True)


def _distances(
    frames: Array,
    pairs: Sequence[np.ndarray],
    eta: Scalar,
    pool: int,
    progress: bool,
    **options: Any,
) -> Array:
    grid = Grid(frames.shape[1:], float(pool), wfr(eta))

    def between(pair: Array) -> Array:
        a, b = (lax.dynamic_index_in_dim(frames, k, keepdims=False) for k in pair)
        return wfr_distance(grid, a, b, **options)

    return collect(between, np.transpose(pairs), "frames", progress)
