"""Random pairs with chosen inclusion probabilities, in static shapes.

Pair (i, j) is kept with probability `min(1, rate[i, j])`. Each row lays its rates end to end
and drops one jittered point per unit of length, all shifted by a common random offset. The
jitter is limited so that no pair is hit twice, which makes the probabilities exact. Unlike
independent coin flips, this needs no pass over all pairs and gives each row its share.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.exponential import gibbs
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import AnyArray, gather
from jaxscreen.numerics.control import PerPlatform, by_platform
from jaxscreen.numerics.floats import FORBIDDEN, Pair
from jaxscreen.scale.sketches.sparse import WIDTH, Pattern

_CELLS = 16  # lookup cells per average column; rounding up wastes at most 1 slot in this many
_SLICES_AT_ONCE = PerPlatform(128, 2**17)


class Sample(NamedTuple):
    pattern: Pattern
    kept: Array  # which slots of the pattern hold a pair


def uniforms(counter: Array, seed: AnyArray) -> Array:
    """Uniforms in [0, 1) by integer mixing, several times faster than threefry on a CPU."""
    x = counter.astype(jnp.uint32) + seed[0]
    for factor, salt in ((0x7FEB352D, seed[1]), (0x846CA68B, seed[2]), (0x9E3779B1, seed[3])):
        x = (x ^ (x >> 16) ^ salt) * jnp.uint32(factor)
    return ((x ^ (x >> 15)) >> 8).astype(jnp.float32) * 2.0**-24


def _owners(counts: Array, size: int) -> tuple[Array, Array]:
    """For runs of these lengths laid end to end: the run at each position, and their starts."""
    starts = jnp.cumsum(counts, dtype=jnp.int32) - counts
    marks = jnp.zeros(size, jnp.int32).at[starts[1:]].add(1, mode="drop")
    return jnp.cumsum(marks, dtype=jnp.int32), starts


class Slots(NamedTuple):
    """Slices shared out among rows, enough for `points[i]` points in row i."""

    rows: Array
    first: Array  # each row's first slice
    points: Array

    @classmethod
    def share(cls, lengths: Array, most: int) -> "Slots":
        """`most` bounds the sum of `lengths`."""
        points = jnp.clip(jnp.ceil(jnp.nan_to_num(lengths)), 0, most).astype(jnp.int32)
        size = int(1.001 * most) // WIDTH + lengths.size + 1
        return cls(*_owners(-(-points // WIDTH), size), points)

    def drop(self, seed: Array, slices: Array, jitter: Array) -> tuple[Array, Array, Array]:
        """Each slot's point as a whole and a fractional position, and whether it exists."""
        rows = gather(self.rows, slices)[:, None]
        lane = jnp.arange(WIDTH, dtype=jnp.int32)
        index = (slices[:, None] - gather(self.first, rows)) * WIDTH + lane
        position = uniforms(rows, seed[0]) + jitter * uniforms(
            slices[:, None] * WIDTH + lane, seed[1]
        )
        whole, points = index + (position >= 1), gather(self.points, rows)
        return jnp.where(whole == points, 0, whole), position - (position >= 1), index < points


def _jitter(largest_rate: Array) -> Array:
    return jnp.clip(1 - 1.01 * largest_rate, 0, 1).astype(jnp.float32)


def _seed(key: Array) -> Array:
    return jax.random.bits(key, (2, 4), jnp.uint32)


class _Line(NamedTuple):
    """Columns laid end to end on an integer line, on which a share of 1 has length `unit`."""

    unit: int
    end: Array | int
    slack: float  # a static bound on `end / unit`
    largest: Array | float  # share
    locate: Callable[[Array], tuple[Array, Array, Array | int]]  # column, depth in it, its length


def _even_line(m: int) -> _Line:
    shift = 30 - m.bit_length()

    def locate(point: Array) -> tuple[Array, Array, int]:
        return jnp.clip(point >> shift, 0, m - 1), point & ((1 << shift) - 1), 1 << shift

    return _Line(m << shift, m << shift, 1.0, 1 / m, locate)


def _weighted_line(shares: Array) -> _Line:
    """Each column starts at a cell of a lookup table, so that finding a point takes no search."""
    m = shares.size
    most_cells = (_CELLS + 1) * m + m // 64 + 1
    shift = 30 - most_cells.bit_length()
    unit = _CELLS * m << shift
    lengths = jnp.ceil(jnp.nan_to_num(shares) * unit * (1 - 2e-7)).astype(jnp.int32)
    cells = (lengths + (1 << shift) - 1) >> shift
    table, first_cell = _owners(cells, most_cells)

    def locate(point: Array) -> tuple[Array, Array, Array]:
        columns = gather(table, jnp.clip(point >> shift, 0, most_cells - 1))
        return columns, point - (gather(first_cell, columns) << shift), gather(lengths, columns)

    end = jnp.sum(cells, dtype=jnp.int32) << shift
    return _Line(unit, end, most_cells / (_CELLS * m), jnp.max(shares), locate)


def sample_product(
    key: Array, row_shares: Array, column_shares: Array | None, m: int, samples: int
) -> Sample:
    """Sample at `rate = samples * outer(row_shares, column_shares)`, in O(samples + n + m).

    Each set of shares sums to 1. None stands for m equal ones, which need no table.
    """
    # The barrier stops XLA from folding the tables of constant weights, which takes minutes.
    row_shares, column_shares = lax.optimization_barrier(
        lax.stop_gradient((row_shares, column_shares))
    )
    line = _even_line(m) if column_shares is None else _weighted_line(column_shares)
    rates = samples * row_shares
    slots = Slots.share(rates * (line.end / line.unit), int(samples * line.slack) + 1)
    rate = gather(rates, slots.rows)[:, None]
    slices = jnp.arange(slots.rows.size, dtype=jnp.int32)
    whole, part, exists = slots.drop(_seed(key), slices, _jitter(rate * line.largest))
    stride = jnp.clip(jnp.round(line.unit / rate), 1, FORBIDDEN)
    step = jnp.minimum(stride, 2**30).astype(jnp.int32)
    point = whole * step + jnp.minimum(part * stride, 2**30).astype(jnp.int32)
    exists &= point < line.end
    columns, depth, lengths = line.locate(point)
    # Only the first point in a column counts, and not one in the spare end of its last cell.
    kept = exists & (depth < jnp.minimum(lengths, step))
    # Spare slots would all add their zeros to one column, each waiting for the one before.
    columns = jnp.where(exists, columns, slices[:, None] % m)
    return Sample(Pattern(slots.rows, columns, (row_shares.size, m)), kept)


def row_totals(kernel: Blocks, f: Array, g: Array, temperature: Array) -> Array:
    """`log sum_j exp((f_i + g_j - C_ij) / temperature)`; -inf for a row with no allowed pair."""
    c_transform = kernel.softmin(g, temperature, 1)
    empty = (c_transform >= FORBIDDEN / 2) | (f <= -FORBIDDEN / 2)
    return jnp.where(empty, -jnp.inf, jnp.where(empty, 0, f - c_transform) / temperature)


def sample_gibbs(
    key: Array,
    kernel: Blocks,
    f: Array,
    g: Array,
    temperature: Array,
    totals: Array,
    samples: int,
    floor: tuple[Array, Array] | None = None,
) -> Sample:
    """Sample at `rate = exp((f + g - C) / temperature)`, in one streamed pass.

    `totals` holds the row sums of the rates, which add up to at most `samples`. They include
    `outer(*floor)`, which is added to the rates if it is given.
    """
    kernel, f, g, temperature, totals = lax.stop_gradient((kernel, f, g, temperature, totals))
    n, m = kernel.shape
    seed, slots = _seed(key), Slots.share(totals, samples)
    size = slots.rows.size
    batches = PerPlatform(*(min(k, size) for k in _SLICES_AT_ONCE))
    last = slots.first + -(-slots.points // WIDTH)

    def one_block(found: Array, _: Array, cost: Array, f: Array, rows: Array) -> tuple[Array, None]:
        rates = gibbs(f[:, None], g, cost, temperature)
        if floor is not None:
            rates += jnp.outer(floor[0][rows], floor[1])
        ends, jitter = jnp.cumsum(rates, axis=1).ravel(), _jitter(jnp.max(rates, axis=1))
        rates = rates.ravel()

        def one_batch(batch: int, state: Pair) -> Pair:
            start, found = state
            start = jnp.minimum(start, size - batch)
            slices = start + jnp.arange(batch, dtype=jnp.int32)
            owner = gather(slots.rows, slices)[:, None]
            local = jnp.clip(owner - rows[0], 0, rows.size - 1)
            whole, part, exists = slots.drop(seed, slices, gather(jitter, local))
            point = whole + part.astype(ends.dtype)

            def halve(bit: Array, column: Array) -> Array:
                further = jnp.minimum(column + (1 << (m.bit_length() - 1 - bit)), m)
                return jnp.where(gather(ends, local * m + further - 1) <= point, further, column)

            column = lax.fori_loop(0, m.bit_length(), halve, jnp.zeros_like(whole))
            at = local * m + jnp.minimum(column, m - 1)
            depth = point - jnp.where(column > 0, gather(ends, jnp.maximum(at - 1, 0)), 0)
            kept = exists & (column < m) & (depth < 1) & (gather(rates, at) > 0)
            ours = (owner >= rows[0]) & (owner <= rows[-1])
            old = lax.dynamic_slice_in_dim(found, start, batch)
            new = jnp.where(ours, jnp.where(kept, column, -1), old).astype(jnp.int32)
            return start + batch, lax.dynamic_update_slice_in_dim(found, new, start, 0)

        def all_batches(batch: int) -> Array:
            end, start = jnp.minimum(last[rows[-1]], size), (slots.first[rows[0]], found)
            return control.while_loop(lambda s: s[0] < end, partial(one_batch, batch), start)[1]

        return by_platform(all_batches, batches), None

    nothing = jnp.full((size, WIDTH), -1, jnp.int32)
    found, _ = kernel.scan(
        one_block, nothing, f, jnp.arange(n, dtype=jnp.int32), merge=lambda x: jnp.max(x, axis=0)
    )
    # Rounding in the running sums can let two neighbouring points into one column.
    rows = jnp.broadcast_to(slots.rows[:, None], found.shape)
    again = (found == jnp.roll(found, 1)) & (rows == jnp.roll(rows, 1))
    return Sample(Pattern(slots.rows, jnp.maximum(found, 0), (n, m)), (found >= 0) & ~again)


def every_pair(n: int, m: int) -> Sample:
    """The sample that leaves nothing out."""
    columns = jnp.broadcast_to(jnp.arange(m, dtype=jnp.int32), (n, m))
    return Sample(Pattern(jnp.arange(n, dtype=jnp.int32), columns, (n, m)), jnp.ones((n, m), bool))
