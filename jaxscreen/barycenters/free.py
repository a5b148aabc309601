"""Barycenters whose support moves (Cuturi and Doucet, 2014)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.problem import input_weights, normalised
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.calls import checks
from jaxscreen.calls.epsilon import default_epsilon
from jaxscreen.calls.problem import MASS_SLACK
from jaxscreen.entropic.solution import Solution
from jaxscreen.fixed_point.derivative import by_gmres, fixed_point
from jaxscreen.fixed_point.status import Status
from jaxscreen.geometry.cloud import PointCloud, as_points
from jaxscreen.kernels.choose import as_blocks
from jaxscreen.losses.pairs import stack_clouds
from jaxscreen.numerics.arrays import cast
from jaxscreen.numerics.floats import dot, limits, safe_divide
from jaxscreen.numerics.programs import program
from jaxscreen.solvers.sinkhorn import sinkhorn

# Clouds, their masses, their weights, epsilon and the tolerance of each transport.
_Data = tuple[Array, Array, Array, Array, Array]


def free_barycenter(
    clouds: Any,
    masses: Any = None,
    weights: Any = None,
    *,
    init: Any,
    epsilon: Any = None,
    tol: Any = 1e-3,
    max_iter: Any = 500,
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
        epsilon: by default, 0.05 times the standard deviation of the cost between `init` and
            the clouds.
        tol, max_iter: the `Barycenter.error` to reach, and the most steps to take.

    >>> import jaxscreen as js
    >>> q = js.free_barycenter([[0.0, 4.0], [2.0, 6.0]], init=[0.0, 1.0], epsilon=0.1)
    >>> [round(x) for x in q.points[:, 0].tolist()]
    [1, 5]
    """
    points, masses = stack_clouds(clouds, masses, "masses")
    start, dtype = cast(as_points(init, "init"), points.dtype), points.dtype
    if start.shape[1:] != points.shape[2:]:
        raise ValueError(f"`init` must have shape (m, {points.shape[2]}); got {start.shape}")
    result = _solve(
        points,
        masses,
        input_weights(weights, len(points), dtype),
        start,
        None if epsilon is None else checks.scalar(epsilon, "epsilon", dtype),
        checks.scalar(tol, "tol", dtype),
        checks.sweeps(max_iter),
    )
    return checks.deliver("free_barycenter", *result)


def _move(data: _Data, points: Array, potentials: Any = None) -> tuple[Array, Solution]:
    clouds, masses, weights, epsilon, tol = data

    def one(cloud: Array, mass: Array, init: Any) -> tuple[Array, Solution]:
        sol = sinkhorn(PointCloud(points, cloud), None, mass, epsilon=epsilon, tol=tol, init=init)
        return sol.plan.project(cloud), sol

    images, solutions = jax.vmap(one)(clouds, masses, potentials)
    return dot(jnp.moveaxis(images, 0, -1), weights), solutions


def _update(data: _Data, points: Array) -> Array:
    return _move(data, points)[0]


@program()
def _solve(
    clouds: Array,
    masses: Array,
    weights: Array | None,
    start: Array,
    epsilon: Array | None,
    tol: Array,
    max_iter: Array,
) -> tuple[Barycenter, Array]:
    (k, n, d), m, totals = clouds.shape, len(start), jnp.sum(masses, axis=1, keepdims=True)
    weights, bad_weights = normalised(weights, k, clouds.dtype)
    fault = checks.first_fault(
        **checks.bad_settings(epsilon, None, tol, max_iter),
        clouds=checks.bad_weights(masses)
        | ~(jnp.isfinite(clouds).all() & jnp.isfinite(start).all()),
        weights=bad_weights,
        masses=jnp.ptp(totals) > MASS_SLACK * jnp.mean(totals),
    )
    if epsilon is None:
        pooled = as_blocks(PointCloud(start, clouds.reshape(-1, d)))
        epsilon = default_epsilon(pooled, jnp.ones(m, bool), masses.ravel() > 0)
    inner_tol = jnp.maximum(tol / 10, 100 * limits(tol).rounding)
    data = clouds, masses / totals, weights, epsilon, inner_tol
    frozen = lax.stop_gradient(data)
    centred = frozen[0] - jnp.sum(frozen[1][..., None] * frozen[0], axis=1, keepdims=True)
    variance = jnp.sum(frozen[1][..., None] * centred**2) / k + frozen[3]

    def unfinished(state: Any) -> Array:
        *_, error, n_iter, status = state
        return (error > tol) & (n_iter < max_iter) & (status == Status.CONVERGED)

    def advance(state: Any) -> Any:
        points, potentials, _, n_iter, _ = state
        moved, solutions = _move(frozen, points, potentials)
        error = jnp.sqrt(safe_divide(jnp.sum((moved - points) ** 2) / m, variance))
        return moved, (solutions.f, solutions.g), error, n_iter + 1, jnp.max(solutions.status)

    potentials = jnp.zeros((k, m), clouds.dtype), jnp.zeros((k, n), clouds.dtype)
    first = (
        lax.stop_gradient(start),
        potentials,
        jnp.full_like(tol, jnp.inf),
        jnp.int32(0),
        jnp.int32(0),
    )
    points, _, error, n_iter, status = lax.while_loop(unfinished, advance, first)
    result = Barycenter(
        histogram=jnp.full(m, jnp.mean(totals) / m),
        status=jnp.where((status == Status.CONVERGED) & (error > tol), Status.MAX_ITER, status),
        n_iter=n_iter,
        error=error,
        epsilon=epsilon,
        points=fixed_point(_update, by_gmres(_update), points, data),
    )
    return checks.seal(result, fault, ("histogram", "error", "points"))
