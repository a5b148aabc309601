import jax
import numpy as np
import optax
import pytest
from flax import nnx

import jaxscreen as js


@pytest.mark.quick
def test_a_generator_learns_a_ring_through_the_divergence_despite_bad_batches():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(2, 64, rngs=rngs),
        nnx.gelu,
        nnx.Linear(64, 64, rngs=rngs),
        nnx.gelu,
        nnx.Linear(64, 2, rngs=rngs),
    )
    optimizer = nnx.Optimizer(
        model, optax.apply_if_finite(optax.adam(1e-2), 2**31 - 1), wrt=nnx.Param
    )
    angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
    ring = np.c_[2 + np.cos(angles), np.sin(angles)]

    @nnx.jit
    def step(model, optimizer, key, ring):
        def loss(model):
            return js.divergence(
                js.PointCloud(model(jax.random.normal(key, (128, 2))), ring), epsilon=0.05, tol=1e-2
            )

        value, gradients = nnx.value_and_grad(loss)(model)
        optimizer.update(model, gradients)
        return value

    keys = jax.random.split(jax.random.key(0), 300)
    losses = [step(model, optimizer, key, ring) for key in keys[:100]]
    for value in 6 * [np.nan, np.inf]:
        assert np.isnan(step(model, optimizer, keys[0], np.r_[ring[1:], [[value, 0]]]))
    assert optimizer.opt_state.notfinite_count[...] == 12
    losses = np.array(losses + [step(model, optimizer, key, ring) for key in keys[100:]])
    radii = np.linalg.norm(
        model(jax.random.normal(jax.random.key(1), (1000, 2))) - np.array([2, 0]), axis=1
    )
    assert np.isfinite(losses).all() and losses[-20:].mean() < losses[0] / 50
    assert np.median(np.abs(radii - 1)) < 0.15
