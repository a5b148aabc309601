"""A pass over the pairs of tiles that matter."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.rows import rows_holding, scan_on_devices
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.control import PerPlatform
from jaxscreen.numerics.trees import select
from jaxscreen.scale.clouds.culling import Kept, Sources, keep
from jaxscreen.scale.clouds.ordering import GROUP, TILE

# From a tile of targets and some of its sources, to what it adds to each source, and its results.
Step = Callable[[Any, Any], tuple[Any, Any]]
Merge = Callable[[Array, Array], Array]

_CHUNK = 16  # source tiles at a time, where results can be merged
_WIDTHS = 9  # where they cannot: shapes are static, so sources are padded to one of these


class _Visit(NamedTuple):
    """Some target tiles with their sources. An accelerator has many, and takes them `together`."""

    step: Step
    kept: Kept
    counted: Array  # false for a tile that another visit has too
    targets: Any
    sources: Any

    def run(self, chosen: Array, counted: Array, tiles: Array, totals: Any) -> tuple[Any, Any]:
        """The totals after the chosen targets have met these source tiles, and their results."""

        def on_tile(own: Any, tiles: Array) -> tuple[Any, Any]:
            near = jax.tree.map(lambda x: gather(x, tiles).reshape(-1, *x.shape[2:]), self.sources)
            return self.step(own, near)

        given = jax.tree.map(lambda x: x[chosen], self.targets), tiles
        if len(chosen) > 1:
            added, results = jax.vmap(on_tile)(*given)
        else:  # a batch of one would hide from XLA that the products are with a vector
            found = on_tile(*jax.tree.map(lambda x: x[0], given))
            added, results = jax.tree.map(lambda x: x[None], found)
        tiles = jnp.where(
            (self.counted[chosen] & counted)[:, None], tiles, self.kept.tiles.shape[1]
        )

        def add(total: Array, new: Array) -> Array:
            return total.at[tiles].add(new.reshape(*tiles.shape, *total.shape[1:]))

        return jax.tree.map(add, totals, added), results

    def together(self, width: int) -> int:
        count = len(self.counted)
        return min(rows_holding(width * TILE**2).accelerator, count) if count > GROUP else 1

    def whole(self, state: Any) -> Any:
        """Each target meets all of its sources at once. A switch would run on one CPU thread."""
        count = self.kept.tiles.shape[1]
        steps = min(_WIDTHS, 1 + int(math.log(max(count / 12, 1), 1.6)))
        widths = np.unique(np.geomspace(count, min(count, 12), steps).round()).astype(int)
        kinds = jnp.sum(self.kept.number[:, None] > widths, axis=1)
        order, starts = jnp.argsort(kinds), jnp.sum(kinds < np.arange(len(widths) + 1)[:, None], 1)

        def advance(k: int, together: int, turn: Array, state: Any) -> Any:
            places = starts[k] + turn * together + jnp.arange(together)
            i = order[jnp.minimum(places, starts[k + 1] - 1)]
            totals, new = self.run(
                i, places < starts[k + 1], self.kept.tiles[i, : widths[k]], state[0]
            )
            return totals, jax.tree.map(lambda x, y: x.at[i].set(y), state[1], new)

        for k, together in enumerate(map(self.together, widths.tolist())):
            turns = -((starts[k] - starts[k + 1]) // together)
            state = lax.fori_loop(0, turns, partial(advance, k, together), state)
        return state

    def in_chunks(self, merge: Merge, state: Any) -> Any:
        count, together = len(self.counted), self.together(_CHUNK)

        def some(turn: Array, state: Any) -> Any:
            places = turn * together + jnp.arange(together)
            i = jnp.minimum(places, count - 1)
            lists = self.kept.tiles[i]

            def advance(k: Array, inner: Any) -> Any:
                tiles = lax.dynamic_slice_in_dim(lists, k * _CHUNK, _CHUNK, 1)
                totals, new = self.run(i, places < count, tiles, inner[0])
                return totals, select(k > 0, jax.tree.map(merge, inner[1], new), new)

            chunks = jnp.maximum(-(-jnp.max(self.kept.number[i]) // _CHUNK), 1)
            first = state[0], jax.tree.map(lambda x: x[i], state[1])
            totals, new = lax.fori_loop(0, chunks, advance, first)
            return totals, jax.tree.map(lambda x, y: x.at[i].set(y), state[1], new)

        return lax.fori_loop(0, -(-count // together), some, state)


def _flat(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), tree)


def _grouped(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.reshape(-1, GROUP, *x.shape[1:]), tree)


def visit(
    cost: CostFunction,
    step: Step,
    merge: Merge | None,
    bounds: Sources,
    points: Array,
    targets: Any,
    sources: Any,
) -> tuple[Any, Any, Array]:
    """Run `step` on every tile of targets. With `merge`, it gets their sources a few at a time.

    `points` are the targets', and like the pytrees `targets` and `sources` are split into tiles.
    Each source also has a last tile that adds nothing. The totals, the results and `Kept.skipped`
    come back in tiles.
    """
    count, first = len(bounds.tiles.centres), partial(jax.tree.map, lambda x: x[0])
    added, result = jax.eval_shape(step, first(targets), first(sources))

    def zeros(tiles: int, like: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((tiles, *x.shape), x.dtype), like)

    def groups(shared: Any, totals: Any, real: Array, points: Array, *leaves: Array) -> Any:
        choose = partial(keep, cost, shared[0])
        kept = _flat(jax.vmap(choose)(points)) if len(points) > 1 else choose(points[0])
        own = jax.tree.unflatten(jax.tree.structure(targets), _flat(leaves))
        some = _Visit(step, kept, jnp.repeat(real, GROUP), own, shared[1])
        state = totals, zeros(len(kept.number), result)
        totals, results = some.in_chunks(merge, state) if merge else some.whole(state)
        return totals, _grouped((results, kept.skipped))

    arrays = _grouped((jnp.swapaxes(points, 1, 2), *jax.tree.leaves(targets)))
    together = PerPlatform(1, max(2, rows_holding(GROUP * count * points.shape[-1]).accelerator))
    start = zeros(count + 1, added)
    totals, found = scan_on_devices(groups, start, arrays, together, points, (bounds, sources))
    return jax.tree.map(lambda x: x[:-1], totals), *_flat(found)
