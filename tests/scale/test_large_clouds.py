"""Small clouds forced onto the paths for large ones, against dense float64 solves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxscreen as js
from benchmarks import data
from jaxscreen.core.kernel import Gibbs
from jaxscreen.geometry.costs import as_pytree
from jaxscreen.scale.clouds import culling, draws, ordering, product, sketched, tiled, visiting
from jaxscreen.scale.clouds.tiled import Tiled
from tests import helpers as h

N, M = 650, 260
KINDS = "clusters", "heavy tails", "duplicates", "outliers", "weights"


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    """No other test uses these shapes, so no compiled program outlives the change."""
    monkeypatch.setattr(sketched, "MOST_COARSE", 256)
    with h.never_stored():
        yield


@pytest.fixture
def small_tiles(monkeypatch):
    """With these sizes, a few hundred points make many tiles, groups and chunks."""
    sizes = {"TILE": 16, "GROUP": 4, "CHUNK": 64, "STRATA": 16}
    sizes |= {"MOST_COARSE": 128, "_FEWEST_COLUMNS": 256, "_GROUPS_AT_ONCE": 2}
    for module in (culling, draws, ordering, product, sketched, tiled, visiting):
        for name in sizes.keys() & vars(module).keys():
            monkeypatch.setattr(module, name, sizes[name])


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
def outputs(dense, x, y, a, b, rho, epsilon, tol, of_objective):
    """The Solution, its plan, and the gradients of its cost or of its objective."""

    def loss(x, y):
        cost = ((x[:, None] - y) ** 2).sum(-1) if dense else js.PointCloud(x, y)
        sol = js.sinkhorn(cost, a, b, epsilon=epsilon, rho=rho, tol=tol)
        return jnp.where(of_objective, sol.objective, sol.transport_cost), sol

    slopes, sol = jax.grad(loss, (0, 1), has_aux=True)(x, y)
    return sol, sol.plan.dense(), slopes


def compared(given, rho, epsilon, tol, rtol):
    """The Solution on the cloud, its plan, and the float64 Solution on the matrix."""
    d = given[0].shape[1]
    sol, plan, slopes = jax.device_get(outputs(False, *given, rho, epsilon, tol, False))
    with jax.enable_x64():
        # With zeros as further coordinates, all the references share one program.
        points = (np.pad(np.float64(z), ((0, 0), (0, 10 - d))) for z in given[:2])
        true = jax.device_get(outputs(True, *points, *given[2:], rho, epsilon, 1e-8, False))
    exact, true_plan, true_slopes = true
    assert sol.status == exact.status == js.Status.CONVERGED
    assert type(sol.plan.kernel) is (Tiled if d == 3 else sketched.Sketched)
    assert_allclose(
        [sol.transport_cost, sol.objective],
        [exact.transport_cost, exact.objective],
        rtol=rtol,
    )
    assert h.l1(plan, true_plan) < 5e-4 * true_plan.sum()
    for slope, true_slope in zip(slopes, true_slopes, strict=True):
        assert h.l1(slope, true_slope[:, :d]) < 3e-3 * np.abs(true_slope).sum()
    return sol, np.float64(plan), exact


@pytest.mark.parametrize(("kind", "rho"), [*((k, np.inf) for k in KINDS), ("clusters", 3.0)])
@pytest.mark.parametrize("d", [3, 10], ids=["tiled", "sketched"])
def test_values_plans_and_gradients(small_tiles, kind, rho, d):
    # A value may be off by `tol` times the spread of the potentials, which distant points widen.
    rtol = 1e-3 if kind in ("clusters", "outliers") else 3e-4
    compared(drawn(kind, d), rho, 0.01 * d**1.5, 2e-5, rtol)


@pytest.mark.parametrize("rho", [np.inf, 0.1])
def test_skipping_tiles_with_empty_and_light_points(small_tiles, rho):
    x, y, a, b = h.clouds(1, N, M, 3)
    x[:, 2], y[:, 2] = 0, 0
    a[::7], b[y[:, 0] > 1] = 0, 1e-9
    a, b = a / a.sum(), b / b.sum()
    sol, plan, exact = compared((np.float32(x**2), np.float32(y), a, b), rho, 5e-4, 3e-5, 1e-3)
    assert_allclose(sol.f, exact.f, atol=5e-4 / 20)
    if rho == np.inf:
        assert h.marginal_error(plan, a, b) - 1e-6 <= sol.marginal_error <= 3e-5


def test_the_objective_on_tiles_has_the_gradient_of_its_plan(small_tiles):
    x, y, a, b = drawn("heavy tails", 3)
    slope = outputs(False, x, y, a, b, np.inf, 0.2, 1e-4, True)[2][0]
    expected = 2 * (a[:, None] * x - h.reference_plan(h.distances(x, y), a, b, 0.2) @ y)
    assert h.l1(slope, expected) < 3e-3 * np.abs(expected).sum()


def test_a_cost_without_forbidden_pairs_is_never_infeasible():
    x, y, *_ = drawn("clusters", 3)
    with pytest.warns(js.ConvergenceWarning, match="MAX_ITER|STALLED"):
        js.sinkhorn(h.distances(x, y), tol=1e-9, max_iter=1000)


def test_sketches_save_passes_and_progress_counts_them(capsys):
    x, y = data.unit_scale(*data.digits(1024))
    plain = js.sinkhorn(data.squared_distances(x, y), epsilon=3e-3)
    sol = js.sinkhorn(js.PointCloud(x, y), epsilon=3e-3, progress=True)
    assert (
        sol.converged
        and sol.n_iter < plain.n_iter / 3
        and h.l1(h.dense(sol), h.dense(plain)) < 2e-3
    )
    last = capsys.readouterr().err.strip().split("\r")[-1]
    assert last.startswith(f"sinkhorn: {sol.n_iter} steps") and "1,024 columns" in last


def test_a_long_thin_shape_needs_few_passes():
    x, y = map(np.float32, data.two_shapes(3000))
    # The kernel's rounding counts for 0.9e-4 here, which leaves the passes an error of 1e-4.
    sol = js.sinkhorn(js.PointCloud(x, y), epsilon=1e-4, tol=1.4e-4)
    assert sol.converged and sol.n_iter <= 16
    plan = h.dense(sol)
    assert h.l1(plan.sum(0), 1 / 3000) + h.l1(plan.sum(1), 1 / 3000) < 2e-4


@pytest.mark.parametrize("d", [3, 12])
def test_heavy_tails_need_few_passes(d):
    """The coarse problem must hold their outliers."""
    for seed in range(3):
        x, y = map(np.float32, data.heavy_tails(1024, d, seed))
        sol = js.sinkhorn(js.PointCloud(x, y), epsilon=0.05)
        assert sol.converged and sol.n_iter <= 25


def test_a_batch_of_large_clouds(small_tiles):
    x, y, a, b = drawn("clusters", 3)
    batch = np.stack([x, x[::-1] + 0.1])
    found = jax.jit(jax.vmap(lambda x: js.sinkhorn(js.PointCloud(x, y), tol=4e-5).objective))(batch)
    exact = [js.sinkhorn(h.distances(z, y), tol=4e-5).objective for z in batch]
    assert_allclose(found, exact, rtol=3e-4)


@jax.jit
def sketches_of(row):
    """20,000 sketches of a row: drawn from bundles, and merged from its two halves."""
    seeds = jnp.arange(20_000)
    block = jnp.tile(row, (seeds.size, 1))
    width = row.size // 2
    chances = draws.priorities(seeds, width)
    left = draws.Draws.of(block[:, :width], chances)
    right = draws.Draws.of(block[:, width:], chances)
    right = right._replace(columns=right.columns + width)
    return draws.draw(block, jnp.ones_like(row), seeds), left.merged(right, ~seeds)


def test_a_draw_is_unbiased():
    row = np.float32(np.random.default_rng(0).random(1536) ** 8)
    for columns, sums in sketches_of(row):
        mean = np.bincount(np.ravel(columns), np.ravel(sums), 1536) / 20_000
        assert h.l1(mean, row) < 0.03 * row.sum()


@pytest.mark.parametrize("apart", [1, 32, 512, 768])
def test_two_heavy_pairs_are_both_kept(apart):
    row = np.full(1536, 1e-8, np.float32)
    row[[5, 5 + apart]] = 0.98, 0.02
    for columns, sums in jax.device_get(sketches_of(row)):
        for column in (5, 5 + apart):
            kept = np.sum(sums * (columns == column), axis=(1, 2))
            assert np.mean(np.isclose(kept, row[column], rtol=1e-3)) > 0.999


def test_bounds_in_two_levels_and_in_both_modes(small_tiles):
    rng, epsilon = np.random.default_rng(0), np.float32(2e-4)
    x, y = (np.float32(rng.random((k, 2)) * [5, 1]) for k in (300, 1000))
    cost, g, b = h.distances(x, y), np.float32(0.1 * np.sin(y[:, 0])), np.ones(1000, np.float32)
    f = np.float32(-epsilon * logsumexp((g - cost) / epsilon, axis=1))
    columns = np.c_[b, y[:, 1]]

    @jax.jit
    def found(x, y):
        def kernel(y):
            return Tiled.of(x, y, as_pytree(js.costs.sqeuclidean))

        def sums(y):
            return kernel(y).apply(Gibbs(f, g, epsilon, 1 + 0 * f, b), columns, 1)

        pulled = jax.grad(lambda y: sums(y)[:, 1].sum())(y)
        return *jax.jvp(sums, (y,), (jnp.ones_like(y),)), pulled, kernel(y).minimum(g, 1)

    sums, slopes, pulled, least = found(x, y)
    plan = np.exp((f[:, None].astype(float) + g - cost) / epsilon)
    forces = 2 * plan[..., None] * (x[:, None] - y)
    assert_allclose(sums, plan @ columns, rtol=5e-4)
    assert_allclose(slopes * epsilon, forces.sum(2) @ columns, atol=2e-4)
    assert_allclose(pulled * epsilon, forces.sum(0) * columns[:, 1:], atol=2e-4)
    assert_allclose(least, (cost - g).min(1), atol=1e-6)


def test_the_error_counts_the_rounding_of_the_kernel(small_tiles):
    x, y, a, b = (np.float32(z) for z in h.clouds(2, N, M, 3))
    x[:, 2], y[:, 2] = 0, 1
    for tol, status in ((2e-4, js.Status.CONVERGED), (2e-5, js.Status.APPROXIMATE)):
        sol = outputs(False, x, y, np.float64(a), np.float64(b), np.inf, 5e-4, tol, False)[0]
        at = jax.tree.map(np.float64, sol.plan.scaled())
        kernel = sol.plan.kernel
        gains = at.f[:, None] + at.g - h.distances(kernel.x, kernel.y)
        true = h.marginal_error(at.a[:, None] * np.exp(gains / at.epsilon) * at.b, a, b)
        assert sol.status == status
        assert_allclose(sol.marginal_error, true, rtol=0.3)
