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


def largest_array(function, *shapes):
    """The most entries of any array in the program for CUDA."""
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    return max(math.prod(map(int, x.split("x"))) for x in re.findall(r"tensor<([\dx]+)xf32>", text))


def test_blocks_are_sized_by_what_a_pair_takes():
    def loss(x, y, first, second):
        def cost(p, q):
            return jnp.tanh(jnp.concatenate([p, q]) @ first) @ second

        return js.sinkhorn(js.PointCloud(x, y, cost), epsilon=0.1).objective

    assert 4096**2 <= largest_array(loss, (4096, 2), (4096, 2), (4, 256), (256,)) <= 2**28


def matched(cost, x=X):
    return js.assignment(js.PointCloud(x, Y, cost))


@pytest.mark.parametrize("kind", ["array", "nested", "in a loop"])
def test_a_changed_rule_is_seen_wherever_it_hides(kind):
    factor = np.ones(2, np.float32)

    def cost(p, q):
        identity = scaled_gradient(factor.copy(), "vjp" if kind == "array" else "jvp")
        if kind == "in a loop":
            p = jax.lax.scan(lambda z, _: (identity(z), None), p, length=1)[0]
        else:
            p = jax.checkpoint(identity)(p) if kind == "nested" else identity(p)
        return jnp.sum((p - q) ** 2)

    columns = np.asarray(matched(js.costs.sqeuclidean).columns)
    expected = 2 * (X - Y[columns]) * (columns >= 0)[:, None]
    for factor[1] in (1, -3):
        assert_allclose(jax.grad(lambda x: matched(cost, x).cost)(X), factor * expected, atol=1e-5)


@pytest.mark.parametrize("kind", [int, np.float32, jnp.asarray])
def test_a_number_in_a_cost_may_change(kind):
    plain = matched(js.costs.sqeuclidean).cost
    for w in map(kind, (2, 3)):
        found = matched(lambda p, q, w=w: w * jnp.sum((p - q) ** 2))
        assert_allclose(found.cost, float(w) * plain, rtol=1e-5)


def test_a_module_with_state_works_once_it_is_evaluated():
    plain = matched(js.costs.sqeuclidean).cost
    rngs = nnx.Rngs(0)
    norm = nnx.BatchNorm(2, epsilon=0.0, rngs=rngs)
    dropout = nnx.Dropout(0.5, rngs=rngs)
    for module in norm, dropout, nnx.Sequential(norm, dropout):

        def cost(p, q, module=module):
            return jnp.sum(module((p - q)[None]) ** 2)

        module.train()
        with pytest.raises(ValueError, match=r"`cost`.*eval\(\)"):
            matched(cost)
        module.eval()
        assert_allclose(matched(cost).cost, plain, rtol=1e-5)


@pytest.mark.parametrize(
    "loss",
    [
        lambda cloud: js.divergence(cloud, epsilon=0.1),
        lambda cloud: js.assignment(cloud).cost,
        lambda cloud: js.wasserstein(cloud, rtol=0).upper,
    ],
    ids=["divergence", "assignment", "exact plan"],
)
def test_other_solvers_size_their_blocks_too(loss):
    def total(x, y, matrix):
        return loss(js.PointCloud(x, y, lambda p, q: jnp.sum(jnp.tanh((p - q) @ matrix) ** 2)))

    assert largest_array(total, (4096, 2), (4096, 2), (2, 256)) <= 2**28
