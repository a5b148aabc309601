"""The descent that moves a free barycenter's points X towards the clouds Y_k, of weights w_k.

It alternates between solving for the plans P_k and moving the points under them. For the squared
Euclidean cost and balanced plans, that move is

    X[i] = sum_k w_k * (P_k @ Y_k)[i] / sum(P_k[i]).

Any other cost takes a line search along each point's gradient.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.kernel import allowed
from jaxscreen.core.status import Status
from jaxscreen.exact.flows import exact_plan
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.costs import (
    CostFunction,
    is_builtin,
    sqeuclidean,
)
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import Pair, limits, safe_divide
from jaxscreen.scale.choose import as_blocks
from jaxscreen.solvers.sinkhorn import sinkhorn

_BISECTIONS = 8  # of the logarithm of a step's length; each costs a gradient
_STEP_RANGE = 1e6  # a step's length lies between the radius over this, and the radius
_PLAN_ACCURACY = 10  # the plans meet a tolerance this much tighter than the points' own
_LEAST_PLAN_TOL = 100  # roundings, below which the plans' error may never fall
_COINCIDENT = 1e-8  # the squared distance, in squared radii, below which two points count as one
_JITTER = 0.05  # the noise, in radii, that parts such points and leaves them near their cloud


class Data(NamedTuple):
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


def _transport(data: Data, points: Array, potentials: Pair | None = None) -> _Plans:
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


def _slopes(data: Data, solutions: _Plans) -> Callable[[Array], Array]:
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


def _start(data: Data, given: Array | None, radius: Array) -> Array:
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


class _State(NamedTuple):
    """The descent after a step. Its `status` is that of the worst plan to a cloud with weight."""

    points: Array
    potentials: Any
    error: Array
    n_iter: Array
    status: Array


def descend(data: Data, given: Array | None, radius: Array, max_iter: Array) -> _State:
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


def stationary(given: tuple[Data, Array | float], points: Array) -> Array:
    """Returns a gradient step. Its fixed points are those of the descent, and it is smooth."""
    data, length = given
    return points - length * _slopes(data, _transport(data, points))(points)
