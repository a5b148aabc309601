"""Inputs that commonly break optimal-transport code."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h

pytestmark = pytest.mark.optimised

# L-BFGS-B shares everything tested here with the scaling method, and compiles slowly.
# The low-rank solver has no use for most of these inputs; the contract covers it.
NAMES = [name for name in h.SOLVERS if name not in ("lbfgsb", "low_rank")]
every_solver = pytest.mark.parametrize("name", NAMES)
single = functools.partial(h.problem, dtype=np.float32)


@every_solver
def test_distant_clouds_do_not_underflow(name):
    x = np.random.default_rng(0).random((50, 2), np.float32)
    options = {"spar_sink": {"samples": 1200}, "nys_sink": {"rank": 50}}.get(name, {})
    sol = h.SOLVERS[name](js.PointCloud(x, x + np.float32([10, 0])), epsilon=0.01, **options)
    error = h.marginal_error(h.dense(sol), np.full(50, 0.02), 0.02)
    assert h.all_finite(sol)
    assert_allclose(sol.marginal_error, error, rtol=1e-3, atol=2e-6)
    if name != "screenkhorn":
        assert sol.converged
        assert_allclose(sol.transport_cost, 100, rtol=2e-3)


def test_uint8_images_in_784_dimensions():
    rng = np.random.default_rng(0)
    x, y = rng.integers(0, 256, (h.N, 784), np.uint8), rng.integers(0, 256, (h.M, 784), np.uint8)
    cost, sol = h.distances(x, y), js.sinkhorn(js.PointCloud(x, y))
    assert_allclose(sol.epsilon, 0.05 * cost.std(), rtol=1e-4)
    uniform = np.full(h.N, 1 / h.N), np.full(h.M, 1 / h.M)
    assert h.l1(h.dense(sol), h.reference_plan(cost, *uniform, float(sol.epsilon))) < 5e-4


@pytest.mark.parametrize("name", ["sinkhorn", "screenkhorn"])
def test_padding_changes_nothing(name):
    x, y, a, b = h.clouds()
    far = np.full((5, 2), 30.0)
    plain = h.SOLVERS[name](js.PointCloud(x, y), a, b)
    padded = h.SOLVERS[name](
        js.PointCloud(np.r_[x, far], np.r_[y, far]), np.r_[a, [0] * 5], np.r_[b, [0] * 5]
    )
    assert h.all_finite(padded)
    assert_allclose(padded.epsilon, plain.epsilon, rtol=1e-5)
    assert h.l1(h.dense(padded), np.pad(h.dense(plain), (0, 5))) < 5e-4


def test_potentials_of_points_without_weight_are_their_soft_transforms():
    cost, a, b = single()
    a[-5:], cost[-5:] = 0, cost[-5:] + 3
    sol = js.sinkhorn(cost, a / a.sum(), b, epsilon=0.01)
    expected = -0.01 * h.logsumexp((np.asarray(sol.g, float) - cost) / 0.01, b=b, axis=1)
    assert_allclose(sol.f, expected, atol=1e-5)


@every_solver
def test_one_hot_histograms(name):
    cost = single()[0]
    sol = h.SOLVERS[name](cost, np.eye(h.N)[3], np.eye(h.M)[5], epsilon=0.01)
    assert sol.converged and h.all_finite(sol)
    assert_allclose(sol.transport_cost, cost[3, 5], rtol=1e-4)


@every_solver
@pytest.mark.parametrize("huge", [1e32, np.inf])
def test_forbidden_pairs(name, huge):
    cost, a, b = single()
    forbidden = np.eye(h.N, h.M, dtype=bool)
    sol = h.SOLVERS[name](np.where(forbidden, huge, cost), a, b)
    assert h.all_finite(sol) and not h.dense(sol)[forbidden].any()
    assert_allclose(sol.epsilon, 0.05 * cost[~forbidden].std(), rtol=1e-4)
    cost[4] = huge
    with pytest.warns(js.ConvergenceWarning, match="INFEASIBLE"):
        sol = h.SOLVERS[name](cost, a, b)
    assert sol.status == js.Status.INFEASIBLE and h.all_finite(sol)
    assert sol.marginal_error >= a[4]


def test_columns_that_their_rows_cannot_fill_end_early():
    cost, a, b = single()
    cost[2:, :6] = np.inf
    with pytest.warns(js.ConvergenceWarning, match="INFEASIBLE"):
        sol = js.sinkhorn(cost, a, b, epsilon=0.01)
    assert h.all_finite(sol) and sol.n_iter < 100
    assert sol.marginal_error > 2 * (b[:6].sum() - a[:2].sum()) - 1e-5


def test_a_relaxed_point_may_have_no_pair():
    cost, a, b = single()
    cost[4] = np.inf
    sol = js.sinkhorn(cost, a, b, epsilon=0.1, rho=1)
    assert sol.converged and h.all_finite(sol)
    assert_allclose(sol.objective, h.objective(h.dense(sol), cost, a, b, 0.1, 1), rtol=1e-5)


def test_large_finite_penalties_are_harmless():
    cost, a, b = single()
    forbidden = np.random.default_rng(0).random(cost.shape) < 0.4
    sol = js.sinkhorn(np.where(forbidden, 1e12, cost), a, b, epsilon=0.02)
    assert (
        h.l1(
            h.dense(sol), h.reference_plan(np.where(forbidden, np.inf, cost), a, b, 0.02, tol=1e-9)
        )
        < 5e-4
    )


def test_any_array_like_is_accepted():
    cost, a, b = h.problem()
    cost = np.round(cost * 20)
    expected = h.reference_plan(cost, a, b, 2.0)
    for given in (
        (cost.astype(int), a.tolist(), tuple(b)),
        (cost.tolist(), a.astype(np.float32), b),
        (
            pd.DataFrame(cost),
            pd.Series(a, index=np.arange(h.N)[::-1]),
            pd.Series(b, dtype="Float64"),
        ),
        (jnp.asarray(cost, jnp.bfloat16), jnp.asarray(a), b),
    ):
        sol = js.sinkhorn(*given, epsilon=2)
        assert sol.transport_cost.dtype == np.float32
        assert h.l1(h.dense(sol), expected) < 5e-4
    assert js.sinkhorn(
        cost, jnp.asarray(a, jnp.bfloat16), jnp.asarray(b, jnp.bfloat16), epsilon=2
    ).converged


def test_the_widest_float_decides_the_precision(x64):
    cost, a, b = single()
    assert js.sinkhorn(cost, a, b.astype(float), epsilon=0.1).f.dtype == np.float64
    assert js.sinkhorn(cost, a, b, epsilon=np.float64(0.1)).f.dtype == np.float32


@pytest.mark.parametrize("name", ["sinkhorn", "spar_sink"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 50)])
def test_a_single_point_has_one_plan(name, shape):
    x, y, a, b = h.clouds(0, *shape)
    sol = h.SOLVERS[name](js.PointCloud(x, y), a, b)
    assert sol.converged and sol.epsilon > 0
    assert h.l1(h.dense(sol), np.outer(a, b)) < 2e-4


@pytest.mark.parametrize("value", [0, 7])
def test_a_constant_cost_gives_the_product_plan(value):
    _, a, b = single()
    sol = js.sinkhorn(np.full((h.N, h.M), value, np.float32), a, b)
    assert sol.converged and sol.epsilon > 0
    assert h.l1(h.dense(sol), np.outer(a, b)) < 1e-5


def test_bad_clouds():
    x = np.ones((4, 2))
    for build, message in (
        (lambda: js.PointCloud(x, np.ones((4, 3))), "same number of coordinates"),
        (lambda: js.PointCloud(np.ones((0, 2))), "`x` is empty"),
        (lambda: js.PointCloud([[1, 2], [3]]), "`x` must be a rectangular"),
        (lambda: js.PointCloud(x, cost="euclidean"), "`cost` must be a function"),
        (lambda: js.PointCloud(x, cost=lambda p, q: p - q), "`cost` must return one number"),
        (lambda: js.PointCloud(x, chunk=0), "`chunk`"),
        (lambda: js.PointCloud(np.ones((2, 4, 2))), "jax.vmap"),
        (lambda: js.PointCloud(x, x * np.inf), "`x` and `y` must be finite"),
    ):
        with pytest.raises(ValueError, match=message):
            js.sinkhorn(build())
