"""Costs that are never held: streamed, tiled, and refused when they would have to be."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import jaxscreen as js
from jaxscreen.core.kernel import Gibbs
from jaxscreen.geometry.costs import as_pytree
from jaxscreen.numerics import memory
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.scale import choose
from jaxscreen.scale.clouds.tiled import Tiled
from tests import helpers as h


def outputs(solver, x, y, a, b, **cloud):
    """A value that depends on every kind of result, with the Solution."""
    sol = solver(js.PointCloud(x, y, **cloud), a, b)
    return sol.objective + sol.transport_cost + jnp.vdot(sol.plan.project(y), x) / len(x), sol


def assert_same(first, second, tol):
    ((value, sol), gradient), ((wanted, reference), wanted_gradient) = first, second
    assert sol.status == reference.status
    assert_allclose([value, sol.epsilon], [wanted, reference.epsilon], rtol=tol)
    assert h.l1(h.dense(sol), h.dense(reference)) < tol
    assert h.l1(gradient, wanted_gradient) < 3 * tol * np.abs(wanted_gradient).sum()


@pytest.mark.parametrize(
    ("solver", "cost", "d"),
    [
        (js.sinkhorn, js.costs.cosine, 12),
        (functools.partial(js.sinkhorn, rho=(0.3, 2.0)), js.costs.sqeuclidean, 2),
        (functools.partial(h.SOLVERS["screenkhorn"], epsilon=0.1), js.costs.euclidean, 2),
    ],
    ids=["default epsilon", "unbalanced", "screenkhorn"],
)
def test_streaming_matches_the_dense_solve_and_its_gradient(solver, cost, d):
    found = (
        jax.jit(
            jax.value_and_grad(
                functools.partial(outputs, solver, cost=cost, chunk=chunk), has_aux=True
            )
        )(*h.clouds(d=d))
        for chunk in (7, None)
    )
    assert_same(*found, 3e-4)


def test_no_operation_on_a_large_cloud_holds_its_cost():
    n = 100_000
    points = jax.ShapeDtypeStruct((n, 5), np.float32)

    def everything(x, y):
        cloud = js.PointCloud(x, y, js.costs.cosine)
        value, (sol, *_) = js.divergence(cloud, return_solutions=True)
        rough = js.screenkhorn(cloud, budget=500, method="scaling")
        plan, bounds = sol.plan, js.certify(jax.lax.stop_gradient(sol))
        products = plan.project(y) + plan.matvec(y) + plan.rmatvec(x) + plan.marginals()[0][:, None]
        return value + products.sum(), (bounds.lower, bounds.upper, rough.transport_cost)

    assert h.temporary_bytes(jax.grad(everything, has_aux=True), points, points) < 4 * n * n / 30


@pytest.mark.quick
@pytest.mark.parametrize("dimension", [3, 20])
@pytest.mark.parametrize(
    ("cost", "metric"),
    [
        (js.costs.sqeuclidean, "sqeuclidean"),
        (js.costs.euclidean, "euclidean"),
        (js.costs.manhattan, "cityblock"),
        (js.costs.cosine, "cosine"),
    ],
)
def test_costs_match_scipy_far_from_the_origin(cost, metric, dimension):
    x, y = (np.float32(z + (metric != "cosine") * 1000) for z in h.clouds(0, 70, 9, dimension)[:2])
    cloud = js.PointCloud(jnp.asarray(x), jnp.asarray(y), cost)
    assert_allclose(choose.as_kernel(cloud).matrix(), cdist(x, y, metric), rtol=1e-5, atol=1e-6)


def uneven_clouds():
    x, y, a, b = (z.astype(np.float32) for z in h.clouds(1, 1500, 1111))
    a[::7], b[y[:, 0] > 1] = 0, 1e-9
    return x**2, y, a / a.sum(), b / b.sum()


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock"])
def test_the_skipped_mass_is_real_bounded_and_within_its_budget(metric):
    x, y, a, b = uneven_clouds()
    cost, epsilon = cdist(x, y, metric), np.float32(4e-2)
    g = (0.3 * np.sin(3 * y[:, 0]) + 0.2 * y[:, 1]).astype(np.float32)
    f = -epsilon * logsumexp((g - cost) / epsilon, axis=1, b=b)
    function = getattr(js.costs, metric.replace("cityblock", "manhattan"))

    @jax.jit
    def sweep(budget):
        kernel = Tiled.of(jnp.asarray(x), jnp.asarray(y), as_pytree(function))
        kernel = dataclasses.replace(kernel, budget=budget)
        at = jax.tree.map(jnp.asarray, Gibbs(f, g, epsilon, a, b))
        products = kernel.absorb(at).sweep(jnp.ones_like(at.b), lambda sums, _: 1 / sums, at.a)
        return products.rows, products.skipped / 2, kernel.softmin(at.g, epsilon, 1)

    sums, bound, softmin = sweep(np.float32(0.05))
    missing = a @ (1 - np.asarray(sums, float))
    assert 1e-5 < missing <= bound <= 0.05 and sums.min() > 0.95
    exact = -epsilon * logsumexp((g - cost) / epsilon, axis=1)
    assert_allclose(softmin, exact, atol=0.05 * epsilon)


def test_the_kernels_exponential_is_accurate_over_its_range():
    z = np.linspace(-86, 51, 10_001, dtype=np.float32)
    error = np.asarray(gibbs(z, 0 * z, 0 * z, np.float32(1))) / np.exp(z.astype(float)) - 1
    assert np.all(np.abs(error) < 3e-7 + 1e-7 * np.abs(z))
    ends = gibbs(np.float32([0, -89, -np.inf, np.nan]), np.float32(0), np.float32(0), np.float32(1))
    np.testing.assert_array_equal(ends, [1, 0, 0, np.nan])


@pytest.mark.parametrize(("rows", "sketched"), [(10**5, True), (10**7, False)])
def test_a_cloud_whose_sketch_cannot_fit_is_solved_without_one(rows, sketched):
    def cost(x, y):
        return js.sinkhorn(js.PointCloud(x, y), epsilon=0.1).transport_cost

    x, y = (jax.ShapeDtypeStruct((n, 8), np.float32) for n in (rows, 2000))
    assert (f"f32[{rows},64]" in str(jax.make_jaxpr(cost)(x, y))) == sketched


@pytest.mark.quick
def test_what_cannot_fit_is_refused_with_its_size_and_a_way_out():
    cloud = js.PointCloud(np.zeros((10**6, 2), np.float32))
    sparse = BCOO((np.ones(1, np.float32), np.zeros((1, 2), np.int32)), shape=(10**5, 10**5))
    for call, message in (
        (lambda: js.spar_sink(cloud, key=h.KEY), "17.4 GiB.*limit of 8 GiB.*`samples`"),
        (lambda: js.nys_sink(cloud, key=h.KEY, rank=1000), "GiB.*`rank`"),
        (lambda: js.low_rank(cloud, key=h.KEY, rank=1000), "GiB.*`rank`"),
        (lambda: js.greenkhorn(sparse), "37.3 GiB.*`sinkhorn`"),
        (lambda: js.memory_limit(0).__enter__(), "`gib`"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    plan = js.sinkhorn(*h.problem(dtype=np.float32), epsilon=0.1).plan
    with js.memory_limit(1e-6), pytest.raises(ValueError, match="`matvec`.*js.memory_limit"):
        plan.dense()
    assert plan.dense().shape == (h.N, h.M)


@functools.partial(jax.jit, static_argnums=1)
def kernel_of(x, cost):
    return choose.as_kernel(js.PointCloud(x, x + 1, getattr(js.costs, cost)))


@pytest.mark.parametrize(
    ("n", "d", "cost", "gib", "kind"),
    [
        (8_000, 3, "sqeuclidean", 8, "Dense"),
        (9_000, 3, "sqeuclidean", 8, "Tiled"),
        (11_000, 64, "sqeuclidean", 8, "Dense"),
        (12_000, 64, "sqeuclidean", 8, "Sketched"),
        (12_000, 384, "cosine", 8, "Dense"),
        (12_000, 20, "manhattan", 8, "Dense"),
        (12_000, 384, "cosine", 1, "Sketched"),
        (18_000, 384, "cosine", 64, "Dense"),
        (30_000, 384, "cosine", 64, "Sketched"),
        (4_000, 384, "cosine", 1e-6, "Dense"),
    ],
)
def test_a_cost_is_stored_if_that_is_faster_and_fits(monkeypatch, n, d, cost, gib, kind):
    monkeypatch.setattr(memory, "device_bytes", lambda: 32 * 2**30)
    with js.memory_limit(gib):
        kernel = kernel_of.eval_shape(jax.ShapeDtypeStruct((n, d), np.float32), cost)
    assert type(kernel).__name__ == kind
