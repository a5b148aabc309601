"""Programs stay small inside a user's `jit`. Fusions stand for the time that XLA takes to compile.

The counts are those of XLA's default options, so they are made in a process of their own:
`python -m tests.test_program_size [NAME ...]` prints them, with the processor seconds.
"""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxscreen as js


def shaped(*shapes):
    return [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]


def transport_cost(x, y):
    return js.sinkhorn(js.PointCloud(x, y), epsilon=0.01).transport_cost


def divergence(x, y):
    return js.divergence(js.PointCloud(x, y), epsilon=0.01)


def barycenters(measures):
    def one(measures):
        return js.barycenter(js.Grid((28, 28), 1 / 27), measures, epsilon=2e-3).histogram

    return jax.vmap(one)(measures)


def screenkhorn(x, y):
    return js.screenkhorn(js.PointCloud(x, y), epsilon=1.0, budget=0.5).transport_cost


def spar_sink(x, y):
    options = {"key": jax.random.key(0), "sampling": "importance"}
    return js.spar_sink(js.PointCloud(x, y), epsilon=0.1, **options).transport_cost


def low_rank(x, y):
    return js.low_rank(js.PointCloud(x, y), rank=5, key=jax.random.key(0)).transport_cost


def gromov(x, y):
    return js.gromov(js.PointCloud(x), js.PointCloud(y), epsilon=0.01).transport_cost


def wasserstein(x, y):
    return js.wasserstein(js.PointCloud(x, y)).upper


def weighted(x, y, a, b, **options):
    return js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=0.01, **options).transport_cost


def default_epsilon(x, y):
    return js.sinkhorn(js.PointCloud(x, y)).transport_cost


def matrix(cost, a, b):
    return js.sinkhorn(cost, a, b, epsilon=0.01).transport_cost


def of_plan(cost, a, b):
    return (js.sinkhorn(cost, a, b, epsilon=0.01).plan.dense() ** 2).sum()


def weighted_divergence(x, y, a, b):
    return js.divergence(js.PointCloud(x, y), a, b, epsilon=0.01)


def barycenter(cost, measures):
    return js.barycenter(cost, measures, epsilon=0.01).histogram


def image_barycenter(images):
    side = images.shape[-1]
    return js.barycenter(js.Grid((side, side), 1 / (side - 1)), images, epsilon=2e-3).histogram


CLOUDS = shaped((300, 8), (260, 8))
WEIGHTS = shaped((300,), (260,))
MATRIX = shaped((300, 260)) + WEIGHTS
PADDED = shaped((8, 300, 8), (8, 260, 8), (8, 300), (8, 260))
PAIR = shaped((200, 3), (200, 3))
UNEQUAL = shaped((200, 3), (150, 3))
BATCH = shaped((8, 200, 3), (8, 200, 3))
IMAGES = shaped((10, 30, 28, 28))

# Each program, its arguments, and the most fusions that it may have.
PROGRAMS = {
    "sinkhorn": (transport_cost, PAIR, 100),
    "sinkhorn_batch": (jax.vmap(transport_cost), BATCH, 110),
    "sinkhorn_gradient": (jax.grad(transport_cost), PAIR, 170),
    "divergence_gradient": (jax.grad(divergence), PAIR, 120),
    "divergence_gradient_unequal": (jax.grad(divergence), UNEQUAL, 125),
    "divergence_gradient_batch": (jax.vmap(jax.grad(divergence)), BATCH, 140),
    "barycenter_batch": (barycenters, IMAGES, 120),
    "barycenter_gradient": (jax.grad(lambda x: (barycenters(x) ** 2).sum()), IMAGES, 240),
    "weights": (weighted, CLOUDS + WEIGHTS, 115),
    "default_epsilon": (default_epsilon, CLOUDS, 130),
    "matrix": (matrix, MATRIX, 135),
    "plan_gradient": (jax.grad(of_plan), MATRIX, 250),
    "rho": (partial(weighted, rho=1.0), CLOUDS + WEIGHTS, 200),
    "divergence_gradient_padded": (jax.vmap(jax.grad(weighted_divergence)), PADDED, 190),
    "barycenter_matrix": (barycenter, shaped((300, 300), (5, 300)), 150),
    "barycenters_64": (jax.vmap(image_barycenter), shaped((8, 5, 64, 64)), 220),
    "barycenters_128": (jax.vmap(image_barycenter), shaped((8, 5, 128, 128)), 260),
    "screenkhorn": (screenkhorn, PAIR, 290),
    "spar_sink": (spar_sink, PAIR, 153),
    "low_rank": (low_rank, PAIR, 159),
    "gromov": (gromov, PAIR, 230),
    "wasserstein": (wasserstein, PAIR, 168),
}

# The most that each option may add to the 100 fusions of uniform clouds. A gradient doubles them.
ALLOWANCES = {
    "weights": 20,
    "matrix": 30,
    "rho": 90,
    "default epsilon": 50,
    "high dimension": 25,
    "large": 50,
    "batch": 45,
    "gradient": 0,
}


def drawn(seed):
    """A call of `sinkhorn` with random options and shapes, its arguments, and its budget."""
    rng = np.random.default_rng(seed)
    has = {name: rng.random() < 0.4 for name in ALLOWANCES}
    n, m = rng.integers(*(1100, 6000) if has["large"] else (5, 500), 2)
    d = rng.integers(*(9, 400) if has["high dimension"] else (1, 9))
    epsilon = None if has["default epsilon"] else 0.01
    rho = 1.0 if has["rho"] else None

    def call(arrays, *weights):
        cost = arrays[0] if has["matrix"] else js.PointCloud(*arrays)
        return js.sinkhorn(cost, *weights, epsilon=epsilon, rho=rho).transport_cost

    function = jax.grad(call) if has["gradient"] else call
    batch = [rng.integers(2, 9)] * has["batch"]
    arrays = shaped((*batch, n, m)) if has["matrix"] else shaped((*batch, n, d), (*batch, m, d))
    weights = shaped((*batch, n), (*batch, m)) if has["weights"] else []
    budget = (100 + sum(ALLOWANCES[name] for name in has if has[name])) * (1 + has["gradient"])
    return jax.vmap(function) if batch else function, [arrays, *weights], budget


PROGRAMS |= {f"drawn_{seed}": drawn(seed) for seed in range(6)}


def measure(name):
    """The fusions of a program, and the processor seconds to trace it and to compile it."""
    function, arguments, _ = PROGRAMS[name]
    start = time.process_time()
    lowered = jax.jit(function).lower(*arguments)
    traced = time.process_time()
    text = lowered.compile().as_text()
    return text.count(" fusion("), traced - start, time.process_time() - traced


@pytest.fixture(scope="module")
def fusions():
    # LLVM's optimisation comes after fusion, so turning it off changes no count.
    environment = {**os.environ, "XLA_FLAGS": "--xla_backend_optimization_level=0"}
    command = [sys.executable, "-m", "tests.test_program_size"]
    root = Path(__file__).parents[1]
    output = subprocess.check_output(command, cwd=root, env=environment, text=True)
    return {line.split()[0]: int(line.split()[1]) for line in output.splitlines()}


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="each XLA fuses in its own way")
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_stays_within_its_fusions(fusions, name):
    assert 0 < fusions[name] <= PROGRAMS[name][2]


if __name__ == "__main__":
    for name in sys.argv[1:] or PROGRAMS:
        print("{} {} fusions, tracing {:.2f} s, compiling {:.2f} s".format(name, *measure(name)))
