import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h


@pytest.mark.parametrize("regularizer", ["entropy", "kl"])
@pytest.mark.parametrize(("mass", "epsilon"), [(0.05, 0.1), (0.6, 0.01), (0.95, 0.02), (1.0, 0.05)])
def test_plans_match_pots(mass, epsilon, regularizer):
    cost, a, b = h.problem()
    sol = js.sinkhorn(cost, a, 2 * b, epsilon=epsilon, mass=mass, regularizer=regularizer)
    tilted = cost - epsilon * np.log(np.outer(a, 2 * b)) * (regularizer == "kl")
    expected = ot.partial.entropic_partial_wasserstein(
        a, 2 * b, tilted, epsilon, m=min(mass, a.sum()), numItermax=30_000, stopThr=1e-13
    )
    assert sol.converged and h.l1(h.dense(sol), expected) < 1e-3 * mass
    assert_allclose(sol.transport_cost, np.sum(expected * cost), rtol=1e-3)
    assert_allclose(
        sol.objective, h.objective(expected, cost, a, 2 * b, epsilon, None, regularizer), atol=1e-4
    )


def test_a_small_epsilon_nears_the_linear_program_in_any_units():
    x, y, a, b = h.clouds()
    a[::5], x[::5] = 0, -9999
    sol = js.sinkhorn(js.PointCloud(1e3 * x, 1e3 * y), 1e5 * a, 1e5 * b, epsilon=200.0, mass=5e4)
    exact = ot.partial.partial_wasserstein2(a[a > 0], b, h.distances(x[a > 0], y), m=0.5)
    assert sol.converged and h.all_finite(sol)
    assert_allclose(sol.transport_cost / 1e11, exact, rtol=5e-3)


@pytest.mark.parametrize("regularizer", ["entropy", "kl"])
def test_gradients_match_finite_differences(x64, regularizer):
    def loss(given):
        sol = js.sinkhorn(**given, regularizer=regularizer, tol=1e-12)
        return sol.objective + 2 * sol.transport_cost + sol.plan.dense()[1, 2]

    given = dict(zip(("cost", "a", "b"), h.problem(), strict=True))
    given |= {"epsilon": np.array(0.05), "mass": np.array(0.7)}
    h.check_gradient(loss, given, np.random.default_rng(0), 1e-5, 1e-4)


def test_bad_masses():
    cost, a, b = h.problem()
    for options in {"mass": 1.1}, {"mass": 0}, {"mass": 0.5, "rho": 1.0}:
        with pytest.raises(ValueError, match="`mass`"):
            js.sinkhorn(cost, a, b, **options)
    with pytest.raises(ValueError, match="partial"):
        js.certify(js.sinkhorn(cost, a, b, mass=0.5))


@pytest.mark.parametrize(("rows", "columns", "far"), [(1, 1, 20), (2, 0, 1e3), (6, 4, 5)])
def test_the_default_epsilon_ignores_outliers(rows, columns, far):
    x, y, a, b = h.clouds()
    usual = js.sinkhorn(h.distances(x, y), a, b, mass=0.6)
    assert_allclose(usual.epsilon, 0.05 * h.distances(x, y).std(), rtol=1e-4)
    x[:rows] += far
    y[:columns] -= far
    cost = h.distances(x, y)
    sol = js.sinkhorn(cost, a, b, mass=0.6)
    exact = ot.partial.partial_wasserstein2(a, b, cost, m=0.6)
    assert sol.converged and sol.epsilon < 1.5 * usual.epsilon
    assert exact < sol.transport_cost < exact + sol.epsilon


@pytest.mark.parametrize("seed", range(4))
def test_more_mass_than_the_allowed_pairs_can_carry_is_infeasible(seed):
    cost, a, b = h.problem(seed)
    forbidden = np.random.default_rng(seed).random(cost.shape) < [0, 0.3, 0.9, 0.95][seed]
    forbidden[6:, 4:] = True
    cost[forbidden] = np.inf
    most = 1 - ot.emd2(a, b, 1.0 * forbidden)
    assert js.sinkhorn(cost, a, b, epsilon=0.1, mass=0.95 * most).converged
    with pytest.warns(js.ConvergenceWarning, match="INFEASIBLE"):
        js.sinkhorn(cost, a, b, epsilon=0.1, mass=1.05 * most)
    with pytest.warns(js.ConvergenceWarning, match="INFEASIBLE"):
        js.sinkhorn([[0, np.inf], [np.inf, np.inf]], epsilon=0.1, mass=0.8)
