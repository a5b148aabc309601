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

from jaxscreen.entropic.search import Request, find
from jaxscreen.entropic.sweep import Sinkhorn
from jaxscreen.entropic.transport import Anchor, Pair, Transport
from jaxscreen.fixed_point.loop import scale_of
from jaxscreen.kernels.blocks import Blocks
from jaxscreen.kernels.sketches.draw import mixed_sketch, with_staircase
from jaxscreen.kernels.sketches.sparse import Sparse
from jaxscreen.numerics.floats import FORBIDDEN, safe_log, safe_sqrt

_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 10  # in between, each about halves epsilon
_ROUND_TOL, _ROUND_SWEEPS = 1e-2, 30
# How far a round may move a potential, in units of the epsilon that it sampled at. A sketch
# knows nothing beyond, and the potentials of points that it cannot serve drift without bound.
_TRUST = 2.0
# Sampling by this power of the weights lies between the plan (1) and the paper's rule (1/2),
# so that light points still get pairs.
_WEIGHT_POWER = 0.75
# Samples drawn by the paper's rule, which offer long routes where the estimate is wrong.
_PAPER_SHARE = 0.1


def _draw(
    key: Array, problem: Transport, potentials: Pair, temperature: Array, samples: int
) -> Sparse:
    """A sketch of `problem`, sampled from the plan with these potentials at `temperature`."""
    assert isinstance(problem.kernel, Blocks)
    f, g = (
        jnp.where(w > 0, p + _WEIGHT_POWER * temperature * safe_log(w, 0.0), -FORBIDDEN)
        for p, w in zip(potentials, lax.stop_gradient((problem.a, problem.b)), strict=True)
    )
    scores = safe_sqrt(problem.a), safe_sqrt(problem.b)
    return mixed_sketch(
        key, problem.kernel, f, g, temperature, scores, _PAPER_SHARE, samples, problem.epsilon
    )


def adaptive_sketch(key: Array, problem: Transport, samples: int) -> tuple[Sparse, Pair]:
    """The sketch of `problem`, and potentials to start from. Its rates have no derivative."""
    frozen = dataclasses.replace(lax.stop_gradient(problem), kernel=problem.kernel.frozen())
    span = jnp.maximum(2 * scale_of(frozen.kernel.probe())[1] / frozen.epsilon, 1)
    rounds = jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.log2(span))) + 1, _FEWEST_ROUNDS, _MOST_ROUNDS)
    ratio, keys = span ** (1 / rounds), jax.random.split(key, _MOST_ROUNDS + 1)

    def at(level: Array) -> Transport:
        return dataclasses.replace(frozen, epsilon=frozen.epsilon * ratio**level)

    def swept(stage: Transport, anchor: Anchor) -> Pair:
        anchor = Sinkhorn(stage, stage.epsilon, stage.epsilon).repair(anchor, stage.epsilon)
        return stage.plan_potentials(anchor, (0 * stage.a, 0 * stage.b))

    def one_round(k: Array, potentials: Pair) -> Pair:
        stage = at(rounds - 1 - k)
        temperature = stage.epsilon * ratio
        request = Request(
            stage, jnp.full_like(ratio, _ROUND_TOL), jnp.int32(_ROUND_SWEEPS), potentials
        )
        sparse = _draw(keys[k], stage, potentials, temperature, samples)
        answer = find(sparse.frozen(), request, _ROUND_SWEEPS, staged=False)
        change = stage.plan_potentials(answer.anchor, answer.scalings)[1] - potentials[1]
        change -= jnp.sum(change * stage.b) / stage.b.sum()
        g = potentials[1] + jnp.clip(change, -_TRUST * temperature, _TRUST * temperature)
        return swept(stage, stage.warm_anchor(potentials[0], g))

    first = swept(at(rounds), frozen.anchor(0 * frozen.a, 0 * frozen.b))
    potentials = lax.fori_loop(0, rounds.astype(jnp.int32), one_round, first)
    full, (n, m) = problem.kernel, problem.kernel.shape
    assert isinstance(full, Blocks)
    if samples >= n * m:
        return _draw(keys[-1], problem, potentials, frozen.epsilon, samples), potentials
    sparse = _draw(keys[-1], problem, potentials, frozen.epsilon, max(samples - n - m, 1))
    return with_staircase(sparse, full, problem.a, problem.b), potentials
