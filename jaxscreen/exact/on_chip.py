"""The search of `augmenting` as one Mosaic GPU kernel, for a card whose profile has `on_chip`.

In XLA each step of Dijkstra's method is several launches, which take far longer than its work. Here
one block of threads solves a whole problem, and keeps each column's state in registers. Under
`vmap` every member has its own block, and stops on its own. `assignment` checks the answer in XLA.

Registers cannot be indexed, so an entry is read by a reduction. To need few of those, a row and a
column travel as one integer, their *arc*: `(row + 1) * stride + column`. A free column's row is -1.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.pallas import mosaic_gpu as plgpu

from jaxscreen.exact.augmenting import Matching
from jaxscreen.numerics.floats import FORBIDDEN, Pair

_THREADS = 128  # in a block; each holds equally many columns
_STRIDE = np.int32(2**15)  # above the index of any column
_NO_COLUMN = _STRIDE - 1
_NO_ARC = np.int32(2**31 - 1)
_FAR = np.float32(FORBIDDEN / 2)  # the distance of a column that has not been reached


class _Dijkstra(NamedTuple):
    """The search for a shortest path from a free row to a free column."""

    pending: Array  # the distances of the columns that are not done, and inf at the others
    settled: Array  # the distances of the columns that are done, and inf at the others
    links: Array  # the arc from whose row each column is reached
    arc: Array  # the nearest column that is not done, with its owner
    distance: Array  # that column's


def _load(ref: Any) -> Array:
    """Returns a vector from the device's memory, spread over the threads."""
    layout = plgpu.Layout.WG_STRIDED(ref.shape, vec_size=1)
    return plgpu.load(ref, layout=layout, optimized=False)  # type: ignore[call-arg, unused-ignore]


def _relax(cost_ref: Any, g: Array, arcs: Array, search: _Dijkstra) -> _Dijkstra:
    """Returns the search after relaxing the pairs of its arc's row."""
    is_current = arcs == search.arc
    settled = jnp.where(is_current, search.distance, search.settled)
    reduced = _load(cost_ref.at[lax.div(search.arc, _STRIDE) - 1]) - g
    f = jnp.minimum(reduced.min(), _FAR / 2)
    offered = (reduced - f) + search.distance
    links = jnp.where((offered < search.pending) & (settled > _FAR), search.arc, search.links)
    pending = jnp.where(settled > _FAR, jnp.minimum(offered, search.pending), settled + np.inf)
    distance = pending.min()
    # Among equals a free column comes first, or ties would make every search long.
    arc = jnp.where(pending == distance, arcs, _NO_ARC).min()
    return _Dijkstra(pending, settled, links, arc, distance)


def _flip(columns: Array, links: Array, state: Pair) -> Pair:
    """Gives a column of the path to the row that reached it, and returns that row's old column."""
    column, arcs = state
    link = jnp.where(columns == column, links, _NO_ARC).min()
    previous = lax.rem(link, _STRIDE)
    return previous, jnp.where(columns == column, link - previous + column, arcs)


def _add_row(cost_ref: Any, columns: Array, row: Array, state: Pair) -> Pair:
    """Returns each column's arc and dual, after matching one more row if a path exists."""
    arcs, g = state
    start = _Dijkstra(
        pending=jnp.full_like(g, _FAR),
        settled=jnp.full_like(g, np.inf),
        links=arcs,
        arc=(row + 1) * _STRIDE + _NO_COLUMN,
        distance=jnp.float32(0),
    )
    search = lax.while_loop(
        lambda search: (search.arc >= _STRIDE) & (search.distance < _FAR),
        partial(_relax, cost_ref, g, arcs),
        start,
    )
    found = search.distance < _FAR
    _, arcs = lax.while_loop(
        lambda state: state[0] != _NO_COLUMN,
        partial(_flip, columns, search.links),
        (jnp.where(found, search.arc, _NO_COLUMN), arcs),
    )
    length = jnp.where(found, search.distance, np.float32(0))
    return arcs, g + jnp.minimum(search.settled - length, np.float32(0))


def _search(
    cost_ref: Any, start_ref: Any, columns_ref: Any, rows_ref: Any, arcs_ref: Any, g_ref: Any
) -> None:
    """Matches the first rows, as many as `rows_ref` holds, from the duals in `start_ref`."""
    columns = _load(columns_ref)
    add_row = partial(_add_row, cost_ref, columns)
    arcs, g = lax.fori_loop(np.int32(0), rows_ref[0], add_row, (columns, _load(start_ref)))
    arcs_ref[...] = arcs
    g_ref[...] = g


def match(cost: Array, g: Array, wanted: Array) -> Matching:
    """Returns what `augmenting.match` does, for a cost in float32."""
    n, m = cost.shape
    spare = 0, -m % _THREADS
    cost = jnp.pad(cost, ((0, 0), spare), constant_values=np.inf)
    columns = jnp.arange(cost.shape[1], dtype=jnp.int32)
    rows = jnp.where(wanted, n, 0).astype(jnp.int32)[None]
    outputs = [jax.ShapeDtypeStruct(columns.shape, dtype) for dtype in (jnp.int32, g.dtype)]
    arcs, g = plgpu.kernel(_search, out_type=outputs)(cost, jnp.pad(g, spare), columns, rows)
    owners = arcs[:m] // _STRIDE - 1
    matched = jnp.full(n, -1, jnp.int32).at[owners].set(columns[:m], wrap_negative_indices=False)
    return Matching(matched, owners, g[:m])
