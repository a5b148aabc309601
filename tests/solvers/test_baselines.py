"""Nys-Sink and Greenkhorn."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxscreen as js
from tests import helpers as h


@pytest.mark.parametrize("epsilon", [0.5, 0.02])
@pytest.mark.parametrize("name", ["greenkhorn", "nys_sink"])
def test_converges_to_sinkhorns_plan(x64, name, epsilon):
    cost, a, b = h.problem()
    sol = h.SOLVERS[name](cost, a, b, epsilon=epsilon, tol=1e-7)
    plan = h.reference_plan(cost, a, b, epsilon)
    assert h.l1(h.dense(sol), plan) < 1e-5
    assert_allclose(sol.objective, h.objective(plan, cost, a, b, epsilon), rtol=1e-5)


def test_greenkhorn_on_a_cloud_that_is_not_stored():
    x, y, a, b = h.clouds()
    sol = js.greenkhorn(js.PointCloud(x, y, chunk=8), a, b, epsilon=0.1)
    assert h.l1(h.dense(sol), h.reference_plan(h.distances(x, y), a, b, 0.1)) < 5e-4


def test_greenkhorn_makes_the_greedy_updates(x64):
    cost, a, b = h.problem()
    with h.quietly():
        first, second = (
            h.dense(js.greenkhorn(cost, a, b, epsilon=0.5, tol=0, max_iter=k)) for k in (2, 3)
        )
    for _ in range(h.N + h.M):
        target, actual = np.r_[a, b], np.r_[first.sum(1), first.sum(0)]
        k = np.argmax(actual - target + target * np.log(target / actual))
        (first[k] if k < h.N else first[:, k - h.N])[:] *= target[k] / actual[k]
    assert h.l1(first, second) < 1e-10


@pytest.mark.parametrize("rho", [None, 0.5])
def test_few_landmarks_suffice_at_large_epsilon_despite_duplicates(rho):
    x, y, a, b = h.clouds(n=400, m=300)
    x[100:] = x[np.arange(300) % 7]
    sol = js.nys_sink(js.PointCloud(x, y + 0.3), a, b, key=h.KEY, rank=40, epsilon=0.3, rho=rho)
    cost = h.distances(x, y + 0.3)
    plan = h.reference_plan(cost, a, b, 0.3, rho or np.inf)
    assert sol.converged and h.l1(h.dense(sol), plan) < 5e-4
    assert_allclose(sol.transport_cost, np.sum(plan * cost), rtol=1e-3)


def test_ten_landmarks_at_small_epsilon_are_reported():
    x, y, a, b = h.clouds(n=1100, m=1000)
    for epsilon in (0.03, 3e-3, 1e-4):
        for key in jax.random.split(h.KEY, 3):
            with pytest.warns(js.ConvergenceWarning):
                sol = js.nys_sink(js.PointCloud(x, y), a, b, key=key, rank=10, epsilon=epsilon)
            assert js.Status.MAX_ITER < sol.status < js.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("epsilon", "status"), [(10, "CONVERGED"), (1, "CONVERGED"), (0.13, "STALLED")]
)
def test_negative_mass_counts_in_the_error_of_a_large_cloud(epsilon, status):
    """Only the first of these is accurate enough to need no pass over all pairs."""
    x, y, a, b = h.clouds(n=1100, m=1000)
    with h.quietly():
        sol = js.nys_sink(js.PointCloud(x, y), a, b, key=h.KEY, rank=10, epsilon=epsilon)
    signed = np.asarray(sol.plan.matvec(np.eye(1000)), float)
    error = h.marginal_error(signed, a, b) - 2 * np.minimum(signed, 0).sum()
    assert sol.status == js.Status[status]
    assert_allclose(sol.marginal_error, error, rtol=0.01, atol=2e-5)


def test_robust_plan_is_the_best_of_mass_one(x64):
    cost, a, b = h.problem(n=4, m=3)
    sol = js.nys_sink(
        cost, a, 2 * b, key=h.KEY, rank=3, epsilon=0.2, rho=0.3, robust=True, tol=1e-10
    )

    def plan(z):
        return np.exp(z - h.logsumexp(z)).reshape(4, 3)

    best = minimize(
        lambda z: h.objective(plan(z), cost, a, 2 * b, 0.2, 0.3), np.zeros(12), tol=1e-12
    )
    assert h.l1(h.dense(sol), plan(best.x)) < 1e-4
    assert_allclose(sol.objective, best.fun, rtol=1e-8)
    with pytest.raises(ValueError, match="`robust`.*`rho`"):
        js.nys_sink(cost, key=h.KEY, rank=3, robust=True)


def test_nys_barycenter_is_ibp_at_large_epsilon():
    x = np.random.default_rng(0).random((200, 2))
    measures = np.random.default_rng(1).random((3, 200)) ** 4
    measures /= measures.sum(1, keepdims=True)
    exact = js.barycenter(js.PointCloud(x), measures, epsilon=0.2)
    result = js.nys_barycenter(js.PointCloud(x), measures, key=h.KEY, rank=50, epsilon=0.2)
    assert result.converged and h.l1(result.histogram, exact.histogram) < 1e-3


def test_batched_nystrom_makes_no_lapack_call():
    """Two batched calls at once can block both threads of a two-core CPU for ever."""
    cost, a, _ = h.problem()

    def loss(cost):
        return js.nys_barycenter(cost, np.stack([a, a]), key=h.KEY, rank=5, epsilon=1.0).histogram

    assert "lapack" not in jax.jit(loss).lower(cost).as_text()


@pytest.mark.parametrize("penalty", [1e4, 1e12, 1e25, np.inf])
def test_nystrom_does_not_price_its_rounding_at_a_penalty(penalty):
    cost, a, b = h.problem(dtype=np.float32)
    blocked = np.random.default_rng(0).random(cost.shape) < 0.15
    plan = h.reference_plan(np.where(blocked, np.inf, cost), a, b, 0.1)
    sol = h.SOLVERS["nys_sink"](np.where(blocked, np.float32(penalty), cost), a, b, epsilon=0.1)
    assert sol.converged and not h.dense(sol)[blocked].any()
    assert_allclose(sol.transport_cost, np.vdot(plan, cost), rtol=1e-3)
