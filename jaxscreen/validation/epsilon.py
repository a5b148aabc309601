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
from jaxscreen.core.plan import inverse_cdf
from jaxscreen.core.scales import penalty_ceiling, quantile, some_points
from jaxscreen.core.transport import Transport
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_log
from jaxscreen.numerics.sums import total, totals

EPSILON_SHARE = 0.05  # of the spread of the cost
_SUBSAMPLE = 1024
_DRAWN = 32  # points on each side that stand for the mass
_CENTRAL = 4  # of those, against which every point is measured
_STRAY = 6.0  # interquartile ranges from the median cost; a normal sample ends near there
_DOMINANT = 2.5  # strays are left out if they add so many times the variance of the others
_LIGHT = 0.1  # of the typical weight, below which a point then counts in proportion
_RESOLVED = 170  # roundings of the cost of moving strays, below which epsilon does not fall


def by_mass(weights: Array, count: int = _DRAWN) -> Array:
    """Returns the indices of points at equal steps of the cumulative weight."""
    levels = ((np.arange(count) + 0.5**0.5) / count).astype(weights.dtype)
    # The barrier keeps XLA from spending many seconds on folding the sums of constant weights.
    return inverse_cdf(lax.optimization_barrier(lax.stop_gradient(weights)), jnp.asarray(levels))


def _deviations(kernel: Blocks, weights: Pair, ceiling: Array | float) -> tuple[Pair, Array]:
    """Returns how far each point's costs lie from the median, and the interquartile range.

    A point's deviation is the least over a few central points of the other side.
    """
    rows, columns = map(by_mass, weights)
    sample = kernel.entries(rows, jnp.tile(columns, (_DRAWN, 1)))
    lower, median, upper = quantile(sample, sample < ceiling, [0.25, 0.5, 0.75])

    def distances(costs: Array) -> Array:
        return jnp.where(costs < ceiling, jnp.abs(costs - median), 0)

    def central(points: Array, axis: int) -> Array:
        return points[lax.top_k(-distances(sample).sum(axis), _CENTRAL)[1]]

    n, m = kernel.shape
    by_row = kernel.entries(jnp.arange(n), jnp.tile(central(columns, 0), (n, 1)))
    by_column = kernel.entries(central(rows, 1), jnp.tile(jnp.arange(m), (_CENTRAL, 1)))
    return (distances(by_row).min(1), distances(by_column).min(0)), upper - lower


def _without_strays(kernel: Blocks, weights: Pair, ceiling: Array | float) -> tuple[Pair, Array]:
    """Returns the weights under which to take the deviation, and the least epsilon that suits.

    Ordinarily every point with weight counts alike. If strays would dominate, they count for
    nothing, and light points for little. Strays that the other side does not match must still be
    moved, and the rounding of that cost bounds epsilon from below.
    """
    fixed, ceiling = lax.stop_gradient((weights, ceiling))
    deviations, width = _deviations(kernel.frozen(), fixed, ceiling)

    def summary(w: Array, deviation: Array) -> Array:
        stray = deviation > _STRAY * width
        squares = jnp.where(w > 0, deviation / width, 0) ** 2
        far, near, count, paid, mass = totals(
            jnp.where(stray, squares, 0),
            jnp.where(stray, 0, squares),
            jnp.sign(w),
            w * deviation * stray,
            w,
        )
        return jnp.stack([far / count, near / count, paid / mass])

    far, near, paid = jnp.stack(list(map(summary, fixed, deviations)), 1)
    dominant = (width > 0) & (far.sum() > _DOMINANT * (near.sum() + 1))

    def counted(w: Array, deviation: Array) -> Array:
        w /= total(w)
        typical = total(w**2)
        kept = (deviation <= _STRAY * width) & (w > limits(w).rounding * typical)
        by_weight = jnp.where(kept, jnp.minimum(w / (_LIGHT * typical), 1), 0)
        return jnp.where(dominant, by_weight, w > 0)

    rows, columns = map(counted, weights, deviations)
    return (rows, columns), jnp.where(
        dominant, _RESOLVED * limits(width).rounding * jnp.ptp(paid), 0
    )


def default_epsilon(
    kernel: CostKernel,
    weights: Pair,
    penalties: bool,
    offsets: Pair | None = None,
    sampled: bool = False,
) -> Array:
    """Returns a share of the deviation of the costs between the points with weight.

    If the cost is constant, its size or 1 stands in. With `penalties`, huge entries are left out.
    With `sampled`, a subsample stands for many points.
    """
    if sampled and isinstance(kernel, Blocks):
        (i, rows), (j, columns) = (thin(w > 0) for w in weights)
        kernel = kernel.take(i, j)
        weights = weights[0][i] * rows, weights[1][j] * columns
        offsets = offsets and (offsets[0][i], offsets[1][j])
    ceiling = penalty_ceiling(kernel, *weights) if penalties else FORBIDDEN
    least: Array | float = 0.0
    if isinstance(kernel, Blocks):
        weights, least = _without_strays(kernel, weights, ceiling)
    spread = kernel.spread(*weights, ceiling, *([offsets] if offsets else []))
    probe = jnp.abs(kernel.probe(*weights))
    probe += sum(jnp.abs(x[jnp.argmax(w)]) for x, w in zip(offsets or (), weights, strict=False))
    size = lax.stop_gradient(jnp.min(jnp.where(probe > 0, probe, FORBIDDEN)))
    constant = spread <= 4 * limits(size).rounding * jnp.where(size < FORBIDDEN, size, 0)
    scale = jnp.where(constant, jnp.where(size < FORBIDDEN, size, 1), spread)
    return jnp.maximum(EPSILON_SHARE * scale, least)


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
        own = frozen.weights[1 - axis]
        nearest = frozen.kernel.minimum(safe_log(jnp.sign(frozen.weights[axis])), axis)
        return own * (nearest <= quantile(nearest, own, 0.999 * mass / own.sum()))

    epsilon = default_epsilon(kernel, (in_use(1), in_use(0)), penalties)
    return jnp.where(epsilon < problem.epsilon / 2, epsilon, problem.epsilon)


def neighbours_cost(kernel: CostKernel) -> Array:
    """Returns the median cost from a point of one support to its nearest neighbour, or inf."""
    costs = kernel.rows(some_points(kernel.shape[0], _DRAWN))
    above = costs - costs.min(1, keepdims=True)
    return jnp.median(jnp.min(jnp.where(above > 0, above, jnp.inf), 1))
