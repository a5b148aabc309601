"""A sketch that follows the plan: it is drawn after a solve on the whole cost."""

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.sinkhorn import Request
from jaxscreen.core.transport import Transport, blocks_of
from jaxscreen.numerics.floats import FORBIDDEN, Pair, safe_log, safe_sqrt
from jaxscreen.scale.sketches.draw import gibbs_sketch, joined
from jaxscreen.scale.sketches.sampling import Slots
from jaxscreen.scale.sketches.sparse import Pattern, Sparse

_LOOSE_TOL = 2e-3
_LOOSE_SWEEPS = 300
# Sampling by this power of the weights lies between the plan (1) and the paper's rule (1/2),
# so that light points still get pairs.
_WEIGHT_POWER = 0.75
# Samples drawn by the paper's rule, which offer long routes where the estimate is wrong.
_PAPER_SHARE = 0.1


def loosened(request: Request) -> Request:
    """Returns the request for a solve that only has to show where the plan's mass lies."""
    return Request(jnp.full_like(request.tol, _LOOSE_TOL), jnp.int32(_LOOSE_SWEEPS), request.init)


def adaptive_sketch(
    key: Array, problem: Transport, samples: int, potentials: Pair, root: float
) -> Sparse:
    """Returns a sketch at rates in proportion to this `root` of the plan of `potentials`.

    The rates have no derivative.
    """
    frozen = problem.frozen()
    epsilon = frozen.epsilon
    f, g = (
        jnp.where(w > 0, p + _WEIGHT_POWER * root * epsilon * safe_log(w, 0.0), -FORBIDDEN)
        for p, w in zip(potentials, frozen.weights, strict=True)
    )
    kernel = blocks_of(problem)
    drawn = max(samples - sum(kernel.shape), 1)
    rows, columns = map(safe_sqrt, frozen.weights)
    floor = _PAPER_SHARE * drawn * rows / rows.sum(), columns / columns.sum()
    own = (1 - _PAPER_SHARE) * drawn
    sparse = gibbs_sketch(key, kernel, (f, g), root * epsilon, own, problem.epsilon, floor, drawn)
    return _with_north_west_corner(sparse, kernel, frozen.weights)


def _with_north_west_corner(sparse: Sparse, kernel: Blocks, weights: Pair) -> Sparse:
    """Returns the sketch with the n + m - 1 pairs of a plan, so that a feasible one exists.

    They are certain to be kept, so they are not rescaled, and they replace any sampled copies.
    """
    n, m = kernel.shape
    a, b = (jnp.cumsum(w) / w.sum() for w in lax.optimization_barrier(weights))
    last = lax.cummax(jnp.minimum(jnp.searchsorted(b, a), m - 1)).at[-1].set(m - 1)
    first = jnp.roll(last, 1).at[0].set(0)
    slots = Slots.share(last - first + 1, n + m)
    columns = first[slots.rows, None] + slots.ranks(slots.slices)
    corner = Pattern(slots.rows, jnp.minimum(columns, m - 1), (n, m))
    price = kernel.entries(corner.rows, corner.columns)
    price = jnp.where(columns <= corner.expand(last, 0), price, jnp.inf)

    drawn = sparse.pattern
    again = (drawn.columns >= drawn.expand(first, 0)) & (drawn.columns <= drawn.expand(last, 0))
    others = (jnp.where(again, jnp.inf, x) for x in (sparse.cost, sparse.price))
    return joined(Sparse(drawn, *others), Sparse(corner, price, price))
