"""The peers of `jaxscreen-bench`: they are right, and stop as early as the limit allows."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxscreen.bench import case, data, loops, reference, rivals, search, suite, text
from jaxscreen.bench.harness import Options, OutOfReach, Searched, race
from jaxscreen.bench.search import Task

QUICK = Options(quick=True)
PLAIN = Task((jnp.ones(()),), float)


def task_of(name):
    (each,) = suite.WORKLOADS[name].cases(QUICK)
    task = Task(case.arguments_of(each, QUICK), lambda result: each.error(jax.device_get(result)))
    return each, task


@pytest.mark.parametrize("name", ["sinkhorn", "batch", "barycenters", "training"])
def test_the_log_loop_and_ott_pass_the_check_that_jaxscreen_gets(name):
    """The loops in kernel form are raced in the test on four devices."""
    each, task = task_of(name)
    found = each.peers(task)
    ott = next(peer for peer in found if peer.library == rivals.OTT)
    assert found[1].name == "plain loop, log"
    for peer in (found[1], ott):
        assert task.error(peer.search(each.limit, math.inf)()) <= each.limit, peer.name


def test_the_log_loop_races_where_the_kernel_underflows():
    x, y = data.clouds(16, 2)
    cost = reference.squared_distances(x, y)

    def error(potentials):
        f, g = (np.asarray(h, float) for h in potentials)
        return np.abs(np.exp((f[:, None] + g - cost - 10) / 0.05).mean(1) - 1).mean()

    task = Task((jnp.asarray(cost + 10),), error)
    kernel, log = rivals.sinkhorn(x, y, 0.05, task)[:2]
    row = race("far apart", lambda: 0.0, float, [kernel, log], options=QUICK)
    assert "failed" in row["peers"][0] and row["best_peer"]["name"] == "plain loop, log"


def test_a_loop_gets_the_fewest_sweeps_of_each_kind():
    def loop(one, sweeps, own_sweeps):
        return jnp.stack([one * sweeps, own_sweeps])

    task = PLAIN._replace(error=lambda counts: max(21 / counts[0], 3 / counts[1]))
    call = search.by_sweeps("loop", "", loop, task, ample=10).search(1.0, math.inf)
    assert call().tolist() == [21, 3]


def test_a_threshold_is_loosened_past_a_stretch_that_changes_nothing():
    peer = search.by_threshold("solver", "", lambda one, tol: jnp.minimum(tol, 2e-3), PLAIN)
    assert 0.9e-3 < peer.search(1e-3, math.inf)() <= 1e-3


@pytest.mark.parametrize("error", [2.0, math.nan])
def test_a_loop_that_never_meets_the_limit_is_out_of_reach(error):
    with pytest.raises(OutOfReach, match="error"):
        search.by_sweeps("loop", "", lambda one, _: error * one, PLAIN).search(1.0, math.inf)


def test_the_timed_loop_has_full_precision_and_a_fixed_length(monkeypatch):
    programs = []
    compile_ = jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda self: programs.append(self) or compile_(self)
    )
    task = Task((jnp.ones((4, 4)),), lambda _: 0.0)
    search.by_sweeps("loop", "", partial(loops.sinkhorn, epsilon=1.0), task).search(1.0, math.inf)
    products = [line for line in programs[-1].as_text().splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert len(jax.tree.leaves(programs[-1].args_info)) == 1


def test_each_library_has_its_own_ratio_and_only_with_a_right_answer():
    def returning(library, error):
        return Searched(library, lambda *_: lambda: error, float, library)

    peers = [returning("first", 0.0), returning("second", 0.0), returning("wrong", 1.0)]
    row = race("test", lambda: 0.0, float, peers, options=QUICK)
    assert list(row["ratios"]) == ["first", "second"]
    assert row["ratio"] == min(row["ratios"].values())
    assert "Ratio to each" in text.table([row]) and "second" in text.line(row)
