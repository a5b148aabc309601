"""Random pairs with chosen inclusion probabilities, in static shapes.

Pair (i, j) is kept with probability `min(1, rate[i, j])`, by systematic sampling. Each row lays its
rates end to end and drops one jittered point per unit of length, all shifted by a common random
offset. The jitter is limited so that no pair is hit twice, which makes the probabilities exact.
Unlike independent coin flips, this needs no pass over all pairs and gives each row its share.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.rows import map_rows, rows_holding
from jaxscreen.device import profile
from jaxscreen.numerics.arrays import AnyArray, gather
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import FORBIDDEN, Pair
from jaxscreen.scale.sketches.sparse import WIDTH, Pattern

_CELLS = 16  # lookup cells per average column; rounding up wastes at most 1 slot in this many
_POSITION_BITS = 30  # of an integer position along a row, which leaves headroom in an int32
_SLOT_MARGIN = 1.001  # spare slots, for lengths whose rounded sum is a little above its bound
_RATE_MARGIN = 1.01  # keeps neighbouring points in different pairs despite rounding
_SHARE_MARGIN = 2e-7  # about a float32 rounding, so that an exact length is not rounded up
_CELL_MARGIN = 64  # one spare cell for so many columns, for shares that sum to a little above 1

Sample = tuple[Pattern, Array]  # with the slots that hold a pair


def uniforms(counter: Array, seed: AnyArray) -> Array:
    """Returns uniforms in [0, 1) by integer mixing, several times faster than threefry on a CPU."""
    x = counter.astype(jnp.uint32) + seed[0]
    for k, factor in enumerate((0x7FEB352D, 0x846CA68B, 0x9E3779B1), 1):
        x = (x ^ (x >> 16) ^ seed[k]) * jnp.uint32(factor)
    return ((x ^ (x >> 15)) >> 8).astype(jnp.float32) * 2.0**-24


def _runs(lengths: Array, size: int) -> Pair:
    """Lays runs of these lengths end to end. Returns each place's run, and each run's start."""
    starts = jnp.cumsum(lengths, dtype=jnp.int32) - lengths
    marks = jnp.zeros(size, jnp.int32).at[starts[1:]].add(1, mode="drop")
    return jnp.cumsum(marks, dtype=jnp.int32), starts


class Slots(NamedTuple):
    """Slices shared out among rows, enough for `points[i]` points in row i."""

    rows: Array  # of each slice
    first: Array  # each row's first slice
    points: Array

    @classmethod
    def share(cls, lengths: Array, most: int) -> "Slots":
        """Returns slots for rows of these lengths, whose sum must not exceed `most`."""
        points = jnp.clip(jnp.ceil(jnp.nan_to_num(lengths)), 0, most).astype(jnp.int32)
        size = int(_SLOT_MARGIN * most) // WIDTH + lengths.size + 1
        rows, first = _runs(-(-points // WIDTH), size)
        return cls(rows=rows, first=first, points=points)

    @property
    def slices(self) -> Array:
        return jnp.arange(self.rows.size, dtype=jnp.int32)

    def ranks(self, slices: Array) -> Array:
        """Returns the place of each slot of these slices within its row."""
        within = slices - gather(self.first, gather(self.rows, slices))
        return within[:, None] * WIDTH + jnp.arange(WIDTH, dtype=jnp.int32)

    def drop(self, seeds: Array, slices: Array, largest_rate: Array) -> tuple[Array, Array, Array]:
        """Returns each slot's point as a whole and a fractional position, and whether it exists."""
        rows = gather(self.rows, slices)[:, None]
        ranks = self.ranks(slices)
        points = gather(self.points, rows)
        slots = slices[:, None] * WIDTH + ranks % WIDTH
        whole, part = _dropped(seeds, rows, slots, ranks, points, largest_rate)
        return whole, part, ranks < points


def _dropped(
    seeds: Array,
    rows: Array,
    slots: Array,
    ranks: AnyArray,
    points: Array | int,
    rate: Array | float,
) -> Pair:
    """Returns the whole and fractional parts of each point's position along its row.

    The position is `(rank + row's offset + jitter) mod points`. The jitter is below `1 - rate`, so
    two points never fall in one pair whose rate is at most `rate`.
    """
    jitter = jnp.clip(1 - _RATE_MARGIN * rate, 0, 1).astype(jnp.float32) * uniforms(slots, seeds[1])
    position = uniforms(rows, seeds[0]) + jitter
    whole = ranks + (position >= 1)
    return jnp.where(whole == points, 0, whole), position - (position >= 1)


def sample_uniformly(key: Array, shape: tuple[int, int], samples: int) -> Sample:
    """Returns a sample with one rate, below 1, for all pairs. Its layout is known in advance."""
    n, m = shape
    points = -(-samples // n)
    slices = np.arange(-(-points // WIDTH), dtype=np.int32)
    rows = jnp.arange(n, dtype=jnp.int32)[:, None, None]
    ranks = slices[:, None] * WIDTH + np.arange(WIDTH, dtype=np.int32)
    seeds = jax.random.bits(key, (2, 4), jnp.uint32)
    slots = rows * ranks.size + ranks
    whole, part = _dropped(seeds, rows, slots, ranks, points, rate=samples / (n * m))
    shift = _POSITION_BITS - m.bit_length()
    stride = round((m << shift) * n / samples)
    whole_steps = whole * min(stride, 2**_POSITION_BITS)
    point = whole_steps + jnp.minimum(part * float(stride), 2**_POSITION_BITS).astype(jnp.int32)
    kept = (point < m << shift) & (ranks < points)
    # Spare slots would all add their zeros to one column, each waiting for the one before.
    columns = jnp.where(kept, point >> shift, rows % m).reshape(-1, WIDTH)
    pattern = Pattern(jnp.repeat(rows, slices.size), columns, shape, regular=True)
    return pattern, kept.reshape(-1, WIDTH)


def sample_product(key: Array, rates: Array, shares: Array | None, m: int, samples: int) -> Sample:
    """Returns a sample at `rate = outer(rates, shares)`, in O(samples + n + m).

    `rates` sum to `samples`, and `shares` to 1. None stands for m equal shares. The columns are
    laid on a line of integers, each from the start of a cell of a lookup table, so that finding a
    point takes no search. Equal columns are one cell each, and need no table.
    """
    # The barrier stops XLA from folding the tables of constant weights, which takes minutes.
    rates, shares = lax.optimization_barrier(lax.stop_gradient((rates, shares)))
    usual_cells = m if shares is None else _CELLS * m
    most_cells = m if shares is None else usual_cells + m + m // _CELL_MARGIN + 1
    shift = _POSITION_BITS - most_cells.bit_length()
    unit = usual_cells << shift  # the length of a share of 1
    end: Array | int = unit
    if shares is not None:
        lengths = jnp.ceil(jnp.nan_to_num(shares) * unit * (1 - _SHARE_MARGIN)).astype(jnp.int32)
        cells = -(-lengths >> shift)
        table, first_cells = _runs(cells, most_cells)
        end = jnp.sum(cells, dtype=jnp.int32) << shift

    slots = Slots.share(rates * (end / unit), int(samples * most_cells / usual_cells) + 1)
    largest_share = 1 / m if shares is None else jnp.max(shares)
    seeds = jax.random.bits(key, (2, 4), jnp.uint32)

    def on_slices(slices: Array, rows: Array) -> Pair:
        rate = gather(rates, rows)[:, None]
        whole, part, exists = slots.drop(seeds, slices, rate * largest_share)
        stride = jnp.clip(jnp.round(unit / rate), 1, FORBIDDEN)
        step = jnp.minimum(stride, 2**_POSITION_BITS).astype(jnp.int32)
        point = whole * step + jnp.minimum(part * stride, 2**_POSITION_BITS).astype(jnp.int32)
        exists &= point < end
        columns = start = jnp.clip(point >> shift, 0, most_cells - 1)
        if shares is not None:
            columns = gather(table, columns)
            start = gather(first_cells, columns)
            step = jnp.minimum(step, gather(lengths, columns))
        # Only the first point in a column counts, and not one in the spare end of its last cell.
        kept = exists & (point - (start << shift) < step)
        # Spare slots would all add their zeros to one column, each waiting for the one before.
        return jnp.where(exists, columns, slices[:, None] % m), kept

    # Outside a loop, XLA would compute an entry of a table anew for each point that reads it.
    columns, kept = map_rows(on_slices, (slots.slices, slots.rows), rows_holding(2 * WIDTH))
    return Pattern(slots.rows, columns, (rates.size, m)), kept


def _columns_at(rates: Array, ends: Array, rows: Array, points: Array) -> Array:
    """Returns the column that holds each point, by bisection in the rates' running sums `ends`.

    The result is -1 for a point beyond the row's end, or more than one unit into its column, where
    an earlier point has already chosen that column.
    """
    m = rates.shape[1]

    def at(values: Array, columns: Array) -> Array:
        return gather(values.ravel(), rows * m + jnp.clip(columns, 0, m - 1))

    def halve(bit: Array, columns: Array) -> Array:
        further = jnp.minimum(columns + (1 << (m.bit_length() - 1 - bit)), m)
        return jnp.where(at(ends, further - 1) <= points, further, columns)

    columns = lax.fori_loop(0, m.bit_length(), halve, jnp.zeros_like(points, jnp.int32))
    depths = points - jnp.where(columns > 0, at(ends, columns - 1), 0)
    return jnp.where((columns < m) & (depths < 1) & (at(rates, columns) > 0), columns, -1)


def sample_gibbs(
    key: Array,
    kernel: Blocks,
    scores: Pair,
    temperature: Array,
    floor: Pair | None,
    totals: Array,
    samples: int,
) -> Sample:
    """Returns a sample at `rate = exp((f + g - C) / temperature) + outer(*floor)`, in one pass.

    `scores` are f and g. `totals` are the rates' row sums, which add up to at most `samples`.
    """
    seeds = jax.random.bits(key, (2, 4), jnp.uint32)
    slots = Slots.share(totals, samples)
    size = slots.rows.size
    batch = min(profile().draws, size)
    last = jnp.minimum(slots.first - (-slots.points // WIDTH), size)

    def on_block(found: Array, _: Array, cost: Array, f: Array, rows: Array) -> tuple[Array, None]:
        rates = gibbs(f[:, None], scores[1], cost, temperature)
        if floor:
            rates += jnp.outer(floor[0][rows], floor[1])
        ends = jnp.cumsum(rates, axis=1)
        largest = jnp.max(rates, axis=1)
        first = slots.first[rows[0]]

        def on_batch(turn: Array, found: Array) -> Array:
            slices = jnp.minimum(first + turn * batch + jnp.arange(batch), size - 1)
            owners = gather(slots.rows, slices)[:, None] - rows[0]
            local = jnp.clip(owners, 0, rows.size - 1)
            whole, part, exists = slots.drop(seeds, slices, gather(largest, local))
            columns = _columns_at(rates, ends, local, whole + part.astype(ends.dtype))
            places = jnp.where(owners == local, slices[:, None], size)[:, 0]
            return found.at[places].set(jnp.where(exists, columns, -1), mode="drop")

        turns = -((first - last[rows[-1]]) // batch)
        return lax.fori_loop(0, turns, on_batch, found), None

    nothing = jnp.full((size, WIDTH), -1, jnp.int32)
    indices = jnp.arange(totals.size, dtype=jnp.int32)
    found, _ = kernel.scan(on_block, nothing, scores[0], indices, merge=partial(jnp.max, axis=0))
    # Rounding in the running sums can let two neighbouring points into one column.
    again = (found == jnp.roll(found, 1)) & (slots.ranks(slots.slices) > 0)
    pattern = Pattern(slots.rows, jnp.maximum(found, 0), kernel.shape)
    return pattern, (found >= 0) & ~again
