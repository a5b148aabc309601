import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

import jaxscreen as js
from tests import helpers as h

SOLVE_BATCH = jax.jit(jax.vmap(js.assignment))


def drawn(rng, shape):
    cost = [
        rng.random(shape),
        rng.integers(0, 4, shape),
        np.ones(shape),
        rng.normal(size=shape) * 1e6,
        h.distances(*(rng.normal(size=(k, 2)) for k in shape)),
        np.outer(*map(np.arange, shape)),
    ][rng.integers(6)].astype(np.float32)
    return np.where(rng.random(shape) < rng.choice([0, 0, 0.3, 0.8]), np.float32(np.inf), cost)


@pytest.mark.parametrize(
    ("shape", "count"),
    [((1, 1), 20), ((12, 12), 700), ((9, 20), 600), ((20, 9), 600), ((130, 130), 80)],
)
def test_scipys_optimum_on_drawn_problems(shape, count):
    rng = np.random.default_rng(0)
    costs = np.stack([drawn(rng, shape) for _ in range(count)])
    batch = jax.device_get(SOLVE_BATCH(costs))
    for k, cost in enumerate(costs.astype(float)):
        found = jax.tree.map(lambda x, k=k: x[k], batch)
        try:
            best = cost[linear_sum_assignment(cost)]
        except ValueError:
            assert found.status == js.Status.INFEASIBLE and found.cost == np.inf
            continue
        rows, size = np.flatnonzero(found.columns >= 0), np.abs(best).sum() + 1e-30
        paid = cost[rows, found.columns[rows]].sum()
        assert found.status == js.Status.CONVERGED and len(set(found.columns[rows])) == min(shape)
        assert paid - best.sum() <= min(found.gap + 1e-12 * size, 1e-6 * size)
        assert abs(found.cost - paid) <= 1e-6 * size
        assert (
            abs(found.f.sum(dtype=float) + found.g.sum(dtype=float) - paid)
            <= found.gap + 1e-5 * size
        )


def test_a_blocked_column_leaves_the_other_costs_their_digits():
    assert js.assignment([[1e8, 0.9], [1e8, 0.1]]).columns.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("shape", "count"), [((12, 12), 700), ((9, 20), 600), ((20, 9), 600), ((130, 130), 80)]
)
def test_the_best_matching_among_those_with_the_fewest_blocked_pairs(shape, count):
    """Columns, rows or scattered pairs are blocked, so many that some of them have to be paid."""
    rng = np.random.default_rng(1)
    ordinary = rng.random((count, *shape), np.float32)
    n, m = shape
    patterns = [
        rng.random((1, m)) < 0.7,
        rng.random((n, 1)) < 0.7,
        rng.random(shape) > 1.5 / max(shape),
    ]
    blocked = np.stack([np.broadcast_to(patterns[k % 3], shape) for k in range(count)])
    penalties = np.float32(10 ** rng.integers(5, 11, (count, 1, 1)))
    batch = SOLVE_BATCH(np.where(blocked, penalties, ordinary))
    assert not batch.status.any()
    for columns, cost in zip(
        np.asarray(batch.columns), np.where(blocked, 1e3, ordinary.astype(float)), strict=True
    ):
        rows = np.flatnonzero(columns >= 0)
        assert cost[rows, columns[rows]].sum() < cost[linear_sum_assignment(cost)].sum() + 1e-3


@pytest.mark.parametrize(
    "offset", [10**9, np.int32(10**9), 1e7 + 0.5, -1e12, [[10**9], [0]], [[0, 10**10]]], ids=str
)
def test_offsets_are_removed_before_narrowing(offset):
    cost = np.int32([[9, 1], [1, 9]]) + np.array(offset)
    found = js.assignment(cost)
    assert found.converged and found.columns.tolist() == [1, 0]
    assert_allclose([found.cost, found.f.sum() + found.g.sum()], cost[0, 1] + cost[1, 0], 1e-6)


@pytest.mark.parametrize("shape", [(0, 4), (4, 0), (0, 0)])
def test_nothing_to_match(shape):
    found = js.assignment(np.zeros(shape))
    assert found.converged and found.cost == found.gap == 0
    assert found.columns.tolist() == [-1] * shape[0] and (found.f.size, found.g.size) == shape
    assert SOLVE_BATCH(np.zeros((3, *shape))).columns.shape == (3, shape[0])
    assert jax.grad(lambda x: js.assignment(x).cost)(np.zeros(shape)).shape == shape


def test_the_gradient_is_that_of_the_matched_entries():
    x, y, _, _ = h.clouds()
    rows, columns = linear_sum_assignment(h.distances(x, y))
    expected = np.zeros_like(x)
    expected[rows] = 2 * (x[rows] - y[columns])
    assert_allclose(
        jax.grad(lambda x: js.assignment(js.PointCloud(x, y)).cost)(x), expected, atol=1e-6
    )


def test_bad_and_infeasible_costs():
    with pytest.raises(ValueError, match="`cost` must not hold NaN"):
        js.assignment([[0.0, np.nan], [1.0, 2.0]])
    with pytest.warns(js.ConvergenceWarning, match="INFEASIBLE"):
        js.assignment([[0.0, np.inf], [1.0, np.inf]])
    found = jax.jit(js.assignment)(np.float32([[0, np.nan], [1, 2]]))
    assert found.status == js.Status.INVALID_INPUT and np.isnan(found.cost)
