"""Time and peak memory as the clouds grow. Each size runs in a process of its own."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxscreen as js
from benchmarks import data
from jaxscreen.bench.harness import clock
from jaxscreen.bench.memory import process_peak_gib
from jaxscreen.bench.progress import progress


def summary(sol):
    return sol.transport_cost, sol.n_iter, sol.status


def with_gradient(x, y, chunk):
    def loss(x):
        sol = js.sinkhorn(js.PointCloud(x, y, chunk=chunk), epsilon=0.5)
        return sol.transport_cost, summary(sol)

    return jax.grad(loss, has_aux=True)(x)[::-1]


def streamed(x, y):
    return with_gradient(x, y, data.chunk_for(x, y))


def spar_sink(x, y):
    samples, cloud = 2e-3 * len(x) * np.log(len(x)) ** 4, js.PointCloud(x, y)
    return summary(js.spar_sink(cloud, key=jax.random.key(0), epsilon=0.5, samples=samples)), None


def low_rank(x, y):
    return summary(js.low_rank(js.PointCloud(x, y), key=jax.random.key(0), rank=10)), None


# Name, function, and the largest size.
CASES = (
    ("streamed solve and gradient", streamed, 10**5),
    ("default solve and gradient", functools.partial(with_gradient, chunk=None), 10**5),
    ("Spar-Sink, s = 2 s0", spar_sink, 10**6),
    ("low rank 10", low_rank, 10**6),
)


def measure(solve, n, dtype):
    with jax.enable_x64(dtype == "float64"):
        given = [jax.numpy.asarray(z, dtype) for z in data.mixtures(n)]
        program = jax.jit(solve).lower(*given).compile()
        ((cost, n_iter, status), _), seconds = clock(lambda: program(*given))
    return {
        "seconds": seconds,
        "peak GiB": process_peak_gib(),
        "scratch GiB": program.memory_analysis().temp_size_in_bytes / 2**30,
        "cost": float(cost),
        "iterations": int(n_iter),
        "status": js.Status(int(status)).name,
    }


def dense(options):
    """Scratch memory of a dense solve, and of its gradient at two values of `max_iter`."""
    n = options.points(4000, 300)
    cost = jax.ShapeDtypeStruct((n, n), options.dtype)

    def arrays(function):
        size = jax.jit(function).lower(cost).compile().memory_analysis().temp_size_in_bytes
        return size / (n * n * cost.dtype.itemsize)

    def loss(cost, max_iter=5000):
        return js.sinkhorn(cost, epsilon=0.01, max_iter=max_iter).transport_cost

    notes = {"solve": arrays(loss)}
    for max_iter in (10, 10_000):
        gradient = jax.grad(functools.partial(loss, max_iter=max_iter))
        notes[f"gradient, max_iter {max_iter}"] = arrays(gradient)
    return {"name": f"n x m arrays beyond the cost, n = {n}", "notes": notes}


def run(options):
    yield dense(options)
    for name, solve, largest in CASES:
        sizes = [n for n in (10**4, 10**5, 10**6) if n <= largest]
        for n in [options.points(0, 1000)] if options.size or options.quick else sizes:
            progress(f"{name}, n = {n}")
            with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
                notes = pool.submit(measure, solve, n, options.dtype).result()
            yield {"name": f"{name}, n = {n}", "seconds": notes.pop("seconds"), "notes": notes}
