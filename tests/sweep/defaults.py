"""Trials of calls with no options, as in `trials`. They are judged against the exact answer."""

import numpy as np

import jaxscreen as js
from tests import helpers as h
from tests.quadratic import reference as four_indices
from tests.sweep import draw, reference
from tests.sweep.checks import check_solution, close, status_of

SKETCHED = 90, 100  # a shape at which a default sketch leaves out pairs


def check_blur(sol, drawn):
    """The cost is as near the unregularised one as an epsilon that follows the mass would leave it.

    Entropy adds at most `epsilon * log(points)` to a cost. The epsilon here is the default's share
    of the range of the costs without strays, which is several times their deviation.
    """
    optimum = reference.linear_program(drawn.cost, drawn.a, drawn.b)
    blur = 0.05 * drawn.bulk * np.log(min(drawn.cost.shape) + 1)
    slack = drawn.a.sum() * (blur + 3e-4 * drawn.span) + 2e-3 * abs(optimum)
    close("the cost without entropy", sol.transport_cost, optimum, slack)


def sinkhorn(rng, form):
    drawn = draw.problem(rng, form, draw.shape(rng), penalties=False)
    if form == "matrix":  # on a fixed support every bin counts, so none may be padding
        real = np.ix_(drawn.a > 0, drawn.b > 0)
        a, b = drawn.a[drawn.a > 0], drawn.b[drawn.b > 0]
        drawn = drawn._replace(given=drawn.cost[real], cost=drawn.cost[real], a=a, b=b, y=b)
    sol = js.sinkhorn(drawn.given, drawn.a, drawn.b)
    if sol.converged:
        check_solution(sol, drawn, float(sol.epsilon))
        if form == "cloud" or min(drawn.cost.shape) > 15:  # a stray must be a small minority
            check_blur(sol, drawn)
    return status_of(sol)


def approximation(rng, solver):
    """The cost is within 2% of Sinkhorn's, or else `cost_error` says how far off it is."""
    drawn = draw.problem(rng, "cloud", SKETCHED)
    epsilon = drawn.bulk * 10 ** rng.uniform(-2.5, 1.5)
    sol = solver(drawn.given, drawn.a, drawn.b, epsilon=epsilon)
    if sol.status <= js.Status.APPROXIMATE:
        exact = reference.transport(drawn.cost, drawn.a, drawn.b, epsilon).transport_cost
        error = 0.02 if sol.converged or sol.screening else 1.01 * float(sol.cost_error)
        close(
            "transport_cost",
            sol.transport_cost,
            exact,
            error * exact + 3e-4 * drawn.a.sum() * drawn.span,
        )
    return "CONVERGED" if sol.screening and sol.status <= js.Status.APPROXIMATE else status_of(sol)


def divergence(rng):
    """A cloud's divergence from its translate is the squared step."""
    drawn = draw.problem(rng, "cloud", draw.shape(rng))
    step = rng.normal(size=3) * np.sqrt(drawn.bulk)
    value = js.divergence(js.PointCloud(drawn.x, drawn.x + step), drawn.a, drawn.a)
    if np.isnan(value):
        return "STALLED"
    close("divergence", value / drawn.a.sum(), step @ step, 1e-3 * (step @ step + drawn.span))
    return "CONVERGED"


def free_barycenter(rng):
    """That of a cloud, its translate and an input of weight 0 is the cloud in between."""
    x, other = draw.points(rng, h.N, h.N, 3)
    spread = np.median(np.linalg.norm(x - np.median(x, 0), axis=1))
    x[0] += 100 * spread * (rng.twist == "stray")
    step, share = 10 * spread * rng.normal(size=3), rng.random()
    result = js.free_barycenter([x, x + step, 100 * other], weights=[1 - share, share, 0])
    if result.converged:
        distances = np.sqrt(h.distances(result.points, x + share * step))
        close("points", distances.min(0).mean(), 0, 0.2 * spread)
    return status_of(result)


def debiased(rng):
    """Equal inputs are their own barycenter, within its error."""
    drawn = draw.on_grid(rng)
    result = js.barycenter(drawn.given, [drawn.a, drawn.a], debias=True)
    if result.status <= js.Status.APPROXIMATE:
        close("histogram", h.l1(result.histogram, drawn.a) / drawn.a.sum(), 0, result.error + 1e-4)
    return status_of(result)


def barycenter(rng, function):
    drawn = draw.on_grid(rng)
    measures = np.stack([drawn.a, drawn.b])
    result = function(drawn.given, measures)
    if result.converged:
        expected = reference.barycenter(
            drawn.cost, measures, np.full(2, 0.5), float(result.epsilon)
        )
        close("histogram", h.l1(result.histogram, expected), 0, 0.02 * expected.sum())
    return status_of(result)


def gromov(rng):
    """Between disconnected graphs, the value is that of the plan."""
    x, _ = draw.points(rng, h.N, h.N, 3)
    parts = np.arange(h.N) % rng.integers(1, 4)
    graph = np.sqrt(h.distances(x, x))
    graph = np.float32(
        np.where(parts[:, None] == parts, graph, graph.max() * 10 ** rng.uniform(0, 8))
    )
    order = rng.permutation(h.N)
    shuffled = graph[order][:, order]
    sol = js.gromov(graph, shuffled, epsilon=[None, 0][rng.integers(2)])
    if sol.converged:
        energy = four_indices.energy(h.dense(sol), graph.astype(float), shuffled.astype(float))
        close(
            "transport_cost",
            sol.transport_cost,
            energy,
            1e-3 * energy + 1e-4 * h.distances(x, x).max(),
        )
    return status_of(sol)
