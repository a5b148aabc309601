"""Time one first call in a fresh process: `python benchmarks/first_call.py CASE [SIZE]`.

It uses only the public interface, so it can also time another version of jaxscreen.
"""

import json
import statistics
import sys
import time
import warnings

import jax
import numpy as np

import jaxscreen as js

EPSILON, KEY = 0.01, jax.random.key(0)
rng = np.random.default_rng(0)


def clouds(n, m=None):
    return rng.random((n, 2), np.float32), rng.random((m or n, 2), np.float32)


def ott_calls():
    """OTT-JAX's solve and divergence. It is imported before the clock starts, as jaxscreen is."""
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers.linear import solve
    from ott.tools.sinkhorn_divergence import sinkhorn_divergence

    def divergence(x, y):
        return sinkhorn_divergence(PointCloud, x, y, epsilon=EPSILON)[0]

    return jax.jit(lambda x, y: solve(PointCloud(x, y, epsilon=EPSILON))), divergence


def sinkhorn(x, y):
    return js.sinkhorn(js.PointCloud(x, y), epsilon=EPSILON)


def divergence(x, y):
    return js.divergence(js.PointCloud(x, y), epsilon=EPSILON)


def transport_cost(result):
    return result.transport_cost if isinstance(result, js.Solution) else result.primal_cost


def call_for(case, n):
    """The call to time, with its data made."""
    solve, loss = ott_calls() if case.startswith("OTT ") else (sinkhorn, divergence)
    (x, y), images = clouds(n), rng.random((3, 32, 32), np.float32)
    cloud = js.PointCloud(x, y)
    grid = js.Grid((32, 32), 1 / 31)
    images = images / images.sum((1, 2), keepdims=True)
    mixed = [clouds(*sizes) for sizes in rng.integers(20, 601, (min(n, 60), 2))]
    return {
        "sinkhorn": lambda: solve(x, y),
        "sinkhorn in jit": lambda: jax.jit(lambda x, y: transport_cost(solve(x, y)))(x, y),
        "gradient": lambda: jax.jit(jax.value_and_grad(loss))(x, y),
        "loop": lambda: [solve(*pair) for pair in mixed],
        "y closed over": lambda: jax.jit(jax.grad(lambda x: loss(x, y))).lower(x).compile(),
        "y as an argument": lambda: jax.jit(jax.grad(loss)).lower(x, y).compile(),
        "barycenter": lambda: js.barycenter(grid, images, epsilon=4e-3),
        "grid": lambda: js.sinkhorn(grid, *images[:2], epsilon=4e-3),
        "Screenkhorn scaling": lambda: js.screenkhorn(
            cloud, epsilon=1.0, budget=0.5, method="scaling"
        ),
        "Screenkhorn lbfgsb": lambda: js.screenkhorn(cloud, epsilon=1.0, budget=0.5),
        "Spar-Sink": lambda: js.spar_sink(cloud, epsilon=0.1, key=KEY, sampling="importance"),
        "low rank": lambda: js.low_rank(cloud, rank=5, key=KEY),
        "wasserstein": lambda: js.wasserstein(cloud),
    }[case.removeprefix("OTT ").removeprefix("warm ")]


def measure(case, n):
    call, compiled = call_for(case, n), []
    jax.jit(lambda x: 2 * x)(np.ones(3))  # starting XLA is the same for every library
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **details: (
            event.endswith("backend_compile_duration")
            and compiled.append(details.get("fun_name", ""))
        )
    )

    def timed():
        start = time.perf_counter(), time.process_time()
        jax.block_until_ready(call())
        return time.perf_counter() - start[0], time.process_time() - start[1]

    seconds, processor = timed()
    if case.startswith("warm "):
        seconds, processor = map(
            statistics.median, zip(*(timed() for _ in range(500)), strict=True)
        )
    return {
        "seconds": seconds,
        "processor seconds": processor,
        "solver programs": sum("solve" in name for name in compiled),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 200)))
