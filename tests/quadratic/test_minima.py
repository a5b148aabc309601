"""Which minimum `gromov` finds, with and without entropy."""

import functools
import re
import warnings

import jax
import numpy as np
import ot
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from ot.gromov import entropic_gromov_wasserstein2, gromov_wasserstein2
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import jaxscreen as js
from benchmarks.workloads.quadratic import clustered, labelled_graph
from tests import helpers as h
from tests.quadratic import reference
from tests.quadratic.test_gromov import LINEAR, SKEWED, SOURCE, TARGET, A, B

exact = functools.partial(js.gromov, epsilon=0)
RING = np.roll(np.eye(12), 1, 0)
SYMMETRIC = {
    "complete": 1 - np.eye(16),
    "star": shortest_path(np.eye(8)[:1].T * np.arange(8).clip(0, 1), directed=False),
    "ring": shortest_path(RING, directed=False),
    "cube": cdist(*[np.argwhere(np.ones((2, 2, 2)))] * 2, "cityblock"),
}


@pytest.mark.parametrize("epsilon", [None, 0])
@pytest.mark.parametrize("name", SYMMETRIC)
def test_a_symmetric_graph_is_matched_with_itself(name, epsilon):
    graph = SYMMETRIC[name]
    sol = js.gromov(graph, graph, epsilon=epsilon)
    assert sol.converged and 0 <= sol.transport_cost < 1e-4


@pytest.mark.parametrize("epsilon", [None, 0])
def test_permuted_sparse_graphs_of_mixed_sizes_share_a_program(epsilon):
    rng = np.random.default_rng(0)
    with h.compilations() as seen:
        for _ in range(40):
            edges = labelled_graph(rng)[0] == 1
            order = rng.permutation(len(edges))
            graphs = edges, edges[order][:, order]
            sol = js.gromov(*map(scipy.sparse.csr_array, graphs), epsilon=epsilon)
            assert float(sol.transport_cost) >= 0 and sol.f.shape == sol.g.shape == order.shape
            energy = reference.energy(h.dense(sol), *np.float64(graphs))
            assert_allclose(sol.transport_cost, energy, atol=1e-6)
    assert len(seen) <= 2, seen  # the solver, and `dense`


def test_clusters_end_no_higher_than_in_pot():
    rng = np.random.default_rng(0)
    ratios = []
    for _ in range(20):
        spaces = clustered(rng)
        sol = js.gromov(*spaces)
        settings = {"max_iter": 15, "stopThr": 1e-5, "warmstart": True, "numItermax": 200}
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            theirs = entropic_gromov_wasserstein2(*spaces, epsilon=float(sol.epsilon), **settings)
        unregularised = exact(*spaces).objective / gromov_wasserstein2(*spaces)
        ratios.append([sol.transport_cost / theirs, unregularised])
    assert np.all(np.sum(np.array(ratios) > 1.03, 0) <= [1, 2])
    assert np.mean(ratios, 0)[1] < 1


@pytest.mark.parametrize("costs", [(SOURCE, TARGET), SKEWED], ids=["symmetric", "asymmetric"])
def test_conditional_gradient_takes_pots_steps_from_the_same_start(costs):
    start = np.outer(A, B)
    sol = exact(*costs, A, B, linear=LINEAR, alpha=0.7, init=start, tol=1e-6)
    plan = h.dense(sol)
    assert sol.converged and sol.epsilon == 0 and sol.marginal_error < 1e-6
    assert h.l1(plan, ot.gromov.fused_gromov_wasserstein(LINEAR, *costs, A, B, alpha=0.7)) < 1e-3
    assert_allclose(sol.objective, reference.energy(plan, *costs, LINEAR, 0.7), rtol=1e-5)
    gradient = reference.gradient(plan, *costs, LINEAR, 0.7)
    assert_allclose(sol.plan.row_costs(), (plan * gradient).sum(1), atol=1e-6)
    assert_allclose(A @ sol.f + B @ sol.g, ot.emd2(A, B, gradient), rtol=1e-5)
    again = exact(*costs, A, B, linear=LINEAR, alpha=0.7, init=sol.plan)
    assert again.n_iter == 1 and h.l1(h.dense(again), plan) == 0


def test_forbidden_pairs_and_masses_without_entropy():
    forbidden = np.random.default_rng(0).random(LINEAR.shape) < 0.3
    linear = np.where(forbidden, np.inf, LINEAR)
    solve = functools.partial(exact, SOURCE, TARGET, 5 * A, 5 * B, init=25 * np.outer(A, B) / 5)
    plan = h.dense(sol := solve(linear=linear))
    assert sol.converged and not plan[forbidden].any()
    assert h.marginal_error(plan, 5 * A, 5 * B) < 1e-6
    assert_allclose(sol.objective, reference.energy(plan, SOURCE, TARGET, LINEAR), rtol=1e-5)
    linear[0] = np.inf
    with pytest.warns(js.ConvergenceWarning, match="INFEASIBLE"):
        solve(linear=linear)


@pytest.mark.parametrize("epsilon", [None, 0])
def test_more_starts_find_lower_minima(epsilon):
    rng = np.random.default_rng(1)
    gains = []
    for _ in range(12):
        graphs = labelled_graph(rng)[0], labelled_graph(rng)[0]
        one = js.gromov(*graphs, epsilon=epsilon)
        best = js.gromov(*graphs, epsilon=epsilon, starts=8, key=h.KEY)
        assert best.converged
        assert_allclose(best.transport_cost, reference.energy(h.dense(best), *graphs), rtol=1e-4)
        gains.append(1 - best.objective / one.objective)
    assert min(gains) > -1e-4 and max(gains) > 0.01


def test_the_gradient_without_entropy(x64):
    def loss(p):
        a, b = (w / w.sum() for w in (p["a"], p["b"]))
        spaces = js.PointCloud(p["x"]), p["target"]
        return exact(*spaces, a, b, linear=p["linear"], alpha=p["alpha"], tol=1e-12).objective

    given = {"x": h.clouds()[0], "target": TARGET, "a": A, "b": B, "linear": LINEAR}
    h.check_gradient(loss, given | {"alpha": np.array(0.8)}, np.random.default_rng(0), 1e-6, 1e-4)


def test_all_pairs_of_padded_graphs():
    rng = np.random.default_rng(2)
    graphs = [labelled_graph(rng)[0] for _ in range(4)]

    def distance(first, second):
        return exact(first[0], second[0], first[1], second[1]).objective

    found = js.all_pairs(distance, js.pad(graphs, square=True))
    expected = [[exact(x, y).objective for y in graphs] for x in graphs]
    assert_allclose(found, expected, rtol=0.02, atol=1e-4)


def test_low_rank_plans_do_not_depend_on_the_units_of_one_space():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 2))
    y = rng.normal(size=(40, 3))
    solver = functools.partial(js.low_rank, key=h.KEY, rank=8)
    energies = []
    for unit in (1, 30, 0.01, 1000):
        sol = js.gromov(js.PointCloud(unit * x), js.PointCloud(y), solver=solver)
        spaces = h.distances(x, x), h.distances(y, y)
        own = reference.energy(h.dense(sol), unit**2 * spaces[0], spaces[1])
        assert_allclose(sol.transport_cost, own, rtol=1e-4)
        energies.append(reference.energy(h.dense(sol), *spaces))
    assert_allclose(energies, energies[0], rtol=0.01)


@pytest.mark.parametrize("epsilon", [0.05, 0])
def test_float32_input_puts_no_float64_in_an_accelerators_program(x64, epsilon):
    def loss(source, target):
        return js.gromov(source, target, epsilon=epsilon).transport_cost

    export = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["tpu"])
    program = export(np.float32(SOURCE), np.float32(TARGET)).mlir_module()
    assert not re.findall(r".*(?:\dxf64>|callback).*", program)
