"""Barycenters of Gaussians, spectra and graphs, and on a grid with a cost of one's own."""

import functools

import jax
import numpy as np

import jaxscreen as js
from benchmarks import data, peers
from benchmarks.workloads.quadratic import labelled_graph
from jaxscreen.bench.harness import Peer, clock, race


def least_seconds(call):
    """Of three calls, after one that compiles."""
    return min([clock(call)[1] for _ in range(4)][1:])


def gaussians(options):
    """The error is the largest in any covariance, against POT run to 1e-9 on a few members."""
    rng = np.random.default_rng(0)
    count, d = options.members(1000, 4), options.points(16, 4)
    samples = rng.normal(size=(count, 8, d, 2 * d))
    means, covariances = samples.mean(3), samples @ samples.mT / (2 * d)
    solve = jax.jit(jax.vmap(js.gaussians.barycenter))
    given = options.array(means), options.array(covariances)

    def pot(threshold, cap, members=count):
        from ot.gaussian import bures_wasserstein_barycenter as one

        pairs = list(zip(means[:members], covariances[:members], strict=True))
        return lambda: [one(*pair, eps=threshold, num_iter=cap)[1] for pair in pairs]

    truth = np.array(pot(1e-9, 1000, 20)()) if options.peers else None

    def error(found):
        return np.abs(np.asarray(found)[:20] - truth).max()

    yield race(
        f"{count} barycenters of eight Gaussians in {d}-D",
        lambda: solve(*given).covariance,
        error if options.peers else None,
        [Peer("POT loop", pot, error, 1e-4)],
        options=options,
    )


def spectra(options):
    """The entropic barycenter, at the cost between neighbouring bins, is timed on a few members."""
    rng = np.random.default_rng(0)
    count, n = options.members(1000, 4), options.points(512, 32)
    centres = rng.uniform(0.2, 0.8, (count, 1, 3, 1)) + rng.normal(0, 0.03, (count, 10, 3, 1))
    widths = rng.uniform(0.01, 0.04, centres.shape)
    measures = sum(
        np.exp(-(((np.arange(n) / n - centres[:, :, k]) / widths[:, :, k]) ** 2) / 2) + 1e-3
        for k in range(3)
    )
    given = options.array(measures / measures.sum(2, keepdims=True))
    exact, entropic = (
        jax.jit(jax.vmap(functools.partial(js.barycenter, js.Grid((n,)), epsilon=epsilon)))
        for epsilon in (0, 1.0)
    )
    name = f"{count} exact barycenters of ten spectra of {n} bins"
    row = race(name, lambda: exact(given).histogram, options=options)
    if options.peers:
        few = given[:8]
        slower = clock(functools.partial(entropic.lower(few).compile(), few))[1] * count / len(few)
        row["best_peer"] = {"name": "barycenter at epsilon = 1", "seconds": slower}
        row["ratio"] = slower / row["seconds"]
    yield row


def graphs(options):
    """The error is the excess of the mean objective over POT's."""
    rng = np.random.default_rng(0)
    count, size = options.members(32, 2), 20
    items = [labelled_graph(rng) for _ in range(10 * count)]
    lengths, masses = js.pad([item[0] for item in items], square=True)
    labels, _ = js.pad([item[1] for item in items])
    given = [options.array(x).reshape(count, 10, *x.shape[1:]) for x in (lengths, masses, labels)]
    sets = [list(zip(*items[k : k + 10], strict=True)) for k in range(0, len(items), 10)]

    @functools.partial(jax.jit, static_argnums=0)
    def ours(fused, lengths, masses, labels):
        one = functools.partial(js.gromov_barycenter, size=size, key=jax.random.key(0))
        return jax.vmap(one)(lengths, masses, features=labels if fused else None).objective

    def pot(fused, lengths, labels):
        from ot import gromov

        settings = {"log": True, "random_state": 0, "tol": 1e-3, "max_iter": 100}
        if fused:
            *_, log = gromov.fgw_barycenters(size, list(labels), list(lengths), **settings)
        else:
            _, log = gromov.gromov_barycenters(size, list(lengths), **settings)
        return objective(log["T"], lengths, labels, 0.5 if fused else 1)

    for fused in (False, True):
        means = {}

        def record(name, values, means=means):
            means[f"mean objective, {name}"] = float(np.mean(values))
            return 0.0

        def loop(*_, fused=fused):
            return lambda: [pot(fused, *each) for each in sets]

        row = race(
            f"{count} {'fused ' * fused}Gromov barycenters of ten graphs",
            functools.partial(ours, fused, *given),
            functools.partial(record, "jaxscreen"),
            [Peer("POT loop", loop, functools.partial(record, "POT"))],
            options=options,
        )
        found = list(means.values())
        yield row | {"notes": means, "error": max(found[0] / found[-1] - 1, 0)}


def objective(plans, structures, features, alpha):
    """That of some plans with their best barycenter, which is a variance."""
    size = len(plans[0])
    inputs = list(zip(plans, structures, features, strict=True))
    structure = np.mean([size**2 * plan @ x @ plan.T for plan, x, _ in inputs], 0)
    labels = np.mean([size * plan @ y for plan, _, y in inputs], 0)
    squares = [alpha * np.mean(x**2) + (1 - alpha) * np.sum(y**2) / len(y) for _, x, y in inputs]
    return np.mean(squares) - alpha * np.mean(structure**2) - (1 - alpha) * np.sum(labels**2) / size


def per_axis(options):
    """The error is the L1 distance to a long float64 run."""
    side, epsilon = options.points(20, 6), 1e-2
    solids = data.solids(side)
    given = options.array(solids)

    def solver(cost, tol=1e-4):
        grid = js.Grid((side,) * 3, 1 / (side - 1), cost)
        return jax.jit(lambda x: js.barycenter(grid, x, epsilon=epsilon, tol=tol).histogram)

    own = js.costs.per_axis(lambda s, t: abs(s - t) ** 1.1)
    with jax.enable_x64():
        truth = np.asarray(solver(own, 1e-8)(solids)).ravel()

    def error(histogram):
        return np.abs(np.ravel(histogram) - truth).sum()

    def ott(lse, threshold, cap):
        from ott.geometry import costs, grid
        from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
        from ott.solvers.linear.discrete_barycenter import FixedBarycenter

        def barycenter(flat):
            terms = [costs.EuclideanP(1.1)] * 3
            geometry = grid.Grid(grid_size=(side,) * 3, cost_fns=terms, epsilon=epsilon)
            solver = FixedBarycenter(lse_mode=lse, threshold=threshold, max_iterations=cap)
            start = None if lse else 0 * flat  # its own start can overflow in kernel mode
            return solver(FixedBarycenterProblem(geometry, flat), start).histogram

        floor = 1e-30 if lse else 5e-5 / side**3  # kernel mode overflows on emptier bins
        return peers.compiled(barycenter, given.reshape(len(given), -1) + floor)

    row = race(
        f"a barycenter of {len(solids)} solids at {side}^3, with the cost sum |s - t|^1.1",
        functools.partial(solver(own), given),
        error,
        [
            Peer(f"OTT {mode}", functools.partial(ott, mode == "log"), error, 1e-4)
            for mode in ("log", "kernel")
        ],
        options=options,
        limit=1e-3,
    )
    built_in = least_seconds(functools.partial(solver(js.costs.manhattan), given))
    row["notes"]["time over that of manhattan"] = row["seconds"] / built_in
    yield row
