"""The spanning forest on which the network simplex works.

Its nodes are the rows and then the columns. The arcs that may carry flow form trees, and each tree
hangs from a common root by an artificial arc. The flow on that arc is what a row has yet to send,
or a column to receive.

The forest is stored as an Euler tour (Tarjan, 1997). A subtree is then an interval of times, so a
pivot is a few operations on whole vectors, and follows no pointers.

Flows are double words. One of them can take thousands of updates, and between close histograms the
whole cost lies in the last digits of the weights.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics import wide
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.floats import FORBIDDEN, Pair
from jaxscreen.numerics.sorting import argmin
from jaxscreen.numerics.trees import select

TIMES = 3  # that the tour spends on a node: arriving by its arc, visiting it, and leaving again


class Forest(NamedTuple):
    """n + m arcs between n + m nodes, which are the rows and then the columns."""

    rows: Array  # of each arc
    columns: Array  # -1 for an artificial arc
    flows: Pair
    forth: Array  # when the tour takes each arc from its row to its column
    back: Array  # and the other way
    visits: Array  # when it is at each node

    def transposed(self, n: int) -> "Forest":
        """Returns the same forest for the transposed cost. `n` is the present number of rows."""
        is_real = self.columns >= 0
        return Forest(
            rows=jnp.where(is_real, self.columns, 0),
            columns=jnp.where(is_real, self.rows, -1),
            flows=self.flows,
            forth=self.back,
            back=self.forth,
            visits=jnp.roll(self.visits, -n),
        )


def _greedy(cost: Array, least: Array, weights: Pair) -> tuple[Pair, Array, Array, Array]:
    """Sends each row whole to one of its cheapest columns, if one has room.

    Returns the room that is left, how many rows each column got, each row's column or -1, and its
    place among the rows of that column.
    """
    n, m = cost.shape
    indices = jnp.arange(m, dtype=jnp.int32)

    def send(state: tuple[Pair, Array], row: tuple[Array, Array, Pair]) -> tuple[Any, Pair]:
        room, counts = state
        costs, least, (high, low) = row
        left = wide.add(room, (-high, -low))
        fits = (costs <= least) & (costs < FORBIDDEN / 2) & (left[0] >= 0) & (high > 0)
        j = jnp.max(jnp.where(fits, indices, -1))
        chosen = indices == j
        place = gather(counts, jnp.maximum(j, 0))
        return (select(chosen, left, room), counts + chosen), (j, place)

    supplies, room = ((weights[0][part], weights[1][part]) for part in (slice(n), slice(n, None)))
    (room, counts), placed = lax.scan(send, (room, 0 * indices), (cost, least, supplies))
    return room, counts, *placed


def first_forest(cost: Array, least: Array, weights: Pair) -> Forest:
    """Returns a forest in which many rows have sent their mass, at each row's `least` cost.

    Such a row is a leaf of its column. Any other node is a tree of its own.
    """
    n, m = cost.shape
    room, counts, columns, places = _greedy(cost, least, weights)
    is_leaf = columns >= 0
    # The tour takes the rows that are not leaves, and then each column with its leaves.
    sizes = jnp.append(~is_leaf, 1 + counts)
    starts = TIMES * (jnp.cumsum(sizes, dtype=jnp.int32) - sizes)
    of_leaves = gather(starts, n + jnp.maximum(columns, 0)) + 2 + TIMES * places
    of_rows = jnp.where(is_leaf, of_leaves, starts[:n])
    return Forest(
        rows=jnp.pad(is_leaf * jnp.arange(n, dtype=jnp.int32), (0, m)),
        columns=jnp.pad(columns, (0, m), constant_values=-1),
        flows=(jnp.append(weights[0][:n], room[0]), jnp.append(weights[1][:n], room[1])),
        forth=jnp.append(of_rows + 2, starts[n:]),
        back=jnp.append(of_rows, starts[n:] + 2 + TIMES * counts),
        visits=jnp.append(of_rows, starts[n:]) + 1,
    )


def pivot(forest: Forest, i: Array, j: Array, n: int) -> tuple[Forest, Array]:
    """Returns the forest after the arc (i, j) has entered, and whether row i changed trees.

    The arc closes a cycle through the root. As much flow as possible is pushed around that cycle,
    and an arc that runs empty leaves. Row i leaves the sending tree if that arc lay above it.
    """
    rows, columns, flows, forth, back, visits = forest
    at_row = gather(visits, i)
    at_column = gather(visits, n + j)
    # The flow goes down from the root to the row, and up again from the column.
    down, up = (jnp.int32(forth < time) - (back < time) for time in (at_row, at_column))
    direction = jnp.where(columns < 0, -jnp.abs(down - up), down - up)
    # Of the arcs that run empty, the first on that way leaves. This rules out cycling among ties
    # (Cunningham, 1976).
    span = TIMES * visits.size
    depth = span - jnp.minimum(forth, back)
    falling = jnp.where(direction < 0, flows[0], jnp.inf)
    high = falling.min()
    low_words = jnp.where(falling == high, flows[1], jnp.inf)
    low, rank = argmin(low_words, ranks=jnp.where(down, -depth, depth))
    leaving = depth == jnp.abs(rank)
    lost = rank < 0

    # The subtree under the leaving arc is toured from its end of the new arc, after the other end.
    start = span - jnp.abs(rank)
    end = jnp.max(leaving * jnp.maximum(forth, back))
    length = end + 1 - start
    inner = jnp.where(lost, at_row, at_column)
    outer = at_row + at_column - inner
    new_start = outer + 1 - length * (outer > end)

    def moved(times: Array) -> Array:
        """Returns times of the old tour as times of the new one."""
        rotated = new_start + 1 + times - inner + (length - 2) * (times < inner)
        shifted = times + length * (jnp.int32(times > outer) - (times > end))
        return jnp.where((start < times) & (times < end), rotated, shifted)

    flows = wide.add(flows, (direction * high, direction * low))
    new_forth = new_start + (length - 1) * lost
    new_back = new_start + (length - 1) * ~lost
    entering = i, j, (high, low), new_forth, new_back
    staying = rows, columns, flows, moved(forth), moved(back)
    return Forest(*select(leaving, entering, staying), moved(visits)), lost
