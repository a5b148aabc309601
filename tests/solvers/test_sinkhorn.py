import jax
import numpy as np
import ot
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h


@pytest.mark.parametrize("epsilon", [1.0, 0.05, 0.005])
def test_balanced_plan_is_pots(x64, epsilon):
    cost, a, b = h.problem()
    expected = ot.sinkhorn(
        a, b, cost, epsilon, method="sinkhorn_log", stopThr=1e-13, numItermax=50_000
    )
    assert h.l1(h.dense(js.sinkhorn(cost, a, b, epsilon=epsilon, tol=1e-11)), expected) < 1e-9


@pytest.mark.filterwarnings("ignore:If reg_type = entropy")
@pytest.mark.parametrize("regularizer", ["kl", "entropy"])
@pytest.mark.parametrize("rho", [(0.5, 0.5), (0.02, 3.0), (np.inf, 0.3), (0.3, np.inf)])
def test_unbalanced_plan_is_pots_and_values_match_their_formulas(x64, regularizer, rho):
    cost, a, b = h.problem()
    a, b = 5 * a, 3 * b
    sol = js.sinkhorn(cost, a, b, epsilon=0.1, rho=rho, regularizer=regularizer, tol=1e-11)
    plan = h.dense(sol)
    expected = ot.sinkhorn_unbalanced(
        a, b, cost, 0.1, rho, reg_type=regularizer, stopThr=1e-14, numItermax=9000
    )
    assert h.l1(plan, expected) < 1e-8
    assert_allclose(sol.objective, h.objective(plan, cost, a, b, 0.1, rho, regularizer), rtol=1e-10)
    assert_allclose(sol.transport_cost, np.sum(plan * cost), rtol=1e-10)
    f, g = np.asarray(sol.f), np.asarray(sol.g)
    assert_allclose(np.outer(a, b) * np.exp((f[:, None] + g - cost) / 0.1), plan, rtol=1e-10)
    if regularizer == "kl":
        assert (
            h.l1(plan.sum(1), a * np.exp(-f / rho[0])) + h.l1(plan.sum(0), b * np.exp(-g / rho[1]))
            < 1e-9
        )


@pytest.mark.parametrize("regularizer", ["kl", "entropy"])
def test_balanced_values_match_their_formulas(x64, regularizer):
    cost, a, b = h.problem()
    sol = js.sinkhorn(cost, 3 * a, 3 * b, epsilon=0.05, regularizer=regularizer)
    plan = h.dense(sol)
    assert_allclose(
        sol.objective, h.objective(plan, cost, 3 * a, 3 * b, 0.05, None, regularizer), rtol=1e-10
    )
    assert_allclose(
        9 * np.outer(a, b) * np.exp((sol.f[:, None] + sol.g - cost) / 0.05), plan, rtol=1e-10
    )


@pytest.mark.parametrize(
    ("regularizer", "on", "off"), [("entropy", 0.511228, 0.188070), ("kl", 0.322054, 0.118477)]
)
def test_unbalanced_closed_form(regularizer, on, off):
    sol = js.sinkhorn(1 - np.eye(2), epsilon=1, rho=1, regularizer=regularizer, tol=1e-6)
    assert_allclose(h.dense(sol), [[on, off], [off, on]], atol=2e-6)


@pytest.mark.parametrize("scale", [1, 2])
def test_rho_far_above_epsilon_takes_few_sweeps(scale):
    cost, a, b = 1 - np.eye(2), np.array([0.3, 0.7]), scale * np.array([0.7, 0.3])
    sol = js.sinkhorn(cost, a, b, epsilon=0.01, rho=100)
    expected = (
        ot.sinkhorn_unbalanced(a, b, cost, 0.01, 100, reg_type="kl", numItermax=10**5, stopThr=1e-9)
        if scale == 1
        else None
    )
    assert sol.converged and sol.n_iter < 60
    if expected is not None:
        assert h.l1(h.dense(sol), expected) < 2e-4
    else:  # The plan tends to the balanced one at the geometric mean of the masses.
        assert h.l1(h.dense(sol), np.sqrt(2) * np.array([[0.3, 0], [0.4, 0.3]])) < 0.02


def test_vmap_over_epsilon_and_rho_compiles_once():
    cost, a, b = h.problem(dtype=np.float32)
    solve = jax.jit(jax.vmap(lambda e, r: js.sinkhorn(cost, a, b, epsilon=e, rho=r).plan.dense()))
    epsilons, rhos = np.float32([0.1, 0.02, 0.05]), np.float32([0.1, 3, np.inf])
    with h.compilations() as seen:
        solve(2 * epsilons, 2 * rhos)
        plans = solve(epsilons, rhos)
    assert len(seen) == 1
    for plan, epsilon, rho in zip(plans, epsilons, rhos, strict=True):
        assert h.l1(plan, h.reference_plan(cost, a, b, epsilon, rho)) < 5e-4


@pytest.mark.parametrize("share", [1e-3, 1e-4, 1e-5])
def test_small_epsilon_in_float32_approaches_the_linear_program(share):
    cost, a, b = h.problem(dtype=np.float32)
    epsilon = share * np.ptp(cost)
    sol = js.sinkhorn(cost, a, b, epsilon=epsilon)
    exact = ot.emd2(*h.problem()[1:], h.problem()[0])
    assert sol.converged and h.marginal_error(h.dense(sol), a, b) <= 1e-4
    assert -1e-4 < sol.transport_cost - exact < 1e-4 + epsilon


def test_cutting_the_schedule_short_reports_the_returned_plan():
    cost, a, b = h.problem(dtype=np.float32)
    for max_iter in (1, 2, 7):
        with pytest.warns(js.ConvergenceWarning, match="MAX_ITER.*max_iter") as caught:
            sol = js.sinkhorn(cost, a, b, epsilon=1e-3, max_iter=max_iter)
        plan = h.dense(sol)
        assert len(caught) == 1 and caught[0].filename == __file__
        assert sol.status == js.Status.MAX_ITER and sol.n_iter == max_iter
        assert_allclose(sol.marginal_error, h.marginal_error(plan, a, b), rtol=1e-4)
        f, g = np.asarray(sol.f, float), np.asarray(sol.g, float)
        assert h.l1(np.outer(a, b) * np.exp((f[:, None] + g - cost) / 1e-3), plan) < 1e-3


def test_a_tolerance_below_rounding_stalls_early():
    with pytest.warns(js.ConvergenceWarning, match="STALLED"):
        sol = js.sinkhorn(*h.problem(dtype=np.float32), epsilon=0.1, tol=1e-12)
    assert sol.n_iter < 100 and sol.marginal_error < 1e-6


def test_warm_start_helps_and_a_bad_one_does_no_harm():
    cost, a, b = h.problem(dtype=np.float32)
    cold = js.sinkhorn(cost, a, b, epsilon=2e-3)
    assert js.sinkhorn(cost, a, b, epsilon=2e-3, init=cold).n_iter <= 3
    noise = np.random.default_rng(0).normal
    for size in (1, 1e3, 1e12):
        sol = js.sinkhorn(cost, a, b, epsilon=2e-3, init=(noise(0, size, h.N), noise(0, size, h.M)))
        assert sol.converged and sol.n_iter <= cold.n_iter + 12
        assert_allclose(sol.transport_cost, cold.transport_cost, rtol=1e-3)
    for init in ((cold.f, cold.f), cold.f):
        with pytest.raises(ValueError, match="`init`"):
            js.sinkhorn(cost, a, b, epsilon=2e-3, init=init)


def test_bcoo_cost_forbids_absent_pairs(x64):
    cost, a, b = h.problem()
    cost[0, 0] = 0  # a stored zero is an allowed pair
    rows, columns = np.nonzero((np.random.default_rng(0).random(cost.shape) < 0.6) | (cost == 0))
    order = np.random.default_rng(1).permutation(len(rows))
    # One pair is stored as two halves, and one slot is BCOO's padding.
    values, indices = cost[rows, columns][order], np.c_[rows, columns][order]
    values[0] /= 2
    matrix = BCOO(
        (np.r_[values, values[0], 0], np.r_[indices, indices[:1], [cost.shape]]), shape=cost.shape
    )
    masked = np.full(cost.shape, np.inf)
    masked[rows, columns] = cost[rows, columns]
    sol = js.sinkhorn(matrix, a, b, tol=1e-10)
    assert_allclose(sol.epsilon, 0.05 * cost[rows, columns].std())
    expected = h.reference_plan(masked, a, b, float(sol.epsilon))
    assert h.l1(sol.plan.bcoo().todense(), expected) < 1e-8
    assert h.l1(h.dense(sol), expected) < 1e-8


def test_bad_options():
    cost, a, b = h.problem()
    for options, name in (
        ({"regularizer": "l2"}, "regularizer"),
        ({"rho": (1, 2, 3)}, "rho"),
        ({"rho": 0}, "rho"),
    ):
        with pytest.raises(ValueError, match=f"`{name}`"):
            js.sinkhorn(cost, a, b, epsilon=0.1, **options)
