"""A pass over the pairs of tiles that matter."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.geometry.costs import CostFunction
from jaxscreen.kernels.clouds.culling import Kept, Sources, keep
from jaxscreen.kernels.clouds.ordering import GROUP, TILE
from jaxscreen.kernels.rows import rows_holding, scan_on_devices
from jaxscreen.kernels.sketches.sparse import gather
from jaxscreen.numerics.control import PerPlatform, by_platform
from jaxscreen.numerics.trees import zeros_like_result

Step = Callable[[Any, Any], tuple[Any, Any]]


def _by_width(
    step: Step,
    widths: list[int],
    kept: Kept,
    counted: Array,
    targets: Any,
    sources: Any,
    state: Any,
) -> Any:
    """Run `step` on each target tile, and gather what it adds to the sources and its results.

    There is a loop per width, since XLA runs the branches of a switch on one CPU thread.
    """
    kinds = jnp.sum(kept.number[:, None] > np.array(widths), axis=1)
    order, starts = jnp.argsort(kinds), jnp.sum(kinds < np.arange(len(widths) + 1)[:, None], axis=1)

    def on_tile(tiles: Array, own: Any) -> tuple[Any, Any]:
        return step(
            own, jax.tree.map(lambda x: gather(x, tiles).reshape(-1, *x.shape[2:]), sources)
        )

    def run(k: int, state: Any, together: int) -> Any:
        def advance(turn: Array, state: Any) -> Any:
            (totals, results), places = state, starts[k] + turn * together + jnp.arange(together)
            i = order[jnp.minimum(places, starts[k + 1] - 1)]
            given = kept.tiles[i, : widths[k]], jax.tree.map(lambda x: x[i], targets)
            if together > 1:
                added, result = jax.vmap(on_tile)(*given)
            else:  # a batch of one would hide from XLA that the products are with a vector
                added, result = jax.tree.map(
                    lambda x: x[None], on_tile(*jax.tree.map(lambda x: x[0], given))
                )
            tiles = jnp.where(
                (counted[i] & (places < starts[k + 1]))[:, None], given[0], kept.tiles.shape[1]
            )
            totals = jax.tree.map(
                lambda x, new: x.at[tiles].add(new.reshape(*tiles.shape, *x.shape[1:])),
                totals,
                added,
            )
            return totals, jax.tree.map(lambda x, new: x.at[i].set(new), results, result)

        return lax.fori_loop(0, -((starts[k] - starts[k + 1]) // together), advance, state)

    for k, width in enumerate(widths):
        most = min(rows_holding(width * TILE**2).accelerator, len(kinds))
        state = by_platform(partial(run, k, state), PerPlatform(1, most))
    return state


def visit(
    cost: CostFunction,
    step: Step,
    bounds: Sources,
    points: Array,
    targets: Any,
    sources: Any,
    growth: float,
) -> tuple[Any, Any, Array]:
    """Run `step(target tile, its sources) -> (additions to the sources, results)` on every tile.

    `points` are the targets', and like the pytrees `targets` and `sources` are split into tiles.
    Each source also has a last tile that adds nothing. Shapes are static, so the kept tiles are
    padded to one of a few widths, each `growth` times the one before. The totals, the results and
    `Kept.skipped` come back in tiles.
    """
    count, dimension = len(bounds.tiles.centres), points.shape[-1]
    # Each width is compiled apart, so beyond the usual ones they grow faster.
    usual = min(count, 256)
    narrow = usual / growth ** np.arange(math.log(max(usual / 12, 1), growth) + 1e-9)
    widths = np.unique(
        np.ceil([*narrow, *(count / 2.5 ** np.arange(math.log(count / usual, 2.5)))])
    )
    one = partial(jax.tree.map, lambda x: x[0])
    added, result = zeros_like_result(lambda: step(one(targets), one(sources)))
    start = jax.tree.map(lambda x: jnp.zeros((count + 1, *x.shape), x.dtype), added)

    def groups(
        shared: Any, totals: Any, real: Array, points: Array, *leaves: Array
    ) -> tuple[Any, Any]:
        kept = (
            jax.vmap(partial(keep, cost, shared[0]))(points)
            if len(points) > 1
            else keep(cost, shared[0], points[0])
        )
        flat = lambda x: x.reshape(-1, *x.shape[2:])  # noqa: E731
        kept = jax.tree.map(flat, kept) if len(points) > 1 else kept
        own = jax.tree.unflatten(jax.tree.structure(targets), map(flat, leaves))
        results = jax.tree.map(lambda x: jnp.zeros((len(kept.number), *x.shape), x.dtype), result)
        counted = jnp.repeat(real, GROUP)
        totals, results = _by_width(
            step, widths.astype(int).tolist(), kept, counted, own, shared[1], (totals, results)
        )
        return totals, jax.tree.map(
            lambda x: x.reshape(-1, GROUP, *x.shape[1:]), (results, kept.skipped)
        )

    arrays = jnp.swapaxes(points, 1, 2), *jax.tree.leaves(targets)
    arrays = tuple(x.reshape(-1, GROUP, *x.shape[1:]) for x in arrays)
    together = PerPlatform(1, rows_holding(GROUP * count * TILE * dimension).accelerator)
    totals, found = scan_on_devices(groups, start, arrays, together, points, (bounds, sources))
    results, skipped = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)
    return jax.tree.map(lambda x: x[:-1], totals), results, skipped
