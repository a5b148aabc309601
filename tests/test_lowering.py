"""Without an accelerator, lowering for one is what can be checked."""

import re

import jax
import pytest

from tests import helpers as h


@pytest.mark.parametrize("name", ["sinkhorn", "screenkhorn", "spar_sink", "low_rank"])
def test_lowers_for_cuda_and_tpu_without_float64_or_callbacks(name):
    cost, a, b = h.problem(dtype="float32")
    gradient = jax.grad(lambda cost: h.SOLVERS[name](cost, a, b, epsilon=0.1).transport_cost)
    program = jax.export.export(jax.jit(gradient), platforms=["cuda", "tpu"])(cost).mlir_module()
    assert not re.search(r"xf64>|<f64>|callback", program)
