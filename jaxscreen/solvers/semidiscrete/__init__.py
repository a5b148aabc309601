"""Transport from a distribution that can be sampled to a fixed set of points.

It maximises the semi-dual `E[min_j C(x, y_j) - g_j] + <b, g>` over the potential `g`. Mousavi-
Hosseini et al. (2025) pair noise with data in this way, for flow matching.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.fixed_point import NEVER
from jaxscreen.core.status import RUNNING, Status, first_of, has_converged
from jaxscreen.eager.progress import counter
from jaxscreen.geometry.cloud import as_points
from jaxscreen.geometry.costs import CostFunction, as_pytree, is_builtin, sqeuclidean
from jaxscreen.geometry.custom import traced
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_count, as_key, cast, float_dtype
from jaxscreen.numerics.closures import as_it_is_now
from jaxscreen.numerics.floats import nan_if
from jaxscreen.numerics.programs import is_eager, program, with_default_modes
from jaxscreen.numerics.trees import pytree
from jaxscreen.solvers.semidiscrete.ascent import Ascent, State
from jaxscreen.solvers.semidiscrete.cells import Cells
from jaxscreen.solvers.semidiscrete.twins import Twins, chances_of
from jaxscreen.validation import checks
from jaxscreen.validation.weights import as_weights, cast_weights

Sampler = Callable[[Array, int], ArrayLike]

_TOL = 0.03
_PATIENCE = 12  # the default `max_iter` draws this many times the m / tol**2 that noise demands
_FEWEST_STEPS = 10_000  # of that default, for the many rounds that points on a line take
_BATCH_SIZES = 256, 4096  # the default lies between these, at an eighth of the data
_WORK_PER_CALL = 2**35  # products between two updates of the counter, or two chances to interrupt
_LEAST_WORK = 256  # products that take as long as the rest of the work on a pair
_ADVICE = (
    "ran out of steps. Raise `max_iter` or `tol`. If costs tie, as those of samples that repeat "
    "do, give a positive `epsilon`"
)


@pytree
class Semidiscrete:
    """What `semidiscrete` returns.

    Attributes:
        g: the potential of each data point. It is -inf at a point without weight.
        marginal_error: an estimate from above of the L1 distance between the shares that `assign`
            gives the data points and their weights, each scaled to sum to 1.
        status: a `Status`, as an integer array.
        n_iter: steps used.
    """

    g: Array
    marginal_error: Array
    status: Array
    n_iter: Array
    cells: Cells
    scores: Array
    twins: Twins
    seeds: Array  # for the two draws that `assign` may need

    @property
    def converged(self) -> Array:
        """Whether `status` is `CONVERGED`."""
        return has_converged(self.status)

    @with_default_modes
    def assign(self, points: ArrayLike) -> Array:
        """Returns the index of the data point that each of the (n, d) `points` goes to.

        That is `argmin_j C(x, y_j) - g_j`. At a positive epsilon, and between equal data points,
        it is a random draw, whose randomness comes from the point's own digits. Under a transform,
        a point that is not finite gets -1, as all do after `INVALID_INPUT`.
        """
        if self.g.ndim > 1:
            raise ValueError("this result holds a batch; call `assign` under jax.vmap")
        x = _checked_shape(as_points(points, "points"), self.cells.y, "`points` must have")
        checks.require_finite(points=x)
        return _assign(self, cast(x, self.g.dtype))


@program()
def _assign(result: Semidiscrete, x: Array) -> Array:
    result, x = lax.stop_gradient((result, x))
    first, second = (chances_of(x, seed) for seed in result.seeds)
    leaders = result.cells.containing(result.scores, x, first)
    return jnp.where(leaders < 0, -1, result.twins.member(leaders, second))


@with_default_modes
def semidiscrete(
    sample: Sampler,
    y: ArrayLike,
    b: ArrayLike | None = None,
    *,
    key: Array,
    epsilon: Scalar = 0,
    cost: CostFunction = sqeuclidean,
    tol: Scalar = _TOL,
    max_iter: Scalar | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> Semidiscrete:
    """Returns the optimal map from the distribution of `sample` to the points `y`.

    It takes about `2 * m / tol**2` samples for m points, and compares each with every point, a
    block at a time. The result has no derivative.

    Args:
        sample: a JAX function `sample(key, count)` that returns (count, d) fresh points.
        y: (m, d) data points, or (m,) points on a line.
        b: their weights, of which only the ratios matter. By default they are equal.
        key: a JAX random key.
        epsilon: the entropic regularisation, in the cost's units.
        cost: a JAX function of a sample and a data point, which must be finite.
        tol: the `marginal_error` to reach.
        max_iter: the most steps. By default, several times what `tol` should need.
        batch_size: the samples of one step. By default m / 8, but from 256 to 4,096.
        progress: show the steps and the error so far. Under a transform nothing is shown.

    >>> import jax, jaxscreen as js
    >>> def noise(key, count):
    ...     return jax.random.uniform(key, (count, 1))
    >>> pairing = js.semidiscrete(noise, [7.0, 5.0], [1.0, 3.0], key=jax.random.key(0))
    >>> pairing.assign([0.1, 0.7, 0.8]).tolist()
    [1, 1, 0]
    """
    points, weights = _checked_data(y, b)
    dtype = float_dtype(points) if b is None else float_dtype(points, weights)
    m, d = points.shape
    size = int(np.clip(m // 8, *_BATCH_SIZES))
    size = size if batch_size is None else as_count(batch_size, "batch_size")
    key = as_key(key)
    draw = _sampler(sample, key, size, points)
    cost = traced(as_pytree(cost), d, dtype)
    epsilon = checks.scalar(epsilon, "epsilon", dtype)
    # The squared distance ignores where the data lie, so the host centres them before narrowing.
    is_movable = is_builtin(cost, sqeuclidean) and isinstance(points, np.ndarray)
    origin = np.median(points, 0) if is_movable and points.dtype != dtype else np.zeros(d, dtype)
    ascent, state, twins, error_code = _start(
        draw,
        cast(points - origin if origin.any() else points, dtype),
        cast(origin, dtype),
        cast_weights(weights, "b", dtype),
        cost,
        None if checks.is_zero(epsilon) else epsilon,
        key,
        checks.scalar(tol, "tol", dtype),
        None if max_iter is None else checks.sweeps(max_iter),
    )
    if is_eager():
        steps = max(1, _WORK_PER_CALL // (size * m * max(d, _LEAST_WORK)))
        state = _in_parts(partial(_run, ascent, draw), state, steps, bool(progress))
    else:
        state = _run(ascent, draw, state, jnp.int32(NEVER))
    result, error_code = _finish(ascent, state, twins, error_code)
    checks.raise_or_warn("semidiscrete", result.status, error_code, _ADVICE, [Status.MAX_ITER])
    return result


def _checked_data(y: ArrayLike, b: ArrayLike | None) -> tuple[Array, Any]:
    points = as_points(y, "y")
    if points.ndim != 2:
        raise ValueError(
            f"`y` must have shape (points, coordinates); got {points.shape}. Flatten each point, "
            "or use jax.vmap for a batch"
        )
    checks.require_finite(y=points)
    weights = np.ones(len(points), np.float32) if b is None else as_weights(b, "b")
    if weights.shape != points.shape[:1]:
        raise ValueError(
            f"`b` must have shape {points.shape[:1]} to match `y`; got {weights.shape}"
        )
    return points, weights


def _checked_shape(x: Array, y: Array, subject: str, count: int | None = None) -> Array:
    if x.shape != (count or len(x), y.shape[1]):
        raise ValueError(
            f"{subject} shape ({count or 'n'}, {y.shape[1]}) to match `y`; got {x.shape}"
        )
    return x


def _sampler(sample: Sampler, key: Array, size: int, y: Array) -> Callable[[Array], Array]:
    """Returns the map from a key to one checked batch, as an argument for a program."""
    usage = "`sample` must be a JAX function `sample(key, count)` that draws with jax.random"
    if not callable(sample):
        raise ValueError(f"{usage}; got a {type(sample).__name__}. For two clouds, use `sinkhorn`")

    def draw(key: Array) -> Array:
        try:
            x = as_points(sample(key, size), "sample(key, count)")
        except TypeError as error:
            raise ValueError(usage) from error
        return _checked_shape(x, y, f"`sample(key, {size})` must return", size)

    if _ignores_its_key(draw, key):
        raise ValueError(f"{usage}; its result does not depend on `key`")
    return as_it_is_now(draw, key)


def _ignores_its_key(draw: Callable[[Array], Array], key: Array) -> bool:
    """Returns whether every batch would be the same, as one from NumPy's generators would."""
    jaxpr: Any = jax.make_jaxpr(partial(draw))(key)
    return not any(x is jaxpr.invars[0] for step in jaxpr.eqns for x in step.invars)


@program()
def _start(
    draw: Callable[[Array], Array],
    y: Array,
    origin: Array,
    b: Array,
    cost: CostFunction,
    epsilon: Array | None,
    key: Array,
    tol: Array,
    max_iter: Array | None,
) -> tuple[Ascent, State, Twins, Array]:
    """Returns the settings and the state of the ascent, the equal points and an error code."""
    draw, y, b, cost, epsilon, tol = lax.stop_gradient((draw, y, b, cost, epsilon, tol))
    first, key = jax.random.split(key)
    size = len(jax.eval_shape(draw, first))
    # The scale of the costs is judged from these samples, so a small batch is drawn several times.
    x = lax.map(draw, jax.random.split(first, math.ceil(_BATCH_SIZES[0] / size)))
    x = lax.collapse(x, 0, 2).astype(y.dtype)
    if max_iter is None:
        samples = _PATIENCE * len(y) / jnp.where(tol > 0, tol, _TOL) ** 2
        max_iter = jnp.clip(samples / size, _FEWEST_STEPS, NEVER).astype(jnp.int32)
    mass = checks.checked_mass(b)
    error_code = checks.first_error(
        b=jnp.isnan(mass),
        data=~jnp.isfinite(y).all(),
        epsilon_or_0=epsilon is not None and checks.bad_amount(epsilon),
        **checks.bad_settings(None, None, tol, max_iter),
    )
    y = jnp.where(b[:, None] > 0, y, y[jnp.argmax(b)])  # padding may hold any value
    twins = Twins.of(y, b / mass)
    cells = Cells.of(y, origin, twins.weights, cost, epsilon, x)
    scores, spread = cells.start(x)
    ascent = Ascent(cells, spread, key, jnp.asarray(size, y.dtype), tol, max_iter)
    state = ascent.start(scores)
    status = first_of((error_code > 0, Status.INVALID_INPUT), otherwise=RUNNING)
    return ascent, state._replace(status=status), twins, error_code


@program()
def _run(ascent: Ascent, draw: Callable[[Array], Array], state: State, pause: Array) -> State:
    return ascent.run(lambda key: lax.stop_gradient(draw(key)), state, pause)


def _in_parts(run: Callable[[State, Any], State], state: State, steps: int, show: bool) -> State:
    """Returns the last state, from eager calls that take so many steps each."""
    with counter("semidiscrete", show) as update:
        while int(state.status) == RUNNING:
            done = int(state.n_iter)
            state = run(state, np.int32(min(done + steps, NEVER)))
            update(int(state.n_iter) - done, f"marginal error {float(state.error):.3f}")
    return state


@program()
def _finish(
    ascent: Ascent, state: State, twins: Twins, error_code: Array
) -> tuple[Semidiscrete, Array]:
    error_code = checks.first_error(error_code, samples=state.status == Status.INVALID_INPUT)
    cells = ascent.cells
    scores = nan_if(state.scores, error_code > 0)
    g = scores + cells.offsets
    g -= jnp.sum(cells.weights * g)
    g = jnp.where(cells.weights > 0, g, g - jnp.inf)[twins.leaders]
    seeds = jax.random.bits(ascent.key, (2,), jnp.uint32)
    error = nan_if(state.error, error_code > 0)
    return Semidiscrete(
        g, error, state.status, state.n_iter, cells, scores, twins, seeds
    ), error_code
