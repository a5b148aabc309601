"""Time and peak memory as the clouds grow. Each size runs in a process of its own."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxscreen as js
from benchmarks import data
from benchmarks.harness import clock, progress


def spar_sink(x, y):
    samples = 2e-3 * len(x) * np.log(len(x)) ** 4
    return js.spar_sink(js.PointCloud(x, y), key=jax.random.key(0), epsilon=0.5, samples=samples)


def low_rank(x, y):
    return js.low_rank(js.PointCloud(x, y), key=jax.random.key(0), rank=10)


def peak_gib():
    """The device's peak if it reports one, otherwise the process's."""
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"] / 2**30
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )


def measure(solver, n):
    def solve(x, y):
        sol = solver(x, y)
        return sol.transport_cost, sol.n_iter, sol.status

    given = [jax.numpy.asarray(z, "float32") for z in data.mixtures(n)]
    program = jax.jit(solve).lower(*given).compile()
    (cost, n_iter, status), seconds = clock(lambda: program(*given))
    return {
        "time in s": seconds,
        "peak GiB": peak_gib(),
        "cost": float(cost),
        "iterations": int(n_iter),
        "status": js.Status(int(status)).name,
    }


def run(options):
    sizes = [options.size] if options.size else [1000] if options.quick else [10**4, 10**5, 10**6]
    for name, solver in (("Spar-Sink, s = 2 s0", spar_sink), ("low rank 10", low_rank)):
        for n in sizes:
            progress(f"{name}, n = {n}")
            with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
                yield {
                    "name": f"{name}, n = {n}",
                    "notes": pool.submit(measure, solver, n).result(),
                }
