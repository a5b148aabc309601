"""Barycenters whose support moves (Cuturi and Doucet, 2014).

Given clouds Y_k with weights w_k, this looks for the points X that minimise `sum_k w_k OT(X, Y_k)`.
The points' masses stay fixed. `moves.py` finds them, and derivatives come from the implicit
function theorem at its fixed point.
"""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.moves import Data, descend, stationary
from jaxscreen.barycenters.problem import input_weights
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.core.dense import Dense
from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.kernel import allowed
from jaxscreen.core.scales import quantile
from jaxscreen.core.status import Status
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
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_count, cast
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.warning import warn
from jaxscreen.scale.choose import as_blocks
from jaxscreen.validation import checks
from jaxscreen.validation.epsilon import EPSILON_SHARE, default_epsilon, thin
from jaxscreen.validation.relative import Epsilon, as_epsilon, in_units
from jaxscreen.validation.weights import MASS_SLACK, as_weights

_MOST_COMPARED = 256  # points of a cloud that its epsilon is taken from
_NEAR_PAIRS = 0.05  # the share of its pairs that count as near
_NEAR_SHARE = 0.25  # of their cost; two points merge once epsilon is above half of theirs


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
    data = Data(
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


def _spread(data: Data, points: Array) -> Array:
    """Returns about the standard deviation of the costs, which a default epsilon is a share of."""
    if data.epsilon is not None:
        return data.epsilon / EPSILON_SHARE
    heaviest = data.weights.argmax()
    kernel = as_blocks(PointCloud(points, data.clouds[heaviest], data.cost))
    return default_epsilon(kernel, (data.support, data.masses[heaviest]), True) / EPSILON_SHARE


@program("count", "exact")
def _solve(
    data: Data, start: Array | None, max_iter: Array, count: int, exact: bool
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
    last = descend(*lax.stop_gradient((data, start)), radius, jnp.where(error_code, 0, max_iter))
    # Any length gives the same derivative. This one is in the right units.
    length = 0.5 if quadratic else lax.stop_gradient(radius**2 / _spread(data, last.points))
    points = smooth_fixed_point(stationary, last.points, (data, length))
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
