import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxscreen as js
from benchmarks import data
from tests import helpers as h

SHAPE, SPACING = (12, 20), (0.07, 0.05)


def points(shape=SHAPE, spacing=SPACING):
    return np.argwhere(np.ones(shape)) * np.asarray(spacing)


def wfr_matrix(x, eta, scale=1.0):
    angle = cdist(x, x) / (2 * eta)
    return np.where(angle < np.pi / 2, -scale * np.log(np.cos(angle) ** 2), np.inf)


def images(shape=SHAPE, seed=0):
    """Two histograms, each empty over a large part of the grid."""
    a, b = np.random.default_rng(seed).uniform(0.2, 1, (2, *shape))
    a[..., 2 * shape[-1] // 3 :], b[..., : shape[-1] // 4] = 0, 0
    return a / a.sum(), b / b.sum()


@pytest.mark.parametrize(
    ("shape", "spacing", "cost", "metric"),
    [
        (SHAPE, SPACING, js.costs.sqeuclidean, "sqeuclidean"),
        ((4, 5, 3), 0.2, js.costs.manhattan, "cityblock"),
        ((150,), 0.01, js.costs.sqeuclidean, "sqeuclidean"),
        ((5, 3, 6), 0.2, js.costs.euclidean, "euclidean"),
        ((5, 7), 0.2, lambda x, y: jnp.max(jnp.abs(x - y)), "chebyshev"),
    ],
)
def test_a_grid_is_its_dense_cost(x64, shape, spacing, cost, metric):
    (a, b), x = images(shape), points(shape, spacing)
    matrix = cdist(x, x, metric)
    sol = js.sinkhorn(js.Grid(shape, spacing, cost), a, b.ravel(), tol=1e-10)
    epsilon, a, b = 0.05 * matrix.std(), a.ravel(), b.ravel()
    plan = h.reference_plan(matrix, a, b, epsilon)
    assert_allclose(sol.epsilon, epsilon)
    assert h.l1(h.dense(sol), plan) < 1e-7
    assert_allclose(sol.transport_cost, np.sum(plan * matrix), rtol=1e-7)
    assert_allclose(sol.plan.matvec(x - 0.5), plan @ (x - 0.5), atol=1e-8)
    assert_allclose(
        sol.f, -epsilon * h.logsumexp((sol.g - matrix) / epsilon, b=b, axis=1), atol=1e-7
    )


def test_small_epsilon_in_float32_on_mostly_black_images():
    a, b = data.shifted_digits(2, 32)[3]
    x = points((32, 32), 1 / 31)
    sol = js.sinkhorn(js.Grid((32, 32), 1 / 31), a, b, epsilon=5e-5)
    assert sol.converged and h.all_finite(sol)
    assert h.marginal_error(h.dense(sol), a.ravel(), b.ravel()) < 1.5e-4
    assert_allclose(sol.transport_cost, ot.emd2(a.ravel(), b.ravel(), h.distances(x, x)), rtol=2e-3)


@pytest.mark.parametrize("name", ["sqeuclidean", "wfr"])
def test_gradients_are_those_of_the_point_cloud(x64, name):
    a, b = images()

    def loss(on_grid, a, spacing, eta):
        cost = js.costs.wfr(eta) if name == "wfr" else js.costs.sqeuclidean
        support = js.Grid(SHAPE, spacing, cost)
        support = support if on_grid else js.PointCloud(support.points, cost=cost)
        sol = js.sinkhorn(support, a.ravel(), b.ravel(), epsilon=0.05, rho=1.0, tol=1e-11)
        return sol.objective if name == "wfr" else sol.objective + sol.transport_cost

    gradient = jax.jit(jax.grad(loss, (1, 2, 3)), static_argnums=0)
    for got, expected in zip(
        *(gradient(k, a, np.array(SPACING), 0.25) for k in (True, False)), strict=True
    ):
        assert_allclose(got, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("cost", [js.costs.sqeuclidean, js.costs.wfr(15.0)])
def test_no_n_by_m_array(cost):
    image = jax.ShapeDtypeStruct((128, 128), np.float32)
    grid = js.Grid((128, 128), cost=cost)
    assert h.temporary_bytes(lambda a, b: js.sinkhorn(grid, a, b).f, image, image) < 4 * 128**4 / 10


def test_divergence_pairwise_and_sketches_take_grids():
    (a, b), grid, x = images(), js.Grid(SHAPE, SPACING), points()
    matrix = h.distances(x, x)
    terms = [
        h.objective(
            h.reference_plan(matrix, p.ravel(), q.ravel(), 0.05), matrix, p.ravel(), q.ravel(), 0.05
        )
        for p, q in ((a, b), (a, a), (b, b))
    ]
    assert_allclose(
        js.divergence(grid, a, b, epsilon=0.05), np.dot(terms, [1, -0.5, -0.5]), rtol=1e-3
    )
    table = js.pairwise(grid, np.stack([a, b]), epsilon=0.05).objective
    assert_allclose(table, [[terms[1], terms[0]], [terms[0], terms[2]]], rtol=1e-3)
    assert_allclose(
        js.spar_sink(
            grid, a, b, key=h.KEY, epsilon=0.05, samples=12_000, sampling="importance"
        ).objective,
        terms[0],
        rtol=0.02,
    )


def wfr_reference(matrix, a, b, epsilon, rho=1.0):
    rows, columns = a > 0, b > 0
    matrix, a, b = matrix[rows][:, columns], a[rows], b[columns]
    with np.errstate(all="ignore"):
        kernel, u, v = np.exp(-matrix / epsilon), np.ones(len(a)), np.ones(len(b))
        for _ in range(int(12 * rho / epsilon)):
            u = (a / (kernel @ v)) ** (rho / (rho + epsilon))
            v = (b / (u @ kernel)) ** (rho / (rho + epsilon))
    return np.sqrt(h.objective(u[:, None] * kernel * v, matrix, a, b, 0, rho))


@pytest.mark.quick
@pytest.mark.parametrize(("eta", "scale"), [(3.75, 1), (1.0, 1), (40.0, 1), (3.75, 1 / 12)])
def test_wfr_on_real_frames_matches_a_dense_float64_solve(eta, scale):
    a, b = data.echocardiogram(28)[[0, 12]]
    expected = wfr_reference(
        wfr_matrix(points((28, 28), 1), eta, scale), a.ravel(), b.ravel(), 0.01
    )
    grid = js.Grid((28, 28), cost=js.costs.wfr(eta, scale))
    assert_allclose(js.wfr_distance(grid, a, b, epsilon=0.01), expected, rtol=1e-3)


def test_wfr_on_clouds_and_through_a_sketch():
    x, _, a, b = h.clouds(n=300, m=300)
    cloud = js.PointCloud(x, cost=js.costs.wfr(0.2))
    expected = wfr_reference(wfr_matrix(x, 0.2), a, 2 * b, 0.1)
    assert_allclose(js.wfr_distance(cloud, a, 2 * b, epsilon=0.1), expected, rtol=1e-3)
    sketched = jax.tree_util.Partial(js.spar_sink, key=h.KEY, samples=20_000, sampling="importance")
    assert_allclose(
        js.wfr_distance(cloud, a, 2 * b, epsilon=0.1, solver=sketched), expected, rtol=0.03
    )
    with pytest.raises(ValueError, match="`a` must be finite"):
        js.wfr_distance(cloud, -a, b, epsilon=0.1)


def test_bad_grids():
    for build, name in (
        (lambda: js.Grid((3, 0)), "shape"),
        (lambda: js.Grid((3, 2.5)), "shape"),
        (lambda: js.Grid((3, 2), (1, 2, 3)), "spacing"),
        (lambda: js.costs.wfr(-1), "eta"),
        (lambda: js.sinkhorn(js.Grid((3, 2)), np.ones((2, 3))), "a"),
        (lambda: js.sinkhorn(js.Grid((3, 2), 0.0)), "spacing"),
    ):
        with pytest.raises(ValueError, match=f"`{name}`"):
            build()


@pytest.mark.parametrize("cost", [js.costs.sqeuclidean, js.costs.euclidean])
def test_a_result_on_either_kind_of_grid_can_be_serialised(cost):
    solve = jax.jit(lambda a: js.sinkhorn(js.Grid((3, 4), cost=cost), a, epsilon=1.0))
    result = jax.eval_shape(solve, np.full(12, 1 / 12, np.float32))
    exported = jax.export.export(jax.jit(lambda result: result))(result)
    assert jax.export.deserialize(exported.serialize()).out_tree == jax.tree.structure(result)
