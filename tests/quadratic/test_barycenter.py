"""Gromov-Wasserstein barycenters, against POT, closed forms and finite differences."""

import functools

import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from benchmarks.workloads.quadratic import labelled_graph
from tests import helpers as h
from tests.quadratic import reference

SIZE = 12
solve = functools.partial(js.gromov_barycenter, size=SIZE, key=h.KEY)


def graphs(seed, count=4):
    """Path lengths and labels, for graphs of 10 to 28 nodes."""
    rng = np.random.default_rng(seed)
    return map(list, zip(*(labelled_graph(rng) for _ in range(count)), strict=True))


def fused_objective(structure, features, plans, lengths, labels):
    """The mean, in float64, for alpha = 1/2."""
    values = []
    for plan, other, label in zip(plans, lengths, labels, strict=True):
        plan = np.asarray(plan, float)[:, : len(other)]
        assert h.marginal_error(plan, np.full(SIZE, 1 / SIZE), 1 / len(other)) < 1e-5
        energy = reference.energy(plan, np.asarray(structure, float), other)
        values.append(energy + np.vdot(plan, h.distances(features, label)))
    return np.mean(values) / 2


def test_a_padded_batch_ends_no_higher_than_pot_and_a_bad_member_spoils_only_itself():
    sets = [list(graphs(seed)) for seed in range(4)]
    lengths, masses = js.pad([x for each, _ in sets for x in each], square=True)
    labels, _ = js.pad([x for _, each in sets for x in each])
    batch = [np.array(x).reshape(4, 4, *x.shape[1:]) for x in (lengths, masses, labels)]
    batch[0][3, 0, 0, 1] = np.nan
    found = jax.jit(jax.vmap(lambda x, a, labels: solve(x, a, features=labels)))(*batch)
    assert found.status.tolist() == 3 * [js.Status.CONVERGED] + [js.Status.INVALID_INPUT]
    assert np.isnan(found.structure[3]).all()
    theirs = []
    for k, (lengths, labels) in enumerate(sets[:3]):
        own = found.structure[k], found.features[k], found.plans[k]
        assert_allclose(found.objective[k], fused_objective(*own, lengths, labels), rtol=1e-4)
        x, structure, log = ot.gromov.fgw_barycenters(
            SIZE, labels, lengths, log=True, random_state=0
        )
        theirs.append(fused_objective(structure, x, log["T"], lengths, labels))
    assert found.objective[:3].mean() <= np.mean(theirs)


def test_a_batch_without_features_runs_in_groups():
    found = jax.eval_shape(jax.vmap(solve), np.ones((50, 10, 28, 28), np.float32))
    assert found.structure.shape == (50, SIZE, SIZE)


def test_multiples_of_one_asymmetric_space_average_to_a_multiple():
    rng = np.random.default_rng(0)
    x = rng.random((SIZE, 2))
    space = h.distances(x, x) + 0.3 * np.maximum(x[:, :1] - x[:, 0], 0)
    orders = [rng.permutation(SIZE) for _ in range(3)]
    spaces = [k * space[np.ix_(order, order)] for k, order in enumerate(orders, 1)]
    found = solve(spaces, weights=[1, 1, 2])
    assert found.converged and found.features is None
    nodes = orders[0][np.asarray(found.plans[0]).argmax(1)]
    assert_allclose(found.structure, 2.25 * space[np.ix_(nodes, nodes)], atol=1e-5)
    assert_allclose(found.objective, 0.6875 * np.mean(space**2), rtol=1e-4)
    # An earlier result keeps its order of the nodes.
    assert_allclose(solve(spaces, init=found).structure, found.structure / 1.125, atol=1e-5)


@pytest.mark.parametrize("epsilon", [0, 0.02])
def test_gradients(epsilon, x64):
    x, y, a, b = h.clouds(n=7, m=6)

    def loss(given):
        spaces = [js.costs.sqeuclidean(z[:, None], z) for z in (given["x"], y)]
        options = {"features": [given["labels"], y[:, :1]], "alpha": given["alpha"], "tol": 1e-9}
        found = solve(spaces, [given["a"], b], given["weights"], size=4, epsilon=epsilon, **options)
        return (
            np.sin(np.arange(16)) @ found.structure.ravel() + found.features[0, 0] + found.objective
        )

    given = {"x": x, "a": a, "labels": x[:, :1], "weights": a[:2], "alpha": np.array(0.7)}
    h.check_gradient(loss, given, np.random.default_rng(0), 1e-5, 2e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"structures": [np.ones((3, 2))]}, "`structures` must hold at least one square matrix"),
        ({"structures": [np.full((3, 3), np.inf)]}, "`structures` must be finite"),
        ({"masses": [np.ones(3)]}, "`masses` must hold one vector for each of `structures`"),
        ({"features": [np.ones(2), np.ones(3)]}, "`features` must hold one array per structure"),
        ({"weights": [1, 2, 3]}, r"`weights` must have shape \(2,\)"),
        ({"size": 0}, "`size` must be a number of at least 1"),
        ({"init": np.eye(3)}, "`init` must have 12 nodes"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(change, message):
    with h.compilations() as compiled, pytest.raises(ValueError, match=message):
        solve(**{"structures": [np.eye(3), np.eye(2)], **change})
    assert not compiled
