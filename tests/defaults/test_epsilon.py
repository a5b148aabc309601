"""The default epsilon follows the mass, and suits debiasing and free supports."""

import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h
from tests.sweep.draw import real_data

X, Y = np.random.default_rng(0).random((2, 50, 2))
LINE = js.Grid((32,), 1 / 31)


def moved(points, place, count=1):
    return np.vstack([points[:count] + place, points[count:]])


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize(("place", "count"), [(10, 1), (3, 1), (1e4, 1), (-50, 3)])
def test_stray_points_do_not_set_it(place, count, as_matrix):
    x = moved(X, place, count)
    y = np.vstack([x[:count], Y[count:]])
    sol = js.sinkhorn(h.distances(x, y) if as_matrix else js.PointCloud(x, y))
    assert sol.converged
    assert_allclose(sol.epsilon, 0.05 * h.distances(X[count:], Y[count:]).std(), rtol=0.02)
    assert 0 < sol.transport_cost - ot.emd2([], [], h.distances(x, y)) < 0.01


@pytest.mark.parametrize("place", [10, 1e3, 1e5])
def test_a_stray_that_must_be_moved_leaves_it_above_the_rounding(place):
    x = moved(X, place)
    sol = js.sinkhorn(js.PointCloud(x, Y))
    assert sol.converged
    assert_allclose(sol.transport_cost, ot.emd2([], [], h.distances(x, Y)), rtol=3e-3)


@pytest.mark.parametrize(("place", "weight", "count"), [(1e3, 1e-12, 1), (30, 1e-9, 35)])
def test_light_points_do_not_set_it(place, weight, count):
    a = np.where(np.arange(50) < count, weight, 1)
    sol = js.sinkhorn(js.PointCloud(moved(X, place, count), Y), a / a.sum())
    without = js.sinkhorn(js.PointCloud(X[count:], Y))
    assert_allclose(sol.epsilon, without.epsilon, rtol=1e-4)
    assert_allclose(sol.transport_cost, without.transport_cost, rtol=1e-3)


def test_a_wide_support_with_light_tails_does_not_set_it():
    x = np.linspace(-30, 30, 250)
    a = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    by_mass = 0.05 * 8**0.5  # the cost between two standard normals has a variance of 8
    assert by_mass < js.sinkhorn(js.PointCloud(x, x.copy()), a, a).epsilon < 2.5 * by_mass


def test_a_stray_takes_no_digits_from_costs_in_many_dimensions():
    x, y = np.random.default_rng(0).random((2, 50, 20))
    x[0] = y[0] = 3e3
    sol = js.sinkhorn(js.PointCloud(np.float32(x), np.float32(y)))
    rest = js.sinkhorn(js.PointCloud(np.float32(x[1:]), np.float32(y[1:])))
    assert_allclose(sol.transport_cost, 0.98 * rest.transport_cost, rtol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_on_ordinary_data_it_is_a_twentieth_of_the_deviation(seed):
    rng = np.random.default_rng(seed)
    digits, photograph = real_data()
    for x, y in (
        rng.normal(size=(2, 60, 2)),
        rng.normal(size=(2, 60, 2)) + 30 * (rng.random((2, 60, 1)) < 0.3),
        rng.choice(photograph.reshape(-1, 3), (2, 60))[..., :2],
        rng.choice(digits.reshape(-1, 64), (2, 60))[..., :20],
    ):
        a, b = rng.dirichlet(np.ones(60), 2)
        sol = js.sinkhorn(js.PointCloud(x, y), a, b)
        assert_allclose(sol.epsilon, 0.05 * h.distances(x, y).std(), rtol=1e-4)


def test_its_derivative_holds_beside_a_stray(x64):
    def loss(given):
        return js.sinkhorn(js.PointCloud(given["x"], Y), tol=1e-11).transport_cost

    h.check_gradient(loss, {"x": moved(X, 5)}, np.random.default_rng(0), 1e-6, 1e-5)


NORMAL = np.random.default_rng(0).normal(size=(20, 2))
STRAY = np.vstack([[50, 0], NORMAL[1:]])
BLOBS = NORMAL + 100 * (np.arange(20) % 2)[:, None]
FIVE_BLOBS = NORMAL + 1e3 * (np.arange(20) % 5)[:, None]


@pytest.mark.parametrize(
    ("clouds", "weights", "expected"),
    [
        ([NORMAL, 100 * NORMAL], [1, 0], NORMAL),
        ([NORMAL, 100 * NORMAL], [0, 1], 100 * NORMAL),
        ([STRAY, STRAY + 1], [1, 1], STRAY + 0.5),
        ([BLOBS, BLOBS], [1, 1], BLOBS),
        ([FIVE_BLOBS, FIVE_BLOBS + 2], [3, 1], FIVE_BLOBS + 0.5),
    ],
)
def test_a_free_support_keeps_the_shape_of_its_inputs(clouds, weights, expected):
    found = js.free_barycenter(clouds, weights=weights)
    neighbours = np.sqrt(np.sort(h.distances(expected, expected))[:, 1])
    assert found.converged
    assert np.linalg.norm(found.points - expected, axis=1).mean() < 0.2 * np.median(neighbours)


@pytest.mark.parametrize("epsilon", [None, 0.0105])
@pytest.mark.parametrize("seed", range(3))
def test_debiased_clusters_tell_widths_apart(seed, epsilon):
    deviations = np.repeat([0.02, 0.05, 0.08, 0.11], 6)[:, None]
    measures = np.exp(-(((np.linspace(0, 1, 32) - 0.5) / deviations) ** 2) / 2)
    measures /= measures.sum(1, keepdims=True)
    key = jax.random.key(seed)
    found = js.apps.kmeans(LINE, measures, 4, key=key, epsilon=epsilon, debias=True)
    labels = np.asarray(found.labels).reshape(4, 6)
    assert found.converged and (labels == labels[:, :1]).all() and len(set(labels[:, 0])) == 4


@pytest.mark.parametrize("ripple", [0.01, 0.03, 0.1, 0.5])
def test_debiasing_returns_equal_inputs_or_an_error_that_covers_the_distance(ripple):
    for seed in range(3):
        p = 1 + ripple * np.random.default_rng(seed).uniform(-1, 1, 32)
        p /= p.sum()
        found = js.barycenter(LINE, [p, p], debias=True)
        assert found.converged and h.l1(found.histogram, p) < ripple / 100
        for epsilon in (0.004, 0.0105, 0.03):
            with h.quietly():
                blurred = js.barycenter(LINE, [p, p], debias=True, epsilon=epsilon)
            assert h.l1(blurred.histogram, p) <= blurred.error
