"""Barycenters whose support moves (Cuturi and Doucet, 2014)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.problem import input_weights, normalised
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status, first_of
from jaxscreen.geometry.centring import centre_of
from jaxscreen.geometry.cloud import PointCloud, as_points
from jaxscreen.losses.pairs import stack_clouds
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import ArrayLike, Scalar, cast
from jaxscreen.numerics.floats import Pair, limits, safe_divide
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot
from jaxscreen.scale.choose import as_blocks
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.epsilon import sampled_epsilon
from jaxscreen.validation.relative import Epsilon, as_epsilon, in_units
from jaxscreen.validation.weights import MASS_SLACK

# Clouds, their masses, their weights, epsilon and the tolerance of each transport.
_Data = tuple[Array, Array, Array, Array, Array]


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
    """Equal-weight points that minimise `sum_k weights[k] * OT(points, clouds[k])`.

    The cost is squared Euclidean. Each step moves every point to the weighted mean of where
    its plans send it. The problem is not convex, so the result depends on `init`, and the
    entropy draws the points together by about `sqrt(epsilon)`.

    Args:
        clouds: a (k, n, d) array, or k arrays with different numbers of points.
        masses: the weights of each cloud's points, with equal totals; uniform by default.
        weights: one per cloud, scaled to sum to 1; equal by default.
        init: (m, d) distinct points to start from.
        epsilon: by default, 0.05 times the standard deviation of the cost among the clouds'
            points, with every cloud centred.
        tol, max_iter: the `Barycenter.error` to reach, and the most steps to take.

    >>> import jaxscreen as js
    >>> q = js.free_barycenter([[0.0, 4.0], [2.0, 6.0]], init=[0.0, 1.0], epsilon=0.1)
    >>> [round(x) for x in q.points[:, 0].tolist()]
    [1, 5]
    """
    points, shares = stack_clouds(clouds, masses, "masses")
    start, dtype = cast(as_points(init, "init"), points.dtype), points.dtype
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
    clouds, masses, weights, epsilon, tol = data

    def one(cloud: Array, mass: Array, init: Pair | None) -> tuple[Array, Solution]:
        sol = sinkhorn(PointCloud(points, cloud), None, mass, epsilon=epsilon, tol=tol, init=init)
        return sol.plan.project(cloud), sol

    images, solutions = jax.vmap(one)(clouds, masses, potentials)
    return dot(jnp.moveaxis(images, 0, -1), weights), solutions


def _update(data: _Data, points: Array) -> Array:
    return _move(data, points)[0]


class _Steps(NamedTuple):
    points: Array
    potentials: Pair
    error: Array
    n_iter: Array
    status: Array


def _descend(data: _Data, start: Array, tol: Array, max_iter: Array) -> _Steps:
    clouds, masses, _, epsilon, _ = data
    (k, n, _), m = clouds.shape, len(start)
    variance = jnp.sum(masses[..., None] * clouds**2) / k + epsilon

    def unfinished(s: _Steps) -> Array:
        return (s.error > tol) & (s.n_iter < max_iter) & (s.status <= Status.APPROXIMATE)

    def advance(s: _Steps) -> _Steps:
        moved, found = _move(data, s.points, s.potentials)
        assert found.f is not None and found.g is not None
        error = jnp.sqrt(safe_divide(jnp.sum((moved - s.points) ** 2) / m, variance))
        return _Steps(moved, (found.f, found.g), error, s.n_iter + 1, jnp.max(found.status))

    potentials = jnp.zeros((k, m), clouds.dtype), jnp.zeros((k, n), clouds.dtype)
    first = _Steps(start, potentials, tol + jnp.inf, jnp.int32(0), jnp.int32(Status.CONVERGED))
    return control.while_loop(unfinished, advance, first)


@program()
def _solve(
    clouds: Array,
    masses: Array,
    weights: Array | None,
    start: Array,
    epsilon: Any,
    tol: Array,
    max_iter: Array,
) -> tuple[Barycenter, Array]:
    totals = jnp.sum(masses, axis=1, keepdims=True)
    weights, bad_weights = normalised(weights, len(clouds), clouds.dtype)
    error_code = checks.first_error(
        clouds=checks.bad_weights(masses)
        | ~(jnp.isfinite(clouds).all() & jnp.isfinite(start).all()),
        weights=bad_weights,
        masses=jnp.ptp(totals) > MASS_SLACK * jnp.mean(totals),
    )
    # Moving a cloud only moves the barycenter, so all is solved around the origin.
    centres = jax.vmap(centre_of)(clouds, masses)
    clouds = jnp.where(masses[..., None] > 0, clouds - centres[:, None], 0)
    pooled, real = PointCloud(clouds.reshape(masses.size, -1)), masses.ravel() > 0
    epsilon = in_units(epsilon, pooled, real, real)
    error_code = checks.first_error(error_code, **checks.bad_settings(epsilon, None, tol, max_iter))
    if epsilon is None:
        epsilon = sampled_epsilon(as_blocks(pooled), real, real, False)
    data = (
        clouds,
        masses / totals,
        weights,
        epsilon,
        jnp.maximum(tol / 10, 100 * limits(tol).rounding),
    )
    last = _descend(*lax.stop_gradient((data, start - jnp.mean(start, axis=0), tol)), max_iter)
    moving = (last.status <= Status.APPROXIMATE) & (last.error > tol)
    result = Barycenter(
        histogram=jnp.full(len(start), jnp.mean(totals) / len(start)),
        status=first_of((moving, Status.MAX_ITER), otherwise=last.status),
        n_iter=last.n_iter,
        error=last.error,
        epsilon=epsilon,
        points=smooth_fixed_point(_update, last.points, data) + dot(weights, centres),
    )
    return checks.finalize(result, error_code, ("histogram", "error", "points"))
