import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxscreen as js
from benchmarks import data
from jaxscreen.scale.sketches.sampling import sample_product
from tests import helpers as h

published = functools.partial(js.spar_sink, sampling="importance")


def rates(cost, a, b, samples, epsilon, sampling="importance", rho=None):
    """Equations 7, 9 and 11."""
    scores = np.sqrt(np.outer(a, b)) if sampling == "importance" else np.ones(cost.shape)
    if rho:
        scores = np.outer(a, b) ** (rho / (2 * rho + epsilon)) * np.exp(-cost / (2 * rho + epsilon))
    return np.minimum(1, samples * scores / scores.sum())


@pytest.mark.parametrize(
    ("samples", "options"),
    [
        (60, {}),
        (330, {}),
        (150, {"sampling": "uniform"}),
        (200, {"rho": 0.2}),
        (149, {}),
        (331, {}),
        (50, {"weights": False}),
        (590, {"weights": False}),
    ],
)
def test_sketch_has_the_papers_probabilities_and_is_unbiased(samples, options):
    cost, a, b = h.problem(n=70, m=9)
    a, b, draws = a**3 / np.sum(a**3), b**3 / np.sum(b**3), 4000
    # Default weights for the columns have a sampler of their own. The odd budgets use them.
    given, b = (None, np.full(9, 1 / 9)) if samples % 2 else (b, b)
    options = dict(options)
    given = a, given
    if not options.pop("weights", True):  # so do default weights on both sides
        given, a, b = (), np.full(70, 1 / 70), np.full(9, 1 / 9)

    def draw(key):
        sol = published(cost, *given, key=key, epsilon=0.5, samples=samples, **options)
        return jnp.exp(-sol.plan.kernel.matrix() / 0.5), (sol.plan.kernel.cost < np.inf).sum()

    sketches, stored = map(np.asarray, jax.lax.map(draw, jax.random.split(h.KEY, draws)))
    p, kernel = rates(cost, a, b, samples, 0.5, **options), np.exp(-cost / 0.5)
    assert (stored == (sketches > 0).sum((1, 2))).all(), "a pair was stored twice"
    noise = np.sqrt(p * (1 - p) / draws)
    assert (np.abs((sketches > 0).mean(0) - p) <= 4.5 * noise + 1e-3).all()
    assert (np.abs(sketches.mean(0, dtype=float) / kernel - 1) <= 4.5 * noise / p + 1e-3).all()
    assert_allclose(stored.mean(), p.sum(), rtol=3e-3)


def test_a_sample_of_several_blocks_has_its_rates_and_its_products():
    n, m, samples = 3000, 2500, 300_000
    _, _, a, b = h.clouds(n=n, m=m)

    @jax.jit
    def draw(rates, shares):
        pattern, kept = sample_product(h.KEY, rates, shares, m, samples)
        product, pull = jax.vjp(lambda v: pattern.product(1.0 * kept, v, 1), shares)
        return pattern.rows, pattern.columns, kept, product, pull(rates)[0]

    rows, columns, kept, product, pulled = jax.device_get(draw(samples * a, b))
    counts = np.zeros((n, m))
    np.add.at(counts, (rows[:, None], columns), kept)
    assert counts.max() == 1
    for axis, expected in ((1, samples * a), (0, samples * b)):
        assert (np.abs(counts.sum(axis) - expected) < 5 * np.sqrt(expected)).all()
    assert_allclose(product, counts @ b, rtol=1e-5)
    assert_allclose(pulled, samples * a @ counts, rtol=1e-5)


@pytest.mark.parametrize("rho", [None, 0.5])
def test_solution_is_that_of_the_sketched_problem(x64, rho):
    cost, a, b = h.problem()
    sol = published(
        cost, a, b, key=h.KEY, epsilon=0.1, samples=300, rho=rho, regularizer="entropy", tol=1e-11
    )
    plan, p = h.dense(sol), rates(cost, a, b, 300, 0.1, rho=rho)
    sketched = np.where(plan > 0, cost + 0.1 * np.log(p), np.inf)
    assert h.l1(plan, h.reference_plan(sketched, a, b, 0.1, rho or np.inf, "entropy")) < 1e-8
    assert h.l1(sol.plan.bcoo().todense(), plan) < 1e-14
    assert_allclose(
        sol.objective, h.objective(plan, sketched, a, b, 0.1, rho, "entropy"), rtol=1e-10
    )
    assert_allclose(sol.transport_cost, np.sum(plan * cost), rtol=1e-10)


@functools.cache
def scenario(name):
    x, a, b = data.scenario(name, 1000)
    return js.PointCloud(x), a, b


# The regulariser changes no balanced plan. With one for all scenarios, they share their programs.
sinkhorn = functools.partial(js.sinkhorn, regularizer="entropy")
spar_sink = functools.partial(published, regularizer="entropy")


def test_objective_is_free_of_the_bias_in_algorithm_3():
    cloud, a, b = scenario("C1")
    exact = sinkhorn(cloud, a, b, epsilon=0.1).objective
    with h.quietly():
        sol = spar_sink(cloud, a, b, key=h.KEY, epsilon=0.1)
    plan, cost = h.dense(sol), h.distances(cloud.x, cloud.x)
    papers = h.objective(plan, cost, a, b, 0.1, regularizer="entropy")
    bias = -0.1 * np.sum(h.xlogy(plan, rates(cost, a, b, int(8 * np.log(1000) ** 4), 0.1)))
    assert bias > 0.1
    assert_allclose(papers - sol.objective, bias, rtol=1e-3)
    assert abs(sol.objective - exact) < bias / 20


@pytest.mark.parametrize("name", ["C1", "C3"])
def test_importance_sampling_beats_uniform(name):
    exact = sinkhorn(*scenario(name), epsilon=0.1).transport_cost

    def error(sampling):
        solve = functools.partial(spar_sink, *scenario(name), epsilon=0.1, sampling=sampling)
        with h.quietly():
            return np.mean(
                [abs(solve(key=k).transport_cost / exact - 1) for k in jax.random.split(h.KEY, 8)]
            )

    assert error("importance") < error("uniform") / 5


@pytest.mark.parametrize("sampling", ["importance", "uniform"])
@pytest.mark.parametrize("epsilon", [0.1, 0.01, 0.003])
def test_infeasible_sketches_end_early_with_finite_values(sampling, epsilon):
    cloud, a, b = scenario("C3")
    for key in jax.random.split(h.KEY, 3):
        with pytest.warns(js.ConvergenceWarning, match="INFEASIBLE.*samples"):
            sol = spar_sink(cloud, a, b, key=key, epsilon=epsilon, sampling=sampling)
        plan = h.dense(sol)
        assert h.all_finite(sol) and sol.n_iter < 400
        assert_allclose(sol.marginal_error, h.marginal_error(plan, a, b), rtol=1e-2)
        assert sol.marginal_error >= a[plan.sum(1) == 0].sum()


@pytest.mark.parametrize("samples", [h.N * h.M, 1e15])
def test_a_budget_of_every_pair_is_sinkhorn(samples):
    cost, a, b = h.problem()
    sol = published(cost, a, b, key=jax.random.PRNGKey(0), epsilon=0.05, samples=samples)
    assert h.l1(h.dense(sol), h.reference_plan(cost, a, b, 0.05)) < 5e-4


def test_more_than_2_to_the_31_pairs_in_memory_of_the_sketch():
    n, samples = 50_000, 1_000_000
    x = np.random.default_rng(0).random((n, 2), np.float32)

    def solve(x):
        sol = published(js.PointCloud(x, x + 1), key=h.KEY, samples=samples, max_iter=3)
        return sol.plan.bcoo(), sol.epsilon

    program = jax.jit(solve).lower(x).compile()
    plan, epsilon = program(x)
    indices = np.asarray(plan.indices)
    indices = indices[indices[:, 0] < n]
    assert program.memory_analysis().temp_size_in_bytes < 100 * samples
    assert_allclose(len(indices), samples, rtol=0.01)
    assert_allclose(np.histogram2d(*indices.T, 4, [(0, n)] * 2)[0], samples / 16, rtol=0.02)
    assert_allclose(epsilon, 0.05 * h.distances(x[:2000], x[-2000:] + 1).std(), rtol=0.05)


@pytest.mark.parametrize(
    "options", [{"samples": 0}, {"samples": "many"}, {"sampling": "best"}, {"key": 0}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        published(*h.problem(), **{"key": h.KEY, **options})


def test_top_k_ranks_a_light_row_and_puts_absent_pairs_last():
    cost = h.distances(np.c_[[0.0, 1, 9]], np.c_[[0.0, 1, 2]])
    pairs = np.array([[0, 0], [0, 1], [1, 1], [1, 2], [2, 1], [2, 2]])
    sparse = BCOO((np.float32(cost[tuple(pairs.T)]), pairs), shape=(3, 3))
    values, columns = js.sinkhorn(sparse, epsilon=0.05, rho=0.1).plan.top_k(3)
    assert (values[2] == 0).all() and (values[:, 2] == 0).all() and values[0, 0] > values[0, 1]
    np.testing.assert_array_equal(columns[:, :2], [[0, 1], [1, 2], [2, 1]])
