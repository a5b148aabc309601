"""Batches of small barycenters beside a plain loop, and what is built on them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxscreen as js
from benchmarks import data
from jaxscreen.bench import loops, search
from jaxscreen.bench.harness import Peer, clock, race

EPSILON = 2e-3
MOST_SWEEPS = 2000  # of POT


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

    loop = functools.partial(loops.barycenters, epsilon=EPSILON, debias=debias)
    plain_loop = search.by_sweeps("plain JAX loop", "", loop, search.Task((given,), error))

    def pot(threshold, cap):
        import ot

        function = ot.bregman.convolutional_barycenter2d
        if debias:
            function = ot.bregman.convolutional_barycenter2d_debiased
        settings = {"stopThr": threshold, "numItermax": min(cap, MOST_SWEEPS), "stabThr": 1e-300}
        return lambda: [function(images, EPSILON, **settings) for images in sets]

    row = race(
        f"{len(sets)} {'debiased ' * debias}barycenters of {sets.shape[1]} {name}",
        lambda: solve(given, 1e-4),
        lambda result: error(result.histogram),
        [plain_loop, Peer("POT float64", pot, error, 1e-4)],
        options=options,
        limit=limit,
        notes=lambda result: {"mean sweeps": float(result.n_iter.mean())},
    )
    twenty = search.at_full_precision(lambda sets: loop(sets, 20), given)
    plain = min(clock(lambda: twenty(given))[1] for _ in range(4)) / 20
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


def _kmeans_in_pot(images, found, steps):
    """Its time for as many steps, from one centre and its cluster, and that cluster's inertia."""
    import ot

    members = images[np.asarray(found.labels) == 0]
    pixels = np.asarray(unit_square(28).points, float)
    cost = data.squared_distances(pixels, pixels)
    blend = functools.partial(ot.bregman.convolutional_barycenter2d, members, EPSILON)
    centre, blending = clock(lambda: blend(stopThr=1e-4, stabThr=1e-300))
    columns = members.reshape(len(members), -1).T + 1e-30
    solve = functools.partial(ot.sinkhorn2, centre.ravel() / centre.sum(), columns, cost, EPSILON)
    costs, comparing = clock(lambda: solve(stopThr=1e-3, numItermax=5000))
    seconds = steps * blending + (steps + 1) * len(found.centres) * comparing
    return seconds * len(images) / len(members), members, costs.sum()


def kmeans(options):
    """Five steps, with their compilation. The error is that of one cluster's inertia, to POT's."""
    images = digits(options.members(100, 2)).reshape(-1, 28, 28)
    steps = 5
    settings = {"key": jax.random.key(0), "epsilon": EPSILON, "max_iter": steps}
    found, seconds = clock(lambda: js.apps.kmeans(unit_square(28), images, 10, **settings))
    name = f"{steps} steps of k-means, {len(images)} digits into ten, with compilation"
    row = {"name": name, "seconds": seconds, "notes": {"inertia": float(found.inertia)}}
    if options.peers:
        slower, members, inertia = _kmeans_in_pot(images, found, steps)
        own = js.apps.kmeans(unit_square(28), members, 1, **settings).inertia
        row |= {"error": abs(float(own) / inertia - 1), "limit": 1e-2}
        row |= {"best_peer": {"name": "POT float64", "seconds": slower}, "ratio": slower / seconds}
    yield row


def free(options):
    """One run, with its compilation. POT has no entropy there, so its points differ."""
    side = options.points(64, 16)
    clouds = [np.argwhere(shape > shape.max() / 2) / side for shape in data.shapes(side)[1:3]]
    start = max(clouds, key=len)
    found, seconds = clock(lambda: js.free_barycenter(clouds, init=start, epsilon=EPSILON))
    name = f"free barycenter of {len(clouds[0])} and {len(clouds[1])} points, with compilation"
    row = {"name": name, "seconds": seconds, "notes": {"steps": int(found.n_iter)}}
    if options.peers:
        import ot

        masses = [ot.unif(len(x)) for x in clouds]
        theirs = clock(lambda: ot.lp.free_support_barycenter(clouds, masses, start))[1]
        row |= {"best_peer": {"name": "POT", "seconds": theirs}, "ratio": theirs / seconds}
    yield row
