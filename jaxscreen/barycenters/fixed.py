"""Barycenters on a fixed support: IBP and its approximations."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.barycenters.problem import BarycenterProblem, finish, pose
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.calls import checks
from jaxscreen.calls.epsilon import default_epsilon, sampled_epsilon
from jaxscreen.calls.problem import MAX_ITER
from jaxscreen.kernels.base import Kernel
from jaxscreen.kernels.blocks import Blocks
from jaxscreen.kernels.choose import as_blocks, as_kernel, shape_of
from jaxscreen.kernels.dense import Dense
from jaxscreen.kernels.sketches.draw import cover_columns, product_sketch
from jaxscreen.kernels.sketches.nystrom import nystrom
from jaxscreen.numerics.floats import safe_sqrt
from jaxscreen.numerics.programs import program
from jaxscreen.solvers.spar_sink import sample_count


def barycenter(
    cost: Any,
    measures: Any,
    weights: Any = None,
    *,
    epsilon: Any = None,
    debias: bool = False,
    rho: Any = None,
    tol: Any = 1e-4,
    max_iter: Any = MAX_ITER,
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
            on one support, and no `rho`.
        rho: relax both marginals of every plan, as in `sinkhorn`.
        tol, max_iter: the `Barycenter.error` to reach, and the most sweeps to use.

    >>> import jaxscreen as js, numpy as np
    >>> spikes = np.eye(9)[[0, 8]]
    >>> int(js.barycenter(js.Grid((9,)), spikes, [0.25, 0.75], epsilon=0.5).histogram.argmax())
    6
    """
    problem = pose(cost, measures, weights, epsilon, debias, rho, tol, max_iter)
    return checks.deliver("barycenter", *_exact(problem))


def _epsilon(problem: BarycenterProblem, kernel: Any, default: Callable[..., Array]) -> Array:
    if problem.epsilon is not None:
        return jnp.asarray(problem.epsilon)
    if problem.stacked:
        kernel = Dense(problem.cost.reshape(-1, problem.cost.shape[2]))
    return default(kernel, *(jnp.ones(size, bool) for size in kernel.shape))


@program()
def _exact(problem: BarycenterProblem) -> tuple[Barycenter, Array]:
    kernel = Dense(problem.cost) if problem.stacked else as_kernel(problem.cost)
    epsilon = _epsilon(problem, kernel, default_epsilon)
    return finish(problem, kernel, epsilon, problem.stacked, kernel.has_nan())


def spar_barycenter(
    cost: Any,
    measures: Any,
    weights: Any = None,
    *,
    key: Array,
    epsilon: Any = None,
    samples: int | None = None,
    sampling: str = "importance",
    rho: Any = None,
    tol: Any = 1e-4,
    max_iter: Any = MAX_ITER,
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
    problem = pose(cost, measures, weights, epsilon, False, rho, tol, max_iter)
    result = _sparse(
        problem,
        checks.random_key(key),
        sample_count(samples, *shape_of(problem.cost), problem.tol.dtype, len(problem.measures)),
        checks.choice(sampling, "sampling", ("importance", "uniform")),
    )
    return checks.deliver("spar_barycenter", *result)


def _approximate(
    problem: BarycenterProblem, key: Array, build: Callable[[Array, Blocks, Array, Array], Kernel]
) -> tuple[Barycenter, Array]:
    """Solve on the kernels that `build(key, full kernel, measure, epsilon)` makes."""
    full = Dense(problem.cost) if problem.stacked else as_blocks(problem.cost)
    epsilon, measures = _epsilon(problem, full, sampled_epsilon), problem.measures
    keys, axes = jax.random.split(key, len(measures)), (0, 0 if problem.stacked else None, 0, None)
    kernels = jax.vmap(build, axes)(keys, full, measures, epsilon)
    return finish(problem, kernels, epsilon, True, full.has_nan())


@program("samples", "sampling")
def _sparse(
    problem: BarycenterProblem, key: Array, samples: int, sampling: str
) -> tuple[Barycenter, Array]:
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


def nys_barycenter(
    cost: Any,
    measures: Any,
    weights: Any = None,
    *,
    key: Array,
    rank: int,
    epsilon: Any = None,
    rho: Any = None,
    tol: Any = 1e-4,
    max_iter: Any = MAX_ITER,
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
    problem = pose(cost, measures, weights, epsilon, False, rho, tol, max_iter)
    shape = shape_of(problem.cost)
    rank = min(checks.rank(rank, shape, problem.tol.dtype, len(problem.measures)), *shape)
    return checks.deliver("nys_barycenter", *_low_rank(problem, checks.random_key(key), rank))


@program("rank")
def _low_rank(problem: BarycenterProblem, key: Array, rank: int) -> tuple[Barycenter, Array]:
    def build(key: Array, full: Blocks, measure: Array, epsilon: Array) -> Kernel:
        kernel = nystrom(key, full, measure, jnp.ones(full.shape[1], measure.dtype), epsilon, rank)
        return dataclasses.replace(kernel, full=None)  # type: ignore[arg-type]

    return _approximate(problem, key, build)
