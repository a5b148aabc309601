import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from ott.geometry.costs import Euclidean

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


def test_first_and_second_derivatives_in_high_dimension(x64):
    x, y, *_ = h.clouds(d=12)
    towards = np.random.default_rng(0).normal(size=x.shape)
    a, b = np.full(h.N, 1 / h.N), np.full(h.M, 1 / h.M)

    def loss(step):
        return js.divergence(js.PointCloud(x + step * towards, y), epsilon=0.5, tol=1e-12)

    found = jax.jit(lambda step: jax.jvp(jax.grad(loss), (step,), (1.0,)))(0.0)
    before, at, after = (reference(x + k * towards, y, a, b, 0.5) for k in (-1e-3, 0, 1e-3))
    assert_allclose(found, [(after - before) / 2e-3, (after - 2 * at + before) / 1e-6], rtol=1e-3)


def test_three_costs_of_different_kinds():
    x, y, a, b = h.clouds()
    cross = h.distances(x, y)
    source = js.PointCloud(x)
    target = h.distances(y, y)

    def loss(cross, target):
        return js.divergence((cross, source, target), a, b, epsilon=0.2)

    value, (by_cross, by_target) = jax.jit(jax.value_and_grad(loss, (0, 1)))(cross, target)
    assert_allclose([value, loss(cross, target)], reference(x, y, a, b, 0.2), rtol=1e-4)
    assert h.l1(by_cross, h.reference_plan(cross, a, b, 0.2)) < 5e-4
    assert h.l1(by_target, -h.reference_plan(target, b, b, 0.2) / 2) < 5e-4
    assert abs(js.divergence(((0, 1, 4), (1, 0, 1), (4, 1, 0)), epsilon=0.2)) < 1e-6, "a matrix"


@pytest.mark.parametrize("rho", [None, 2.0], ids=["balanced under jit", "relaxed and eager"])
def test_a_known_target_and_a_start_change_only_the_sweeps(rho):
    x, y, a, b = h.clouds()
    a, b = (2 if rho else 3) * a, 3 * b
    options = {"epsilon": 0.02, "rho": rho}
    known = js.sinkhorn(js.PointCloud(y), b, b, **options).objective
    options |= {"target_term": known, "return_solutions": True}

    def step(x, init):
        value, solutions = js.divergence(js.PointCloud(x, y), a, b, init=init, **options)
        assert solutions[2] is None
        return value, [s and (s.f, s.g) for s in solutions], [s.n_iter for s in solutions[:2]]

    step = step if rho else jax.jit(step)
    blank = [(0 * a, 0 * b), (0 * a, 0 * a), None]
    value, start, cold = step(x, blank)
    again, _, warm = step(x, start)
    assert_allclose([value, again], reference(x, y, a, b, 0.02, rho or np.inf), rtol=2e-4)
    assert max(warm) <= 2 < min(cold)
    for factor in (np.nan, 30, -1e6):
        assert_allclose(
            step(x, jax.tree.map(lambda f, k=factor: k * f, start))[0], value, rtol=2e-4
        )


def test_a_cost_whose_derivative_is_nan_or_wrong_at_distance_zero():
    x, y, *_ = h.clouds(n=12, m=12)
    x[1] = x[2] = y[0]

    def cost(p, q):
        return (jnp.linalg.norm(p - q) + Euclidean()(p, q)) / 2

    def loss(x):
        return js.divergence(js.PointCloud(x, y, cost), epsilon=0.1)

    a = np.full(12, 1 / 12)
    value, gradient = 0, 0
    for z, weight, pull in ((y, 1, 1), (x, -0.5, -1)):
        distances = np.sqrt(h.distances(x, z))
        plan = h.reference_plan(distances, a, a, 0.1)
        value += weight * h.objective(plan, distances, a, a, 0.1)
        shares = plan / np.where(distances > 0, distances, np.inf)
        gradient += pull * np.einsum("ij,ijd->id", shares, x[:, None] - z)
    distances = np.sqrt(h.distances(y, y))
    value -= h.objective(h.reference_plan(distances, a, a, 0.1), distances, a, a, 0.1) / 2
    found = jax.jit(jax.value_and_grad(loss))(x)
    assert_allclose(found[0], value, rtol=1e-3)
    assert_allclose(found[1], gradient, atol=2e-4)


def test_another_solver():
    x, y, *_ = h.clouds(n=400, m=400)
    sketched = functools.partial(js.spar_sink, key=h.KEY, samples=40_000, sampling="importance")
    exact = reference(x, y, *np.full((2, 400), 1 / 400), 0.1)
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
    assert np.isnan(jax.jit(jax.grad(loss))(x)).all()


def test_bad_input():
    with pytest.raises(ValueError, match="`cost` must be square"):
        js.divergence(h.problem()[0])
    with pytest.raises(ValueError, match="`rho` must be one number"):
        js.divergence(np.eye(3), rho=(1, 2))
    cross, source, target = np.ones((3, 2)), np.ones((3, 3)), np.ones((2, 2))
    with pytest.raises(ValueError, match="`cost` must hold costs of shapes"):
        js.divergence((cross, target, source))
    with pytest.raises(ValueError, match="`init` must hold three"):
        js.divergence(source, init=(np.zeros(3), np.zeros(3)))
    with pytest.raises(ValueError, match="`target_term`.*`epsilon`"):
        js.divergence((cross, source, None), target_term=0.0)
