"""The paths and the arithmetic of accelerators, emulated on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxscreen as js
from jaxscreen.numerics import exponential, floats
from jaxscreen.scale.clouds.tiled import Tiled
from tests import helpers as h


@pytest.fixture
def accelerator(monkeypatch):
    """Takes the GPU's profile, and the arithmetic that is lowered for a TPU."""

    def for_a_tpu(*operands, default, tpu=None, cpu=None):
        return (tpu or default)(*operands)

    jax.clear_caches()
    monkeypatch.setattr(lax, "platform_dependent", for_a_tpu)
    with js.tuned_for("gpu"):
        yield monkeypatch
    monkeypatch.undo()
    jax.clear_caches()


def test_subnormal_numbers_count_as_zero(monkeypatch):
    """XLA flushes them on a CPU, so NumPy does the arithmetic."""
    for module in (exponential, floats):
        monkeypatch.setattr(module, "jnp", np)
    small = np.exp(np.float32([-88]))
    assert small > 0 and exponential.device_exp(np.float32([-88]), np.float32(1)) == 0
    assert floats.safe_log(small) == -np.inf and floats.safe_divide(1 + small, small) == 0


def test_an_unreachable_point_where_the_exponential_never_gives_zero(accelerator):
    """The least normal numbers stand in for subnormal ones."""
    exp, limits = jnp.exp, floats.limits
    accelerator.setattr(jnp, "exp", lambda x: jnp.where(x > -89, jnp.maximum(exp(x), 1.2e-38), 0))
    for module in (exponential, floats):
        accelerator.setattr(module, "limits", lambda x: limits(x)._replace(tiny=1e-37))
    x, y, a, b = h.clouds()
    x[0] = 50

    def loss(x, a):
        return js.wfr_distance(js.PointCloud(x, y, js.costs.wfr(1.0)), a, b, epsilon=0.05)

    by_x, by_a = jax.jit(jax.grad(loss, (0, 1)))(x, a)
    assert (
        np.isfinite(by_a).all() and np.isfinite(by_x).all() and by_x[1:].all() and not by_x[0].any()
    )


@pytest.mark.parametrize("chunk", [None, 7])
def test_the_error_is_true_with_a_tpus_logarithm_and_exponential(accelerator, chunk):
    exp, log = jnp.exp, jnp.log
    accelerator.setattr(
        jnp, "exp", lambda x: exp(x) * (1 + 1e-5 * jnp.sin(30 * jnp.clip(x, -99, 99)))
    )
    accelerator.setattr(
        jnp, "log", lambda x: log(x) + 2e-4 * jnp.sin(30 * jnp.clip(log(x), -99, 99))
    )
    x, y, a, b = h.clouds()
    sol = js.sinkhorn(js.PointCloud(x, y, chunk=chunk), a, b, epsilon=0.01)
    assert sol.converged
    assert_allclose(sol.marginal_error, h.marginal_error(h.dense(sol), a, b), atol=2e-6)


def test_many_offsets_of_a_stencil_at_once(accelerator):
    a, b = np.random.default_rng(0).random((2, 11, 19))
    grid = js.Grid((11, 19), cost=js.costs.wfr(3.0))

    def loss(cost, a):
        return js.sinkhorn(cost, a.ravel(), b.ravel(), epsilon=0.01, rho=1.0).transport_cost

    both = jax.jit(jax.value_and_grad(loss, 1))
    found, expected = both(grid, a), both(js.PointCloud(grid.points, cost=grid.cost), a)
    assert_allclose(found[0], expected[0], rtol=3e-4)
    assert h.l1(found[1], expected[1]) < 1e-3 * np.abs(expected[1]).sum()


def test_many_tiles_of_a_cloud_at_once(accelerator):
    x, y, a, b = h.clouds(0, 2100, 650)
    with h.never_stored():
        sol, dense = (
            jax.jit(js.sinkhorn)(cost, a, b, epsilon=1e-3)
            for cost in (js.PointCloud(x, y), h.distances(x, y))
        )
    assert isinstance(sol.plan.kernel, Tiled)
    assert sol.converged and h.l1(h.dense(sol), h.dense(dense)) < 1e-3
