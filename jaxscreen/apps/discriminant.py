"""Wasserstein discriminant analysis (Flamary, Cuturi, Courty and Rakotomamonjy, 2018)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxscreen.apps.samples import as_samples, class_numbers
from jaxscreen.core.solution import Solver
from jaxscreen.core.status import RUNNING, Status, first_of
from jaxscreen.eager.progress import repeat
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.losses.pairs import pad
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_count
from jaxscreen.numerics.batching import in_groups, unbatched_on_cpu
from jaxscreen.numerics.factorisations import eigenpairs, orthonormal
from jaxscreen.numerics.floats import Pair, limits, nan_if
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import exportable, select
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.configured import Configured
from jaxscreen.validation.relative import Epsilon, as_epsilon, in_units

_LBFGS = optax.scale_by_lbfgs()
_QUIET_STEPS = 2  # steps in a row that change the objective by less than the tolerance


@exportable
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
        """Returns the points, centred and projected."""
        return dot(as_samples(points, "points", self.mean[None]) - self.mean, self.projection)


class _State(NamedTuple):
    """The last accepted point, and the next step from it."""

    basis: Array  # its columns span the subspace
    value: Array
    direction: Array
    length: Array
    memory: optax.OptState
    quiet: Array  # counts up to `_QUIET_STEPS`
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
    """Returns the subspace that minimises transport cost within classes over that between them.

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
    x = lax.stop_gradient(as_samples(x, "x"))
    classes = class_numbers(labels, len(x))
    dimension = as_count(dimension, "dimension")
    if classes.max() < 1:
        raise ValueError("`labels` must name at least two classes")
    if dimension > x.shape[1]:
        raise ValueError(f"`dimension` must be at most {x.shape[1]}, that of `x`; got {dimension}")
    basis = None if init is None else as_samples(init, "init")
    if basis is not None and basis.shape != (x.shape[1], dimension):
        raise ValueError(f"`init` must have shape {x.shape[1], dimension}; got {basis.shape}")
    mean = x.mean(0)
    x -= mean
    measures = pad([x[classes == c] for c in np.unique(classes)])
    epsilon = Configured.of(solver).keywords.get("epsilon") if epsilon is None else epsilon
    every = jnp.ones(len(x), bool)  # a relative epsilon is a share of the unprojected costs
    epsilon = in_units(as_epsilon(epsilon, x.dtype), PointCloud(x), every, every)
    tol = checks.scalar(tol, "tol", x.dtype)
    state, epsilon, error_code = _start(x, measures, basis, epsilon, tol, dimension)
    step = partial(_step, measures, Configured.of(solver, epsilon=epsilon), tol)
    count = as_count(max_iter, "max_iter")
    state = repeat(step, state, count, "wda", progress, lambda state: state.status != RUNNING)

    status = jnp.where(state.status == RUNNING, Status.MAX_ITER, state.status)
    checks.raise_or_warn(
        "wda", status, checks.first_error(error_code, cost=status == Status.INVALID_INPUT)
    )
    failed = jnp.isinf(state.value) | (status == Status.INVALID_INPUT)
    projection = nan_if(orthonormal(state.basis), failed)
    return Discriminant(
        projection, mean, nan_if(state.value, failed), status, state.n_iter, epsilon
    )


def _contrasts(clouds: Array, weights: Array) -> Array:
    """Returns the directions in which the classes' second moments differ, the strongest first.

    Unlike Fisher's, they also tell apart classes that share a mean.
    """
    moments = dot(clouds.mT * weights[:, None], clouds)
    pooled = moments.mean(0)
    values, vectors = eigenpairs(pooled)
    whiten = vectors / jnp.sqrt(jnp.abs(values) + values.mean() + limits(values).tiny)
    gaps = dot(whiten.T, dot(moments - pooled, whiten))
    return dot(whiten, eigenpairs(dot(gaps, gaps).sum(0))[1])[:, ::-1]


@program("dimension")
def _start(
    x: Array, measures: Pair, init: Array | None, epsilon: Array | None, tol: Array, dimension: int
) -> tuple[_State, Array, Array]:
    """Returns the first state, epsilon and the error code."""
    if init is None:
        init = _contrasts(*measures)[:, :dimension]
    rank = unbatched_on_cpu(lambda x: jnp.linalg.matrix_rank(x))(jnp.nan_to_num(init))
    error_code = checks.first_error(
        **checks.bad_settings(epsilon, None, tol, jnp.ones(())),
        points=~jnp.isfinite(x).all(),
        basis=(rank < dimension) | ~jnp.isfinite(init).all(),
    )
    basis = orthonormal(init.astype(x.dtype))
    if epsilon is None:
        epsilon = jnp.sum(dot(x, basis) ** 2) / (4 * len(x))
        epsilon = jnp.where(epsilon > 0, epsilon, 1)
    status = first_of((error_code > 0, Status.INVALID_INPUT), otherwise=RUNNING)
    state = _State(
        basis=basis,
        value=jnp.full_like(tol, jnp.inf),
        direction=jnp.zeros_like(basis),
        length=jnp.ones_like(tol),
        memory=_LBFGS.init(basis),
        quiet=jnp.zeros_like(status),
        n_iter=jnp.zeros_like(status),
        status=status,
    )
    return state, epsilon, error_code


def _log_ratio(basis: Array, measures: Pair, solve: Configured) -> Pair:
    """Returns the objective's logarithm, whose gradient has no units, and the worst status."""
    clouds, weights = measures
    pairs = np.transpose(np.triu_indices(len(clouds)))
    points = dot(clouds, orthonormal(basis))[pairs]

    def between(points: Array, weights: Array) -> Pair:
        solution = solve(PointCloud(*points), *weights)
        return solution.transport_cost, solution.status

    # Each pair is differentiated on its own, so only one pair's cost is held on a CPU.
    fixed = lax.stop_gradient(points)
    each = in_groups(jax.value_and_grad(between, has_aux=True), clouds.shape[1] ** 2)
    (costs, status), slopes = jax.vmap(each)(fixed, weights[pairs])
    costs += jnp.sum(slopes * (points - fixed), (1, 2, 3))
    within = pairs[:, 0] == pairs[:, 1]
    logs = [jnp.log(costs[chosen].sum() + limits(costs).tiny) for chosen in (within, ~within)]
    return logs[0] - logs[1], status.max()


@program()
def _step(measures: Pair, solve: Configured, tol: Array, state: _State) -> _State:
    """Returns the state after one step, which is taken back unless the objective falls."""
    trial = state.basis - state.length * state.direction
    (value, status), gradient = jax.value_and_grad(_log_ratio, has_aux=True)(trial, measures, solve)
    value = jnp.exp(value)
    solved = (status <= Status.APPROXIMATE) & jnp.isfinite(gradient).all()
    accepted = solved & (value < state.value)
    small = solved & (jnp.abs(state.value / value - 1) <= tol)
    quiet = jnp.where(small, state.quiet + 1, state.quiet * ~accepted)

    direction, memory = _LBFGS.update(gradient, state.memory, trial)
    # Where the curvature is negative, L-BFGS can point uphill.
    direction *= jnp.where(jnp.sum(direction * gradient) > 0, 1, -1)
    length = 1 / jnp.linalg.norm(direction, axis=0).max(initial=1)
    forward = state._replace(
        basis=trial, value=value, direction=direction, length=length, memory=memory
    )
    new = select(accepted, forward, state._replace(length=state.length / 3))
    # An approximate solver's objective has jumps, at which no shorter step gains.
    ended = (quiet >= _QUIET_STEPS) | (new.length < 1e-4) | (new.value < 1e-12)
    status = first_of(
        ((state.n_iter == 0) & ~solved, jnp.maximum(status, Status.STALLED)),
        (ended & solved, Status.CONVERGED),
        (ended, Status.STALLED),
        otherwise=RUNNING,
    )
    new = new._replace(quiet=quiet, n_iter=state.n_iter + 1, status=status)
    return select(state.status == RUNNING, new, state)
