import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h


def reference(x, y, a, b, epsilon, rho=np.inf):
    def value(x, y, a, b):
        cost = h.distances(x, y)
        return h.objective(h.reference_plan(cost, a, b, epsilon, rho), cost, a, b, epsilon, rho)

    return (
        value(x, y, a, b)
        - (value(x, x, a, a) + value(y, y, b, b)) / 2
        + epsilon * (a.sum() - b.sum()) ** 2 / 2
    )


@pytest.mark.parametrize("rho", [None, 0.5])
def test_value_and_gradient_match_the_definition(x64, rho):
    x, y, a, b = h.clouds()
    b = 2 * b if rho else b
    towards = np.random.default_rng(0).normal(size=x.shape)

    def loss(x, scale):
        return js.divergence(
            js.PointCloud(x, y), a, b * scale ** bool(rho), epsilon=0.2, rho=rho, tol=1e-12
        )

    def expected(step):
        return reference(x + step * towards, y, a, b * (1 + step) ** bool(rho), 0.2, rho or np.inf)

    value, (by_x, by_scale) = jax.jit(jax.value_and_grad(loss, (0, 1)))(x, 1.0)
    assert_allclose(value, expected(0), rtol=1e-8)
    assert_allclose(
        np.vdot(by_x, towards) + by_scale, (expected(1e-4) - expected(-1e-4)) / 2e-4, rtol=1e-4
    )


def test_one_epsilon_and_one_tolerance_serve_all_three_solves():
    x, y, a, b = h.clouds()
    sweeps = []
    for tol in (1e-2, 1e-5):
        _, solutions = js.divergence(js.PointCloud(x, y), a, b, tol=tol, return_solutions=True)
        sweeps.append([int(s.n_iter) for s in solutions])
        for sol, (p, q) in zip(solutions, ((a, b), (a, a), (b, b)), strict=True):
            assert_allclose(sol.epsilon, 0.05 * h.distances(x, y).std(), rtol=1e-5)
            assert h.marginal_error(h.dense(sol), p, q) <= tol
    assert np.less(*sweeps).all()
    assert max(sweeps[1][1:]) <= 12, "the self terms use the symmetric iteration"


def test_symmetric_zero_on_equal_clouds_and_blind_to_splitting():
    x, y, a, b = h.clouds()
    value = js.divergence(js.PointCloud(x, y), a, b, epsilon=0.05)
    assert_allclose(js.divergence(js.PointCloud(y, x), b, a, epsilon=0.05), value, rtol=5e-4)
    halves = np.r_[a[0] / 2, a[0] / 2, a[1:]]
    assert_allclose(
        js.divergence(js.PointCloud(np.r_[x[:1], x], y), halves, b, epsilon=0.05), value, rtol=5e-4
    )
    for points in (x, np.ones_like(x)):
        assert abs(js.divergence(js.PointCloud(points), a, a)) < 1e-6


def test_close_clouds_in_high_dimension():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 160))
    noise = 0.01 * rng.normal(size=x.shape)
    assert_allclose(js.divergence(js.PointCloud(x, x + noise)), np.sum(noise**2) / 100, rtol=1e-2)


@pytest.mark.parametrize("skew", [0, 0.3])
def test_a_matrix_on_a_shared_support(skew):
    x, _, a, b = h.clouds(n=12, m=12)
    cost = h.distances(x, x) + skew * np.triu(np.ones((12, 12)), 1)
    terms = [
        h.objective(h.reference_plan(cost, p, q, 0.2), cost, p, q, 0.2)
        for p, q in ((a, b), (a, a), (b, b))
    ]
    assert_allclose(
        js.divergence(cost, a, b, epsilon=0.2, tol=1e-6), np.dot(terms, [1, -0.5, -0.5]), rtol=1e-3
    )


def test_another_solver():
    x, y, *_ = h.clouds(n=400, m=400)
    sketched = functools.partial(js.spar_sink, key=h.KEY, samples=40_000)
    exact = js.divergence(js.PointCloud(x, y), epsilon=0.1)
    assert_allclose(
        js.divergence(js.PointCloud(x, y), epsilon=0.1, solver=sketched), exact, rtol=0.03
    )


def test_a_failed_solve_is_nan_with_one_warning():
    x, y, a, b = h.clouds()

    def loss(x):
        return js.divergence(
            js.PointCloud(x, y),
            a,
            b,
            epsilon=1e-3,
            solver=functools.partial(js.sinkhorn, max_iter=2),
        )

    with pytest.warns(js.ConvergenceWarning, match="divergence.*MAX_ITER") as caught:
        assert np.isnan(loss(x))
    assert len(caught) == 1
    assert np.isnan(jax.grad(loss)(jnp.asarray(x))).all()


def test_bad_input():
    with pytest.raises(ValueError, match="`cost` must be square"):
        js.divergence(h.problem()[0])
    with pytest.raises(ValueError, match="`rho` must be one number"):
        js.divergence(np.eye(3), rho=(1, 2))
