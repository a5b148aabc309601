"""A grid cost that depends only on the displacement, applied between tiles of bins.

All pairs of tiles at one offset share one block of the cost. Taking its row and column
effects out leaves a block with a small range, so those pairs form one matrix product that
cannot underflow; an offset whose block is still too wide is done entry by entry. Offsets
are skipped when the *absorbed* kernel is negligible on them. Truncating the bare kernel is
wrong, since scalings can outweigh it by dozens of orders of magnitude.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core import sinkhorn
from jaxscreen.core.exponential import gibbs
from jaxscreen.core.kernel import Gibbs, Lazy, Operator, allowed, support_only
from jaxscreen.core.rows import Carry, map_rows, rows_holding
from jaxscreen.core.scales import scattered
from jaxscreen.core.sinkhorn import Answer, Method, Request
from jaxscreen.core.transport import Transport
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.control import PerPlatform, any_member, by_platform
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_log
from jaxscreen.numerics.sums import dot, moments
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.scale.grids.base import OnGrid
from jaxscreen.scale.grids.coarse import Coarsening
from jaxscreen.scale.grids.tiling import Tiling
from jaxscreen.scale.search import from_coarse


def _with_spare(tiles: Array, fill: float) -> Array:
    """One more tile, which stands for everything outside the grid."""
    return jnp.concatenate([tiles, jnp.full_like(tiles[:1], fill)])


def _sum_lanes(carries: Carry) -> Carry:
    return jax.tree.map(partial(jnp.sum, axis=0), carries)


class _Block(NamedTuple):
    """What is known of the cost between two tiles, for each offset or for one."""

    least: Array
    by_target: Array  # with `by_source`, terms whose sum is at most the block
    by_source: Array
    rest: Array  # the most that they leave of it

    @classmethod
    def of(cls, block: Array) -> "_Block":
        block = jnp.minimum(block, FORBIDDEN)
        by_source = jnp.min(block, axis=0)
        least = jnp.min(by_source)
        by_source = jnp.where(by_source < FORBIDDEN, by_source, jnp.max(allowed(by_source)))
        by_target = jnp.min(block - by_source, axis=1)
        return cls(least, by_target, by_source, jnp.max(block - by_source - by_target[:, None]))


@pytree
class Stencil(OnGrid):
    """`C[i, j] = table[j - i]`, for a table that is even in the displacement."""

    table: Array  # flat, over all displacements up to the tiling's reach
    known: _Block
    spacing: Array
    cost: CostFunction
    sizes: tuple[int, ...] = static()
    is_coarse: bool = static(default=False)
    in_loop: bool = static(default=False)  # not differentiated, so loops may have any length

    truncates = True

    @classmethod
    def of(cls, sizes: tuple[int, ...], spacing: Array, cost: CostFunction) -> "Stencil":
        tiling = Tiling(sizes)
        steps = jnp.indices(tuple(2 * tiling.reach + 1)).reshape(len(sizes), -1).T - tiling.reach
        points = steps.astype(spacing.dtype) * spacing
        table = jax.vmap(cost, (None, 0))(jnp.zeros_like(points[0]), points).astype(spacing.dtype)
        known = jax.vmap(lambda offset: _Block.of(tiling.block(lax.stop_gradient(table), offset)))
        offsets, each = jnp.asarray(tiling.offsets, jnp.int32), int(tiling.tile.prod()) ** 2
        return cls(table, map_rows(known, (offsets,), rows_holding(each)), spacing, cost, sizes)

    @property
    def tiling(self) -> Tiling:
        return Tiling(self.sizes)

    @property
    def footprint(self) -> int:
        return self.shape[0] * int(self.tiling.tile.prod())

    def frozen(self) -> Self:
        return replace(super().frozen(), in_loop=True)

    def coarser(self, epsilon: Array) -> tuple[OnGrid, Array, Coarsening] | None:
        """With few tiles, a sweep takes as long as its offsets are many, whatever the bins."""
        return super().coarser(epsilon) if self.shape[0] > 2**14 else None

    def search(self, problem: Transport, request: Request, method: Method) -> Answer:
        """A relaxed plan stays local, while a larger epsilon would widen the kernel's reach."""
        if problem.rows.inverse_rho is not None:
            method = method._replace(first_share=method.first_share / 16)
        coarse = self.coarse(problem.rows.shares, problem.columns.shares, problem.epsilon)
        return sinkhorn.solve(problem, from_coarse(problem, request, coarse), method)

    def _over_offsets(
        self,
        active: Array,
        step: Callable[[Carry, Callable[[], Array], _Block, Array], Carry],
        start: Carry,
        merge: Callable[[Carry], Carry],
    ) -> Carry:
        """Fold `step(carry, get_costs, known, source tile per target)` over the active offsets.

        An accelerator takes many offsets at once, each in a lane with a carry of its own. `merge`
        reduces the stacked carries.
        """
        tiling, count = self.tiling, active.size
        offsets, active = jnp.asarray(tiling.offsets, jnp.int32), any_member(active)
        order, number = jnp.flatnonzero(active, size=count), jnp.sum(active)

        def visit(carry: Carry, place: Array) -> Carry:
            offset = offsets[order[place]]
            return step(
                carry,
                partial(tiling.block, self.table, offset),
                jax.tree.map(lambda x: x[order[place]], self.known),
                jnp.where(place < number, tiling.neighbours(offset), tiling.counts.prod()),
            )

        def fold(advance: Callable[[Array, Carry], Carry], start: Carry, lanes: int) -> Carry:
            if self.in_loop:
                return lax.fori_loop(0, -(-number // lanes), advance, start)

            @jax.checkpoint
            def maybe(carry: Carry, k: Array) -> tuple[Carry, None]:
                return lax.cond(k * lanes < number, lambda: advance(k, carry), lambda: carry), None

            return lax.scan(maybe, start, jnp.arange(-(-count // lanes)))[0]

        def in_lanes(lanes: int) -> Carry:
            if lanes == 1:
                return fold(lambda k, carry: visit(carry, k), start, 1)
            starts = jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *x.shape)), start)
            return merge(
                fold(
                    lambda k, carry: jax.vmap(visit)(carry, k * lanes + jnp.arange(lanes)),
                    starts,
                    lanes,
                )
            )

        return by_platform(
            in_lanes, PerPlatform(1, min(count, rows_holding(self.footprint).accelerator))
        )

    @staticmethod
    def _partial_sums(
        block: Array, known: _Block, sources: Array, values: Array, epsilon: Array, times_cost: bool
    ) -> tuple[Array, Array]:
        """`sum_j exp((sources - block) / epsilon) * values` as `exp(top / epsilon) * sums`."""
        zero, price = jnp.zeros_like(epsilon), allowed(block) if times_cost else 1
        _, by_target, by_source, rest = known
        wide = ~(rest < limits(block).cap * epsilon)

        def as_product() -> tuple[Array, Array]:
            top = lax.stop_gradient(jnp.max(sources - by_source, axis=1, keepdims=True))
            inputs = gibbs(sources - by_source, -top, zero, epsilon)[..., None] * values
            matrix = gibbs(by_target[:, None], by_source, block, epsilon) * price
            sums = dot(jnp.swapaxes(inputs, 1, 2).reshape(-1, len(matrix)), matrix.T)
            return top - by_target, jnp.swapaxes(sums.reshape(len(top), -1, len(matrix)), 1, 2)

        def by_entry() -> tuple[Array, Array]:
            gain = jnp.maximum(sources[:, None, :] - block, -FORBIDDEN)
            top = lax.stop_gradient(jnp.max(gain, axis=2))
            return top, dot(gibbs(gain, -top[..., None], zero, epsilon) * price, values)

        return lax.cond(any_member(wide), by_entry, as_product)

    def sum_inside(
        self, at: Gibbs, values: Array, inside: Array, axis: int, times_cost: bool
    ) -> Array:
        tiling, epsilon = self.tiling, at.epsilon
        source, target, weights = (at.g, at.f, at.b) if axis else (at.f, at.g, at.a)
        sources = _with_spare(
            tiling.split(jnp.where(inside, source, -FORBIDDEN), -FORBIDDEN), -FORBIDDEN
        )
        values, targets = _with_spare(tiling.split(values, 0), 0), tiling.split(target, -FORBIDDEN)

        # A derivative can be large where the values are 0, so only the loop may judge by them.
        sizes = jnp.max(jnp.abs(values), axis=2) if self.in_loop else jnp.ones_like(sources)
        sizes, demand, unit = lax.stop_gradient((sizes, targets, epsilon))
        supply = lax.stop_gradient(sources) + unit * safe_log(sizes)
        # Absorbed sums are about 1, or as much smaller as the vector is.
        small = jnp.minimum(
            safe_log(jnp.sum(sizes)) - safe_log(lax.stop_gradient(weights).sum(), 0.0), 0
        )
        negligible = unit * (small + math.log(1e-2 * limits(unit).rounding))
        everyone = tiling.neighbours(jnp.asarray(tiling.offsets, jnp.int32))
        bounds = jnp.max(jnp.max(demand, axis=1) + jnp.max(supply, axis=1)[everyone], axis=1)
        active = ~(bounds - self.known.least <= negligible)

        def add(total: Array, block: Callable[[], Array], known: _Block, tiles: Array) -> Array:
            def summed() -> Array:
                top, sums = self._partial_sums(
                    block(), known, sources[tiles], values[tiles], epsilon, times_cost
                )
                return total + gibbs(targets, top, jnp.zeros_like(top), epsilon)[..., None] * sums

            # A closer bound, which allows for the slopes of the potentials within the tiles.
            _, by_target, by_source, _ = known
            bound = jnp.max(demand - by_target, axis=1) + jnp.max(supply - by_source, axis=1)[tiles]
            return lax.cond(any_member(~(jnp.max(bound) <= negligible)), summed, lambda: total)

        return tiling.join(self._over_offsets(active, add, jnp.zeros_like(values[1:]), _sum_lanes))

    def absorb(self, at: Gibbs) -> Operator:
        return Lazy(self, at.on_support())

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        sources = _with_spare(
            self.tiling.split(jnp.maximum(potential, -FORBIDDEN), -FORBIDDEN), -FORBIDDEN
        )
        zero = jnp.zeros_like(epsilon)

        def add(carry: Pair, block: Callable[[], Array], known: _Block, tiles: Array) -> Pair:
            top, sums = self._partial_sums(
                block(), known, sources[tiles], jnp.ones_like(sources[1:, :, None]), epsilon, False
            )
            highest = jnp.maximum(carry[0], top)
            kept, new = (gibbs(x, -highest, zero, epsilon) for x in (carry[0], top))
            return highest, kept * carry[1] + new * sums[..., 0]

        def merge(lanes: Pair) -> Pair:
            highest = jnp.max(lanes[0], axis=0)
            return highest, _sum_lanes(gibbs(lanes[0], -highest, zero, epsilon) * lanes[1])

        start = jnp.full_like(sources[1:], -FORBIDDEN), jnp.ones_like(sources[1:])
        top, sums = self._over_offsets(~(self.known.least >= FORBIDDEN), add, start, merge)
        return -self.tiling.join(top + epsilon * jnp.log(sums))

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        sources = _with_spare(self.tiling.split(potential, -jnp.inf), -jnp.inf)

        def lower(least: Array, block: Callable[[], Array], _: _Block, tiles: Array) -> Array:
            cost = support_only(block()) if support else block()
            return jnp.minimum(least, jnp.min(cost - sources[tiles][:, None, :], axis=2))

        start = jnp.full_like(sources[1:], jnp.inf)
        return self.tiling.join(
            self._over_offsets(
                ~(self.known.least >= FORBIDDEN), lower, start, partial(jnp.min, axis=0)
            )
        )

    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> tuple[Array, Array]:
        targets, sources = self.tiling.split(u, 0), _with_spare(self.tiling.split(v, 0), 0)

        def add(sums: Pair, costs: Callable[[], Array], _: _Block, tiles: Array) -> Pair:
            block, mass = costs(), dot(targets.T, sources[tiles])
            return sums[0] + jnp.sum(mass * allowed(block)), sums[1] + jnp.sum(
                mass * (block >= FORBIDDEN)
            )

        zero = jnp.zeros((), u.dtype)
        return self._over_offsets(
            jnp.ones(self.known.least.shape, bool), add, (zero, zero), _sum_lanes
        )

    def _position(self, bins: Array) -> Array:
        return self.tiling.flat(jnp.stack(jnp.unravel_index(bins, self.sizes), axis=-1))

    def rows(self, rows: Array) -> Array:
        steps = self._position(jnp.arange(self.shape[0])) - self._position(rows)[:, None]
        return self.table[self.table.size // 2 + steps]

    def probe(self, a: Array, b: Array) -> Array:
        rows, columns = (self._position(jnp.asarray(x)) for x in scattered(*self.shape))
        return self.table[self.table.size // 2 + jnp.append(columns - rows, 0)]

    def spread(self, rows: Array, columns: Array, ceiling: Array | float) -> Array:
        reach = self.tiling.reach
        steps = jnp.indices(tuple(2 * reach + 1)).reshape(len(reach), -1).T - reach
        pairs = jnp.prod(
            jnp.maximum(np.array(self.sizes) - jnp.abs(steps), 0).astype(self.table.dtype), axis=1
        )
        return moments(self.table, pairs * (self.table < FORBIDDEN), 0)[2]
