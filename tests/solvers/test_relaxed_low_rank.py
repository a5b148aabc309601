"""`low_rank` with `rho`, and from an earlier result."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from ott.geometry.pointcloud import PointCloud
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.sinkhorn_lr import LRSinkhorn

import jaxscreen as js
from benchmarks import data
from tests import helpers as h

X, Y, A, B = h.clouds()
solve = functools.partial(js.low_rank, key=h.KEY, rank=4)


def test_it_tends_to_the_balanced_answer():
    cloud = js.PointCloud(X, Y)
    balanced, gaps = solve(cloud, A, B), []
    for rho in (1e1, 1e2, 1e4, 1e12, np.inf):
        sol = solve(cloud, A, B, rho=rho)
        gaps.append(h.marginal_error(h.dense(sol), A, B))
        assert sol.converged and gaps[-1] < 1 / rho + 1e-4
        assert_allclose(sol.objective, balanced.objective, rtol=2e-3 + 0.5 / rho)
    assert gaps[0] > 5 * gaps[1] and h.l1(h.dense(sol), h.dense(balanced)) < 0.02


def test_values_are_those_of_the_plan_at_any_mass_and_distance():
    for mass, away, rho in (
        (1, 0, 0.1),
        (1e4, 0, (0.3, np.inf)),
        (1e-4, 0, (np.inf, 1)),
        (1, 50, 3e3),
    ):
        a, b, cost = mass * A, 3 * mass * B, h.distances(X, Y + away)
        sol = solve(js.PointCloud(X, Y + away), a, b, rho=rho)
        plan = h.dense(sol)
        assert sol.converged
        assert_allclose(sol.transport_cost, np.vdot(plan, cost), rtol=1e-4)
        assert_allclose(sol.objective, h.objective(plan, cost, a, b, 0, rho), rtol=2e-4)
        for p, w, strength in zip(
            (plan.sum(1), plan.sum(0)), (a, b), np.ones(2) * rho, strict=True
        ):
            assert np.isfinite(strength) or h.l1(p, w) < 1e-4 * w.sum()


def test_a_generous_rank_reaches_the_convex_optimum():
    x, y, a, b = h.clouds(1, 5, 4)
    cost = h.distances(x, y)
    best = h.reference_plan(cost, a, 2 * b, 1e-3, 0.2, tol=1e-6)
    sol = solve(js.PointCloud(x, y), a, 2 * b, rho=0.2, rank=12)
    assert_allclose(sol.objective, h.objective(best, cost, a, 2 * b, 0, 0.2), rtol=2e-3)


@pytest.mark.parametrize("rho", [0.1, 1.0])
def test_its_objective_is_no_higher_than_ott_s(rho):
    x, y = data.mixtures(300)
    x[:10] += 5
    a, gamma = np.full(300, 1 / 300), 10.0
    tau = rho / (rho + 1 / gamma)
    problem = LinearProblem(PointCloud(np.float32(x), np.float32(y)), tau_a=tau, tau_b=tau)
    theirs = np.asarray(jax.jit(LRSinkhorn(rank=6, gamma=gamma))(problem).matrix, float)
    ours = solve(js.PointCloud(x, y), rho=rho, rank=6)
    assert ours.converged and h.dense(ours)[:10].sum() < 1e-4
    assert ours.objective <= h.objective(theirs, h.distances(x, y), a, a, 0, rho)


@pytest.mark.parametrize("epsilon", [0.0, 0.03])
def test_gradients(x64, epsilon):
    def loss(p):
        options = {"rho": p["rho"], "epsilon": p["epsilon"], "tol": 1e-13, "rank": 2}
        sol = solve(js.PointCloud(p["x"], Y), p["a"], p["b"], **options)
        return jax.numpy.where(p["epsilon"] > 0, sol.transport_cost, sol.objective)

    given = {"x": X, "a": A, "b": 2 * B, "rho": np.array([0.5, 0.8]), "epsilon": np.array(epsilon)}
    h.check_gradient(loss, given, np.random.default_rng(0), 1e-3, 2e-3)


def test_an_earlier_result_is_a_start():
    cloud = js.PointCloud(X, Y)
    first = solve(cloud, A, B, rho=0.3)
    again = solve(cloud, A, B, rho=0.3, init=first)
    assert again.converged and again.n_iter < first.n_iter / 2
    assert_allclose(again.objective, first.objective, rtol=1e-3)
    with pytest.raises(ValueError, match="`init` must be a low-rank Solution .* rank 3"):
        solve(cloud, A, B, rank=3, init=first)


@pytest.mark.parametrize(("outliers", "rho"), [([60], 1.0), ([60, -900, 1e4], (0.1, np.inf))])
def test_outliers_waste_no_component(outliers, rho):
    """Three places hold all the mass that moves, so rank 3 reaches the convex optimum."""
    x, y = np.zeros((h.N, 2)), np.zeros((h.M, 2))
    x[:, 0], y[:, 0] = np.arange(h.N) % 3 * 5, np.arange(h.M) % 3 * 5
    x[: len(outliers), 0] = outliers
    cost = h.distances(x, y)
    masses = [[w[z[:, 0] == place].sum() for place in (0, 5, 10)] for z, w in ((x, A), (y, B))]
    moved = np.sqrt(np.prod(masses, axis=0)) if rho == 1 else masses[1]
    best = sum(
        k * np.outer(A * (x[:, 0] == place) / p, B * (y[:, 0] == place) / q)
        for place, k, p, q in zip((0, 5, 10), moved, *masses, strict=True)
    )
    for key in jax.random.split(h.KEY, 3):
        sol = solve(js.PointCloud(x, y), A, B, rho=rho, key=key)
        assert sol.converged and h.l1(h.dense(sol), best) < 0.01
        assert_allclose(sol.objective, h.objective(best, cost, A, B, 0, rho), rtol=5e-3)
