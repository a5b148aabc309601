"""A start may save time, and never changes or spoils the answer."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h

COST, A, B = h.problem(dtype=np.float32)
NOISE = np.random.default_rng(0).normal(size=h.N + h.M).astype(np.float32)


def solve(cost=COST, a=A, b=B, **options):
    return js.sinkhorn(cost, a, b, epsilon=0.01, rho=options.pop("rho", np.inf), **options)


def assert_like(sol, cold):
    assert sol.converged
    assert sol.n_iter <= 1.5 * cold.n_iter + 12
    assert h.l1(h.dense(sol), h.dense(cold)) < 2e-3


@pytest.mark.parametrize("rho", [np.inf, 1.0, 0.05])
@pytest.mark.parametrize("factor", [1e4, 30, 1e-4, -1])
def test_a_stale_start_is_at_worst_a_cold_one(rho, factor):
    stale = js.sinkhorn(COST * factor, A, B)
    assert_like(solve(rho=rho, init=stale), solve(rho=rho))


@pytest.mark.parametrize("rho", [np.inf, 1.0])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e38, 1e8, 3.0])
@pytest.mark.parametrize("where", [0, slice(None)], ids=["one", "all"])
def test_a_broken_start_is_dropped(rho, bad, where):
    cold = solve(rho=rho)
    f = np.array(cold.f)
    f[where] = bad * np.sign(NOISE[: h.N])[where]
    assert_like(solve(rho=rho, init=(f, cold.g)), cold)


def test_a_peers_potentials_have_minus_infinity_at_points_without_weight():
    a = np.where(np.arange(h.N) < 3, 0, A) / A[3:].sum()
    cold = solve(a=a)
    warm = solve(a=a, init=(np.where(a > 0, cold.f, -np.inf), cold.g))
    assert warm.n_iter <= 3 < cold.n_iter
    assert h.all_finite(warm)
    assert_like(warm, cold)


def test_one_bad_batch_does_not_spoil_the_steps_after_it():
    def step(init, cost):
        sol = js.sinkhorn(cost, A, B, epsilon=0.01, init=init)
        return (sol.f, sol.g), (sol.status, sol.transport_cost)

    costs = np.stack([COST, COST * np.nan, COST, COST])
    statuses, values = jax.lax.scan(step, (NOISE[: h.N], NOISE[h.N :]), costs)[1]
    good, bad = js.Status.CONVERGED, js.Status.INVALID_INPUT
    assert statuses.tolist() == [good, bad, good, good]
    expected = np.sum(COST * h.reference_plan(COST, A, B, 0.01))
    assert_allclose(np.delete(values, 1), expected, rtol=3e-4)
