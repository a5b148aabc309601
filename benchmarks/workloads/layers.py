"""Soft ranks, the Monge gap and semi-discrete transport, against OTT-JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxscreen as js
from benchmarks import data, peers
from jaxscreen.bench.harness import Peer, clock, race


def distance_to(exact):
    """The relative error of some arrays, in the worst of them."""

    def error(found):
        pairs = zip(found, exact, strict=True)
        return np.max([np.linalg.norm(x - y) / np.linalg.norm(y) for x, y in pairs])

    return error


def with_gradient(function):
    """The function's values, and the gradient of a fixed mixture of them."""

    def both(x):
        values, pull = jax.vjp(function, x)
        return values, *pull(jnp.cos(jnp.arange(values.size, dtype=x.dtype)).reshape(values.shape))

    return both


def unit_range(row):
    return (row - row.min()) / (row.max() - row.min())


def ranks_by_definition(x, epsilon):
    def of_row(row):
        n = len(row)
        cloud = js.PointCloud(unit_range(row), jnp.linspace(0, 1, n))
        return n * js.sinkhorn(cloud, epsilon=epsilon, tol=1e-10).plan.matvec(jnp.arange(n))

    return jax.vmap(of_row)(x)


def ott_ranks(x, epsilon, threshold, cap):
    """Its implicit gradient raises an error on these rows, and its kernel mode is slower or NaN."""
    from ott.tools import soft_sort

    cap = min(cap, 2000)  # its default; an unrolled gradient takes memory for all of them
    options = {"squashing_fun": unit_range, "threshold": threshold, "max_iterations": cap}
    ranks = functools.partial(soft_sort.ranks, epsilon=epsilon, implicit_diff=None, **options)
    return peers.compiled(with_gradient(ranks), x)


def soft_ranks(options):
    """The error is that of the ranks or of their gradient, to a float64 solve of the first rows.

    OTT-JAX would take minutes on the larger batch. It gets only those rows, and its time is scaled.
    """
    shapes = {(4, 10): 4} if options.quick else {(128, 10): 128, (1024, 100): 32}
    ours = jax.jit(lambda x, e: with_gradient(functools.partial(js.soft.rank, epsilon=e))(x))
    exact = jax.jit(lambda x, e: with_gradient(lambda x: ranks_by_definition(x, e))(x))
    for shape, rows in shapes.items():
        values = np.random.default_rng(0).normal(size=shape)
        given = options.array(values)
        for epsilon in 1e-2, 1e-3:
            with jax.enable_x64():
                of_first = distance_to(jax.device_get(exact(values[:rows], epsilon)))

            def error(found, of_first=of_first, rows=rows):
                is_finite = all(np.isfinite(x).all() for x in found)
                return of_first([x[:rows] for x in found]) if is_finite else np.inf

            row = race(
                f"soft ranks and their gradient, {shape[0]} x {shape[1]}, epsilon = {epsilon:g}",
                functools.partial(ours, given, epsilon),
                error,
                [
                    Peer(
                        "OTT unrolled",
                        functools.partial(ott_ranks, given[:rows], epsilon),
                        error,
                        1e-3,
                    )
                ],
                options=options,
                limit=1e-3,
                peer_limit=2e-2,  # it cannot reach 1e-3 on the sharper rows
            )
            if "ratio" in row:
                row["ratio"] *= shape[0] / rows
                row["notes"]["rows that OTT-JAX ranked"] = rows
            yield row


def monge_gap(options):
    """The error is that of the gradient, to a float64 solve."""
    n, epsilon = options.points(512, 32), 0.5
    x, noise = np.random.default_rng(0).normal(size=(2, n, 8))
    mapped = np.roll(x, 1, 1) + 0.5 * noise
    gradient = jax.jit(jax.grad(functools.partial(js.monge_gap, epsilon=epsilon), 1))
    with jax.enable_x64():
        error = distance_to([np.asarray(gradient(x, mapped, tol=1e-10))])
    given = options.array(x), options.array(mapped)

    def ott(lse, threshold, cap):
        from ott.neural.methods.monge_gap import monge_gap_from_samples

        settings = {"lse_mode": lse, "threshold": threshold, "max_iterations": cap}
        gap = functools.partial(monge_gap_from_samples, epsilon=epsilon, **settings)
        return peers.compiled(lambda *given: [jax.grad(gap, 1)(*given)], *given)

    yield race(
        f"the Monge gap's gradient, {n} points in 8-D, epsilon = {epsilon}",
        lambda: [gradient(*given)],
        error,
        [
            Peer(f"OTT {mode}", functools.partial(ott, mode == "log"), error, 1e-3)
            for mode in ("log", "kernel")
        ],
        options=options,
        limit=1e-3,
    )


# OTT-JAX has no default optimiser. These are the best of a search on 500 digits.
OTT_BATCH = 256
OTT_RATE = 1.0
OTT_AVERAGE = 0.2  # the share of the steps that its moving average spans


def ott_potential(y, steps):
    """A compiled call of so many steps, which spends no time on measuring its own error."""
    import optax
    from ott.geometry.semidiscrete_pointcloud import SemidiscretePointCloud
    from ott.problems.linear.semidiscrete_linear_problem import SemidiscreteLinearProblem
    from ott.solvers.linear.semidiscrete import SemidiscreteSolver

    solver = SemidiscreteSolver(
        num_iterations=steps,
        batch_size=OTT_BATCH,
        optimizer=optax.adagrad(OTT_RATE, initial_accumulator_value=0.0, eps=1e-12),
        error_eval_every=steps,
        error_num_repeats=1,
        potential_ema=1 - 1 / (OTT_AVERAGE * steps),
    )

    def solve(y):
        geometry = SemidiscretePointCloud(jax.random.normal, y, epsilon=0.0)
        return solver(jax.random.key(0), SemidiscreteLinearProblem(geometry), jnp.sum(y**2, 1)).g

    return peers.compiled(solve, y)


def chi_distance(y, draws):
    """The map from a potential to the root of its cells' chi-square, which bounds the L1 error."""

    @jax.jit
    def counts(g):
        def of_batch(key):
            products = jax.random.normal(key, (1000, y.shape[1])) @ y.T
            return jnp.argmax(2 * products + g - jnp.sum(y**2, 1), 1)

        cells = jax.lax.map(of_batch, jax.random.split(jax.random.key(9), draws // 1000))
        return jnp.bincount(cells.ravel(), length=len(y))

    def distance(g):
        found = np.asarray(counts(g), float)
        pairs = found.sum() * (found.sum() - 1)
        return np.sqrt(max(len(y) * found @ (found - 1) / pairs - 1, 0))

    return distance


def semidiscrete(options):
    """Each call is timed once. OTT-JAX gets more steps until it has our error on the same draws."""
    m, tol = options.points(5000, 50), 0.15
    y = options.array(np.random.default_rng(0).permutation(data.mnist()[0])[:m])
    error = chi_distance(y, max(30 * m, 50_000))

    def noise(key, count):
        return jax.random.normal(key, (count, y.shape[1]), y.dtype)

    solve = functools.partial(js.semidiscrete, noise, y, key=jax.random.key(0), tol=tol)
    compiling = clock(functools.partial(solve, max_iter=1))[1]
    found, seconds = clock(solve)
    row = {"name": f"semi-discrete transport from noise to {m} digits", "seconds": seconds}
    row |= {"compile_seconds": compiling, "error": error(found.g), "limit": tol}
    row["notes"] = {"steps": int(found.n_iter), "its own estimate": float(found.marginal_error)}
    # Noise alone asks for m / error**2 samples, and the error falls as their root.
    samples = 1.5 * m / row["error"] ** 2
    for _ in range(3 * options.peers):
        g, seconds = clock(ott_potential(y, int(samples / OTT_BATCH)))
        peer = {"name": "OTT Adagrad", "seconds": seconds, "error": error(g)}
        if peer["error"] <= 1.05 * row["error"]:
            row |= {"best_peer": peer, "ratio": seconds / row["seconds"]}
            break
        row["peers"] = [peer | {"failed": f"error {peer['error']:.2g} after {seconds:.3g} s"}]
        samples *= min(peer["error"] / row["error"], 2) ** 2
    yield row
