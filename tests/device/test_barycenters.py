"""The approximate and the free barycenters, and k-means. `test_uses.py` has `barycenter`."""

import numpy as np

import jaxscreen as js
from tests.device import problems, reference
from tests.device.checks import SOLVED, assert_close, assert_converged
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
