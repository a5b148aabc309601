"""Starting points. `Q = a g^T` with `R = b g^T` is a fixed point, so none of them is that.

They need not meet the constraints, since the descent first projects them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import dot, sum_along
from jaxscreen.solvers.low_rank.model import Factors, Model, bounded, normalised
from jaxscreen.validation.epsilon import thin

LEAST_LOG_SHARE = -14.0  # at the start, so that every point can still move
_LEAST_COLUMNS = 256  # among which a row looks for its least cost
_LLOYD_STEPS = 10
_TRIALS = 4  # candidates for each k-means++ centre
_MIXTURES = 16  # random mixtures of a cost's columns that stand in for coordinates


def _k_means(key: Array, points: Array, weights: Array, rank: int) -> Pair:
    """Returns the (rank, n) squared distances to the centres, and their rounding error."""
    points -= dot(weights, points)
    norms = jnp.sum(points**2, axis=1)
    noise = 10 * limits(norms).rounding * dot(weights, norms) + limits(norms).tiny * norms.size
    weighted = weights[:, None] * points

    def distances(centres: Array) -> Array:
        return jnp.abs(jnp.sum(centres**2, axis=1)[:, None] + norms - 2 * dot(centres, points.T))

    def seed(nearest: Array, step: Array) -> Pair:
        """Adds the best of a few candidates, drawn in proportion to what each point costs."""
        scores = weights * (nearest + noise) * lax.dynamic_slice_in_dim(luck, step, norms.size, 1)
        candidates = distances(points[jnp.argmax(scores, axis=1)])
        best = candidates[jnp.argmin(dot(jnp.minimum(nearest, candidates), weights))]
        return jnp.minimum(nearest, best), best

    def lloyd(_: Array, old: Array) -> Array:
        members = jnp.argmin(old, axis=0) == jnp.arange(rank)[:, None]
        sizes = dot(members, weights)[:, None]
        return jnp.where(sizes > 0, distances(safe_divide(dot(members, weighted), sizes)), old)

    luck = jnp.exp(jax.random.gumbel(key, (_TRIALS, norms.size + rank), norms.dtype))
    _, seeded = lax.scan(seed, jnp.full_like(weights, FORBIDDEN), jnp.arange(rank))
    return lax.fori_loop(0, _LLOYD_STEPS, lloyd, seeded), noise


def _likely_tilt(model: Model, inverse_rho: Array, rank: int) -> Array:
    """Returns the tilt of relaxed marginals if each point paid only for its least cost."""
    a, b = model.split(model.weights)
    columns, counted = thin(b > 0, _LEAST_COLUMNS + 4 * rank)
    kernel = model.kernel.take(jnp.arange(a.size), columns)
    # The two points of a pair share its cost in proportion to their rho.
    g = kernel.minimum(safe_log(jnp.sign(a)), 0) * safe_divide(inverse_rho[0], inverse_rho.sum())
    f = kernel.minimum(jnp.where(counted, g, -jnp.inf), 1)
    return model.tilt_towards(jnp.append(-f, 0 * b), inverse_rho)[0]


def clusters(key: Array, model: Model, rank: int, points: Array | None = None) -> Factors:
    """Returns a clustering of the rows. The columns start undecided."""
    tilt = None
    a, b = model.split(model.weights)
    if model.inverse_rho is not None:
        # Outliers get no mass, so a cluster of them would be a wasted component.
        tilt = _likely_tilt(model, model.inverse_rho, rank)
        a = model.split(model.marginals(tilt) * (tilt > LEAST_LOG_SHARE))[0]
    if points is None:
        draws = jax.random.normal(jax.random.fold_in(key, 1), (b.size, _MIXTURES), b.dtype)
        points = model.kernel.times(b[:, None] * (draws - dot(b, draws)), 1) * (a > 0)[:, None]
        points = safe_divide(points, jnp.abs(points).max())  # so that their squares are finite
    distances, noise = _k_means(key, points, a, rank)
    nearest = jnp.min(distances, axis=0)
    q = jnp.exp((nearest - distances) / (dot(a, nearest) + noise))
    q /= sum_along(q, 0)
    r = jnp.tile(dot(q, a)[:, None], b.size)
    return Factors(jnp.log(jnp.append(q, r, axis=1)), tilt)


def perturbed(key: Array, model: Model, rank: int, rank_two: bool) -> Factors:
    """Returns the trivial fixed point times random noise.

    Noise of the form `1 + s t^T` gives Q and R of rank 2, as in Section E.
    """
    weights = model.weights
    if rank_two:
        draws = jax.random.uniform(key, (rank + weights.size,), weights.dtype, -0.5, 0.5)
        noise = jnp.log1p(jnp.outer(draws[:rank], draws[rank:]) / 3)
    else:
        noise = jax.random.normal(key, (rank, weights.size), weights.dtype)
    return Factors(normalised(noise)[0])


def resumed(model: Model, q: Array, r: Array) -> Factors:
    """Returns the factors of an earlier plan."""
    factors = safe_divide(jnp.concatenate([q, r]).T, q.sum())
    log_shares, log_marginals = normalised(safe_log(factors, limits(q).low))
    return Factors(log_shares, bounded(log_marginals - safe_log(model.weights, 0.0)))


def merged(model: Model, factors: Factors, rank: int) -> Factors:
    """Returns `factors` with `rank` components, by joining those whose union costs least."""
    shares = jnp.exp(factors.log_shares)
    q, r = model.split(model.marginals(factors.tilt) * shares)
    between = dot(q, model.kernel.times(r.T, 1))
    g = q.sum(1)

    def join(_: Array, groups: Array) -> Array:
        costs = dot(dot(groups, between), groups.T)
        masses = dot(groups, g)
        own = jnp.diagonal(costs)
        apart = safe_divide(own, masses)
        together = safe_divide(own + own[:, None] + costs + costs.T, masses + masses[:, None])
        pairs = jnp.triu(jnp.outer(groups.any(1), groups.any(1)), 1)
        loss = jnp.where(pairs, together - apart - apart[:, None], jnp.inf)
        first, second = jnp.divmod(jnp.argmin(loss), g.size)
        return groups.at[first].add(groups[second]).at[second].set(0)

    groups = lax.fori_loop(0, g.size - rank, join, jnp.eye(g.size, dtype=g.dtype))
    groups = groups[lax.top_k(groups.sum(1), rank)[1]]
    return Factors(jnp.log(dot(groups, shares)), factors.tilt)
