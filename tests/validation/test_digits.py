"""Inputs that used to lose their digits, their defaults or their way, with the right values."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, euclidean
from sklearn.datasets import load_digits

import jaxscreen as js
from tests import helpers as h
from tests.sweep import reference

_rng = np.random.default_rng(0)
X, Y, A, B = _rng.random((40, 2)), _rng.random((30, 2)), _rng.random(40), _rng.random(30)
A, B, COST = A / A.sum(), B / B.sum(), h.distances(X, Y)


def assert_certified(bounds, exact, rtol=0.01):
    assert bounds.converged and bounds.lower <= exact <= bounds.upper
    assert bounds.upper - bounds.lower <= rtol * bounds.upper


@pytest.mark.parametrize("name", [name for name in h.SOLVERS if name != "lbfgsb"])
def test_points_without_weight_may_hold_any_value(name):
    x, y = np.random.default_rng(0).normal(size=(2, 40, 32)).astype(np.float32)
    b = np.r_[np.full(30, 1 / 30), np.zeros(10)]
    options = {"nys_sink": {"rank": 30}, "spar_sink": {"samples": 900}}
    solver, costs = functools.partial(h.SOLVERS[name], **options.get(name, {})), []
    for filler in (0, -9999, 1e12, 3e38):
        y[30:] = filler
        sol = solver(js.PointCloud(x, y), None, b, epsilon=1)
        costs.append([sol.transport_cost, sol.objective, js.certify(sol).lower])
    assert_allclose(costs[1:], [costs[0]] * 3, rtol=2e-4)
    if name in ("sinkhorn", "greenkhorn"):
        exact = reference.transport(h.distances(x, y[:30]), np.full(40, 1 / 40), b[:30], 1)
        assert_allclose(costs[0][0], exact.transport_cost, rtol=2e-4)


@pytest.mark.parametrize("chunk", [None, 8])
def test_distant_clusters_in_high_dimension(chunk):
    x, y = np.random.default_rng(0).normal(size=(2, 40, 32))
    x, y = (np.float32(z + 1000 * (np.arange(40) % 2)[:, None]) for z in (x, y))
    sol, a = js.sinkhorn(js.PointCloud(x, y, chunk=chunk), epsilon=2), np.full(20, 1 / 40)
    halves = [reference.transport(h.distances(x[k::2], y[k::2]), a, a, 2) for k in (0, 1)]
    assert sol.converged
    assert_allclose(sol.transport_cost, sum(half.transport_cost for half in halves), rtol=2e-4)


def test_large_offsets_in_float64_input():
    x, y = X * 100 + 1.7e9, Y * 100 + 1.7e9
    assert_certified(
        js.wasserstein(js.PointCloud(x, y), A, B), reference.linear_program(h.distances(x, y), A, B)
    )
    sol = js.sinkhorn(js.PointCloud(x, y), A, B, epsilon=100)
    assert h.l1(h.dense(sol), h.reference_plan(COST, A, B, 0.01)) < 5e-4
    with pytest.warns(js.ConvergenceWarning, match="loses their digits"):
        js.sinkhorn(js.PointCloud(x, y, lambda p, q: ((p - q) ** 2).sum()), A, B, epsilon=1e4)


def test_digits_that_centring_cannot_save_are_reported():
    with pytest.warns(js.ConvergenceWarning, match="APPROXIMATE.*rounding"):
        assert not js.sinkhorn(np.float32(COST + 1e6), A, B, epsilon=0.01).converged
    x, y = (z + 1e8 * (np.arange(30) % 2)[:, None] for z in (X[:30], Y))
    with pytest.warns(js.ConvergenceWarning):
        bounds = js.wasserstein(js.PointCloud(x, y))
    assert (
        bounds.lower
        <= reference.linear_program(h.distances(x, y), *np.full((2, 30), 1 / 30))
        <= bounds.upper
    )


def test_the_gradient_between_distant_clouds():
    @jax.jit
    def gradient(y):
        return jax.grad(
            lambda x: js.sinkhorn(js.PointCloud(x, y), A, B, epsilon=1e-3).transport_cost
        )(X)

    y = np.float32(Y + 100)
    near, far = np.asarray(gradient(y - 100)), np.asarray(gradient(y))
    assert np.linalg.norm(far + 200 * A[:, None] - near) < 0.02 * np.linalg.norm(near)


@pytest.mark.parametrize("rho", [1e6, 1e10, 1e20])
def test_a_large_rho_gives_the_balanced_values(rho):
    sol, balanced = (js.sinkhorn(COST, A, B, epsilon=0.01, rho=r) for r in (rho, None))
    assert_allclose(sol.objective, 0.06682, rtol=3e-4)
    assert_allclose(sol.f, balanced.f, atol=1e-4)
    assert_allclose(
        js.wfr_distance(COST, A, B, epsilon=0.01, rho=rho) ** 2, balanced.transport_cost, rtol=1e-3
    )


@pytest.mark.parametrize("mass", [1e-12, 1e7, 1e15])
def test_a_divergence_of_counts(mass):
    value = js.divergence(js.PointCloud(X, Y), mass * A, mass * B, epsilon=0.01)
    assert_allclose(value / mass, 0.03810, rtol=3e-4)


def test_light_rows_are_projected_like_any_other():
    plan = h.reference_plan(20 * COST, A, B, 0.05, 1.0)
    for constant in (0, 300):
        sol = js.sinkhorn(20 * COST + constant, A, B, epsilon=0.05, rho=1)
        assert_allclose(sol.plan.project(Y), plan @ Y / plan.sum(1, keepdims=True), atol=1e-3)
    cost = 20 * COST + 300 * (np.arange(40) == 3)[:, None]
    sol = js.sinkhorn(cost, A, B, epsilon=0.05, rho=1)
    plan = h.reference_plan(cost, A, B, 0.05, 1.0)
    assert_allclose(sol.plan.project(Y), plan @ Y / plan.sum(1, keepdims=True), atol=1e-3)


@pytest.mark.parametrize("penalty", [1e3, 1e6, 1e9, np.inf])
def test_penalties_set_no_scale(penalty):
    penalised = np.random.default_rng(1).random(COST.shape) < 0.2
    cost = np.where(penalised, penalty, COST)
    exact, bounds = reference.linear_program(cost, A, B), js.wasserstein(cost, A, B)
    assert_certified(bounds, exact)
    assert (
        h.marginal_error(h.dense(bounds), A, B) < 2e-6 and h.dense(bounds)[penalised].sum() < 1e-12
    )
    assert_allclose(js.sinkhorn(cost, A, B).epsilon, 0.05 * COST[~penalised].std(), rtol=1e-4)
    assert_certified(js.certify(js.sinkhorn(cost, A, B, epsilon=3e-4, tol=1e-5)), exact, 0.02)


def test_a_heavy_tail_is_no_penalty():
    cost = np.exp(3 * np.random.default_rng(0).normal(size=COST.shape))
    assert_allclose(js.sinkhorn(cost, A, B).epsilon, 0.05 * cost.std(), rtol=1e-4)


def test_wasserstein_warns_whenever_it_misses_its_gap():
    with pytest.warns(js.ConvergenceWarning, match="0 up to rounding"):
        bounds = js.wasserstein(
            h.distances(X, X), np.float32(A), np.float32(A + 1e-8 * B[0] * X[:, 0])
        )
    assert bounds.lower <= 0 <= bounds.upper < 1e-5
    exact = js.wasserstein(h.distances(X, X), A, A)
    assert exact.converged and exact.lower <= 0 <= exact.upper < 1e-12
    assert_certified(js.wasserstein(js.PointCloud(X, X.copy()), A, A), 0)


def test_masks_forbid_pairs_and_empty_bins():
    sol = js.sinkhorn(np.ma.masked_less(COST, 0.02), A, B, epsilon=0.02)
    assert (
        h.l1(h.dense(sol), h.reference_plan(np.where(COST < 0.02, np.inf, COST), A, B, 0.02)) < 5e-4
    )
    hidden = np.ma.array(np.r_[A, 7], mask=np.arange(41) == 40)
    assert not h.dense(js.sinkhorn(np.r_[COST, COST[:1]], hidden, B, epsilon=0.02))[40].any()
    with pytest.raises(ValueError, match="`x` has masked entries"):
        js.PointCloud(np.ma.masked_less(X, 0.1), Y)


def test_weights_too_small_for_float32_stay_positive():
    bins = np.linspace(0, 1, 32)
    head = np.arange(32) < 8
    plans = []
    for tail in (1e-30, 1e-60):
        a = np.where(head, 1 / 8, tail)
        plans.append(
            h.dense(
                js.screenkhorn(
                    h.distances(*[bins[:, None]] * 2),
                    a,
                    a[::-1],
                    epsilon=0.05,
                    budget=(10, 10),
                    method="scaling",
                )
            )
        )
    assert h.l1(*plans) < 1e-4
    with pytest.raises(ValueError, match="`a` is beyond the range of float32"):
        js.sinkhorn(COST, 1e-60 * A, 1e-60 * B)


def test_input_as_users_hold_it():
    expected = h.reference_plan(COST, A, B, 0.1, 2.0)
    for cost, a, b, rho in (
        (js.PointCloud(scipy.sparse.csr_matrix(X), scipy.sparse.coo_array(Y)), A, B, 2),
        (COST, A[:, None], B[None], np.array([2.0])),
    ):
        assert h.l1(h.dense(js.sinkhorn(cost, a, b, epsilon=[0.1], rho=rho)), expected) < 5e-4
    for function in (
        euclidean,
        lambda p, q: np.linalg.norm(p - q),
        lambda p, q: 1.0 if p[0] > q[0] else 0.0,
    ):
        with pytest.raises(ValueError, match="`cost` must be a JAX function.*matrix"):
            js.sinkhorn(js.PointCloud(X, Y, function))
    with pytest.raises(ValueError, match="`rho` is inf on both sides"):
        js.sinkhorn(COST, A, 2 * B, rho=np.inf)


def test_screenkhorn_warns_when_it_misplaces_most_of_the_mass():
    solver = functools.partial(js.screenkhorn, budget=0.5, method="scaling")
    for call in (solver, functools.partial(js.divergence, solver=solver)):
        with pytest.warns(js.ConvergenceWarning, match="misplaces.*Use `sinkhorn`") as caught:
            call(js.PointCloud(X[:30], Y + 0.5), epsilon=0.01)
        assert len(caught) == 1


def test_a_plan_that_is_nearly_a_permutation():
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(40, 32)), rng.random(40)
    a /= a.sum()
    value = js.divergence(js.PointCloud(x, x), a, a[::-1], epsilon=0.0025)
    assert_allclose(value, reference.linear_program(h.distances(x, x), a, a[::-1]), rtol=1e-3)


@pytest.mark.parametrize(("noise", "sweeps"), [(0, 30), (1e-7, 300), (0.05, 300)])
def test_a_cloud_against_itself_at_a_tight_tolerance(x64, noise, sweeps):
    x, y = np.random.default_rng(0).normal(size=(2, 100, 3))
    sol = js.sinkhorn(js.PointCloud(x, x + noise * y), epsilon=0.1, tol=1e-8)
    assert sol.converged and sol.n_iter <= sweeps
    assert h.marginal_error(h.dense(sol), np.full(100, 0.01), 0.01) <= 1e-8


def test_wasserstein_of_near_copies_and_of_heavy_tails():
    first, second = (image / image.sum() for image in load_digits().data[:2])
    mixed, pixels = 0.99 * first + 0.01 * second, np.argwhere(np.ones((8, 8)))
    bounds = js.wasserstein(js.Grid((8, 8), cost=js.costs.euclidean), first, mixed)
    assert_certified(bounds, reference.linear_program(cdist(pixels, pixels), first, mixed))
    for seed in range(4):
        x, y = np.exp(2 * np.random.default_rng(seed).normal(size=(2, 60, 2)))
        exact = reference.linear_program(h.distances(x, y), *np.full((2, 60), 1 / 60))
        assert_certified(js.wasserstein(js.PointCloud(x, y)), exact)


def test_a_relaxed_plan_in_huge_units():
    cost, a, b = h.problem()
    plan = h.reference_plan(cost, a, 3 * b, 0.05, 0.5)
    sol = js.sinkhorn(1e19 * cost, a, 3 * b, epsilon=5e17, rho=5e18)
    assert sol.converged and h.l1(h.dense(sol), plan) < 5e-4
