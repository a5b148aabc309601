import functools

import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from benchmarks import data
from tests import helpers as h
from tests.quadratic import reference

X, _, A, B = h.clouds(0, d=3)
Y = np.random.default_rng(1).random((h.M, 2)) * [1.4, 0.7]
SOURCE, TARGET = h.distances(X, X), h.distances(Y, Y)
LINEAR = h.distances(X[:, :2], Y)
SKEWED = SOURCE + np.random.default_rng(2).random(SOURCE.shape), TARGET + 0.5 * Y[:, :1]
CLOUDS = js.PointCloud(X), js.PointCloud(Y)


def check_stationary(sol, a, b, rho, *costs, close=2e-3):
    """The values are those of the plan, and the plan is the best for its own gradient."""
    plan, epsilon = h.dense(sol), float(sol.epsilon)
    assert sol.converged
    # The sum is a difference of terms of this size, which float32 rounds.
    size = plan.sum(1) @ costs[0] ** 2 @ plan.sum(1) + plan.sum(0) @ costs[1] ** 2 @ plan.sum(0)
    # A cloud's factors have terms of the whole space's size, even if the plan lies in a corner.
    size = max(size, plan.sum() ** 2 * np.mean(costs[0] ** 2) / 10)
    assert_allclose(sol.transport_cost, reference.energy(plan, *costs), rtol=1e-4, atol=1e-6 * size)
    assert_allclose(sol.objective, reference.objective(plan, a, b, epsilon, rho, *costs), rtol=3e-4)
    best = h.reference_plan(
        reference.gradient(plan, *costs), a, b, epsilon, rho or np.inf, tol=1e-7
    )
    assert h.l1(plan, best) < close * plan.sum()


def test_a_turned_and_shuffled_shape_is_matched_back():
    rng, x = np.random.default_rng(0), data.spiral(200)
    for _ in range(3):
        order, turn = rng.permutation(len(x)), np.linalg.qr(rng.normal(size=(3, 3)))[0]
        y = (x @ turn + 50)[np.argsort(order)]
        sol = js.gromov(js.PointCloud(x), js.PointCloud(y), epsilon=js.relative(2e-3))
        assert sol.converged and (h.dense(sol).argmax(1) == order).mean() > 0.97


@pytest.mark.parametrize("directed", [False, True])
def test_a_relabelled_graph_is_matched_back(directed):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        edges, order = rng.random((60, 60)) < 0.1, rng.permutation(60)
        edges = edges if directed else edges | edges.T
        sol = js.gromov(edges[order][:, order], edges)
        assert sol.converged and (h.dense(sol).argmax(1) == order).all()


def test_the_default_start_leaves_the_product_plan_between_symmetric_spaces():
    angles = 2 * np.pi * np.arange(h.N) / h.N
    ring = np.c_[np.cos(angles), np.sin(angles)]
    for points in (ring, ring * [1, 0.5], np.c_[angles, 0 * angles]):
        solve = functools.partial(
            js.gromov, *[js.PointCloud(points)] * 2, epsilon=js.relative(0.02)
        )
        stalled = solve(init=np.full((h.N, h.N), h.N**-2.0), epsilon=js.relative(0.5))
        assert solve().transport_cost < stalled.transport_cost / 10


@pytest.mark.parametrize("costs", [(SOURCE, TARGET), SKEWED], ids=["symmetric", "asymmetric"])
@pytest.mark.parametrize("linear", [None, LINEAR], ids=["plain", "fused"])
def test_plans_agree_with_pot_from_the_same_start(costs, linear):
    start, settings = np.outer(A, B), {"epsilon": 0.03, "tol": 1e-11, "stopThr": 1e-12}
    sol = js.gromov(*costs, A, B, epsilon=0.03, linear=linear, alpha=0.7, init=start)
    if linear is None:
        expected = ot.gromov.entropic_gromov_wasserstein(*costs, A, B, G0=start, **settings)
    else:
        fused = ot.gromov.entropic_fused_gromov_wasserstein
        expected = fused(linear, *costs, A, B, alpha=0.7, G0=start, **settings)
    assert h.l1(h.dense(sol), expected) < 2e-3
    check_stationary(sol, A, B, None, *costs, linear, 0.7)


FACTORS = [np.random.default_rng(k).random((h.N, 3)) for k in (3, 4)]
FORMS = {
    "clouds": (*CLOUDS, js.PointCloud(X[:, :2], Y), SOURCE, TARGET),
    "cloud and matrix": (CLOUDS[0], SKEWED[1], LINEAR, SOURCE, SKEWED[1]),
    "matrix and cloud": (SKEWED[0], CLOUDS[1], js.PointCloud(X[:, :2], Y), SKEWED[0], TARGET),
    "factors": (js.Factored(*FACTORS), CLOUDS[1], LINEAR, FACTORS[0] @ FACTORS[1].T, TARGET),
    "grid and streamed": (
        js.Grid((4, 6), 0.2),
        js.PointCloud(Y, cost=js.costs.euclidean, chunk=5),
        LINEAR,
        h.distances(*[js.Grid((4, 6), 0.2).points] * 2),
        np.sqrt(TARGET),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_cost(form):
    source, target, linear, *matrices = FORMS[form]
    sol = js.gromov(source, target, A, B, epsilon=0.02, linear=linear, alpha=0.8)
    check_stationary(sol, A, B, None, *matrices, LINEAR, 0.8)


def test_relaxed_marginals_at_any_mass():
    for mass in (1e-3, 1, 1e3):
        for rho in (0.02, 1.0, (0.3, np.inf)):
            a, b, epsilon = mass * A, 2 * mass * B, 0.03 * max(mass, 1) ** np.isinf(rho).any()
            sol = js.gromov(*CLOUDS, a, b, epsilon=epsilon, rho=rho)
            check_stationary(sol, a, b, rho, SOURCE, TARGET, close=5e-3)
    tight, balanced = (js.gromov(*CLOUDS, A, B, epsilon=0.03, rho=rho) for rho in (1e7, None))
    assert h.l1(h.dense(tight), h.dense(balanced)) < 2e-3
    assert_allclose(tight.objective, balanced.objective, rtol=1e-4)


@pytest.mark.parametrize("clouds", [True, False])
def test_padding_units_and_constants_do_not_matter(clouds):
    a = np.where(np.arange(h.N) < 20, A, 0) / A[:20].sum()

    def solve(filling, unit=1.0, constant=0.0):
        x, y = np.where(a[:, None] > 0, unit * X, filling) + constant, unit * Y
        if clouds:
            return js.gromov(js.PointCloud(x), js.PointCloud(y), a, B)
        return js.gromov(h.distances(x, x) + constant, h.distances(y, y) + constant, a, B)

    plain = solve(0.5)
    for unit, sol in (
        (1, solve(1e12)),
        (1e4, solve(0, 1e4)),
        (1e-4, solve(1, 1e-4)),
        (1, solve(0, 1, 300)),
    ):
        assert sol.converged and h.all_finite(sol) and h.l1(h.dense(sol), h.dense(plain)) < 3e-3
        assert_allclose(sol.objective / unit**4, plain.objective, rtol=3e-4)


@pytest.mark.parametrize("form", ["clouds", "matrices", "relaxed"])
def test_gradients(x64, form):
    @jax.jit
    @jax.value_and_grad
    def loss(p, fields):
        a, b = (w if form == "relaxed" else w / w.sum() for w in (p["a"], p["b"]))
        spaces = [x if form == "matrices" else js.PointCloud(x) for x in (p["x"], p["y"])]
        options = {k: p[k] for k in ("epsilon", "linear", "alpha", "rho") if k in p}
        sol = js.gromov(*spaces, a, b, tol=1e-10, **options)
        return fields[0] * sol.objective + fields[1] * sol.transport_cost

    x, y = SKEWED if form == "matrices" else (X, Y)
    given = {"x": x, "y": y, "a": A, "b": B, "linear": LINEAR}
    given |= {"epsilon": np.array(0.05), "alpha": np.array(0.8)}
    given |= {"rho": np.array(0.5)} if form == "relaxed" else {}
    for fields in np.eye(2):
        rng, gradient = np.random.default_rng(0), loss(given, fields)[1]
        for key, value in given.items():
            towards = 1e-4 * value * rng.normal(size=value.shape)
            plus, minus = (loss(given | {key: value + s * towards}, fields)[0] for s in (1, -1))
            change = (float(plus) - float(minus)) / 2
            assert_allclose(
                np.vdot(gradient[key], towards), change, 1e-4, err_msg=f"{key} {fields}"
            )


def test_a_batch_with_padding_and_a_bad_member():
    x, a = js.pad([X, X[:15], X * np.nan])
    batch = jax.jit(jax.vmap(lambda x, a: js.gromov(js.PointCloud(x), CLOUDS[1], a, B)))(x, a)
    assert batch.status.tolist() == [0, 0, js.Status.INVALID_INPUT] and np.isnan(batch.objective[2])
    for k, points in enumerate((X, X[:15])):
        plan = np.asarray(batch.plan.dense()[k, : len(points)], float)
        cost = h.distances(points, points)
        assert_allclose(batch.transport_cost[k], reference.energy(plan, cost, TARGET), rtol=1e-4)
        uniform, gradient = (
            np.full(len(points), 1 / len(points)),
            reference.gradient(plan, cost, TARGET),
        )
        assert (
            h.l1(plan, h.reference_plan(gradient, uniform, B, float(batch.epsilon[k]), tol=1e-7))
            < 2e-3
        )


@pytest.mark.parametrize(
    "solver",
    [
        functools.partial(js.spar_sink, key=h.KEY, samples=12_000, sampling="importance"),
        functools.partial(js.low_rank, key=h.KEY, rank=20),
    ],
    ids=["spar_sink", "low_rank"],
)
def test_the_papers_solvers_align_two_shapes(solver):
    x, y = data.two_shapes(200)
    clouds = js.PointCloud(x), js.PointCloud(y)
    sol = js.gromov(*clouds, solver=solver)
    plan, source, target = h.dense(sol), h.distances(x, x), h.distances(y, y)
    squares = np.mean(source**2) + np.mean(target**2)
    assert sol.converged and h.marginal_error(plan, *np.full((2, 200), 1 / 200)) < 1e-4
    assert_allclose(sol.transport_cost, squares - 2 * np.vdot(source @ plan @ target, plan), 2e-3)
    assert sol.transport_cost < (squares - 2 * source.mean() * target.mean()) / 6


@pytest.mark.parametrize(
    "solver", [js.sinkhorn, functools.partial(js.low_rank, key=h.KEY, rank=10)]
)
def test_large_clouds_need_no_array_of_all_pairs(solver):
    def solve(x, y):
        linear = js.PointCloud(x[:, :2], y)
        return js.gromov(js.PointCloud(x), js.PointCloud(y), linear=linear, solver=solver).objective

    shapes = (jax.ShapeDtypeStruct((20_000, d), np.float32) for d in (3, 2))
    assert h.temporary_bytes(solve, *shapes) < 20_000**2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": LINEAR}, "`source` must be square"),
        ({"target": np.zeros(3)}, "`target` must be an"),
        ({"target": np.where(TARGET > 1, np.inf, TARGET)}, "`source` and `target` must be finite"),
        ({"linear": LINEAR.T}, "`linear` must have shape"),
        ({"alpha": 1.5}, "`alpha`"),
        ({"a": 2 * A}, "same total mass"),
        ({"epsilon": -1}, "`epsilon`"),
        ({"epsilon": 0, "rho": 1}, "`rho` needs a positive `epsilon`"),
        ({"starts": 0}, "`starts`"),
        ({"starts": 2}, "`key`"),
        ({"init": LINEAR.T}, "`init` must be a plan of shape"),
        ({"init": -LINEAR}, "`init` must be a finite, non-negative plan"),
        ({"solver": functools.partial(js.sinkhorn, tol=1)}, "`solver` must leave tol"),
    ],
)
def test_bad_input_names_its_argument(change, message):
    given = {"source": SOURCE, "target": TARGET, "a": A, "b": B, "linear": LINEAR, "init": LINEAR}
    with pytest.raises(ValueError, match=message):
        js.gromov(**given | {"epsilon": 0.03} | change)


def test_running_out_of_steps_warns():
    with pytest.warns(js.ConvergenceWarning, match="gromov ended with status MAX_ITER"):
        assert js.gromov(*CLOUDS, A, B, epsilon=0.03, max_iter=2).n_iter == 2
