"""Batches of small barycenters beside a plain loop, and what is built on them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxscreen as js
from benchmarks import data
from jaxscreen.bench.harness import Peer, clock, race

EPSILON = 2e-3


def normalised(images):
    return images / images.sum((-2, -1), keepdims=True)


def unit_square(side):
    return js.Grid((side, side), 1 / (side - 1))


def digits(count):
    """(10, count, 28, 28) histograms."""
    images, labels = data.mnist()
    sets = np.stack([images[labels == k][:count] for k in range(10)])
    return normalised(sets.reshape(10, -1, 28, 28))


def crops(sets, count, side):
    """(sets, count, side, side) histograms with no empty bin."""
    rng = np.random.default_rng(0)
    grey = np.stack(data.photographs()).mean(3) + 1e-3
    corners = rng.integers(0, np.subtract(grey.shape, [0, side, side]), (sets * count, 3))
    cut = [grey[k, i : i + side, j : j + side] for k, i, j in corners]
    return normalised(np.reshape(cut, (sets, count, side, side)))


@functools.partial(jax.jit, static_argnames="debias")
def plain_loop(sets, sweeps, debias):
    """Iterative Bregman projections as `K @ image @ K`, with no stabilisation."""
    line = jnp.linspace(0, 1, sets.shape[-1], dtype=sets.dtype)
    kernel = jnp.exp(-((line[:, None] - line) ** 2) / EPSILON)

    def blur(images):
        return kernel @ images @ kernel + 1e-30

    def sweep(_, state):
        v, d, _ = state
        sums = blur(sets / blur(v))
        q = d * jnp.exp(jnp.log(sums).mean(1, keepdims=True))
        return q / sums, jnp.sqrt(d * q / blur(d)) if debias else d, q

    ones = jnp.ones_like(sets)
    return jax.lax.fori_loop(0, sweeps, sweep, (ones, ones[:, :1], ones[:, :1]))[2][:, 0]


def batch_row(options, name, sets, debias):
    """The error is the largest L1 distance to a long float64 run."""
    grid = unit_square(sets.shape[-1])
    given = options.array(sets)
    limit = 1e-2 if debias else 5e-4

    @jax.jit
    def solve(sets, tol):
        one = functools.partial(js.barycenter, grid, epsilon=EPSILON, debias=debias, tol=tol)
        return jax.vmap(one)(sets)

    with jax.enable_x64():
        truth = np.asarray(solve(sets, 1e-8).histogram)

    def error(histograms):
        return float(np.abs(np.asarray(histograms) - truth).sum((1, 2)).max())

    def loop(*_):
        """It has no test to stop by, so it is given about the fewest sweeps that meet the limit."""
        sweeps = 20
        while sweeps < 20_000 and limit < error(plain_loop(given, sweeps, debias)) < np.inf:
            sweeps = round(1.25 * sweeps)
        return lambda: plain_loop(given, sweeps, debias)

    def pot(threshold, cap):
        import ot

        function = ot.bregman.convolutional_barycenter2d
        if debias:
            function = ot.bregman.convolutional_barycenter2d_debiased
        settings = {"stopThr": threshold, "numItermax": cap, "stabThr": 1e-300}
        return lambda: [function(images, EPSILON, **settings) for images in sets]

    row = race(
        f"{len(sets)} {'debiased ' * debias}barycenters of {sets.shape[1]} {name}",
        lambda: solve(given, 1e-4),
        lambda result: error(result.histogram),
        [Peer("plain JAX loop", loop, error), Peer("POT float64", pot, error, 1e-4)],
        options=options,
        limit=limit,
        notes=lambda result: {"mean sweeps": float(result.n_iter.mean())},
    )
    plain = min(clock(lambda: plain_loop(given, 20, debias))[1] for _ in range(4)) / 20
    row["notes"]["plain sweeps per sweep"] = row["seconds"] / plain / row["notes"]["mean sweeps"]
    return row


def batches(options):
    side = options.points(32, 16)
    for debias in (False, True):
        yield batch_row(options, "MNIST digits", digits(options.members(30, 2)), debias)
        sets = crops(options.members(16, 2), 10, side)
        yield batch_row(options, f"{side} x {side} crops of photographs", sets, debias)


def blends(options):
    side = options.points(64, 24)
    ends = options.array(data.shapes(side)[1:3])
    weights = options.array(np.linspace([1, 7], [7, 1], 7))

    @jax.jit
    def blend(weights):
        return js.barycenter(unit_square(side), ends, weights, epsilon=EPSILON).histogram

    together = jax.jit(jax.vmap(blend))
    row = race(f"seven blends at {side} x {side}", lambda: together(weights), options=options)
    looped = min(clock(lambda: [blend(w) for w in weights])[1] for _ in range(4))
    row["notes"]["time over that of a loop"] = row["seconds"] / looped
    yield row


def dictionary(options):
    images = options.array(digits(options.members(32, 2))[3])
    atoms = jnp.log(options.array(digits(1)[:4, 0]) + 1e-5)
    codes = options.array(np.random.default_rng(0).normal(size=(len(images), 4)))

    def loss(atoms, codes):
        measures = jax.nn.softmax(atoms, (1, 2))
        blend = functools.partial(js.barycenter, unit_square(28), measures, epsilon=EPSILON)
        return jnp.sum((jax.vmap(blend)(jax.nn.softmax(codes)).histogram - images) ** 2)

    step = jax.jit(jax.value_and_grad(loss, (0, 1)))
    name = f"a step of dictionary learning: {len(images)} digits, 4 atoms"
    yield race(name, lambda: step(atoms, codes), options=options)


def kmeans(options):
    """One run, with its compilation."""
    images = digits(options.members(100, 2)).reshape(-1, 28, 28)
    settings = {"key": jax.random.key(0), "epsilon": EPSILON}
    found, seconds = clock(lambda: js.apps.kmeans(unit_square(28), images, 10, **settings))
    notes = {"inertia": float(found.inertia), "converged": bool(found.converged)}
    yield {"name": f"k-means of {len(images)} digits into ten", "seconds": seconds, "notes": notes}


def free(options):
    """One run, with its compilation."""
    side = options.points(64, 16)
    clouds = [np.argwhere(shape > shape.max() / 2) / side for shape in data.shapes(side)[1:3]]
    found, seconds = clock(lambda: js.free_barycenter(clouds, epsilon=EPSILON))
    name = f"free barycenter of shapes of {len(clouds[0])} and {len(clouds[1])} points"
    yield {"name": name, "seconds": seconds, "notes": {"steps": int(found.n_iter)}}
