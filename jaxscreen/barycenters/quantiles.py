"""The exact barycenter on a line, under a convex cost.

Optimal plans on a line keep the order, so they all meet at the same quantile. The barycenter puts
each quantile t in the bin y of least `sum_k weights[k] * cost(Q_k(t), y)`, where Q_k is input k's
quantile function. The Q_k change only at the inputs' cumulative sums, called levels here.

By convexity, bin j is better than bin j + 1 exactly for the quantiles up to some level, and that
level is the barycenter's cumulative sum at j. One sort and a bisection find it for every bin.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.problem import BarycenterProblem, checked_measures
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.core.status import Status
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.costs import CostFunction, is_builtin, is_convex, is_known, sqeuclidean
from jaxscreen.geometry.grid import Grid
from jaxscreen.geometry.supports import function_of
from jaxscreen.numerics import wide
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.numerics.programs import program
from jaxscreen.numerics.sorting import argsort
from jaxscreen.validation import checks

_TIE = 2  # roundings of two costs, within which they count as equal
_CONVEXITY_NOISE = 4 * _TIE  # the same for slopes, wider so that rounding refuses no convex cost
_ARRAYS = 8  # about how many arrays of the measures' size the search holds


def exact_barycenter(problem: BarycenterProblem) -> tuple[Barycenter, Array]:
    """Returns the barycenter without entropy and an error code, if the problem lies on a line."""
    cost = problem.cost
    function = function_of(cost)
    if function is None or (len(cost.shape) if isinstance(cost, Grid) else cost.x.shape[1]) != 1:
        raise ValueError(
            "`epsilon=0` needs bins on a line, as js.Grid((n,)) or js.PointCloud(positions). "
            "Elsewhere give a positive `epsilon`, with `debias=True` against its blur, or use "
            "`free_barycenter`"
        )
    if is_known(function) and not is_convex(function):
        raise ValueError(checks.ERRORS["convex"])
    if problem.rho is not None:
        raise ValueError("`rho` needs a positive `epsilon`; the exact barycenter is balanced")
    checks.require_finite(measures=problem.measures, weights=problem.weights)
    return _solve(problem)


def _compared(cost: CostFunction, x: Array, lower: Array, upper: Array) -> Pair:
    """Returns two numbers that differ as `cost(x, upper)` and `cost(x, lower)` do, up to a factor.

    The known costs have forms that lose no digits between distant bins.
    """
    if is_builtin(cost, sqeuclidean):
        return lower + upper, 2 * x
    if is_convex(cost):
        nearest = jnp.clip(x, lower, upper)
        return upper - nearest, nearest - lower
    costs = jax.vmap(cost, (0, None))
    return costs(x[:, None], upper[None]), costs(x[:, None], lower[None])


def _is_convex(cost: CostFunction, x: Array, y: Array) -> Array:
    """Returns whether the cost's slope in y rises with y and falls with x, on all sorted pairs."""

    def step(last: Array, bins: Pair) -> Pair:
        upper, lower = _compared(cost, x, *bins)
        noise = _CONVEXITY_NOISE * limits(x).rounding * (jnp.abs(upper) + jnp.abs(lower))
        gap = bins[1] - bins[0]
        least = (upper - lower - noise) / gap
        most = (upper - lower + noise) / gap
        convex = jnp.all(last <= most) & jnp.all(least[1:] <= most[:-1])
        return jnp.where(gap > 0, least, last), convex | (gap == 0)

    return lax.scan(step, jnp.full_like(x, -jnp.inf), (y[:-1], y[1:]))[1].all()


def _levels(shares: Array) -> Pair:
    """Returns an input's cumulative sums, which end at 1, each as a high and a low float."""
    high, low = wide.running_sums((shares, 0 * shares))
    return wide.two_sum(high, low - high * ((high[-1] - 1) + low[-1]))


class _Quantiles(NamedTuple):
    """The inputs' quantile functions, as a look-up from a merged level to each input's bin.

    A full table would hold k bins for each of the `k * n` levels. This stores them at every k-th
    level, and counts the few levels in between when asked.
    """

    owners: Array  # (n, k): the input of each merged level
    passed: Array  # (n, k): how many levels of each input come before each row of `owners`

    @classmethod
    def of(cls, owners: Array) -> "_Quantiles":
        """Returns the look-up, given the input that each merged level belongs to."""
        counts = jax.vmap(partial(jnp.bincount, length=owners.shape[1]))(owners)
        return cls(owners, jnp.cumsum(counts, 0) - counts)

    def before(self, level: Array) -> Array:
        """Returns each input's bin at the quantiles just below this merged level."""
        k = self.owners.shape[1]
        row, column = jnp.divmod(level, k)
        earlier = (jnp.arange(k) < column).astype(self.passed.dtype)
        return gather(self.passed, row).at[gather(self.owners, row)].add(earlier)


def _count(holds: Callable[[Array], Array], size: int) -> Array:
    """Returns for how many of `range(size)` a condition holds, by bisection. Those come first."""

    def halve(count: Array, step: Array) -> tuple[Array, None]:
        further = jnp.minimum(count + step, size)
        return jnp.where(holds(further - 1), further, count), None

    steps = 2 ** jnp.arange(size.bit_length(), dtype="i4")[::-1]
    return lax.scan(halve, jnp.int32(0), steps)[0]


def _find(cost: CostFunction, x: Array, y: Array, shares: Array, weights: Array) -> Pair:
    """Returns the histogram on sorted bins, and the levels that are its cumulative sums.

    Where bins tie, it is the mean of the lowest and the highest barycenter, so it has two levels
    for each bin. They are indices into the flat levels, after a first level of 0.
    """
    k, n = shares.shape
    high, low = (words.ravel() for words in jax.vmap(_levels)(shares))
    # Sorting by the low word and then by the high one merges the levels of all inputs.
    order = argsort(low)
    order = gather(order, argsort(gather(high, order)))
    quantiles = _Quantiles.of((order // n).reshape(n, k))

    def levels_below(lower: Array, upper: Array, margin: Array) -> Array:
        """Returns how many merged levels prefer the bin at `lower` to the one at `upper`."""

        def prefers_lower(level: Array) -> Array:
            above, below = _compared(cost, gather(x, quantiles.before(level)), lower, upper)
            gain = jnp.sum(weights * (above - below - margin * (abs(above) + abs(below))))
            return jnp.where(margin > 0, gain > 0, gain >= 0)

        return _count(prefers_lower, k * n)

    # Ties go first to the upper bin and then to the lower, which gives the two extreme barycenters.
    margins = _TIE * limits(x).rounding * jnp.array([1, -1], x.dtype)
    by_bin = partial(jax.vmap(levels_below, (0, 0, None)), y[:-1], y[1:])
    fewest, most = jax.vmap(by_bin)(margins)
    counts = jnp.stack([lax.cummax(fewest), lax.cummin(most, reverse=True)])
    counts = jnp.pad(counts, ((0, 0), (1, 1)), constant_values=((0, 0), (0, k * n)))
    places = gather(jnp.pad(order + 1, (1, 0)), counts)
    high, low = (gather(jnp.pad(words, (1, 0)), places) for words in (high, low))
    return jnp.maximum(jnp.diff(high) + jnp.diff(low), 0).mean(0), places


def _histogram(shares: Array, places: Array) -> Array:
    """Returns `_find`'s histogram as a linear function of the shares, for its derivative."""
    levels = jnp.pad(jnp.cumsum(shares, 1).ravel(), (1, 0))
    return jnp.diff(levels[places]).mean(0)


@program()
def _solve(problem: BarycenterProblem) -> tuple[Barycenter, Array]:
    """Returns the barycenter, which is found on the sorted bins, and an error code."""
    cost = lax.stop_gradient(problem.cost)
    measures = problem.measures
    if isinstance(cost, Grid):
        cost = PointCloud(cost.points.astype(measures.dtype), None, cost.cost)
    rows = argsort(cost.x[:, 0])
    columns = argsort(cost.targets[:, 0])
    bins = cost.cost, cost.x[rows, 0], cost.targets[columns, 0]
    masses, errors = checked_measures(problem)
    code = checks.first_error(**errors, convex=not is_convex(cost.cost) and ~_is_convex(*bins))
    shares = (measures / masses)[:, rows]
    given = lax.stop_gradient((shares, problem.weights / problem.weights.sum()))
    histogram, places = in_groups(_find, _ARRAYS * shares.size)(*bins, *given)
    histogram = masses.mean() * with_derivative(_histogram, histogram, shares, places)
    histogram = jnp.zeros_like(histogram).at[columns].set(histogram).reshape(problem.shape)
    zero = jnp.zeros_like(problem.tol)
    result = Barycenter(
        histogram=histogram,
        status=jnp.int32(Status.CONVERGED),
        n_iter=jnp.int32(0),
        error=zero,
        epsilon=zero,
    )
    return checks.finalize(result, code, ("histogram", "error"))
