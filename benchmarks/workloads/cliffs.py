"""The neighbours of the tuned cases: ragged batches, repeated calls and thin problems."""

import functools

import numpy as np

import jaxscreen as js
from benchmarks import data
from benchmarks.workloads.unregularised import against_simplex
from jaxscreen.bench.harness import race


def documents(count, fewest=37, most=194, seed=0):
    """Words and their frequencies. The words are 384-D vectors, drawn by Zipf's law."""
    rng = np.random.default_rng(seed)
    topics = rng.normal(size=(20, 384))
    vocabulary = rng.normal(size=(5000, 384)) + 0.7 * topics[rng.integers(20, size=5000)]
    odds = 1 / np.arange(5, 5005)
    for size in np.geomspace(fewest, most, count).round().astype(int):
        words = rng.choice(5000, size, replace=False, p=odds / odds.sum())
        counts = 1 + rng.poisson(size * odds[words] / odds.sum())
        yield vocabulary[words] / 24, counts / counts.sum()


def mover(first, second):
    cloud = js.PointCloud(first[0], second[0])
    return js.wasserstein(cloud, first[1], second[1], rtol=0).upper


def word_movers(options):
    """POT's time leaves out its cost matrices, and ours includes them."""
    texts = list(documents(options.members(30, 3)))
    padded = tuple(map(options.array, js.pad(*zip(*texts, strict=True))))
    pairs = np.triu_indices(len(texts), 1)
    problems = [
        (data.squared_distances(texts[i][0], texts[j][0]), texts[i][1], texts[j][1])
        for i, j in zip(*pairs, strict=True)
    ]
    name = f"word mover's distance, all pairs of {len(texts)} documents"
    yield against_simplex(
        options, name, lambda: js.all_pairs(mover, padded, symmetric=True)[pairs], problems
    )


def points_and_centres(n, m=10, d=2, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((n, d)), rng.random((m, d))


def thin(options):
    """Many points against ten centres, and the reverse."""
    for n in options.points(100_000, 700), 10 * options.points(100_000, 70):
        for order in 1, -1:
            cloud = js.PointCloud(*map(options.array, points_and_centres(n)[::order]))
            yield race(
                "sinkhorn, {:,} x {:,} points, epsilon = 0.01".format(*cloud.shape),
                functools.partial(js.sinkhorn, cloud, epsilon=0.01),
                lambda sol: float(sol.marginal_error),
                options=options,
                notes=lambda sol: {"sweeps": int(sol.n_iter)},
            )


def thin_exact(options):
    for order in 1, -1:
        cost = data.squared_distances(*points_and_centres(options.points(40_000, 700))[::order])
        given = options.array(cost)
        yield against_simplex(
            options,
            "exact plan, {:,} x {:,} points".format(*cost.shape),
            lambda given=given: [js.wasserstein(given, rtol=0).upper],
            [(cost, [], [])],
        )
