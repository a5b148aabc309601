"""Batches of small clouds, histograms on a shared cost, and the divergence with its gradient."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxscreen as js
from benchmarks import data, peers
from jaxscreen.bench.harness import Peer, race


def potentials(sol):
    return sol.f, sol.g, sol.objective, sol.transport_cost


def potential_error(result, cost, a, b, epsilon, weighted):
    """The worst marginal error in a batch. Our potentials are relative to `a x b`."""
    worst = []
    for k, (f, g) in enumerate(zip(*(np.asarray(x, float) for x in result[:2]), strict=True)):
        if weighted:
            with np.errstate(divide="ignore"):
                f, g = f + epsilon * np.log(a[k]), g + epsilon * np.log(b[k])
        i, j = a[k] > 0, b[k] > 0
        part = (cost[k] if cost.ndim == 3 else cost)[i][:, j]
        worst.append(peers.ott_error((f[i], g[j]), part, a[k][i], b[k][j], epsilon))
    return np.max(worst)


def clouds(options):
    size, n, epsilon = options.members(256, 8), options.points(64, 16), 0.1
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(size, n, 2)), rng.normal(size=(size, n, 2)) + 1
    cost, a = ((x[:, :, None] - y[:, None]) ** 2).sum(-1), np.full((size, n), 1 / n)
    given = options.array(x), options.array(y)
    solve = jax.jit(
        jax.vmap(lambda x, y: potentials(js.sinkhorn(js.PointCloud(x, y), epsilon=epsilon)))
    )

    def ott(lse, momentum):
        def build(threshold, cap):
            from ott.geometry.pointcloud import PointCloud

            settings = peers.ott_options(lse, momentum, threshold, cap)

            def one(x, y):
                return peers.ott_solve(PointCloud(x, y, epsilon=epsilon), None, None, settings)

            return peers.compiled(jax.vmap(one), *given)

        return Peer(
            peers.ott_name(lse, momentum),
            build,
            lambda out: potential_error(out, cost, a, a, epsilon, False),
            9e-5,
        )

    def pot(threshold, cap):
        import ot

        def one(x, y):
            return ot.sinkhorn(
                a[0], a[0], ot.dist(x, y), epsilon, stopThr=threshold, numItermax=cap
            )

        return lambda: list(map(one, x, y))

    def pot_batch(dtype, method):
        def build(threshold, cap):
            import ot

            points, settings = (
                (x.astype(dtype), y.astype(dtype)),
                {"tol": threshold, "max_iter": cap},
            )
            return lambda: (
                ot.solve_batch(
                    ot.dist_batch(*points), epsilon, method=method, grad="detach", **settings
                ).plan
            )

        name = f"POT solve_batch {method} {dtype}"
        return Peer(name, build, lambda plans: peers.plan_error(plans, a, a), 1e-4 / n**0.5)

    yield race(
        f"batch of {size} pairs of {n} points, epsilon = {epsilon:g}",
        lambda: solve(*given),
        lambda out: potential_error(out, cost, a, a, epsilon, True),
        [Peer("POT float64 loop", pot, lambda plans: peers.plan_error(plans, a, a), 1e-4 / n**0.5)]
        + [pot_batch("float64", "sinkhorn"), pot_batch("float32", "sinkhorn")]
        + [ott(*setting) for setting in peers.OTT_SETTINGS]
        + [pot_batch("float32", "log_sinkhorn")],
        options=options,
    )


def shared(options):
    size, epsilon = options.members(256, 4), 1e-2
    a, b = (x / x.sum(1, keepdims=True) for x in data.digits(size))
    pixels = np.argwhere(np.ones((28, 28)))
    cost = data.squared_distances(*data.unit_scale(pixels, pixels))
    given = options.array(cost), options.array(a), options.array(b)
    solve = jax.jit(jax.vmap(lambda *p: potentials(js.sinkhorn(*p, epsilon=epsilon)), (None, 0, 0)))

    def ott(lse, momentum):
        def build(threshold, cap):
            from ott.geometry.geometry import Geometry

            settings = peers.ott_options(lse, momentum, threshold, cap)

            def one(cost, a, b):
                return peers.ott_solve(Geometry(cost, epsilon=epsilon), a, b, settings)

            return peers.compiled(jax.vmap(one, (None, 0, 0)), *given)

        return Peer(
            peers.ott_name(lse, momentum),
            build,
            lambda out: potential_error(out, cost, a, b, epsilon, False),
            9e-5,
        )

    def pot(dtype):
        def build(threshold, cap):
            import ot

            matrix = cost.astype(dtype)
            pairs = list(zip(a.astype(dtype), b.astype(dtype), strict=True))
            # A floor keeps POT from dividing by the empty bins.
            return lambda: [
                ot.sinkhorn(
                    p + 1e-12, q + 1e-12, matrix, epsilon, stopThr=threshold, numItermax=cap
                )
                for p, q in pairs
            ]

        def error(plans):
            return np.max([peers.plan_error(*each) for each in zip(plans, a, b, strict=True)])

        return Peer(f"POT {dtype} loop", build, error, 1e-5)

    def notes(_):
        memory = solve.lower(*given).compile().memory_analysis().temp_size_in_bytes
        return {"scratch memory in kernels": memory / given[0].nbytes}

    row = race(
        f"{size} pairs of MNIST histograms on one cost, epsilon = {epsilon:g}",
        lambda: solve(*given),
        lambda out: potential_error(out, cost, a, b, epsilon, True),
        [pot("float64"), pot("float32"), ott(False, True)],
        options=options,
        notes=notes,
    )
    grid = js.Grid((28, 28), 1 / (27 * 2**0.5))
    on_grid = jax.jit(jax.vmap(lambda *p: potentials(js.sinkhorn(grid, *p, epsilon=epsilon))))
    yield row
    yield race(
        "the same pairs on a Grid",
        lambda: on_grid(*given[1:]),
        lambda out: potential_error(out, cost, a, b, epsilon, True),
        options=options,
    )


def divergence(options):
    n, epsilon = options.points(500, 50), 0.1
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(n, 10)), rng.normal(size=(n, 10)) + 0.5
    given = options.array(x), options.array(y)

    def gradient(**settings):
        solver = functools.partial(js.sinkhorn, **settings)
        return jax.jit(
            jax.value_and_grad(
                lambda x, y: js.divergence(js.PointCloud(x, y), epsilon=epsilon, solver=solver)
            )
        )

    with jax.enable_x64():
        truth = np.asarray(gradient(tol=5e-7, max_iter=10**5)(x, y)[1])

    def error(result):
        return float(np.linalg.norm(np.asarray(result[1]) - truth) / np.linalg.norm(truth))

    def ott(lse, momentum):
        def build(threshold, cap):
            loss = peers.ott_loss(epsilon, (lse, momentum), threshold, cap)
            return peers.compiled(jax.value_and_grad(loss), *map(jnp.asarray, given))

        return Peer(peers.ott_name(lse, momentum), build, error, 1e-4)

    ours = gradient()
    yield race(
        f"divergence and gradient, {n} points in 10-D, epsilon = {epsilon:g}",
        lambda: ours(*given),
        error,
        [ott(*setting) for setting in peers.OTT_SETTINGS],
        options=options,
        limit=1e-3,
        peer_limit="ours",
    )
