"""Barycenters that used to come back wrong, or not at all."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from benchmarks import data
from tests import helpers as h
from tests.barycenters.test_barycenters import BINS, COST, WEIGHTS, bells
from tests.sweep import reference


@pytest.mark.parametrize("cost", [COST, js.Grid((60,), 1 / 59)], ids=["matrix", "grid"])
@pytest.mark.parametrize(("width", "epsilon"), [(0.02, 3e-4), (0.04, 1e-3), (0.06, 1e-3)])
def test_debiased_gaussians_are_no_comb(cost, width, epsilon):
    measures = bells((0.25, 0.75), (width, width))
    result = js.barycenter(cost, measures, WEIGHTS, epsilon=epsilon, debias=True)
    assert result.converged and h.l1(result.histogram, bells((0.6,), (width,))[0]) < 0.005


def test_debiased_squares_meet_midway():
    squares = np.zeros((3, 12, 20))
    squares[0, 1:5, 1:5] = squares[1, 7:11, 15:19] = squares[2, 4:8, 8:12] = 1 / 16
    result = js.barycenter(js.Grid((12, 20), 1 / 19), squares[:2], epsilon=1e-3, debias=True)
    assert result.converged and h.l1(result.histogram, squares[2]) < 0.005


def test_detail_that_the_blur_hides_is_reported():
    spikes = np.eye(60)[[14, 16]].mean(0)
    comb = bells((0.5,), (0.1,))[0] * (1 + 0.7 * (-1) ** np.arange(60))
    for histogram in (spikes, comb):
        with pytest.warns(js.ConvergenceWarning, match="ill-conditioned.*Lower `epsilon`"):
            result = js.barycenter(COST, [histogram] * 2, epsilon=3e-3, debias=True)
        assert result.status in (js.Status.APPROXIMATE, js.Status.STALLED)
        assert h.l1(result.histogram / histogram.sum(), histogram / histogram.sum()) < result.error
        result = js.barycenter(COST, [histogram] * 2, epsilon=2e-4, debias=True)
        assert result.converged and h.l1(result.histogram, histogram) < 0.005


def test_edges_that_the_blur_hides_are_not_vouched_for():
    box = (np.abs(np.arange(60) - 20) < 2) / 3
    with h.quietly():
        result = js.barycenter(COST, [box, np.roll(box, 8)], [3, 1], epsilon=4.5e-3, debias=True)
    assert result.status == js.Status.APPROXIMATE


@pytest.mark.parametrize("rho", [1.0, 100.0, 1e3, 1e4])
def test_unbalanced_at_a_large_rho(rho):
    measures = bells() * [[1], [5]]
    result = js.barycenter(COST, measures, epsilon=1e-3, rho=rho)
    expected = reference.barycenter(COST, measures, np.full(2, 0.5), 1e-3, min(rho, 1e3))
    assert result.converged and result.n_iter < 400 and h.l1(result.histogram, expected) < 2e-3
    assert rho == 1 or abs(result.histogram.sum() - 2.618) < 0.005


def test_input_points_without_weight_may_hold_any_value():
    measures, x = np.pad(bells(), ((0, 0), (0, 5))), np.r_[BINS, [-9999] * 5]
    padded, plain = (
        js.barycenter(js.PointCloud(z, BINS), m) for z, m in ((x, measures), (BINS, bells()))
    )
    assert_allclose(padded.epsilon, plain.epsilon, rtol=1e-4)
    assert h.l1(padded.histogram, plain.histogram) < 5e-4


def test_the_default_of_a_free_support_ignores_where_the_clouds_lie():
    x, y, start = np.random.default_rng(0).normal(size=(3, 100, 2))
    near, far = (js.free_barycenter([x, y + shift], init=start[:40]) for shift in (0, 10))
    assert_allclose(far.epsilon, near.epsilon, rtol=1e-4)
    assert_allclose(far.points, near.points + 5, atol=1e-2)
    assert 0.8 < np.std(far.points, axis=0).mean() < 1


@pytest.mark.parametrize("debias", [False, True])
def test_float32_inputs_get_no_float64_array_on_a_tpu(x64, debias):
    def loss(measures):
        return js.barycenter(js.Grid((24, 24)), measures, epsilon=2.0, debias=debias).histogram[
            0, 0
        ]

    measures = jax.ShapeDtypeStruct((2, 24, 24), np.float32)
    program = jax.export.export(jax.jit(jax.grad(loss)), platforms=["tpu"])(measures).mlir_module()
    assert not [line for line in program.splitlines() if "xf64>" in line]


@pytest.mark.optimised
def test_products_that_lose_too_much_leave_the_multiscale_start_whole():
    images = np.float32(data.sparse_images(256))
    found = js.barycenter(js.Grid((256, 256), 1 / 255), images, epsilon=2e-4)
    assert found.converged and found.n_iter < 55
