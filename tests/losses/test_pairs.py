import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h

BINS = np.linspace(0, 1, 256, dtype=np.float32)
COST = (BINS[:, None] - BINS) ** 2


def bumps(*centres, width=0.1):
    """Histograms with empty bins."""
    weights = np.maximum(1 - ((BINS - np.float32(centres)[:, None]) / width) ** 2, 0)
    return weights / weights.sum(1, keepdims=True)


@pytest.mark.quick
def test_padded_clouds_give_their_own_answers():
    problems = [h.clouds(seed, n, m) for seed, (n, m) in enumerate([(h.N, 5), (3, h.M), (10, 10)])]
    xs, ys, a, b = zip(*problems, strict=True)
    (x, a), (y, b) = js.pad(xs, a), js.pad(ys, b)
    solve = jax.jit(jax.vmap(lambda x, y, a, b: js.sinkhorn(js.PointCloud(x, y), a, b)))
    plans = h.dense(solve(x, y, a, b))
    for plan, (x, y, a, b) in zip(plans, problems, strict=True):
        cost = h.distances(x, y)
        expected = h.reference_plan(cost, a, b, 0.05 * cost.std())
        assert h.l1(plan, np.pad(expected, ((0, h.N - len(a)), (0, h.M - len(b))))) < 5e-4


def test_pad_checks_its_input():
    for clouds, weights, name in (
        ([], None, "clouds"),
        ([np.ones((2, 2)), np.ones((2, 3))], None, "clouds"),
        ([[1, 2]], [[1]], "weights"),
    ):
        with pytest.raises(ValueError, match=f"`{name}`"):
            js.pad(clouds, weights)


def test_pad_stacks_square_matrices_as_if_their_last_point_were_repeated():
    clouds = [h.clouds(seed, n)[0] for seed, n in enumerate((1, 5, 3))]
    points, expected = js.pad(clouds)
    matrices, weights = js.pad([h.distances(x, x) for x in clouds], square=True)
    assert_allclose(matrices, [h.distances(x, x) for x in points], atol=1e-6)
    assert_allclose(weights, expected)
    with pytest.raises(ValueError, match="`clouds`.*square"):
        js.pad(clouds, square=True)


@pytest.mark.quick
@pytest.mark.parametrize("batch_size", [None, 1, 4])
def test_all_pairs_of_two_pytrees(batch_size):
    x, y, a, b = h.clouds(n=5, m=3)

    def function(item, other):
        return {"step": other["y"] - item[0], "mass": item[1] * other["b"]}

    found = js.all_pairs(function, (x, a), {"y": y, "b": b}, batch_size=batch_size)
    assert_allclose(found["step"], y - x[:, None], atol=1e-6)
    assert_allclose(found["mass"], np.outer(a, b), rtol=1e-6)


def test_all_pairs_mirrors_a_symmetric_function_and_sees_current_values():
    x = np.arange(4.0)
    scale = 1

    def function(p, q):
        return scale * (q - p)

    for scale in (1, 2):
        assert_allclose(js.all_pairs(function, x, symmetric=True), scale * np.abs(x - x[:, None]))
    slope = jax.jit(jax.grad(lambda w: js.all_pairs(lambda p, q: w * p * q, x, batch_size=5).sum()))
    assert_allclose(slope(1.0), x.sum() ** 2)


def test_all_pairs_checks_its_input():
    x = np.ones((3, 2))
    for items in ((x, x[:2]), x[:0], 1.0, (), [x, x]):
        with pytest.raises(ValueError, match="`items` must"):
            js.all_pairs(np.add, items)
    with pytest.raises(ValueError, match="`symmetric`"):
        js.all_pairs(np.add, x, x, symmetric=True)


@pytest.mark.parametrize("rho", [None, 1.0])
def test_members_on_a_shared_cost_equal_their_separate_solves(rho):
    """Near bumps fit the shared kernel's range, and far ones at small epsilon do not."""
    a, b = bumps(0.5, 0.4, 0.1, 0.5), bumps(0.55, 0.6, 0.9, 0.5)
    a[3, 0] = np.nan

    def solve(a, b, epsilon):
        sol = js.sinkhorn(COST, a, b, epsilon=epsilon, rho=rho)
        return sol.status, sol.transport_cost, sol.objective, sol.f, sol.plan.dense()

    together = jax.jit(jax.vmap(solve, (0, 0, None)))
    for epsilon in (0.05, 3e-3, 2e-4):
        status, transport_cost, objective, f, plan = jax.device_get(together(a, b, epsilon))
        assert status.tolist() == [0, 0, 0, js.Status.INVALID_INPUT]
        for k in range(3):
            alone = solve(a[k], b[k], epsilon)
            assert_allclose([transport_cost[k], objective[k]], alone[1:3], rtol=1e-3)
            assert_allclose(f[k], alone[3], atol=1e-3)
            assert h.l1(plan[k], alone[4]) < 1e-3
            assert rho or h.marginal_error(np.asarray(plan[k], float), a[k], b[k]) <= 1e-4


def test_a_shared_cost_is_not_copied_per_pair():
    def loss(cost, a, b):
        def both(a, b):
            sol = js.sinkhorn(cost, a, b, epsilon=0.01)
            return sol.objective + sol.transport_cost

        return jax.vmap(both)(a, b).sum()

    cost, weights = (jax.ShapeDtypeStruct(s, np.float32) for s in ((1024, 1024), (64, 1024)))
    copies = h.temporary_bytes(jax.value_and_grad(loss, (0, 1, 2)), cost, weights, weights) / (
        4 * 1024**2
    )
    assert copies < 64 / 2


def test_pairwise_matches_single_solves(capsys):
    measures, others = bumps(0.2, 0.5, 0.6, 0.7), bumps(0.3, 0.4)
    expected = np.array(
        [
            [js.sinkhorn(COST, a, b, epsilon=0.02).objective for b in np.r_[measures, others]]
            for a in measures
        ]
    )
    pairwise = functools.partial(js.pairwise, epsilon=0.02, max_iter=5000, batch_size=2)
    square = pairwise(COST, measures, progress=True)
    assert "5/5" in capsys.readouterr().err, "ten pairs, not sixteen"
    assert_allclose(square.objective, expected[:, :4], rtol=1e-3)
    assert not square.status.any()

    with h.compilations() as seen:
        assert_allclose(pairwise(COST, measures, others).objective, expected[:, 4:], rtol=1e-3)
        costs = pairwise(COST + np.triu(COST), measures, epsilon=0.03).transport_cost
    assert not [name for name in seen if "mapped" in name]
    assert costs[0, 3] > 1.5 * costs[3, 0]

    with pytest.warns(js.ConvergenceWarning, match="pairwise.*MAX_ITER"):
        pairwise(COST, measures, epsilon=1e-4, max_iter=2)
    with pytest.raises(ValueError, match=r"measures\[0\].*histogram 2.*same total mass"):
        pairwise(COST, measures * np.float32([[1], [1], [2], [1]]))
    with pytest.raises(ValueError, match="`measures` must have shape"):
        js.pairwise(COST, measures.T)


def test_pairwise_is_differentiable():
    measures = bumps(0.2, 0.5)
    gradient = jax.jit(jax.grad(lambda c: js.pairwise(c, measures, epsilon=0.02).objective[0, 1]))(
        COST
    )
    assert h.l1(gradient, h.dense(js.sinkhorn(COST, *measures, epsilon=0.02))) < 1e-3
