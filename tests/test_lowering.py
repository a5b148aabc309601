"""Without an accelerator, lowering for one is what can be checked."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscreen as js
from jaxscreen.kernels.rows import block_rows
from tests import helpers as h

X, Y, A, B = (z.astype(np.float32) for z in h.clouds())
MEASURES = np.stack([A, A[::-1]])


def solving(solver, **cloud):
    def loss(x):
        sol = solver(js.PointCloud(x, Y, **cloud), A, B, epsilon=0.1)
        return sol.transport_cost + sol.objective

    return loss


def averaging(function, **options):
    return lambda x: function(js.PointCloud(x), MEASURES, epsilon=0.1, **options).histogram[0]


def on_grid(x, cost):
    grid = js.Grid((4, 6), cost=cost)
    return js.wfr_distance(grid, x[:, 0], x[:, 1], epsilon=0.1)


def screened(x):
    large = jnp.tile(x, (600, 1))
    return js.sinkhorn(js.PointCloud(large, large + 1), epsilon=0.1).objective


LOSSES = {name: solving(solver) for name, solver in h.SOLVERS.items() if name != "screenkhorn"} | {
    "adaptive": solving(functools.partial(h.SOLVERS["spar_sink"], sampling="adaptive")),
    "streamed": lambda x: js.divergence(js.PointCloud(x, Y, chunk=8)),
    "screened": screened,
    "separable": functools.partial(on_grid, cost=js.costs.sqeuclidean),
    "stencil": functools.partial(on_grid, cost=js.costs.wfr(2.0)),
    "wasserstein": lambda x: js.wasserstein(js.PointCloud(x, Y)).upper,
    "barycenter": averaging(js.barycenter),
    "spar_barycenter": averaging(js.spar_barycenter, key=h.KEY, samples=300),
    "nys_barycenter": averaging(js.nys_barycenter, key=h.KEY, rank=5),
    "free_barycenter": lambda x: js.free_barycenter([x, Y], init=Y[:3]).points.sum(),
}


@pytest.fixture(scope="module", autouse=True)
def as_on_an_accelerator():
    """Take the block sizes and code paths that a GPU or TPU would."""
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        yield


@pytest.mark.parametrize("name", LOSSES)
def test_value_and_gradient_lower_for_cuda_and_tpu(name):
    function = jax.jit(jax.value_and_grad(LOSSES[name]))
    program = jax.export.export(function, platforms=["cuda", "tpu"])(X).mlir_module()
    assert not re.search(r"xf64>|<f64>|custom_call @\S*callback", program)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", program)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_an_accelerator_gets_larger_blocks(monkeypatch):
    large = block_rows(10**5, 10**5)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert large > 20 * block_rows(10**5, 10**5)
