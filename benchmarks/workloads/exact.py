"""Exact Sinkhorn on the colours of two photographs and on MNIST digits."""

import functools
import statistics

import numpy as np

import jaxscreen as js
from benchmarks import data, peers
from jaxscreen.bench.harness import race


def rivals(cost, a, epsilon):
    """The likely winners come first, which limits the iterations of the rest."""
    problem = cost, a, a, epsilon
    pot = [peers.pot_sinkhorn(*problem, dtype) for dtype in ("float32", "float64")]
    ott = [peers.ott_sinkhorn(*problem, *setting) for setting in peers.OTT_SETTINGS]
    newton = [peers.regot(*problem, method) for method in ("lbfgs_dual", "splr")]
    careful = [
        peers.pot_sinkhorn(*problem, "float64", k) for k in ("stabilized", "epsilon_scaling")
    ]
    careful.append(peers.pot_sinkhorn(*problem, "float32", "log"))
    usual = pot + ott if epsilon > 1e-3 else [ott[2], *ott[:2], *pot, ott[3]]
    return usual + newton + careful


def run(options, n=2000):
    n, ratios = options.points(n, min(n, 200)), []
    a = np.full(n, 1 / n)
    for name, clouds in (("colour", data.colours(n)), ("MNIST", data.digits(n))):
        cost = data.squared_distances(*data.unit_scale(*clouds))
        for epsilon in (1e-2, 1e-3):
            row = race(
                f"{name}, n = {n}, epsilon = {epsilon:g}",
                functools.partial(js.sinkhorn, options.array(cost), epsilon=epsilon),
                lambda sol: peers.plan_error(sol.plan.dense(), a, a),
                rivals(cost, a, epsilon),
                options=options,
                notes=lambda sol: {"sweeps": int(sol.n_iter)},
            )
            ratios.append(row.get("ratio"))
            yield row
    if all(ratios):
        mean = statistics.geometric_mean(ratios)
        yield {"name": f"exact, n = {n}, geometric mean", "ratio": mean}


def small(options):
    return run(options, 64)
