"""Exact transport on a line, and its mean over directions (Rabin et al., 2012)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.status import Status
from jaxscreen.geometry.centring import tamed
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.numerics import wide
from jaxscreen.numerics.arrays import ArrayLike, as_array, as_count, as_key, cast, gather
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, nan_if
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sorting import argsort
from jaxscreen.numerics.sums import dot
from jaxscreen.scale.choose import as_blocks
from jaxscreen.validation import checks
from jaxscreen.validation.epsilon import by_mass
from jaxscreen.validation.problem import Problem, validate, validate_values, weights_of
from jaxscreen.validation.weights import Remainders

_ARRAYS = 4  # the fewest that are held for each direction, with a number for each point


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
    count = len(vectors) if vectors.ndim else as_count(directions, "directions")  # type: ignore[arg-type]
    if vectors.ndim == 0 and dimension == 1:
        vectors = np.ones((1, 1))
    else:
        size = count * (_ARRAYS * sum(problem.shape) + dimension) * problem.dtype.itemsize
        require(size, f"projecting on {count:,} directions", "Lower `directions`")
    if vectors.ndim == 0:
        vectors = _draw(as_key(key), (count, dimension), problem.dtype)
    if vectors.shape[1:] != (dimension,) or not vectors.size:
        raise ValueError(
            f"`directions` must be a count, or have shape (k, {dimension}); got {vectors.shape}"
        )
    remainders = Remainders.of(a, b, problem.shape, problem.dtype)
    value, error_code = _sliced(problem, remainders, cast(vectors, problem.dtype), float(power))
    checks.raise_or_warn("sliced", Status.CONVERGED, error_code)  # type: ignore[arg-type]
    return value


@program("shape", "dtype")
def _draw(key: Array, shape: tuple[int, int], dtype: np.dtype) -> Array:
    vectors = jax.random.normal(key, shape, dtype)
    return vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True)


@program("power")
def _sliced(problem: Problem, remainders: Remainders, directions: Array, power: float) -> Pair:
    validated = validate_values(problem, as_blocks, offsets=False)
    transport = validated.transport
    a, b = (side.shares for side in transport.sides)
    cloud = tamed(problem.cost, a, b)  # type: ignore[arg-type]
    sides = zip((a, b), remainders.added_to(*weights_of(problem)), strict=True)
    first, second = (jnp.column_stack([shares, *words]) for shares, words in sides)

    def on_line(s: Array, t: Array) -> Array:
        by_s = argsort(s)
        by_t = argsort(t)
        if transport.uniform:
            rows, columns, masses = _uniform_plan(len(s), len(t))
        else:
            rows, columns, masses = _north_west_corner(gather(first, by_s), gather(second, by_t))
        gaps = gather(s, gather(by_s, rows)) - gather(t, gather(by_t, columns))
        # Unlike `abs`, this has slope 0 where two points coincide.
        gaps *= jnp.sign(gaps) if power % 2 else 1
        if not transport.uniform:  # a point without weight may be too far for its cost to be finite
            reach = FORBIDDEN ** (1 / power)
            gaps = jnp.where(masses > 0, gaps, jnp.clip(gaps, -reach, reach))
        return masses.astype(s.dtype) * gaps**power

    # Centring keeps the digits of clouds far from the origin. Distant points do not move a median.
    centre = lax.stop_gradient(jnp.median(cloud.targets[by_mass(b)], 0))
    terms = jax.vmap(on_line)(*(dot(directions, (z - centre).T) for z in (cloud.x, cloud.targets)))
    value = transport.rows.mass * terms.sum() / len(directions)
    error_code = validated.with_errors(directions=~jnp.isfinite(directions).all()).error_code
    return nan_if(value, error_code > 0), error_code


def _levels(weights: Array, half: Array) -> Array:
    """Returns the level between each point and the next, in the three columns of `weights`.

    A level is the weight before it, or beyond `half` minus the weight after it. Light points at
    either end then keep their digits.
    """

    def running(weights: Array) -> Array:
        shares, high, low = weights.T
        words = wide.running_sums(lax.stop_gradient((high, low)))
        return jnp.column_stack([jnp.cumsum(shares), *words])[:-1]

    before, after = jax.vmap(running)(jnp.stack([weights, weights[::-1]]))
    return jnp.where(before[:, 1:2] > half, -after[::-1] - limits(half).tiny, before)


def _north_west_corner(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Returns the rows, columns and masses of the monotone plan, which has mass 1.

    It moves to the next row at each level of `a`, and to the next column at each of `b`. Their
    columns hold the shares, which give the derivative, and the weights as double words.
    """
    mass = wide.total(lax.stop_gradient((a[:, 1], a[:, 2])))
    levels = jnp.concatenate([_levels(w, mass[0] / 2) for w in (a, b)])
    order = argsort(levels[:, 2])
    order = gather(order, argsort(gather(levels[:, 1], order)))
    lower = jnp.sum(levels[:, 1] >= 0)
    order = jnp.roll(order, lower)  # the negative levels come last
    rows = jnp.cumulative_sum(order < len(a) - 1, dtype=jnp.int32, include_initial=True)
    places = jnp.arange(len(rows))
    columns = places - rows

    shares, high, low = jnp.pad(gather(levels, order), ((1, 1), (0, 0))).T
    middle = places == lower  # this step crosses from one kind of level to the other
    steps = wide.add((high[1:], low[1:]), (-high[:-1], -low[:-1]))
    masses = wide.add(steps, (middle * mass[0], middle * mass[1]))[0] / mass[0]
    # Rounding in the sums must leave no mass on a point without weight, which may lie anywhere.
    used = (masses > 0) & (gather(a[:, 1], rows) > 0) & (gather(b[:, 1], columns) > 0)
    masses = lax.stop_gradient(jnp.where(used, masses, 0))
    return rows, columns, with_derivative(lambda x, _: jnp.diff(x), masses, shares, None)


def _uniform_plan(n: int, m: int) -> tuple[Any, Any, Any]:
    """Returns `_north_west_corner` for equal weights, which is the same in every direction."""
    levels = np.union1d(m * np.arange(n), n * np.arange(m))
    return levels // m, levels // n, np.diff(levels, append=n * m) / (n * m)
