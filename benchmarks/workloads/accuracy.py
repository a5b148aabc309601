"""How close the approximations come. Nothing here is timed."""

import functools

import jax
import numpy as np
from scipy.spatial.distance import cdist

import jaxscreen as js
from benchmarks import data
from jaxscreen.bench.harness import clock


def repeated(options, solve):
    return [
        clock(lambda k=k: solve(key=jax.random.key(k)))[0] for k in range(options.members(10, 1))
    ]


def sketches(options):
    n = options.points(1000, 100)
    problems = {
        name: (x, x, a, b) for name in ("C1", "C2", "C3") for x, a, b in [data.scenario(name, n)]
    }
    problems["colour"] = *data.unit_scale(*data.colours(n)), *np.full((2, n), 1 / n)
    for name, (x, y, a, b) in problems.items():
        given = [options.array(z) for z in (data.squared_distances(x, y), a, b)]
        for epsilon in (0.1, 0.01, 0.001):
            exact, notes = js.sinkhorn(*given, epsilon=epsilon).transport_cost, {}
            for sampling in ("uniform", "importance", "adaptive"):
                found = repeated(
                    options,
                    functools.partial(js.spar_sink, *given, epsilon=epsilon, sampling=sampling),
                )
                notes[sampling] = float(
                    np.mean([abs(sol.transport_cost / exact - 1) for sol in found])
                )
            notes["adaptive's worst marginal error"] = max(
                float(sol.marginal_error) for sol in found
            )
            yield {"name": f"mean cost error, {name}, epsilon = {epsilon:g}", "notes": notes}


def barycenters(options):
    n = options.points(1000, 100)
    x, measures = data.three_measures(n)
    given = js.PointCloud(options.array(x)), options.array(measures)
    for multiple in (5,) if options.quick else (5, 10, 20):
        for epsilon in (0.05, 0.01):
            exact, notes = js.barycenter(*given, epsilon=epsilon).histogram, {}
            for name, sampling in (("Spar-IBP", "importance"), ("Rand-IBP", "uniform")):
                settings = {
                    "epsilon": epsilon,
                    "sampling": sampling,
                    "samples": multiple * n * np.log(n) ** 4 / 1000,
                }
                found = repeated(options, functools.partial(js.spar_barycenter, *given, **settings))
                notes[name] = float(np.mean([abs(q.histogram - exact).sum() for q in found]))
            yield {
                "name": f"mean L1 error, three measures, s = {multiple} s0, epsilon = {epsilon:g}",
                "notes": notes,
            }


def low_rank(options):
    n = options.points(200, 30)
    if options.peers:
        import ot

        gaps = []
        for seed in range(options.members(10, 1)):
            cost = data.anchor_cost(n, 5, seed)
            found = repeated(options, functools.partial(js.low_rank, options.array(cost), rank=5))
            gaps += [float(sol.transport_cost / ot.emd2([], [], cost) - 1) for sol in found]
        yield {
            "name": "five anchors, rank 5",
            "notes": {
                "share within 0.03% of the LP": float(np.mean(np.array(gaps) < 3e-4)),
                "worst gap": max(gaps),
            },
        }

    x, y = data.mixtures(5 * n)
    cost, cloud = cdist(x, y), js.PointCloud(options.array(x), options.array(y), js.costs.euclidean)
    singular = np.linalg.svd(cost, compute_uv=False)
    for rank in (5, 20):
        found = repeated(options, functools.partial(js.factorize, cloud, rank=rank))
        errors = [np.linalg.norm(np.asarray(f.left @ f.right.T) - cost) for f in found]
        notes = {"LR-Distance": np.mean(errors), "truncated SVD": np.linalg.norm(singular[rank:])}
        yield {
            "name": f"relative error of Euclidean factors, rank {rank}",
            "notes": {k: float(v / np.linalg.norm(cost)) for k, v in notes.items()},
        }


def run(options):
    for part in (sketches, barycenters, low_rank):
        yield from part(options)
