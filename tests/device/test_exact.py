"""Transport without entropy, against brute force and against sorting on a line."""

import numpy as np
import pytest

import jaxscreen as js
from tests.device import problems, reference
from tests.device.checks import ROUNDED, SOLVED, assert_close, assert_converged
from tests.device.reference import squared_distances, wide


def clouds_on_a_line():
    """Returns weighted clouds on one line in space, and the least cost between them."""
    x, y, a, b = problems.clouds()
    x[:, 1:] = 0
    y[:, 1:] = 0
    y[:, 0] = 0.2 + y[:, 0] ** 2
    return x, y, a, b, reference.sorted_cost(x[:, 0], y[:, 0], a, b)


def assert_proves(bounds, cost, a, b, optimum):
    """Asserts that the bounds hold, and that a feasible plan and feasible duals give them."""
    plan = wide(bounds.plan.dense())
    f = wide(bounds.f)
    g = wide(bounds.g)
    assert isinstance(bounds, js.Certificate)
    assert float(bounds.lower) <= optimum <= float(bounds.upper)
    assert plan.min() >= 0
    assert reference.marginal_error(plan, a, b) < ROUNDED
    assert (f[:, None] + g - cost).max() < ROUNDED * optimum
    assert_close(bounds.upper, reference.price(plan, cost), SOLVED)
    assert_close(bounds.lower, a @ f + b @ g, SOLVED)


def test_certify_brackets_the_optimum():
    x, y, a, b, optimum = clouds_on_a_line()
    bounds = js.certify(js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=1e-3))
    assert_proves(bounds, squared_distances(x, y), a, b, optimum)
    assert float(bounds.upper) - float(bounds.lower) < 0.1 * optimum


@pytest.mark.parametrize("rtol", [1e-2, 0])
def test_wasserstein_closes_the_gap(rtol):
    x, y, a, b, optimum = clouds_on_a_line()
    bounds = js.wasserstein(js.PointCloud(x, y), a, b, rtol=rtol)
    assert_converged(bounds)
    assert_proves(bounds, squared_distances(x, y), a, b, optimum)
    assert float(bounds.upper) - float(bounds.lower) <= max(rtol, SOLVED) * float(bounds.upper)


def test_assignment_finds_the_best_permutation():
    cost = problems.points(0, 8, 8)
    best = reference.best_permutation(wide(cost))
    least = wide(cost)[np.arange(8), best].sum()
    found = js.assignment(cost)
    assert isinstance(found, js.Assignment)
    assert_converged(found)
    np.testing.assert_array_equal(found.columns, best)
    assert_close(found.cost, least, ROUNDED)
    assert_close(wide(found.f).sum() + wide(found.g).sum(), least, ROUNDED)


def test_sliced_sorts_along_each_direction():
    x, y, a, b = problems.clouds(dimension=16)
    directions = problems.points(4, 32, 16) - 0.5
    lines = zip(wide(directions) @ x.T, wide(directions) @ y.T, strict=True)
    exact = np.mean([reference.sorted_cost(s, t, a, b) for s, t in lines])
    assert_close(js.sliced(x, y, a, b, directions=directions), exact, ROUNDED)
