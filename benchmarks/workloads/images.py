"""Barycenters of digits, and the WFR distance between two frames of an echocardiogram."""

import jax
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import kl_div

import jaxscreen as js
from benchmarks import data
from jaxscreen.bench.harness import Peer, clock, race


def barycenters(options):
    """The error is the largest L1 distance to a float64 barycenter solved to 1e-8."""
    side, epsilon = options.points(64, 16), 2e-3
    sets = data.shifted_digits(options.members(15, 3), side)
    grid, given = js.Grid((side, side), 1 / (side - 1)), options.array(sets)

    def solver(tol):
        return jax.jit(
            jax.vmap(lambda measures: js.barycenter(grid, measures, epsilon=epsilon, tol=tol))
        )

    with jax.enable_x64():
        truth = np.asarray(solver(1e-8)(sets).histogram)

    def error(histograms):
        return float(np.abs(np.asarray(histograms) - truth).sum((1, 2)).max())

    def pot(dtype):
        def build(threshold, cap):
            import ot

            # POT's default floor of 1e-30 on its products changes the answer at this epsilon.
            settings = {"stopThr": threshold, "numItermax": cap, "stabThr": np.finfo(dtype).tiny}
            return lambda: [
                ot.bregman.convolutional_barycenter2d(s, epsilon, **settings)
                for s in sets.astype(dtype)
            ]

        return Peer(f"POT {dtype}", build, error, 1e-4)

    solve = solver(1e-4)
    yield race(
        f"ten barycenters of {sets.shape[1]} digits on {side} x {side}, epsilon = {epsilon:g}",
        lambda: solve(given),
        lambda result: error(result.histogram),
        [pot("float64"), pot("float32")],
        options=options,
        limit=1e-3,
        peer_limit="ours",
        notes=lambda result: {"most sweeps": int(result.n_iter.max())},
    )


def wfr(options):
    """The error is relative to POT's dense float64 solve on the pixels that are not black."""
    side, epsilon = options.points(112, 16), 0.01
    eta, (a, b) = 15 * side / 112, data.echocardiogram(side)[[0, 10]]
    grid = js.Grid((side, side), cost=js.costs.wfr(eta))
    given = (options.array(a), options.array(b))
    angle = cdist(np.argwhere(a > 0), np.argwhere(b > 0)) / (2 * eta)
    cost = -np.log(np.cos(np.minimum(angle, np.pi / 2)) ** 2)  # 75 where it is infinite
    a, b = a[a > 0], b[b > 0]
    del angle

    def distance(plan):
        sums = plan.sum(1, dtype=float), plan.sum(0, dtype=float)
        return np.sqrt(np.vdot(plan, cost) + kl_div(sums[0], a).sum() + kl_div(sums[1], b).sum())

    def pot(dtype):
        def build(threshold, cap):
            import ot

            arrays = [x.astype(dtype, copy=False) for x in (a, b, cost)]
            settings = {"reg_type": "entropy", "stopThr": threshold, "numItermax": cap}
            return lambda: ot.sinkhorn_unbalanced(*arrays, epsilon, 1.0, **settings)

        return build

    if options.peers:
        truth = distance(clock(pot("float64")(1e-6, 2000))[0])
    else:
        with jax.enable_x64():
            truth = float(
                js.wfr_distance(
                    grid, *data.echocardiogram(side)[[0, 10]], epsilon=epsilon, tol=1e-7
                )
            )

    def peer(dtype):
        return Peer(f"POT {dtype}", pot(dtype), lambda plan: abs(distance(plan) / truth - 1), 1e-3)

    yield race(
        f"WFR between two echo frames of {side} x {side}, epsilon = {epsilon:g}",
        lambda: js.wfr_distance(grid, *given, epsilon=epsilon),
        lambda value: abs(float(value) / truth - 1),
        [peer("float64"), peer("float32")],
        options=options,
        limit=1e-3,
        notes=lambda value: {"distance": float(value)},
    )
