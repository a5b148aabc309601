"""Screenkhorn on the paper's Gaussians. The error is the L1 distance to POT's float64 plan."""

import functools
import itertools

import numpy as np

import jaxscreen as js
from benchmarks import data
from jaxscreen.bench.harness import Peer, clock, race


def pot(cost, epsilon, budget, dtype):
    def build(*_):
        import ot

        a, given = np.full(len(cost), 1 / len(cost), dtype), cost.astype(dtype)
        return lambda: ot.bregman.screenkhorn(a, a, given, epsilon, budget, budget, uniform=True)

    return build


def run(options):
    n = options.points(4000, 200)
    cost = data.squared_distances(*data.unit_scale(*data.gaussians(n)))
    for epsilon, budget in itertools.product((1.0, 0.1), (n // 2, n // 10)):
        solve = functools.partial(
            js.screenkhorn, options.array(cost), epsilon=epsilon, budget=budget
        )
        if options.peers:
            reference = clock(pot(cost, epsilon, budget, "float64")())[0]
        else:
            reference = np.asarray(solve(method="scaling", tol=1e-6).plan.dense())

        def distance(plan, reference=reference):
            return float(np.abs(np.asarray(plan) - reference).sum())

        peers = [
            Peer(f"POT {t}", pot(cost, epsilon, budget, t), distance)
            for t in ("float32", "float64")
        ]
        for method in ("lbfgsb", "scaling"):
            yield race(
                f"Screenkhorn {method}, n = {n}, epsilon = {epsilon:g}, budget = {budget}",
                functools.partial(solve, method=method),
                lambda sol, distance=distance: distance(sol.plan.dense()),
                peers,
                options=options,
                limit=1e-3,
                notes=lambda sol: {"marginal error": float(sol.marginal_error)},
            )
