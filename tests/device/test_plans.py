"""What a Solution offers: the methods of its plan, and its map at new points."""

import numpy as np
import pytest

import jaxscreen as js
from tests.device import problems
from tests.device.checks import ROUNDED, assert_close
from tests.device.plans import assert_methods_agree
from tests.device.problems import EPSILON
from tests.device.reference import projection, squared_distances, wide


@pytest.fixture(scope="module")
def solution():
    """The solve between the usual clouds."""
    x, y, a, b = problems.clouds()
    return js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=EPSILON)


def test_the_methods_of_an_entropic_plan(solution):
    x, y, _, _ = problems.clouds()
    assert_methods_agree(solution.plan, wide(solution.plan.dense()), squared_distances(x, y))


def test_the_methods_of_a_rounded_plan(solution):
    x, y, _, _ = problems.clouds()
    plan = js.certify(solution).plan
    assert_methods_agree(plan, wide(plan.dense()), squared_distances(x, y))


def test_the_entropic_map_at_new_points(solution):
    _, y, _, b = problems.clouds()
    new = problems.points(4, 10, 3)
    rows = b * np.exp((wide(solution.g) - squared_distances(new, y)) / EPSILON)
    assert_close(solution.transport(new), projection(rows, y), ROUNDED)
