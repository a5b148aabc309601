"""Wasserstein discriminant analysis (Flamary, Cuturi, Courty and Rakotomamonjy, 2018)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxscreen.apps.samples import as_samples, class_numbers
from jaxscreen.core.solution import Solver
from jaxscreen.core.status import RUNNING, Status
from jaxscreen.eager.progress import repeat
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.losses.pairs import pad
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_count
from jaxscreen.numerics.batching import in_groups, unbatched_on_cpu
from jaxscreen.numerics.control import when
from jaxscreen.numerics.factorisations import eigenpairs, orthonormal
from jaxscreen.numerics.floats import Pair, nan_if
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import select
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.configured import Configured
from jaxscreen.validation.relative import Epsilon, as_epsilon, in_units

_DIRECTION = optax.scale_by_lbfgs()
_QUIET_STEPS = 2  # steps in a row that change the objective by less than the tolerance


class Discriminant(NamedTuple):
    """The result of `wda`.

    Attributes:
        projection: (d, dimension), with orthonormal columns.
        mean: the mean of the points.
        objective: the transport cost within classes over that between them.
        status: a `Status`. A failure of the first solves gives theirs.
        n_iter, epsilon: evaluations of the objective, and the epsilon used.
    """

    projection: Array
    mean: Array
    objective: Array
    status: Array
    n_iter: Array
    epsilon: Array

    def transform(self, points: ArrayLike) -> Array:
        """Centre and project points."""
        return dot(as_samples(points, "points", self.mean[None]) - self.mean, self.projection)


class _Search(NamedTuple):
    basis: Array  # its columns span the subspace
    value: Array
    direction: Array
    length: Array
    memory: Any
    quiet: Array
    n_iter: Array
    status: Array


@with_default_modes
def wda(
    x: ArrayLike,
    labels: ArrayLike,
    *,
    dimension: int = 2,
    epsilon: Epsilon = None,
    solver: Solver = sinkhorn,
    init: ArrayLike | None = None,
    tol: Scalar = 1e-3,
    max_iter: int = 200,
    progress: bool = False,
) -> Discriminant:
    """The subspace that minimises transport cost within classes over that between classes.

    Each class is a uniform measure, whatever its size. The steps are optax's L-BFGS, with the
    implicit gradient of every `transport_cost`. The problem is not convex, so the result depends
    on `init`. The result has no derivative.

    Args:
        x, labels: (n, d) points and their classes, of any type.
        dimension: that of the subspace.
        epsilon: large values compare whole classes, as Fisher's analysis does, and small ones
            compare neighbours. By default, a quarter of the variance under the first projection.
        solver: any solver.
        init: a (d, dimension) basis to start from. By default, the directions in which the
            classes' second moments differ most.
        tol, max_iter: the relative gain per step at which to stop, and the most evaluations.
        progress: show a progress bar.

    >>> import jaxscreen as js
    >>> x = [[0, -2], [0, 2], [1, -2], [1, 2]]
    >>> found = js.apps.wda(x, [0, 0, 1, 1], dimension=1, init=[[1], [1]], epsilon=10.0)
    >>> round(abs(float(found.projection[0, 0])), 2)
    1.0
    """
    x = as_samples(x, "x")
    classes, dimension = class_numbers(labels, len(x)), as_count(dimension, "dimension")
    if classes.max() < 1:
        raise ValueError("`labels` must name at least two classes")
    if dimension > x.shape[1]:
        raise ValueError(f"`dimension` must be at most {x.shape[1]}, that of `x`; got {dimension}")
    basis = None if init is None else as_samples(init, "init")
    if basis is not None and basis.shape != (x.shape[1], dimension):
        raise ValueError(f"`init` must have shape {x.shape[1], dimension}; got {basis.shape}")
    x = lax.stop_gradient(x)
    mean = jnp.mean(x, axis=0)
    clouds, weights = pad([(x - mean)[classes == c] for c in range(classes.max() + 1)])
    epsilon = Configured.of(solver).keywords.get("epsilon") if epsilon is None else epsilon
    every = jnp.ones(len(x), bool)  # a relative epsilon is a share of the unprojected costs
    epsilon = in_units(as_epsilon(epsilon, x.dtype), PointCloud(x - mean), every, every)
    tol = checks.scalar(tol, "tol", x.dtype)
    search, epsilon, error_code = _start(
        x - mean, (clouds, weights), basis, epsilon, tol, dimension
    )
    solve = Configured.of(solver, epsilon=epsilon)
    search = repeat(
        lambda search: _advance(search, clouds, weights, solve, tol),
        search,
        as_count(max_iter, "max_iter"),
        "wda",
        progress,
        until=lambda search: search.status != RUNNING,
    )
    status = jnp.where(search.status == RUNNING, Status.MAX_ITER, search.status)
    result = Discriminant(
        orthonormal(search.basis), mean, search.value, status, search.n_iter, epsilon
    )
    error_code = checks.first_error(error_code, cost=status == Status.INVALID_INPUT)
    failed = (error_code > 0) | jnp.isinf(search.value)
    result = result._replace(
        projection=nan_if(result.projection, failed),
        objective=nan_if(result.objective, failed),
        status=jnp.where(error_code > 0, Status.INVALID_INPUT, status),
    )
    checks.raise_or_warn("wda", result.status, error_code)
    return result


def _contrasts(clouds: Array, weights: Array) -> Array:
    """Directions in which the classes' second moments differ, the strongest last.

    Unlike Fisher's, they also tell apart classes that share a mean.
    """
    moments = dot(jnp.swapaxes(clouds, 1, 2) * weights[:, None], clouds)
    pooled = jnp.mean(moments, axis=0)
    values, vectors = eigenpairs(pooled)
    whiten = vectors / jnp.sqrt(jnp.abs(values) + jnp.mean(values) + jnp.finfo(values.dtype).tiny)
    gaps = dot(whiten.T, dot(moments - pooled, whiten))
    return dot(whiten, eigenpairs(jnp.sum(dot(gaps, gaps), axis=0))[1])


@program("dimension")
def _start(
    x: Array,
    classes: tuple[Array, Array],
    init: Array | None,
    epsilon: Array | None,
    tol: Array,
    dimension: int,
) -> tuple[_Search, Array, Array]:
    if init is None:
        init = _contrasts(*classes)[:, : -dimension - 1 : -1]
    error_code = checks.first_error(
        **checks.bad_settings(epsilon, None, tol, jnp.ones(())),
        points=~jnp.isfinite(x).all(),
        basis=~(
            unbatched_on_cpu(lambda x: jnp.linalg.matrix_rank(x))(jnp.nan_to_num(init)) == dimension
        )
        | ~jnp.isfinite(init).all(),
    )
    basis, count = orthonormal(init.astype(x.dtype)), jnp.zeros((), jnp.int32)
    if epsilon is None:
        epsilon = jnp.sum(dot(x, basis) ** 2) / (4 * len(x))
        epsilon = jnp.where(epsilon > 0, epsilon, 1)
    status = jnp.where(error_code > 0, Status.INVALID_INPUT, count + RUNNING).astype(jnp.int32)
    value, memory = jnp.full_like(tol, jnp.inf), _DIRECTION.init(basis)
    search = _Search(basis, value, 0 * basis, jnp.ones_like(tol), memory, count, count, status)
    return search, epsilon, error_code


def _log_ratio(
    basis: Array, clouds: Array, weights: Array, solve: Configured
) -> tuple[Array, Array]:
    """The logarithm of the objective, whose gradient does not depend on the objective's size."""
    points, (first, second) = dot(clouds, orthonormal(basis)), np.triu_indices(len(clouds))

    def one(ends: Pair, a: Array, b: Array) -> Pair:
        solution = solve(PointCloud(*ends), a, b)
        return solution.transport_cost, solution.status

    # Each pair is differentiated on its own, so only one pair's cost is held on a CPU.
    ends = points[first], points[second]
    fixed = lax.stop_gradient(ends)
    each = in_groups(jax.value_and_grad(one, has_aux=True), points.shape[1] ** 2)
    (costs, status), slopes = jax.vmap(each)(fixed, weights[first], weights[second])
    for slope, end, value in zip(slopes, ends, fixed, strict=True):
        costs += jnp.sum(slope * (end - value), axis=(1, 2))
    tiny = jnp.finfo(costs.dtype).tiny
    within, between = (costs[pick].sum() + tiny for pick in (first == second, first != second))
    return jnp.log(within) - jnp.log(between), jnp.max(status)


@program()
def _advance(
    search: _Search, clouds: Array, weights: Array, solve: Configured, tol: Array
) -> _Search:
    """Try one step, and take it back unless the objective falls."""
    trial = search.basis - search.length * search.direction
    (value, status), gradient = jax.value_and_grad(_log_ratio, has_aux=True)(
        trial, clouds, weights, solve
    )
    value, first = jnp.exp(value), search.n_iter == 0
    solved = (status <= Status.APPROXIMATE) & jnp.isfinite(gradient).all()
    accepted, small = solved & (value < search.value), jnp.abs(search.value / value - 1) <= tol

    def turn(search: _Search) -> _Search:
        direction, memory = _DIRECTION.update(gradient, search.memory, trial)
        # Where the curvature is negative, L-BFGS can point uphill.
        direction = (
            jnp.where(jnp.vdot(direction, gradient, precision="highest") > 0, 1, -1) * direction
        )
        length = 1 / jnp.maximum(jnp.max(jnp.linalg.norm(direction, axis=0)), 1)
        return _Search(trial, value, direction, length, memory, *search[5:])

    after = when(accepted, turn, search._replace(length=search.length / 3))
    quiet = jnp.where(solved & small, search.quiet + 1, jnp.where(accepted, 0, search.quiet))
    # An approximate solver's objective has jumps, at which no shorter step gains.
    ended = (quiet >= _QUIET_STEPS) | (after.length < 1e-4) | (after.value < 1e-12)
    ending = jnp.where(ended, jnp.where(solved, Status.CONVERGED, Status.STALLED), RUNNING)
    ending = jnp.where(first & ~solved, jnp.maximum(status, Status.STALLED), ending)
    after = after._replace(quiet=quiet, n_iter=search.n_iter + 1, status=ending.astype(jnp.int32))
    return select(search.status == RUNNING, after, search)
