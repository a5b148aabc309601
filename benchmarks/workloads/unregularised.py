"""The unregularised cost, certified or exact, beside POT's network simplex."""

import functools
import math

import jax
import numpy as np

import jaxscreen as js
from benchmarks import data
from jaxscreen.bench.harness import Peer, race


def run(options):
    """The error is the certified relative gap."""
    x, y = data.mixtures(options.points(5000, 100))
    cloud, found = js.PointCloud(options.array(x), options.array(y)), {}

    def simplex(*_):
        import ot

        return lambda: ot.emd2([], [], ot.dist(x, y), numItermax=10**9)

    def exact(value):
        found["exact"] = float(value)
        return 0.0

    row = race(
        f"unregularised cost, mixtures, n = {len(x)}",
        lambda: js.wasserstein(cloud),
        lambda bounds: float(1 - bounds.lower / bounds.upper),
        [Peer("POT network simplex", simplex, exact)],
        options=options,
        limit=1e-2,
        notes=lambda bounds: {"lower": float(bounds.lower), "upper": float(bounds.upper)},
    )
    row["notes"] |= found
    yield row


def _weights(rng, *shape):
    weights = rng.random(shape)
    return weights / weights.sum(-1, keepdims=True)


def problems(side):
    """Costs and weights on `side**2` points a side, by name."""
    rng = np.random.default_rng(0)
    n = side**2
    pixels = np.argwhere(np.ones((side, side)))
    on_grid = data.squared_distances(pixels, pixels)
    yield "colour", data.squared_distances(*data.colours(n)), *_weights(rng, 2, n)
    yield "photographs", on_grid, *data.grey_photographs(side).reshape(2, -1)
    yield "noise images", on_grid, *_weights(rng, 2, n)
    x, y = data.digits(n)
    if len(y) < n:  # too few are left, so some of the first side's return, moved by one pixel
        y = np.vstack([y, np.roll(x[: n - len(y)], 1, axis=1)])
    yield "MNIST", data.squared_distances(x, y), *_weights(rng, 2, n)


def against_simplex(options, name, solve, batch):
    """The error is the largest relative distance from POT's values, where POT has run."""
    found = {}

    def simplex(*_):
        import ot

        return lambda: [ot.emd2(a, b, cost, numItermax=10**9) for cost, a, b in batch]

    def record(name, values):
        found[name] = np.asarray(values, float)
        return 0.0

    peer = Peer("POT network simplex", simplex, functools.partial(record, "POT"))
    row = race(name, solve, functools.partial(record, "ours"), [peer], options=options, limit=1e-5)
    return row | {"error": float(np.abs(found["ours"] / found.get("POT", found["ours"]) - 1).max())}


def _optimum(cost, a, b):
    return js.wasserstein(cost, a, b, rtol=0).upper


def vertices(options):
    for side in [math.isqrt(options.points(0, 64))] if options.size or options.quick else (32, 64):
        for name, *problem in problems(side):
            solve = functools.partial(_optimum, *map(options.array, problem))
            yield against_simplex(options, f"exact plan, {name}, n = {side**2}", solve, [problem])


def batch(options):
    rng = np.random.default_rng(0)
    count = options.members(256, 4)
    x, y = (z.reshape(count, -1, 3) for z in data.colours(64 * count))
    costs = np.stack(list(map(data.squared_distances, x, y[:, :48])))
    given = costs, _weights(rng, count, 64), _weights(rng, count, 48)
    solve = functools.partial(jax.jit(jax.vmap(_optimum)), *map(options.array, given))
    members = list(zip(*given, strict=True))
    yield against_simplex(options, f"{count} exact plans of 64 x 48", solve, members)
