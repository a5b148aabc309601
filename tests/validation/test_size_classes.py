"""Eager calls share programs, whatever their sizes."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from jaxscreen.numerics.sizes import size_class
from tests import helpers as h


def everything(x, y, a, b):
    cloud, sol = js.PointCloud(x, y), js.sinkhorn(js.PointCloud(x, y), a, b)
    plan, bounds = sol.plan, js.wasserstein(cloud, a, b)
    values = sol.epsilon, sol.objective, js.divergence(cloud, a, b), bounds.lower
    return values, (
        sol.f,
        sol.g,
        plan.dense(),
        plan.project(y),
        plan.rmatvec(x),
        *plan.marginals(),
        bounds.plan.dense(),
    )


def test_new_sizes_compile_nothing_and_give_the_unpadded_results():
    everything(*h.clouds(0, 70, 200))
    with h.compilations() as seen:
        found = [everything(*h.clouds(0, *shape)) for shape in ((256, 256), (130, 67), (90, 111))][
            -1
        ]
    assert not seen
    expected = jax.jit(everything)(*h.clouds(0, 90, 111))
    assert_allclose(found[0], expected[0], rtol=1e-3)
    for array, wanted in zip(found[1], expected[1], strict=True):
        assert isinstance(array, jax.Array) and array.shape == wanted.shape
        assert h.l1(array, wanted) < 0.01 * np.abs(wanted).sum()


@pytest.mark.parametrize("form", ["matrix", "one cloud"])
def test_empty_bins_count_for_the_default_epsilon_and_padding_does_not(form):
    x, _, a, b = h.clouds(0, 20, 20)
    a[:8], cost = 0, h.distances(x, x)
    sol = js.sinkhorn(cost if form == "matrix" else js.PointCloud(x), a / a.sum(), b)
    assert_allclose(sol.epsilon, 0.05 * cost.std(), rtol=1e-5)


def test_a_plain_result_can_start_a_traced_loop_and_outlives_its_input():
    cost, a, b = h.problem(dtype=np.float32)
    sol, plan = js.sinkhorn(cost, a, b, epsilon=0.1), h.reference_plan(cost, a, b, 0.1)
    last = jax.lax.fori_loop(
        0, 2, lambda _, sol: js.sinkhorn(cost, a, b, epsilon=0.1, init=sol), sol
    )
    bounds = js.certify(sol)
    cost[:], a[:] = 0, 1
    assert h.l1(h.dense(sol), plan) < 5e-4 and h.l1(h.dense(last), plan) < 5e-4
    assert js.certify(sol).upper == bounds.upper


def test_large_problems_waste_little():
    for n, m in np.random.default_rng(0).integers(641, 5000, (200, 2)).tolist():
        rows, columns = size_class(n, m, cheap=True) or (n, m)
        assert n <= rows <= 1.125 * n and m <= columns <= 1.125 * m and size_class(n, m) is None


def test_a_second_process_finds_its_programs_in_the_persistent_cache(tmp_path):
    code = f"""
import sys, jax, jaxscreen as js
assert "optax" not in sys.modules and "jaxscreen.apps" not in sys.modules
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
js.sinkhorn(js.PointCloud(range(int(sys.argv[1])), [1.0, 2.0]), epsilon=10.0)
assert js.apps.mds
"""
    first, second = (
        subprocess.run(
            [sys.executable, "-c", code, n], capture_output=True, text=True, check=True
        ).stdout
        for n in "59"
    )
    assert "cache_misses" in first and "cache_hits" in second and "cache_misses" not in second
