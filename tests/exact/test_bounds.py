import functools

import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxscreen as js
from benchmarks import data
from tests import helpers as h

SOLVERS = {**h.SOLVERS, "nys_sink": functools.partial(js.nys_sink, key=h.KEY, rank=6)}
del SOLVERS["lbfgsb"]


def optimum(cost, a, b):
    """The linear program in float64. POT's tolerances are absolute, so it gets unit scales."""
    cost, a, b = (np.asarray(z, float) for z in (cost, a, b))
    low, unit = cost.min(), np.ptp(cost) or 1
    return (
        (a.sum() + b.sum())
        / 2
        * (low + unit * ot.emd2(a / a.sum(), b / b.sum(), (cost - low) / unit))
    )


@pytest.mark.parametrize("name", SOLVERS)
def test_bounds_hold_on_random_problems(name):
    """90 problems for each of six solvers. Zero weights vary the size within one shape."""
    rng = np.random.default_rng(list(SOLVERS).index(name))
    for _ in range(90):
        n, m = rng.integers(1, h.N + 1), rng.integers(1, h.M + 1)
        x, y, *_ = h.clouds(rng.integers(2**31), d=rng.integers(1, 20))
        cost = [h.distances(x, y), cdist(x, y), rng.normal(size=(h.N, h.M))][rng.integers(3)]
        unit, mass = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-3, 3)
        a, b = (
            np.r_[rng.random(k) ** rng.choice([1, 8]), np.zeros(size - k)]
            for k, size in ((n, h.N), (m, h.M))
        )
        cost, a, b = (
            z.astype(np.float32)
            for z in (unit * (cost + rng.choice([0, 100])), mass * a / a.sum(), mass * b / b.sum())
        )
        with h.quietly():
            sol = SOLVERS[name](
                cost,
                a,
                b,
                epsilon=np.ptp(cost) * 10 ** rng.uniform(-4, 0),
                max_iter=rng.choice([3, 300]),
            )
        bounds = js.certify(sol)
        assert bounds.lower <= optimum(cost, a, b) <= bounds.upper
        if np.isfinite(bounds.upper):
            plan = h.dense(bounds)
            assert plan.min() >= 0 and h.marginal_error(plan, a, b) < 2e-6
            assert abs(bounds.upper - np.sum(plan * cost)) < 1e-5 * mass * np.abs(cost).max()
        else:
            assert not sol.converged


@pytest.mark.parametrize("form", ["cloud", "grid", "stencil"])
def test_bounds_are_tight_at_small_epsilon(form):
    a, b = data.shifted_digits(2, 12)[0].reshape(2, -1)
    x = np.argwhere(np.ones((12, 12)))
    cost = {
        "cloud": js.PointCloud(x),
        "grid": js.Grid((12, 12)),
        "stencil": js.Grid((12, 12), cost=js.costs.euclidean),
    }[form]
    exact = optimum(cdist(x, x) if form == "stencil" else h.distances(x, x), a, b)
    bounds = js.certify(js.sinkhorn(cost, a, b, epsilon=0.002 * exact))
    assert 0.99 * exact < bounds.lower <= exact <= bounds.upper < 1.01 * exact


def test_certify_needs_no_n_by_m_array_and_refuses_unbalanced_input():
    points = jax.ShapeDtypeStruct((30_000, 3), np.float32)

    def gap(x, y):
        bounds = js.certify(js.spar_sink(js.PointCloud(x, y), key=h.KEY, epsilon=1, samples=10**6))
        return bounds.upper - bounds.lower

    assert h.temporary_bytes(gap, points, points) < 4 * 30_000**2 / 20
    with pytest.raises(ValueError, match="unbalanced.*rho=None"):
        js.certify(js.sinkhorn(*h.problem(), epsilon=0.1, rho=1))


def test_screenkhorn_can_round_to_exact_marginals():
    cost, a, b = h.problem()
    rough, sol = (
        h.SOLVERS["screenkhorn"](cost, a, b, epsilon=0.1, repair=r) for r in ("mass", "round")
    )
    expected = h.dense(rough)
    expected *= np.minimum(a / expected.sum(1), 1)[:, None]
    expected *= np.minimum(b / expected.sum(0), 1)
    expected += np.outer(a - expected.sum(1), b - expected.sum(0)) / (1 - expected.sum())
    assert sol.converged and sol.marginal_error < 1e-6 and sol.plan.forbidden_mass == 0
    assert h.l1(h.dense(sol), expected) < 1e-5
    assert_allclose(sol.plan.rmatvec(cost), expected.T @ cost, rtol=1e-4)
    assert_allclose(
        [sol.transport_cost, sol.objective],
        [np.sum(expected * cost), h.objective(expected, cost, a, b, 0.1)],
        rtol=1e-5,
    )

    forbidden = np.eye(h.N, h.M, dtype=bool)
    with pytest.warns(js.ConvergenceWarning, match="rounding"):
        sol = h.SOLVERS["screenkhorn"](
            np.where(forbidden, np.inf, cost), a, b, epsilon=0.1, repair="round"
        )
    assert_allclose(sol.plan.forbidden_mass, h.dense(sol)[forbidden].sum(), rtol=1e-5)
    assert sol.status == js.Status.INFEASIBLE and js.certify(sol).upper == np.inf


@pytest.mark.parametrize("rtol", [1e-1, 1e-2, 1e-3])
def test_wasserstein_reaches_its_gap(rtol):
    for seed in range(5):
        cost, a, b = h.problem(seed, dtype=np.float32)
        bounds = js.wasserstein(cost, a, b, rtol=rtol)
        assert bounds.converged and bounds.lower <= optimum(cost, a, b) <= bounds.upper
        assert bounds.upper - bounds.lower <= rtol * bounds.upper


def test_wasserstein_ends_at_zero_and_at_the_limit_of_float32():
    cost, a, b = h.problem(dtype=np.float32)
    bounds = js.wasserstein(cost, a, b, rtol=1e-9)
    assert bounds.converged and bounds.epsilon == 0
    assert bounds.lower <= optimum(cost, a, b) <= bounds.upper < bounds.lower * 1.001
    x = h.clouds()[0]
    for points in (x, 0 * x):
        bounds = js.wasserstein(js.PointCloud(points))
        assert bounds.status <= js.Status.APPROXIMATE and bounds.n_iter < 500
        assert -1e-5 < bounds.lower <= 0 <= bounds.upper < 1e-5


def test_wasserstein_under_vmap_and_its_gradient():
    x, y, a, b = h.clouds()

    def upper(x, a):
        bounds = js.wasserstein(js.PointCloud(x, y), a, b, rtol=1e-3)
        return bounds.upper, (bounds.status, bounds.plan.dense())

    both = jax.jit(jax.vmap(jax.value_and_grad(upper, (0, 1), has_aux=True)))
    (values, (status, plans)), (by_x, by_a) = both(np.stack([x, x]), np.stack([a, -a]))
    assert status.tolist() == [0, js.Status.INVALID_INPUT] and np.isnan(values[1])
    assert_allclose(by_x[0], 2 * (a[:, None] * x - plans[0] @ y), atol=1e-6)
    potentials = ot.emd(a, b, h.distances(x, y), log=True)[1]["u"]
    assert np.std(by_a[0] - potentials) < 0.02 * np.std(potentials)


@pytest.mark.parametrize("name", ["C1", "C2", "C3", "colour"])
def test_adaptive_sketches_are_feasible_and_accurate(name):
    if name == "colour":
        x, y, a, b = *data.unit_scale(*data.colours(1000)), *np.full((2, 1000), 1e-3)
    else:
        x, a, b = data.scenario(name, 1000)
        y = x
    cost = data.squared_distances(x, y)
    for epsilon in (0.1, 0.01):
        exact = js.sinkhorn(cost, a, b, epsilon=epsilon).transport_cost
        sol = js.spar_sink(cost, a, b, key=h.KEY, epsilon=epsilon, sampling="adaptive")
        plan = h.dense(sol)
        assert sol.converged and h.marginal_error(plan, a, b) <= 1e-4
        assert np.count_nonzero(plan) < 1.02 * 8 * np.log(1000) ** 4
        assert_allclose(sol.transport_cost, exact, rtol=0.03)


def test_an_adaptive_sketch_is_feasible_with_no_budget_and_works_unbalanced():
    cost, a, b = h.problem()
    sol = js.spar_sink(cost, a, b, key=h.KEY, epsilon=0.1, samples=1, sampling="adaptive", tol=1e-3)
    assert h.marginal_error(h.dense(sol), a, b) <= 1e-3
    sol = js.spar_sink(
        cost, a, 2 * b, key=h.KEY, epsilon=0.1, samples=250, sampling="adaptive", rho=0.3
    )
    assert_allclose(
        sol.objective, js.sinkhorn(cost, a, 2 * b, epsilon=0.1, rho=0.3).objective, rtol=0.03
    )


@pytest.mark.parametrize("name", ["screenkhorn", "spar_sink", "nys_sink"])
def test_approximate_solutions_are_harmless_starts(name):
    cost, a, b = h.problem()
    cold = js.sinkhorn(cost, a, b, epsilon=2e-3)
    with h.quietly():
        rough = SOLVERS[name](cost, a, b, epsilon=2e-3)
    warm = js.sinkhorn(cost, a, b, epsilon=2e-3, init=rough)
    assert warm.converged and warm.n_iter < 2 * cold.n_iter
    assert_allclose(warm.transport_cost, cold.transport_cost, rtol=1e-3)
