"""The Monge gap against float64 Sinkhorn and finite differences."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h

X, Y, A, _ = h.clouds(m=h.N)


def exact_gap(cost, epsilon):
    plan = h.reference_plan(cost, A, A, epsilon)
    return A @ cost.diagonal() - h.objective(plan, cost, A, A, epsilon)


def test_its_value_wherever_the_images_lie():
    for shift in 0, 3000:
        images = np.float32(Y + shift)
        expected = exact_gap(h.distances(X, images.astype(float) - shift), 0.05)
        assert_allclose(js.monge_gap(np.float32(X), images, 7 * A, epsilon=0.05), expected, 1e-4)


def test_its_value_when_the_images_are_on_another_scale():
    gap = js.monge_gap(X / 1000, Y * 1000, A, epsilon=0.05)
    assert_allclose(gap, exact_gap(h.distances(X, Y), 0.05), 1e-4)


def test_an_optimal_map_has_no_gap_and_a_rotation_has():
    stretch, turn = np.array([[2, 0.5], [0.5, 1]]), np.array([[0, 1], [-1, 0]])
    assert -1e-4 * np.log(h.N) <= js.monge_gap(X, X @ stretch, A, epsilon=1e-4) <= 0
    assert js.monge_gap(X, X @ turn, A, epsilon=1e-4) > 0.1


def test_the_default_epsilon_is_that_of_sinkhorn():
    epsilon = float(js.sinkhorn(js.PointCloud(X, Y), A, A).epsilon)
    assert_allclose(js.monge_gap(X, Y, A), exact_gap(h.distances(X, Y), epsilon), 1e-4)


def test_an_asymmetric_cost_and_all_gradients(x64):
    def loss(given):
        def cost(p, q):
            return jnp.sum((p - given["tilt"] * q) ** 2) ** 0.75

        return js.monge_gap(given["x"], given["y"], given["a"], cost=cost, tol=1e-12)

    given = {"x": X, "y": Y, "a": A, "tilt": np.array([0.5, 2])}
    h.check_gradient(loss, given, np.random.default_rng(0), 1e-6, 1e-5)


def test_bad_input_and_a_failed_solve():
    with pytest.raises(ValueError, match="`x` and `mapped` must have one shape"):
        js.monge_gap(X, Y[1:])
    with pytest.raises(ValueError, match="`mapped` must be finite"):
        js.monge_gap(X, np.nan * Y)
    with pytest.raises(ValueError, match="`a` must be finite and non-negative"):
        js.monge_gap(X, Y, -A)
    with pytest.warns(js.ConvergenceWarning, match="monge_gap ended with status MAX_ITER"):
        assert np.isnan(js.monge_gap(X, Y, A, epsilon=1e-3, max_iter=2))
