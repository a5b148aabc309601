"""What every solver promises."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h

every_solver = pytest.mark.parametrize(
    "name", h.slow_except(h.SOLVERS, h.SOLVERS.keys() - {"lbfgsb", "nys_sink"})
)
single = functools.partial(h.problem, dtype=np.float32)


@every_solver
@pytest.mark.parametrize("dtype", h.slow_except([np.float32, np.float64], [np.float32]))
def test_eager_jit_and_vmap_agree_and_compile_once(name, dtype):
    tol, close = (1e-4, 5e-4) if dtype == np.float32 else (1e-9, 1e-7)

    def solve(cost, a, b, epsilon, max_iter=5000):
        return h.SOLVERS[name](cost, a, b, epsilon=epsilon, tol=tol, max_iter=max_iter)

    with jax.enable_x64(dtype == np.float64):
        members = [
            (*h.problem(seed, dtype=dtype), dtype(e)) for seed, e in enumerate([0.3, 0.1, 0.05])
        ]
        with h.compilations() as first:
            eager = [solve(*members[0])]
        with h.compilations() as later:
            eager += [solve(*members[1]), solve(*members[2][:3], 0.05, 4000)]
        assert len(first) <= 2
        assert not later

        cost, a, b, epsilon = members[0]
        invalid = cost, np.where(np.arange(h.N) == 3, -a, a), b, epsilon
        batch = jax.vmap(solve)(*map(np.stack, zip(*members, invalid, strict=True)))
        jitted = jax.jit(solve)(*members[0])
        assert h.l1(h.dense(jitted), h.dense(eager[0])) < close

        plans = np.asarray(batch.plan.dense())
        for k, (sol, (cost, a, b, _)) in enumerate(zip(eager, members, strict=True)):
            plan = h.dense(sol)
            assert sol.transport_cost.dtype == sol.plan.dense().dtype == dtype
            assert sol.status in (js.Status.CONVERGED, js.Status.APPROXIMATE)
            assert bool(sol.converged) == (h.marginal_error(plan, a, b) <= tol)
            assert_allclose(sol.marginal_error, h.marginal_error(plan, a, b), atol=tol / 50)
            assert_allclose(sol.transport_cost, np.sum(plan * cost), rtol=tol / 10)
            assert batch.status[k] == sol.status
            assert h.l1(plans[k], plan) < close
        assert batch.status[3] == js.Status.INVALID_INPUT
        assert np.isnan([batch.transport_cost[3], batch.objective[3], plans[3, 0, 0]]).all()


@every_solver
def test_plan_operations_match_the_dense_plan(name):
    sol = h.SOLVERS[name](*single(), epsilon=0.1)
    plan, rng = h.dense(sol), np.random.default_rng(0)
    u, y = rng.random(h.N), rng.random((h.M, 3))
    assert_allclose(sol.plan.matvec(y), plan @ y, rtol=1e-5)
    assert_allclose(sol.plan.rmatvec(u), u @ plan, rtol=1e-5)
    assert_allclose(
        np.concatenate(sol.plan.marginals()), np.r_[plan.sum(1), plan.sum(0)], rtol=1e-5
    )
    assert_allclose(sol.plan.project(y), plan @ y / plan.sum(1, keepdims=True), rtol=1e-5)
    with pytest.raises(ValueError, match="`v` must have shape"):
        sol.plan.matvec(u)


@every_solver
def test_units_and_mass_scale_the_answer(name):
    cost, a, b = single()
    plan = h.dense(h.SOLVERS[name](cost, a, b, epsilon=0.1))
    for unit in (1e-6, 1e6):
        assert h.l1(h.dense(h.SOLVERS[name](cost * unit, a, b, epsilon=0.1 * unit)), plan) < 5e-4
    assert h.l1(h.dense(h.SOLVERS[name](cost, 1000 * a, 1000 * b, epsilon=0.1)) / 1000, plan) < 5e-4
    assert h.l1(h.dense(h.SOLVERS[name](cost, a, b * 1.000002, epsilon=0.1)), plan) < 5e-4


@every_solver
def test_zero_weights_get_no_mass(name):
    cost, a, b = single()
    a[-5:], b[:4] = 0, 0
    sol = h.SOLVERS[name](cost, a / a.sum(), b / b.sum(), epsilon=0.1)
    plan = h.dense(sol)
    assert h.all_finite(sol)
    assert not plan[-5:].any() and not plan[:, :4].any()
    assert_allclose(plan.sum(), 1, rtol=1e-4)


@every_solver
def test_any_epsilon_gives_an_honest_answer(name):
    cost, a, b = single()
    for share in 10.0 ** -np.arange(6):
        with h.quietly():
            sol = h.SOLVERS[name](cost, a, b, epsilon=share * np.ptp(cost))
        assert sol.status != js.Status.INVALID_INPUT
        if sol.status <= js.Status.APPROXIMATE:
            error = h.marginal_error(h.dense(sol), a, b)
            assert h.all_finite(sol)
            assert_allclose(sol.marginal_error, error, rtol=1e-3, atol=5e-6)
            assert error <= 1e-4 or not sol.converged


@every_solver
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": -single()[1]}, "`a` must be finite and non-negative"),
        ({"b": np.zeros(h.M, np.float32)}, "`b` .* positive sum"),
        ({"b": np.full(h.M, np.nan, np.float32)}, "`b` must be finite"),
        ({"b": 2 * single()[2]}, "same total mass.*`rho`"),
        ({"epsilon": -1.0}, "`epsilon`"),
        ({"epsilon": np.nan}, "`epsilon`"),
        ({"epsilon": [0.1, 0.2]}, "`epsilon` must be one number"),
        ({"tol": -1}, "`tol`"),
        ({"max_iter": 0}, "`max_iter`"),
        ({"cost": np.where(single()[0] == single()[0].max(), np.nan, single()[0])}, "`cost`"),
        ({"cost": np.where(single()[0] == single()[0].max(), -np.inf, single()[0])}, "`cost`"),
        ({"cost": np.zeros((0, 3))}, "`cost` is empty"),
        ({"cost": np.zeros(3)}, r"`cost` must be an \(n, m\) matrix"),
        ({"cost": [["near", "far"]]}, "`cost` must hold real numbers"),
        ({"a": np.ones(3)}, "`a` must have shape"),
    ],
)
def test_bad_input_names_its_argument(name, change, message):
    cost, a, b = single()
    with pytest.raises(ValueError, match=message):
        h.SOLVERS[name](**{"cost": cost, "a": a, "b": b, "epsilon": 0.1, **change})
