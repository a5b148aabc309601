"""Low-rank transport on the supplement's mixtures, and the two baselines beside POT's."""

import functools
from importlib.util import find_spec

import jax
import numpy as np

import jaxscreen as js
from benchmarks import data, peers
from jaxscreen.bench.harness import Peer, clock, race

KEY = 0


def describe(factors, x, y):
    """The cost and the marginal error of `q diag(1 / g) r^T`, in float64."""
    q, r, g = (np.asarray(z, float) for z in factors)
    rows, columns = q @ (r.sum(0) / g), r @ (q.sum(0) / g)
    cost = (
        rows @ (x**2).sum(1)
        + columns @ (y**2).sum(1)
        - 2 * np.sum((q.T @ x) * (r.T @ y) / g[:, None])
    )
    return float(cost), float(np.abs(rows - 1 / len(x)).sum() + np.abs(columns - 1 / len(y)).sum())


def mixtures(options, dimension, rank):
    """The peers run with their defaults, which end at different costs, so each cost is noted."""
    x, y = data.mixtures(options.points(5000, 200), dimension)
    given, costs = (options.array(x), options.array(y)), {}

    def pot(rescale):
        def build(*_):
            import ot

            return lambda: ot.lowrank_sinkhorn(x, y, rank=rank, rescale_cost=rescale)

        def error(factors):
            cost, error = describe(factors, x, y)
            costs["POT's best cost"] = min(cost, costs.get("POT's best cost", cost))
            return error

        return Peer("POT" if rescale else "POT without rescaling", build, error)

    def ott():
        from ott.geometry.pointcloud import PointCloud
        from ott.solvers import linear

        def solve(x, y):
            out = linear.solve(PointCloud(x, y), rank=rank)
            return out.q, out.r, out.g

        factors, seconds = clock(peers.compiled(solve, *given))
        return {"OTT cost": describe(factors, x, y)[0], "OTT seconds": seconds}

    def factors(sol):
        return sol.plan.q, sol.plan.r, sol.plan.g

    row = race(
        f"low rank {rank}, {dimension}-D mixtures, n = {len(x)}",
        lambda: js.low_rank(js.PointCloud(*given), key=jax.random.key(KEY), rank=rank),
        lambda sol: describe(factors(sol), x, y)[1],
        [pot(True), pot(False)],
        options=options,
        peer_limit=1e-2,
        notes=lambda sol: {"cost": describe(factors(sol), x, y)[0], "steps": int(sol.n_iter)},
    )
    solve = functools.partial(js.low_rank, js.PointCloud(*given), rank=rank)
    steps = [solve(key=jax.random.key(key)).n_iter for key in range(10)]
    row["notes"]["mean steps over ten keys"] = float(np.mean(steps))
    row["notes"] |= costs | (ott() if options.peers and find_spec("ott") else {})
    return row


def run(options):
    for dimension in (2, 10):
        for rank in (10, 50):
            yield mixtures(options, dimension, rank)


def baselines(options):
    """Nys-Sink's error is the L1 distance to Sinkhorn's plan."""
    n, epsilon = options.points(1000, 60), 0.05
    x, y = data.unit_scale(*data.colours(n))
    cost, a = data.squared_distances(x, y), np.full(n, 1 / n)

    def pot_greenkhorn(threshold, cap):
        import ot

        return lambda: ot.bregman.greenkhorn(
            a, a, cost, epsilon, stopThr=threshold, numItermax=cap * n
        )

    yield race(
        f"Greenkhorn, colour, n = {n}, epsilon = {epsilon:g}",
        functools.partial(js.greenkhorn, options.array(cost), epsilon=epsilon),
        lambda sol: peers.plan_error(sol.plan.dense(), a, a),
        [Peer("POT float64", pot_greenkhorn, lambda plan: peers.plan_error(plan, a, a), 5e-5 / n)],
        options=options,
    )

    n, epsilon, rank = options.points(4000, 200), 0.1, 100
    x, y = data.unit_scale(*data.colours(n))
    cloud = js.PointCloud(options.array(x), options.array(y))
    exact = np.asarray(js.sinkhorn(cloud, epsilon=epsilon, tol=1e-6).plan.dense())

    def pot_nystrom(*_):
        import ot

        return lambda: ot.bregman.empirical_sinkhorn_nystroem(
            x, y, epsilon, anchors=rank, random_state=KEY, stopThr=1e-4 / n**0.5
        )

    def distance(plan):
        return float(np.abs(np.asarray(plan) - exact).sum())

    yield race(
        f"Nys-Sink, colour, n = {n}, epsilon = {epsilon:g}, rank {rank}",
        lambda: js.nys_sink(cloud, key=jax.random.key(KEY), rank=rank, epsilon=epsilon),
        lambda sol: distance(sol.plan.dense()),
        [Peer("POT float64", pot_nystrom, lambda plan: distance(plan[:]))],
        options=options,
        limit=1e-2,
        peer_limit=2,
    )
