"""A function that is passed again reuses its program, and still sees its present values."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import jaxscreen as js
from tests import helpers as h

ITEMS = np.arange(4.0)


def test_new_numbers_and_arrays_compile_nothing_and_leave_nothing_behind():
    def table(number, array):
        return js.all_pairs(lambda p, q: jax.nn.relu(number * p - (array * q).sum()), ITEMS)

    table(1.0, np.ones(2))
    gc.collect()
    programs = len(jax.devices()[0].client.live_executables())
    with h.compilations() as later:
        for number in 2.0, 3.5:
            found = table(number, np.array([number, -1]))
            assert_allclose(found, np.maximum(number * ITEMS[:, None] - (number - 1) * ITEMS, 0))
    assert not later and len(jax.devices()[0].client.live_executables()) <= programs


def test_a_solver_in_a_new_lambda_is_compiled_once():
    x, y = np.float32(np.random.default_rng(0).random((2, 3, 5, 2)))

    def table(epsilon):
        return js.all_pairs(
            lambda *z: js.sinkhorn(js.PointCloud(*z), epsilon=epsilon).objective, x, y
        )

    table(0.1)
    with h.compilations() as later:
        found = table(0.3)
    assert not later
    cost, a = h.distances(x[2], y[1]), np.full(5, 0.2)
    assert_allclose(
        found[2, 1], h.objective(h.reference_plan(cost, a, a, 0.3), cost, a, a, 0.3), 1e-4
    )


def test_functions_that_differ_only_inside_get_their_own_programs():
    def in_a_loop(step):
        return lambda p, q: jax.lax.fori_loop(0, 2, lambda _, z: step(z, q), p)

    def rule(function):
        custom = jax.custom_jvp(function)
        custom.defjvp(lambda x, dots: (function(*x), dots[0]))
        return custom

    def on_host(function):
        return lambda p, q: jax.pure_callback(function, p, p, q, vmap_method="expand_dims")

    steps = jnp.add, jnp.subtract, lambda z, q: q - z, lambda z, q: z + 1, lambda z, q: z + 2
    p, q = np.float32(np.meshgrid(ITEMS, ITEMS, indexing="ij"))
    for step in steps:
        assert_array_equal(js.all_pairs(in_a_loop(step), ITEMS), step(step(p, q), q))
        assert_array_equal(js.all_pairs(rule(step), ITEMS), step(p, q))
    for step in np.add, np.subtract:
        assert_array_equal(js.all_pairs(on_host(step), ITEMS), step(p, q))
