"""The Mosaic GPU kernel of `assignment`: its answers in Pallas's interpreter, and its program."""

import functools

import jax
import numpy as np
import pytest
from jax.experimental.pallas import mosaic_gpu as plgpu
from scipy.optimize import linear_sum_assignment

import jaxscreen as js
from jaxscreen import device
from jaxscreen.exact import on_chip
from tests.gpu_compile import h100


@pytest.fixture
def interpreted(monkeypatch):
    kernel = functools.partial(plgpu.kernel, interpret=plgpu.InterpretGPUParams())
    monkeypatch.setattr(plgpu, "kernel", kernel)
    return jax.jit(on_chip.match)


def test_the_kernel_finds_the_optimum_and_duals_that_prove_it(interpreted):
    rng = np.random.default_rng(0)
    uniform = rng.random((12, 14), np.float32)
    ties = np.ceil(3 * uniform)
    forbidden = np.where(rng.random(uniform.shape) < 0.5, uniform - 1, np.inf)
    for cost in (uniform, ties, forbidden, np.outer(uniform[:, 0], uniform[0])):
        columns, owners, g = interpreted(cost, np.zeros(14, np.float32), True)
        paid = cost[np.arange(12), columns]
        np.testing.assert_array_equal(owners[columns], np.arange(12))
        np.testing.assert_allclose(paid.sum(), cost[linear_sum_assignment(cost)].sum(), rtol=1e-6)
        np.testing.assert_allclose(paid - g[columns], np.min(cost - g, 1), atol=1e-6)
        assert (g <= 0).all() and not g[owners < 0].any()


def test_the_kernel_leaves_out_the_rows_that_have_no_path(interpreted):
    cost = np.full((4, 4), np.inf, np.float32)
    cost[[0, 1, 3], [2, 2, 0]] = 1
    g = np.zeros(4, np.float32)
    assert interpreted(cost, g, True).columns.tolist() == [2, -1, -1, 0]
    assert interpreted(cost, g, False).columns.tolist() == [-1] * 4


def test_a_batch_of_assignments_is_one_kernel(monkeypatch):
    """The loop that remains is the one over the first search and the rare second one."""
    monkeypatch.setitem(device.PROFILES, "gpu", device.HOPPER)
    gradient = jax.vmap(jax.grad(lambda cost: js.assignment(cost).cost))
    program = h100.compiled(gradient, (208, 300, 300))
    assert program.as_text().count('custom_call_target="mosaic_gpu') == 1
    assert len(list(h100.regions(program).loops())) == 1
