"""Barycenters without entropy: on a line, and with a support that moves."""

import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h

N = 20
LINE = js.Grid((N,), 0.1)
WEIGHTS = np.array([0.21, 0.33, 0.46])
COSTS = {
    2: js.costs.sqeuclidean,
    1: js.costs.manhattan,
    1.5: js.costs.per_axis(lambda s, t: abs(s - t) ** 1.5),
}


def spectra(seed, empty=0.3):
    rng = np.random.default_rng(seed)
    measures = rng.random((3, N)) ** 4 * (rng.random((3, N)) >= empty)
    return measures / measures.sum(1, keepdims=True)


def objective(cost, measures, weights, histogram):
    histogram = np.asarray(histogram, float)
    return weights @ [ot.emd2(p, histogram / histogram.sum(), cost) for p in measures]


@pytest.mark.parametrize("power", COSTS)
def test_on_a_line_it_has_the_value_of_the_linear_program(power):
    """The bins are unsorted, and two of them coincide."""
    for seed, weights in enumerate([WEIGHTS, np.ones(3) / 3, np.array([0.5, 0, 0.5])] * 2):
        x = np.random.default_rng(seed).normal(size=N)
        x[3] = x[7]
        cost, measures = np.abs(x[:, None] - x) ** power, spectra(seed)
        found = js.barycenter(js.PointCloud(x, cost=COSTS[power]), 5 * measures, weights, epsilon=0)
        best = ot.lp.barycenter(measures.T, cost, weights)
        assert found.converged and found.histogram.min() >= 0
        assert_allclose(found.histogram.sum(), 5, rtol=1e-6)
        values = (objective(cost, measures, weights, q) for q in (found.histogram, best))
        assert_allclose(*values, rtol=1e-5)


def test_ties_are_shared_equally():
    found = js.barycenter(LINE, np.eye(N)[[2, 5, 0]], [1, 1, 0], epsilon=0)
    assert_allclose(found.histogram, np.eye(N)[[3, 4]].mean(0))


def test_many_bins_keep_their_digits():
    """The barycenter of a shape and its translate is the shape in between."""
    shape = np.pad(np.random.default_rng(0).random(50_000) ** 4, (0, 50_000))
    found = js.barycenter(js.Grid(shape.shape), [shape, np.roll(shape, 40_000)], epsilon=0)
    assert h.l1(found.histogram, np.roll(shape, 20_000)) < 1e-6 * shape.sum()


def test_the_gradient_on_a_line(x64):
    def loss(given):
        measures = given["measures"] / given["measures"].sum(1, keepdims=True)
        return np.sin(np.arange(N)) @ js.barycenter(LINE, measures, WEIGHTS, epsilon=0).histogram

    h.check_gradient(loss, {"measures": spectra(0, 0)}, np.random.default_rng(0), 1e-7, 1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": js.Grid((4, 5))}, "`epsilon=0` needs bins on a line"),
        ({"cost": np.ones((N, N))}, "`epsilon=0` needs bins on a line"),
        ({"cost": js.Grid((N,), cost=js.costs.wfr(3.0))}, "convex"),
        ({"rho": 1.0}, "`rho` needs a positive `epsilon`"),
        ({"measures": np.full((3, N), np.nan)}, "`measures` must be finite"),
    ],
)
def test_what_has_no_exact_method_is_refused_before_anything_compiles(change, message):
    with h.compilations() as compiled, pytest.raises(ValueError, match=message):
        js.barycenter(**{"cost": LINE, "measures": spectra(0), "epsilon": 0, **change})
    assert not compiled


def test_a_concave_cost_or_a_bad_histogram_spoils_only_its_member():
    @jax.jit
    @jax.vmap
    def solve(power, measures):
        line = js.Grid((N,), 0.1, lambda x, y: abs(x - y).sum() ** power)
        return js.barycenter(line, measures, WEIGHTS, epsilon=0)

    found = solve(np.array([2, 0.5, 2]), np.stack([spectra(0), spectra(0), -spectra(0)]))
    assert found.status.tolist() == [js.Status.CONVERGED] + 2 * [js.Status.INVALID_INPUT]
    expected = js.barycenter(LINE, spectra(0), WEIGHTS, epsilon=0).histogram
    assert_allclose(found.histogram[0], expected, atol=1e-6)
    assert np.isnan(found.histogram[1:]).all()


X, Y, A, B = h.clouds()
START = X[:7] + 0.1


def test_free_points_agree_with_pot():
    found = js.free_barycenter([X, Y], [A, B], [0.3, 0.7], init=START, epsilon=0)
    start = START - START.mean(0) + 0.3 * A @ X + 0.7 * B @ Y
    expected = ot.lp.free_support_barycenter([X, Y], [A, B], start, weights=np.array([0.3, 0.7]))
    assert found.converged and found.epsilon == 0
    assert_allclose(found.points, expected, atol=1e-5)


def test_free_points_under_another_cost_are_medians():
    shifts = np.array([0.0, 0.01, 0.05])[:, None, None]
    found = js.free_barycenter(START + shifts, cost=js.costs.euclidean, epsilon=0)
    assert found.converged
    assert_allclose(found.points, START + 0.01, atol=1e-3)


def test_the_gradient_of_free_points(x64):
    def loss(given):
        masses = [given[k] / given[k].sum() for k in "ab"]
        clouds = [given["x"], Y]
        options = {"init": START, "support_weights": given["support"], "epsilon": 0, "tol": 1e-9}
        found = js.free_barycenter(clouds, masses, given["weights"], **options)
        return np.sin(np.arange(14)) @ found.points.ravel()

    given = {"x": X, "a": A, "b": B, "weights": np.array([0.3, 0.7]), "support": A[:7]}
    h.check_gradient(loss, given, np.random.default_rng(0), 1e-7, 1e-5)


def test_exact_free_points_refuse_rho_and_nan():
    with pytest.raises(ValueError, match="`rho` needs a positive `epsilon`"):
        js.free_barycenter([X, Y], epsilon=0, rho=1.0)
    with pytest.raises(ValueError, match="`clouds` must be finite"):
        js.free_barycenter([X, np.nan * Y], epsilon=0)
