"""Barycenters on a fixed support: IBP and its approximations."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.barycenters.problem import BarycenterProblem, delivered, finish, validate_barycenter
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.core.blocks import Blocks
from jaxscreen.core.dense import Dense
from jaxscreen.core.kernel import Kernel
from jaxscreen.eager.results import Finalized
from jaxscreen.geometry.centring import tamed
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.supports import Cost, CostLike, function_of, may_hold_penalties, shape_of
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_key
from jaxscreen.numerics.floats import safe_sqrt
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.scale.choose import as_blocks, as_kernel
from jaxscreen.scale.sketches.draw import cover_columns, product_sketch
from jaxscreen.scale.sketches.nystrom import nystrom
from jaxscreen.solvers.spar_sink import sample_count
from jaxscreen.validation import checks
from jaxscreen.validation.epsilon import default_epsilon, sampled_epsilon
from jaxscreen.validation.problem import MAX_ITER, has_padding
from jaxscreen.validation.relative import Epsilon, in_units


@with_default_modes
def barycenter(
    cost: CostLike,
    measures: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    epsilon: Epsilon = None,
    debias: bool = False,
    rho: Scalar | None = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
    init: Barycenter | None = None,
) -> Barycenter:
    """The histogram q that minimises `sum_k weights[k] * OT(measures[k], q)`.

    OT has the `"entropy"` regulariser, which blurs q by a Gaussian of variance `epsilon / 2`
    under the squared Euclidean cost.

    Args:
        cost: any cost, with the inputs' bins as rows and the barycenter's as columns; or a
            (k, n, m) array that gives each input its own.
        measures: (k, n) histograms, or (k, *shape) on a `Grid`. Balanced ones need equal masses.
        weights: one per input, scaled to sum to 1; equal by default.
        epsilon: by default, 0.05 times the standard deviation of the cost.
        debias: remove the blur, by minimising Sinkhorn divergences. Needs one symmetric cost
            on one support, and no `rho`. If epsilon is too large for `tol` to fix the histogram,
            the status is `APPROXIMATE`.
        rho: relax both marginals of every plan, as in `sinkhorn`.
        tol, max_iter: the `Barycenter.error` to reach, and the most sweeps to use.
        init: an earlier result for as many inputs and bins, to start from. A poor start is dropped.

    >>> import jaxscreen as js, numpy as np
    >>> spikes = np.eye(9)[[0, 8]]
    >>> int(js.barycenter(js.Grid((9,)), spikes, [0.25, 0.75], epsilon=0.5).histogram.argmax())
    6
    """
    problem = validate_barycenter(
        cost, measures, weights, epsilon, debias, rho, tol, max_iter, init
    )
    return delivered("barycenter", _exact(problem, True))


def _without_fillers(problem: BarycenterProblem) -> Cost:
    """The cost, with any input point that no measure uses put where it harms nothing."""
    cost = problem.cost
    if not (isinstance(cost, PointCloud) and has_padding(cost)):
        return cost
    return tamed(cost, problem.measures.sum(0), jnp.ones(cost.shape[1]))


def _in_units(problem: BarycenterProblem) -> BarycenterProblem:
    cost, rows = problem.cost, problem.measures.sum(0) > 0
    if problem.stacked:
        cost = jnp.reshape(cost, (-1, shape_of(cost)[1]))  # type: ignore[arg-type]
    masks = [jnp.ones(size, bool) for size in shape_of(cost)]
    epsilon = in_units(problem.epsilon, cost, rows if has_padding(cost) else masks[0], masks[1])
    return replace(problem, epsilon=epsilon)


def _epsilon(problem: BarycenterProblem, kernel: Kernel, default: Callable[..., Array]) -> Array:
    if problem.epsilon is not None:
        return jnp.asarray(problem.epsilon)
    if problem.stacked:
        kernel = Dense(kernel.matrix().reshape(-1, kernel.shape[1]))
    # Every bin counts, so input points that pad two supports can only be told by their distance.
    penalties = may_hold_penalties(problem.cost) or has_padding(problem.cost)
    return default(kernel, *(jnp.ones(size, bool) for size in kernel.shape), penalties)


def _has_nan(problem: BarycenterProblem, kernel: Kernel) -> Array:
    """The loop takes NaN for an overflow, so a user's own function is checked on all pairs."""
    if function_of(problem.cost) is None or not may_hold_penalties(problem.cost):
        return kernel.has_nan()
    return jnp.any(
        ~(kernel.frozen().minimum(jnp.zeros(kernel.shape[1], problem.tol.dtype), 1) > -jnp.inf)
    )


@program("rare_paths")
def _exact(problem: BarycenterProblem, rare_paths: bool) -> Finalized[Barycenter]:
    problem = _in_units(problem)
    kernel = as_kernel(_without_fillers(problem), None, problem.epsilon)
    epsilon = _epsilon(problem, kernel, default_epsilon)
    return finish(problem, kernel, epsilon, problem.stacked, _has_nan(problem, kernel), rare_paths)


@with_default_modes
def spar_barycenter(
    cost: CostLike,
    measures: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    key: Array,
    epsilon: Epsilon = None,
    samples: int | None = None,
    sampling: str = "importance",
    rho: Scalar | None = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
) -> Barycenter:
    """Spar-IBP (Li, Yu, Li and Meng, 2023, Algorithm 6): `barycenter` on one sketch per input.

    A bin of the barycenter that a sketch missed would get no mass, so it is given one pair.
    An input bin that its sketch missed is left out, and its mass counts in `error`. As with
    `spar_sink`, `converged` speaks of the sketched problem.

    Args:
        cost, measures, weights, epsilon, rho, tol, max_iter: as in `barycenter`.
        key, samples: as in `spar_sink`; `samples` is per input.
        sampling: `"importance"` draws input bins by the square root of their mass;
            `"uniform"` is Rand-IBP.

    >>> import jax, jaxscreen as js, numpy as np
    >>> ramps = np.linspace([1, 2], [2, 1], 200).T / 300
    >>> q = js.spar_barycenter(js.Grid((200,), 0.005), ramps, key=jax.random.key(0), epsilon=0.1)
    >>> round(float(q.histogram.sum()), 3)
    1.0
    """
    problem = validate_barycenter(cost, measures, weights, epsilon, False, rho, tol, max_iter)
    result = _sparse(
        problem,
        as_key(key),
        sample_count(samples, *shape_of(problem.cost), problem.tol.dtype, len(problem.measures)),
        checks.choice(sampling, "sampling", ("importance", "uniform")),
    )
    return delivered("spar_barycenter", result)


def _approximate(
    problem: BarycenterProblem, key: Array, build: Callable[[Array, Blocks, Array, Array], Kernel]
) -> Finalized[Barycenter]:
    """Solve on the kernels that `build(key, full kernel, measure, epsilon)` makes."""
    problem = _in_units(problem)
    full = as_blocks(_without_fillers(problem), None, problem.epsilon)
    epsilon, measures = _epsilon(problem, full, sampled_epsilon), problem.measures
    keys, axes = jax.random.split(key, len(measures)), (0, 0 if problem.stacked else None, 0, None)
    kernels = jax.vmap(build, axes)(keys, full, measures, epsilon)
    return finish(problem, kernels, epsilon, True, full.has_nan())


@program("samples", "sampling")
def _sparse(
    problem: BarycenterProblem, key: Array, samples: int, sampling: str
) -> Finalized[Barycenter]:
    def build(key: Array, full: Blocks, measure: Array, epsilon: Array) -> Kernel:
        (n, m), (first, second) = full.shape, jax.random.split(key)
        scores = (
            safe_sqrt(measure) if sampling == "importance" else (measure > 0).astype(measure.dtype)
        )
        sparse = product_sketch(first, full, scores, None, samples, epsilon)
        if samples >= n * m:
            return sparse
        return cover_columns(second, full, sparse, samples / m * scores / scores.sum(), epsilon)

    return _approximate(problem, key, build)


@with_default_modes
def nys_barycenter(
    cost: CostLike,
    measures: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    key: Array,
    rank: int,
    epsilon: Epsilon = None,
    rho: Scalar | None = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
) -> Barycenter:
    """Nys-IBP: `barycenter` on one kernel of low rank per input.

    A bin whose approximate kernel sum is not positive gets no mass. `converged` speaks of the
    approximate kernels, which are close to the true one only when epsilon is large.

    Args:
        cost, measures, weights, epsilon, rho, tol, max_iter: as in `barycenter`.
        key, rank: as in `nys_sink`.

    >>> import jax, jaxscreen as js, numpy as np
    >>> ramps, line = np.linspace([1, 2], [2, 1], 200).T / 300, js.Grid((200,), 0.005)
    >>> bool(js.nys_barycenter(line, ramps, key=jax.random.key(0), rank=15, epsilon=0.1).converged)
    True
    """
    problem = validate_barycenter(cost, measures, weights, epsilon, False, rho, tol, max_iter)
    shape = shape_of(problem.cost)
    rank = min(checks.rank(rank, shape, problem.tol.dtype, len(problem.measures)), *shape)
    return delivered("nys_barycenter", _low_rank(problem, as_key(key), rank))


@program("rank")
def _low_rank(problem: BarycenterProblem, key: Array, rank: int) -> Finalized[Barycenter]:
    def build(key: Array, full: Blocks, measure: Array, epsilon: Array) -> Kernel:
        kernel = nystrom(key, full, measure, jnp.ones(full.shape[1], measure.dtype), epsilon, rank)
        return replace(kernel, full=None)  # type: ignore[arg-type]

    return _approximate(problem, key, build)
