"""The transport linear program, `min <C, P>` over `P >= 0` with `P 1 = a` and `P.T 1 = b`.

The method is successive shortest paths on a spanning forest, a form of the network simplex.

The arcs of the forest have a reduced cost of 0. The rows send their mass in turn. All of a tree is
at distance 0 from its top, so the shortest path from the sending tree is the shortest arc that
leaves it. That arc enters the forest, and the first one to run empty leaves it.

On a large cost, each row keeps a list of its shortest arcs. Those bound the rest, so a search
reads only the rows that could hold the shortest arc.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.device import ALL, profile, settings
from jaxscreen.exact.forest import Forest, first_forest, pivot
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits
from jaxscreen.numerics.sorting import argmin, argsort
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import select

_BLOCK = 8  # rows that are searched at once
_FEW_PAIRS = 2**14  # up to this size, every step searches all rows
_LISTED = 16  # arcs in a row's short list
_ROUNDINGS = 32  # the error allowed in the sum of a tree's weights, in units of their precision
# Only rounding could defeat the rule against cycling. The search gives up after one pivot for each
# pair and this many for each node, or at a count that an int32 still holds.
_PIVOTS_PER_NODE = 20
_MOST_PIVOTS = 2**30


def _worth_searching(short: Pair, f: Array, rows: Array, outside: Array) -> Array:
    """Returns a subset of the masked `rows` that holds the least `cost - f + outside`.

    `short` lists each row's cheapest arcs. The subset is the row with the shortest listed arc, and
    every row whose unlisted arcs could be shorter still.
    """
    costs, columns = short
    nodes = jnp.arange(f.size, dtype=jnp.int32)
    listed = reduce(jnp.minimum, map(lambda c, j: c + gather(outside, j), costs, columns))
    shortest, best = argmin(jnp.where(rows, listed - f, jnp.inf), nodes)
    unlisted = costs[-1] + outside.min() - f
    return rows & ((nodes == best) | (unlisted < shortest))


def _is_small(cost: Array) -> bool:
    """Returns whether searching all rows is faster than listing some and looping over them."""
    return cost.size <= _FEW_PAIRS or cost.size * settings().members <= profile().short_step


def _column_minima(cost: Array, f: Array, rows: Array, least: Array) -> Array:
    """Returns `least`, lowered to the minima of `cost - f` over the masked rows."""
    if _is_small(cost):
        return jnp.minimum(least, jnp.min(cost - jnp.where(rows, f, -jnp.inf)[:, None], 0))
    places = jnp.cumsum(rows)
    listed = places.at[jnp.where(rows, places - 1, f.size)].set(jnp.arange(f.size))

    def search(k: Array, least: Array) -> Array:
        block = (gather(listed, jnp.minimum(_BLOCK * k + r, places[-1] - 1)) for r in range(_BLOCK))
        return reduce(jnp.minimum, (gather(cost, i) - gather(f, i) for i in block), least)

    return lax.fori_loop(0, -(-places[-1] // _BLOCK), search, least)


class Search(NamedTuple):
    """The state between two pivots."""

    forest: Forest
    duals: Array  # f, and then -g
    searched: Array  # the rows of the sending tree that `least` covers
    least: Array  # of `cost - f` in each column
    unsent: Array  # by each row; inf if it is more than rounding, and no pair can carry it
    turn: Array  # how many rows have sent their mass
    pivots: Array


def simplex(cost: Array, weights: Pair, penalty: Array, precision: Array | float) -> Search:
    """Returns an optimal forest for as much of the mass as the finite costs can carry.

    The `weights` of the rows and then of the columns are double words, known to a relative
    `precision`. Mass within that is left unsent if sending it would cost over `penalty`.
    """
    n, m = cost.shape
    a = weights[0][:n]
    rounding = limits(a).rounding
    nodes = jnp.arange(n + m, dtype=jnp.int32)
    gains, columns = lax.top_k(-cost, min(_LISTED, m))
    short = -gains.T, columns.T
    least = cost.min(1)  # with a slice of `gains`, XLA would sort each whole row for `top_k`
    forest = first_forest(cost, least, weights)
    sent = forest.columns[:n] >= 0
    # The last rows have the largest trees to search, so they should have the least to send.
    order = argsort(jnp.where(sent, -jnp.inf, -a))
    turns = jnp.sum(a > 0)

    def step(state: Search) -> Search:
        forest, duals, searched, least, unsent, turn, pivots = state

        # Find the shortest arc (i, j) out of the tree of the row whose turn it is.
        source = order[turn]  # its artificial arc has the same index
        sending = (forest.back[source] < forest.visits) & (forest.visits < forest.forth[source])
        rows = sending[:n]
        f = duals[:n]
        outside = jnp.where(sending[n:], jnp.inf, duals[n:])
        wanted = rows if _is_small(cost) else _worth_searching(short, f, rows, outside)
        least = _column_minima(cost, f, wanted & ~searched, least)
        searched |= wanted
        # Among equals a column with room comes first, or ties would make every path long.
        full = (forest.columns[n:] >= 0) | (forest.flows[0][n:] == 0)
        distance, rank = argmin(least + outside, nodes[:m] + m * full)
        j = rank % m
        # The other rows read one entry, which stays in the cache.
        column = cost[searched * nodes[:n], j]
        _, i = argmin(jnp.where(searched, column - f, jnp.inf), nodes[:n])

        # Decide whether what the row has left is more than noise, and can be sent.
        left = forest.flows[0][source]
        noise = _ROUNDINGS * dot(a, rows.astype(a.dtype))
        worth_sending = left > noise * jnp.where(distance > penalty, precision, rounding**2)
        has_pair = distance < FORBIDDEN / 2
        found = worth_sending & has_pair & (turn < turns)

        # Pivot on that arc, or else give up the rest of the row's mass.
        pivoted, lost = pivot(forest, i, j, n)
        given_up = (nodes == source) & (forest.columns < 0) & ~found
        stranded = ~has_pair & (left > noise * rounding)
        flows: Any = select(given_up, (0, 0), forest.flows)
        forest = select(found, pivoted, forest._replace(flows=flows))
        grown = found & ~lost
        return Search(
            forest=forest,
            duals=duals + jnp.where(found & sending, distance, 0),
            searched=searched & grown,
            least=jnp.where(grown, least - distance, jnp.inf),
            unsent=unsent + jnp.where(given_up[:n], jnp.where(stranded, jnp.inf, left), 0),
            turn=turn + (~found | (forest.columns[source] >= 0)),
            pivots=pivots + found,
        )

    zeros = 0 * weights[0]
    duals = jnp.pad(jnp.where(sent, least, 0), (0, m))
    start = Search(
        forest=forest,
        duals=duals,
        searched=a < 0,
        least=zeros[n:] + jnp.inf,
        unsent=zeros[:n],
        turn=sent.sum(),
        pivots=jnp.int32(0),
    )
    most = min(n * m + _PIVOTS_PER_NODE * (n + m), _MOST_PIVOTS)

    def go_on(state: Search) -> Array:
        return control.any_member((state.turn < turns) & (state.pivots < most))

    return control.while_loop(go_on, step, start, cost.size if _is_small(cost) else ALL)
