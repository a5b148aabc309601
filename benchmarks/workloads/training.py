"""A whole Flax training step through the divergence: the model, the loss and the update."""

import functools

import jax
import numpy as np
import optax

import jaxscreen as js
from benchmarks import data, peers
from benchmarks.harness import Peer, race

EPSILON = 1.0


def stepper(divergence, noise, images):
    """One step of Adam on a new generator of digits. It returns the gradient and the new state."""
    from flax import nnx

    rngs = nnx.Rngs(0)
    first, second = nnx.Linear(noise.shape[1], 256, rngs=rngs), nnx.Linear(256, 784, rngs=rngs)
    model = nnx.Sequential(first, nnx.gelu, second, nnx.sigmoid)
    graph, state = nnx.split((model, nnx.Optimizer(model, optax.adam(1e-3), wrt=nnx.Param)))

    def step(state, noise, images):
        model, optimizer = nnx.merge(graph, state, copy=True)
        gradient = nnx.grad(lambda model: divergence(model(noise), images))(model)
        optimizer.update(model, gradient)
        return jax.tree.leaves(gradient), nnx.state((model, optimizer))

    return functools.partial(jax.jit(step), state, noise, images)


def run(options):
    """The error is the relative distance to the gradient of a tighter solve."""
    n = options.points(512, 32)
    given = (
        options.array(np.random.default_rng(0).normal(size=(n, 16))),
        options.array(data.digits(n)[0]),
    )

    def ours(**settings):
        return stepper(
            lambda x, y: js.divergence(js.PointCloud(x, y), epsilon=EPSILON, **settings), *given
        )

    def flat(result):
        return np.concatenate([np.ravel(x) for x in result[0]])

    truth = flat(ours(tol=3e-6)())

    def error(result):
        return float(np.linalg.norm(flat(result) - truth) / np.linalg.norm(truth))

    def ott(lse, momentum):
        def build(threshold, cap):
            from ott.geometry.pointcloud import PointCloud
            from ott.tools.sinkhorn_divergence import sinkhorn_divergence

            settings = {
                "epsilon": EPSILON,
                "solve_kwargs": peers.ott_options(lse, momentum, threshold, cap),
            }
            step = stepper(
                lambda x, y: sinkhorn_divergence(PointCloud, x, y, **settings)[0], *given
            )
            return peers.compiled(step.func, *step.args)

        return Peer(peers.ott_name(lse, momentum), build, error, 1e-3)

    yield race(
        f"a Flax training step, {n} digits, epsilon = {EPSILON:g}",
        ours(),
        error,
        [ott(True, True), ott(True, False), ott(False, False)],
        options=options,
        limit=1e-3,
    )
