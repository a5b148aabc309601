"""Derivatives against finite differences, OTT-JAX and float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h

CASES = {
    **{name: solver for name, solver in h.SOLVERS.items() if name not in ("lbfgsb", "low_rank")},
    "unbalanced": js.sinkhorn,
    "unbalanced entropy": functools.partial(js.sinkhorn, regularizer="entropy"),
    "unbalanced sketch": h.SOLVERS["spar_sink"],
    "rounded": functools.partial(h.SOLVERS["screenkhorn"], repair="round"),
}


def inputs(name, seed=0):
    x, y, a, b = h.clouds(seed)
    extra = {"rho": np.array([0.7, 2.0]), "b": 2 * b} if "unbalanced" in name else {}
    return {"x": x, "y": y, "a": a, "b": b, "epsilon": np.float64(0.2), **extra}


def outputs(name, given):
    """Every field and plan operation, each reduced to one number."""
    x, y, a, b, options = (
        *(given[k] for k in "xyab"),
        {k: given[k] for k in ("epsilon", "rho") if k in given},
    )
    sol = CASES[name](js.PointCloud(x, y), a, b, tol=1e-13, **options)
    plan = sol.plan
    values = (
        sol.objective,
        sol.transport_cost,
        sol.f,
        sol.g,
        plan.dense(),
        plan.project(y),
        plan.matvec(y),
        plan.rmatvec(x),
    )
    mixed = [
        jnp.vdot(v, jnp.cos(jnp.arange(v.size)))
        for v in (*values, *plan.marginals())
        if v is not None
    ]
    return jnp.stack(mixed)


def direction(given, keys, seed=1):
    rng = np.random.default_rng(seed)
    return {k: (k in keys) * v * rng.normal(size=np.shape(v)) for k, v in given.items()}


def difference(function, given, towards, step=1e-6):
    with h.quietly():
        plus, minus = (
            function(jax.tree.map(lambda v, d, s=s: v + s * step * d, given, towards))
            for s in (1, -1)
        )
    return (ravel_pytree(plus)[0] - ravel_pytree(minus)[0]) / (2 * step)


@pytest.mark.parametrize("name", CASES)
def test_forward_and_reverse_mode_match_finite_differences_under_vmap(x64, name):
    function = jax.vmap(functools.partial(outputs, name))
    given = jax.tree.map(lambda *v: np.stack(v), inputs(name, 0), inputs(name, 1))

    @jax.jit
    def derivatives(given, towards, mix):
        value, linear = jax.linearize(function, given)
        return value, linear(towards), jax.linear_transpose(linear, given)(mix)[0]

    mix = np.random.default_rng(2).normal(size=jax.eval_shape(function, given).shape)
    for key in given:
        towards = direction(given, [key])
        _, forward, gradient = derivatives(given, towards, mix)
        expected = difference(
            lambda v, towards=towards: derivatives(v, towards, mix)[0], given, towards
        )
        assert np.abs(expected).max() > 1e-3
        assert_allclose(forward.ravel(), expected, rtol=1e-5, atol=2e-6, err_msg=key)
        assert_allclose(
            np.vdot(gradient[key], towards[key]), np.vdot(mix, forward), rtol=1e-7, err_msg=key
        )


@pytest.mark.parametrize("name", ["sinkhorn", "unbalanced", "screenkhorn"])
def test_hessian_vector_products(x64, name):
    def loss(given):
        options = {k: given[k] for k in ("epsilon", "rho") if k in given}
        sol = CASES[name](given["cost"], given["a"], given["b"], tol=1e-13, **options)
        return sol.objective + sol.transport_cost

    given = inputs(name)
    given["cost"] = h.distances(given.pop("x"), given.pop("y"))
    towards = direction(given, given)
    both = jax.jit(lambda v: jax.jvp(jax.value_and_grad(loss), (v,), (towards,)))
    assert_allclose(
        ravel_pytree(both(given)[1])[0],
        difference(lambda v: both(v)[0], given, towards),
        rtol=1e-4,
        atol=1e-6,
    )


@pytest.mark.parametrize("rho", [None, 0.5])
def test_gradients_agree_with_ott(x64, rho):
    """OTT's unbalanced plan is the entropy one, and its objective follows neither convention."""
    from ott.geometry import pointcloud
    from ott.solvers import linear

    x, y, a, b = h.clouds()

    def ours(x, a):
        options = {"rho": rho, "regularizer": "entropy" if rho else "kl", "tol": 1e-12}
        sol = js.sinkhorn(js.PointCloud(x, y), a / a.sum(), b, epsilon=0.1, **options)
        return jnp.stack([sol.objective, sol.transport_cost])[bool(rho) :]

    def theirs(x, a):
        tau, geometry = rho / (rho + 0.1) if rho else 1.0, pointcloud.PointCloud(x, y, epsilon=0.1)
        options = {"tau_a": tau, "tau_b": tau, "threshold": 1e-12, "implicit_diff": None}
        out = linear.solve(geometry, a / a.sum(), jnp.asarray(b), **options)
        return jnp.stack([out.reg_ot_cost, jnp.sum(out.matrix * geometry.cost_matrix)])[bool(rho) :]

    for got, expected in zip(
        *(jax.jit(jax.jacrev(f, (0, 1)))(x, a) for f in (ours, theirs)), strict=True
    ):
        assert_allclose(got, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("field", ["objective", "transport_cost"])
def test_float32_gradients_at_small_epsilon(x64, field):
    x, y, a, b = h.clouds(0, 200, 150)
    epsilon = 1e-3 * np.ptp(h.distances(x, y))

    def gradient(dtype, tol):
        def loss(x, a):
            cloud = js.PointCloud(x, y.astype(dtype))
            return getattr(js.sinkhorn(cloud, a, b.astype(dtype), epsilon=epsilon, tol=tol), field)

        return jax.jit(jax.grad(loss, (0, 1)))(x.astype(dtype), a.astype(dtype))

    for single, double in zip(gradient(np.float32, 1e-4), gradient(np.float64, 1e-10), strict=True):
        assert np.linalg.norm(single - double) < 0.01 * np.linalg.norm(double - double.mean())


def test_duplicate_points_zero_weights_and_forbidden_pairs_have_finite_gradients():
    x = np.float32(h.clouds()[0])
    x[1], a = x[0], np.r_[np.full(h.N - 4, 1 / (h.N - 4)), np.zeros(4)]

    def cost(p, q):
        return jnp.where(js.costs.euclidean(p, q) > 0.7, jnp.inf, js.costs.euclidean(p, q))

    def loss(x, a, epsilon):
        sol = js.sinkhorn(js.PointCloud(x, x, cost), a, a[::-1], epsilon=epsilon)
        return sol.objective + sol.transport_cost + sol.f.sum()

    gradients = jax.grad(loss, (0, 1, 2))(x, a, 0.05)
    assert all(np.isfinite(g).all() and np.any(g) for g in gradients)


def test_gradient_at_a_zero_weight_is_the_one_sided_limit(x64):
    cost, a, b = h.problem()
    a[0] = 0

    def values(a):
        sol = js.sinkhorn(cost, a / a.sum(), b, epsilon=0.1, tol=1e-13)
        return jnp.stack([sol.objective, sol.transport_cost])

    expected = (values(a + 1e-7 * np.eye(h.N)[0]) - values(a)) / 1e-7
    assert_allclose(jax.jit(jax.jacrev(values))(a)[:, 0], expected, rtol=1e-4)


def test_the_default_epsilon_is_differentiated_too(x64):
    cost, a, b = h.problem()
    towards = np.random.default_rng(0).normal(size=cost.shape)
    both = jax.jit(jax.value_and_grad(lambda c: js.sinkhorn(c, a, b, tol=1e-13).objective))
    assert_allclose(
        np.vdot(both(cost)[1], towards), difference(lambda c: both(c)[0], cost, towards), rtol=1e-5
    )


def test_a_failed_backward_solve_gives_nan(monkeypatch):
    monkeypatch.setattr("jaxscreen.core.linear.MOST_STEPS", 1)
    cost, a, b = h.problem(n=11, m=10)

    def gradient(field):
        return jax.grad(lambda c: getattr(js.sinkhorn(c, a, b, epsilon=0.02), field))(cost)

    assert np.isnan(gradient("transport_cost")).all()
    assert h.l1(gradient("objective"), h.reference_plan(cost, a, b, 0.02)) < 5e-4


def test_gradient_memory_does_not_depend_on_max_iter():
    cost, a, b = h.problem(n=256, m=256, dtype=np.float32)

    def memory(max_iter):
        gradient = jax.grad(
            lambda c: js.sinkhorn(c, a, b, epsilon=0.01, max_iter=max_iter).transport_cost
        )
        return h.temporary_bytes(gradient, cost)

    few, many = memory(10), memory(10**6)
    assert abs(many - few) < 1000 and many < 5 * cost.nbytes


def test_a_dense_solve_holds_one_array_beyond_the_cost():
    cost = jax.ShapeDtypeStruct((2003, 1999), np.float32)
    assert h.temporary_bytes(lambda c: js.sinkhorn(c).transport_cost, cost) < 1.2 * 4 * 2003 * 1999


def test_a_streamed_cost_that_closes_over_a_parameter():
    x, y, a, b = h.clouds()

    def loss(scale):
        cloud = js.PointCloud(x, y, lambda p, q: scale * js.costs.sqeuclidean(p, q), chunk=5)
        return js.sinkhorn(cloud, a, b, epsilon=0.1).objective

    cost = h.distances(x, y)
    assert_allclose(
        jax.jit(jax.grad(loss))(2.0),
        np.sum(cost * h.reference_plan(2 * cost, a, b, 0.1)),
        rtol=1e-3,
    )
