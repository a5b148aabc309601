"""k-means of histograms, with barycenters as centres."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.barycenters.fixed import barycenter, epsilon_of
from jaxscreen.barycenters.problem import BarycenterProblem, validate_barycenter
from jaxscreen.core.status import Status
from jaxscreen.eager.progress import collect, repeat
from jaxscreen.geometry.supports import CostLike, shape_of
from jaxscreen.losses.pairs import pairwise
from jaxscreen.numerics.arrays import ArrayLike, as_count, as_key
from jaxscreen.numerics.floats import Pair, nan_if, safe_log
from jaxscreen.numerics.programs import is_eager, program, with_default_modes
from jaxscreen.numerics.warning import warn
from jaxscreen.validation import checks
from jaxscreen.validation.problem import MAX_ITER
from jaxscreen.validation.relative import Epsilon

_TOL = 1e-3  # of the barycenters, and of the solves that compare a histogram with them
_MARGIN = 1e-2  # epsilons that a measure must gain to change cluster, or ties would never settle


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
    measure that is furthest from its own centre.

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
    problem = replace(problem, measures=jnp.asarray(problem.measures), epsilon=epsilon_of(problem))
    error_code = _first_error(problem)
    checks.raise_or_warn("kmeans", jnp.int32(Status.CONVERGED), error_code)
    key = as_key(key)
    compare = partial(_compare, problem)
    room = 1 if is_eager() else count

    def seed(state: tuple[Array, Array]) -> tuple[Array, Array]:
        seeds, costs = state
        seeds, place = _draw(key, seeds, costs)
        return seeds, costs.at[place].set(compare(problem.measures[seeds[place]])[1])

    def step(last: _State) -> _State:
        nonlocal room
        if is_eager():  # every cluster gets the same room, which grows seldom, to share a program
            room = max(room, min(_room(int(np.bincount(last.found.labels).max())), count))
        centres, solved = _centres(problem, last.found.labels, clusters, room)
        scores, costs, compared = collect(compare, centres, "", False)  # type: ignore[arg-type]
        labels, inertia = _assign(scores, costs, last.found.labels, _MARGIN * problem.epsilon)
        settled = jnp.all(labels == last.found.labels)
        converged = settled & solved & compared.all()
        return _State(Clustering(centres, labels, inertia, converged), settled)

    unknown = jnp.full((clusters, count), jnp.inf, problem.tol.dtype)
    seeds, costs = repeat(
        seed, (jnp.full(clusters, -1, jnp.int32), unknown), clusters, "kmeans++", progress
    )
    no = jnp.zeros((), bool)
    first = Clustering(
        problem.measures[seeds],
        *_assign(costs, costs, jnp.zeros(count, jnp.int32), 0 * problem.tol),
        no,
    )
    found = repeat(step, _State(first, no), max_iter, "kmeans", progress, lambda s: s.settled).found
    if is_eager() and not found.converged:
        warn("kmeans did not converge. Raise `max_iter` or `epsilon`.")
    bad = error_code > 0
    centres = nan_if(found.centres, bad).reshape(clusters, *problem.shape)
    return Clustering(centres, found.labels, nan_if(found.inertia, bad), found.converged & ~bad)


class _State(NamedTuple):
    found: Clustering
    settled: Array


def _room(size: int) -> int:
    """Returns the next power of two."""
    return 1 << (size - 1).bit_length()


@program()
def _first_error(problem: BarycenterProblem) -> Array:
    masses = checks.checked_mass(problem.measures)
    return checks.first_error(
        **checks.bad_geometry(problem.cost),
        **checks.bad_settings(problem.epsilon, None, problem.tol, problem.max_iter),
        measures=jnp.isnan(masses).any(),
        masses=jnp.ptp(masses) > problem.mass_slack * masses.mean(),
    )


@program()
def _draw(key: Array, seeds: Array, costs: Array) -> Pair:
    """Returns the seeds with one more, drawn by its cost to the nearest so far, and its place."""
    place = (seeds >= 0).sum()
    nearest = jnp.nan_to_num(costs.min(0), posinf=0)
    logits = safe_log(nearest - nearest.min(), -100.0)
    taken = jnp.any(seeds[:, None] == jnp.arange(len(logits)), 0)
    logits = jnp.where(taken, -jnp.inf, logits)
    drawn = jax.random.categorical(jax.random.fold_in(key, place), logits)
    return seeds.at[place].set(drawn.astype(seeds.dtype)), place


@program()
def _compare(problem: BarycenterProblem, centre: Array) -> tuple[Array, Array, Array]:
    """Returns each measure's objective and transport cost to `centre`, and whether all are solved.

    The objectives leave out what does not depend on the centre.
    """
    measures = jnp.vstack([problem.measures, centre]) if problem.debias else problem.measures
    regularizer = "kl" if problem.debias else "entropy"
    options = {"epsilon": problem.epsilon, "tol": problem.tol, "regularizer": regularizer}
    objective, cost, status = pairwise(problem.cost, measures, centre[None], **options)
    count = len(problem.measures)
    scores = objective[:count, 0] - objective[count:].sum() / 2
    return scores, cost[:count, 0], jnp.all(status <= Status.APPROXIMATE)


@program()
def _assign(scores: Array, costs: Array, earlier: Array, margin: Array) -> Pair:
    """Returns the labels, with no cluster empty, and the inertia."""
    clusters = len(scores)
    scores -= margin * (earlier == jnp.arange(clusters)[:, None])

    def own_costs(labels: Array) -> Array:
        return jnp.take_along_axis(costs, labels[None], 0)[0]

    def fill(cluster: Array, labels: Array) -> Array:
        sizes = jnp.bincount(labels, length=clusters)
        furthest = jnp.where(sizes[labels] > 1, own_costs(labels), -jnp.inf).argmax()
        filled = labels.at[furthest].set(jnp.asarray(cluster, labels.dtype))
        return jnp.where(sizes[cluster] > 0, labels, filled)

    labels = lax.fori_loop(0, clusters, fill, scores.argmin(0).astype(jnp.int32))
    return labels, own_costs(labels).sum()


@program("clusters", "room")
def _centres(problem: BarycenterProblem, labels: Array, clusters: int, room: int) -> Pair:
    """Returns the barycenters of clusters of at most `room` members, and whether all are solved."""
    options = {"epsilon": problem.epsilon, "debias": problem.debias, "tol": problem.tol}

    def centre(cluster: Array) -> Pair:
        mine = labels == cluster
        members = jnp.flatnonzero(mine, size=room, fill_value=mine.argmax())
        weights = (jnp.arange(room) < mine.sum()).astype(problem.tol.dtype)
        found = barycenter(problem.cost, problem.measures[members], weights, **options)
        return found.histogram, found.status

    centres, status = lax.map(centre, jnp.arange(clusters))
    return centres, jnp.all(status <= Status.APPROXIMATE)
