"""What users do with a result: read it far from the origin, copy it, store it, export it."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxscreen as js
from tests import helpers as h

X, Y, A, B = (z.astype(np.float32) for z in h.clouds())


def quartic(p, q):
    return jnp.sum((p - q) ** 4)


@pytest.mark.parametrize("far", [9, 40, 1000])
def test_a_row_too_light_for_float32_still_knows_its_best_columns(far):
    plan = js.sinkhorn(js.PointCloud([0.0, 1, far], [0.0, 1]), epsilon=0.05, rho=0.1).plan
    assert plan.top_k(1)[1].ravel().tolist() == [0, 1, 1]


def test_a_forbidden_pair_never_ranks_before_an_allowed_one():
    cost = [[0, 1, 2], [1, 0, 2], [np.inf, 90, 80]]
    assert js.sinkhorn(cost, epsilon=0.05, rho=0.1).plan.top_k(2)[1][2].tolist() == [2, 1]


@pytest.mark.parametrize("shift", [(300, 300), (-2000, 0), (5, 5), (0, 0)])
def test_the_map_between_distant_clouds_agrees_with_the_plan(shift):
    y = Y + np.float32(shift)
    sol = js.sinkhorn(js.PointCloud(X, y), A, B, epsilon=0.01)
    plan = h.reference_plan(h.distances(X, y.astype(float) - shift), A, B, 0.01)
    assert_allclose(sol.transport(X), plan @ y / A[:, None], atol=2e-3)


@pytest.mark.parametrize("constant", [10**9, 1e7, -1e12])
def test_a_constant_in_a_wide_matrix_is_removed_before_narrowing(constant):
    cost = np.round(100 * h.distances(X, Y)).astype(type(constant))
    sol = js.sinkhorn(cost + constant, A, B, epsilon=5.0)
    assert sol.converged
    assert h.l1(h.dense(sol), h.reference_plan(cost, A, B, 5.0)) < 1e-3
    assert_allclose(sol.transport_cost, constant, rtol=1e-5)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_result_with_a_users_cost_can_be_copied_and_pickled(duplicate):
    sol = js.sinkhorn(js.PointCloud(X, Y, quartic), A, B, epsilon=0.1)
    again = duplicate(sol)
    assert_array_equal(again.plan.dense(), sol.plan.dense())
    assert_array_equal(again.transport(Y), sol.transport(Y))


@pytest.mark.filterwarnings("ignore:Some donated buffers")
def test_an_eager_result_can_be_donated_and_used_without_transfers():
    sol = js.sinkhorn(js.PointCloud(X, Y), A, B, epsilon=0.1)
    expected = h.dense(sol)
    owned = jax.device_put(sol, may_alias=False)
    with jax.transfer_guard("disallow"):
        found = jax.jit(lambda sol: sol.plan.dense(), donate_argnums=0)(owned)
    assert_allclose(found, expected, atol=1e-7)


def test_a_whole_solution_is_exported_with_a_symbolic_batch_size():
    solve = jax.vmap(lambda x: js.sinkhorn(js.PointCloud(x, Y), A, B, epsilon=0.1))
    shape = jax.export.symbolic_shape(f"batch, {h.N}, 2")
    exported = jax.export.export(jax.jit(solve))(jax.ShapeDtypeStruct(shape, np.float32))
    sols = jax.export.deserialize(exported.serialize()).call(np.stack([X, X / 2, X / 3]))
    assert isinstance(sols, js.Solution) and sols.converged.all()
    expected = h.reference_plan(h.distances(X / 3, Y), A, B, 0.1)
    assert h.l1(sols.plan.dense()[2], expected) < 1e-3
