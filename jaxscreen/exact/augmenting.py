"""Shortest augmenting paths (Jonker and Volgenant, 1987), for a cost with n <= m.

Every matched row keeps a column that minimises `cost - prices`, so the matching is always the
cheapest among its rows. Each search adds a row, by Dijkstra's method.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.dense import Dense
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.control import any_member, is_alone
from jaxscreen.numerics.floats import FORBIDDEN, limits
from jaxscreen.numerics.trees import select

_TURN = 8  # steps after which the members of a batch that have found a path go on to their next


class Matching(NamedTuple):
    columns: Array  # of each row, or -1
    owners: Array  # of each column, or -1
    prices: Array


def _least(keys: Array, ranks: Array) -> tuple[Array, Array]:
    """The least key along the last axis, and the least rank among those that round to it.

    On a CPU, two minima of floats take far less time than `argmin`.
    """
    least = jnp.min(keys, axis=-1, keepdims=True)
    tied = keys <= least + limits(keys).rounding * jnp.abs(least)
    return least[..., 0], jnp.min(jnp.where(tied, ranks, jnp.inf), axis=-1).astype(jnp.int32)


def greedy(cost: Array, prices: Array) -> Matching:
    """Each column goes to the first row that likes it best."""
    (n, m), rows = cost.shape, jnp.arange(len(cost), dtype=jnp.int32)
    ranks = jnp.arange(m, dtype=cost.dtype)
    least, best = Dense(cost).frozen().map(lambda block: _least(block - prices, ranks))
    owners = jnp.full(m, n, jnp.int32).at[best].min(jnp.where(least < FORBIDDEN / 2, rows, n))
    return Matching(
        jnp.where(owners[best] == rows, best, -1), jnp.where(owners < n, owners, -1), prices
    )


class _Search(NamedTuple):
    distances: Array  # negated for the columns that are done
    before: Array  # the row from which each column is reached
    column: Array  # the nearest that is not done; -1 before the first step
    distance: Array  # its own
    row: Array  # the next to look from, or -1 at the end


def _fresh(prices: Array, row: Array) -> _Search:
    far, nowhere = jnp.full_like(prices, FORBIDDEN / 2), jnp.full(prices.shape, -1, jnp.int32)
    return _Search(far, nowhere, nowhere[0], jnp.zeros((), prices.dtype), row)


def _advance(cost: Array, matching: Matching, lowest: Array, ranks: Array, s: _Search) -> _Search:
    """Look from one more row. A search that has ended stays as it is."""
    (_, owners, prices), row, m = matching, jnp.maximum(s.row, 0), ranks.size
    reduced = gather(cost, row) - prices
    own = jnp.where(s.column < 0, gather(lowest, row), gather(reduced, jnp.maximum(s.column, 0)))
    offered = (reduced - own) + jnp.where(s.row < 0, jnp.inf, s.distance)
    offered = jnp.where(offered < 0, 0, offered)
    done = jnp.arange(m) == jnp.where(s.row < 0, -1, s.column)
    old = jnp.where(done, -jnp.abs(s.distances) - limits(cost).tiny, s.distances)
    distances, before = (
        jnp.where(offered < old, offered, old),
        jnp.where(offered < old, row, s.before),
    )
    distance, rank = _least(jnp.where(distances < 0, jnp.inf, distances), ranks)
    column = lax.rem(rank, jnp.int32(m))
    onward = jnp.where(distance < FORBIDDEN / 2, gather(owners, column), -1)
    return _Search(distances, before, column, distance, onward)


def _augmented(matching: Matching, s: _Search, found: Array) -> Matching:
    """The matching with the path of a search that has `found` one."""

    def flip(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        column, columns, owners = state
        row = jnp.where(column < 0, columns.size, s.before[column])
        last = columns.at[row].get(mode="fill", fill_value=-1)
        place = jnp.where(column < 0, owners.size, column)
        return (
            last,
            columns.at[row].set(column, mode="drop"),
            owners.at[place].set(row, mode="drop"),
        )

    first = jnp.where(found, s.column, -1), matching.columns, matching.owners
    _, columns, owners = lax.while_loop(lambda state: any_member(state[0] >= 0), flip, first)
    change = jnp.where(found & (s.distances < 0), -s.distances - s.distance, 0)
    return Matching(columns, owners, matching.prices + change)


def complete(cost: Array, matching: Matching, wanted: Array) -> Matching:
    """Match every row that can be. Forbidden pairs cost inf."""
    (n, m), free = cost.shape, (matching.columns < 0) & wanted
    rows = jnp.flatnonzero(free, size=n + 1, fill_value=-1).astype(jnp.int32)
    # Prices only fall, so this stays a lower bound for the rows that are still free.
    lowest = jnp.minimum(Dense(cost).frozen().minimum(matching.prices, 1), FORBIDDEN / 4)

    def turn(state: tuple[Matching, _Search, Array]) -> tuple[Matching, _Search, Array]:
        matching, search, count = state
        _, owners, prices = matching
        # Among equals a free column comes first, or ties would make every search long.
        ranks = (jnp.arange(m) + m * (owners >= 0)).astype(cost.dtype)
        step, alone = partial(_advance, cost, matching, lowest, ranks), is_alone(count)
        search, _ = lax.while_loop(
            lambda s: any_member(s[0].row >= 0) & (alone | (s[1] < _TURN)),
            lambda s: (step(s[0]), s[1] + 1),
            (search, 0),
        )
        ended = (search.row < 0) & (rows[count] >= 0)
        matching = _augmented(matching, search, ended & (search.distance < FORBIDDEN / 2))
        return matching, select(ended, _fresh(prices, rows[count + 1]), search), count + ended

    first = matching, _fresh(matching.prices, rows[0]), 0 * rows[0]
    return lax.while_loop(lambda state: any_member(rows[state[2]] >= 0), turn, first)[0]
