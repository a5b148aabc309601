"""Cost functions that hold state: closures and Flax modules."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from numpy.testing import assert_allclose
from ott.geometry import costs as ott_costs

import jaxscreen as js
from jaxscreen.geometry.custom import traced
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


def scaled_gradient(factor, kind):
    """The identity, with a derivative of `factor`, as in gradient reversal."""
    if kind == "jvp":
        identity = jax.custom_jvp(lambda z: z)
        identity.defjvp(lambda z, dz: (z[0], factor * dz[0]))
    else:
        identity = jax.custom_vjp(lambda z: z)
        identity.defvjp(lambda z: (z, None), lambda _, dz: (factor * dz,))
    return identity


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_costs_that_differ_only_in_a_derivative_rule_get_their_own_gradients(kind):
    plan = h.reference_plan(h.distances(X, Y), A, B, 0.1)
    expected = 2 * (A[:, None] * X - plan @ Y)
    for factor in (1.0, -1.0):
        identity = jax.jit(scaled_gradient(factor, kind))

        def loss(x, identity=identity):
            cloud = js.PointCloud(x, Y, lambda p, q: jnp.sum((identity(p) - q) ** 2))
            return js.sinkhorn(cloud, A, B, epsilon=0.1).objective

        assert_allclose(jax.grad(loss)(X), factor * expected, atol=2e-5)


@pytest.mark.parametrize(
    "cost",
    [
        lambda p, q: jnp.linalg.norm(p - q),
        lambda p, q: jnp.sum((p - q) ** 2) ** 0.5,
        ott_costs.Euclidean(),
    ],
    ids=["norm", "power", "ott"],
)
def test_a_distance_has_its_value_and_a_finite_derivative_at_zero(cost):
    def pairs(x, cost):
        cost = traced(js.PointCloud(x, cost=cost).cost, 2, np.dtype("float32"))
        return jnp.sum(jax.vmap(jax.vmap(cost, (None, 0)), (0, None))(x, x))

    points = X.astype(np.float32)
    value, gradient = jax.value_and_grad(pairs)(points, cost)
    lengths = np.sqrt(h.distances(X, X))
    directions = (X[:, None] - X) / (lengths + np.eye(h.N))[..., None]
    assert_allclose(value, lengths.sum(), rtol=1e-5)
    assert_allclose(gradient, 2 * directions.sum(1), atol=1e-3)


def test_a_linen_layer_may_be_first_called_in_the_cost():
    class Loss(linen.Module):
        @linen.compact
        def __call__(self, x, y):
            embed = linen.Dense(3)
            cloud = js.PointCloud(x, y, lambda p, q: jnp.sum((embed(p) - embed(q)) ** 2))
            return js.sinkhorn(cloud, A, B, epsilon=0.1).transport_cost

    value, parameters = Loss().init_with_output(h.KEY, X, Y)
    kernel = np.asarray(parameters["params"]["Dense_0"]["kernel"], float)
    matrix = h.distances(X @ kernel, Y @ kernel)
    assert_allclose(value, np.sum(matrix * h.reference_plan(matrix, A, B, 0.1)), rtol=3e-4)


def test_dropout_in_a_cost_gets_an_error_with_the_cure():
    dropout = nnx.Dropout(0.5, rngs=nnx.Rngs(0))
    with pytest.raises(ValueError, match=r"`cost`.*eval\(\)"):
        js.sinkhorn(js.PointCloud(X, Y, lambda p, q: jnp.sum(dropout(p - q) ** 2)), epsilon=0.1)


def test_blocks_are_sized_by_what_a_pair_takes():
    def loss(x, y, first, second):
        def cost(p, q):
            return jnp.tanh(jnp.concatenate([p, q]) @ first) @ second

        return js.sinkhorn(js.PointCloud(x, y, cost), epsilon=0.1).objective

    shapes = (4096, 2), (4096, 2), (4, 256), (256,)
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    text = jax.jit(loss).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    sizes = [math.prod(map(int, x.split("x"))) for x in re.findall(r"tensor<([\dx]+)xf32>", text)]
    assert 4096**2 <= max(sizes) <= 2**28
