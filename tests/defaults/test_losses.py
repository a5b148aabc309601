"""Losses and their gradients are finite and right on sharp plans, heavy tails and large masses."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h
from tests.sweep import reference

SCORES = [0.10010682, 0.6551693, 0.6153504, 0.4730473, 0.3459553, 0.22639523, 0.6421318]
SCORES += [0.75000125, 0.7183484, 0.60787]
PLACES = np.linspace(0, 1, 10)


def soft_rank(scores, epsilon, row):
    sol = js.sinkhorn(js.PointCloud(scores, PLACES), epsilon=epsilon)
    return 10 * sol.plan.matvec(jnp.arange(10.0))[row], sol.converged


def exact_gradient(scores, epsilon, row):
    def rank(scores):
        cost = (scores[:, None] - PLACES) ** 2
        return (
            10
            * reference.transport(cost, *np.full((2, 10), 0.1), epsilon).plan[row]
            @ np.arange(10)
        )

    return [(rank(scores + step) - rank(scores - step)) / 2e-5 for step in 1e-5 * np.eye(10)]


@pytest.mark.parametrize("epsilon", [1e-2, 1e-3, 1e-4])
def test_soft_ranks_have_finite_and_right_gradients(epsilon):
    scores = np.float32([SCORES, *np.random.default_rng(0).random((999, 10))])
    rows = np.arange(1000) % 10
    gradient = jax.jit(jax.vmap(jax.grad(soft_rank, has_aux=True), (0, None, 0)))
    found, converged = gradient(scores, epsilon, rows)
    assert converged.all() and np.isfinite(found).all()
    for k in range(3):
        # A marginal error of 1e-4 moves a rank by up to 1e-3, over a change of epsilon in a score.
        expected = exact_gradient(scores[k].astype(float), epsilon, rows[k])
        assert_allclose(found[k], expected, rtol=0.02, atol=2e-4 / epsilon)


@pytest.mark.parametrize(("n", "deviation", "seeds"), [(128, 3, range(8)), (250, 4, range(17, 22))])
def test_a_divergence_between_heavy_tails_has_its_value(n, deviation, seeds):
    for seed in seeds:
        x, y = np.random.default_rng(seed).lognormal(0, deviation, (2, n, 2))
        with h.quietly():
            value = js.divergence(js.PointCloud(x, y), epsilon=0.05)
        assert_allclose(value, ot.emd2([], [], h.distances(x, y)), rtol=1e-4)


def test_heavy_tails_have_a_gradient():
    x, y = np.float32(np.random.default_rng(2).lognormal(0, 3, (2, 128, 2)))
    gradient = jax.jit(jax.grad(lambda x: js.divergence(js.PointCloud(x, y), epsilon=0.05)))(x)
    expected = 2 * (x / 128 - ot.emd([], [], h.distances(x, y)) @ y)
    assert np.linalg.norm(gradient - expected) < 1e-2 * np.linalg.norm(expected)


@pytest.mark.parametrize("mass", [1, 1e2, 1e4, 1e7])
def test_a_known_target_term_changes_nothing_at_any_mass(mass):
    x, y, a, b = h.clouds(n=30, m=20)
    a, b = mass * a, mass * b
    known = js.sinkhorn(js.PointCloud(y), b, b, epsilon=0.05).objective
    expected = js.divergence(js.PointCloud(x, y), a, b, epsilon=0.05)
    assert_allclose(with_target_term(x, y, a, b, known), expected, rtol=2e-4)
    assert_allclose(jax.jit(with_target_term)(x, y, a, b, known), expected, rtol=2e-4)


def with_target_term(x, y, a, b, known):
    return js.divergence(js.PointCloud(x, y), a, b, epsilon=0.05, target_term=known)


def test_a_target_term_without_digits_or_cost_is_refused():
    x, y, a, b = h.clouds()
    costs = h.distances(x, y), h.distances(x, x), None
    with pytest.raises(ValueError, match="`target_term` has no digits"):
        js.divergence(costs, 1e7 * a, 1e7 * b, epsilon=0.05, target_term=0.05 * 1e14)


def test_a_light_point_that_lies_apart_keeps_its_own_mass_against_itself():
    @jax.jit
    def plan(x, w):
        return js.sinkhorn(js.PointCloud(x), w, w, epsilon=0.1).plan.dense()

    w = np.array([1, 1e-8])
    assert_allclose(plan(np.array([0.0, 30.0]), w), np.diag(w), rtol=1e-4)
