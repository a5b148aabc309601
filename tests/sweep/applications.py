"""Trials of `jaxscreen.apps`, as in `trials`, at any scale and with outliers."""

import numpy as np

import jaxscreen as js
from tests import helpers as h
from tests.sweep import draw, reference
from tests.sweep.checks import TOL, close, epsilon_for, status_of

LABELS = np.arange(h.N) % 2
EVEN = np.full(h.N, 1 / h.N), np.full(h.M, 1 / h.M)


def samples(rng):
    """Two clouds in any units, of which the first may have an outlier."""
    x, y = draw.points(rng, h.N, h.M, 3)
    x = x + np.outer(LABELS, rng.normal(size=3)) * x.std()
    x[0] += rng.choice([0, 0, 30]) * x.std()
    unit = 10 ** rng.uniform(-3, 3)
    return (np.float32(unit * z).astype(float) for z in (x, y))


def adapt(rng):
    x, y = samples(rng)
    cost = h.distances(x, y)
    strength = cost.std() * 10 ** rng.uniform(-3, -1)
    found = js.apps.adapt(x, LABELS, y, strength=strength, steps=3)
    if found.solution.converged:
        slopes = 0
        for _ in range(3):
            plan = reference.transport(cost + slopes, *EVEN, float(found.solution.epsilon)).plan
            slopes = strength / (2 * np.sqrt(np.eye(2)[LABELS].T @ plan + 1e-3))[LABELS]
        close("moved", found.moved, h.N * plan @ y, 5e-3 * np.abs(y).max())
    return status_of(found.solution)


def wda(rng):
    x, _ = samples(rng)
    found = js.apps.wda(x, LABELS, dimension=1)
    if found.status == js.Status.CONVERGED:
        classes = [x[k == LABELS] @ np.asarray(found.projection, float) for k in (0, 1)]
        even = np.full(h.N // 2, 2 / h.N)
        costs = [h.distances(classes[i], classes[j]) for i, j in ((0, 0), (1, 1), (0, 1))]
        paid = [reference.transport(c, even, even, float(found.epsilon))[1] for c in costs]
        within = paid[0] + paid[1]
        slack = 0.02 * within + 3 * TOL * (costs[0].max() + costs[1].max())
        close("objective", found.objective * paid[2], within, slack)
    return status_of(found)


def transfer_colors(rng):
    x, y = (draw.real_data()[1][rng.integers(427, size=k), rng.integers(640)] for k in (h.N, h.M))
    epsilon = 10 ** rng.uniform(-3, 0)
    found = js.apps.transfer_colors(x[None], y[None], key=h.KEY, epsilon=epsilon)
    if found.solution.converged:
        plan = reference.transport(h.distances(x, y), *EVEN, epsilon).plan
        close("image", found.image[0], h.N * plan @ y, 5e-3)
    return status_of(found.solution)


def kmeans(rng):
    """Each centre is the barycenter of its members, and the inertia is their cost to it."""
    drawn = draw.on_grid(rng)
    measures = np.stack([draw.image(rng) for _ in range(4)])
    epsilon = epsilon_for(rng, drawn, -2)
    found = js.apps.kmeans(drawn.given, measures, 2, key=h.KEY, epsilon=epsilon)
    if not found.converged:
        return "MAX_ITER"
    inertia = 0
    for k, centre in enumerate(np.asarray(found.centres, float)):
        members = measures[np.asarray(found.labels) == k]
        shares = np.full(len(members), 1 / len(members))
        expected = reference.barycenter(drawn.cost, members, shares, epsilon)
        close("centres", h.l1(centre, expected), 0, 0.02)
        inertia += sum(reference.transport(drawn.cost, p, centre, epsilon)[1] for p in members)
    close("inertia", found.inertia, inertia, 0.01 * inertia)
    return "CONVERGED"


def cardiac(rng):
    video = np.stack([draw.image(rng) for _ in range(3)])
    eta, epsilon = 10 ** rng.uniform([0.4, -3], [1, -1])
    pixels = np.argwhere(np.ones((draw.SIDE,) * 2))
    cost = -2 * np.log(np.cos(np.sqrt(h.distances(pixels, pixels)) / (2 * eta)))
    given = 10 ** rng.uniform(-3, 5) * video.reshape(3, draw.SIDE, draw.SIDE)
    found = np.asarray(js.apps.frame_distances(given, eta=eta, epsilon=epsilon))[0]
    if np.isnan(found).any():
        return "STALLED"
    exact = [reference.transport(cost, video[0], p, epsilon, 1.0, "entropy") for p in video[1:]]
    squares = np.array([x.transport_cost + x.penalty for x in exact])
    slack = 2e-3 * squares + 3e-4 * cost.max()
    close("frame_distances", found[1:] ** 2, squares, slack)
    frame = int(js.apps.end_diastole(given, 0, eta=eta, epsilon=epsilon))
    close("end_diastole", squares[frame - 1], squares.max(), 2 * slack.max())
    return "CONVERGED"


def mds(rng):
    x, _ = samples(rng)
    squares = h.distances(x, x)
    points = js.apps.mds(np.sqrt(squares), 3)
    close("mds", h.distances(points, points), squares, 1e-4 * squares.max())
    return "CONVERGED"
