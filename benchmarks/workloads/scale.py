"""Time and peak memory as the clouds grow. Each size runs in a process of its own."""

import functools

import jax
import numpy as np

import jaxscreen as js
from benchmarks import data
from benchmarks.workloads.large import CLOUDS, growing, in_own_process
from jaxscreen.bench.harness import clock
from jaxscreen.bench.memory import process_peak_gib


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
    options = {"epsilon": 0.5, "samples": samples, "sampling": "importance"}
    return summary(js.spar_sink(cloud, key=jax.random.key(0), **options)), None


def low_rank(x, y, rank=10):
    return summary(js.low_rank(js.PointCloud(x, y), key=jax.random.key(0), rank=rank)), None


# Name, function, and the largest size.
CASES = (
    ("streamed solve and gradient", streamed, 10**5),
    ("default solve and gradient", functools.partial(with_gradient, chunk=None), 10**5),
    ("Spar-Sink, s = 2 s0", spar_sink, 10**6),
    ("low rank 10", low_rank, 10**6),
)


def measure(solve, n, dtype, kind=None):
    with jax.enable_x64(dtype == "float64"):
        given = [jax.numpy.asarray(z, dtype) for z in CLOUDS.get(kind, data.mixtures)(n)]
        program = jax.jit(solve).lower(*given).compile()
        ((cost, n_iter, status), _), seconds = clock(lambda: program(*given))
    notes = {
        "peak GiB": process_peak_gib(),
        "scratch GiB": program.memory_analysis().temp_size_in_bytes / 2**30,
        "cost": float(cost),
        "iterations": int(n_iter),
        "status": js.Status(int(status)).name,
    }
    return {"seconds": seconds, "notes": notes}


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
            yield in_own_process(f"{name}, n = {n}", measure, solve, n, options.dtype)


def high_rank(options):
    """`low_rank` with 20 points to a component, so each row has four times the last n x rank."""

    def row(n):
        solve = functools.partial(low_rank, rank=max(n // 20, 1))
        name = f"low rank {solve.keywords['rank']}, patches, n = {n}"
        return in_own_process(name, measure, solve, n, options.dtype, "patches")

    largest = options.points(20_000, 400)
    yield from growing(row(largest // k) for k in (4, 2, 1))
