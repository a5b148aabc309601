"""The functions that solve nothing: ground costs, factors, the balancing layer and batching."""

import jax
import numpy as np
import pytest

import jaxscreen as js
from tests.device import problems, reference
from tests.device.checks import ROUNDED, assert_close
from tests.device.reference import squared_distances, wide

ETA = 0.3


def cosine_distances(x, y):
    """Returns 1 minus the cosine between each pair."""
    norms = np.outer(np.linalg.norm(x, axis=1), np.linalg.norm(y, axis=1))
    return 1 - x @ y.T / norms


COSTS = {
    "sqeuclidean": (js.costs.sqeuclidean, squared_distances),
    "euclidean": (js.costs.euclidean, lambda x, y: np.sqrt(squared_distances(x, y))),
    "manhattan": (js.costs.manhattan, lambda x, y: np.abs(x[:, None] - y).sum(2)),
    "cosine": (js.costs.cosine, cosine_distances),
}


@pytest.mark.parametrize("dimension", [3, 16])
@pytest.mark.parametrize("name", COSTS)
def test_a_ground_cost_on_all_pairs(name, dimension):
    cost, exact = COSTS[name]
    x, y, _, _ = problems.clouds(dimension=dimension)
    assert_close(js.all_pairs(cost, x, y), exact(wide(x), wide(y)), ROUNDED)


def test_the_wfr_cost_forbids_distant_pairs():
    x, y, _, _ = problems.clouds()
    found = wide(js.all_pairs(js.costs.wfr(ETA), x, y))
    exact = reference.wfr_cost(x, y, ETA)
    np.testing.assert_array_equal(np.isinf(found), np.isinf(exact))
    assert_close(np.exp(-found), np.exp(-exact), ROUNDED)


def test_squared_distances_have_exact_factors():
    x, y, _, _ = problems.clouds()
    factors = js.factorize(js.PointCloud(x, y))
    assert isinstance(factors, js.Factored)
    assert_close(wide(factors.left) @ wide(factors.right).T, squared_distances(x, y), ROUNDED)


def test_factorize_recovers_a_matrix_of_low_rank():
    x, y, _, _ = problems.clouds()
    cost = squared_distances(x, y)
    factors = js.factorize(np.float32(cost), rank=5, key=problems.key())
    assert_close(wide(factors.left) @ wide(factors.right).T, cost, 5 * ROUNDED)


def test_balance_and_its_logarithm_take_logits_that_overflow():
    logits = 100 + 10 * problems.points(0, 12, 8)
    a = problems.weights(1, 12)
    b = problems.weights(2, 8)
    exact = reference.balance(logits, a, b, sweeps=3)
    assert_close(js.balance(logits, a, b), exact, ROUNDED)
    assert_close(js.log_balance(logits, a, b), np.log(exact), ROUNDED)


def test_pad_stacks_clouds_with_no_weight_on_the_padding():
    clouds = [problems.points(n, n, 3) for n in (3, 7, 5)]
    stacked, weights = jax.device_get(js.pad(clouds))
    for cloud, rows, shares in zip(clouds, stacked, weights, strict=True):
        np.testing.assert_array_equal(rows[: len(cloud)], cloud)
        assert_close(shares, (np.arange(7) < len(cloud)) / len(cloud), ROUNDED)
