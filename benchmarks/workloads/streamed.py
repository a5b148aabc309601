"""Clouds too large to hold: a streamed sweep beside POT's."""

import functools

import numpy as np

import jaxscreen as js
from benchmarks import data
from jaxscreen.bench.harness import Peer, race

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
        repeats=SWEEPS,
    )
