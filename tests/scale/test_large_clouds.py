"""Small clouds forced onto the paths for large ones, against dense float64 solves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxscreen.scale.sketches.model import draw
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxscreen as js
from benchmarks import data
from jaxscreen.core.kernel import Gibbs
from jaxscreen.geometry.costs import as_pytree
from jaxscreen.scale import choose
from jaxscreen.scale.clouds import culling, sketched
from jaxscreen.scale.clouds.draws import draw
from jaxscreen.scale.clouds.tiled import Tiled
from tests import helpers as h

N, M = 2600, 520
KINDS = "clusters", "heavy tails", "duplicates", "outliers", "weights"


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(choose, "DENSE_LIMIT", 0)
    monkeypatch.setattr(sketched, "MOST_COARSE", 256)


def drawn(kind, d):
    rng = np.random.default_rng(0)
    x, y, a, b = rng.normal(size=(N, d)), rng.normal(size=(M, d)), np.ones(N), np.ones(M)
    if kind == "clusters":
        centres = 2 * rng.normal(size=(5, d))
        x, y = (0.3 * z + centres[rng.integers(5, size=len(z))] for z in (x, y))
    elif kind == "heavy tails":
        x, y = np.exp(x / 1.5), np.exp(y / 1.5)
    elif kind == "duplicates":
        x, y = x[np.arange(N) % 50], y[np.arange(M) % 37]
    elif kind == "outliers":
        x[:3], y[:2] = 12 * x[:3], 12 * y[:2]
    else:
        a, b = 10 ** rng.uniform(-10, 0, N), 10 ** rng.uniform(-10, 0, M)
    return np.float32(x), np.float32(y), a / a.sum(), b / b.sum()


@functools.partial(jax.jit, static_argnums=0)
def outputs(dense, x, y, a, b, rho):
    def loss(x, y):
        cost = ((x[:, None] - y) ** 2).sum(-1) if dense else js.PointCloud(x, y)
        epsilon, tol = 0.01 * x.shape[1] ** 1.5, 1e-8 if dense else 2e-5
        sol = js.sinkhorn(cost, a, b, epsilon=epsilon, rho=rho, tol=tol)
        return sol.transport_cost, (sol.status, sol.objective, sol.plan.dense(), sol.n_iter)

    return jax.value_and_grad(loss, (0, 1), has_aux=True)(x, y)


@pytest.mark.parametrize(("kind", "rho"), [*((k, np.inf) for k in KINDS), ("clusters", 3.0)])
@pytest.mark.parametrize("d", [3, 10], ids=["tiled", "sketched"])
def test_values_plans_and_gradients(kind, rho, d):
    given = drawn(kind, d)
    (cost, found), slopes = jax.device_get(outputs(False, *given, rho))
    with jax.enable_x64():
        (exact, wanted), true_slopes = jax.device_get(outputs(True, *map(np.float64, given), rho))
    assert found[0] == wanted[0] == js.Status.CONVERGED
    # A value may be off by `tol` times the spread of the potentials, which distant points widen.
    distant = kind in ("clusters", "outliers")
    assert_allclose([cost, found[1]], [exact, wanted[1]], rtol=1e-3 if distant else 3e-4)
    assert h.l1(found[2], wanted[2]) < 5e-4 * wanted[2].sum()
    for slope, true in zip(slopes, true_slopes, strict=True):
        assert h.l1(slope, true) < 3e-3 * np.abs(true).sum()


def test_an_outlier_does_not_magnify_rounding_in_the_gradient():
    test_values_plans_and_gradients("outliers", np.inf, 10)


def test_a_cost_without_forbidden_pairs_is_never_infeasible():
    x, y, *_ = drawn("clusters", 3)
    with pytest.warns(js.ConvergenceWarning, match="MAX_ITER|STALLED"):
        js.sinkhorn(h.distances(x, y), tol=1e-9, max_iter=1000)


def test_sketches_save_passes_and_progress_shows_each(capsys):
    x, y = data.unit_scale(*data.digits(1000))
    plain = js.sinkhorn(data.squared_distances(x, y), epsilon=3e-3)
    sol = js.sinkhorn(js.PointCloud(x, y), epsilon=3e-3, progress=True)
    assert (
        sol.converged
        and sol.n_iter < plain.n_iter / 3
        and h.l1(h.dense(sol), h.dense(plain)) < 2e-3
    )
    assert capsys.readouterr().err.count("1,024 columns") >= sol.n_iter


def test_a_long_thin_shape_needs_few_passes():
    x, y = map(np.float32, data.two_shapes(3000))
    sol = js.sinkhorn(js.PointCloud(x, y), epsilon=1e-4)
    assert sol.converged and sol.n_iter <= 16
    plan = h.dense(sol)
    assert h.l1(plan.sum(0), 1 / 3000) + h.l1(plan.sum(1), 1 / 3000) < 2e-4


def test_a_batch_of_large_clouds():
    x, y, a, b = drawn("clusters", 3)
    batch = np.stack([x, x[::-1] + 0.1])
    found = jax.jit(jax.vmap(lambda x: js.sinkhorn(js.PointCloud(x, y), tol=4e-5).objective))(batch)
    exact = [js.sinkhorn(h.distances(z, y), tol=4e-5).objective for z in batch]
    assert_allclose(found, exact, rtol=3e-4)


def test_a_draw_is_unbiased():
    row = np.float32(np.random.default_rng(0).random(1536) ** 8)
    columns, sums = draw(jnp.tile(row, (20_000, 1)), jnp.ones(1536), jnp.arange(20_000))
    mean = np.bincount(np.ravel(columns), np.ravel(sums), 1536) / 20_000
    assert h.l1(mean, row) < 0.03 * row.sum()


def test_bounds_in_two_levels_and_in_forward_mode(monkeypatch):
    monkeypatch.setattr(culling, "_GROUPS_AT_ONCE", 2)
    rng, epsilon = np.random.default_rng(0), np.float32(2e-4)
    x, y = (np.float32(rng.random((k, 2)) * [5, 1]) for k in (1100, 5000))
    cost, g, b = h.distances(x, y), np.float32(0.1 * np.sin(y[:, 0])), np.ones(5000, np.float32)
    f = np.float32(-epsilon * logsumexp((g - cost) / epsilon, axis=1))

    @jax.jit
    def found(x, y):
        def kernel(y):
            return Tiled.of(x, y, as_pytree(js.costs.sqeuclidean))

        def sums(y):
            return kernel(y).apply(Gibbs(f, g, epsilon, 1 + 0 * f, b), b, 1)

        return *jax.jvp(sums, (y,), (jnp.ones_like(y),)), kernel(y).minimum(g, 1)

    sums, slopes, least = found(x, y)
    plan = np.exp((f[:, None].astype(float) + g - cost) / epsilon)
    assert_allclose(sums, plan.sum(1), rtol=5e-4)
    assert_allclose(slopes * epsilon, 2 * (plan * (x[:, None] - y).sum(2)).sum(1), atol=2e-4)
    assert_allclose(least, (cost - g).min(1), atol=1e-6)
