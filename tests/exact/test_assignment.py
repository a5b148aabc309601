import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

import jaxscreen as js
from tests import helpers as h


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
    batch = jax.device_get(jax.jit(jax.vmap(js.assignment))(costs))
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
