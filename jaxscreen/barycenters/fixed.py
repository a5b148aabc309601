"""Barycenters on a fixed support, by iterative Bregman projections (IBP) and its approximations.

Given histograms p_k and weights w_k, they find the histogram q that minimises

    sum_k w_k * min_P (<C, P> + epsilon * sum(P * (log(P) - 1))),

where each P has the marginals p_k and q. `barycenter` uses the whole kernel. `spar_barycenter` and
`nys_barycenter` run the same iteration on a sparse or a low-rank sketch for each input. The
package's docstring follows a call from here to the update.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.debias import SETTLED, solve_debiased
from jaxscreen.barycenters.derivative import histogram_of
from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.problem import BarycenterProblem, inputs_of, validate_barycenter
from jaxscreen.barycenters.quantiles import exact_barycenter
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.barycenters.solve import coarse_start, solve
from jaxscreen.barycenters.stages import Answer, Start
from jaxscreen.core.blocks import Blocks
from jaxscreen.core.kernel import Kernel
from jaxscreen.core.optimum import is_resolved
from jaxscreen.core.status import Status, final_status
from jaxscreen.geometry.supports import CostLike, shape_of
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_key
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import limits, nan_if, safe_sqrt
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import totals
from jaxscreen.numerics.trees import is_traced
from jaxscreen.scale.sketches.draw import cover_columns, product_sketch
from jaxscreen.scale.sketches.nystrom import nystrom
from jaxscreen.solvers.spar_sink import MOST_VISITED, sample_count
from jaxscreen.validation import checks
from jaxscreen.validation.problem import MAX_ITER
from jaxscreen.validation.relative import Epsilon

_UNSETTLED = (
    "found debiasing too ill-conditioned at this epsilon to fix the histogram, which may be off "
    "by {:.2g} or more in L1. Lower `epsilon` towards the cost between neighbouring bins"
)
# A debiased histogram gets that warning above this L1 error. Below it, the status is enough.
_WARNING_DISTANCE = 10 * SETTLED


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
        epsilon: by default, 0.05 times the standard deviation of the cost. With `debias`, at
            most the cost between neighbouring bins. A 0 that is not traced asks for the exact
            barycenter, in the time of a few sorts. That needs a `Grid` or a `PointCloud` on a
            line, a convex function of the distance as its cost, and no `rho`.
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
    method = exact_barycenter if checks.is_zero(problem.epsilon) else _solve
    return _report("barycenter", *method(problem), problem.debias)


@with_default_modes
def spar_barycenter(
    cost: CostLike,
    measures: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    key: Array,
    epsilon: Epsilon = None,
    samples: int | None = None,
    sampling: str | None = None,
    rho: Scalar | None = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
) -> Barycenter:
    """Returns `barycenter` on one sketch per input: Spar-IBP (Li et al., 2023, Algorithm 6).

    A bin of the barycenter that a sketch missed would get no mass, so it is given one pair.
    An input bin that its sketch missed is left out, and its mass counts in `error`. With a
    named `sampling`, `converged` speaks of the sketched problem, which can be far from the true
    one.

    With no `sampling` and no `samples`, it is `barycenter` itself up to 2**28 pairs. Any other
    sketch without a named `sampling` is the paper's, and has the status `APPROXIMATE`.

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
    n, m = shape_of(problem.cost)
    key = as_key(key)
    if sampling is None and samples is None and n * m <= MOST_VISITED:
        return _report("spar_barycenter", *_solve(problem))
    samples = sample_count(samples, n, m, problem.tol.dtype, len(problem.measures))
    if sampling is not None:
        checks.choice(sampling, "sampling", ("importance", "uniform"))
    result = _report("spar_barycenter", *_solve(problem, key, _sparse, (samples, sampling)))
    trusted = jnp.asarray(sampling is not None or samples == n * m)
    return replace(result, status=final_status(result.status, trusted, Status.APPROXIMATE))


def _sparse(
    full: Blocks, key: Array, measure: Array, epsilon: Array, samples: int, sampling: str | None
) -> Kernel:
    """Returns one input's sparse sketch, with at least one pair for each bin of the barycenter."""
    n, m = full.shape
    first, second = jax.random.split(key)
    scores = jnp.sign(measure) if sampling == "uniform" else safe_sqrt(measure)
    sparse = product_sketch(first, full, scores, None, samples, epsilon)
    if samples >= n * m:
        return sparse
    return cover_columns(second, full, sparse, samples / m * scores / scores.sum(), epsilon)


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
    return _report("nys_barycenter", *_solve(problem, as_key(key), _low_rank, (rank,)))


def _low_rank(full: Blocks, key: Array, measure: Array, epsilon: Array, rank: int) -> Kernel:
    """Returns one input's Nystrom kernel, without the full cost that it was drawn from."""
    kernel = nystrom(key, full, measure, jnp.ones(full.shape[1], measure.dtype), epsilon, rank)
    return replace(kernel, full=None)  # type: ignore[arg-type]


def _find(inputs: Inputs, tol: Array, max_iter: Array, init: Potentials | None) -> Answer:
    """Returns the iteration's answer for frozen inputs, from `init` or else from its own start."""
    start = Start(inputs.adapted(init)) if init else coarse_start(inputs, tol, max_iter)
    method = solve_debiased if inputs.debias else solve
    return method(inputs, tol, max_iter, start)


@program("sketch", "options")
def _solve(
    problem: BarycenterProblem,
    key: Any = None,
    sketch: Callable[..., Kernel] | None = None,
    options: tuple[Any, ...] = (),
) -> tuple[Barycenter, Array]:
    """Returns the barycenter and an error code. This is the compiled program of an entropic call.

    It builds the normal form, iterates without derivatives, attaches the histogram's derivative,
    and settles the status. With a `sketch`, each input has the kernel
    `sketch(full, key, measure, epsilon, *options)`.
    """
    inputs, mass, error_code = inputs_of(problem, sketch is not None)
    epsilon = inputs.epsilon
    if sketch:
        keys = jax.random.split(key, len(problem.measures))
        kernels = inputs.each(lambda *own: sketch(*own, epsilon, *options), keys, problem.measures)
        inputs = replace(inputs, kernel=kernels, stacked=True)

    max_iter = jnp.where(error_code > 0, 0, problem.max_iter)  # bad input takes no sweep
    settings = problem.tol, max_iter, problem.init
    find = in_groups(_find, inputs.footprint)
    answer = find(inputs.frozen(), *lax.stop_gradient(settings))
    histogram = histogram_of(inputs, answer) * jnp.where(inputs.balanced, mass, 1)

    # Potentials that are large against epsilon no longer determine the plans.
    measures = inputs.measures
    sizes = jnp.abs(answer.potentials.f[: len(measures)])
    size = jnp.divide(*totals(measures * sizes, measures))  # their mean under the measures
    resolved = is_resolved(limits(size).rounding * size, epsilon)
    status = final_status(answer.status, resolved, Status.APPROXIMATE)
    # The cost has been checked, so a NaN in the iteration comes from an overflow.
    status = jnp.where(status == Status.INVALID_INPUT, Status.STALLED, status)
    histogram = nan_if(histogram, error_code > 0).reshape(problem.shape)
    result = Barycenter(
        histogram=histogram,
        status=status,
        n_iter=answer.n_iter,
        error=answer.error,
        epsilon=epsilon,
        potentials=answer.potentials,
    )
    result, error_code = checks.finalize(result, error_code, ("histogram", "error"))
    # This histogram does not wait for the status, which the compiler can then often drop.
    return replace(result, histogram=histogram), error_code


def _report(name: str, result: Barycenter, error_code: Array, debias: bool = False) -> Barycenter:
    """Returns the barycenter for the caller, after raising or warning."""
    caution: str | None = checks.UNRESOLVED
    about = [Status.APPROXIMATE]
    if debias and not is_traced(result.error) and (off := float(result.error)) > SETTLED:
        caution = _UNSETTLED.format(off) if off > _WARNING_DISTANCE else None
        if caution:
            about.append(Status.STALLED)  # its usual cure, a higher epsilon, would make this worse
    checks.raise_or_warn(name, result.status, error_code, caution, about)
    return result
