"""Transport and barycenters on full-size images and volumes."""

import functools
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import jaxscreen as js
from benchmarks import data, peers
from jaxscreen.bench.harness import Peer, clock, race

OTT_SWEEPS = 300  # OTT-JAX needs thousands at a small epsilon, each over whole lines


def swept_error(scores, a, b, epsilon, lines=16):
    """The marginal error of `exp((scores[0] + scores[1] - C) / epsilon)`, in pixels.

    It is one log-domain sweep in float64, on this many evenly spaced columns of each image.
    """
    side, error = len(a), 0
    cost = (np.arange(side)[:, None] - np.arange(side)) ** 2
    some = slice(0, None, -(-side // lines))
    for own, other, weights in ((*scores, a), (*scores[::-1], b)):
        half = logsumexp((other[:, None] - cost[some]) / epsilon, axis=2)
        sums = logsumexp(half - cost[..., None] / epsilon, axis=1)
        found = np.exp(own[:, some] / epsilon + sums)
        error += np.abs(found - weights[:, some]).sum() / weights[:, some].sum()
    return error


def scores_of(sol, shape):
    """From the plan, which keeps more digits than `f` and `g`."""
    at = jax.tree.map(lambda x: np.asarray(x, float), sol.plan.scaled())
    with np.errstate(divide="ignore"):
        return [
            (p + at.epsilon * np.log(w)).reshape(shape) for p, w in zip(at[:2], at[3:], strict=True)
        ]


def photographs(options):
    epsilon, last = 4.0, None
    for side in [options.size] if options.size else [32] if options.quick else [256, 512, 1024]:
        a, b = data.grey_photographs(side)

        def ott(threshold, cap, a=a, b=b):
            settings = peers.ott_options(True, True, 9e-5, OTT_SWEEPS)
            solve = functools.partial(peers.ott_solve, peers.ott_grid(a.shape, 1, epsilon))
            given = (jnp.asarray(x.ravel(), "float32") for x in (a, b))
            return peers.compiled(lambda a, b: solve(a, b, settings), *given)

        def ott_error(out, a=a, b=b):
            return swept_error(
                [np.asarray(x, float).reshape(a.shape) for x in out[:2]], a, b, epsilon
            )

        row = race(
            f"two photographs at {side} x {side}, epsilon = {epsilon:g} pixels squared",
            functools.partial(
                js.sinkhorn, js.Grid(a.shape), *options.array([a, b]), epsilon=epsilon
            ),
            lambda sol, a=a, b=b: swept_error(scores_of(sol, a.shape), a, b, epsilon),
            [Peer(f"OTT Grid, {OTT_SWEEPS} sweeps", ott, ott_error)] * (side <= 256),
            options=options,
            limit=1.3e-4,  # of an estimate from a sample
            notes=lambda sol: {"sweeps": int(sol.n_iter)},
        )
        if last:
            row["notes"]["times the last"] = row["seconds"] / last
        last = row["seconds"]
        yield row


def plain_sweep_seconds(images, epsilon):
    """One sweep of a barycenter as `K @ image @ K`, with no care for underflow."""
    line = np.linspace(0, 1, images.shape[-1])
    kernel = jnp.asarray(np.exp(-((line[:, None] - line) ** 2) / epsilon), images.dtype)

    def sweep(_, v):
        sums = kernel @ (images / (kernel @ v @ kernel + 1e-30)) @ kernel + 1e-30
        return jnp.exp(jnp.log(sums).mean(0)) / sums

    run = peers.compiled(lambda v: jax.lax.fori_loop(0, 20, sweep, v), jnp.ones_like(images))
    return statistics.median(clock(run)[1] for _ in range(5)) / 20


def barycenter_row(options, name, measures, epsilon, peer=None):
    """The error is the L1 distance to a float64 barycenter solved to 1e-6."""
    shape = measures.shape[1:]
    solve = functools.partial(js.barycenter, js.Grid(shape, 1 / (shape[0] - 1)), epsilon=epsilon)
    with jax.enable_x64():
        truth = np.asarray(solve(measures, tol=1e-6).histogram)

    def error(histogram):
        return float(np.abs(np.reshape(histogram, shape) - truth).sum())

    return race(
        f"barycenter of {name} at {' x '.join(map(str, shape))}, epsilon = {epsilon:g}",
        functools.partial(solve, options.array(measures)),
        lambda result: error(result.histogram),
        [Peer(peer.__doc__, functools.partial(peer, measures, epsilon), error, 1e-4)]
        if peer
        else [],
        options=options,
        limit=1e-3,
        notes=lambda result: {"sweeps": int(result.n_iter)},
    )


def pot_barycenter(measures, epsilon, threshold, cap):
    """POT float64"""
    import ot

    settings = {"stopThr": threshold, "numItermax": min(cap, 2000), "stabThr": 1e-300}
    return lambda: ot.bregman.convolutional_barycenter2d(measures, epsilon, **settings)


def ott_barycenter(measures, epsilon, threshold, cap):
    """OTT Grid"""
    settings = {"epsilon": epsilon, "lse": True, "threshold": threshold, "cap": min(cap, 200)}
    solve = functools.partial(peers.ott_barycenter, **settings)
    return peers.compiled(solve, jnp.asarray(measures, "float32"))


def barycenters(options):
    side = options.points(256, 32)
    row = barycenter_row(options, "four shapes", data.shapes(side), 4e-3, pot_barycenter)
    sweeps = row["seconds"] / plain_sweep_seconds(options.array(data.shapes(side)), 4e-3)
    yield row | {"notes": row["notes"] | {"in plain sweeps": sweeps}}


def sparse_and_solid(options):
    yield barycenter_row(options, "four digits", data.sparse_images(options.points(256, 32)), 2e-4)
    solids = data.solids(min(options.points(64, 12), 128))
    yield barycenter_row(options, "three solids", solids, 4e-3, ott_barycenter)
