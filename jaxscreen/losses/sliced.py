"""Exact transport on a line, and its mean over directions (Rabin et al., 2012)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.status import Status
from jaxscreen.geometry.centring import centre_of, tamed
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.numerics.arrays import ArrayLike, as_array, as_count, as_key, cast, gather
from jaxscreen.numerics.floats import Pair, nan_if
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sorting import argsort
from jaxscreen.numerics.sums import dot
from jaxscreen.scale.choose import as_blocks
from jaxscreen.validation import checks
from jaxscreen.validation.problem import Problem, validate, validate_values


@with_default_modes
def sliced(
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    key: Array | None = None,
    directions: int | ArrayLike = 128,
    power: float = 2,
) -> Array:
    """Returns the sliced Wasserstein cost, which needs no epsilon and no iteration.

    It is the mean over directions of `min_P sum_ij P_ij |s_i - t_j|^power`, where s and t are the
    projections of x and y. No root is taken. Memory grows as `directions * (n + m)`. Under a
    transform, bad values give NaN.

    Args:
        x, y: (n, d) and (m, d) points, or (n,) and (m,) points on a line.
        a, b: weights of equal mass; uniform with mass 1 by default.
        key: a JAX random key, to draw the directions. Points on a line need none.
        directions: how many unit vectors to draw, or a (k, d) array, which is used as it is.
        power: a static number of at least 1, for which matching in sorted order is optimal.

    >>> import jaxscreen as js
    >>> float(js.sliced([0.0, 1.0], [3.0]))
    6.5
    """
    problem = validate(PointCloud(x, y), a, b, epsilon=1, tol=0, max_iter=1)
    dimension = problem.cost.x.shape[1]  # type: ignore[union-attr]
    as_count(power, "power")
    vectors = as_array(directions, "directions")
    if vectors.ndim == 0:
        shape = as_count(directions, "directions"), dimension  # type: ignore[arg-type]
        vectors = np.ones((1, 1)) if dimension == 1 else _draw(as_key(key), shape, problem.dtype)
    if vectors.shape[1:] != (dimension,) or not vectors.size:
        raise ValueError(
            f"`directions` must be a count, or have shape (k, {dimension}); got {vectors.shape}"
        )
    value, error_code = _sliced(problem, cast(vectors, problem.dtype), float(power))
    checks.raise_or_warn("sliced", Status.CONVERGED, error_code)  # type: ignore[arg-type]
    return value


@program("shape", "dtype")
def _draw(key: Array, shape: tuple[int, int], dtype: np.dtype) -> Array:
    vectors = jax.random.normal(key, shape, dtype)
    return vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True)


@program("power")
def _sliced(problem: Problem, directions: Array, power: float) -> Pair:
    validated = validate_values(problem, as_blocks, offsets=False)
    transport = validated.transport
    a, b = (side.shares for side in transport.sides)
    cloud = tamed(problem.cost, a, b)  # type: ignore[arg-type]

    def on_line(s: Array, t: Array) -> Array:
        by_s = argsort(s)
        by_t = argsort(t)
        if transport.uniform:
            rows, columns, masses = _uniform_plan(len(s), len(t))
        else:
            rows, columns, masses = _north_west_corner(gather(a, by_s), gather(b, by_t))
        gaps = gather(s, gather(by_s, rows)) - gather(t, gather(by_t, columns))
        # Unlike `abs`, this has slope 0 where two points coincide.
        gaps *= jnp.sign(gaps) if power % 2 else 1
        return masses.astype(s.dtype) * gaps**power

    # Centring keeps the digits of clouds far from the origin.
    centre = centre_of(cloud.targets, b)
    terms = jax.vmap(on_line)(*(dot(directions, (z - centre).T) for z in (cloud.x, cloud.targets)))
    value = transport.rows.mass * terms.sum() / len(directions)
    error_code = validated.with_errors(directions=~jnp.isfinite(directions).all()).error_code
    return nan_if(value, error_code > 0), error_code


def _north_west_corner(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Returns the rows, columns and masses of the monotone plan between weights of mass 1.

    It moves to the next row at each cumulative sum of `a`, and to the next column at each of `b`.
    """
    levels = jnp.concatenate([jnp.cumsum(a)[:-1], jnp.cumsum(b)[:-1]])
    order = argsort(levels)
    rows = jnp.cumulative_sum(order < len(a) - 1, dtype=jnp.int32, include_initial=True)
    columns = jnp.arange(len(rows)) - rows
    masses = jnp.diff(gather(levels, order), prepend=0, append=1)
    # Rounding in the sums must leave no mass on a point without weight, which may lie anywhere.
    empty = (gather(a, rows) == 0) | (gather(b, columns) == 0)
    return rows, columns, masses - lax.stop_gradient(masses * empty)


def _uniform_plan(n: int, m: int) -> tuple[Any, Any, Any]:
    """Returns `_north_west_corner` for equal weights, which is the same in every direction."""
    levels = np.union1d(m * np.arange(n), n * np.arange(m))
    return levels // m, levels // n, np.diff(levels, append=n * m) / (n * m)
