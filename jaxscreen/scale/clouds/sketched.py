"""Entropic transport between clouds so large that each pass recomputes all n x m costs.

Two things save passes. The solve starts from the potentials `g'` of a coarse problem between
subsamples `x'` and `y'`, extended to all points by a soft c-transform:

    f[i] = -epsilon * log sum_k b'[k] exp((g'[k] - C(x[i], y'[k])) / epsilon).

Each pass then draws a sparse sketch of the plan, which preconditions its update.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core import sinkhorn
from jaxscreen.core.dense import Dense
from jaxscreen.core.fixed_point import Goal, Run
from jaxscreen.core.kernel import Gibbs, Operator, Products, Respond
from jaxscreen.core.sinkhorn import START_ONLY, Answer, Method, Request, Sweeps
from jaxscreen.core.status import Status, final_status
from jaxscreen.core.streamed import OnePass, Streamed
from jaxscreen.core.sweep import Found, Scaling
from jaxscreen.core.transport import Absorbed, Condition, Transport
from jaxscreen.geometry.costs import is_builtin, sqeuclidean
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_divide, safe_log, safe_sqrt
from jaxscreen.numerics.memory import available
from jaxscreen.numerics.programs import row_shards
from jaxscreen.numerics.statistics import moments, norm
from jaxscreen.numerics.sums import dot, total, weighted_sum
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.scale.clouds.draws import STRATA, Draws, draw
from jaxscreen.scale.clouds.preconditioned import preconditioned
from jaxscreen.scale.clouds.sketch import Sketch
from jaxscreen.scale.search import Searching, solve_coarse

MOST_COARSE = 4096  # points a side in a coarse problem that is materialised
_OUTLIERS = 8  # one in so many of those is an outlier
COARSE = START_ONLY._replace(reheats=True)
_FEWEST_COLUMNS = 16 * STRATA  # with fewer, a sweep on the sketch is hardly faster than a pass
_SKETCH_ARRAYS = 6  # with an entry for each drawn pair
_SMALL_SKETCH = 2**30  # bytes, which are allowed under a limit that was lowered to force streaming
# The factor in `_rounding`, measured on surfaces and colours, against sums in float64.
_ROUNDINGS = 0.36
_INIT_COOLING = 4  # the full solve begins at no less than the coarse epsilon over this
_MOST_TIGHTENING = 3  # rounding divides the sweeps' tolerance by at most this, to bound their work


@pytree
class Sketched(Streamed, Searching):
    """A cloud whose solve starts from a subsample, and is preconditioned by sketches."""

    def search(self, problem: Transport, request: Request, method: Method) -> Answer:
        """Returns Sinkhorn's answer, with the rounding of the costs counted in its error."""
        sweeps = method.sweeps
        if sweeps is sinkhorn.accelerated and self.has_sketch:
            sweeps = preconditioned
        problem = replace(problem, kernel=self.within(request.tol))
        if not request.init:
            init, epsilon = self.coarse_start(problem, request)
            request = request._replace(init=init, init_epsilon=epsilon / _INIT_COOLING)
        method = method._replace(sweeps=partial(_with_room_for_rounding, sweeps))
        answer = sinkhorn.solve(problem, request, method)
        rounding = _rounding(problem, answer.absorbed, problem.conditions(answer.absorbed))
        error = jnp.hypot(answer.error, rounding)
        status = final_status(answer.status, error <= request.tol, Status.APPROXIMATE)
        return answer._replace(error=error, status=status)

    @property
    def has_sketch(self) -> bool:
        """Whether a sketch would save time, and one device's share of it fits in memory."""
        pairs = 2 * STRATA * self.shape[0] // row_shards(self.x)
        size = _SKETCH_ARRAYS * pairs * self.x.dtype.itemsize
        return self.shape[1] >= _FEWEST_COLUMNS and size <= max(available(), _SMALL_SKETCH)

    def within(self, tol: Array) -> Self:
        """Returns the kernel to use for a marginal error of `tol`. Only `Tiled` depends on it."""
        return self

    def absorb(self, at: Gibbs) -> Operator:
        return Sketching(self, at)

    def coarse_start(self, problem: Transport, request: Request) -> tuple[Pair, Array]:
        """Returns potentials from the problem between subsamples, and the epsilon of that solve."""
        epsilon = problem.epsilon
        x, a = _subsample(self.x, problem.rows.shares)
        y, b = _subsample(self.y, problem.columns.shares)
        kernel = Dense(replace(self, x=x, y=y).matrix()).frozen()
        f, g = solve_coarse(problem, request, kernel, epsilon, (a, b), COARSE)
        rows = replace(self, y=y).softmin(g + epsilon * safe_log(b), epsilon, 1)
        columns = replace(self, x=x).softmin(f + epsilon * safe_log(a), epsilon, 0)
        f, g = (jnp.where(z < FORBIDDEN / 2, z, 0) for z in (rows, columns))
        return (f, g), epsilon

    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> Pair:
        """Returns the cost of the plan `outer(u, v)` on allowed pairs, and its forbidden mass.

        For squared distances the cost follows from the clouds' means and variances, in linear time.
        """
        if not is_builtin(self.cost, sqeuclidean):
            return super().outer_cost(u, v, ceiling)
        x, x_mean = _about_mean(self.x, u)
        y, y_mean = _about_mean(self.y, v)
        by_rows = total(u * (jnp.sum(x * x, 1) + sqeuclidean(x_mean, y_mean)))
        cost = by_rows * total(v) + total(v * jnp.sum(y * y, 1)) * total(u)
        return cost, jnp.zeros_like(cost)

    def spread(
        self, rows: Array, columns: Array, ceiling: Array | float, offsets: Pair | None = None
    ) -> Array:
        """Returns the standard deviation of the costs below `ceiling`, under these weights.

        A squared distance is a constant plus three uncorrelated terms: one in x, one in y, and
        `-2 <x - mean(x), y - mean(y)>`. Their variances add, and take linear time.
        """
        if not is_builtin(self.cost, sqeuclidean):
            return super().spread(rows, columns, ceiling, offsets)
        x, x_mean = _about_mean(self.x, rows.astype(self.x.dtype))
        y, y_mean = _about_mean(self.y, columns.astype(self.y.dtype))
        by_row, by_column = offsets or (0, 0)
        in_x = moments(jnp.sum(x * (x + 2 * (x_mean - y_mean)), 1) + by_row, rows, 0)[2]
        in_y = moments(jnp.sum(y * (y + 2 * (y_mean - x_mean)), 1) + by_column, columns, 0)[2]
        x_covariance = dot(x.T * rows, x / rows.sum())
        y_covariance = dot(y.T * columns, y / columns.sum())
        unit = lax.stop_gradient(jnp.trace(x_covariance + y_covariance)) + limits(x).tiny
        in_both = 2 * unit * safe_sqrt(total((x_covariance / unit) * (y_covariance / unit)))
        return norm(jnp.stack([in_x, in_y, in_both]), jnp.ones(()), 0)


@pytree
class Sketching(OnePass):
    """An operator whose passes can draw a sketch of the plan."""

    kernel: Sketched
    draws: bool = static(default=False)

    def round_trip(self, vector: Array, respond: Respond, given: Array) -> Products:  # type: ignore[override]
        return super().round_trip(vector, respond, given, draw if self.draws else None)

    def sketch(self, draws: Draws, rows: Array, columns: Array) -> Sketch:
        """Returns the sketch from a pass's draws, for a plan with these marginals."""
        return Sketch.of(draws, rows, columns)

    def preconditioner(self, marginals: Pair, power: Array) -> Callable[..., Array] | None:
        """Returns an approximate inverse of the system in `core.linear`, from one more pass."""
        if not self.kernel.has_sketch:
            return None
        ones = jnp.ones_like(self.at.b)
        draws = replace(self, draws=True).round_trip(ones, jnp.multiply, self.at.a).extra
        return partial(self.sketch(draws, *marginals).precondition, power, marginals[1] > 0)


def _rounding(problem: Transport, absorbed: Absorbed, sides: Sequence[Condition]) -> Array:
    """Returns an estimate of the marginal error from rounding `f + g - C`, which no pass measures.

    It is in proportion to the plan's mean cost, which is about the sum of the mean potentials.
    """
    rows, columns = (side.target(0 * side.weights) for side in sides)
    cost = total(rows * absorbed.f) + total(columns * absorbed.g)
    return _ROUNDINGS * limits(cost).rounding * jnp.abs(cost) / problem.epsilon


def _with_room_for_rounding(
    sweeps: Sweeps, scaling: Scaling, scalings: Pair, goal: Goal, *rest: Any
) -> Run[Found]:
    """Runs `sweeps` to the tolerance `sqrt(tol**2 - rounding**2)`, to allow for `_rounding`."""
    rounding = _rounding(scaling.problem, scaling.absorbed, (scaling.rows, scaling.columns))
    tol = jnp.maximum(safe_sqrt(goal.tol**2 - rounding**2), goal.tol / _MOST_TIGHTENING)
    return sweeps(scaling, scalings, goal._replace(tol=tol), *rest)


def _subsample(points: Array, weights: Array) -> Pair:
    """Returns at most `MOST_COARSE` points and their weights.

    They are the points furthest from the mean, and others that are evenly spread over the mass.
    """
    if len(points) <= MOST_COARSE:
        return points, weights
    distances = jnp.sum(_about_mean(points, weights)[0] ** 2, 1)
    far, rest = outliers(distances, weights)
    count = MOST_COARSE - len(far)
    # Without the barrier, XLA would sum constant weights while compiling, for many seconds.
    ends = jnp.cumsum(lax.optimization_barrier(rest))
    shares = jnp.full(count, ends[-1] / count)
    even = jnp.searchsorted(ends, shares * (jnp.arange(count, dtype=shares.dtype) + 0.5))
    return points[jnp.append(even, far)], jnp.append(shares, weights[far])


def outliers(distances: Array, weights: Array) -> Pair:
    """Returns the indices of the most distant weighted points, and `weights` with those set to 0.

    The potential of an outlier can be thousands of epsilons from its optimum, and a pass moves it
    by only a few. A coarse problem, whose sweeps are cheap, therefore keeps each outlier as a point
    of its own.
    """
    count = min(MOST_COARSE // _OUTLIERS, len(weights) // _OUTLIERS)
    far = lax.top_k(jnp.where(weights > 0, distances, -1), count)[1]
    return far, weights.at[far].set(0)


def _about_mean(points: Array, weights: Array) -> Pair:
    """Returns the points less their mean, with 0 for those without weight, and that mean."""
    mean = weighted_sum(jnp.where(weights > 0, points.T, 0), safe_divide(weights, total(weights)))
    return jnp.where(weights[:, None] > 0, points - mean, 0), mean
