"""Exact solves on large clouds. Each runs in a process of its own, to measure its peak memory."""

import functools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec

import jax
import numpy as np

import jaxscreen as js
from benchmarks import data
from benchmarks.workloads.streamed import exactly
from jaxscreen.bench.harness import clock
from jaxscreen.bench.memory import process_peak_gib
from jaxscreen.bench.progress import progress


def tokens(n, dimension):
    """Two disjoint sets of MiniLM's token embeddings: their first coordinates, as unit vectors.

    The table has 30,522 rows. Beyond that they repeat, each with a little noise.
    """
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    path = hf_hub_download("sentence-transformers/all-MiniLM-L6-v2", "model.safetensors")
    with safe_open(path, "np") as model:
        table = model.get_tensor("embeddings.word_embeddings.weight")[:, :dimension]
    rng = np.random.default_rng(0)
    halves = rng.permutation(table).reshape(2, -1, dimension)
    points = halves[:, np.arange(n) % halves.shape[1]]
    repeats = points[:, halves.shape[1] :]
    repeats += 0.3 * table.std() * rng.normal(size=repeats.shape)
    return points / np.linalg.norm(points, axis=2, keepdims=True)


REPEAT_SECONDS = 6
CLOUDS = {
    "64-D tokens": functools.partial(tokens, dimension=64),
    "384-D tokens": functools.partial(tokens, dimension=384),
    "patches": lambda n: data.unit_scale(*data.patches(n)),
    "colour": lambda n: data.unit_scale(*data.colours(n)),
    "surfaces": data.surfaces,
    "3-D heavy tails": functools.partial(data.heavy_tails, d=3),
    "48-D heavy tails": functools.partial(data.heavy_tails, d=48),
    "repeated colours": lambda n: data.repeated(CLOUDS["colour"](n)),
    "repeated patches": lambda n: data.repeated(CLOUDS["patches"](n)),
}


def sampled_error(sol, x, y, count=400):
    """The marginal error on some rows and columns, summed over all of their pairs in float64."""
    at = jax.tree.map(lambda z: np.asarray(z, float), sol.plan.scaled())
    offsets = [np.asarray(z, float) for z in sol.plan.offsets]
    sides, error = ((x, at.f + offsets[0], at.a), (y, at.g + offsets[1], at.b)), 0
    for (points, own, weights), (others, other, masses) in (sides, sides[::-1]):
        some = np.random.default_rng(0).choice(len(points), min(count, len(points)), replace=False)
        for part in np.array_split(some, 20):
            gain = own[part, None] + other - data.squared_distances(points[part], others)
            sums = weights[part] * (np.exp(gain / at.epsilon) @ masses)
            error += np.abs(sums * len(points) - 1).sum() / len(some)
    return error


def solve(x, y, epsilon, tol):
    return js.sinkhorn(js.PointCloud(x, y), epsilon=epsilon, tol=tol), None


def with_gradient(x, y, epsilon, tol):
    def loss(x):
        sol = js.sinkhorn(js.PointCloud(x, y), epsilon=epsilon, tol=tol)
        return sol.objective, sol

    return jax.grad(loss, has_aux=True)(x)[::-1]


def divergence(x, y, epsilon, tol):
    def loss(x):
        cloud = js.PointCloud(x, y)
        value, (sol, *_) = js.divergence(cloud, epsilon=epsilon, tol=tol, return_solutions=True)
        return value, sol

    return jax.grad(loss, has_aux=True)(x)[::-1]


def seconds_per_pass(x, y):
    cloud = js.PointCloud(x, y, chunk=data.chunk_for(x, y))
    # The first call compiles. A solve with only one sweep would add two in the log domain.
    _, two, six = (clock(functools.partial(exactly, count, cloud, 1.0))[1] for count in (2, 2, 6))
    return (six - two) / 4


def fastest(call):
    """A result, its seconds and its processor seconds. A short call gets the best of three."""
    runs = []
    while len(runs) < 3 and sum(seconds for seconds, _ in runs) < REPEAT_SECONDS:
        result = None  # so that two results never count in the peak
        before = time.process_time()
        result, seconds = clock(call)
        runs.append((seconds, time.process_time() - before))
    return result, *min(runs)


def against_geomloss(x, y, epsilon, program):
    """Lower our tolerance and raise its `scaling`, and compare gradients with a tight solve's."""
    import torch
    from geomloss import SamplesLoss

    truth, found = np.asarray(program(x, y, epsilon, 1e-5)[1]), {}

    def theirs(scaling):  # its cost is half the squared distance
        loss = SamplesLoss(blur=(epsilon / 2) ** 0.5, scaling=scaling, backend="multiscale")
        points = torch.tensor(x, requires_grad=True)
        return 2 * torch.autograd.grad(loss(points, torch.tensor(y)), points)[0].numpy()

    clock(functools.partial(theirs, 0.5))
    calls = {f"GeomLoss, scaling {k}": functools.partial(theirs, k) for k in (0.7, 0.9)}
    calls |= {f"tol {k}": lambda k=k: program(x, y, epsilon, k)[1] for k in (1e-1, 1e-2)}
    for name, call in calls.items():
        gradient, seconds = clock(call)
        error = np.linalg.norm(gradient - truth) / np.linalg.norm(truth)
        found[name] = f"{seconds:.3g} s at gradient error {error:.1e}"
    return found


def measure(function, kind, n, epsilon, tol, dtype, peer, in_passes):
    with jax.enable_x64(dtype == "float64"):
        x, y = (z.astype(dtype) for z in CLOUDS[kind](n))
        program, first = clock(jax.jit(function).lower(x, y, epsilon, tol).compile)
        (sol, gradient), seconds, busy = fastest(lambda: program(x, y, epsilon, tol))
        notes = {
            "peak GiB": process_peak_gib(),
            "processor seconds": busy,
            "sweeps": int(sol.n_iter),
            "reported error": float(sol.marginal_error),
            "sampled error": sampled_error(sol, x, y),
        }
        if in_passes:
            notes["in streamed passes"] = seconds / seconds_per_pass(x, y)
        if peer:
            notes |= against_geomloss(x, y, epsilon, program)
        sound = bool(sol.converged) and (gradient is None or bool(np.isfinite(gradient).all()))
    row = {"seconds": seconds, "compile_seconds": first, "notes": notes}
    return row if sound else row | {"failed": "no convergence, or a gradient that is not finite"}


def in_own_process(name, function, *arguments):
    progress(name)
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result() | {"name": name}


def row_for(options, function, kind, n, epsilon, tol=1e-4, peer=False, in_passes=False):
    name = f"{function.__name__.replace('_', ' ')}, {kind}, n = {n}, epsilon = {epsilon:.2g}"
    name += f", tol = {tol:g}" * (tol != 1e-4)
    arguments = function, kind, n, epsilon, tol, options.dtype, peer, in_passes
    return in_own_process(name, measure, *arguments) | {"kind": kind, "n": n}


def growing(rows):
    """The rows, each with its time over that of the one before."""
    last = None
    for row in rows:
        if last:
            row["notes"]["times the last"] = row["seconds"] / last
        last = row["seconds"]
        yield row


def patches(options):
    for epsilon in (1e-2, 2e-3):
        yield row_for(
            options, solve, "patches", options.points(30_000, 600), epsilon, in_passes=True
        )


def has_tokens():
    return all(map(find_spec, ("huggingface_hub", "safetensors")))


def embeddings(options):
    """Needs the `embeddings` extra, and downloads the model."""
    for kind in ("64-D tokens", "384-D tokens") * has_tokens():
        for epsilon in (0.03, 0.1):
            yield row_for(
                options, solve, kind, options.points(15_000, 600), epsilon, in_passes=True
            )


def growth(kind, epsilon, options):
    """Time against n, in steps that double the number of pairs."""
    if "tokens" in kind and not has_tokens():
        return
    largest = options.points(64_000, 800)
    sizes = [round(largest / 2 ** (k / 2)) for k in range(2 if options.quick else 11)]
    yield from growing(row_for(options, solve, kind, n, epsilon) for n in reversed(sizes))


colour_growth = functools.partial(growth, "colour", 1e-3)
patch_growth = functools.partial(growth, "patches", 1e-2)
token_growth = functools.partial(growth, "64-D tokens", 0.03)


def awkward(options):
    """Clouds with far outliers, and clouds with many copies of a few points."""
    for kind, epsilon in (
        ("3-D heavy tails", 0.05),
        ("48-D heavy tails", 0.05),
        ("repeated colours", 1e-3),
        ("repeated patches", 1e-2),
    ):
        yield row_for(options, solve, kind, options.points(16_000, 600), epsilon)


def colour(options):
    yield row_for(options, with_gradient, "colour", options.points(100_000, 600), 1e-4)


def every_pixel(options):
    yield row_for(options, with_gradient, "colour", options.points(273_280, 600), 1e-4)


def surfaces(options):
    n = options.points(30_000, 300)
    peer = options.peers and bool(find_spec("geomloss"))
    for tol in (1e-4, 1e-3):
        yield from growing(
            row_for(options, divergence, "surfaces", k, 3 / k, tol, peer and (k, tol) == (n, 1e-4))
            for k in (n, 4 * n)
        )


def million(options):
    n = options.points(10**6, 600)
    yield row_for(options, divergence, "surfaces", n, 3 / n, 1e-3)
