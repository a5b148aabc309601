"""Shortest augmenting paths (Jonker and Volgenant, 1987), for a cost with n <= m.

Every matched row keeps a column that minimises `cost - prices`, so the matching is always the
cheapest among its rows. Each round adds a row, by Dijkstra's search for a free column.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.kernels.sketches.sparse import gather
from jaxscreen.numerics.floats import FORBIDDEN, limits


class Matching(NamedTuple):
    columns: Array  # of each row, or -1
    owners: Array  # of each column, or -1
    prices: Array


def greedy(cost: Array, prices: Array) -> Matching:
    """Each column goes to the first row that likes it best."""
    (n, m), reduced = cost.shape, cost - prices
    rows, best = jnp.arange(n, dtype=jnp.int32), jnp.argmin(reduced, axis=1).astype(jnp.int32)
    claims = jnp.where(jnp.min(reduced, axis=1) < jnp.inf, rows, n)
    owners = jnp.full(m, n, jnp.int32).at[best].min(claims)
    return Matching(
        jnp.where(owners[best] == rows, best, -1), jnp.where(owners < n, owners, -1), prices
    )


class _Search(NamedTuple):
    distances: Array
    before: Array  # the row from which each column is reached
    done: Array
    column: Array  # the nearest that is not done, or -1 if none can be reached


def _search(cost: Array, matching: Matching, row: Array) -> _Search:
    _, owners, prices = matching
    bounds, every = limits(prices), jnp.arange(prices.size)

    def nearest(distances: Array, before: Array, done: Array) -> _Search:
        # Among equals a free column comes first, or ties would make every search long.
        favoured = distances * (1 - bounds.rounding * jnp.sign(distances)) - 1e3 * bounds.tiny
        keys = jnp.where(done, jnp.inf, jnp.where(owners < 0, favoured, distances))
        column = jnp.argmin(keys).astype(jnp.int32)
        return _Search(
            distances, before, done, jnp.where(gather(keys, column) < jnp.inf, column, -1)
        )

    def advance(s: _Search) -> _Search:
        owner, done = gather(owners, s.column), s.done | (every == s.column)
        reduced = gather(cost, owner) - prices
        offered = (reduced - gather(reduced, s.column)) + gather(s.distances, s.column)
        shorter = (offered < s.distances) & ~done
        return nearest(
            jnp.where(shorter, offered, s.distances), jnp.where(shorter, owner, s.before), done
        )

    reduced = gather(cost, row) - prices
    first = nearest(
        reduced - jnp.minimum(jnp.min(reduced), FORBIDDEN), jnp.full_like(owners, row), every < 0
    )
    # Under vmap, a member that has finished is given a row that is matched already.
    first = first._replace(column=jnp.where(matching.columns[row] < 0, first.column, -1))
    return lax.while_loop(lambda s: (s.column >= 0) & (owners[s.column] >= 0), advance, first)


def _augmented(cost: Array, matching: Matching, row: Array) -> Matching:
    distances, before, done, end = _search(cost, matching, row)

    def flip(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        column, columns, owners = state
        owner = before[column]
        return columns[owner], columns.at[owner].set(column), owners.at[column].set(owner)

    _, columns, owners = lax.while_loop(lambda s: s[0] >= 0, flip, (end, *matching[:2]))
    return Matching(
        columns,
        owners,
        matching.prices + jnp.where(done & (end >= 0), distances - distances[end], 0),
    )


def complete(cost: Array, matching: Matching, wanted: Array) -> Matching:
    """Match every row that can be. Forbidden pairs cost inf."""
    free = matching.columns < 0
    rows = jnp.flatnonzero(free, size=free.size).astype(jnp.int32)
    return lax.fori_loop(
        0, wanted * jnp.sum(free), lambda k, x: _augmented(cost, x, rows[k]), matching
    )
