import subprocess
import sys

import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from benchmarks import data
from jaxscreen.core.dense import Dense
from jaxscreen.core.transport import Marginal, Transport
from jaxscreen.solvers.screenkhorn import screening
from jaxscreen.solvers.screenkhorn.dual import Screened
from jaxscreen.solvers.screenkhorn.lbfgsb import lbfgsb
from tests import helpers as h

both_methods = pytest.mark.parametrize("method", ["lbfgsb", "scaling"])


@both_methods
@pytest.mark.filterwarnings("ignore:Bottleneck")
@pytest.mark.parametrize("epsilon", [0.2, 0.1])
def test_plan_is_pots(x64, method, epsilon):
    cost, a, b = h.problem()
    expected, log = ot.bregman.screenkhorn(
        a, b, cost, epsilon, h.N // 2, h.M // 2, pgtol=1e-12, log=True
    )
    sol = js.screenkhorn(cost, a, b, epsilon=epsilon, method=method, tol=1e-10, budget=0.5)
    assert (sol.screening.rows == log["Isel"]).all() and (
        sol.screening.columns == log["Jsel"]
    ).all()
    assert h.l1(h.dense(sol), expected) < 1e-4
    assert sol.status == js.Status.APPROXIMATE and not sol.converged
    assert_allclose(sol.objective, h.objective(h.dense(sol), cost, a, b, epsilon), rtol=1e-10)


@pytest.mark.parametrize("epsilon", [1.0, 0.1, 0.01])
@pytest.mark.parametrize("seed", range(3))
def test_optimality_for_the_unreduced_bounded_dual(x64, seed, epsilon):
    """Lemma 1 and Proposition 1: neither screening nor the box moves the optimum."""
    cost, a, b = h.problem(seed)
    sol = js.screenkhorn(cost, a, b, epsilon=epsilon, repair="none", tol=1e-11, budget=0.5)
    found, plan, kernel = sol.screening, h.dense(sol), np.exp(-cost / epsilon)
    xi, zeta = np.sort(a / kernel.sum(1))[-(h.N // 2)], np.sort(b / kernel.sum(0))[-(h.M // 2)]
    threshold, kappa = (xi * zeta) ** 0.25, (zeta / xi) ** 0.5
    assert_allclose([found.threshold, found.kappa], [threshold, kappa], rtol=1e-9)

    u, v = a * np.exp(sol.f / epsilon), b * np.exp(sol.g / epsilon)
    assert_allclose(u[:, None] * kernel * v, plan, rtol=1e-9)
    for scaling, bound, sums, target, active in (
        (u, threshold / kappa, plan.sum(1), kappa * a, found.rows),
        (v, threshold * kappa, plan.sum(0), b / kappa, found.columns),
    ):
        slack, gradient = np.asarray(scaling / bound - 1), sums / target - 1
        assert slack.min() > -1e-9 and gradient.min() > -1e-8
        assert np.minimum(slack, gradient).max() < 1e-8
        assert np.abs(slack[~np.asarray(active)]).max() < 1e-9


def test_lbfgsb_alone_comes_close_to_the_optimum(x64):
    """The sweeps that follow it must not be what solves the problem."""

    @jax.jit
    def errors(cost, a, b, epsilon):
        problem = Transport.of(Dense(cost), Marginal.of(a), Marginal.of(b), epsilon)
        sums = screening.log_kernel_sums(problem)
        budgets = [screening.Budget(len(w) - 1, 1.0) for w in (a, b)]
        rows, columns = map(screening.screen, (a, b), sums, budgets)
        problem = Screened(
            Dense(cost).take(rows.members, columns.members), [rows, columns], epsilon
        )
        dual = problem.absorb((0 * rows.upper, 0 * columns.upper))

        def after(steps):
            return dual.sweep(lbfgsb(dual, 1e-9, steps)[0]).error

        return jax.lax.map(after, np.array([0, 100]))

    before, after = errors(*h.problem(), np.float64(0.1))
    assert before > 1e-3 and after < 1e-6


@both_methods
def test_finite_and_right_at_small_epsilon_in_float32(method):
    cost = data.squared_distances(*data.unit_scale(*data.gaussians(h.N)))[:, : h.M]
    _, a, b = h.problem()
    sol = js.screenkhorn(cost, a, b, epsilon=1e-3, method=method, budget=0.5)
    assert h.all_finite(sol) and sol.status == js.Status.APPROXIMATE

    log_kernel = -cost / 1e-3
    xi = np.sort(np.log(a) - h.logsumexp(log_kernel, axis=1))[-(h.N // 2)]
    zeta = np.sort(np.log(b) - h.logsumexp(log_kernel, axis=0))[-(h.M // 2)]
    threshold, kappa = (xi + zeta) / 4, (zeta - xi) / 2
    v = np.full(h.M, threshold + kappa)
    for _ in range(500):
        u = np.maximum(threshold - kappa, kappa + np.log(a) - h.logsumexp(log_kernel + v, axis=1))
        v = np.maximum(threshold + kappa, np.log(b) - kappa - h.logsumexp(log_kernel.T + u, axis=1))
    log_plan = log_kernel + u[:, None] + v
    assert h.l1(h.dense(sol), np.exp(log_plan - h.logsumexp(log_plan))) < 1e-3


@pytest.mark.parametrize("budget", [1.0, (h.N, h.M), 1000])
def test_full_budget_is_sinkhorn(budget):
    cost, a, b = h.problem()
    sol = js.screenkhorn(cost, a, b, epsilon=0.02, budget=budget)
    assert sol.converged and sol.screening.threshold == 0 and sol.screening.kappa == 1
    assert h.l1(h.dense(sol), h.reference_plan(cost, a, b, 0.02)) < 5e-4


@pytest.mark.parametrize(
    ("budget", "method", "sizes"), [(1, "lbfgsb", (1, 1)), ((10, 0.2), "scaling", (10, 7))]
)
def test_ties_on_a_grid_keep_the_budget(budget, method, sizes):
    grid = np.stack(np.meshgrid(range(6), range(6)), -1).reshape(-1, 2)
    sol = js.screenkhorn(js.PointCloud(grid), epsilon=2, budget=budget, method=method)
    assert (sol.screening.rows.sum(), sol.screening.columns.sum()) == sizes
    assert h.all_finite(sol) and sol.status == js.Status.APPROXIMATE


@pytest.mark.parametrize(
    "options",
    [
        {"budget": 0},
        {"budget": 1.5},
        {"budget": (1, 2, 3)},
        {"budget": True},
        {"method": "newton"},
        {"repair": None},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        js.screenkhorn(*h.problem(), **options)


def test_importing_the_package_is_quiet_and_leaves_jax_alone():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxscreen;"
        "assert 'jaxopt' not in sys.modules;"
        "assert all(jax.config.values[k] == v for k, v in before.items())"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)


def test_float32_inputs_export_no_float64(x64):
    def loss(cost):
        return js.screenkhorn(cost, epsilon=0.1, budget=0.5).transport_cost

    export = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["tpu"])
    assert "xf64>" not in export(h.problem(dtype=np.float32)[0]).mlir_module()
