"""The assignment problem, `min sum_i C[i, columns[i]]` over distinct columns, for n <= m.

The method is shortest augmenting paths (Jonker and Volgenant, 1987).

Every matched row keeps a column that minimises `cost - g`, so the matching is always optimal among
its rows. Each search adds a row, by Dijkstra's method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.dense import Dense
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.control import any_member, is_alone, repeated
from jaxscreen.numerics.floats import FORBIDDEN, limits
from jaxscreen.numerics.sorting import argmin
from jaxscreen.numerics.trees import select

_TURN = 8  # steps after which the members of a batch that have found a path go on to their next


class Matching(NamedTuple):
    """A partial matching, with duals that prove it optimal among its rows."""

    columns: Array  # of each row, or -1
    owners: Array  # of each column, or -1
    g: Array  # the columns' duals


class _Dijkstra(NamedTuple):
    """The search for a shortest path from a free row to a free column."""

    distances: Array  # negated for the columns that are done
    predecessors: Array  # the row from which each column is reached
    column: Array  # the nearest that is not done; -1 before the first step
    distance: Array  # its own
    row: Array  # the next to look from, or -1 at the end


def _relax(
    cost: Array, g: Array, f: Array, owners: Array, ranks: Array, search: _Dijkstra
) -> _Dijkstra:
    """Returns the search after one step of Dijkstra's method. An ended search stays as it is.

    The step relaxes the arcs out of `search.row`, and moves on to the nearest column that is not
    done.
    """
    distances, predecessors, column, distance, row = search
    ended = row < 0
    row = jnp.maximum(row, 0)
    reduced = gather(cost, row) - g
    own = jnp.where(column < 0, gather(f, row), gather(reduced, jnp.maximum(column, 0)))
    offered = (reduced - own) + jnp.where(ended, jnp.inf, distance)
    offered = jnp.where(offered < 0, 0, offered)
    done = jnp.arange(g.size) == jnp.where(ended, -1, column)
    distances = jnp.where(done, -jnp.abs(distances) - limits(cost).tiny, distances)
    distances, predecessors = select(offered < distances, (offered, row), (distances, predecessors))
    pending = jnp.where(distances < 0, jnp.inf, distances)
    distance, rank = argmin(pending, ranks, limits(g).rounding)
    column = lax.rem(rank, jnp.int32(g.size))
    row = jnp.where(distance < FORBIDDEN / 2, gather(owners, column), -1)
    return _Dijkstra(
        distances=distances,
        predecessors=predecessors,
        column=column,
        distance=distance,
        row=row,
    )


def _augment(matching: Matching, search: _Dijkstra, found: Array) -> Matching:
    """Returns the matching and duals after flipping the search's path, if it has `found` one."""

    def flip(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # A member of a batch whose path has ended writes out of bounds, which does nothing.
        column, columns, owners = state
        row = jnp.where(column < 0, columns.size, search.predecessors[column])
        return (
            columns.at[row].get(mode="fill", fill_value=-1),
            columns.at[row].set(column),
            owners.at[column].set(row, wrap_negative_indices=False),
        )

    start = jnp.where(found, search.column, -1), *matching[:2]
    flips = repeated(flip, matching.g.size)
    _, columns, owners = lax.while_loop(lambda state: any_member(state[0] >= 0), flips, start)
    change = jnp.where(found & (search.distances < 0), search.distances + search.distance, 0)
    return Matching(columns, owners, matching.g - change)


def match(cost: Array, g: Array, wanted: Array) -> Matching:
    """Returns a matching of every row that can be, from the duals `g`. Forbidden pairs cost inf."""
    n, m = cost.shape
    rows = jnp.arange(n, dtype=jnp.int32)
    indices = jnp.arange(m, dtype=cost.dtype)
    # Start greedily: each column goes to the first row whose cheapest column it is.
    kernel = Dense(cost).frozen()
    least, best = kernel.map(lambda block: argmin(block - g, indices, limits(g).rounding))
    owners = jnp.full(m, n, jnp.int32).at[best].min(jnp.where(least < FORBIDDEN / 2, rows, n))
    matched = owners[best] == rows
    greedy = Matching(
        columns=jnp.where(matched, best, -1),
        owners=jnp.where(owners < n, owners, -1),
        g=g,
    )
    free = jnp.flatnonzero(~matched & wanted, size=n + 1, fill_value=-1).astype(jnp.int32)
    # The duals of the columns only fall, so these stay feasible for the rows that are still free.
    f = jnp.minimum(least, FORBIDDEN / 4)

    def start(count: Array) -> _Dijkstra:
        nowhere = jnp.full(m, -1, jnp.int32)
        return _Dijkstra(
            distances=jnp.full_like(g, FORBIDDEN / 2),
            predecessors=nowhere,
            column=nowhere[0],
            distance=indices[0],
            row=free[count],
        )

    def turn(state: tuple[Matching, _Dijkstra, Array]) -> tuple[Matching, _Dijkstra, Array]:
        matching, search, count = state
        # Among equals a free column comes first, or ties would make every search long.
        ranks = indices + m * (matching.owners >= 0)
        alone = is_alone(count)

        def relax(state: tuple[_Dijkstra, int]) -> tuple[_Dijkstra, int]:
            return _relax(cost, matching.g, f, matching.owners, ranks, state[0]), state[1] + 1

        search, _ = lax.while_loop(
            lambda s: any_member(s[0].row >= 0) & (alone | (s[1] < _TURN)),
            repeated(relax, m),
            (search, 0),
        )
        ended = (search.row < 0) & (free[count] >= 0)
        matching = _augment(matching, search, ended & (search.distance < FORBIDDEN / 2))
        return matching, select(ended, start(count + 1), search), count + ended

    count = 0 * free[0]
    first = greedy, start(count), count
    return lax.while_loop(lambda state: any_member(free[state[2]] >= 0), turn, first)[0]
