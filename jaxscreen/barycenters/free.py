"""Barycenters whose support moves (Cuturi and Doucet, 2014)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.barycenters.problem import input_weights
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status
from jaxscreen.geometry.centring import centre_of
from jaxscreen.geometry.cloud import PointCloud, as_points
from jaxscreen.losses.pairs import stack_clouds
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import ArrayLike, Scalar, cast
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot
from jaxscreen.scale.choose import as_blocks
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.epsilon import sampled_epsilon
from jaxscreen.validation.relative import Epsilon, as_epsilon, in_units
from jaxscreen.validation.weights import MASS_SLACK


class _Data(NamedTuple):
    clouds: Array
    masses: Array
    weights: Array
    epsilon: Array
    tol: Array  # of each transport


@with_default_modes
def free_barycenter(
    clouds: Sequence[ArrayLike],
    masses: Sequence[ArrayLike | None] | None = None,
    weights: ArrayLike | None = None,
    *,
    init: ArrayLike,
    epsilon: Epsilon = None,
    tol: Scalar = 1e-3,
    max_iter: Scalar = 500,
) -> Barycenter:
    """Returns equal-weight points that minimise `sum_k weights[k] * OT(points, clouds[k])`.

    The cost is squared Euclidean. Each step moves every point to the weighted mean of where
    its plans send it. The problem is not convex, so the result depends on `init`, and the
    entropy draws the points together by about `sqrt(epsilon)`.

    Args:
        clouds: a (k, n, d) array, or k arrays with different numbers of points.
        masses: the weights of each cloud's points, with equal totals; uniform by default.
        weights: one per cloud, scaled to sum to 1; equal by default.
        init: (m, d) points to start from. They must be distinct, or else all the same.
        epsilon: by default, 0.05 times the standard deviation of the cost among the clouds'
            points, with every cloud centred.
        tol, max_iter: the `Barycenter.error` to reach, and the most steps to take.

    >>> import jaxscreen as js
    >>> q = js.free_barycenter([[0.0, 4.0], [2.0, 6.0]], init=[0.0, 1.0], epsilon=0.1)
    >>> [round(x) for x in q.points[:, 0].tolist()]
    [1, 5]
    """
    points, shares = stack_clouds(clouds, masses, "masses")
    dtype = points.dtype
    start = cast(as_points(init, "init"), dtype)
    if start.shape[1:] != points.shape[2:]:
        raise ValueError(f"`init` must have shape (m, {points.shape[2]}); got {start.shape}")
    result, error_code = _solve(
        points,
        shares,
        input_weights(weights, len(points), dtype),
        start,
        as_epsilon(epsilon, dtype),
        checks.scalar(tol, "tol", dtype),
        checks.sweeps(max_iter),
    )
    checks.raise_or_warn("free_barycenter", result.status, error_code, checks.UNRESOLVED)
    return result


def _move(data: _Data, points: Array, potentials: Pair | None = None) -> tuple[Array, Solution]:
    """Returns the weighted mean of where each point's plans send it, and those plans."""

    def project(cloud: Array, mass: Array, init: Pair | None) -> tuple[Array, Solution]:
        cost = PointCloud(points, cloud)
        solution = sinkhorn(cost, None, mass, epsilon=data.epsilon, tol=data.tol, init=init)
        return solution.plan.project(cloud), solution

    images, solutions = jax.vmap(project)(data.clouds, data.masses, potentials)
    return dot(jnp.moveaxis(images, 0, -1), data.weights), solutions


class _State(NamedTuple):
    points: Array
    potentials: Any
    error: Array
    n_iter: Array
    status: Array


def _descend(data: _Data, start: Array, tol: Array, max_iter: Array) -> _State:
    k, n, _ = data.clouds.shape
    m = len(start)
    variance = jnp.sum(data.masses[..., None] * data.clouds**2) / k + data.epsilon

    def unfinished(last: _State) -> Array:
        return (last.error > tol) & (last.n_iter < max_iter) & (last.status <= Status.APPROXIMATE)

    def advance(last: _State) -> _State:
        moved, found = _move(data, last.points, last.potentials)
        error = jnp.sqrt(jnp.sum((moved - last.points) ** 2) / (m * variance))
        return _State(moved, (found.f, found.g), error, last.n_iter + 1, found.status.max())

    # Points that coincide would never part, so a collapsed start is spread out.
    start -= start.mean(0)
    spread = np.random.RandomState(0).normal(size=start.shape).astype(start.dtype)
    start = jnp.where(start.var() < 1e-8 * variance, spread * jnp.sqrt(variance), start)
    potentials = jnp.zeros((k, m), tol.dtype), jnp.zeros((k, n), tol.dtype)
    first = _State(start, potentials, tol + jnp.inf, jnp.int32(0), jnp.int32(Status.CONVERGED))
    return control.while_loop(unfinished, advance, first)


@program()
def _solve(
    clouds: Array,
    masses: Array,
    weights: Array,
    start: Array,
    epsilon: Any,
    tol: Array,
    max_iter: Array,
) -> tuple[Barycenter, Array]:
    totals = checks.checked_mass(masses)
    mass = totals.mean()
    error_code = checks.first_error(
        clouds=~(jnp.isfinite(mass) & jnp.isfinite(clouds).all() & jnp.isfinite(start).all()),
        weights=checks.bad_weights(weights),
        masses=jnp.ptp(totals) > MASS_SLACK * mass,
    )
    weights /= weights.sum()
    # Moving a cloud only moves the barycenter, so all is solved around the origin.
    centres = jax.vmap(centre_of)(clouds, masses)
    clouds = jnp.where(masses[..., None] > 0, clouds - centres[:, None], 0)
    pooled = PointCloud(clouds.reshape(masses.size, -1))
    real = masses.ravel() > 0
    epsilon = in_units(epsilon, pooled, real, real)
    error_code = checks.first_error(error_code, **checks.bad_settings(epsilon, None, tol, max_iter))
    if epsilon is None:
        epsilon = sampled_epsilon(as_blocks(pooled), real, real, False)
    inner_tol = jnp.maximum(tol / 10, 100 * limits(tol).rounding)
    data = _Data(clouds, masses / totals[:, None], weights, epsilon, inner_tol)
    last = _descend(*lax.stop_gradient((data, start, tol)), max_iter)
    points = smooth_fixed_point(lambda *given: _move(*given)[0], last.points, data)
    moving = (last.status <= Status.APPROXIMATE) & (last.error > tol)
    result = Barycenter(
        histogram=jnp.full(len(start), mass / len(start)),
        status=jnp.where(moving, Status.MAX_ITER, last.status),
        n_iter=last.n_iter,
        error=last.error,
        epsilon=epsilon,
        points=points + dot(weights, centres),
    )
    return checks.finalize(result, error_code, ("histogram", "error", "points"))
