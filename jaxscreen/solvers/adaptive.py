"""A sketch that follows the plan.

Each round samples pairs from the current estimate of the plan, solves on them at a lower
epsilon, and then takes one sweep on the *full* cost. The sketch moves the potentials over long
distances cheaply. The full sweep removes its sampling noise and finds the pairs that it
missed; without it, each sketch inherits the gaps of the one before.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.entropic.search import ROUGH, Request, find
from jaxscreen.entropic.sweep import log_domain_sweep
from jaxscreen.entropic.transport import Transport, blocks_of
from jaxscreen.kernels.scales import scale_of
from jaxscreen.kernels.sketches.draw import mixed_sketch, with_staircase
from jaxscreen.kernels.sketches.sparse import Sparse
from jaxscreen.numerics.floats import FORBIDDEN, Pair, safe_log, safe_sqrt
from jaxscreen.numerics.sums import weighted_sum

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
    f, g = (
        jnp.where(w > 0, p + _WEIGHT_POWER * temperature * safe_log(w, 0.0), -FORBIDDEN)
        for p, w in zip(potentials, lax.stop_gradient(problem.weights), strict=True)
    )
    scores = safe_sqrt(problem.rows.weights), safe_sqrt(problem.columns.weights)
    return mixed_sketch(
        key, blocks_of(problem), f, g, temperature, scores, _PAPER_SHARE, samples, problem.epsilon
    )


def adaptive_sketch(key: Array, problem: Transport, samples: int) -> tuple[Sparse, Pair]:
    """The sketch of `problem`, and potentials to start from. Its rates have no derivative."""
    frozen = problem.frozen()
    span = jnp.maximum(2 * scale_of(frozen.kernel.probe(*frozen.weights))[1] / frozen.epsilon, 1)
    rounds = jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.log2(span))) + 1, _FEWEST_ROUNDS, _MOST_ROUNDS)
    ratio, keys = span ** (1 / rounds), jax.random.split(key, _MOST_ROUNDS + 1)

    def swept(g: Array, epsilon: Array) -> Pair:
        return log_domain_sweep(frozen, frozen.anchor(jnp.zeros_like(epsilon), g), epsilon)[:2]

    def one_round(k: Array, potentials: Pair) -> Pair:
        stage = replace(frozen, epsilon=frozen.epsilon * ratio ** (rounds - 1 - k))
        temperature = stage.epsilon * ratio
        sparse = _draw(keys[k], stage, potentials, temperature, samples).frozen()
        request = Request(jnp.full_like(ratio, _ROUND_TOL), jnp.int32(_ROUND_SWEEPS), potentials)
        answer = find(replace(stage, kernel=sparse), request, ROUGH._replace(staged=False))
        change = answer.potentials(stage.epsilon)[1] - potentials[1]
        change -= weighted_sum(change, stage.columns.shares)
        reach = _TRUST * temperature
        return swept(potentials[1] + jnp.clip(change, -reach, reach), stage.epsilon)

    first = swept(jnp.zeros_like(span), frozen.epsilon * span)
    potentials = lax.fori_loop(0, rounds.astype(jnp.int32), one_round, first)
    n, m = problem.kernel.shape
    if samples >= n * m:
        return _draw(keys[-1], problem, potentials, frozen.epsilon, samples), potentials
    sparse = _draw(keys[-1], problem, potentials, frozen.epsilon, max(samples - n - m, 1))
    return with_staircase(sparse, blocks_of(problem), *problem.weights), potentials
