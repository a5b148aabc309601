"""Barycenters on a fixed support: IBP and its approximations."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxscreen.barycenters.optimum import barycenter_of, report
from jaxscreen.barycenters.problem import BarycenterProblem, validate_barycenter
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.core.blocks import Blocks
from jaxscreen.core.dense import Dense
from jaxscreen.core.kernel import CostKernel, Kernel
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

K = TypeVar("K", bound=Kernel)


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
    """Returns the histogram q that minimises `sum_k weights[k] * OT(measures[k], q)`.

    OT has the `"entropy"` regulariser, which blurs q by a Gaussian of variance `epsilon / 2`
    under the squared Euclidean cost.

    Args:
        cost: any cost, with the inputs' bins as rows and the barycenter's as columns; or a
            (k, n, m) array that gives each input its own.
        measures: (k, n) histograms, or (k, *shape) on a `Grid`. Balanced ones need equal masses.
        weights: one per input, scaled to sum to 1; equal by default.
        epsilon: by default, 0.05 times the standard deviation of the cost.
        debias: remove the blur, by minimising Sinkhorn divergences. Needs one symmetric cost
            on one support, and no `rho`. `error` then estimates the L1 distance to the true
            histogram, and the status is `APPROXIMATE` if that is above 0.01.
        rho: relax both marginals of every plan, as in `sinkhorn`.
        tol, max_iter: the marginal error to reach, and the most sweeps to use.
        init: an earlier result for as many inputs and bins, to start from. A poor start is dropped.

    >>> import jaxscreen as js, numpy as np
    >>> spikes = np.eye(9)[[0, 8]]
    >>> int(js.barycenter(js.Grid((9,)), spikes, [0.25, 0.75], epsilon=0.5).histogram.argmax())
    6
    """
    problem = validate_barycenter(
        cost, measures, weights, epsilon, debias, rho, tol, max_iter, init
    )
    return report("barycenter", _exact(problem))


def _with_kernel(
    problem: BarycenterProblem, as_kind: Callable[..., K], default: Callable[..., Array]
) -> tuple[BarycenterProblem, K]:
    """Returns the problem with epsilon as a number, and the kernel that `as_kind` makes of it."""
    cost = problem.cost
    m = shape_of(cost)[1]
    used = problem.measures.sum(0)
    padded = has_padding(cost)
    pooled = jnp.reshape(cost, (-1, m)) if problem.stacked else cost  # type: ignore[arg-type]
    rows, columns = (jnp.ones(size, bool) for size in shape_of(pooled))
    epsilon = in_units(problem.epsilon, pooled, used > 0 if padded else rows, columns)
    if padded and isinstance(cost, PointCloud):
        cost = tamed(cost, used, jnp.ones(m))
    kernel = as_kind(cost, None, epsilon)
    if epsilon is None:
        # Every bin counts, so points that pad two supports can only be told by their distance.
        penalties = may_hold_penalties(cost) or padded
        whole = Dense(pooled) if problem.stacked else kernel  # type: ignore[arg-type]
        epsilon = default(whole, rows, columns, penalties)
    return replace(problem, epsilon=epsilon), kernel


def _has_nan(cost: Cost, kernel: CostKernel, dtype: DTypeLike) -> Array | bool:
    """The iteration takes NaN for an overflow, so a user's own function is checked on all pairs."""
    if function_of(cost) is None:
        return kernel.has_nan()
    zeros = jnp.zeros(kernel.shape[1], dtype)
    return may_hold_penalties(cost) and ~jnp.all(kernel.frozen().minimum(zeros, 1) > -jnp.inf)


def exact_problem(problem: BarycenterProblem) -> tuple[BarycenterProblem, Kernel, Array | bool]:
    """Returns the problem with epsilon as a number, its kernel, and whether that holds NaN."""
    problem, kernel = _with_kernel(problem, as_kernel, default_epsilon)
    return problem, kernel, _has_nan(problem.cost, kernel, problem.tol.dtype)  # type: ignore[arg-type]


@program()
def _exact(problem: BarycenterProblem) -> Finalized[Barycenter]:
    return barycenter_of(*exact_problem(problem))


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
    """Returns `barycenter` on one sketch per input: Spar-IBP (Li et al., 2023, Algorithm 6).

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
    return report("spar_barycenter", result)


def _approximate(
    problem: BarycenterProblem, key: Array, build: Callable[[Array, Blocks, Array, Array], Kernel]
) -> Finalized[Barycenter]:
    """Returns the barycenter on the kernels that `build(key, full, measure, epsilon)` makes."""
    problem, full = _with_kernel(problem, as_blocks, sampled_epsilon)
    keys = jax.random.split(key, len(problem.measures))
    axes = 0, 0 if problem.stacked else None, 0, None
    kernels = jax.vmap(build, axes)(keys, full, problem.measures, problem.epsilon)
    return barycenter_of(replace(problem, stacked=True), kernels, full.has_nan())


@program("samples", "sampling")
def _sparse(
    problem: BarycenterProblem, key: Array, samples: int, sampling: str
) -> Finalized[Barycenter]:
    def build(key: Array, full: Blocks, measure: Array, epsilon: Array) -> Kernel:
        n, m = full.shape
        first, second = jax.random.split(key)
        scores = safe_sqrt(measure) if sampling == "importance" else jnp.sign(measure)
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
    """Returns `barycenter` on one kernel of low rank per input: Nys-IBP.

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
    return report("nys_barycenter", _low_rank(problem, as_key(key), rank))


@program("rank")
def _low_rank(problem: BarycenterProblem, key: Array, rank: int) -> Finalized[Barycenter]:
    def build(key: Array, full: Blocks, measure: Array, epsilon: Array) -> Kernel:
        kernel = nystrom(key, full, measure, jnp.ones(full.shape[1], measure.dtype), epsilon, rank)
        return replace(kernel, full=None)  # type: ignore[arg-type]

    return _approximate(problem, key, build)
