"""Sparse kernels from sampled pairs."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.numerics.floats import FORBIDDEN, safe_log
from jaxscreen.scale.sketches.sampling import (
    Sample,
    Slots,
    every_pair,
    row_totals,
    sample_gibbs,
    sample_product,
)
from jaxscreen.scale.sketches.sparse import WIDTH, Pattern, Sparse

_CANDIDATES = 32


def sketch(sample: Sample, price: Array, log_rate: Array | float, epsilon: Array) -> Sparse:
    """The unbiased sketch of a kernel: each kept entry is divided by its probability."""
    price = jnp.where(sample.kept, price, jnp.inf)
    bias = jnp.where(sample.kept, jnp.clip(log_rate, -80, 0), 0).astype(price.dtype)
    return Sparse(sample.pattern, price + epsilon * bias, price)


def _whole(kernel: Blocks, epsilon: Array) -> Sparse:
    return sketch(every_pair(*kernel.shape), kernel.matrix(), 0.0, epsilon)


def product_sketch(
    key: Array,
    kernel: Blocks,
    row_scores: Array,
    column_scores: Array | None,
    samples: int,
    epsilon: Array,
) -> Sparse:
    """The sketch whose probabilities are proportional to `outer(row_scores, column_scores)`.

    None stands for equal scores.
    """
    n, m = kernel.shape
    if samples >= n * m:
        return _whole(kernel, epsilon)
    rows = row_scores / row_scores.sum()
    columns = None if column_scores is None else column_scores / column_scores.sum()
    sample = sample_product(key, rows, columns, m, samples)
    pattern = sample.pattern
    log_rate = pattern.expand(safe_log(samples * rows), 0)
    log_rate += -math.log(m) if columns is None else pattern.expand(safe_log(columns), 1)
    return sketch(sample, kernel.entries(pattern.rows, pattern.columns), log_rate, epsilon)


def _rates(
    kernel: Blocks, f: Array, g: Array, temperature: Array, samples: float
) -> tuple[Array, Array]:
    """`f` shifted so that `exp((f + g - C) / temperature)` sums to `samples`, and its row sums."""
    log_totals = jnp.maximum(row_totals(kernel, f, g, temperature), -FORBIDDEN)
    scale = math.log(samples) - jax.nn.logsumexp(log_totals)
    scale = jnp.where(scale < FORBIDDEN / 2, scale, 0)
    return f + temperature * scale, jnp.exp(log_totals + scale)


def _priced(
    kernel: Blocks, sample: Sample, f: Array, g: Array, temperature: Array
) -> tuple[Array, Array]:
    """The costs of the sampled pairs, and `(f + g - C) / temperature` on them."""
    pattern = sample.pattern
    price = kernel.entries(pattern.rows, pattern.columns)
    usable = sample.kept & (price < FORBIDDEN)
    return price, jnp.where(
        usable, pattern.expand(f, 0) + pattern.expand(g, 1) - price, 0
    ) / temperature


def gibbs_sketch(
    key: Array, kernel: Blocks, f: Array, g: Array, temperature: Array, samples: int, epsilon: Array
) -> Sparse:
    """The sketch whose probabilities are proportional to `exp((f + g - C) / temperature)`."""
    if samples >= math.prod(kernel.shape):
        return _whole(kernel, epsilon)
    f, totals = _rates(kernel, f, g, temperature, samples)
    sample = sample_gibbs(key, kernel, f, g, temperature, totals, samples)
    return sketch(sample, *_priced(kernel, sample, f, g, temperature), epsilon)


def mixed_sketch(
    key: Array,
    kernel: Blocks,
    f: Array,
    g: Array,
    temperature: Array,
    scores: tuple[Array, Array],
    share: float,
    samples: int,
    epsilon: Array,
) -> Sparse:
    """`gibbs_sketch`, with `share` of the samples drawn as in `product_sketch`.

    The probabilities have no derivative.
    """
    if samples >= math.prod(kernel.shape):
        return _whole(kernel, epsilon)
    f, g, temperature, (rows, columns) = lax.stop_gradient((f, g, temperature, scores))
    rows, columns = share * samples * rows / rows.sum(), columns / columns.sum()
    f, totals = _rates(kernel.frozen(), f, g, temperature, (1 - share) * samples)
    sample = sample_gibbs(
        key, kernel.frozen(), f, g, temperature, totals + rows, samples, (rows, columns)
    )
    price, log_rate = _priced(kernel, sample, f, g, temperature)
    floor = sample.pattern.expand(safe_log(rows), 0) + sample.pattern.expand(safe_log(columns), 1)
    return sketch(sample, price, lax.stop_gradient(jnp.logaddexp(log_rate, floor)), epsilon)


def cover_columns(
    key: Array, kernel: Blocks, sparse: Sparse, rates: Array, epsilon: Array
) -> Sparse:
    """Give each column that a sketch missed its cheapest pair among a few likely rows.

    `rates` holds the rate of each row's pairs.
    """
    m = kernel.shape[1]
    candidates = jax.random.choice(
        key, rates.size, (_CANDIDATES,), p=lax.stop_gradient(rates / rates.sum())
    )
    costs = kernel.take(candidates, jnp.arange(m)).matrix()
    best = jnp.argmin(costs, axis=0)
    rows, price = candidates[best].astype(jnp.int32), jnp.take_along_axis(costs, best[None], 0).T
    columns = jnp.broadcast_to(jnp.arange(m, dtype=jnp.int32)[:, None], (m, sparse.cost.shape[1]))
    missed = ~sparse.reachable(rates, price)[1]
    kept = missed[:, None] & (jnp.arange(columns.shape[1]) == 0)
    extra = sketch(
        Sample(Pattern(rows, columns, kernel.shape), kept),
        price,
        safe_log(rates)[rows, None],
        epsilon,
    )
    return _joined(sparse, extra)


def with_staircase(sparse: Sparse, kernel: Blocks, a: Array, b: Array) -> Sparse:
    """Add the n + m - 1 pairs of the north-west corner plan, so that a feasible plan exists.

    They are certain to be kept, so they are not rescaled, and they replace any sampled copies.
    """
    (n, m), (a, b) = kernel.shape, lax.optimization_barrier(lax.stop_gradient((a, b)))
    last = jnp.searchsorted(jnp.cumsum(b) / b.sum(), jnp.cumsum(a) / a.sum()).astype(jnp.int32)
    last = lax.cummax(jnp.minimum(last, m - 1)).at[-1].set(m - 1)
    first = jnp.append(0, last[:-1]).astype(jnp.int32)
    slots = Slots.share(last - first + 1, n + m)
    index = (jnp.arange(slots.rows.size, dtype=jnp.int32) - slots.first[slots.rows])[
        :, None
    ] * WIDTH
    columns = first[slots.rows, None] + index + jnp.arange(WIDTH, dtype=jnp.int32)
    pattern = Pattern(slots.rows, jnp.minimum(columns, m - 1), (n, m))
    price = jnp.where(
        columns <= last[slots.rows, None], kernel.entries(pattern.rows, pattern.columns), jnp.inf
    )

    rows, columns = sparse.pattern.rows, sparse.pattern.columns
    again = (columns >= first[rows, None]) & (columns <= last[rows, None])
    others = Sparse(
        sparse.pattern,
        jnp.where(again, jnp.inf, sparse.cost),
        jnp.where(again, jnp.inf, sparse.price),
    )
    return _joined(others, Sparse(pattern, price, price))


def _joined(first: Sparse, second: Sparse) -> Sparse:
    return jax.tree.map(lambda x, y: jnp.concatenate([x, y]), first, second)
