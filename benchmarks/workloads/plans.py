"""Matchings, certified costs to more digits, and the balancing layer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

import jaxscreen as js
from benchmarks import data, peers
from jaxscreen.bench.harness import Peer, race


def _excess(costs, best):
    """The largest relative excess of some matchings over the optimum."""

    def error(columns):
        paid = np.take_along_axis(costs, np.asarray(columns)[..., None], -1).sum(
            (-2, -1), dtype=float
        )
        return float(np.max(paid / best - 1))

    return error


def _with_lap(cost, *_):
    import lap

    return lambda: lap.lapjv(cost)[1]


def _with_scipy(costs, *_):
    return lambda: [linear_sum_assignment(cost)[1] for cost in costs]


def assignments(options):
    for n in [options.points(0, 150)] if options.size or options.quick else (1024, 4096):
        noise = np.random.default_rng(0).normal(size=(n, 784))
        digits = np.random.default_rng(0).permutation(data.mnist()[0])[:n]
        for name, clouds in ("colour", data.colours(n)), ("noise to MNIST", (noise, digits)):
            cost = data.squared_distances(*clouds).astype(options.dtype)
            error = _excess(cost, cost[linear_sum_assignment(cost)].sum(dtype=float))
            rivals = [Peer("lap", functools.partial(_with_lap, cost.astype(float)), error)]
            rivals += [
                Peer("SciPy", functools.partial(_with_scipy, [cost]), lambda x, e=error: e(x[0]))
            ]
            solve = functools.partial(js.assignment, options.array(cost))
            yield race(
                f"assignment, {name}, n = {n}",
                solve,
                lambda x, e=error: e(x.columns),
                rivals,
                options=options,
                limit=1e-7,
            )

    costs = np.random.default_rng(0).random((options.members(256, 4), 100, 100), np.float32)
    error = _excess(costs, [cost[linear_sum_assignment(cost)].sum(dtype=float) for cost in costs])

    def optax(*_):
        from optax.assignment import hungarian_algorithm

        def columns(cost):
            rows, found = hungarian_algorithm(cost)
            return found[jnp.argsort(rows)]

        return peers.compiled(jax.vmap(columns), jnp.asarray(costs))

    ours = functools.partial(
        jax.jit(jax.vmap(lambda c: js.assignment(c).columns)), options.array(costs)
    )
    for name, build in (
        ("Optax", optax),
        ("SciPy loop", functools.partial(_with_scipy, costs)),
    ):
        label = f"{len(costs)} assignments of 100 x 100, against {name}"
        yield race(
            label,
            ours,
            error,
            [Peer(name, build, error)],
            options=options,
            limit=1e-6,
        )


def digits(options):
    """The error is the certified relative gap."""
    x, y = data.colours(options.points(2000, 100))
    side = options.points(32, 8)
    a, b = data.grey_photographs(side).reshape(2, -1)
    pixels, even = np.argwhere(np.ones((side, side))), np.full(len(x), 1 / len(x))
    problems = {
        f"colour, n = {len(x)}": (data.squared_distances(x, y), even, even),
        f"photographs at {side} x {side}": (data.squared_distances(pixels, pixels), a, b),
    }
    for name, (cost, a, b) in problems.items():

        def simplex(*_, given=(a, b, cost)):
            import ot

            return lambda: ot.emd2(*given, numItermax=10**9)

        for rtol in (1e-3, 1e-4):
            yield race(
                f"unregularised cost, {name}, rtol = {rtol:g}",
                functools.partial(js.wasserstein, *map(options.array, (cost, a, b)), rtol=rtol),
                lambda bounds: float(1 - bounds.lower / bounds.upper),
                [Peer("POT network simplex", simplex, lambda _: 0)],
                options=options,
                limit=rtol,
                notes=lambda bounds: {"sweeps": int(bounds.n_iter)},
            )


def plain_layer(logits, sweeps):
    for _ in range(sweeps):
        logits -= jax.nn.logsumexp(logits, axis=-2, keepdims=True)
        logits -= jax.nn.logsumexp(logits, axis=-1, keepdims=True)
    return jnp.exp(logits)


def layer(options):
    """The error is the relative L1 distance between the two gradients."""
    shapes = (
        (options.points(4096, 64), options.points(3000, 48)),
        (options.members(65_536, 64), 4, 4),
    )
    for shape, sweeps in zip(shapes, (3, 20), strict=True):
        logits, probe = options.array(np.random.default_rng(0).normal(size=(2, *shape)))

        def call(function, sweeps=sweeps, given=(logits, probe)):
            loss = jax.value_and_grad(lambda x, w: jnp.sum(w * function(x, sweeps=sweeps)))
            return functools.partial(jax.jit(loss), *given)

        theirs = call(plain_layer)
        truth = np.asarray(theirs()[1])
        yield race(
            f"balance and its gradient, {' x '.join(map(str, shape))}, {sweeps} sweeps",
            call(js.balance),
            lambda found, truth=truth: np.abs(found[1] - truth).sum() / np.abs(truth).sum(),
            [Peer("a logsumexp loop", lambda *_, theirs=theirs: theirs, lambda _: 0)],
            options=options,
        )
