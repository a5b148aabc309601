"""k-means of histograms, with barycenters as centres.

A barycenter has a plan to each of its inputs, even to one of weight 0. So one solve on all the
measures, with weight on a cluster's members, both finds its centre and compares everyone with it.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.barycenters.fixed import barycenter
from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.problem import BarycenterProblem, inputs_of, validate_barycenter
from jaxscreen.barycenters.solve import coarse_start, solve
from jaxscreen.barycenters.stages import Start
from jaxscreen.core.kernel import Gibbs, Kernel
from jaxscreen.core.rows import map_rows, rows_holding
from jaxscreen.core.status import Status
from jaxscreen.eager.progress import collect, repeat
from jaxscreen.geometry.supports import CostLike, shape_of
from jaxscreen.numerics.arrays import ArrayLike, as_count, as_key
from jaxscreen.numerics.batching import lanes_for, map_in_lanes
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import FORBIDDEN, Pair, nan_if, safe_log
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import is_eager, program, with_default_modes
from jaxscreen.numerics.sums import dot, total
from jaxscreen.numerics.trees import exportable, select
from jaxscreen.numerics.warning import warn
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.problem import MAX_ITER
from jaxscreen.validation.relative import Epsilon

_TOL = 1e-3
_SEED_TOL = 3e-2  # of the solves that only decide where the next seed is drawn
_OWN_SWEEPS = 8
_MARGIN = 1e-2  # epsilons that a measure must gain to change cluster, or ties would never settle


@exportable
class Clustering(NamedTuple):
    """What `kmeans` returns.

    Attributes:
        centres: one histogram per cluster; in the grid's shape if the measures were.
        labels: the cluster of each measure. No cluster is empty.
        inertia: the sum of the transport costs from the measures to their centres.
        converged: whether the labels stopped changing, and no solve of the last step failed.
    """

    centres: Array
    labels: Array
    inertia: Array
    converged: Array


@with_default_modes
def kmeans(
    cost: CostLike,
    measures: ArrayLike,
    clusters: int,
    *,
    key: Array,
    epsilon: Epsilon = None,
    debias: bool = False,
    max_iter: int = 30,
    progress: bool = False,
) -> Clustering:
    """Returns clusters of histograms, by Lloyd's algorithm from a k-means++ start.

    Each measure joins the centre of least entropic objective, and each centre moves to the
    `barycenter` of its members, which minimises the same objective. An empty cluster takes the
    measure that is furthest from its own centre. Each step starts from the potentials of the
    last, so it holds `clusters` arrays of the size of `measures`.

    Args:
        cost: a cost with the same bins as rows and columns.
        measures: (k, n) histograms of equal mass, or (k, *shape) on a `Grid`.
        clusters: how many to find; at most k.
        key: draws the first centres.
        epsilon: as in `barycenter`.
        debias: use the Sinkhorn divergence, for centres without blur.
        max_iter: the most updates of the centres.
        progress: show progress bars. Under a transform there are none.

    >>> import jax, jaxscreen as js, numpy as np
    >>> spikes = np.eye(9)[[0, 1, 7, 8]]
    >>> found = js.apps.kmeans(js.Grid((9,)), spikes, 2, key=jax.random.key(0), epsilon=0.5)
    >>> (found.labels == found.labels[0]).tolist()
    [True, True, False, False]
    """
    problem = validate_barycenter(cost, measures, None, epsilon, debias, None, _TOL, MAX_ITER)
    count, bins = problem.measures.shape
    clusters = as_count(clusters, "clusters")
    max_iter = as_count(max_iter, "max_iter")
    if problem.stacked or shape_of(problem.cost) != (bins, bins):
        raise ValueError(f"`cost` must be {bins} x {bins}, since centres start as measures")
    if clusters > count:
        raise ValueError(f"`clusters` must be at most the {count} measures; got {clusters}")
    require(clusters * problem.measures.nbytes, f"{clusters:,} `clusters`", "Lower `clusters`")
    inputs, mass, error_code = _validated(problem)
    checks.raise_or_warn("kmeans", jnp.int32(Status.CONVERGED), error_code)
    sweeps = jnp.where(error_code > 0, 0, problem.max_iter)
    scores = _seeds(inputs, sweeps, as_key(key), clusters, progress)

    def step(last: _State) -> _State:
        def centre(k: Array) -> _Centre:
            start = last.centres.f[k], last.warm
            return _centre(inputs, last.labels == k, *start, problem.tol, sweeps)

        if lanes_for(inputs.footprint) >= clusters > 1:
            centres = jax.vmap(centre)(jnp.arange(clusters))
        else:
            centres = collect(centre, np.arange(clusters), "", False)
        labels = _assign(centres.scores, last.labels, _MARGIN)
        return _State(centres, labels, yes, jnp.all(labels == last.labels))

    yes, no = jnp.array([True, False])
    f = jnp.zeros((clusters, *inputs.sources.shape), scores.dtype)
    blank = _Centre(f[:, 0], f, scores, jnp.zeros(clusters, bool))
    first = _State(blank, _assign(scores, jnp.zeros(count, jnp.int32), 0.0), no, no)
    last = repeat(step, first, max_iter, "kmeans", progress, lambda state: state.settled)
    converged = last.settled & last.centres.solved.all()
    if is_eager() and not converged:
        warn("kmeans did not converge. Raise `max_iter` or `epsilon`.")
    values = lax.stop_gradient(
        (mass * last.centres.histogram, mass * _inertia(inputs, last.centres, last.labels))
    )
    values = with_derivative(partial(_at_labels, clusters), values, problem, last.labels)
    centres, inertia = (nan_if(x, error_code > 0) for x in values)
    centres = centres.reshape(clusters, *problem.shape)
    return Clustering(centres, last.labels, inertia, converged & (error_code == 0))


class _Centre(NamedTuple):
    histogram: Array  # of mass 1
    f: Array  # the potentials of all the measures
    scores: Array  # their objectives in epsilons, above about the least that any centre gives
    solved: Array


class _State(NamedTuple):
    centres: _Centre
    labels: Array
    warm: Array  # whether the centres hold potentials to start from
    settled: Array


@program()
def _validated(problem: BarycenterProblem) -> tuple[Inputs, Array, Array]:
    inputs, mass, error_code = inputs_of(problem)
    return inputs.frozen(), mass, error_code


@program()
def _centre(
    inputs: Inputs, members: Array, f: Array, warm: Array, tol: Array, max_iter: Array
) -> _Centre:
    """Returns the barycenter of the masked `members`, starting from `f` if `warm` holds."""
    inputs = replace(inputs, weights=members.astype(f.dtype) / members.sum(dtype=f.dtype))
    cold = coarse_start(inputs, tol, max_iter * ~warm)
    start = select(warm, Start(Potentials(f, cold.potentials.scales)), cold)
    answer = solve(inputs, tol, max_iter, start)
    q = answer.histogram / total(answer.histogram)
    f = answer.potentials.f / inputs.epsilon
    log_v = answer.log_v - (f[-1] if inputs.debias else 0)
    scores = jnp.sum(inputs.measures * f[: len(log_v)], 1) + dot(jnp.where(q > 0, log_v, 0), q)
    if inputs.debias:
        scores -= inputs.each(partial(_own_score, inputs.epsilon), inputs.measures)
    return _Centre(q, answer.potentials.f, scores, answer.status == Status.CONVERGED)


def _own_score(epsilon: Array, kernel: Kernel, p: Array) -> Array:
    """Returns the debiased score of a measure against itself, by averaged symmetric sweeps."""

    def sweep(_: Array, f: Array) -> Array:
        softmin = kernel.softmin(f + epsilon * safe_log(p), epsilon, 1)
        return jnp.where(p > 0, (f + softmin) / 2, 0)

    return total(p * lax.fori_loop(0, _OWN_SWEEPS, sweep, 0 * p)) / epsilon


def _seeds(inputs: Inputs, max_iter: Array, key: Array, clusters: int, progress: bool) -> Array:
    """Returns the scores against clusters of one measure each, drawn by k-means++."""
    count = len(inputs.measures)
    cold = 0 * inputs.sources, jnp.zeros((), bool)
    tol = jnp.full_like(inputs.epsilon, _SEED_TOL)

    def add(state: Pair) -> Pair:
        taken, scores = state
        seed = _draw(key, taken, scores)
        centre = _centre(inputs, seed, *cold, tol, max_iter)
        return taken | seed, scores.at[taken.sum()].set(centre.scores)

    unknown = jnp.full((clusters, count), jnp.inf, inputs.measures.dtype)
    return repeat(add, (jnp.zeros(count, bool), unknown), clusters, "kmeans++", progress)[1]


@program()
def _draw(key: Array, taken: Array, scores: Array) -> Array:
    """Returns the mask of one more seed, drawn by its excess score at the nearest so far."""
    nearest = jnp.nan_to_num(scores.min(0), posinf=0)
    logits = jnp.where(taken, -jnp.inf, safe_log(nearest - nearest.min(), -100.0))
    drawn = jax.random.categorical(jax.random.fold_in(key, taken.sum()), logits)
    return jnp.arange(len(taken)) == drawn


@program()
def _assign(scores: Array, earlier: Array, margin: float) -> Array:
    """Returns the labels, with no cluster empty."""
    clusters = len(scores)
    nearest = jnp.argmin(scores - margin * (earlier == jnp.arange(clusters)[:, None]), 0)

    def fill(cluster: Array, labels: Array) -> Array:
        sizes = jnp.bincount(labels, length=clusters)
        furthest = jnp.where(sizes[labels] > 1, scores.min(0), -jnp.inf).argmax()
        filled = labels.at[furthest].set(jnp.asarray(cluster, labels.dtype))
        return jnp.where(sizes[cluster] > 0, labels, filled)

    return lax.fori_loop(0, clusters, fill, nearest.astype(jnp.int32))


@program()
def _inertia(inputs: Inputs, centres: _Centre, labels: Array) -> Array:
    """Returns the sum of the costs from the measures to their centres, at mass 1."""
    kernel = inputs.kernel
    epsilon = inputs.epsilon

    def cost(p: Array, f: Array, q: Array) -> Array:
        g = kernel.softmin(f + epsilon * safe_log(p), epsilon, 0)
        at = Gibbs(f, jnp.where(g < FORBIDDEN / 2, g, 0), epsilon, p, q).on_support()
        return total(p * kernel.apply(at, jnp.ones_like(q), 1, times_cost=True))

    own = inputs.measures, centres.f[labels, jnp.arange(len(labels))], centres.histogram[labels]
    return map_rows(jax.vmap(cost), own, rows_holding(kernel.footprint)).sum()


def _at_labels(clusters: int, problem: BarycenterProblem, labels: Array) -> Pair:
    """Returns the centres and the inertia by the differentiable solvers."""
    inputs = inputs_of(problem)[0]
    epsilon = inputs.epsilon

    def centre(members: Array) -> Array:
        return barycenter(
            problem.cost, problem.measures, members, epsilon=epsilon, debias=problem.debias
        ).histogram

    def cost(pair: Pair) -> Array:
        return sinkhorn(problem.cost, *pair, epsilon=epsilon).transport_cost

    members = jax.nn.one_hot(labels, clusters, dtype=epsilon.dtype, axis=0)
    centres = map_in_lanes(centre, members, inputs.footprint)
    pairs = problem.measures, centres[labels]
    return centres, map_in_lanes(cost, pairs, inputs.kernel.footprint).sum()
