"""Gromov-Wasserstein beside POT and OTT-JAX, and unbalanced low rank."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import jaxscreen as js
from benchmarks import data, peers
from jaxscreen.bench.harness import Peer, clock, race

LIMIT = 1e-4


def objective(plan, source, target, linear, epsilon):
    """In float64, for symmetric costs and equal weights. A fused problem has alpha = 1/2."""
    plan = np.asarray(plan, float)
    p, q = plan.sum(1), plan.sum(0)
    value = p @ source**2 @ p + q @ target**2 @ q - 2 * np.vdot(source @ plan @ target, plan)
    value = value if linear is None else (value + np.vdot(linear, plan)) / 2
    return value + epsilon * (xlogy(plan, plan * plan.size).sum() - plan.sum() + 1)


def rivals(x, y, costs, epsilon, error):
    """Their outer loops stop at the fewest steps, of a few tried, that meet the limit."""
    source, target, linear = costs

    def pot(steps, threshold):
        import ot

        settings = {"epsilon": epsilon, "max_iter": steps, "stopThr": threshold / len(x) ** 0.5}
        settings["numItermax"] = 20_000
        if linear is None:
            solve = functools.partial(ot.gromov.entropic_gromov_wasserstein, source, target)
        else:
            solve = functools.partial(
                ot.gromov.entropic_fused_gromov_wasserstein, linear, source, target
            )
        return functools.partial(solve, symmetric=True, warmstart=True, **settings)

    def ott(steps, threshold):
        from ott.geometry.geometry import Geometry
        from ott.geometry.pointcloud import PointCloud
        from ott.problems.quadratic.quadratic_problem import QuadraticProblem
        from ott.solvers.linear.sinkhorn import Sinkhorn
        from ott.solvers.quadratic.gromov_wasserstein import GromovWasserstein

        # Its linearised cost is half of the gradient of the sum.
        half = epsilon / 2 if linear is None else epsilon
        inner = Sinkhorn(**peers.ott_options(True, True, threshold, 2000))
        solver = GromovWasserstein(
            inner, epsilon=half, min_iterations=steps, max_iterations=steps, warm_start=True
        )

        def solve(x, y, linear):
            fused = {} if linear is None else {"geom_xy": Geometry(linear), "fused_penalty": 0.5}
            return solver(QuadraticProblem(PointCloud(x), PointCloud(y), **fused)).matrix

        return peers.compiled(
            solve, *jax.tree.map(lambda z: jnp.asarray(z, "float32"), (x, y, linear))
        )

    def fewest(build, *_):
        for steps in (2, 3, 4, 5, 6, 8, 11, 16):
            call = build(steps, 0.9 * LIMIT)
            if error(clock(call)[0]) <= LIMIT:
                break
        return call

    return [
        Peer(name, functools.partial(fewest, build), error)
        for name, build in (("OTT log momentum", ott), ("POT float64", pot))
    ]


def row_for(options, name, x, y, features, epsilon):
    """The error is the marginal error, or the objective's relative excess over ours if greater."""
    linear = features and data.squared_distances(*features)
    costs = data.squared_distances(x, x), data.squared_distances(y, y), linear
    clouds = [js.PointCloud(options.array(z)) for z in (x, y)]
    given = {"epsilon": epsilon, "linear": features and options.array(linear)}
    solve = functools.partial(js.gromov, *clouds, **given)
    found = []

    def error(plan):
        marginal = peers.plan_error(plan, 1 / len(x), 1 / len(y))
        if marginal <= LIMIT or not found:
            found.append(objective(plan, *costs, epsilon))
        return max(marginal, found[-1] / found[0] - 1)

    row = race(
        f"{name}, n = {len(x)}, epsilon = {epsilon:g}",
        solve,
        lambda sol: error(sol.plan.dense()),
        rivals(x, y, costs, epsilon, error),
        options=options,
        notes=lambda sol: {"steps": int(sol.n_iter), "objective": found[0]},
    )
    if found[1:]:
        row["notes"]["over the peers' least"] = found[0] / np.nanmin(found[1:])
    return row


def run(options):
    n = options.points(1000, 60)
    yield row_for(options, "Gromov-Wasserstein, two shapes", *data.two_shapes(n), None, 1e-3)
    x, y = data.unit_scale(*data.digits(n))
    coarse = y.reshape(n, 7, 4, 7, 4).sum((2, 4)).reshape(n, -1)
    coarse = data.unit_scale(coarse, coarse)[0]
    yield row_for(options, "fused Gromov-Wasserstein, digits", x, coarse, (x, y), 5e-3)


def large(options):
    """The error is the marginal error that the solver reports."""
    n = options.points(20_000, 100)
    clouds = [js.PointCloud(options.array(z)) for z in data.two_shapes(n)]
    low_rank = functools.partial(js.low_rank, key=jax.random.key(0), rank=20)
    for name, settings in ("streamed", {"epsilon": 1e-3}), ("rank 20", {"solver": low_rank}):
        yield race(
            f"Gromov-Wasserstein, two shapes, n = {n}, {name}",
            functools.partial(js.gromov, *clouds, **settings),
            lambda sol: sol.marginal_error + (0 if sol.converged else 1),
            options=options,
            notes=lambda sol: {"steps": int(sol.n_iter), "energy": float(sol.transport_cost)},
        )


def labelled_graph(rng):
    """The path lengths and one-hot labels of a tree of 10 to 28 nodes with a few rings closed."""
    n = rng.integers(10, 29)
    edges = np.zeros((n, n))
    for node in range(1, n):
        edges[node, rng.integers(max(0, node - 3), node)] = 1
    for node in rng.integers(5, n, n // 7):
        edges[node, node - 5] = 1
    labels = rng.choice(5, n, p=[0.65, 0.15, 0.1, 0.05, 0.05])
    return shortest_path(edges, directed=False, unweighted=True), np.eye(5)[labels]


def clustered(rng, n=60):
    """The distances within two samples of 3 to 6 clusters, whose centres may differ a little."""
    count = rng.integers(3, 7)
    labels = np.repeat(np.arange(count), rng.multinomial(n, rng.dirichlet(np.full(count, 5))))
    same = rng.random() < 0.5
    on_axes = rng.random() < 0.6
    centres = np.diag(rng.uniform(1, 2.5, count)) if on_axes else rng.normal(size=(count, 3))
    spaces = []
    for _ in range(2):
        moved = centres if same else centres * rng.uniform(0.8, 1.2, (count, 1))
        points = moved[rng.permutation(labels)] + 0.2 * rng.normal(size=(n, centres.shape[1]))
        distances = cdist(points, points)
        spaces.append(distances / distances.max())
    return spaces


def graphs(options):
    """Our time includes compiling. The error is the excess of the mean objective over POT's."""
    rng = np.random.default_rng(0)
    items = [labelled_graph(rng) for _ in range(options.members(200, 6))]
    pairs = np.triu_indices(len(items), 1)
    means = {}

    def distance(first, second):
        (source, x, a), (target, y, b) = first, second
        return js.gromov(source, target, a, b, epsilon=0, linear=1 - x @ y.T).objective

    def ours():
        jax.clear_caches()
        lengths, weights = js.pad([item[0] for item in items], square=True)
        labels, _ = js.pad([item[1] for item in items])
        stacked = tuple(map(options.array, (lengths, labels, weights)))
        return np.asarray(js.all_pairs(distance, stacked, symmetric=True))[pairs]

    def pot(*_):
        from ot.gromov import fused_gromov_wasserstein2

        def one(i, j):
            (source, x), (target, y) = items[i], items[j]
            return fused_gromov_wasserstein2(1 - x @ y.T, source, target, symmetric=True)

        return lambda: list(map(one, *pairs))

    def record(name, values):
        means[f"mean objective, {name}"] = float(np.mean(values))
        return 0.0

    row = race(
        f"fused Gromov-Wasserstein, all pairs of {len(items)} graphs, with compilation",
        ours,
        functools.partial(record, "jaxscreen"),
        [Peer("POT loop", pot, functools.partial(record, "POT"))],
        options=dataclasses.replace(options, memory=False),
    )
    found = list(means.values())
    yield row | {"notes": means, "error": max(found[0] / found[-1] - 1, 0)}
