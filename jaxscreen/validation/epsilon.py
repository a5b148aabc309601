"""The default epsilon, which follows where the mass is.

It is a share of the standard deviation of the costs. A few distant points can make up nearly all of
that deviation, and the blur would then hide the rest of the problem. Such strays are left out.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.kernel import CostKernel
from jaxscreen.core.scales import order_statistics, penalty_ceiling, quantile, some_points
from jaxscreen.core.transport import Transport
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_log
from jaxscreen.numerics.sums import largest, totals

EPSILON_SHARE = 0.05  # of the spread of the cost
_SUBSAMPLE = 1024
_DRAWN = 32  # points on each side that stand for the mass
_CENTRAL = 4  # of those, against which every point is measured
_STRAY = 6.0  # interquartile ranges from the median cost; a normal sample ends near there
_DOMINANT = 2.5  # strays are left out if they add so many times the variance of the others
_LIGHT = 0.1  # of the typical weight, below which a point then counts in proportion
_RESOLVED = 170  # roundings of the cost of moving strays, below which epsilon does not fall

Weights = tuple[Array | None, Array | None]  # None stands for equal ones


def _levels(count: int) -> np.ndarray:
    return 1 - (np.arange(count) + 0.5**0.5) / count


def by_mass(weights: Array, count: int = _DRAWN) -> Array:
    """Returns the indices of points at equal steps of the cumulative weight, on the last axis."""
    # The barrier keeps XLA from spending many seconds on folding the sums of constant weights.
    weights = lax.optimization_barrier(lax.stop_gradient(weights))[..., None, :]
    ends = jnp.cumsum(weights, -1)
    reached = (weights > 0) & (ends >= ends[..., -1:] * _levels(count)[:, None].astype(ends.dtype))
    last = weights.shape[-1] - 1
    from_last = jnp.where(reached, last - jnp.arange(last + 1, dtype=jnp.uint32), 0)
    return last - largest(from_last, reached.ndim - 1).astype(jnp.int32)


def _drawn(shape: tuple[int, int], weights: Weights) -> Array:
    """Returns the rows and the columns that stand for the mass, stacked."""
    a, b = weights
    if a is None or b is None:
        return jnp.asarray(np.outer(shape, _levels(_DRAWN)), jnp.int32)
    return by_mass(jnp.stack([jnp.pad(w, (0, max(shape) - w.size)) for w in (a, b)]))


def _deviations(kernel: Blocks, drawn: Array, ceiling: Array | float) -> tuple[Pair, Array]:
    """Returns how far each point's costs lie from the median, and the interquartile range.

    A point's deviation is the least over a few central points of the other side.
    """
    sample = kernel.entries(drawn[0], jnp.tile(drawn[1], (_DRAWN, 1)))
    lower, median, upper = order_statistics(sample, sample < ceiling, [0.25, 0.5, 0.75])

    def distances(costs: Array) -> Array:
        return jnp.where(costs < ceiling, jnp.abs(costs - median), 0)

    remoteness = distances(jnp.stack([sample, sample.T])).sum(2)
    rows, columns = jnp.take_along_axis(drawn, lax.top_k(-remoteness, _CENTRAL)[1], 1, mode="clip")
    n, m = kernel.shape
    by_row = kernel.entries(jnp.arange(n), jnp.tile(columns, (n, 1)))
    by_column = kernel.entries(rows, jnp.tile(jnp.arange(m), (_CENTRAL, 1)))
    return (distances(by_row).min(1), distances(by_column).min(0)), upper - lower


def _without_strays(weights: Pair, deviations: Pair, width: Array) -> tuple[Pair, Array]:
    """Returns the weights under which to take the deviation, and the least epsilon that suits.

    Ordinarily every point with weight counts alike. If strays would dominate, they count for
    nothing, and light points for little. Strays that the other side does not match must still be
    moved, and the rounding of that cost bounds epsilon from below.
    """

    def summary(w: Array, deviation: Array) -> Array:
        stray = deviation > _STRAY * width
        squares = jnp.where(w > 0, deviation / width, 0) ** 2
        far = jnp.where(stray, squares, 0)
        near = jnp.where(stray, 0, squares)
        paid = lax.stop_gradient(w) * deviation * stray
        return totals(far, near, paid, w**2, jnp.sign(w), w)

    # The squares are means over the points, and the other two are means over the mass.
    sums = jnp.stack(list(map(summary, weights, deviations)), 1)
    far, near, paid = lax.stop_gradient(sums[:3] / jnp.stack([sums[4], sums[4], sums[5]]))
    typical = sums[3] / sums[5]
    dominant = (width > 0) & (far[0] + far[1] > _DOMINANT * (near[0] + near[1] + 1))

    def counted(w: Array, deviation: Array, typical: Array) -> Array:
        kept = (deviation <= _STRAY * width) & (w > limits(w).rounding * typical)
        by_weight = jnp.where(kept, jnp.minimum(w / (_LIGHT * typical), 1), 0)
        return jnp.where(dominant, by_weight, w > 0)

    rows, columns = map(counted, weights, deviations, typical)
    least = _RESOLVED * limits(width).rounding * jnp.abs(paid[0] - paid[1])
    return (rows, columns), jnp.where(dominant, least, 0)


def default_epsilon(
    kernel: CostKernel,
    given: Weights,
    penalties: bool,
    offsets: Pair | None = None,
    sampled: bool = False,
) -> Array:
    """Returns a share of the deviation of the costs between the points with weight.

    If the cost is constant, its size or 1 stands in. With `penalties`, huge entries are left out.
    With `sampled`, a subsample stands for many points. The weights must not be far from 1 in sum.
    """
    probe = kernel.probe(*given)
    heaviest = (0 if w is None else jnp.argmax(w) for w in given)
    shifts = [jnp.abs(x[k]) for x, k in zip(offsets or (), heaviest, strict=False)]
    sizes = jnp.abs(probe) + sum(shifts)
    weights = filled(given, kernel.shape, probe.dtype)
    if sampled and isinstance(kernel, Blocks) and max(kernel.shape) > _SUBSAMPLE:
        (i, rows), (j, columns) = (thin(w > 0) for w in weights)
        kernel = kernel.take(i, j)
        given = weights = weights[0][i] * rows, weights[1][j] * columns
        offsets = offsets and (offsets[0][i], offsets[1][j])
    ceiling = penalty_ceiling(kernel, *weights, probe) if penalties else FORBIDDEN
    least: Array | float = 0.0
    if isinstance(kernel, Blocks):
        found = _deviations(kernel.frozen(), _drawn(kernel.shape, given), ceiling)
        weights, least = _without_strays(weights, *found)
    spread = kernel.spread(*weights, ceiling, *([offsets] if offsets else []))
    size = lax.stop_gradient(jnp.min(jnp.where(sizes > 0, sizes, FORBIDDEN)))
    constant = spread <= 4 * limits(size).rounding * jnp.where(size < FORBIDDEN, size, 0)
    scale = jnp.where(constant, jnp.where(size < FORBIDDEN, size, 1), spread)
    return jnp.maximum(EPSILON_SHARE * scale, least)


def filled(weights: Weights, shape: tuple[int, int], dtype: np.dtype) -> Pair:
    """Returns the weights, with ones in place of None."""
    a, b = (jnp.ones(k, dtype) if w is None else w for w, k in zip(weights, shape, strict=True))
    return a, b


def thin(mask: Array, most: int = _SUBSAMPLE) -> Pair:
    """Returns indices spread evenly over the masked points, and which of them to count."""
    if mask.size <= most:
        return jnp.arange(mask.size), mask
    ranks = jnp.cumsum(mask)
    slots = jnp.arange(most)
    wanted = slots * jnp.maximum(ranks[-1] / most, 1)
    return jnp.minimum(jnp.searchsorted(ranks, wanted, "right"), mask.size - 1), slots < ranks[-1]


def partial_epsilon(problem: Transport, mass: Array, penalties: bool) -> Array:
    """Returns the default epsilon of the points in use, if outliers inflate the problem's own.

    The points in use are taken to be the `mass` with the pairs of least cost, on each side.
    """
    kernel: Any = problem.kernel
    frozen = problem.frozen()

    def in_use(axis: int) -> Array:
        own = frozen.sides[1 - axis]
        nearest = frozen.kernel.minimum(safe_log(jnp.sign(frozen.weights[axis])), axis)
        return own.shares * (nearest <= quantile(nearest, own.shares, 0.999 * mass / own.mass))

    epsilon = default_epsilon(kernel, (in_use(1), in_use(0)), penalties)
    return jnp.where(epsilon < problem.epsilon / 2, epsilon, problem.epsilon)


def neighbours_cost(kernel: CostKernel) -> Array:
    """Returns the median cost from a point of one support to its nearest neighbour, or inf."""
    costs = kernel.rows(some_points(kernel.shape[0], _DRAWN))
    above = costs - costs.min(1, keepdims=True)
    return jnp.median(jnp.min(jnp.where(above > 0, above, jnp.inf), 1))
