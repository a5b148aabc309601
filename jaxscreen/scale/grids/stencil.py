"""A grid cost that depends only on the displacement, applied between tiles of bins.

All pairs of tiles at one offset share one block of the cost. Taking its row and column
effects out leaves a block with a small range, so those pairs form one matrix product that
cannot underflow; an offset whose block is still too wide is done entry by entry. Offsets
are skipped when the *absorbed* kernel is negligible on them. Truncating the bare kernel is
wrong, since scalings can outweigh it by dozens of orders of magnitude.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.exponential import gibbs
from jaxscreen.core.kernel import Gibbs, Lazy, Operator, allowed, support_only
from jaxscreen.core.rows import Carry, map_rows, rows_holding
from jaxscreen.core.sinkhorn import Answer, Method, Request
from jaxscreen.core.transport import Transport
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.control import PerPlatform, any_member, by_platform
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_log
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import pytree
from jaxscreen.scale.grids.base import OnGrid, cost_table
from jaxscreen.scale.grids.coarse import Coarsening
from jaxscreen.scale.grids.tiling import Tiling

_sum_lanes = partial(jnp.sum, axis=0)


class _Block(NamedTuple):
    """What is known of the cost between two tiles, for each offset or for one."""

    offset: Array
    least: Array
    by_target: Array  # with `by_source`, terms whose sum is at most the block
    by_source: Array
    rest: Array  # the most that they leave of it

    @classmethod
    def of(cls, tiling: Tiling, table: Array, offset: Array) -> "_Block":
        costs = jnp.minimum(tiling.block(table, offset), FORBIDDEN)
        lowest = jnp.min(costs, axis=0)
        by_source = jnp.where(lowest < FORBIDDEN, lowest, jnp.max(allowed(lowest)))
        by_target = jnp.min(costs - by_source, axis=1)
        rest = jnp.max(costs - by_source - by_target[:, None])
        return cls(offset, jnp.min(lowest), by_target, by_source, rest)


@pytree
class Stencil(OnGrid):
    """`C[i, j] = table[abs(i - j)]`, where i and j have an index for each axis."""

    table: Array
    blocks: _Block

    @classmethod
    def of(cls, sizes: tuple[int, ...], spacing: Array, cost: CostFunction) -> "Stencil":
        tiling = Tiling(sizes)
        table = cost_table(tiling.padded, spacing, cost)
        describe = jax.vmap(partial(_Block.of, tiling, lax.stop_gradient(table)))
        together = rows_holding(int(tiling.tile.prod()) ** 2)
        return cls(spacing, cost, sizes, table, map_rows(describe, (tiling.offsets,), together))

    @property
    def tiling(self) -> Tiling:
        return Tiling(self.sizes)

    @property
    def footprint(self) -> int:
        return self.shape[0] * int(self.tiling.tile.prod())

    def coarser(self, epsilon: Array) -> tuple[OnGrid, Array, Coarsening] | None:
        """With few tiles, a sweep takes as long as its offsets are many, whatever the bins."""
        return super().coarser(epsilon) if self.shape[0] > 2**14 else None

    def search(self, problem: Transport, request: Request, method: Method) -> Answer:
        """A relaxed plan stays local, while a larger epsilon would widen the kernel's reach."""
        if problem.rows.inverse_rho is not None:
            method = method._replace(first_share=method.first_share / 16)
        return super().search(problem, request, method)

    def at_empty_bins(self, potentials: Array, weights: Array, epsilon: Array) -> Array:
        """Sweeps skip those bins, so this is the other side's soft c-transform."""
        scores = (potentials + epsilon * safe_log(weights))[::-1]
        softmin = lax.map(lambda scores: self.softmin(scores, epsilon, 1), scores)
        return jnp.where(softmin < FORBIDDEN / 2, softmin, 0)

    def absorb(self, at: Gibbs) -> Operator:
        return Lazy(self.frozen(), at.on_support())

    def _costs(self, block: _Block) -> Array:
        return self.tiling.block(self.table, block.offset)

    def _over_offsets(
        self,
        step: Callable[[Carry, _Block, Array], Carry],
        start: Carry,
        merge: Callable[[Carry], Carry],
        active: Array | None = None,
    ) -> Carry:
        """Returns `step(carry, block, each target's source tile)` over the `active` offsets.

        By default, those are the ones with an allowed pair. An accelerator takes many offsets at
        once, each in a lane with a carry of its own. `merge` reduces the stacked carries.
        """
        active = any_member(~(self.blocks.least >= FORBIDDEN) if active is None else active)
        order = jnp.flatnonzero(active, size=active.size)
        count = jnp.sum(active)

        def visit(place: Array, carry: Carry) -> Carry:
            block = jax.tree.map(lambda x: x[order[place]], self.blocks)
            tiles = self.tiling.neighbours(block.offset)
            return step(carry, block, jnp.where(place < count, tiles, len(tiles)))

        def in_lanes(lanes: int) -> Carry:
            def advance(turn: Array, carry: Carry) -> Carry:
                if lanes == 1:
                    return visit(turn, carry)
                return jax.vmap(visit)(turn * lanes + jnp.arange(lanes), carry)

            @jax.checkpoint
            def if_active(turn: Array, carry: Carry) -> Carry:
                return lax.cond(turn * lanes < count, partial(advance, turn), lambda x: x, carry)

            carry = start
            if lanes > 1:
                carry = jax.tree.map(lambda x: lax.broadcast(x, (lanes,)), start)
            if self.is_frozen:
                carry = lax.fori_loop(0, -(-count // lanes), advance, carry)
            else:  # reverse mode needs a fixed length
                carry = lax.fori_loop(0, -(-active.size // lanes), if_active, carry)
            return merge(carry) if lanes > 1 else carry

        most = min(active.size, rows_holding(self.footprint).accelerator)
        return by_platform(in_lanes, PerPlatform(1, most))

    def _block_sums(
        self, block: _Block, sources: Array, values: Array, epsilon: Array, times_cost: bool = False
    ) -> Pair:
        """Returns `sum(exp((sources - costs) / epsilon) * values)` as `exp(top / epsilon) * sums`."""
        costs = self._costs(block)
        factor = allowed(costs) if times_cost else 1
        zero = jnp.zeros_like(epsilon)

        def by_product() -> Pair:
            gain = sources - block.by_source
            top = lax.stop_gradient(jnp.max(gain, axis=1, keepdims=True))
            inputs = gibbs(gain, -top, zero, epsilon)[..., None] * values
            matrix = gibbs(block.by_target[:, None], block.by_source, costs, epsilon) * factor
            return top - block.by_target, dot(inputs.mT, matrix.T).mT

        def by_entry() -> Pair:
            gain = jnp.maximum(sources[:, None] - costs, -FORBIDDEN)
            top = lax.stop_gradient(jnp.max(gain, axis=2))
            return top, dot(gibbs(gain, -top[..., None], zero, epsilon) * factor, values)

        wide = ~(block.rest < limits(costs).cap * epsilon)
        return lax.cond(any_member(wide), by_entry, by_product)

    def product(self, at: Gibbs, values: Array, times_cost: bool) -> Array:
        tiling = self.tiling
        sources = tiling.split(jnp.where(at.b > 0, at.g, -FORBIDDEN), -FORBIDDEN)
        targets = tiling.split(at.f, -FORBIDDEN)[:-1]
        columns = tiling.split(values.reshape(len(values), -1), 0)

        # A derivative can be large where the values are 0, so it may not judge by them.
        sizes = jnp.max(jnp.abs(columns), axis=2) if self.is_frozen else jnp.ones_like(sources)
        scores, epsilon = lax.stop_gradient((sources + at.epsilon * safe_log(sizes), at.epsilon))
        # Absorbed sums are about 1, or as much smaller as the values are.
        small = jnp.minimum(safe_log(jnp.sum(sizes)), 0)
        negligible = epsilon * (small + math.log(1e-2 * limits(epsilon).rounding))

        def highest(tiles: Array, by_target: Array | int = 0, by_source: Array | int = 0) -> Array:
            """Returns a bound on the exponents, at a cost of at least `by_target + by_source`."""
            bounds = jnp.max(targets - by_target, 1) + jnp.max(scores - by_source, 1)[tiles]
            return jnp.max(lax.stop_gradient(bounds), axis=-1)

        def add(total: Array, block: _Block, tiles: Array) -> Array:
            def added() -> Array:
                given = sources[tiles], columns[tiles], at.epsilon, times_cost
                top, sums = self._block_sums(block, *given)
                return total + gibbs(targets, top, 0 * epsilon, at.epsilon)[..., None] * sums

            # A closer bound, which allows for the slopes of the potentials within the tiles.
            needed = ~(highest(tiles, block.by_target, block.by_source) <= negligible)
            return lax.cond(any_member(needed), added, lambda: total)

        active = ~(highest(tiling.neighbours(tiling.offsets)) - self.blocks.least <= negligible)
        sums = self._over_offsets(add, jnp.zeros_like(columns[1:]), _sum_lanes, active)
        return tiling.join(sums).reshape(values.shape)

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        sources = self.tiling.split(jnp.maximum(potential, -FORBIDDEN), -FORBIDDEN)
        ones = jnp.ones_like(sources[1:, :, None])

        def add(carry: Array, block: _Block, tiles: Array) -> Array:
            top, sums = self._block_sums(block, sources[tiles], ones, epsilon)
            return merge(jnp.stack([carry, jnp.stack([top, sums[..., 0]])]))

        def merge(parts: Array) -> Array:
            """Returns the sum of several `(top, sums)`."""
            top = jnp.max(parts[:, 0], axis=0)
            factors = gibbs(parts[:, 0], -top, jnp.zeros_like(epsilon), epsilon)
            return jnp.stack([top, _sum_lanes(factors * parts[:, 1])])

        top, sums = self._over_offsets(add, jnp.stack([-FORBIDDEN * ones, ones])[..., 0], merge)
        return -self.tiling.join(top + epsilon * jnp.log(sums))

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        sources = self.tiling.split(potential, -jnp.inf)

        def lower(least: Array, block: _Block, tiles: Array) -> Array:
            costs = support_only(self._costs(block)) if support else self._costs(block)
            return jnp.minimum(least, jnp.min(costs - sources[tiles, None], axis=2))

        start = jnp.full_like(sources[1:], jnp.inf)
        return self.tiling.join(self._over_offsets(lower, start, partial(jnp.min, axis=0)))

    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> Pair:
        targets = self.tiling.split(u, 0)[:-1]
        sources = self.tiling.split(v, 0)

        def add(sums: Array, block: _Block, tiles: Array) -> Array:
            costs = self._costs(block)
            terms = jnp.stack([allowed(costs), costs >= FORBIDDEN]) * dot(targets.T, sources[tiles])
            return sums + jnp.sum(terms, axis=(1, 2))

        every = jnp.ones(self.blocks.least.shape, bool)
        cost, forbidden = self._over_offsets(add, jnp.zeros(2, u.dtype), _sum_lanes, every)
        return cost, forbidden
