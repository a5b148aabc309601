"""Soft ordering, the Monge gap and semi-discrete transport."""

import jax
import numpy as np

import jaxscreen as js
from tests.device import problems, reference
from tests.device.checks import ROUNDED, SOLVED, assert_close, assert_converged
from tests.device.reference import squared_distances, wide


def test_soft_ranks_and_sorted_values():
    x = wide(problems.points(0, 12, 1))
    scaled = (x - x.min()) / np.ptp(x)
    cost = squared_distances(scaled, np.linspace(0, 1, 12)[:, None])
    plan = 12 * reference.sinkhorn(cost, *np.full((2, 12), 1 / 12), 0.01)
    assert_close(js.soft.rank(np.float32(x[:, 0])), plan @ np.arange(12), SOLVED)
    assert_close(js.soft.sort(np.float32(x[:, 0])), x[:, 0] @ plan, SOLVED)


def test_sharp_masks_and_quantiles_are_numpys():
    x = problems.points(0, 5, 40)
    assert_close(js.soft.top_k(x, 7, epsilon=1e-7), x >= np.sort(x)[:, -7:-6], ROUNDED)
    assert_close(js.soft.quantile(x, 0.3, epsilon=1e-7), np.quantile(wide(x), 0.3, 1), ROUNDED)


def test_the_monge_gap():
    x, mapped = (problems.points(seed, 20, 3) for seed in (0, 1))
    a = problems.weights(2, 20)
    cost = squared_distances(x, mapped)
    best = reference.objective(reference.sinkhorn(cost, a, a, 0.1), cost, a, a, 0.1)
    assert_close(js.monge_gap(x, mapped, a, epsilon=0.1), a @ cost.diagonal() - best, SOLVED)


def test_semidiscrete_gives_each_point_its_share():
    y = problems.points(0, 20, 16)
    b = problems.weights(1, 20)
    found = js.semidiscrete(
        lambda key, n: jax.random.normal(key, (n, 16)), y, b, key=problems.key()
    )
    assert isinstance(found, js.Semidiscrete)
    assert_converged(found)
    fresh = np.random.default_rng(0).standard_normal((200_000, 16), np.float32)
    cells = np.argmin(np.sum(wide(y) ** 2, 1) - 2 * wide(fresh) @ wide(y).T - wide(found.g), 1)
    assert np.mean(found.assign(fresh) == cells) > 0.9999
    assert_close(np.bincount(cells) / len(cells), b, 0.035)
