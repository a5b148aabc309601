"""Cost functions that hold state: closures and Flax modules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h

X, Y, A, B = h.clouds()


class Metric(nnx.Module):
    def __init__(self):
        self.embed = nnx.Linear(2, 3, rngs=nnx.Rngs(0))

    def __call__(self, p, q):
        return jnp.sum((self.embed(p) - self.embed(q)) ** 2)


def assert_priced(cost, matrix):
    sol = js.sinkhorn(js.PointCloud(X, Y, cost), A, B, epsilon=0.1)
    assert_allclose(
        sol.transport_cost, np.sum(matrix * h.reference_plan(matrix, A, B, 0.1)), rtol=3e-4
    )


@pytest.mark.parametrize(
    "wrap", [lambda model: model, lambda model: lambda p, q: model(p, q)], ids=["module", "closure"]
)
def test_a_model_is_used_as_it_is_now_without_recompiling(wrap):
    model = Metric()
    cost, kernel = wrap(model), np.asarray(model.embed.kernel[...], float)
    assert_priced(cost, h.distances(X @ kernel, Y @ kernel))
    model.embed.kernel[...] *= 2
    with h.compilations() as seen:
        assert_priced(cost, 4 * h.distances(X @ kernel, Y @ kernel))
    assert not seen


def test_arrays_numbers_and_compiled_helpers_in_a_closure_may_change():
    scale, state = np.ones(2), {"factor": 1.0, "helper": jax.jit(lambda z: z * np.ones(2))}

    def cost(p, q):
        return state["factor"] * jnp.sum(state["helper"](scale * (p - q)) ** 2)

    assert_priced(cost, h.distances(X, Y))
    scale[0] = 2
    assert_priced(cost, h.distances(X * scale, Y * scale))
    state["factor"] = 0.5
    assert_priced(cost, h.distances(X * scale, Y * scale) / 2)
    state["helper"] = jax.jit(lambda z: z * np.array([0.5, 1]))
    assert_priced(cost, h.distances(X, Y) / 2)
