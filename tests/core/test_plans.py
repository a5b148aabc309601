"""What pipelines do with a plan, on every kind of plan."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chisquare

import jaxscreen as js
from tests import helpers as h

X, Y, A, B = h.clouds()
A[3] = 0
A /= A.sum()
BINS = np.argwhere(np.ones((4, 6)))
CLOUD, COST = js.PointCloud(X, Y), h.distances(X, Y)


def solved(name, cost=CLOUD, b=B):
    return h.SOLVERS[name](cost, A, b, epsilon=0.2)


PLANS = {
    name: (functools.partial(solved, name), COST)
    for name in ("sinkhorn", "spar_sink", "nys_sink", "low_rank")
} | {
    "distant": (
        lambda: js.sinkhorn(js.PointCloud(X, Y + 50), A, B, epsilon=0.2),
        h.distances(X, Y + 50),
    ),
    "rounded": (lambda: js.certify(solved("screenkhorn")), COST),
    "grid": (
        lambda: solved("sinkhorn", js.Grid((4, 6), 0.3), A[::-1]),
        h.distances(BINS, BINS) * 0.09,
    ),
    "stencil": (
        lambda: solved("sinkhorn", js.Grid((4, 6), 0.3, js.costs.euclidean), A[::-1]),
        np.sqrt(h.distances(BINS, BINS)) * 0.3,
    ),
}


@pytest.mark.parametrize("name", PLANS)
def test_samples_largest_entries_and_row_costs(name):
    result, cost = PLANS[name][0](), PLANS[name][1]
    plan, dense, count = result.plan, h.dense(result), 40_000
    assert_allclose(plan.row_costs(), (dense * cost).sum(1), rtol=2e-4, atol=1e-9)
    values, columns = plan.top_k(3)
    assert_allclose(values, -np.sort(-dense)[:, :3], rtol=2e-4, atol=1e-9)
    assert_allclose(np.take_along_axis(dense, np.asarray(columns), 1), values, rtol=2e-4, atol=1e-9)

    seen, expected = np.zeros(dense.shape), count * dense / dense.sum()
    np.add.at(seen, jax.device_get(plan.sample(h.KEY, count)), 1)
    often = expected > 5
    cells = (np.append(x[often], x[~often].sum() + 1) for x in (seen, expected))
    assert not seen[dense == 0].any() and chisquare(*cells).pvalue > 1e-3


def test_none_of_them_builds_the_plan():
    n = 20_000
    points = jax.ShapeDtypeStruct((n, 6), np.float32)

    def everything(x, y):
        sol = js.sinkhorn(js.PointCloud(x, y, chunk=32), epsilon=js.relative(0.1, "mean"))
        return sol.plan.sample(h.KEY, n), sol.plan.top_k(5), sol.plan.row_costs(), sol.transport(y)

    assert h.temporary_bytes(everything, points, points) < 4 * n * n / 30


@pytest.mark.parametrize("offset", [0, 1e6])
def test_the_map_extends_the_projection(offset):
    sol, new = js.sinkhorn(js.PointCloud(X + offset, Y + offset), A, B, epsilon=0.02), X[:5] + 0.05
    near = {"atol": 1e-4 + 1e-7 * offset}
    assert_allclose(sol.transport(X + offset), sol.plan.project(Y) + np.float64(offset), **near)
    weights = B * np.exp((np.asarray(sol.g, float) - h.distances(new, Y)) / 0.02)
    assert_allclose(
        sol.transport(new + offset), weights @ Y / weights.sum(1)[:, None] + offset, **near
    )


def test_bad_requests():
    sol = js.sinkhorn(COST)
    for call, message in (
        (lambda: sol.transport(X), "PointCloud"),
        (lambda: js.sinkhorn(CLOUD).transport(np.ones((2, 5))), "`points`"),
        (lambda: sol.plan.top_k(99), "`k`"),
        (lambda: sol.plan.sample(0, 5), "`key`"),
        (lambda: js.relative(0.1, "range"), "`to`"),
        (lambda: js.relative(-1), "`share`"),
        (lambda: js.sinkhorn(0 * COST, epsilon=js.relative(0.1)), "relative one's scale"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("to", ["std", "mean", "median", "max"])
def test_a_relative_epsilon_ignores_forbidden_pairs_and_padding(to):
    epsilon, scale = js.relative(0.1, to), getattr(np, to)
    masked = np.ma.masked_greater(COST, 1.2)
    assert_allclose(
        js.sinkhorn(masked, epsilon=epsilon).epsilon, 0.1 * scale(masked.compressed()), rtol=1e-5
    )
    _, solutions = js.divergence(CLOUD, A, B, epsilon=epsilon, return_solutions=True)
    assert_allclose([sol.epsilon for sol in solutions], 0.1 * scale(COST[A > 0]), rtol=1e-5)


def test_a_relative_epsilon_elsewhere_and_without_a_derivative():
    epsilon, grid, measures = js.relative(0.05, "max"), js.Grid((4, 6)), np.stack([A, A[::-1]])
    assert_allclose(js.barycenter(grid, measures, epsilon=epsilon).epsilon, 0.05 * 34)
    tables = [js.pairwise(grid, measures, epsilon=x).objective for x in (epsilon, 1.7)]
    assert_allclose(*tables, rtol=1e-4)
    assert not np.any(jax.jit(jax.grad(lambda c: js.sinkhorn(c, epsilon=epsilon).epsilon))(COST))
