"""The exact optimum, beside POT's network simplex in float64."""

import functools

import jax
import numpy as np
import ot
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h
from tests.sweep.plans import unmet_share

exact = functools.partial(js.wasserstein, rtol=0)


def drawn(rng, n, m):
    """A problem with ties, equal weights, zero weights, penalties or forbidden pairs."""
    cost = [
        rng.random((n, m)),
        rng.integers(0, 4, (n, m)),
        np.ones((n, m)),
        rng.normal(size=(n, m)) + 3,
        h.distances(rng.normal(size=(n, 2)), rng.normal(size=(m, 2))),
        np.abs(np.arange(n)[:, None] - np.arange(m)),
    ][rng.integers(6)] * 2.0 ** rng.integers(-20, 20)
    blocked = rng.random((n, m)) < rng.choice([0, 0, 0, 0.3, 0.8])
    kind = rng.integers(5)
    mass = 2.0 ** rng.integers(-10, 10)

    def weights(k):
        first = np.eye(k)[0]
        choices = np.ones(k), rng.random(k), rng.integers(0, 3, k) + first, rng.random(k) ** 12
        w = [*choices, np.arange(k) <= rng.integers(k)][kind]
        return mass * w / w.sum()

    return np.float32(np.where(blocked, np.inf, cost)), weights(n), weights(m)


def check(found, cost, a, b):
    """The value is POT's, the plan is a vertex that has it, and the duals prove it."""
    cost = np.asarray(cost, float)
    allowed = cost < 1e9 * np.median(np.abs(cost[cost < np.inf])) + 1e-9
    unit = np.abs(cost[allowed]).max(initial=0) or 1
    priced = np.where(allowed, cost / unit, 1e5)
    best = a.sum() * ot.emd(a / a.sum(), b / b.sum(), priced, 10**7)
    if found.status == js.Status.INFEASIBLE:
        assert found.upper == np.inf and best[~allowed].sum() > 1e-6 * a.sum()
        return
    assert found.status == js.Status.CONVERGED and best[~allowed].sum() < 2e-5 * a.sum()
    plan = np.zeros(cost.shape)
    np.add.at(plan, (found.plan.rows, found.plan.columns), found.plan.masses)
    assert plan.min() >= 0 and np.count_nonzero(plan) < sum(cost.shape)
    assert not plan[~allowed].any() and not plan[a == 0].any() and not plan[:, b == 0].any()
    f, g = np.asarray(found.f, float), np.asarray(found.g, float)
    assert np.all(f[:, None] + g <= cost + 3e-7 * (np.abs(f)[:, None] + np.abs(g) + unit))
    if best[~allowed].sum() < 1e-12 * a.sum():
        value = np.vdot(best[allowed], cost[allowed])
        floor = 1e-7 * unit * a.sum()  # the cost of a rounding of the weights
        assert h.marginal_error(plan, a, b) < 5e-6
        assert found.lower - 1e-7 * floor <= value <= found.upper + 1e-7 * floor
        values = found.lower, found.upper, np.vdot(plan[allowed], cost[allowed]), a @ f + b @ g
        assert_allclose(values, value, rtol=1e-5, atol=floor)


@pytest.mark.parametrize(("shape", "count"), [((14, 11), 4000), ((31, 40), 1000), ((130, 140), 60)])
def test_pots_optimum_on_drawn_problems(shape, count):
    rng = np.random.default_rng(0)
    problems = [drawn(rng, *shape) for _ in range(count)]
    batch = jax.device_get(jax.jit(jax.vmap(exact))(*map(np.stack, zip(*problems, strict=True))))
    for k, problem in enumerate(problems):
        check(jax.tree.map(lambda x, k=k: x[k], batch), *problem)
    assert np.mean(batch.status == js.Status.CONVERGED) > 0.7


def test_eager_calls_of_any_size_share_two_programs():
    rng = np.random.default_rng(1)
    shapes = [(1, 1), (1, 9), (7, 1), (64, 64), *rng.integers(65, 200, (12, 2))]
    with h.compilations() as seen, h.quietly():
        for shape in shapes:
            problem = drawn(rng, *map(int, shape))
            check(jax.device_get(exact(*problem)), *problem)
    assert len(seen) <= 2


@pytest.mark.parametrize("share", [0.2, 0.9])
def test_penalties_that_need_not_be_paid_cost_no_digits(share):
    cost, a, b = h.problem(0, 150, 170, np.float32)
    blocked = np.random.default_rng(0).random(cost.shape) < share
    expected = ot.emd2(a, b, np.where(blocked, 1e4, cost.astype(float)))
    for penalty in (1e6, 1e12, np.inf):
        found = exact(np.where(blocked, np.float32(penalty), cost), a, b)
        assert_allclose([found.lower, found.upper], expected, rtol=1e-5)


def test_a_measure_against_itself_costs_nothing():
    for n in (20, 150):
        x, _, a, _ = h.clouds(0, n)
        found = exact(h.distances(x, x[::-1]), a, a[::-1])
        assert found.converged and found.lower <= 0 <= found.upper < 1e-7
        assert_allclose(h.dense(found), np.diag(a)[:, ::-1], atol=1e-7)


def test_a_constant_in_a_wide_matrix_leaves_the_plan_alone():
    cost, a, b = h.problem()
    found = exact(cost + 1e9, a, b)
    assert h.l1(h.dense(found), ot.emd(a, b, cost)) < 1e-5
    assert_allclose([found.lower, found.upper, a @ found.f + b @ found.g], 1e9, rtol=1e-5)


def test_grids_sparse_costs_and_the_plans_methods():
    cost, a, b = h.problem()
    kept = np.random.default_rng(0).random(cost.shape) < 0.7
    found = exact(scipy.sparse.coo_array(cost * kept), a, b)
    expected = ot.emd(a, b, np.where(kept, cost, 1e4))
    plan = found.plan
    assert_allclose(plan.bcoo().todense(), expected, atol=1e-7)
    assert_allclose(plan.rmatvec(cost), expected.T @ cost, atol=1e-6)
    assert_allclose(plan.row_costs(), (expected * cost).sum(1), atol=1e-6)
    assert_allclose(plan.top_k(1)[0][:, 0], expected.max(1), atol=1e-7)
    assert expected[jax.device_get(plan.sample(h.KEY, 100))].all()
    bins = np.argwhere(np.ones((4, 6)))
    expected = ot.emd2(a, a[::-1].copy(), h.distances(bins, bins))
    assert_allclose(exact(js.Grid((4, 6)), a, a[::-1]).upper, expected, rtol=1e-5)


@pytest.mark.parametrize("rtol", [0, 1e-6])
def test_gradients_in_a_batch_with_a_bad_member(rtol):
    x, y, a, b = h.clouds()

    def upper(x, a):
        found = js.wasserstein(js.PointCloud(x, y), a, b, rtol=rtol)
        return found.upper, (found.status, found.plan.dense())

    both = jax.jit(jax.vmap(jax.value_and_grad(upper, (0, 1), has_aux=True)))
    (values, (status, plans)), (by_x, by_a) = both(np.stack([x, x]), np.stack([a, -a]))
    assert status.tolist() == [0, js.Status.INVALID_INPUT] and np.isnan(values[1])
    plan, log = ot.emd(a, b, h.distances(x, y), log=True)
    assert_allclose(plans[0], plan, atol=1e-6)
    assert_allclose(by_x[0], 2 * (a[:, None] * x - plan @ y), atol=1e-6)
    assert np.ptp(by_a[0] - log["u"]) < 1e-5


@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-5])
def test_a_tight_gap_is_always_reached(rtol):
    rng = np.random.default_rng(0)
    pixels = np.argwhere(np.ones((8, 8)))
    cost = h.distances(pixels, pixels)
    parts = np.where((pixels[:, None, 0] < 4) == (pixels[:, 0] < 4), cost, 1e4)
    for _ in range(5):
        a, b = rng.dirichlet(np.ones(32), (2, 2)).reshape(2, 64) / 2
        for given, priced in (cost, cost), (np.where(parts < 1e4, cost, np.inf), parts):
            found = js.wasserstein(given, a, b, rtol=rtol)
            assert found.converged and found.lower <= ot.emd2(a, b, priced) <= found.upper
            assert found.upper - found.lower <= rtol * found.upper
            assert h.marginal_error(h.dense(found), a, b) < 5e-6
            assert_allclose(np.vdot(h.dense(found), priced), found.upper, rtol=rtol)


def test_bad_and_infeasible_input():
    cost, a, b = h.problem()
    for arguments, message in (
        ((cost, a, 1.01 * b), "same total mass"),
        ((cost, -a, b), "`a` must be"),
        ((np.where(cost == cost.max(), np.nan, cost), a, b), "`cost` must not hold NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            exact(*arguments)
    with pytest.raises(ValueError, match="`rtol`"):
        js.wasserstein(cost, a, b, rtol=-1)
    with pytest.raises(ValueError, match="Raise `rtol`"):
        exact(js.PointCloud(np.zeros((100_000, 1))))
    cost[:-1, 1:] = np.inf
    with pytest.warns(js.ConvergenceWarning, match="INFEASIBLE"):
        assert exact(cost, a, b).upper == np.inf and unmet_share(cost, a, b) > 0.5


def test_ties_take_few_pivots():
    for cost in np.ones((150, 170)), np.random.default_rng(0).integers(0, 3, (150, 170)):
        found = exact(cost)
        assert found.converged and found.n_iter < 5 * sum(cost.shape)
