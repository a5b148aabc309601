"""Unbiased sparse sketches of a kernel, as in Equation 7 of Li, Yu, Li and Meng (2023).

With s samples and probabilities p, the sketch has the entry `K[i, j] / p*[i, j]` with probability
`p* = min(1, s p)`, and 0 otherwise. `s p` is called the rate.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.numerics.floats import FORBIDDEN, Pair, safe_log
from jaxscreen.numerics.sums import total
from jaxscreen.scale.sketches.sampling import sample_gibbs, sample_product, sample_uniformly
from jaxscreen.scale.sketches.sparse import Pattern, Sparse

_CANDIDATES = 32  # rows among which a missed column takes its cheapest; each costs m entries
_LEAST_LOG_RATE = -80  # keeps `1 / p*` finite in float32, whose largest number is about exp(88)


def sketch(
    pattern: Pattern, kept: Array, price: Array, log_rate: Array | float, epsilon: Array
) -> Sparse:
    """Returns Equation 7 on the `kept` pairs: `K / p*` has the cost `C + epsilon log p*`."""
    price = jnp.where(kept, price, jnp.inf)
    log_p_star = jnp.where(kept, jnp.clip(log_rate, _LEAST_LOG_RATE, 0), 0).astype(price.dtype)
    return Sparse(pattern, cost=price + epsilon * log_p_star, price=price)


def joined(*parts: Sparse) -> Sparse:
    """Returns one sparse kernel that holds the pairs of all the parts."""
    return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)


def product_sketch(
    key: Array,
    kernel: Blocks,
    row_scores: Array | None,
    column_scores: Array | None,
    samples: int,
    epsilon: Array,
) -> Sparse:
    """Returns the sketch with p in proportion to `outer(row_scores, column_scores)`.

    None stands for equal scores, of the columns or of both sides. With `n * m` samples, every pair
    is kept.
    """
    n, m = kernel.shape
    if samples >= n * m:
        rows, columns = jnp.indices((n, m), jnp.int32)
        cost = kernel.matrix()
        pattern = Pattern(rows[:, 0], columns, (n, m), regular=True)
        return Sparse(pattern, cost=cost, price=cost)
    if row_scores is None:
        pattern, kept = sample_uniformly(key, (n, m), samples)
        price = kernel.entries(pattern.rows, pattern.columns)
        return sketch(pattern, kept, price, math.log(samples / (n * m)), epsilon)
    rates = samples * (row_scores / total(row_scores))
    shares = None if column_scores is None else column_scores / total(column_scores)
    pattern, kept = sample_product(key, rates, shares, m, samples)
    log_rate = pattern.expand(safe_log(rates), 0)
    log_rate += -math.log(m) if shares is None else pattern.expand(safe_log(shares), 1)
    price = kernel.entries(pattern.rows, pattern.columns)
    return sketch(pattern, kept, price, log_rate, epsilon)


def gibbs_sketch(
    key: Array,
    kernel: Blocks,
    scores: Pair,
    temperature: Array,
    samples: float,
    epsilon: Array,
    floor: Pair | None = None,
    most: int | None = None,
) -> Sparse:
    """Returns the sketch with p in proportion to `exp((f + g - C) / temperature)`.

    `scores` are f and g. With a `floor`, whose second factor sums to 1, `outer(*floor)` is added to
    the rates. They then sum to `most`, and have no derivative.
    """
    f, g = scores
    softmin = kernel.softmin(g, temperature, 1)
    empty = (softmin >= FORBIDDEN / 2) | (f <= -FORBIDDEN / 2)
    log_totals = jnp.where(empty, -FORBIDDEN, jnp.where(empty, 0, f - softmin) / temperature)
    scale = math.log(samples) - jax.nn.logsumexp(log_totals)
    scale = jnp.where(scale < FORBIDDEN / 2, scale, 0)
    f += temperature * scale
    totals = jnp.exp(log_totals + scale) + (floor[0] if floor else 0)
    given = lax.stop_gradient((kernel, (f, g), temperature, floor, totals))
    pattern, kept = sample_gibbs(key, *given, most or int(samples))

    price = kernel.entries(pattern.rows, pattern.columns)
    gain = pattern.expand(f, 0) + pattern.expand(g, 1) - price
    log_rate = jnp.where(kept & (price < FORBIDDEN), gain, 0) / temperature
    if floor:
        log_rate = lax.stop_gradient(jnp.logaddexp(log_rate, safe_log(pattern.between(*floor))))
    return sketch(pattern, kept, price, log_rate, epsilon)


def cover_columns(
    key: Array, kernel: Blocks, sparse: Sparse, rates: Array, epsilon: Array
) -> Sparse:
    """Returns the sketch with a pair for each column that it missed: the best of a few likely rows.

    `rates` holds the rate of each row's pairs.
    """
    m = kernel.shape[1]
    shares = lax.stop_gradient(rates / rates.sum())
    candidates = jax.random.choice(key, rates.size, (_CANDIDATES,), p=shares)
    costs = kernel.take(candidates, jnp.arange(m)).matrix()
    best = jnp.argmin(costs, axis=0)
    rows = candidates[best].astype(jnp.int32)
    columns, lanes = jnp.indices((m, sparse.cost.shape[1]), jnp.int32)
    missed = sparse.pattern.reduce(sparse.present.astype(rates.dtype), 0) == 0
    price = jnp.take_along_axis(costs, best[None], 0).T
    pattern = Pattern(rows, columns, kernel.shape)
    kept = missed[:, None] & (lanes == 0)
    added = sketch(pattern, kept, price, safe_log(rates)[rows, None], epsilon)
    return joined(sparse, added)
