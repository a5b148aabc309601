"""Soft ranks and sorted values (Cuturi, Teboul and Vert, 2019).

Both come from the plan between a row's n scaled values and n equally spaced places in [0, 1], under
the squared distance. As epsilon falls, that plan tends to the permutation that sorts the row.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.status import Status
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.numerics.arrays import ArrayLike, Scalar
from jaxscreen.numerics.floats import Pair, limits, nan_if
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.soft.rows import EPSILON, Given, Rows
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks

_ADVICE = "could not order a row, which is NaN. Raise `epsilon`, or use float64"


@with_default_modes
def rank(x: ArrayLike, *, epsilon: Scalar = EPSILON, axis: int = -1) -> Array:
    """Returns each value's mean place in the rising order, from 0 to n - 1.

    Args:
        x: an array with n values along `axis`. Under a transform, a row that is not finite is NaN.
        epsilon: the softness. Where values are dense, a rank is a mean over `n * sqrt(epsilon)`
            places or so. Neighbours come apart once their gap is `n * epsilon` of the row's range.
        axis: a static axis.

    >>> import jaxscreen as js
    >>> js.soft.rank([30.0, 10.0, 20.0, 20.0], epsilon=1e-3).round(1).tolist()
    [3.0, 0.0, 1.5, 1.5]
    """
    return _call("rank", Given.of(x, epsilon, axis))


@with_default_modes
def sort(x: ArrayLike, *, epsilon: Scalar = EPSILON, axis: int = -1) -> Array:
    """Returns the mean value at each place in the rising order. The arguments are those of `rank`.

    >>> import jaxscreen as js
    >>> js.soft.sort([30.0, 10.0, 20.0], epsilon=1e-3).round(1).tolist()
    [10.0, 20.0, 30.0]
    """
    given = Given.of(x, epsilon, axis)
    return given.moved_back(_call("sort", given))


def _call(name: str, given: Given) -> Array:
    result, status, error_code = _ordered(given.x, given.epsilon, given.axis, name)
    failures = Status.MAX_ITER, Status.STALLED
    checks.raise_or_warn(f"soft.{name}", status, error_code, _ADVICE, failures)
    return result


def _closed_up(rising: Array, epsilon: Array) -> Pair:
    """Returns values in [0, 1] and an epsilon that give the same plan, and are easier to solve for.

    About `exp(-gap / ((n - 1) * epsilon))` of a value crosses a gap between neighbours. A gap that
    nothing crosses can be narrowed, which keeps the new epsilon above about `1 / (16 * n**2)`.
    """
    widest = -math.log(limits(rising).rounding) * (len(rising) - 1) * lax.stop_gradient(epsilon)
    gaps = jnp.diff(rising, prepend=rising[:1])
    values = jnp.cumsum(jnp.where(gaps > widest, widest, gaps))
    # Sums that are taken in parallel could differ between equal values.
    fixed = lax.stop_gradient(values)
    values += lax.cummax(jnp.where(gaps == 0, 0, fixed)) - fixed
    width = jnp.where(fixed[-1] == 0, 1, fixed[-1])
    return values / width, epsilon / width


def _of_row(name: str, epsilon: Array, scaled: Array, plain: Array) -> Pair:
    """Returns one row's ranks or its sorted `plain` values, and the status of their plan."""
    order = jnp.argsort(lax.stop_gradient(scaled))
    values, epsilon = _closed_up(scaled[order], epsilon)
    ranks = jnp.arange(len(scaled), dtype=scaled.dtype)
    solution = sinkhorn(PointCloud(values, ranks / max(len(ranks) - 1, 1)), epsilon=epsilon)
    if name == "rank":
        result = jnp.zeros_like(ranks).at[order].set(_means(solution.plan.matvec, ranks))
    else:
        result = _means(solution.plan.rmatvec, plain[order])
    return nan_if(result, solution.status > Status.APPROXIMATE), solution.status


def _means(product: Callable[[Array], Array], values: Array) -> Array:
    """Returns the means of `values` under a plan. Its own sums divide, so they stay in range."""
    sums = product(jnp.stack([values, jnp.ones_like(values)], 1))
    return sums[:, 0] / sums[:, 1]


@program("axis", "name")
def _ordered(x: Array, epsilon: Array, axis: int, name: str) -> tuple[Array, Array, Array]:
    """Returns the result, the status of each row and an error code."""
    rows = Rows.of(x, epsilon, axis)
    of_rows = partial(_of_row, name, epsilon)
    for _ in range(x.ndim - 1):
        of_rows = jax.vmap(of_rows)
    result, status = of_rows(rows.scaled, rows.plain)
    result = result if name == "rank" else rows.in_units(result)
    return jnp.moveaxis(result, -1, axis), status, rows.error_code
