"""What the two exact searches share: their first duals, reduced costs, and the least of those."""

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.dense import Dense
from jaxscreen.core.scales import scale_of
from jaxscreen.core.sinkhorn import START_ONLY, Request
from jaxscreen.core.transport import Transport
from jaxscreen.numerics.floats import FORBIDDEN, Pair
from jaxscreen.numerics.sums import weighted_sum
from jaxscreen.scale.search import find

_WARM_FROM = 128  # points a side; below, that solve takes longer than it saves


def argmin(keys: Array, ranks: Array, rtol: float = 0.0) -> Pair:
    """Returns the least key along the last axis, and the least rank among those within `rtol`.

    On a CPU, two minima of floats take far less time than `jnp.argmin`.
    """
    least = keys.min(-1, keepdims=True)
    tied = keys <= (least + rtol * jnp.abs(least) if rtol else least)
    rank = jnp.where(tied, ranks.astype(keys.dtype), jnp.inf).min(-1)
    return least[..., 0], rank.astype(jnp.int32)


def reduced(cost: Array, f: Array, g: Array) -> Array:
    """Returns `cost - f - g` without the rounding of `f + g`, by Knuth's two-sum."""
    both = f + g
    part = both - f
    difference = (cost - both) - ((f - (both - part)) + (g - part))
    return jnp.where(cost < FORBIDDEN, difference, jnp.inf)


def finite(duals: Array) -> Array:
    """Returns a c-transform with 0 at the points that have no allowed pair."""
    return jnp.where(duals < FORBIDDEN / 2, duals, 0)


def typical_cost(cost: Array, a: Array | None = None, b: Array | None = None) -> Array:
    """Returns the typical size of the costs, once their rows and columns have a least of 0."""
    probe = Dense(cost).probe(a, b)
    for axis in (1, 0):
        probe -= finite(probe.min(axis, keepdims=True))
    return 8 * scale_of(probe)[1]


def first_duals(
    cost: Array, weights: Pair, typical: Array, share: float, tol: float, sweeps: int
) -> Array:
    """Returns duals for the columns, from a short entropic solve if that saves time.

    Its epsilon is this `share` of the `typical` cost.
    """
    a, b = weights
    if min(cost.shape) < _WARM_FROM:
        return 0 * b
    epsilon = share * jnp.where(typical > 0, typical, 1)
    problem = Transport.of(Dense(cost).frozen(), a, b, epsilon)
    request = Request(jnp.full_like(epsilon, tol), jnp.int32(sweeps))
    g = jnp.nan_to_num(find(problem, request, START_ONLY).potentials(epsilon)[1])
    # Any duals will do, but huge ones would cost digits.
    return jnp.clip(g - weighted_sum(g, problem.columns.shares), -1e4 * typical, 1e4 * typical)
