"""A pass over the pairs of tiles that `culling` keeps.

Each tile of targets folds over its own list of source tiles, `CHUNK` sources at a time. The pass
gives a result for each target, such as a row sum, and can add to a total for each source, such as a
column sum. A CPU takes one tile of targets at a time, and an accelerator takes many at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.rows import rows_holding, scan_on_devices
from jaxscreen.device import profile
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.control import largest_member
from jaxscreen.scale.clouds.culling import Bounds, Kept
from jaxscreen.scale.clouds.ordering import GROUP, TILE, Tiles

State = TypeVar("State")

CHUNK = GROUP * TILE  # sources at a time
_TOGETHER = "target tiles"  # the axis of those that an accelerator takes at once


class Neighbours(NamedTuple):
    """The sources that one tile of targets must visit."""

    sources: Any  # all of them, in tiles
    kept: Kept
    counted: Array  # false for a target that is a repeat
    alone: bool  # a CPU takes one tile of targets at a time

    def _of_all(self, value: Array) -> Array:
        """Returns the values of all the tiles of targets that run together."""
        return value if self.alone else lax.all_gather(value, _TOGETHER)

    def _tiles(self, k: Array) -> Array:
        """Returns the indices of the source tiles in chunk k."""
        return lax.dynamic_slice_in_dim(self.kept.nodes, k * GROUP, GROUP)

    def fold(self, step: Callable[[State, Any, Array], State], start: State) -> State:
        """Returns the state after `step(state, sources, k)` on each chunk k of the sources."""

        def advance(k: Array, state: State) -> State:
            chunk = jax.tree.map(partial(gather, indices=self._tiles(k)), self.sources)
            return step(state, _ungrouped(chunk), k)

        number = largest_member(jnp.max(self._of_all(self.kept.number)))
        return lax.fori_loop(jnp.int32(0), -(-number // GROUP), advance, start)

    def add(self, totals: Any, k: Array, values: Any) -> Any:
        """Returns the sources' `totals`, with a value added for each source of chunk k."""

        def add(total: Array, new: Array) -> Array:
            new = self._of_all(new.reshape(GROUP, *total.shape[1:]))
            return total.at[self._of_all(self._tiles(k))].add(new, mode="drop")

        return jax.tree.map(add, totals, values)


# From the sources' totals, a tile of targets and its neighbours, to new totals and its results.
OnTile = Callable[[Any, Any, Neighbours], tuple[Any, Any]]


def visit(
    on_tile: OnTile, totals: Any, tiles: Tiles, points: Array, given: tuple[Bounds, Any, Any]
) -> tuple[Any, Any]:
    """Returns the totals and the tiled results after `on_tile` has run on all `tiles` of `points`.

    `given` holds the bounds, the targets and the sources. The sources and their totals come in
    tiles, and the sources have one more that adds nothing.
    """

    def on_groups(shared: Any, totals: Any, fresh: Array, order: Array, real: Array) -> Any:
        points, (bounds, targets, sources) = shared
        alone = len(order) == 1

        def advance(totals: Any, tile: tuple[Kept, Array, Array]) -> tuple[Any, Any]:
            kept, order, counted = tile
            target = jax.tree.map(lambda x: gather(x, order), targets)
            return on_tile(totals, target, Neighbours(sources, kept, counted, alone))

        points = gather(points, order).mT
        kept = bounds.keep(points[0]) if alone else _ungrouped(jax.vmap(bounds.keep)(points))
        each = kept, *_ungrouped((order, real & fresh[:, None, None]))
        if alone:
            totals, results = lax.scan(advance, totals, each)
        else:
            at_once = jax.vmap(partial(advance, totals), out_axes=(None, 0), axis_name=_TOGETHER)
            totals, results = at_once(each)
        return totals, _grouped(results)

    numbers = GROUP * max(given[0].tiles.centres.size, TILE * CHUNK)
    together = min(max(2, rows_holding(numbers)), profile().lanes)
    groups = _grouped(tiles[:2])
    totals, results = scan_on_devices(on_groups, totals, groups, together, points, (points, given))
    return totals, _ungrouped(results)


def _grouped(tree: Any) -> Any:
    """Returns the arrays with their leading axis split into (groups, GROUP)."""
    return jax.tree.map(lambda x: x.reshape(-1, GROUP, *x.shape[1:]), tree)


def _ungrouped(tree: Any) -> Any:
    """Returns the arrays with their two leading axes merged."""
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), tree)
