"""A cloud in a few dimensions, on which no operation visits all pairs.

Each product bounds the tiles anew, so no mask can go stale.
"""

import math
from collections.abc import Callable
from dataclasses import field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxscreen.core.blocks import Formula, log_sum
from jaxscreen.core.dense import Dense
from jaxscreen.core.kernel import Gibbs, Operator, Products, Respond
from jaxscreen.core.sinkhorn import Request
from jaxscreen.core.streamed import Streamed
from jaxscreen.core.transport import Transport
from jaxscreen.geometry.costs import CostFunction, is_convex
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.derivative import linear_map, with_derivative
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_divide, safe_log
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.numerics.sums import along, dot, total, totals
from jaxscreen.numerics.trees import pytree
from jaxscreen.scale.clouds import sketched
from jaxscreen.scale.clouds.culling import Bounds, between
from jaxscreen.scale.clouds.draws import Draws, priorities
from jaxscreen.scale.clouds.ordering import TILE, Tiles, tiles_of
from jaxscreen.scale.clouds.sketch import Sketch
from jaxscreen.scale.clouds.sketched import Sketched, Sketching
from jaxscreen.scale.clouds.visiting import CHUNK, Neighbours, OnTile, visit
from jaxscreen.scale.search import solve_coarse

_MOST_DIMENSIONS = 4

# What a pass takes from the targets or the sources, with an entry for each point in every array.
# The "points" are one array per coordinate, which keeps each contiguous in a block.
Operand = dict[str, Any]


@pytree
class Tiled(Sketched):
    """A cloud whose passes skip the pairs of tiles that are proven not to matter."""

    tiles: tuple[Tiles, Tiles] = field(kw_only=True)
    budget: Array = field(kw_only=True)  # the share of each sum that may be skipped

    @staticmethod
    def suits(kernel: Streamed) -> bool:
        few = kernel.x.shape[1] <= _MOST_DIMENSIONS
        return few and is_convex(kernel.cost) and min(kernel.shape) >= 8 * TILE

    @classmethod
    def of(cls, x: Array, y: Array, cost: CostFunction) -> "Tiled":
        rows = tiles_of(lax.stop_gradient(x))
        columns = rows if y is x else tiles_of(lax.stop_gradient(y))
        budget = jnp.full((), limits(x).rounding, x.dtype)
        return cls(x, y, cost, tiles=(rows, columns), budget=budget)

    @property
    def footprint(self) -> int:
        return math.prod(self.shape)  # members of a batch would wait for each other's tiles

    def within(self, tol: Array) -> Self:
        return replace(self, budget=jnp.minimum(tol / 8, 1e-4))

    def _clusters(self, tiles: Tiles, points: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Returns the centres and weights of clusters, and the usual cost of a point to its own."""
        size = 2 ** max(2, math.ceil(math.log2(tiles.order.size / sketched.MOST_COARSE)))
        # Each tiled problem is a copy of the solver, which larger clusters are worth saving.
        size = size if size <= 32 else 16
        centres, masses = tiles.clusters(points, weights, size)
        costs = jax.vmap(self.cost)(points, gather(centres, tiles.slots // size))
        # A geometric mean is not set by a few outliers.
        logs = safe_log(jnp.where(weights > 0, costs, 0), limits(costs).low)
        # Outliers stand for themselves, and no longer pull at their clusters' centres.
        far, rest = sketched.outliers(costs, weights)
        centres, masses = tiles.clusters(points, rest, size)
        centres = jnp.vstack([centres, points[far]])
        return centres, jnp.append(masses, weights[far]), jnp.exp(total(weights * logs))

    def coarse_start(self, problem: Transport, request: Request) -> tuple[Pair, Array]:
        """Solves between clusters of neighbours, at an epsilon as wide as they are."""
        x, a, x_width = self._clusters(self.tiles[0], self.x, problem.rows.shares)
        y, b, y_width = self._clusters(self.tiles[1], self.y, problem.columns.shares)
        epsilon = jnp.maximum(problem.epsilon, jnp.maximum(x_width, y_width))
        streamed = Streamed(x, y, self.cost)
        large = len(x) * len(y) > 2 * sketched.MOST_COARSE**2 and Tiled.suits(streamed)
        kernel = Tiled.of(x, y, self.cost) if large else Dense(streamed.matrix())

        def extended(axis: int, centres: Array, potential: Array, weights: Array) -> Array:
            own = self.facing(axis)
            mixed = Streamed(own.x, centres, self.cost)
            if isinstance(kernel, Tiled):
                mixed = replace(own, y=centres, tiles=(own.tiles[0], kernel.tiles[axis]))
            return mixed.softmin(potential + epsilon * safe_log(weights), epsilon, 1)

        f, g = solve_coarse(problem, request, kernel.frozen(), epsilon, (a, b), sketched.COARSE)
        return (extended(1, y, g, b), extended(0, x, f, a)), epsilon

    def facing(self, axis: int) -> Self:
        """Returns it with the side that `axis` sums over as the columns. The cost is symmetric."""
        return self if axis else replace(self, x=self.y, y=self.x, tiles=self.tiles[::-1])

    def visit(
        self,
        on_tile: OnTile,
        at: Gibbs,
        targets: Any,
        sources: Any,
        totals: Any = None,
        sizes: Array | float = 1.0,
    ) -> tuple[Any, Any]:
        """Returns `visiting.visit` on whole arrays, for the kernel at `at` times such `sizes`.

        Spare sources hold 0. Light columns are judged as if they had average weight, so that they
        get their sums. `Draws` stay in tiles, where neighbouring rows read the same columns.
        """
        rows, columns = self.tiles

        def scores(weights: Array) -> Array:
            logs = at.g + at.epsilon * safe_log(sizes * weights)
            return columns.split(jnp.maximum(logs, -FORBIDDEN), -FORBIDDEN)

        def with_spare_tile(x: Array) -> Array:
            tiled = columns.split(x, 0)
            return jnp.concatenate([tiled, jnp.zeros_like(tiled[:1])])

        def joined(result: Any) -> Any:
            return result if isinstance(result, Draws) else rows.join(result)

        raised = jnp.maximum(at.b, total(at.b) / at.b.size)
        points = columns.split(self.y)
        bounds = Bounds.of(self.cost, points, scores(at.b), scores(raised), at.epsilon, self.budget)
        totals = jax.tree.map(lambda x: jnp.zeros_like(columns.split(x)), totals)
        sources = jax.tree.map(with_spare_tile, sources)
        totals, results = visit(on_tile, totals, rows, self.x, (bounds, targets, sources))
        results = jax.tree.map(joined, results, is_leaf=lambda x: isinstance(x, Draws))
        return jax.tree.map(columns.join, totals), results

    def operands(self, at: Gibbs, vector: Array) -> tuple[Operand, Operand]:
        """Returns the targets and the sources of `K @ (b * vector)`."""
        targets = {"points": list(self.x.T), "f": at.f, "epsilon": jnp.full_like(at.f, at.epsilon)}
        return targets, {"points": list(self.y.T), "g": at.g, "values": at.weigh(vector, 1)}

    def costs(self, target: Operand, source: Operand) -> Array:
        return between(self.cost, jnp.stack(target["points"]), jnp.stack(source["points"]))

    def block(self, target: Operand, source: Operand, formula: Formula = gibbs) -> Array:
        costs = self.costs(target, source)
        return formula(target["f"][:, None], source["g"], costs, target["epsilon"][:, None])

    def product(self, at: Gibbs, vector: Array, axis: int, formula: Formula) -> Array:
        kernel = self.facing(axis)
        at = at.facing(axis)
        return _product(formula, *lax.stop_gradient((kernel, at)), *kernel.operands(at, vector))

    @partial(jax.jit, static_argnums=1)
    def _reduced(self, reduce: Callable[..., Array], potential: Array, epsilon: Array) -> Array:
        """Returns `-reduce(potential - C, epsilon, 1)`, for a maximum or a soft one."""
        ones = jnp.ones_like(potential)
        at = Gibbs(self.x[:, 0], potential, epsilon, ones, ones)

        def on_tile(_: None, target: Operand, near: Neighbours) -> tuple[None, Array]:
            def merge(best: Array, source: Operand, _: Array) -> Array:
                scores = jnp.where(source["values"] > 0, source["g"], -jnp.inf)
                new = reduce(scores - self.costs(target, source), target["epsilon"][0], 1)
                return reduce(jnp.stack([best, new], 1), target["epsilon"][0], 1)

            return None, near.fold(merge, jnp.full_like(target["f"], -jnp.inf))

        return -self.visit(on_tile, at, *self.operands(at, ones))[1]

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        given = self.facing(axis), potential, epsilon
        kernel, *fixed = lax.stop_gradient(given)
        value = kernel._reduced(log_sum, *fixed)
        return with_derivative(
            lambda x, _: Streamed.softmin(x[0], x[1], x[2], 1), value, given, None
        )

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        if support:
            return jnp.full(self.shape[1 - axis], -jnp.max(potential))
        given = self.facing(axis), potential
        kernel, fixed = lax.stop_gradient(given)
        # Any epsilon keeps the best pair, and a tiny one keeps fewest others.
        value = kernel._reduced(_maximum, fixed, 1e10 * limits(fixed).tiny)
        return with_derivative(lambda x, _: Streamed.minimum(x[0], x[1], 1), value, given, None)

    def absorb(self, at: Gibbs) -> Operator:
        return _Skipping(self, at)


def _maximum(gains: Array, _: Array, axis: int) -> Array:
    return jnp.max(gains, axis)


def _term(formula: Formula, kernel: Tiled, target: Operand, source: Operand) -> Array:
    return dot(kernel.block(target, source, formula), source["values"])


def _sum(term: Callable[..., Array], like: Array, _: None, target: Any, near: Neighbours) -> Any:
    """Visits a tile for the sum of `term(targets, sources)`, whose rows are `like` these."""
    zeros = jnp.zeros_like(like, shape=(TILE, *like.shape[1:]))
    return None, near.fold(lambda sums, source, _: sums + term(target, source), zeros)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)  # so that it is traced once
def _product(formula: Formula, kernel: Tiled, at: Gibbs, target: Operand, source: Operand) -> Array:
    """Returns the product that the operands describe. `kernel` and `at` only choose the tiles."""
    on_tile = partial(_sum, partial(_term, formula, kernel), source["values"])
    return kernel.visit(on_tile, at, target, source)[1]


def _in_moving(function: Callable[..., Array], operands: Any, moving: Any) -> tuple[Any, Any]:
    """Returns `function` of those entries of both operands that are in `moving`, and them."""
    target, source = operands
    entries = [{key: x[key] for key in keys} for x, keys in zip(operands, moving, strict=True)]
    return lambda first, second: function(target | first, source | second), entries


@partial(_product.defjvp, symbolic_zeros=True)
@with_default_modes
def _product_jvp(formula: Formula, primals: Any, tangents: Any) -> Pair:
    """First derivatives visit the same tiles, in either mode. Higher ones stream every pair."""
    kernel, at, *operands = primals
    targets, sources = lax.stop_gradient(operands)
    term = partial(_term, formula, kernel)
    moving = [
        {key: x for key, x in side.items() if not isinstance(jax.tree.leaves(x)[0], SymbolicZero)}
        for side in tangents[2:]
    ]

    def whole(target: Operand, source: Operand) -> Array:
        x, y = (jnp.stack(side["points"], 1) for side in (target, source))
        moved = Gibbs(target["f"], source["g"], target["epsilon"][0], at.a, jnp.ones_like(at.b))
        return Streamed(x, y, kernel.cost).product(moved, source["values"], 1, formula)

    def exact(dots: Any) -> Array:
        return jax.jvp(*_in_moving(whole, operands, dots), dots)[1]

    def forward(dots: Any) -> Array:
        def change(target: Any, source: Any) -> Array:
            fixed, dots = map(list, zip(target, source, strict=True))
            return jax.jvp(*_in_moving(term, fixed, dots), dots)[1]

        on_tile = partial(_sum, change, value)
        return kernel.visit(on_tile, at, (targets, dots[0]), (sources, dots[1]))[1]

    def on_tile(totals: Operand, tile: tuple[Operand, Array], near: Neighbours) -> Any:
        target, pull = tile

        def pull_back(state: Any, source: Operand, k: Array) -> Any:
            function, entries = _in_moving(term, (target, source), moving)
            own, other = jax.vjp(function, *entries)[1](along(near.counted, pull) * pull)
            return near.add(state[0], k, other), jax.tree.map(jnp.add, state[1], own)

        zeros = jax.tree.map(jnp.zeros_like, {key: target[key] for key in moving[0]})
        return near.fold(pull_back, (totals, zeros))

    def backward(pull: Array) -> Any:
        like = {key: sources[key] for key in moving[1]}
        return list(kernel.visit(on_tile, at, (targets, pull), sources, like)[::-1])

    value = _product(formula, *primals)
    return value, linear_map(exact, forward, backward, moving, value)


@pytree
class _Skipping(Sketching):
    kernel: Tiled

    def round_trip(  # type: ignore[override]
        self, vector: Array, respond: Respond, given: Array, sizes: Array | float = 1.0
    ) -> Products:
        kernel = self.kernel
        at = self.at
        n, m = kernel.shape
        # Tiles have different neighbours, so they can share these random numbers.
        chances = lax.optimization_barrier(priorities(jnp.arange(TILE, dtype=jnp.int32), CHUNK))

        def on_tile(columns: Array, target: Operand, near: Neighbours) -> Any:
            def there(state: tuple[Array, Any], source: Operand, k: Array) -> Any:
                sums, draws = state
                block = kernel.block(target, source)
                if self.draws:
                    places, masses = Draws.of(block * source["values"], chances)
                    new = Draws(gather(source["index"], places), masses)
                    draws = draws.merged(new, target["index"] + (k + 1) * n)
                return sums + dot(block, source["values"]), draws

            def back(columns: Array, source: Operand, k: Array) -> Array:
                return near.add(columns, k, dot(near.counted * u, kernel.block(target, source)))

            draws = Draws.empty(target["f"]) if self.draws else None
            rows, draws = near.fold(there, (jnp.zeros_like(target["f"]), draws))
            u = target["a"] * respond(rows, target["given"])
            skipped = gibbs(target["f"], near.kept.skipped, 0.0, target["epsilon"])
            found = rows, u * rows, jnp.where(rows > 0, u * skipped, 0), draws
            return near.fold(back, columns), found

        targets, sources = kernel.operands(at, vector)
        targets |= {"a": at.a, "given": given + 0 * at.a, "index": jnp.arange(n, dtype=jnp.int32)}
        sources["index"] = jnp.arange(m, dtype=jnp.int32)
        columns, found = kernel.visit(on_tile, at, targets, sources, at.b, sizes)
        rows, *masses, draws = found
        mass, skipped = totals(*masses)
        return Products(rows, columns, 2 * safe_divide(skipped, mass), draws)

    def sketch(self, draws: Draws, rows: Array, columns: Array) -> Sketch:
        return Sketch.of(draws, self.kernel.tiles[0].split(rows, 0).ravel(), columns)

    def sweep(self, v: Array, respond: Respond, given: Array) -> Products:
        return self.round_trip(v, respond, given, v)
