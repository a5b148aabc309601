"""Grids large enough for bands, matrix products and coarse starts, against dense float64 solves."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import jaxscreen as js
from benchmarks import data
from benchmarks.workloads.grids import scores_of, swept_error
from jaxscreen.core.kernel import Gibbs
from jaxscreen.scale.choose import as_kernel
from tests import helpers as h

SHAPE, SPACING = (51, 41), np.array([1.0, 1.25])
POINTS = np.argwhere(np.ones(SHAPE)) * SPACING
GRID, COST = js.Grid(SHAPE, SPACING), cdist(POINTS, POINTS, "sqeuclidean")
KINDS = {"photographs": data.grey_photographs, "shapes": data.shapes, "black": data.sparse_images}


@pytest.fixture(autouse=True)
def bands_on_any_grid():
    with h.tuned(small_grid=0, whole_lines=0, stored_lines=0):
        yield


def pair(kind):
    images = KINDS[kind](51)[[0, -1], :, 5:46].reshape(2, -1)
    return images / images.sum(1, keepdims=True)


@jax.jit
def outputs(a, b, epsilon):
    def loss(a):
        sol = js.sinkhorn(GRID, a, b, epsilon=epsilon, tol=1e-5)
        return sol.transport_cost, (sol.status, sol.objective, sol.plan.project(POINTS), sol.g)

    return jax.value_and_grad(loss, has_aux=True)(a)


def dense_outputs(a, b, epsilon, g):
    """The same in float64, by Newton's method. The start `g` only saves it steps."""
    cost, bins, b, g = COST[:, b > 0], POINTS[b > 0], b[b > 0], np.float64(g[b > 0])
    for _ in range(6):
        f = -epsilon * h.log_sums((g - cost) / epsilon + np.log(b), 1)
        shares = b * np.exp(np.maximum((f[:, None] + g - cost) / epsilon, -200))
        root = np.sqrt(a)[:, None] * shares
        missed = b - a @ shares
        hessian = cho_factor(np.diag(a @ shares) - root.T @ root + np.outer(b, b))
        if np.abs(missed).sum() < 1e-8:
            break
        g += epsilon * cho_solve(hessian, missed)
    assert np.abs(missed).sum() < 1e-8
    by_row = np.sum(shares * cost, 1)
    slope = by_row - shares @ cho_solve(hessian, a @ (shares * (cost - by_row[:, None])))
    # The library scales both sides to their mean mass.
    slope += (a @ by_row) / 2 - a @ slope
    return a @ by_row, a @ f + b @ g, shares @ bins, slope


@pytest.mark.parametrize("epsilon", [2.0, 60.0])
@pytest.mark.parametrize("kind", KINDS)
def test_values_maps_and_gradients_are_those_of_the_dense_cost(kind, epsilon):
    a, b = pair(kind)
    (cost, (status, objective, moved, g)), gradient = jax.device_get(outputs(a, b, epsilon))
    *values, images, slope = dense_outputs(a, b, epsilon, g)
    assert status == js.Status.CONVERGED
    assert_allclose([cost, objective], values, rtol=1e-4)
    assert a @ np.abs(moved - images).sum(1) < 0.01 and np.abs(moved - images).max() < 0.5
    assert a @ np.abs(gradient - slope) < 2e-3 * (a @ np.abs(slope))
    assert np.abs(gradient - slope).max() < 0.02 * np.abs(slope).max()


@pytest.mark.parametrize(
    ("shape", "metric"),
    [((70, 33), "cityblock"), ((9, 50, 6), "sqeuclidean"), ((52, 52), "sqeuclidean")],
)
def test_sums_and_minima_for_potentials_whose_map_jumps(shape, metric):
    rng, x = np.random.default_rng(0), np.argwhere(np.ones(shape))
    cost = cdist(x, x, metric)
    function = js.costs.manhattan if metric == "cityblock" else js.costs.sqeuclidean
    kernel = as_kernel(js.Grid(shape, np.float32(1), function))
    weights = rng.random(len(x)) * (np.abs(x[:, 1] - shape[1] / 2) > shape[1] / 4)
    g = np.float32(cost.max() / 8 * np.sin(x @ rng.random(len(shape)) / 9))
    vector = rng.normal(size=(len(x), 2))

    @jax.jit
    def found(epsilon, f, scores):
        at = Gibbs(f, g, epsilon, weights, weights)
        sums = [kernel.apply(at, vector, 1, priced) for priced in (False, True)]
        return *sums, kernel.softmin(scores, epsilon, 1), kernel.minimum(scores, 1)

    for epsilon in (0.1, 3.0, 1000.0):
        scores = np.where(weights > 0, g, -np.inf)
        f = np.float32(-epsilon * logsumexp((scores - cost) / epsilon, axis=1))
        plan = np.exp((f[:, None] + scores.astype(float) - cost) / epsilon) * weights
        sums, priced, soft, least = found(np.float32(epsilon), f, scores)
        assert_allclose(sums, plan @ vector, atol=3e-5 + 1e-8 * cost.max() / epsilon)
        assert_allclose(priced, (plan * cost) @ vector, atol=3e-5 * cost.max())
        assert_allclose(soft, f, atol=1e-5 * epsilon + 1e-4, rtol=1e-6)
        assert_allclose(least, (cost - scores).min(1), atol=1e-4)


def test_derivatives_in_epsilon_and_the_spacing(x64):
    a, b = data.sparse_images(20)[[0, -1]].reshape(2, -1)

    def loss(dense, spacing, epsilon):
        grid = js.Grid((20, 20), spacing)
        cost = js.PointCloud(grid.points) if dense else grid
        sol = js.sinkhorn(cost, a, 2 * b, epsilon=epsilon, rho=300.0, tol=1e-9)
        return sol.objective + sol.transport_cost

    both = jax.jit(jax.value_and_grad(loss, (1, 2)), static_argnums=0)
    jax.tree.map(
        functools.partial(assert_allclose, rtol=1e-6), *(both(k, SPACING, 3.0) for k in (0, 1))
    )


def test_an_independent_sweep_confirms_the_reported_error_and_the_bounds_hold():
    a, b = data.grey_photographs(98)  # large enough for two coarser grids
    sol = js.sinkhorn(js.Grid((98, 98)), a, b, epsilon=1.0)
    error = swept_error(scores_of(sol, a.shape), a, b, 1.0, lines=98)
    assert sol.converged and abs(error - sol.marginal_error) < 3e-6
    bounds = js.certify(sol)
    assert sol.transport_cost - 2 < bounds.lower < sol.transport_cost < bounds.upper + 0.1


@jax.jit
def barycenter(measures, weights, rho, init):
    return js.barycenter(GRID, measures, weights, epsilon=8.0, rho=rho, init=init)


def plain_barycenter(measures, epsilon, tau):
    """Textbook iterations in float64. The kernel is the Kronecker product of those of the axes."""
    axes = (step * np.arange(size)[:, None] for size, step in zip(SHAPE, SPACING, strict=True))
    down, across = (np.exp(-h.distances(x, x) / epsilon) for x in axes)

    def blurred(v):
        return (down @ v.reshape(-1, *SHAPE) @ across).reshape(v.shape)

    v, power = np.ones_like(measures), 1 / (1 + tau)
    for _ in range(1500):
        sums = blurred((measures / blurred(v)) ** power)
        q = np.mean(sums ** (1 - power), 0) ** (1 / (1 - power)) if tau else np.sqrt(sums.prod(0))
        v = (q / sums) ** power
    return q


@pytest.mark.parametrize(("kind", "rho"), [*((kind, np.inf) for kind in KINDS), ("shapes", 400.0)])
def test_barycenters_and_their_warm_starts(kind, rho):
    measures, halves = pair(kind), np.full(2, 0.5)

    def solve(measures, weights=halves, init=None):
        return barycenter(measures, weights, rho, init)

    result = solve(measures)
    assert result.converged
    assert h.l1(result.histogram, plain_barycenter(measures, 8.0, 8.0 / rho)) < 1e-3
    again = solve(measures, init=result)
    nearby = solve(measures, halves + [-0.05, 0.05], init=result)
    assert again.n_iter <= 3 and h.l1(again.histogram, result.histogram) < 3e-4
    assert h.l1(nearby.histogram, solve(measures, halves + [-0.05, 0.05]).histogram) < 1e-3


def test_a_debiased_barycenter_of_translates_and_its_gradient():
    bump = np.exp(-((POINTS - [25, 25]) ** 2).sum(1) / 30).reshape(SHAPE)
    measures = np.stack([np.roll(bump, k, 0) for k in (-8, 8)]) / bump.sum()
    result = js.barycenter(GRID, measures, epsilon=2.0, debias=True)
    assert h.l1(result.histogram, bump / bump.sum()) < 5e-3

    def mean_row(share):
        q = js.barycenter(GRID, measures, [1 - share, share], epsilon=2.0).histogram
        return q.ravel() @ POINTS[:, 0]

    assert_allclose(jax.jit(jax.grad(mean_row))(0.3), 16, rtol=2e-3)


def test_a_start_of_another_kind_is_refused():
    earlier = js.barycenter(js.Grid((9,)), np.eye(9)[[0, 8]], epsilon=1.0)
    for init in (earlier, earlier.histogram):
        with pytest.raises(ValueError, match="`init` must be"):
            js.barycenter(js.Grid((9,)), np.eye(9)[:3], init=init)
