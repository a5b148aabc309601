import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h
from tests.barycenters.test_barycenters import COST, bells

CORNERS = np.array([[0.0, 0.0], [10.0, 0.0], [0.0, 10.0]])


def in_order(points):
    points = np.asarray(points)
    return points[np.argsort(points @ [1, 3])]


def test_every_start_finds_the_translate():
    clouds = [CORNERS, CORNERS + [2, 0]]
    for init in (np.zeros((3, 2)), CORNERS[[0, 0, 1]], 3):
        result = js.free_barycenter(clouds, init=init, epsilon=1.0)
        assert result.converged
        assert_allclose(in_order(result.points), CORNERS + [1, 0], atol=0.02)


def test_a_batch_of_medians_with_weighted_points():
    """Under the Euclidean cost, each point goes to the median of its three partners."""
    masses = np.tile([0.2, 0.3, 0.5], (3, 1))
    shifts = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, 3.0]])
    clouds = CORNERS + shifts[:, None]

    def solve(clouds):
        options = {"cost": js.costs.euclidean, "support_weights": [2, 3, 5], "epsilon": 0.3}
        return js.free_barycenter(clouds, masses, init=CORNERS + 1, tol=1e-4, **options)

    found = jax.jit(jax.vmap(solve))(np.stack([clouds, np.nan * clouds]))
    assert found.status.tolist() == [0, js.Status.INVALID_INPUT]
    assert_allclose(found.histogram[0], masses[0], rtol=1e-5)
    # Fermat's point sees each side at 120 degrees.
    assert_allclose(found.points[0], CORNERS + [0.5, 0.5 / np.sqrt(3)], atol=0.02)


def test_relaxed_marginals_ignore_an_outlier():
    clouds = [CORNERS, np.r_[CORNERS + [1, 0], [[90, 90]]]]
    result = js.free_barycenter(clouds, [np.ones(3), np.ones(4)], init=3, rho=5.0, epsilon=0.5)
    assert result.converged
    assert_allclose(in_order(result.points), CORNERS + [0.5, 0], atol=0.05)
    for options, message in (
        ({"init": 0}, "`init`"),
        ({"init": 2, "support_weights": [1, 1, 1]}, "`support_weights`"),
        ({"init": np.zeros((2, 3))}, "`init` must have shape"),
    ):
        with pytest.raises(ValueError, match=message):
            js.free_barycenter(clouds, **options)


def test_kmeans_finds_groups_and_their_barycenters(capsys):
    means = np.array([0.18, 0.2, 0.48, 0.52, 0.8, 0.82])
    measures = bells(means, [0.04] * 6)
    found = js.apps.kmeans(COST, measures, 3, key=h.KEY, epsilon=2e-3, progress=True)
    labels = np.asarray(found.labels)
    assert found.converged and "kmeans" in capsys.readouterr().err
    assert (labels[::2] == labels[1::2]).all() and len(set(labels)) == 3
    expected = bells(means.reshape(3, 2).mean(1), [np.sqrt(0.04**2 + 1e-3)] * 3)
    assert h.l1(found.centres[labels[::2]], expected) < 0.02
    shares = np.full(60, 1 / 60)
    plans = (
        h.reference_plan(COST, p, q + 1e-12 * shares, 2e-3, tol=1e-6)
        for p, q in zip(measures, expected.repeat(2, 0), strict=True)
    )
    assert_allclose(found.inertia, sum(np.vdot(plan, COST) for plan in plans), rtol=0.02)


def test_kmeans_leaves_no_cluster_empty():
    measures = bells([0.2] * 2 + [0.8] * 4, [0.04] * 6)
    found = js.apps.kmeans(COST, measures, 3, key=h.KEY, epsilon=2e-3)
    assert found.converged and set(found.labels.tolist()) == {0, 1, 2}
    assert not set(found.labels[:2].tolist()) & set(found.labels[2:].tolist())


def test_kmeans_refuses_bad_input():
    measures = bells([0.5] * 6, [0.04] * 6)
    for given, clusters, message in (
        (measures, 7, "`clusters` must be at most"),
        (measures, 0, "`clusters`"),
        (measures[:0], 1, "`measures`"),
        (measures * np.nan, 3, "`measures`"),
        (measures * np.c_[1:7], 3, "same total mass"),
    ):
        with pytest.raises(ValueError, match=message):
            js.apps.kmeans(COST, given, clusters, key=h.KEY, epsilon=2e-3)


@pytest.mark.parametrize("debias", [False, True])
def test_kmeans_labels_are_the_nearest_centres(debias):
    rng = np.random.default_rng(0)
    measures = bells(rng.uniform(0.2, 0.8, 6), rng.uniform(0.04, 0.15, 6))
    found = js.apps.kmeans(COST, measures, 3, key=h.KEY, epsilon=4e-3, debias=debias)
    assert found.converged

    def objective(p, q):
        plan = h.reference_plan(COST, p + 1e-12, q + 1e-12, 4e-3, tol=1e-5)
        return np.vdot(plan, COST + 4e-3 * np.log(plan + 1e-300))

    centres = np.asarray(found.centres, float)
    centres /= centres.sum(1, keepdims=True)
    scores = [[objective(p, q) - debias * objective(q, q) / 2 for q in centres] for p in measures]
    if debias:
        assert h.l1(centres[found.labels[0]], _centre_of(measures, found.labels)) < 0.02
    assert np.argmin(scores, 1).tolist() == found.labels.tolist()


def _centre_of(measures, labels):
    members = (labels == labels[0]) * 1.0
    return js.barycenter(COST, measures, members, epsilon=4e-3, debias=True).histogram


def test_kmeans_has_the_gradient_at_fixed_labels():
    measures = bells([0.18, 0.2, 0.48, 0.52, 0.8, 0.82], [0.04] * 6)

    def inertia(epsilon):
        return js.apps.kmeans(COST, measures, 3, key=h.KEY, epsilon=epsilon).inertia

    assert_allclose(jax.grad(inertia)(2e-3), (inertia(2.4e-3) - inertia(1.6e-3)) / 8e-4, rtol=0.02)
