"""What holds for a Solution under JAX's tools holds for the other results too."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxscreen as js
from tests import helpers as h

X, Y, A, B = (z.astype(np.float32) for z in h.clouds(0, 12, 9))


def quartic(p, q):
    return jnp.sum((p - q) ** 4)


def blend(x):
    measures = jnp.abs(x.T) / jnp.abs(x.T).sum(1, keepdims=True)
    return js.barycenter(js.Grid((12,)), measures, epsilon=1.0)


RESULTS = {
    "assignment": (lambda x: js.assignment(js.PointCloud(x, Y, quartic)), "cost"),
    "exact plan": (lambda x: js.wasserstein(js.PointCloud(x, Y, quartic), A, B, rtol=0), "upper"),
    "barycenter": (blend, "histogram"),
}


@pytest.mark.parametrize("name", RESULTS)
def test_it_is_copied_donated_and_exported(name):
    solve, field = RESULTS[name]
    result = solve(X)
    expected = np.array(getattr(result, field))
    for again in copy.deepcopy(result), pickle.loads(pickle.dumps(result)):
        jax.tree.map(assert_array_equal, again, result)

    owned = jax.device_put(result, may_alias=False)
    with jax.transfer_guard("disallow"):
        returned = jax.jit(lambda result: result, donate_argnums=0)(owned)
    assert_array_equal(getattr(returned, field), expected)

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 12, 2"), np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(solve)))(shape)
    batch = jax.export.deserialize(exported.serialize()).call(np.stack([X / 2, X, X / 3]))
    assert batch.converged.all()
    assert_allclose(getattr(batch, field)[1], expected, rtol=1e-3)
