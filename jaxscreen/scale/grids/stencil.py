"""A grid cost that depends only on the displacement, applied between tiles of bins.

With `C[i, j] = table[abs(i - j)]`, all pairs of tiles at one offset share one block of the cost.
That block is written as

    block[t, s] = by_target[t] + by_source[s] + remainder[t, s],

and the first two terms go into the potentials. The remainder usually has a small range, so those
pairs form one matrix product that cannot underflow. An offset whose remainder is too wide is summed
entry by entry.

Offsets are skipped when the *absorbed* kernel is negligible on them. Truncating the bare kernel is
wrong, since scalings can outweigh it by dozens of orders of magnitude.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.kernel import Gibbs, Lazy, Operator, allowed, support_only
from jaxscreen.core.rows import map_rows, rows_holding
from jaxscreen.core.sinkhorn import Answer, Method, Request
from jaxscreen.core.transport import Transport
from jaxscreen.device import profile
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.control import any_member
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_log
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import exportable, pytree, static
from jaxscreen.scale.grids.base import OnGrid, Sizes, cost_table
from jaxscreen.scale.grids.tiling import Tiling, lattice

_TILE_BINS = 64  # larger tiles make larger matrix products, but skip less and have wider ranges
# Up to this many bins there is no coarse start, since the number of offsets sets a sweep's time.
_MOST_BINS_ALONE = 2**14
# A relaxed problem starts at an epsilon this many times lower. Its plan stays local, while a larger
# epsilon would widen the kernel's reach.
_RELAXED_COOLING = 16
_SKIPPED_SHARE = 1e-2  # of a rounding error; an offset whose terms are all smaller is skipped


def _tiling(sizes: Sizes) -> Tiling:
    """Returns tiles of about `_TILE_BINS` bins, with equal sides where the grid allows."""
    side = max(2, round(_TILE_BINS ** (1 / max(1, sum(k > 1 for k in sizes)))))
    return Tiling(sizes, tuple(min(k, side) for k in sizes))


def _costs(tiling: Tiling, table: Array, offset: Array) -> Array:
    """Returns the costs between two tiles at this offset."""
    index = jnp.zeros((), offset.dtype)
    for k, inside in enumerate(lattice(tiling.factors).T):
        steps = offset[k] * tiling.factors[k] + inside - inside[:, None]
        index = index * table.shape[k] + jnp.abs(steps)
    return gather(table.ravel(), index)


@exportable
class _Block(NamedTuple):
    """What is known of the cost between two tiles, for each offset or for one."""

    offset: Array  # in tiles, along each axis
    least: Array  # the block's least cost
    by_target: Array  # with `by_source`, terms whose sum is at most the block
    by_source: Array
    rest: Array  # the most that they leave of it


@pytree
class Stencil(OnGrid):
    """`C[i, j] = table[abs(i - j)]`, where i and j have an index for each axis."""

    tiling: Tiling = static()
    table: Array
    blocks: _Block

    @classmethod
    def of(cls, sizes: Sizes, spacing: Array, cost: CostFunction) -> "Stencil":
        tiling = _tiling(sizes)
        table = cost_table(tuple(tiling.padded), spacing, cost)

        def describe(offset: Array) -> _Block:
            costs = jnp.minimum(_costs(tiling, lax.stop_gradient(table), offset), FORBIDDEN)
            lowest = jnp.min(costs, axis=0)
            by_source = jnp.where(lowest < FORBIDDEN, lowest, jnp.max(allowed(lowest)))
            by_target = jnp.min(costs - by_source, axis=1)
            rest = jnp.max(costs - by_source - by_target[:, None])
            return _Block(
                offset=offset,
                least=jnp.min(lowest),
                by_target=by_target,
                by_source=by_source,
                rest=rest,
            )

        farthest = np.array(tiling.counts, np.int32) - 1
        offsets = jnp.asarray(lattice(2 * farthest + 1) - farthest)
        blocks = map_rows(jax.vmap(describe), (offsets,), rows_holding(_TILE_BINS**2))
        return cls(spacing, cost, sizes, tiling, table, blocks)

    @property
    def footprint(self) -> int:
        return self.shape[0] * _TILE_BINS

    @property
    def work(self) -> int:
        return math.prod(self.shape)

    def coarser(self, epsilon: Array) -> tuple[OnGrid, Array, Tiling] | None:
        return super().coarser(epsilon) if self.shape[0] > _MOST_BINS_ALONE else None

    def search(self, problem: Transport, request: Request, method: Method) -> Answer:
        """Returns the answer, from a lower first epsilon if the problem is relaxed."""
        if problem.rows.inverse_rho is not None:
            method = method._replace(first_share=method.first_share / _RELAXED_COOLING)
        return super().search(problem, request, method)

    def at_empty_bins(self, potentials: Array, weights: Array, epsilon: Array) -> Array:
        """Returns each side's soft c-transform of the other, since sweeps skip the empty bins."""
        scores = (potentials + epsilon * safe_log(weights))[::-1]
        return allowed(lax.map(lambda scores: self.softmin(scores, epsilon, 1), scores))

    def absorb(self, at: Gibbs) -> Operator:
        return Lazy(self.frozen(), at.on_support())

    def _neighbours(self, offset: Array) -> Array:
        """Returns for each tile the one at `offset` from it, or else the spare one."""
        counts = self.tiling.counts
        moved = offset[..., None, :] + lattice(counts)
        inside = jnp.all((moved >= 0) & (moved < np.array(counts)), axis=-1)
        index = jnp.ravel_multi_index(jnp.unstack(moved, axis=-1), counts, mode="clip")
        return jnp.where(inside, index, math.prod(counts))

    def _over_offsets(
        self, step: Callable[..., Array], start: Array, merge: Callable, active: Array
    ) -> Array:
        """Returns the fold of `step(carry, block, source_tiles)` over the `active` offsets.

        `source_tiles` has the source tile of each target tile. An accelerator takes many offsets at
        once, each in a lane with a carry of its own. `merge(carries, axis)` reduces those.
        """
        active = any_member(active)
        order = jnp.flatnonzero(active, size=active.size)
        count = jnp.sum(active)

        def visit(place: Array, carry: Array) -> Array:
            block = jax.tree.map(lambda x: x[order[place]], self.blocks)
            tiles = self._neighbours(block.offset)
            return step(carry, block, jnp.where(place < count, tiles, len(tiles)))

        lanes = min(active.size, rows_holding(self.footprint), profile().lanes)

        def advance(turn: Array, carry: Array) -> Array:
            return jax.vmap(visit)(turn * lanes + jnp.arange(lanes), carry)

        @jax.checkpoint
        def if_active(turn: Array, carry: Array) -> Array:
            return lax.cond(turn * lanes < count, partial(advance, turn), lambda x: x, carry)

        # Reverse mode needs a loop of fixed length, and a short one spares a GPU its waits.
        fixed = not self.is_frozen or active.size <= lanes * profile().steps_per_wait
        turns, body = (active.size, if_active) if fixed else (count, advance)
        return merge(lax.fori_loop(0, -(-turns // lanes), body, lax.broadcast(start, [lanes])), 0)

    def product(self, at: Gibbs, values: Array, times_cost: bool) -> Array:
        tiling = self.tiling
        epsilon = at.epsilon
        sources = tiling.split(at.on_support().g, -FORBIDDEN)
        targets = tiling.split(at.f, -FORBIDDEN)[:-1]
        columns = jax.vmap(tiling.split, 1)(at.weigh(values, 1))
        scores = lax.stop_gradient(sources + epsilon * safe_log(tiling.split(at.b)))
        # Absorbed sums are near 1, so this bound on a term is also one on its share.
        negligible = epsilon * math.log(_SKIPPED_SHARE * limits(epsilon).rounding)

        def sums(block: _Block, tiles: Array) -> Array:
            """Returns the sums over the source tiles at one offset."""
            costs = _costs(tiling, self.table, block.offset)
            factor = allowed(costs) if times_cost else 1

            def by_product() -> Array:
                gain = sources[tiles] - block.by_source
                top = jnp.max(gain, axis=1, keepdims=True)
                inputs = gibbs(gain, -top, 0, epsilon) * columns[:, tiles]
                matrix = gibbs(block.by_target[:, None], block.by_source, costs, epsilon) * factor
                return gibbs(targets, top, block.by_target, epsilon) * dot(inputs, matrix.T)

            def by_entry() -> Array:
                entries = gibbs(targets[..., None], sources[tiles, None], costs, epsilon) * factor
                return dot(entries, columns[:, tiles].transpose(1, 2, 0)).transpose(2, 0, 1)

            wide = ~(block.rest < limits(costs).cap * epsilon)
            return lax.cond(any_member(wide), by_entry, by_product)

        def add(total: Array, block: _Block, tiles: Array) -> Array:
            """Returns `total` plus the sums at one offset, unless they are negligible."""
            # A closer bound, which allows for the slopes of the potentials within the tiles.
            by_target = jnp.max(targets - block.by_target, 1)
            by_source = jnp.max(scores - block.by_source, 1)
            needed = any_member(~(jnp.max(by_target + by_source[tiles]) <= negligible))
            return lax.cond(needed, lambda: total + sums(block, tiles), lambda: total)

        # A first bound on each offset's terms, from the largest potentials and the least cost.
        highest = jnp.max(targets, 1) + jnp.max(scores, 1)[self._neighbours(self.blocks.offset)]
        active = ~(jnp.max(highest, 1) - self.blocks.least <= negligible)
        total = self._over_offsets(add, jnp.zeros_like(columns[:, 1:]), jnp.sum, active)
        return jax.vmap(tiling.join)(total).reshape(len(total), -1).T

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        """Returns the soft minimum, as the hard one corrected by a product that it stabilises."""
        least = self.frozen().minimum(lax.stop_gradient(potential), axis)
        reachable = ~(least >= FORBIDDEN / 2)
        g = jnp.maximum(potential, -FORBIDDEN)
        ones = jnp.ones_like(g)
        at = Gibbs(jnp.where(reachable, least, -FORBIDDEN), g, epsilon, ones, ones)
        return least - epsilon * safe_log(self.apply(at, ones, 1), 0.0)

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        sources = self.tiling.split(potential, -jnp.inf)

        def lower(least: Array, block: _Block, tiles: Array) -> Array:
            costs = _costs(self.tiling, self.table, block.offset)
            costs = support_only(costs) if support else costs
            return jnp.minimum(least, jnp.min(costs - sources[tiles, None], axis=2))

        start = jnp.full_like(sources[1:], jnp.inf)
        least = self._over_offsets(lower, start, jnp.min, ~(self.blocks.least >= FORBIDDEN))
        return self.tiling.join(least).ravel()

    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> Pair:
        targets = self.tiling.split(u)[:-1]
        sources = self.tiling.split(v)

        def add(sums: Array, block: _Block, tiles: Array) -> Array:
            costs = _costs(self.tiling, self.table, block.offset)
            terms = jnp.stack([allowed(costs), costs >= FORBIDDEN]) * dot(targets.T, sources[tiles])
            return sums + jnp.sum(terms, axis=(1, 2))

        every = jnp.ones_like(self.blocks.least, bool)
        cost, forbidden = self._over_offsets(add, jnp.zeros(2, u.dtype), jnp.sum, every)
        return cost, forbidden
