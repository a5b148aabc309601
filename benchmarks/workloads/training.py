"""Training through a loss: whole Flax steps, a whole run, a gradient flow and the sliced cost.

The error of a step is the relative distance of its gradient to that of a tighter solve.
"""

import functools
import itertools
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import jaxscreen as js
from benchmarks import data, peers
from jaxscreen.bench.harness import Peer, clock, race
from jaxscreen.bench.progress import progress

LIMIT = 1e-3
TIGHT = 3e-6
OTT_SETTINGS = (True, True), (True, False), (False, False)  # in the log domain; with momentum


def our_loss(epsilon, **options):
    return lambda x, y: js.divergence(js.PointCloud(x, y), epsilon=epsilon, **options)


def distance(found, truth):
    found, truth = (ravel_pytree(x)[0] for x in (found, truth))
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def generator(width, dimension, rate):
    """A new network from 16 numbers to the unit cube, and Adam, as a graph and a state."""
    from flax import nnx

    rngs = nnx.Rngs(0)
    first = nnx.Linear(16, width, rngs=rngs)
    model = nnx.Sequential(first, nnx.gelu, nnx.Linear(width, dimension, rngs=rngs), nnx.sigmoid)
    return nnx.split((model, nnx.Optimizer(model, optax.adam(rate), wrt=nnx.Param)))


def train_step(loss, graph, state, noise, points):
    """Returns the gradient, the new state and the generated points."""
    from flax import nnx

    def of_model(model):
        samples = model(noise)
        return loss(samples, points), samples

    model, optimizer = nnx.merge(graph, state, copy=True)
    gradient, samples = nnx.grad(of_model, has_aux=True)(model)
    optimizer.update(model, gradient)
    return gradient, nnx.state((model, optimizer)), samples


def training_steps(points, width):
    """Returns a step as a function of epsilon and a tolerance: ours, and OTT-JAX's by setting."""
    noise = np.random.default_rng(0).normal(size=(len(points), 16)).astype(points.dtype)
    graph, state = generator(width, points.shape[1], 1e-3)

    def step(loss_at):
        @jax.jit
        def compiled(state, noise, points, epsilon, tol):
            return train_step(loss_at(epsilon, tol), graph, state, noise, points)[:2]

        return functools.partial(compiled, state, jnp.asarray(noise), points)

    def theirs_at(setting, epsilon, tol):
        return peers.ott_loss(epsilon, setting, tol, 2000)

    ours = step(lambda epsilon, tol: our_loss(epsilon, tol=tol))
    theirs = {setting: step(functools.partial(theirs_at, setting)) for setting in OTT_SETTINGS}
    return ours, theirs


def race_a_step(name, steps, epsilon, options):
    """OTT-JAX gets the loosest threshold, in steps of a factor of 3, that meets the limit."""
    ours, theirs = steps
    truth = functools.cache(lambda: ours(epsilon, TIGHT)[0])  # after the first call is timed

    def error(result):
        return distance(result[0], truth())

    def loosest(step, *_):
        for threshold in (0.03 / 3**k for k in range(6)):
            if not error(step(epsilon, threshold)) > LIMIT:
                break
        return functools.partial(step, epsilon, threshold)

    call = functools.partial(ours, epsilon, 1e-4)
    rivals = [
        Peer(peers.ott_name(*setting), functools.partial(loosest, step), error)
        for setting, step in theirs.items()
    ]
    name = f"a Flax training step, {name}, epsilon = {epsilon:g}"
    return race(name, call, error, rivals, options=options, limit=LIMIT)


def run(options):
    n = options.points(512, 32)
    steps = training_steps(options.array(data.digits(n)[0]), 256)
    yield race_a_step(f"{n} digits", steps, 1.0, options)


def grid(options):
    """A step at each size and dimension, at about 1 and 1/100 of the mean cost."""
    sizes = [options.points(64, 64)] if options.size or options.quick else [64, 512, 4096]
    for n, d in itertools.product(sizes, [2] if options.quick else [2, 32, 784]):
        steps = training_steps(options.array(np.random.default_rng(1).random((n, d))), 64)
        for share in (0.1, 0.001):
            yield race_a_step(f"{n} points in {d}-D", steps, share * d, options)


def helix(rng, *shape):
    """Noisy points on two turns of a helix in the unit cube."""
    t = rng.random(shape)
    curve = np.stack([np.cos(4 * np.pi * t), np.sin(4 * np.pi * t), 2 * t - 1], axis=-1)
    return 0.5 + 0.4 * curve + 0.02 * rng.normal(size=curve.shape)


def whole_run(options):
    """A run on fresh batches, timed from before its compilation.

    OTT-JAX gets the fastest setting and threshold whose gradients meet the limit at five states
    along our run. The final losses are both measured by our divergence.
    """
    n, steps, epsilon = options.points(256, 32), options.members(1000, 10), 0.01
    rng = np.random.default_rng(0)
    batches = rng.normal(size=(steps, n, 16)), helix(rng, steps, n)
    batches = list(zip(*(x.astype(options.dtype) for x in batches), strict=True))
    graph, first = generator(64, 3, 3e-3)

    def train(loss):
        """Returns the last samples, and some states with their batches."""
        step = jax.jit(functools.partial(train_step, loss, graph))
        state, visited = first, []
        for k, batch in enumerate(batches):
            if k % max(steps // 5, 1) == 0:
                visited.append((state, *batch))
            _, state, samples = step(state, *batch)
        return samples, visited

    def timed(loss):
        jax.clear_caches()
        (samples, visited), seconds = clock(lambda: train(loss))
        return seconds, float(our_loss(epsilon)(samples, batches[-1][1])), visited

    def gradients_of(loss_at):
        step = jax.jit(lambda tol, *given: train_step(loss_at(tol), graph, *given)[0])
        return lambda tol: [step(tol, *given) for given in visited]

    name = f"{steps} steps of a generator, {n} points in 3-D, compilation included"
    progress(name)
    seconds, final, visited = timed(our_loss(epsilon))
    ours = gradients_of(lambda tol: our_loss(epsilon, tol=tol))
    truth = ours(TIGHT)
    row = {"name": name, "seconds": seconds, "notes": {"final loss": final}}
    row |= {"error": max(map(distance, ours(1e-4), truth)), "limit": LIMIT}

    met = []
    for setting in OTT_SETTINGS if options.peers and find_spec("ott") else ():
        theirs = gradients_of(functools.partial(peers.ott_loss, epsilon, setting, cap=2000))
        for threshold in 0.03 / 2.0 ** np.arange(10):
            if all(x <= LIMIT for x in map(distance, theirs(threshold), truth)):
                met.append((clock(functools.partial(theirs, threshold))[1], setting, threshold))
                break
    if met:
        _, setting, threshold = min(met)
        slower, row["notes"]["peer's final loss"], _ = timed(
            peers.ott_loss(epsilon, setting, threshold, 2000)
        )
        row["best_peer"] = {"name": peers.ott_name(*setting), "seconds": slower}
        row["ratio"] = slower / seconds
    yield row


def flow(options):
    """Each step moves the points a fiftieth of the way. The error is that of where they end."""
    n, steps, epsilon = options.points(1000, 50), options.members(200, 5), 0.01
    rng = np.random.default_rng(0)
    x, y = options.array(rng.random((n, 3))), options.array(helix(rng, n))

    def descend(x, y, tol, carried):
        known = js.sinkhorn(js.PointCloud(y), epsilon=epsilon).objective if carried else None

        def loss(x, init):
            options = {"init": init, "target_term": known, "return_solutions": True}
            value, solutions = our_loss(epsilon, tol=tol, **options)(x, y)
            return value, [s and (s.f, s.g) for s in solutions] if carried else None

        def step(state, _):
            (value, init), gradient = jax.value_and_grad(loss, has_aux=True)(*state)
            return (state[0] - 0.01 * n * gradient, init), value

        blank = jnp.zeros_like(x[:, 0]), jnp.zeros_like(y[:, 0])
        start = x, [blank, blank, None] if carried else None
        (x, _), values = jax.lax.scan(step, start, length=steps)
        return x, values

    call = functools.partial(jax.jit(descend, static_argnums=3), x, y)
    truth = call(1e-5, False)[0] - x

    def error(result):
        return distance(result[0] - x, truth)

    yield race(
        f"{steps} steps of a gradient flow, {n} points, with init and target_term",
        functools.partial(call, 5e-5, True),  # a warm solve's errors all have one sign
        error,
        [Peer("without them", lambda *_: functools.partial(call, 1e-4, False), error)],
        options=options,
        limit=LIMIT,
        notes=lambda result: {"first loss": float(result[1][0]), "last": float(result[1][-1])},
    )


def sliced(options):
    """All get the same directions. The error is that of the gradient, against NumPy's sort."""
    n, count = options.points(10_000, 200), 128
    rng = np.random.default_rng(0)
    x, y, directions = rng.normal(size=(n, 64)), rng.random((n, 64)), rng.normal(size=(count, 64))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    s = x @ directions.T
    partners = np.take_along_axis(np.sort(y @ directions.T, 0), s.argsort(0).argsort(0), 0)
    truth = 2 * (s - partners) @ directions / (n * count)
    given = [options.array(z) for z in (x, y, directions)]

    def error(result):
        return distance(result[1], truth)

    def pot(*_):
        import ot

        points = [z.astype(options.dtype) for z in (x, y)]
        lines = directions.T.astype(options.dtype)
        return lambda: ot.sliced_wasserstein_distance(*points, projections=lines) ** 2

    def value_error(value):
        return abs(value / np.mean((s - partners) ** 2) - 1)

    def ott(x, y, directions):
        from ott.tools.sliced import sliced_wasserstein

        return sliced_wasserstein(x, y, proj_fn=lambda z: z @ directions.T)[0]

    # POT's JAX backend cannot be traced, and its NumPy one has no gradient.
    others = [
        Peer("OTT", lambda *_: peers.compiled(jax.value_and_grad(ott), *given), error),
        Peer("POT, the value alone", pot, value_error),
    ]
    ours = jax.value_and_grad(lambda x, y, directions: js.sliced(x, y, directions=directions))
    yield race(
        f"sliced cost and gradient, {n} points in 64-D, {count} directions",
        functools.partial(jax.jit(ours), *given),
        error,
        others,
        options=options,
        limit=LIMIT,
    )
