"""What should converge does, and what cannot be done is refused at once with a cure."""

import dataclasses
import threading

import jax
import numpy as np
import pytest

import jaxscreen as js
from jaxscreen.validation import checks
from tests import helpers as h


@pytest.mark.parametrize("mass", [0.8, 0.9, 0.99, 0.9999, 1])
def test_moving_nearly_all_the_mass_converges(mass):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        cost = h.distances(rng.normal(size=(50, 2)), rng.normal(size=(40, 2)) + 1)
        sol = js.sinkhorn(cost, epsilon=0.01, mass=mass)
        plan = h.dense(sol)
        excess = (
            np.maximum(plan.sum(1) - 1 / 50, 0).sum() + np.maximum(plan.sum(0) - 1 / 40, 0).sum()
        )
        assert sol.converged and excess < 1e-4 and abs(plan.sum() - mass) < 1e-4


X, Y, A, B = h.clouds()
MANY = np.zeros((100_000, 2), np.float32)

ABSURD = {
    "Use fewer points or bins": lambda plan: js.sinkhorn(js.Grid((10**5, 10**5))),
    "Use fewer bins": lambda plan: js.Grid((10**5, 10**5)).points,
    "smaller count as `init`": lambda plan: js.free_barycenter([MANY, MANY]),
    "1,000,000,000 points.*`init`": lambda plan: js.free_barycenter([X, Y], init=10**9),
    "Lower `directions`": lambda plan: js.sliced(X, Y, key=h.KEY, directions=10**10),
    "Lower `starts`": lambda plan: js.gromov(X @ X.T, Y @ Y.T, starts=10**9, key=h.KEY),
    "Lower `count`": lambda plan: plan.sample(h.KEY, 10**11),
    "fewer `items`": lambda plan: js.all_pairs(js.sliced, MANY),
    "100,000 x 100,000 pairs": lambda plan: js.pairwise(np.ones((2, 2)), MANY + 1),
}


@pytest.mark.parametrize("cure", ABSURD)
def test_an_absurd_size_is_refused_before_any_work(cure):
    plan = js.sinkhorn(*h.problem(), epsilon=0.1).plan
    with h.compilations() as seen, pytest.raises(ValueError, match=cure) as error:
        ABSURD[cure](plan)
    assert "GiB" in str(error.value) and not [name for name in seen if "solve" in name]


def test_a_low_rank_start_with_nan_is_reported():
    sol = h.SOLVERS["low_rank"](*h.problem())
    spoiled = dataclasses.replace(sol, plan=dataclasses.replace(sol.plan, q=np.nan * sol.plan.q))
    with pytest.raises(ValueError, match="`init` must be a Solution whose factors are finite"):
        h.SOLVERS["low_rank"](*h.problem(), init=spoiled)


def test_an_unknown_error_flag_raises():
    with pytest.raises(KeyError, match="misspelt"):
        checks.first_error(misspelt=False)


def test_the_memory_limit_belongs_to_its_thread_as_jaxs_settings_do():
    plan = js.sinkhorn(*h.problem(), epsilon=0.1).plan
    seen = []

    def work():
        seen.append((jax.config.jax_default_matmul_precision, plan.dense().shape))

    with js.memory_limit(1e-9), jax.default_matmul_precision("highest"):
        thread = threading.Thread(target=work)
        thread.start()
        thread.join()
        with pytest.raises(ValueError, match="over the limit"):
            plan.dense()
    assert seen == [(None, (h.N, h.M))] and "calling thread" in js.memory_limit.__doc__
