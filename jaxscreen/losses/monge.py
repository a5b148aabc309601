"""The Monge gap (Uscidda and Cuturi, 2023), which measures how far a map is from an optimal one."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.core.status import Status
from jaxscreen.geometry.centring import mean_of, tamed
from jaxscreen.geometry.cloud import PointCloud, as_points
from jaxscreen.geometry.costs import CostFunction, is_builtin, sqeuclidean
from jaxscreen.numerics.arrays import ArrayLike, Scalar
from jaxscreen.numerics.floats import nan_if
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import total
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.problem import MAX_ITER, Problem, validate, validate_values
from jaxscreen.validation.relative import Epsilon


@with_default_modes
def monge_gap(
    x: ArrayLike,
    mapped: ArrayLike,
    a: ArrayLike | None = None,
    *,
    epsilon: Epsilon = None,
    cost: CostFunction = sqeuclidean,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
) -> Array:
    """Returns the mean of `cost(x[i], mapped[i])`, less the `objective` between the two clouds.

    As epsilon falls, it tends to 0 if the map is optimal for this cost, and to a positive number
    otherwise. It is never below `-epsilon * log(n)`. If the solve fails, it is NaN.

    Args:
        x: (n, d) points.
        mapped: (n, d) images of those points.
        a: the points' weights, of which only the ratios matter. By default they are equal.
        epsilon: as in `sinkhorn`. Give a fixed one in training, since the default follows `mapped`.
        cost: a JAX function of a point and an image, or a Flax module that is one.
        tol, max_iter: as in `sinkhorn`.

    >>> import jaxscreen as js
    >>> round(float(js.monge_gap([0.0, 1.0], [3.0, 2.0], epsilon=1e-3)), 2)  # the two paths cross
    1.0
    """
    points = as_points(x, "x")
    images = as_points(mapped, "mapped")
    if points.shape != images.shape or points.ndim != 2:
        raise ValueError(
            "`x` and `mapped` must have one shape (points, coordinates), with the image of each "
            f"point in its row; got {points.shape} and {images.shape}. Use jax.vmap for a batch"
        )
    checks.require_finite(x=points, mapped=images)
    problem = validate(PointCloud(points, images, cost), a, a, epsilon, tol, max_iter)
    gap, status, error_code = _gap(problem)
    checks.raise_or_warn("monge_gap", status, error_code)
    return gap


def _aligned(cloud: PointCloud, a: Array | None) -> PointCloud:
    """Returns both clouds centred and of one size, with the same products between their points.

    Under the squared distance, the gap depends on nothing else. The other terms cancel, and could
    take all of its digits.
    """
    x, y = (z - mean_of(z, a) for z in (cloud.x, cloud.targets))
    first, second = (jnp.sum(mean_of(z**2, a)) ** 0.25 for z in (x, y))
    factor = jnp.where((first > 0) & (second > 0), second / first, 1)
    return cloud.between(x * factor, y / factor)


@program()
def _gap(problem: Problem) -> tuple[Array, Array, Array]:
    """Returns the gap, its status and an error code."""
    validated = validate_values(problem)
    shares = validated.transport.rows.shares
    a = None if problem.a is None else shares
    cloud = problem.cost
    assert isinstance(cloud, PointCloud)
    cloud = tamed(cloud, shares, shares)
    if is_builtin(cloud.cost, sqeuclidean):
        cloud = _aligned(cloud, a)
    tol, max_iter, *_ = validated.request
    epsilon = validated.transport.epsilon
    solution = sinkhorn(cloud, a, a, epsilon=epsilon, tol=tol, max_iter=max_iter)
    paid = jax.vmap(cloud.cost)(cloud.x, cloud.targets)
    paid = jnp.where(jnp.isinf(paid) & (shares == 0), 0, paid)
    gap = total(shares * paid) - solution.objective
    error_code = checks.first_error(
        validated.error_code, cost=solution.status == Status.INVALID_INPUT
    )
    return nan_if(gap, solution.status > Status.APPROXIMATE), solution.status, error_code
