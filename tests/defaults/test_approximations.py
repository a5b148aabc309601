"""The papers' solvers are right unless the caller names the paper's trade."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from jaxscreen.solvers import spar_sink
from tests import helpers as h
from tests.sweep import reference
from tests.sweep.draw import real_data

X, Y = (np.random.default_rng(seed).random((200, 5)) for seed in (0, 1))
EVEN = np.full(200, 1 / 200)
UNEVEN = np.random.default_rng(2).dirichlet(np.full(200, 0.3))


def exact_cost(sol, x, y, a=EVEN):
    return reference.transport(h.distances(x, y), a, EVEN, float(sol.epsilon)).transport_cost


@pytest.mark.parametrize(
    ("y", "a", "expected"),
    [(Y, EVEN, 0.116), (X, EVEN, 0.00635), (Y, UNEVEN, None), (X + 0.02 * Y, EVEN, None)],
)
def test_a_default_sketch_is_close_and_sparse(y, a, expected):
    sol = js.spar_sink(js.PointCloud(X, y.copy()), a, key=h.KEY)
    exact = exact_cost(sol, X, y, a)
    assert sol.converged and np.count_nonzero(sol.plan.bcoo().data) < 200**2 / 5
    assert_allclose(sol.transport_cost, expected or exact, rtol=0.01)
    assert abs(sol.transport_cost / exact - 1) < sol.cost_error + 1e-3


def test_a_sketch_that_is_too_small_says_how_far_off_it_is():
    with pytest.warns(js.ConvergenceWarning, match="from Sinkhorn's cost.*`samples`"):
        sol = js.spar_sink(js.PointCloud(X, Y), EVEN, key=h.KEY, samples=700, epsilon=0.05)
    assert sol.status == js.Status.APPROXIMATE
    assert 0.02 < abs(sol.transport_cost / exact_cost(sol, X, Y) - 1) < 1.01 * sol.cost_error


@pytest.mark.parametrize(("y", "epsilon"), [(Y, 0.3), (Y, 0.05), (Y + 3, 0.05), (X, 0.1)])
def test_beyond_a_pass_a_sketch_estimates_its_error(monkeypatch, y, epsilon):
    monkeypatch.setattr(spar_sink, "MOST_VISITED", 0)
    with h.quietly():
        sol = js.spar_sink(js.PointCloud(X, y.copy()), key=h.KEY, samples=5001, epsilon=epsilon)
    error = abs(sol.transport_cost / exact_cost(sol, X, y) - 1)
    assert sol.status == js.Status.APPROXIMATE and 0.8 * error < sol.cost_error < 20 * error


def test_beyond_a_pass_the_work_is_nearly_linear():
    def operations(n):
        points = jax.ShapeDtypeStruct((n, 3), np.float32)
        solve = jax.jit(lambda x, y: js.spar_sink(js.PointCloud(x, y), key=h.KEY).cost_error)
        return str(solve.trace(points, points).jaxpr)

    assert f"{spar_sink._CHECKED_ROWS},3]" in operations(50_000)
    assert f"{spar_sink._CHECKED_ROWS},3]" not in operations(5_000)


@pytest.mark.parametrize("epsilon", [None, 1e-3, 0.1, 1.0, 10.0])
def test_default_screening_stays_within_two_percent(epsilon):
    rng = np.random.default_rng(0)
    x, y = rng.choice(real_data()[1].reshape(-1, 3), (2, 200))
    for target in (y, y**2, y + 30):
        sol = js.screenkhorn(js.PointCloud(x, target), epsilon=epsilon)
        error = abs(sol.transport_cost / exact_cost(sol, x, target) - 1)
        assert sol.status <= js.Status.APPROXIMATE and error < min(0.02, sol.cost_error + 2e-3)
        assert h.marginal_error(h.dense(sol), EVEN, EVEN) < (1e-4 if sol.converged else 0.05)


def test_default_screening_is_the_papers_at_the_budget_that_it_found():
    cloud = js.PointCloud(X[:, :3], Y[:, :3])
    sol = js.screenkhorn(cloud, epsilon=10.0)
    assert sol.screening.rows.sum() == 20
    named = js.screenkhorn(cloud, epsilon=10.0, budget=20, method="scaling")
    assert h.l1(h.dense(sol), h.dense(named)) < 1e-4 and named.cost_error is None


def test_default_screening_has_the_gradient_of_what_it_returns(x64):
    x, y, *_ = h.clouds()

    def loss(given, epsilon):
        cloud = js.PointCloud(given["x"], y)
        return js.screenkhorn(cloud, epsilon=epsilon, tol=1e-11, method="scaling").transport_cost

    def batch(given):
        return jax.vmap(functools.partial(loss, given))(np.array([0.01, 30.0])).sum()

    h.check_gradient(batch, {"x": x}, np.random.default_rng(0), 1e-6, 1e-5)


def test_a_default_sparse_barycenter_is_exact_and_an_unnamed_sketch_says_that_it_is_not():
    cost, a, _ = h.problem(n=h.N, m=h.N)
    measures = np.stack([a, a[::-1]])
    found = js.spar_barycenter(cost, measures, key=h.KEY)
    expected = reference.barycenter(cost, measures, np.full(2, 0.5), float(found.epsilon))
    assert found.converged and h.l1(found.histogram, expected) < 1e-3
    rough = js.spar_barycenter(cost, measures, key=h.KEY, samples=400, epsilon=0.3)
    assert rough.status == js.Status.APPROXIMATE


def test_gromov_converges_on_default_sketches():
    x = X[:150, :2] * [1, 2]
    solver = functools.partial(js.spar_sink, key=h.KEY)
    spaces = js.PointCloud(x), js.PointCloud(x[::-1] ** 2)
    sol = js.gromov(*spaces, solver=solver)
    assert sol.converged
    assert_allclose(sol.transport_cost, js.gromov(*spaces).transport_cost, rtol=0.02)
