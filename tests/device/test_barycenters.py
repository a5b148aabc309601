"""Barycenters of every kind, and k-means. `test_uses.py` has the plain `barycenter`."""

import numpy as np

import jaxscreen as js
from tests.device import problems, reference
from tests.device.checks import ROUNDED, SOLVED, assert_close, assert_converged
from tests.device.reference import wide

SIZE = 32
SPACING = 1 / (SIZE - 1)
BINS = reference.grid_points((SIZE,), SPACING)
COST = reference.squared_distances(BINS, BINS)
MEASURES = problems.bumps(BINS, [[0.15], [0.25], [0.7], [0.85]], 0.06)
WEIGHTS = problems.weights(0, 4)


def test_spar_barycenter_is_exact_when_it_keeps_every_pair():
    options = {"key": problems.key(), "epsilon": 0.02, "samples": SIZE**2}
    found = js.spar_barycenter(np.float32(COST), MEASURES, WEIGHTS, **options)
    assert_converged(found)
    assert_close(found.histogram, reference.barycenter(COST, MEASURES, WEIGHTS, 0.02), SOLVED)


def test_nys_barycenter_is_close_when_the_kernel_is_smooth():
    options = {"key": problems.key(), "epsilon": 0.3, "rank": 16}
    found = js.nys_barycenter(js.Grid((SIZE,), SPACING), MEASURES, WEIGHTS, **options)
    assert_converged(found)
    assert_close(found.histogram, reference.barycenter(COST, MEASURES, WEIGHTS, 0.3), SOLVED)


def test_the_free_barycenter_of_shifted_copies_is_a_shifted_copy():
    shape = np.float32(reference.grid_points((3, 4), 1.0)) + 0.2 * problems.points(0, 12, 2)
    shifts = problems.points(1, 4, 2)
    found = js.free_barycenter(shape + shifts[:, None], weights=WEIGHTS, init=shape, epsilon=0.05)
    assert_converged(found)
    assert_close(found.points, shape + wide(WEIGHTS) @ shifts, SOLVED)


def test_kmeans_finds_separated_clusters_and_their_barycenters():
    epsilon = 0.02
    found = js.apps.kmeans(np.float32(COST), MEASURES, 2, key=problems.key(), epsilon=epsilon)
    labels = np.asarray(found.labels)
    assert found.converged
    assert labels[0] == labels[1] != labels[2] == labels[3]

    centres = [reference.barycenter(COST, MEASURES[labels == k], [1, 1], epsilon) for k in (0, 1)]
    pairs = zip(MEASURES, labels, strict=True)
    plans = [reference.sinkhorn(COST, measure, centres[k], epsilon) for measure, k in pairs]
    assert_close(found.centres, centres, 10 * SOLVED)  # `kmeans` solves to 1e-3
    assert_close(found.inertia, reference.price(sum(plans), COST), 10 * SOLVED)


def test_gaussians_with_the_same_axes_have_closed_forms():
    axes = np.linalg.qr(wide(problems.points(0, 8, 8)))[0]
    deviations = 0.5 + 8 * wide(problems.weights(1, 4, 8))
    means, covariances = (
        problems.points(2, 4, 8),
        np.float32(axes * deviations[:, None] ** 2 @ axes.T),
    )
    pair = means[0], covariances[0], means[1], covariances[1]
    shift, stretch = wide(means[1]) - means[0], deviations[1] - deviations[0]
    assert_close(js.gaussians.distance(*pair), shift @ shift + stretch @ stretch, ROUNDED)
    images = (wide(means) - means[0]) @ (axes * deviations[1] / deviations[0] @ axes.T) + means[1]
    assert_close(js.gaussians.transport(means, *pair), images, ROUNDED)
    found = js.gaussians.barycenter(means, covariances, WEIGHTS)
    assert isinstance(found, js.gaussians.GaussianBarycenter)
    assert_converged(found)
    assert_close(found.covariance, axes * (wide(WEIGHTS) @ deviations) ** 2 @ axes.T, ROUNDED)


def test_exact_barycenters_of_shifted_copies_are_shifted_copies():
    shape = np.pad(problems.weights(0, 20), (0, 12))
    found = js.barycenter(js.Grid((SIZE,)), [shape, np.roll(shape, 12)], [1, 2], epsilon=0)
    assert_converged(found)
    assert_close(found.histogram, np.roll(shape, 8), ROUNDED)
    cloud, shifts = problems.points(0, 12, 2), problems.points(1, 4, 2)
    found = js.free_barycenter(cloud + shifts[:, None], weights=WEIGHTS, init=cloud, epsilon=0)
    assert_converged(found)
    assert_close(found.points, cloud + wide(WEIGHTS) @ shifts, ROUNDED)


def test_the_gromov_barycenter_of_multiples_is_a_multiple():
    points = problems.points(0, 8, 2)
    space = np.float32(reference.squared_distances(points, points))
    found = js.gromov_barycenter([space, 3 * space[::-1, ::-1]], size=8, key=problems.key())
    assert isinstance(found, js.GromovBarycenter)
    assert_converged(found)
    nodes = np.asarray(found.plans[0]).argmax(1)
    assert_close(found.structure, 2 * wide(space)[np.ix_(nodes, nodes)], ROUNDED)


def test_a_separable_cost_of_ones_own():
    def uphill(s, t):
        return abs(s - t) ** 1.5 + (t > s) * (t - s) ** 2

    bins = reference.grid_points((8, 4), 0.125)
    grid = js.Grid((8, 4), 0.125, js.costs.per_axis(uphill))
    found = js.barycenter(grid, MEASURES, WEIGHTS, epsilon=0.05)
    assert_converged(found)
    expected = reference.barycenter(uphill(bins[:, None], bins).sum(2), MEASURES, WEIGHTS, 0.05)
    assert_close(found.histogram, expected, SOLVED)
