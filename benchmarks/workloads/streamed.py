"""Clouds too large to hold: a streamed sweep beside POT's, and what screening blocks gains."""

import functools
import statistics

import numpy as np

import jaxscreen as js
from benchmarks import data
from benchmarks.harness import Peer, clock, progress, race

SWEEPS = 10


def every_block(options, x, y):
    return js.PointCloud(options.array(x), options.array(y), chunk=data.chunk_for(x, y))


def exactly(sweeps, cloud, epsilon):
    """A solve that makes this many sweeps, and one more pass to price its plan."""
    return js.sinkhorn(cloud, epsilon=epsilon, tol=0, max_iter=sweeps)


def sweep(options):
    """Both libraries run the same number of sweeps, so no error is compared."""
    n, epsilon = options.points(20_000, 300), 0.01
    x, y = data.unit_scale(*np.random.default_rng(0).random((2, n, 3)))

    def pot(dtype):
        def build(*_):
            import ot

            given = x.astype(dtype), y.astype(dtype), epsilon
            # The tenth sweep would add a pass to measure the error.
            return lambda: ot.bregman.empirical_sinkhorn(*given, isLazy=True, numIterMax=1)

        return Peer(f"POT lazy {dtype}", build, lambda _: 0)

    yield race(
        f"one streamed sweep, n = {n} in 3-D",
        functools.partial(exactly, SWEEPS, every_block(options, x, y), epsilon),
        lambda sol: abs(int(sol.n_iter) - SWEEPS),
        [pot("float32"), pot("float64")],
        options=options,
        target=30,
        repeats=SWEEPS,
    )


def screened(options):
    """Streaming every block is timed per sweep. Its sweeps are counted on a fifth of the points."""
    n, epsilon = options.points(100_000, 600), 1e-4
    x, y = data.unit_scale(*data.colours(n))
    cloud, uniform = js.PointCloud(options.array(x), options.array(y)), np.full(n, 1 / n)

    def error(sol):
        """Plan operations stream every block, so these sums skip nothing."""
        sums = sol.plan.matvec(np.ones(n)), sol.plan.rmatvec(np.ones(n))
        return sum(np.abs(np.asarray(side, float) - uniform).sum() for side in sums)

    row = race(
        f"screened solve, colour, n = {n}, epsilon = {epsilon:g}",
        lambda: js.sinkhorn(cloud, epsilon=epsilon),
        error,
        options=options,
        target=5,
        notes=lambda sol: {"sweeps": int(sol.n_iter), "reported error": float(sol.marginal_error)},
    )
    progress("streaming every block")
    plain, solve = every_block(options, x, y), functools.partial(exactly, epsilon=0.01)
    clock(lambda: solve(1, plain))
    each = statistics.median(
        (clock(lambda: solve(4, plain))[1] - clock(lambda: solve(1, plain))[1]) / 3
        for _ in range(3)
    )
    needed = int(js.sinkhorn(every_block(options, x[::5], y[::5]), epsilon=epsilon).n_iter)
    row["best_peer"] = {"name": f"{needed} streamed sweeps", "seconds": needed * each}
    row["ratio"] = needed * each / row["seconds"]
    row["notes"]["seconds per streamed sweep"] = each
    row["notes"]["ratio at equal sweeps"] = row["notes"]["sweeps"] * each / row["seconds"]
    yield row
