"""The methods for clouds that are too large to store, on the smallest clouds that take them."""

import dataclasses

import pytest

import jaxscreen as js
from jaxscreen import device
from jaxscreen.scale.clouds.sketched import Sketched
from jaxscreen.scale.clouds.tiled import Tiled
from tests.device import problems, reference
from tests.device.checks import SOLVED, assert_close, assert_converged, plan_of_potentials


def never_stored():
    """Returns a context in which every cloud counts as large."""
    sizes = {"always_stored": 0, "stored": 0, "stored_costly": 0, "tiled": 0}
    return device.with_settings(profile=dataclasses.replace(device.profile(), **sizes))


@pytest.mark.parametrize(
    ("kernel", "dimension", "epsilon"),
    [(Sketched, 12, 0.08), (Tiled, 3, 0.03)],
    ids=["sketched", "tiled"],
)
def test_a_cloud_that_is_not_stored(kernel, dimension, epsilon):
    x, y, a, b = problems.clouds(4200, 4150, dimension)
    with never_stored():
        solution = js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=epsilon)
        moved = solution.plan.project(y)
    assert type(solution.plan.kernel) is kernel
    assert_converged(solution)

    cost = reference.squared_distances(x, y)
    exact = reference.sinkhorn(cost, a, b, epsilon, tol=1e-6)
    assert_close(plan_of_potentials(solution, cost, a, b, epsilon), exact, SOLVED)
    assert_close(solution.transport_cost, reference.price(exact, cost), SOLVED)
    assert_close(moved, reference.projection(exact, y), SOLVED)
