"""Without an accelerator, the program that is exported for one is what can be checked."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscreen as js
from tests import helpers as h
from tests.test_transforms import LOSSES, X, solving

ACCELERATORS = "cuda", "tpu"


def exported(function, platforms, *arguments):
    with js.tuned_for("cpu" if "cpu" in platforms else "gpu"):
        return jax.export.export(jax.jit(function), platforms=platforms)(*arguments).mlir_module()


def tiled(x):
    large = jnp.tile(x, (1200, 1))
    with h.never_stored():
        return js.sinkhorn(js.PointCloud(large, large + 1), epsilon=0.1).objective


MORE = {
    "adaptive": solving(h.SOLVERS["spar_sink"], sampling="adaptive", samples=90),
    "sinkhorn": LOSSES["sinkhorn"],
    "tiled": tiled,
}


@pytest.mark.parametrize("name", MORE)
def test_value_and_gradient_lower_for_cuda_and_tpu(name):
    """`tests/gpu_compile` lowers every other function, since it traces them anyway."""
    h.assert_suits_an_accelerator(exported(jax.value_and_grad(MORE[name]), ACCELERATORS, X))


def counted_loops(program):
    """The lengths of the loops that run a fixed number of times."""
    lengths = set()
    for function in program.split("func.func"):
        numbers = dict(
            re.findall(r"(%\S+) = stablehlo.constant dense<(\d+)> : tensor<i32>", function)
        )
        bounds = re.findall(
            r"cond \{\s+%\S+ = stablehlo.compare\s+LT, %iterArg\w*, (%\w+)", function
        )
        lengths |= {int(numbers[name]) for name in bounds if name in numbers}
    return lengths


def between(cost, a, b, **options):
    return js.sinkhorn(cost, a, b, **{"epsilon": 0.1} | options).transport_cost


def images(count, side, **grid):
    return (
        jax.vmap(functools.partial(between, js.Grid((side, side), **grid))),
        (count, side, side),
        (count, side, side),
    )


WORKLOADS = {
    "cloud": (lambda x, y: between(js.PointCloud(x, y), None, None), (2000, 3), (2000, 3)),
    "batch of clouds": (
        jax.vmap(lambda x, y: js.divergence(js.PointCloud(x, y))),
        (256, 64, 2),
        (256, 64, 2),
    ),
    "shared cost": (
        lambda c, a: jax.vmap(functools.partial(between, c))(a, a[::-1]),
        (784, 784),
        (256, 784),
    ),
    "over epsilon": (
        lambda c, e: jax.vmap(lambda e: between(c, None, None, epsilon=e))(e),
        (999, 999),
        (12,),
    ),
    "batch of images": images(12, 64),
    "batch on a stencil": images(12, 40, cost=js.costs.euclidean),
    "barycenters": (
        jax.vmap(lambda m, w: js.barycenter(js.Grid((64, 64)), m, w, epsilon=2.0).histogram[0, 0]),
        (10, 15, 64, 64),
        (10, 15),
    ),
    "sketch": (
        lambda x, y: (
            js.spar_sink(js.PointCloud(x, y), key=h.KEY, rho=1.0, sampling="importance").objective
        ),
        (4000, 5),
        (4000, 5),
    ),
}


@pytest.mark.parametrize("name", WORKLOADS)
def test_an_accelerator_loops_over_no_rows_lines_or_members(name):
    function, *shapes = WORKLOADS[name]
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    gradient = jax.grad(lambda *given: function(*given).sum())
    # A grid's two axes, the sweeps between two waits, and a binary search among 4,000 columns.
    allowed = {1, 2, 4} | ({12} if name == "sketch" else set())
    program = exported(gradient, ACCELERATORS, *arguments)
    h.assert_suits_an_accelerator(program)
    assert counted_loops(program) <= allowed
    if name == "cloud":  # this shows that such loops would be found
        assert counted_loops(exported(gradient, ["cpu"], *arguments)) - allowed - {8}


@pytest.mark.parametrize("name", ["lbfgsb", "factorize", "barycenter", "low_rank", "sinkhorn"])
def test_a_cpu_gets_no_batched_lapack_call(name):
    program = exported(jax.vmap(jax.grad(LOSSES[name])), ["cpu"], np.stack([X] * 7))
    assert not [
        line for line in re.findall(r"custom_call @lapack.*", program) if "tensor<7x" in line
    ]
