"""Transport without entropy, against brute force and against sorting on a line."""

import jax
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


@pytest.mark.parametrize("shape", [(150, 150), (140, 60)])
def test_a_batch_of_assignments_has_duals_that_prove_it(shape):
    """The first four members are plain, tied, partly forbidden, and with one huge cost to pay."""
    costs = problems.points(0, 6, *shape)
    costs[1] = np.ceil(4 * costs[1])
    costs[2][costs[2] > 0.5] = np.inf
    costs[3, :, 0] += 1e6
    costs[4, :, 0] = np.inf
    costs[5, 0, 0] = np.nan
    nested = jax.jit(jax.vmap(jax.vmap(js.assignment)))(costs.reshape(2, 3, *shape))
    found = jax.tree.map(lambda x: np.concatenate(np.asarray(x)), nested)
    expected = [js.Status.CONVERGED] * 4 + [js.Status.INFEASIBLE, js.Status.INVALID_INPUT]
    assert found.status.tolist() == expected
    for cost, columns, f, g in zip(wide(costs[:4]), found.columns, found.f, found.g, strict=False):
        rows = np.flatnonzero(columns >= 0)
        assert sorted(columns[rows]) == list(range(shape[1]))
        slack = cost - wide(f)[:, None] - wide(g)
        assert slack.min() > -ROUNDED * np.abs([*f, *g]).max()
        assert_close(wide(f).sum() + wide(g).sum(), cost[rows, columns[rows]].sum(), ROUNDED)


def test_assignment_runs_on_the_cpu_beside_any_default_device():
    cost = problems.points(0, 8, 8)
    found = js.assignment(jax.device_put(cost, jax.devices("cpu")[0]))
    np.testing.assert_array_equal(found.columns, reference.best_permutation(wide(cost)))


def test_sliced_sorts_along_each_direction():
    x, y, a, b = problems.clouds(dimension=16)
    directions = problems.points(4, 32, 16) - 0.5
    lines = zip(wide(directions) @ x.T, wide(directions) @ y.T, strict=True)
    exact = np.mean([reference.sorted_cost(s, t, a, b) for s, t in lines])
    assert_close(js.sliced(x, y, a, b, directions=directions), exact, ROUNDED)
