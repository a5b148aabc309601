"""Exact Sinkhorn on the colours of two photographs and on MNIST digits."""

import functools
import statistics

import numpy as np

import jaxscreen as js
from benchmarks import data, peers
from benchmarks.harness import race


def run(options):
    n, ratios = options.points(2000, 200), []
    a = np.full(n, 1 / n)
    for name, clouds in (("colour", data.colours(n)), ("MNIST", data.digits(n))):
        cost = data.squared_distances(*data.unit_scale(*clouds))
        for epsilon in (1e-2, 1e-3):
            pot = [peers.pot_sinkhorn(cost, a, a, epsilon, t) for t in ("float32", "float64")]
            ott = [peers.ott_sinkhorn(cost, a, a, epsilon, *s) for s in peers.OTT_SETTINGS]
            row = race(
                f"{name}, n = {n}, epsilon = {epsilon:g}",
                functools.partial(js.sinkhorn, options.array(cost), epsilon=epsilon),
                lambda sol: peers.plan_error(sol.plan.dense(), a, a),
                # The likely winners come first, which limits the iterations of the rest.
                pot + ott if epsilon > 1e-3 else [ott[2], *ott[:2], *pot, ott[3]],
                options=options,
                target=4,
                notes=lambda sol: {"sweeps": int(sol.n_iter)},
            )
            ratios.append(row.get("ratio"))
            yield row
    if all(ratios):
        yield {
            "name": "exact, geometric mean",
            "ratio": statistics.geometric_mean(ratios),
            "target": 25,
        }
