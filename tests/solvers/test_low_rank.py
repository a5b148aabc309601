import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import kl_div

import jaxscreen as js
from benchmarks import data
from jaxscreen.core.dense import Dense
from jaxscreen.solvers.low_rank.model import Factors, Model
from jaxscreen.solvers.low_rank.projection import Projection
from tests import helpers as h

KEYS = jax.random.split(h.KEY, 10)


@pytest.mark.parametrize(
    ("least", "inner"),
    [(0.0, None), (0.3, None), (0.0, np.array([0.2, 0.3, 0.5]))],
    ids=["IBP", "Dykstra", "fixed"],
)
def test_projection_matches_a_general_solver(x64, least, inner):
    rng, (_, _, a, b) = np.random.default_rng(0), h.clouds(n=5, m=4)
    xi = (
        rng.uniform(0.1, 1, (3, 5)) * [[0.2], [1], [1]],
        rng.uniform(0.1, 1, (3, 4)),
        np.array([0.05, 0.5, 1]),
    )

    def unpack(z):
        return z[:15].reshape(3, 5), z[15:27].reshape(3, 4), z[27:] if inner is None else inner

    def violations(z):
        q, r, g = unpack(z)
        return np.r_[
            q.sum(0) - a,
            r.sum(0) - b,
            (q.sum(1) - g)[: 3 if inner is None else 2],
            (r.sum(1) - g)[:2],
        ]

    size = 30 if inner is None else 27
    general = minimize(
        lambda z: sum(kl_div(x, y).sum() for x, y in zip(unpack(z), xi, strict=True)),
        np.full(size, 0.2),
        method="SLSQP",
        bounds=([(1e-9, 1)] * 27 + [(max(least, 1e-9), 1)] * 3)[:size],
        constraints={"type": "eq", "fun": violations},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    expected = unpack(general.x)
    assert not least or expected[2].min() == pytest.approx(least), "the bound must be active"

    @jax.jit
    def project():
        bounds = (jnp.float64(least), jnp.inf) if inner is None else (inner, inner)
        model = Model(Dense(jnp.zeros((5, 4))), 0.0, jnp.r_[a, b], *bounds)
        projection = Projection(model, Factors(jnp.log(np.hstack(xi[:2]))), jnp.log(xi[2]))
        factors, *_ = projection.absorb(jnp.zeros((2, 3))).solve(jnp.float64(1e-11))
        return model.weights * jnp.exp(factors.log_shares)

    assert_allclose(project(), np.hstack(expected[:2]), atol=2e-6)


@pytest.mark.parametrize("form", ["cloud", "matrix"])
def test_separated_clusters_give_the_block_plan(form):
    rng, labels = np.random.default_rng(0), np.repeat(range(3), 10)
    x, y = (
        np.array([[0, 0], [8, 0], [0, 8]])[labels] + rng.normal(0, 0.3, (30, 2)) for _ in range(2)
    )
    for unit in (1, 1000):
        cost = (
            js.PointCloud(x * unit**0.5, y * unit**0.5)
            if form == "cloud"
            else unit * h.distances(x, y)
        )
        for key in KEYS:
            sol = js.low_rank(cost, key=key, rank=3)
            assert sol.converged and h.l1(h.dense(sol), (labels[:, None] == labels) / 300) < 2e-3


def test_the_anchor_cost_is_solved_exactly_from_most_keys():
    costs = [data.anchor_cost(200, 5, seed) for seed in range(6)]
    ratios = np.array(
        [
            [js.low_rank(c, key=k, rank=5).transport_cost / ot.emd2([], [], c) for k in KEYS]
            for c in costs
        ]
    )
    assert 1 - 1e-4 < ratios.min() < ratios.max() < 1.01
    assert np.mean(ratios < 1 + 3e-4) > 0.9


@pytest.mark.parametrize("init", ["clusters", "rank2", "random"])
def test_every_start_leaves_the_trivial_fixed_point(init):
    x, y = data.mixtures(300)
    cost = h.distances(x, y)
    exact = ot.emd2([], [], cost)
    sol = js.low_rank(js.PointCloud(x, y), key=h.KEY, rank=10, init=init)
    assert sol.converged and exact < sol.transport_cost < exact + 0.12 * (cost.mean() - exact)


def test_factors_obey_their_constraints_and_give_the_objective(x64):
    x, y, a, b = h.clouds()
    cost, cloud = h.distances(x, y), js.PointCloud(x, y)
    for options in ({"min_inner": 0.24}, {"min_inner": 0}, {"inner": [1, 2, 3, 4]}):
        sol = js.low_rank(cloud, 2 * a, 2 * b, key=h.KEY, rank=4, epsilon=0.01, tol=1e-8, **options)
        q, r, g = (np.asarray(x) / 2 for x in (sol.plan.q, sol.plan.r, sol.plan.g))
        assert sol.converged and sol.f is None
        assert_allclose(np.r_[q.sum(1), r.sum(1), q.sum(0), r.sum(0)], np.r_[a, b, g, g], atol=1e-8)
        assert g.min() >= options.get("min_inner", 0) - 1e-12
        entropy = -sum(np.sum(h.xlogy(x, x) - x) for x in (q, r, g))
        assert_allclose(
            sol.objective / 2, np.sum(cost * ((q / g) @ r.T)) - 0.01 * entropy, rtol=1e-6
        )
    assert_allclose(g, [0.1, 0.2, 0.3, 0.4])


@pytest.mark.parametrize("epsilon", [0.0, 0.03])
def test_gradients_match_finite_differences(x64, epsilon):
    x, y, a, b = h.clouds()
    given, rng = {"x": x, "a": a, "epsilon": np.float64(epsilon)}, np.random.default_rng(0)

    def loss(v):
        sol = js.low_rank(
            js.PointCloud(v["x"], y),
            v["a"] / v["a"].sum(),
            b,
            key=h.KEY,
            rank=2,
            epsilon=v["epsilon"],
            tol=1e-13,
        )
        smooth = (v["epsilon"] > 0) * jnp.vdot(sol.plan.matvec(y), x)
        return sol.objective + sol.transport_cost + smooth

    h.check_gradient(loss, given, rng, step=1e-3, rtol=1e-2)


def test_memory_is_linear_for_clouds():
    points = jax.ShapeDtypeStruct((100_000, 2), np.float32)
    gradient = jax.grad(lambda x, y: js.low_rank(js.PointCloud(x, y), key=h.KEY, rank=10).objective)
    assert h.temporary_bytes(gradient, points, points) < 30 * 4 * 10 * 200_000


def test_squared_euclidean_factors_are_exact_and_serve_any_solver():
    x, y, a, b = h.clouds(d=3)
    factors = js.factorize(js.PointCloud(x + 100, y + 100))
    assert factors.left.shape == (h.N, 5)
    assert_allclose(factors.left @ factors.right.T, h.distances(x, y), atol=5e-5)
    assert (
        h.l1(
            h.dense(js.sinkhorn(factors, a, b, epsilon=0.1)),
            h.reference_plan(h.distances(x, y), a, b, 0.1),
        )
        < 1e-3
    )


@pytest.mark.parametrize("rank", [5, 20])
def test_lr_distance_is_close_to_the_truncated_svd(rank):
    x, y = data.mixtures(600)
    cost = cdist(x, y)
    best = np.linalg.norm(np.linalg.svd(cost, compute_uv=False)[rank:])
    for key in KEYS[:3]:
        factors = js.factorize(js.PointCloud(x, y, js.costs.euclidean), rank=rank, key=key)
        assert best <= np.linalg.norm(factors.left @ factors.right.T - cost) < 2 * best


def test_lr_distance_reads_few_entries():
    points = jax.ShapeDtypeStruct((100_000, 2), np.float32)

    def factor(x):
        return js.factorize(js.PointCloud(x, cost=js.costs.euclidean), rank=10, key=h.KEY)

    assert (
        jax.jit(factor).lower(points).cost_analysis()["flops"] < 100_000**2 * 5
    )  # every entry takes at least 6


def test_bad_input():
    cost, a, b = h.problem()
    for options, name in (
        ({"rank": 0}, "rank"),
        ({"inner": [1, 2]}, "inner"),
        ({"min_inner": 0.5}, "min_inner"),
        ({"init": "best"}, "init"),
    ):
        with pytest.raises(ValueError, match=f"`{name}`"):
            js.low_rank(cost, a, b, **{"key": h.KEY, "rank": 4, **options})
    with pytest.raises(ValueError, match="`cost` must be finite.*sinkhorn"):
        js.low_rank(np.where(cost > 1, np.inf, cost), a, b, key=h.KEY, rank=4)
    with pytest.raises(ValueError, match="`rank`"):
        js.factorize(cost)
    with pytest.raises(ValueError, match="`left` and `right`"):
        js.Factored(cost, cost.T)
