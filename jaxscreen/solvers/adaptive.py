"""A sketch that follows the plan: it is drawn after a rough solve on the whole cost."""

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.sinkhorn import START_ONLY, Request
from jaxscreen.core.transport import Transport, blocks_of
from jaxscreen.numerics.floats import FORBIDDEN, Pair, safe_log, safe_sqrt
from jaxscreen.scale.search import find_batchable
from jaxscreen.scale.sketches.draw import mixed_sketch, with_staircase
from jaxscreen.scale.sketches.sparse import Sparse

_ROUGH_TOL, _ROUGH_SWEEPS = 2e-3, 300
# Sampling by this power of the weights lies between the plan (1) and the paper's rule (1/2),
# so that light points still get pairs.
_WEIGHT_POWER = 0.75
# Samples drawn by the paper's rule, which offer long routes where the estimate is wrong.
_PAPER_SHARE = 0.1


def adaptive_sketch(
    key: Array, problem: Transport, samples: int, init: Pair | None
) -> tuple[Sparse, Pair]:
    """The sketch of `problem`, and potentials to start from. Its rates have no derivative."""
    frozen, full, (n, m) = problem.frozen(), blocks_of(problem), problem.kernel.shape
    request = Request(
        jnp.full_like(frozen.epsilon, _ROUGH_TOL), jnp.int32(_ROUGH_SWEEPS), lax.stop_gradient(init)
    )
    potentials = find_batchable(frozen, request, START_ONLY).potentials(frozen.epsilon)
    f, g = (
        jnp.where(w > 0, p + _WEIGHT_POWER * frozen.epsilon * safe_log(w, 0.0), -FORBIDDEN)
        for p, w in zip(potentials, frozen.weights, strict=True)
    )
    scores = safe_sqrt(problem.rows.weights), safe_sqrt(problem.columns.weights)
    drawn = samples if samples >= n * m else max(samples - n - m, 1)
    sparse = mixed_sketch(
        key, full, f, g, frozen.epsilon, scores, _PAPER_SHARE, drawn, problem.epsilon
    )
    return sparse if samples >= n * m else with_staircase(
        sparse, full, *problem.weights
    ), potentials
