"""Starting duals and reduced costs, for the network simplex and for augmenting paths.

Both searches work on the reduced cost `C[i, j] - f[i] - g[j]`. They are exact from any duals, but
take far fewer steps from good ones. Those come from Sinkhorn's sweeps at a small epsilon.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.dense import Dense
from jaxscreen.core.kernel import allowed
from jaxscreen.core.scales import TYPICAL_EPSILONS, quantile, scale_of
from jaxscreen.core.sinkhorn import START_ONLY, Request
from jaxscreen.core.transport import Marginal, Transport
from jaxscreen.numerics.arrays import Scalar
from jaxscreen.numerics.floats import FORBIDDEN, Pair, safe_divide, safe_log
from jaxscreen.numerics.sums import dot, total, weighted_sum
from jaxscreen.numerics.wide import two_sum
from jaxscreen.scale.search import find

LARGE = 128  # points a side; below, a solve for the first duals takes longer than it saves
_COOLING_STEPS = 10  # epsilons in `cooled_duals`; more give a better start, and take longer
_COOLING = 0.7  # the ratio of each of those epsilons to the one before
_SWEEPS = 3  # at each of them
_SMALL_QUANTILE = 0.02  # low enough to be an ordinary cost where most pairs are penalised
_LEAST_WEIGHT = 1e-6  # times the largest; raising smaller weights to it keeps the scalings finite
_LARGEST_START = 1e4  # typical costs; larger duals would round the reduced costs' digits away


def reduced(cost: Array, f: Array, g: Array) -> Array:
    """Returns `cost - f - g` without the rounding of `f + g`."""
    high, low = two_sum(f, g)
    return jnp.where(cost < FORBIDDEN, (cost - high) - low, jnp.inf)


def finite(duals: Array) -> Array:
    """Returns a c-transform with 0 at the points that have no allowed pair."""
    return jnp.where(duals < FORBIDDEN / 2, duals, 0)


def typical_cost(cost: Array, a: Array | None = None, b: Array | None = None) -> Array:
    """Returns the typical size of the costs, once their rows and columns have a least of 0."""
    probe = Dense(cost).probe(a, b)
    for axis in (1, 0):
        probe -= finite(probe.min(axis, keepdims=True))
    return TYPICAL_EPSILONS * scale_of(probe)[1]


def small_cost(cost: Array, a: Array, b: Array) -> Array:
    """Returns a small difference between two costs, even where most pairs are penalised."""
    probe = Dense(cost).probe(a, b)
    above = probe - probe.min()
    return finite(quantile(above, above > 0, _SMALL_QUANTILE))


def plain_sweeps(
    cost: Array, weights: Pair, g: Array, epsilon: Array, noise: Array | float = 1.0
) -> Pair:
    """Returns a plan and its columns' duals, after three plain sweeps from `g`.

    The kernel is multiplied by `noise`.
    """
    a, b = (jnp.maximum(w, _LEAST_WEIGHT * w.max() * (w > 0)) for w in weights)
    cost = jnp.where((a[:, None] > 0) & (b > 0), cost - g, jnp.inf)
    # After two c-transforms no sum of the kernel underflows.
    cost -= finite(cost.min(1, keepdims=True))
    least = finite(cost.min(0))
    kernel = noise * jnp.exp(safe_divide(least - allowed(cost), epsilon))
    kernel = jnp.where(cost < FORBIDDEN, kernel, 0)
    v = b
    for _ in range(_SWEEPS):
        u = safe_divide(a, dot(kernel, v))
        v = safe_divide(b, dot(u, kernel))
    plan = u[:, None] * kernel * v
    return plan, g + least + epsilon * safe_log(safe_divide(v, b), 0.0)


def cooled_duals(cost: Array, a: Array, b: Array, typical: Array) -> Array:
    """Returns rough duals for the columns of a small cost, from sweeps at falling epsilons."""

    def step(count: Array, g: Array) -> Array:
        epsilon = typical * _COOLING ** (count + 2).astype(g.dtype)
        return plain_sweeps(cost, (a, b), g, epsilon)[1]

    return _as_start(lax.fori_loop(0, _COOLING_STEPS, step, 0 * b), b, typical)


def solved_duals(
    cost: Array, a: Array, b: Array, typical: Array, share: Scalar, tol: Scalar, sweeps: int
) -> Array:
    """Returns the columns' entropic potential at `epsilon = share * typical`."""
    epsilon = jnp.where(typical > 0, share * typical, 1)
    problem = Transport.of(Dense(cost).frozen(), Marginal.of(a), Marginal.of(b), epsilon)
    request = Request(tol=jnp.full_like(epsilon, tol), max_iter=jnp.int32(sweeps))
    return _as_start(find(problem, request, START_ONLY).potentials[1], b, typical)


def _as_start(g: Array, b: Array, typical: Array) -> Array:
    """Returns the duals without NaN, centred on their weighted mean, and clipped."""
    g = jnp.nan_to_num(g)
    centred = g - weighted_sum(g, b / total(b))
    return jnp.clip(centred, -_LARGEST_START * typical, _LARGEST_START * typical)
