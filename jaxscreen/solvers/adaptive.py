"""A sketch that follows the plan.

Each round samples pairs from the current estimate of the plan, solves on them at a lower
epsilon, and then takes one sweep on the *full* cost. The sketch moves the potentials over long
distances cheaply. The full sweep removes its sampling noise and finds the pairs that it
missed; without it, each sketch inherits the gaps of the one before.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.loop import scale_of
from jaxscreen.core.scaling import Sinkhorn
from jaxscreen.core.solve import Request, find
from jaxscreen.core.transport import Anchor, Pair, Transport
from jaxscreen.kernels.blocks import Blocks
from jaxscreen.kernels.sampling import gibbs_sketch, with_staircase
from jaxscreen.kernels.sparse import Sparse
from jaxscreen.numerics import FORBIDDEN, safe_log

ROUNDS = 3
_ROUND_TOL, _ROUND_SWEEPS = 1e-2, 100
# Sampling by this power of the weights lies between the plan (1) and the paper's rule (1/2),
# so that light points still get pairs.
_WEIGHT_POWER = 0.75


def _draw(
    key: Array, problem: Transport, potentials: Pair, temperature: Array, samples: int
) -> Sparse:
    """A sketch of `problem`, sampled from the plan with these potentials at `temperature`."""
    full, (n, m) = problem.kernel, problem.kernel.shape
    assert isinstance(full, Blocks)
    f, g = (
        jnp.where(w > 0, p + _WEIGHT_POWER * temperature * safe_log(w, 0.0), -FORBIDDEN)
        for p, w in zip(potentials, lax.stop_gradient((problem.a, problem.b)), strict=True)
    )
    if samples >= n * m:
        return gibbs_sketch(key, full, f, g, temperature, samples, problem.epsilon)
    sparse = gibbs_sketch(
        key, full, f, g, temperature, max(samples - n - m, 1), problem.epsilon, fixed=True
    )
    return with_staircase(sparse, full, problem.a, problem.b)


def adaptive_sketch(key: Array, problem: Transport, samples: int) -> tuple[Sparse, Pair]:
    """The sketch of `problem`, and potentials to start from. Its probabilities have no derivative."""
    frozen = dataclasses.replace(lax.stop_gradient(problem), kernel=problem.kernel.frozen())
    ratio = jnp.maximum(2 * scale_of(frozen.kernel.probe())[1] / frozen.epsilon, 1) ** (1 / ROUNDS)
    keys = jax.random.split(key, ROUNDS + 1)

    def at(level: Array | int) -> Transport:
        return dataclasses.replace(frozen, epsilon=frozen.epsilon * ratio**level)

    def swept(stage: Transport, anchor: Anchor) -> Pair:
        anchor = Sinkhorn(stage, stage.epsilon, stage.epsilon).repair(anchor, stage.epsilon)
        return stage.plan_potentials(anchor, (0 * stage.a, 0 * stage.b))

    def one_round(k: Array, potentials: Pair) -> Pair:
        stage = at((ROUNDS - 1 - k).astype(ratio.dtype))
        sparse = _draw(keys[k], stage, potentials, stage.epsilon * ratio, samples)
        request = Request(
            stage, jnp.full_like(ratio, _ROUND_TOL), jnp.int32(_ROUND_SWEEPS), potentials, None
        )
        answer = find(sparse, request, _ROUND_SWEEPS)
        found = stage.anchor(0 * stage.a, answer.anchor.g + stage.epsilon * answer.scalings[1])
        return swept(stage, found)

    first = swept(at(ROUNDS), frozen.anchor(0 * frozen.a, 0 * frozen.b))
    potentials = lax.fori_loop(0, ROUNDS, one_round, first)
    return _draw(keys[-1], problem, potentials, frozen.epsilon, samples), potentials
