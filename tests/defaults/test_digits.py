"""Cumulative sums, flows and energies keep their digits, and bounds hold."""

import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxscreen as js
from tests import helpers as h
from tests.quadratic.reference import energy

TAIL = np.array([5, 9, 3, 1e-9]) / (17 + 1e-9)
GROUPS = [0, 1, 1e4, 1e4 + 1]
STEPS = np.abs(np.arange(60)[:, None] - np.arange(60))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("x", "y", "a", "b", "power", "expected"),
    [
        ([0, 1, 2, 1e4], [0, 1, 2], TAIL, [0.25, 0.25, 0.5], 2, 0.373527),
        ([0, 1e4], [0], [1 - 1e-8, 1e-8], [1], 2, 1),
        ([0, 1e10], [0], [1, 1e-20], [1], 2, 1),
        (GROUPS, GROUPS, [1, 6, 1, 2], [2, 5, 1, 2], 2, 1),
        (GROUPS, GROUPS, [0.1, 0.6, 0.1, 0.2], [0.2, 0.5, 0.1, 0.2], 2, 0.1),
        (GROUPS, GROUPS, [0.3, 0.2, 0.1, 0.4], [0.1, 0.4, 0.1, 0.4], 2, 0.2),
        ([0, 1, 2, 1e10], [0, 1, 3], [0.25, 0.25, 0.5, 0], [0.25, 0.25, 0.5], 4, 0.5),
    ],
)
def test_light_tails_and_distant_groups_on_a_line(x, y, a, b, power, expected, sign):
    found = js.sliced(sign * np.array(x), sign * np.array(y), a, b, power=power)
    assert_allclose(found, expected, rtol=1e-5)


def with_far_light_point(seed):
    """Two clouds and their weights. Moving the one far point costs 2, more than all the rest."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, 20, 2))
    a, b = np.append(np.full(19, 1 / 19), 0), np.full(20, 0.05)
    far = 10 ** rng.uniform(4, 7)
    x[-1], a[-1] = far, 1 / far**2
    return (y, x, b, a) if seed % 2 else (x, y, a, b)


@pytest.mark.parametrize("solver", [js.sinkhorn, js.greenkhorn])
@pytest.mark.parametrize("seed", range(4))
def test_a_far_light_point_pays_its_way_and_gains_no_mass(solver, seed):
    x, y, a, b = with_far_light_point(seed)
    cost, heavy = h.distances(x, y), np.ix_(a > 1e-3, b > 1e-3)
    plan = h.reference_plan(cost[heavy], a[a > 1e-3], b[b > 1e-3], 0.05)
    sol = solver(cost, a, b, epsilon=0.05)
    assert_allclose(sol.transport_cost, np.vdot(plan, cost[heavy]) + 2, rtol=1e-3)
    assert sol.objective > sol.transport_cost
    assert h.marginal_error(h.dense(sol), a, b) < 2e-4


def test_a_sketch_that_a_far_light_point_spoils_does_not_converge():
    for seed in range(40):
        x, y, a, b = with_far_light_point(seed)
        with h.quietly():
            sol = js.nys_sink(h.distances(x, y), a, b, key=h.KEY, rank=15, epsilon=0.05)
        assert not sol.converged or h.marginal_error(h.dense(sol), a, b) < 2e-4


def test_a_stray_takes_no_digits_from_the_other_points():
    x, y = np.float32([[1e8, 0.1, 0.2, 0.3], [1e8, 0.2, 0.3, 0.5]])
    assert_allclose(js.sliced(x, y), 0.06 / 4, rtol=1e-5)


def test_a_million_weighted_points_on_a_line():
    rng = np.random.default_rng(0)
    x, y = np.float32(rng.normal(size=(2, 10**6)) * [[1], [1.01]]).astype(float)
    a, b = np.float32(rng.dirichlet(np.ones(10**6), 2)).astype(float)
    value, gradient = jax.jit(jax.value_and_grad(js.sliced))(x, y, a, b)
    plan = ot.emd_1d(x, y, a / a.sum(), b / b.sum(), dense=False)
    assert_allclose(value, plan.data @ (x[plan.row] - y[plan.col]) ** 2, rtol=1e-5)
    expected = 2 * (a * x - plan @ y)
    assert np.linalg.norm(gradient - expected) < 1e-3 * np.linalg.norm(expected)
    assert np.mean(gradient == 0) < 1e-4


@pytest.mark.parametrize("shape", [(5000, 2), (10_000, 3), (3, 1000)])
def test_the_bounds_of_a_thin_problem_hold(shape):
    n, m = shape
    uneven = np.float32(np.random.default_rng(0).random(shape))
    problems = [(np.ones(shape), 1), (uneven, ot.emd2([], [], uneven.astype(float)))]
    for cost, optimum in problems[: 1 if n > 5000 else 2]:
        found = js.wasserstein(cost, rtol=0)
        assert found.converged and found.lower <= optimum <= found.upper < optimum + 1e-5
        assert h.marginal_error(h.dense(found), np.full(n, 1 / n), np.full(m, 1 / m)) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_between_close_counts_hold(seed):
    rng = np.random.default_rng(seed)
    a = rng.integers(10**6, 2 * 10**6, 60) * 20 ** (seed % 2)
    change = rng.integers(-3, 4, 60)
    b = a + change - np.roll(change, 7)
    optimum = np.abs(np.cumsum(a - b)).sum()
    for rtol in (0, 1e-2):
        found = js.wasserstein(STEPS, a, b, rtol=rtol)
        assert found.converged and found.lower <= optimum <= found.upper < 1.01 * optimum
    with h.quietly():  # float32 counts are known only to their rounding
        found = js.wasserstein(STEPS, np.float32(a), np.float32(b), rtol=0)
    assert found.status == js.Status.APPROXIMATE and found.lower <= optimum <= found.upper


def test_counts_beyond_the_digits_of_float32():
    found = js.wasserstein([[0, 1], [1, 0]], [20000001, 20000000], [20000000, 20000001], rtol=0)
    assert found.converged
    assert_allclose([found.lower, found.upper], 1, rtol=1e-4)


@pytest.mark.parametrize("solve", [js.wasserstein, jax.jit(js.wasserstein)], ids=["eager", "jit"])
def test_close_histograms_converge_at_the_default_gap(solve):
    for seed in range(4):
        logits, change = np.random.default_rng(seed).normal(size=(2, 60))
        a, b = (np.exp(z) / np.exp(z).sum() for z in (logits, logits + 0.01 * change))
        found = solve(STEPS, a, b)
        assert found.converged and found.lower <= np.abs(np.cumsum(a - b)).sum() <= found.upper


@pytest.mark.parametrize("weight", [1e-5, 1e-12])
def test_a_light_point_without_a_pair_is_infeasible(weight):
    cost = np.array([[1, 1], [np.inf, np.inf]])
    weights = [1 - weight, weight]
    for problem in (cost, weights, None), (cost.T, None, weights):
        with pytest.warns(js.ConvergenceWarning, match="INFEASIBLE"):
            assert js.wasserstein(*problem, rtol=0).upper == np.inf


@pytest.mark.parametrize("shape", [(1_000_000, 10), (10, 300_000), (15_000, 3)])
def test_the_error_of_long_sums_covers_the_true_one(shape):
    rng = np.random.default_rng(0)
    sol = js.sinkhorn(js.PointCloud(*(rng.random((k, 2)) for k in shape)), epsilon=0.01)
    error = h.marginal_error(h.dense(sol), *(np.full(k, 1 / k) for k in shape))
    assert sol.converged and error < sol.marginal_error + 7e-6  # as the manual says


def path(n):
    return np.abs(np.arange(n)[:, None] - np.arange(n))


def disconnected(gap, *parts):
    return np.where(block_diag(*map(np.ones_like, parts)), block_diag(*parts), gap)


@pytest.mark.parametrize("gap", [1e2, 1e4, 1e9])
@pytest.mark.parametrize("epsilon", [None, 0])
def test_disconnected_graphs_are_matched_within_their_components(epsilon, gap):
    clique = 1 - np.eye(4)
    cliques = disconnected(gap, clique, clique)
    found = js.gromov(disconnected(gap, path(4), path(4)), cliques, epsilon=epsilon)
    assert found.converged
    assert_allclose(found.transport_cost, 0.375, rtol=1e-4)

    for parts in (path(7), path(5)), (path(6), path(6), path(3)):
        graph = disconnected(gap, *parts)
        order = np.random.default_rng(0).permutation(len(graph))
        shuffled = graph[order][:, order]
        found = js.gromov(graph, shuffled, epsilon=epsilon)
        paid = energy(h.dense(found), graph, shuffled)
        assert found.converged and paid < (1e-6 if epsilon == 0 else 0.05)
        assert_allclose(found.transport_cost, paid, atol=1e-4)

    unlike = disconnected(gap, path(5), path(3))
    found = js.gromov(unlike, cliques, epsilon=epsilon)
    assert_allclose(found.transport_cost, energy(h.dense(found), unlike, cliques), rtol=1e-4)


@pytest.mark.parametrize("origin", [1.7e9, -3e12, 1_700_000_000])
def test_points_far_from_the_origin_keep_their_digits(origin):
    x = np.array([0, 1]) + origin
    y = x + 2
    assert_allclose(js.all_pairs(js.sliced, np.stack([x, y])), [[0, 4], [4, 0]], atol=1e-6)
    sol = js.sinkhorn(js.PointCloud(x, y), epsilon=0.01)
    assert_allclose(sol.transport(x)[:, 0] - origin, [2, 3], atol=1e-3)
    assert_allclose(sol.plan.project(y) - origin, [2, 3], atol=1e-3)
    assert_allclose(js.free_barycenter([x, y]).points[:, 0] - origin, [1, 2], atol=0.02)
    with pytest.warns(js.ConvergenceWarning, match="Centre them first"):
        items = js.pad([x, y[:1]])
    found = js.all_pairs(lambda p, q: js.sliced(p[0], q[0], p[1], q[1]), items)
    assert_allclose(found, [[0, 2.5], [2.5, 0]], atol=1e-6)
