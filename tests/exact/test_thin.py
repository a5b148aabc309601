"""Exact plans between many points and a few, and in ragged batches, against POT."""

import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from benchmarks.workloads import cliffs
from jaxscreen.exact.flows import exact_plan
from jaxscreen.numerics.sorting import argmin
from tests import helpers as h

N = 1200


def thin_problems():
    """Plain; with equal centres, whose costs tie; and with padding and forbidden pairs."""
    rng = np.random.default_rng(0)
    x, y, a, b = h.clouds(0, N, 6)
    yield h.distances(x, y), a, b
    yield h.distances(x, y[[0, 0, 1, 1, 1, 2]]), a, b
    a = a * (rng.random(N) < 0.8)
    b = b * (np.arange(6) != 2)
    barred = (rng.random((N, 6)) < 0.2) & (np.arange(6) > 1)
    yield np.where(barred, np.inf, h.distances(x, y)), a / a.sum(), b / b.sum()


@pytest.mark.parametrize("is_wide", [False, True])
def test_a_thin_problem_takes_far_fewer_pivots_than_it_has_points(is_wide):
    for cost, a, b in thin_problems():
        cost, a, b = (cost.T, b, a) if is_wide else (cost, a, b)
        found = js.wasserstein(cost, a, b, rtol=0)
        assert found.converged and found.n_iter < N / 5
        assert_allclose([found.lower, found.upper], ot.emd2(a, b, np.minimum(cost, 1e3)), 1e-5)
        assert h.marginal_error(h.dense(found), a, b) < 1e-6
        f, g = np.float64(found.f), np.float64(found.g)
        assert g[b.argmax()] == 0 and np.all((f[:, None] + g <= cost + 1e-6)[np.ix_(a > 0, b > 0)])
        assert_allclose(a @ f + b @ g, found.upper, 1e-5)


def test_the_plan_of_a_wide_problem_follows_its_weights():
    cost, b, a = next(thin_problems())
    step = 1e-7 * np.array([1, -1, 2, 0, -3, 1])
    plan = jax.jit(
        lambda a: jax.jvp(lambda a: exact_plan(cost.T, a, b).plan.matrix(), (a,), (step,))
    )
    assert_allclose(plan(a)[1], ot.emd(a + step, b, cost.T) - ot.emd(a, b, cost.T), atol=1e-10)


def test_the_pivots_can_tell_apart_more_arcs_than_float32_can_count():
    ranks = 3 * np.arange(6_000_000, dtype=np.int32)
    keys = np.float32(ranks != ranks[-1])
    assert jax.jit(argmin)(keys, ranks)[1] == ranks[-1]


def test_word_movers_distances_between_ragged_documents_that_share_words():
    texts = list(cliffs.documents(3, 9, 130))
    found = js.all_pairs(cliffs.mover, js.pad(*zip(*texts, strict=True)), symmetric=True)
    exact = [[ot.emd2(a, b, h.distances(x, y)) for y, b in texts] for x, a in texts]
    assert_allclose(found, exact, rtol=1e-5, atol=1e-12)
