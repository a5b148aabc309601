"""Barycenters whose support moves (Cuturi and Doucet, 2014).

Given clouds Y_k with weights w_k, this looks for the points X that minimise `sum_k w_k OT(X, Y_k)`.
The points' masses stay fixed. It alternates between solving for the plans P_k and moving the points
under them. For the squared Euclidean cost and balanced plans, that move is

    X[i] = sum_k w_k * (P_k @ Y_k)[i] / sum(P_k[i]).

Any other cost takes a line search along each point's gradient. Derivatives come from the implicit
function theorem at the fixed point.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.barycenters.problem import input_weights
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.core.dense import Dense
from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.kernel import allowed
from jaxscreen.core.scales import quantile
from jaxscreen.core.status import Status
from jaxscreen.exact.flows import exact_plan
from jaxscreen.geometry.centring import TOO_FAR, centre_of, moved_back
from jaxscreen.geometry.cloud import PointCloud, as_points
from jaxscreen.geometry.costs import (
    CostFunction,
    as_pytree,
    ignores_origin,
    is_builtin,
    sqeuclidean,
)
from jaxscreen.losses.pairs import stack_clouds
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_count, cast
from jaxscreen.numerics.floats import Pair, limits, safe_divide
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.warning import warn
from jaxscreen.scale.choose import as_blocks
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.epsilon import EPSILON_SHARE, default_epsilon, thin
from jaxscreen.validation.relative import Epsilon, as_epsilon, in_units
from jaxscreen.validation.weights import MASS_SLACK, as_weights

_BISECTIONS = 8  # of the logarithm of a step's length; each costs a gradient
_STEP_RANGE = 1e6  # a step's length lies between the radius over this, and the radius
_PLAN_ACCURACY = 10  # the plans meet a tolerance this much tighter than the points' own
_LEAST_PLAN_TOL = 100  # roundings, below which the plans' error may never fall
_COINCIDENT = 1e-8  # the squared distance, in squared radii, below which two points count as one
_JITTER = 0.05  # the noise, in radii, that parts such points and leaves them near their cloud
_MOST_COMPARED = 256  # points of a cloud that its epsilon is taken from
_NEAR_PAIRS = 0.05  # the share of its pairs that count as near
_NEAR_SHARE = 0.25  # of their cost; two points merge once epsilon is above half of theirs


class _Data(NamedTuple):
    """The problem. Inside the descent, an `epsilon` of None asks for exact plans."""

    clouds: Array  # (k, n, d), padded
    masses: Array  # (k, n), with 0 for padding
    support: Any  # the weights of the moving points
    weights: Array  # (k,): one for each cloud
    cost: CostFunction
    rho: Array | None
    epsilon: Any
    tol: Array


class _Plans(NamedTuple):
    """The stacked plans from the points to each cloud."""

    plan: Any
    potentials: Pair
    status: Array


@with_default_modes
def free_barycenter(
    clouds: Sequence[ArrayLike],
    masses: Sequence[ArrayLike | None] | None = None,
    weights: ArrayLike | None = None,
    *,
    init: ArrayLike | int | None = None,
    cost: CostFunction = sqeuclidean,
    rho: Scalar | None = None,
    support_weights: ArrayLike | None = None,
    epsilon: Epsilon = None,
    tol: Scalar = 1e-3,
    max_iter: Scalar = 500,
) -> Barycenter:
    """Returns the points that minimise `sum_k weights[k] * OT(points, clouds[k])`.

    Each step solves for the plans, and then moves every point to lower its cost under them. For
    the squared Euclidean cost, that is to the mean of where they send it. The problem is not
    convex, so the result depends on `init`, and the entropy draws the points together by about
    `sqrt(epsilon)`.

    Args:
        clouds: a (k, n, d) array, or k arrays with different numbers of points.
        masses: the weights of each cloud's points; uniform by default. Without `rho`, their
            totals must be equal.
        weights: one per cloud, scaled to sum to 1; equal by default.
        init: (m, d) points to start from, or how many to take from the cloud of largest weight.
            By default, as many as `support_weights`, or else as the largest cloud has. Points
            that coincide would never part, so they are replaced.
        cost: a differentiable function of two points. Any but the default stores the plans.
        rho: relax both marginals of every plan, as in `sinkhorn`.
        support_weights: those of the moving points; equal by default. Without `rho`, they are
            scaled to the clouds' mass.
        epsilon: by default, a share of the cost between near points of a cloud, averaged over the
            clouds by `weights`. The scale of `js.relative` is that of all the clouds' points. With
            the default cost and no `rho`, they are centred for that. A 0 that is not traced asks
            for exact plans, which do not draw the points together. That holds the cost to every
            cloud as a matrix, and takes no `rho`.
        tol, max_iter: the `Barycenter.error` to reach, and the most steps to take.

    >>> import jaxscreen as js
    >>> q = js.free_barycenter([[0.0, 4.0], [2.0, 6.0]], epsilon=0.1)
    >>> [round(x) for x in q.points[:, 0].tolist()]
    [1, 5]
    """
    points, shares = stack_clouds(clouds, masses, "masses")
    k, count, dimension = points.shape
    dtype = shares.dtype
    origin: Any = 0
    if points.dtype != dtype and ignores_origin(as_pytree(cost)):  # too far for float32
        origin = points[0, shares[0].argmax()]
    elif points.dtype != dtype:
        warn(TOO_FAR)
    start = support = None
    if support_weights is not None:
        support = cast(as_weights(support_weights, "support_weights"), dtype)
        count = support.size
    if isinstance(init, numbers.Integral):
        count = as_count(init, "init")
    elif init is not None:
        start = as_points(init, "init")
        count = len(start)
        if start.shape[1:] != (dimension,):
            raise ValueError(f"`init` must have shape (m, {dimension}); got {start.shape}")
        start = cast(start - origin, dtype)
    if support is not None and (support.shape != (count,) or not count):
        raise ValueError(
            f"`support_weights` must hold one weight for each of the {count} moving points, and "
            f"at least one; got shape {support.shape}"
        )
    epsilon = as_epsilon(epsilon, dtype)
    exact = checks.is_zero(epsilon)
    if exact and rho is not None:
        raise ValueError("`rho` needs a positive `epsilon`; exact plans are balanced")
    checks.require_finite(clouds=points, masses=shares, init=start)
    plans = 0 if cost is sqeuclidean and not exact else 2 * shares.size
    size = count * (count + plans) * dtype.itemsize  # the start compares all moving points
    require(size, f"a barycenter of {count:,} points", "Pass a smaller count as `init`")
    data = _Data(
        clouds=cast(points - origin, dtype),
        masses=shares,
        support=support,
        weights=input_weights(weights, k, dtype),
        cost=as_pytree(cost),
        rho=None if rho is None else checks.scalar(rho, "rho", dtype),
        epsilon=epsilon,
        tol=checks.scalar(tol, "tol", dtype),
    )
    result, error_code = _solve(data, start, checks.sweeps(max_iter), count, exact)
    checks.raise_or_warn("free_barycenter", result.status, error_code, checks.UNRESOLVED)
    return replace(result, points=moved_back(result.points, origin))  # type: ignore[arg-type]


def _transport(data: _Data, points: Array, potentials: Pair | None = None) -> _Plans:
    """Returns the plans from the points to each cloud, which are exact if there is no epsilon."""
    tol = jnp.maximum(data.tol / _PLAN_ACCURACY, _LEAST_PLAN_TOL * limits(points).rounding)

    def one(cloud: Array, mass: Array, init: Pair | None) -> _Plans:
        cost = PointCloud(points, cloud, data.cost)
        found: Any
        if data.epsilon is None:
            matrix = as_blocks(cost, mass, jnp.zeros_like(tol)).matrix()
            found = exact_plan(matrix, data.support, mass)
        else:
            found = sinkhorn(
                cost, data.support, mass, epsilon=data.epsilon, rho=data.rho, tol=tol, init=init
            )
        return _Plans(found.plan, (found.f, found.g), found.status)

    return jax.vmap(one)(data.clouds, data.masses, potentials)


def _slopes(data: _Data, solutions: _Plans) -> Callable[[Array], Array]:
    """Returns the map from the points to the gradient of each one's mean cost under the plans."""
    plans = solutions.plan
    shares = data.weights[:, None]
    if data.rho is not None:
        shares = shares * plans.marginals()[0]
        shares = safe_divide(shares, shares.sum(0))
    if is_builtin(data.cost, sqeuclidean):
        images = plans.project(data.clouds)
        return lambda points: 2 * jnp.sum(shares[..., None] * (points - images), 0)
    dense = plans.dense()
    dense = shares[..., None] * safe_divide(dense, dense.sum(2, keepdims=True))

    def mean_costs(points: Array) -> Array:
        costs = jax.vmap(lambda y: as_blocks(PointCloud(points, y, data.cost)).matrix())
        return jnp.sum(dense * allowed(costs(data.clouds)))

    return jax.grad(mean_costs)


def _line_search(slopes: Callable[[Array], Array], points: Array, radius: Array) -> Array:
    """Returns each point's step downhill, to about where its cost stops falling."""
    slope = slopes(points)
    downhill = -radius * safe_divide(slope, jnp.linalg.norm(slope, axis=1, keepdims=True))

    def bisect(log_length: Array, width: Array) -> tuple[Array, None]:
        there = slopes(points + jnp.exp(log_length + width) * downhill)
        return log_length + width * (jnp.sum(there * downhill, 1, keepdims=True) < 0), None

    span = math.log(_STEP_RANGE)
    widths = jnp.asarray(span / 2 ** np.arange(1, _BISECTIONS + 1), points.dtype)
    log_length, _ = lax.scan(bisect, jnp.full_like(points[:, :1], -span), widths)
    return jnp.exp(log_length) * downhill


def _start(data: _Data, given: Array | None, radius: Array) -> Array:
    """Returns distinct points: the given ones, or else some from the cloud of largest weight."""
    m = len(data.support)
    heaviest = data.weights.argmax()
    levels = jnp.cumsum(data.masses[heaviest])
    wanted = (jnp.arange(m, dtype=levels.dtype) + 0.5) / m * levels[-1]
    drawn = data.clouds[heaviest, jnp.sum(levels <= wanted[:, None], 1)]
    points = drawn if given is None else given
    near = jnp.sum((points[:, None] - points) ** 2, 2) < _COINCIDENT * radius**2
    repeated = near.sum(1, keepdims=True) > 1
    noise = np.random.RandomState(0).normal(size=points.shape).astype(points.dtype)
    return jnp.where(repeated, drawn + _JITTER * radius * noise, points)


def _own_epsilon(cost: CostFunction, cloud: Array, shares: Array) -> Array:
    """Returns an epsilon at which a cloud keeps its shape, or 0 if it has only one point.

    That is a share of a low quantile of its costs, which clusters and strays leave as it is. In
    many dimensions all costs are alike, and their deviation is the smaller scale.
    """
    some, counted = thin(shares > 0, _MOST_COMPARED)
    kernel = as_blocks(PointCloud(cloud[some], None, cost), None, jnp.zeros((), cloud.dtype))
    w = shares[some] * counted
    costs = kernel.matrix()
    above = allowed(costs - jnp.diagonal(costs)[:, None])
    near = quantile(above, jnp.outer(w, w) * (above > 0), _NEAR_PAIRS)
    return jnp.clip(_NEAR_SHARE * near, 0, default_epsilon(Dense(costs), (w, w), False))


class _State(NamedTuple):
    """The descent after a step. Its `status` is that of the worst plan to a cloud with weight."""

    points: Array
    potentials: Any
    error: Array
    n_iter: Array
    status: Array


def _descend(data: _Data, given: Array | None, radius: Array, max_iter: Array) -> _State:
    """Returns the state once the points settle, the steps run out, or a plan fails."""
    tol = data.tol

    def unfinished(last: _State) -> Array:
        return (last.error > tol) & (last.n_iter < max_iter) & (last.status <= Status.APPROXIMATE)

    def advance(last: _State) -> _State:
        found = _transport(data, last.points, last.potentials)
        slopes = _slopes(data, found)
        if is_builtin(data.cost, sqeuclidean):
            step = -slopes(last.points) / 2
        else:
            step = _line_search(slopes, last.points, radius)
        error = jnp.sqrt(jnp.sum(step**2) / len(step)) / radius
        status = jnp.max(found.status * (data.weights > 0))
        return _State(
            points=last.points + step,
            potentials=found.potentials,
            error=error,
            n_iter=last.n_iter + 1,
            status=status,
        )

    start = _start(data, given, radius)
    potentials = jnp.zeros((len(data.masses), len(start)), tol.dtype), 0 * data.masses
    first = _State(
        points=start,
        potentials=potentials,
        error=tol + jnp.inf,
        n_iter=jnp.int32(0),
        status=jnp.int32(Status.CONVERGED),
    )
    return control.while_loop(unfinished, advance, first)


def _stationary(given: tuple[_Data, Array | float], points: Array) -> Array:
    """Returns a gradient step. Its fixed points are those of the descent, and it is smooth."""
    data, length = given
    return points - length * _slopes(data, _transport(data, points))(points)


def _spread(data: _Data, points: Array) -> Array:
    """Returns about the standard deviation of the costs, which a default epsilon is a share of."""
    if data.epsilon is not None:
        return data.epsilon / EPSILON_SHARE
    heaviest = data.weights.argmax()
    kernel = as_blocks(PointCloud(points, data.clouds[heaviest], data.cost))
    return default_epsilon(kernel, (data.support, data.masses[heaviest]), True) / EPSILON_SHARE


@program("count", "exact")
def _solve(
    data: _Data, start: Array | None, max_iter: Array, count: int, exact: bool
) -> tuple[Barycenter, Array]:
    """Returns the barycenter of `count` points and an error code. This is the compiled program."""
    clouds, masses, support, weights, cost, rho, epsilon, tol = data
    totals = checks.checked_mass(masses)
    mass = totals.mean()
    finite = jnp.isfinite(mass) & jnp.isfinite(clouds).all()
    error_code = checks.first_error(
        clouds=~(finite & (start is None or jnp.isfinite(start).all())),
        weights=checks.bad_weights(weights),
        support_weights=support is not None and checks.bad_weights(support),
        masses=(rho is None or jnp.isinf(rho)) & (jnp.ptp(totals) > MASS_SLACK * mass),
    )
    weights /= weights.sum()
    histogram = jnp.full(count, mass / count) if support is None else support
    if rho is None:
        histogram *= mass / histogram.sum()

    # The clouds' variance gives the radius, which is the unit of every length.
    centres = jax.vmap(centre_of)(clouds, masses)[:, None]
    clouds = jnp.where(masses[..., None] > 0, clouds, centres)
    shares = masses / totals[:, None]
    squares = jnp.sum((clouds - centres) ** 2, 2)
    variance = dot(weights, jnp.sum(shares * squares, 1))
    offset: Array | float = 0.0
    quadratic = is_builtin(cost, sqeuclidean)
    if rho is None and quadratic:
        # Moving a cloud only moves the barycenter, so all is solved around the origin.
        clouds -= centres
        offset = dot(weights, centres[:, 0])
        start = None if start is None else start - start.mean(0)
    else:
        # Clouds of one point have no radius of their own.
        variance = jnp.where(variance > 0, variance, centres.var(0).sum())

    # Settle epsilon, which blurs the clouds and so adds to their radius.
    pooled = PointCloud(clouds.reshape(masses.size, -1), None, cost)
    real = masses.ravel() > 0
    epsilon = in_units(epsilon, pooled, real, real)
    settings = checks.bad_settings(None if exact else epsilon, rho, tol, max_iter)
    error_code = checks.first_error(error_code, **settings)
    if epsilon is None:
        epsilon = dot(weights, jax.vmap(partial(_own_epsilon, cost))(clouds, shares))
        epsilon = jnp.where(
            epsilon > 0, epsilon, EPSILON_SHARE * jnp.where(variance > 0, variance, 1)
        )
    variance += quadratic * epsilon
    radius = lax.stop_gradient(jnp.sqrt(jnp.where(variance > 0, variance, 1)))

    # Descend without derivatives, and then attach those of the fixed point.
    masses, support = (shares, histogram / mass) if rho is None else (masses, histogram)
    data = data._replace(
        clouds=clouds,
        masses=masses,
        support=support,
        weights=weights,
        epsilon=None if exact else epsilon,
    )
    last = _descend(*lax.stop_gradient((data, start)), radius, jnp.where(error_code, 0, max_iter))
    # Any length gives the same derivative. This one is in the right units.
    length = 0.5 if quadratic else lax.stop_gradient(radius**2 / _spread(data, last.points))
    points = smooth_fixed_point(_stationary, last.points, (data, length))
    moving = (last.status <= Status.APPROXIMATE) & (last.error > tol)
    status = jnp.where(moving, Status.MAX_ITER, last.status)
    result = Barycenter(
        histogram=histogram,
        status=status,
        n_iter=last.n_iter,
        error=last.error,
        epsilon=epsilon,
        points=points + offset,
    )
    return checks.finalize(result, error_code, ("histogram", "error", "points"))
