"""The applications, and the Wasserstein-Fisher-Rao distance on a grid that some of them use."""

import numpy as np
import pytest

import jaxscreen as js
from tests.device import problems, reference
from tests.device.checks import ROUNDED, SOLVED, assert_close, assert_converged
from tests.device.problems import EPSILON, M, N
from tests.device.reference import squared_distances, uniform, wide

SHAPE = 10, 12
ETA = 2.0
BINS = reference.grid_points(SHAPE, 1.0)
FRAMES = problems.bumps(BINS, [[3, 3], [4, 5], [6, 8], [4, 4]], 1.2)
VIDEO = FRAMES.reshape(-1, *SHAPE)


@pytest.fixture(scope="module")
def distances():
    """The distances between the frames in float64, with 0 on the diagonal."""
    cost = reference.wfr_cost(BINS, BINS, ETA)
    upper = np.zeros((4, 4))
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        upper[i, j] = reference.wfr_distance(cost, FRAMES[i], FRAMES[j], EPSILON, 1.0)
    return upper + upper.T


def test_the_plan_on_a_grid_whose_cost_is_not_separable():
    grid = js.Grid(SHAPE, 1.0, js.costs.wfr(ETA))
    options = {"epsilon": EPSILON, "rho": 1.0, "regularizer": "entropy"}
    solution = js.sinkhorn(grid, VIDEO[0], VIDEO[2], **options)
    cost = reference.wfr_cost(BINS, BINS, ETA)
    exact = reference.wfr_plan(cost, FRAMES[0], FRAMES[2], EPSILON, 1.0)
    assert_converged(solution)
    assert_close(solution.plan.dense(), exact, SOLVED)


def test_wfr_distance(distances):
    grid = js.Grid(SHAPE, 1.0, js.costs.wfr(ETA))
    found = js.wfr_distance(grid, VIDEO[0], VIDEO[2], epsilon=EPSILON)
    assert_close(found, distances[0, 2], SOLVED)


def test_frame_distances(distances):
    assert_close(js.apps.frame_distances(VIDEO, eta=ETA, epsilon=EPSILON), distances, SOLVED)


def test_end_diastole_is_the_furthest_frame(distances):
    found = js.apps.end_diastole(VIDEO, 0, eta=ETA, epsilon=EPSILON)
    assert int(found) == distances[0].argmax()


def test_mds_recovers_the_distances_in_a_plane():
    x = problems.points(0, 20, 2)
    squares = squared_distances(x, x)
    found = js.apps.mds(np.float32(np.sqrt(squares)))
    assert_close(squared_distances(found, found), squares, ROUNDED)


def test_transfer_colors_moves_each_pixel_by_the_plan():
    x, y, _, _ = problems.clouds()
    images = x.reshape(6, 8, 3), y.reshape(5, 8, 3)
    found = js.apps.transfer_colors(*images, key=problems.key(), epsilon=EPSILON)
    plan = reference.sinkhorn(squared_distances(x, y), uniform(N), uniform(M), EPSILON)
    assert_close(found.image, reference.projection(plan, y).reshape(6, 8, 3), SOLVED)


def test_adapt_follows_the_linearised_class_regulariser():
    """With `greenkhorn`, both steps share the program of that solver's own test."""
    strength = 0.02
    x, y, a, b = problems.clouds()
    labels = np.arange(N) % 3
    options = {"epsilon": EPSILON, "strength": strength, "steps": 2}
    found = js.apps.adapt(x, labels, y, a, b, solver=js.greenkhorn, **options)

    cost = squared_distances(x, y)
    received = np.eye(3)[labels].T @ reference.sinkhorn(cost, a, b, EPSILON)
    slopes = strength / (2 * np.sqrt(received + 1e-3))
    plan = reference.sinkhorn(cost + slopes[labels], a, b, EPSILON)
    assert_close(found.moved, reference.projection(plan, y), SOLVED)
    assert_close(found.transform(x), reference.projection(plan, y), SOLVED)


def class_ratio(first, second, epsilon):
    """Returns the transport cost within two classes over that between them."""

    def cost(x, y):
        matrix = squared_distances(x, y)
        plan = reference.sinkhorn(matrix, uniform(len(x)), uniform(len(y)), epsilon)
        return reference.price(plan, matrix)

    return (cost(first, first) + cost(second, second)) / cost(first, second)


def test_wda_finds_the_axis_that_separates_two_classes():
    """Each class is symmetric about the first axis, so that axis is a stationary point."""
    half = (problems.points(0, 12, 3) - 0.5) * np.float32([0.5, 2, 2])
    x = np.vstack([half, half * np.float32([1, -1, -1])])
    labels = np.arange(24) % 2
    x[:, 0] += labels
    found = js.apps.wda(x, labels, dimension=1, epsilon=0.5, init=np.ones((3, 1), np.float32))
    projected = (x - wide(x).mean(0)) @ wide(found.projection)
    assert_converged(found)
    assert_close(np.abs(found.projection), np.eye(3, 1), 0.01)
    assert_close(found.transform(x), projected, ROUNDED)
    assert_close(found.objective, class_ratio(projected[::2], projected[1::2], 0.5), SOLVED)
