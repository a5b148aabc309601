"""A cloud in a few dimensions, on which no operation visits all pairs.

Each product bounds the tiles anew, so no mask can go stale.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxscreen.core.blocks import Formula, log_sum
from jaxscreen.core.dense import Dense
from jaxscreen.core.derivative import linear_map, with_derivative
from jaxscreen.core.exponential import gibbs
from jaxscreen.core.kernel import Gibbs, Operator, Products, Respond
from jaxscreen.core.streamed import OnePass, Streamed
from jaxscreen.geometry.costs import CostFunction, is_convex
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_log
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.numerics.sums import along, dot, total
from jaxscreen.numerics.trees import pytree, with_leaves
from jaxscreen.scale.clouds import sketched
from jaxscreen.scale.clouds.culling import Nodes, Sources, between
from jaxscreen.scale.clouds.ordering import GROUP, TILE, Tiles
from jaxscreen.scale.clouds.sketched import Sketched
from jaxscreen.scale.clouds.visiting import Merge, Step, visit
from jaxscreen.scale.search import Coarse
from jaxscreen.scale.sketches.model import draw

_MOST_DIMENSIONS = 4
REAL = object()  # among a visit's targets, stands for which slots of the tile are no repeats


class Operand(NamedTuple):
    """What a product takes from the targets or the sources."""

    points: list[Array]  # one array per coordinate, which keeps each contiguous in a block
    potential: Array
    values: Array  # the sources' vectors; for the targets, epsilon


@pytree
class Tiled(Sketched):
    tiles: tuple[Tiles, Tiles] = dataclasses.field(kw_only=True)
    budget: Array = dataclasses.field(kw_only=True)  # the share of each sum that may be skipped

    @staticmethod
    def suits(kernel: Streamed) -> bool:
        few = kernel.x.shape[1] <= _MOST_DIMENSIONS
        return few and is_convex(kernel.cost) and min(kernel.shape) >= 8 * TILE

    @classmethod
    def of(cls, x: Array, y: Array, cost: CostFunction) -> "Tiled":
        first = Tiles.of(lax.stop_gradient(x))
        tiles = first, first if y is x else Tiles.of(lax.stop_gradient(y))
        return cls(x, y, cost, tiles=tiles, budget=jnp.full((), limits(x).rounding, x.dtype))

    @property
    def footprint(self) -> int:
        return math.prod(self.shape)  # members of a batch would wait for each other's tiles

    def within(self, tol: Array) -> Self:
        return replace(self.frozen(), budget=jnp.minimum(tol / 4, 1e-4))

    def coarse(self, a: Array, b: Array, epsilon: Array) -> Coarse:
        """The problem between clusters of neighbours, at an epsilon as wide as they are."""
        sides, blur = [], epsilon
        for tiles, points, weights in zip(self.tiles, (self.x, self.y), (a, b), strict=True):
            run = 2 ** min(4, max(2, math.ceil(math.log2(tiles.order.size / sketched.MOST_COARSE))))
            centres, masses, runs = tiles.clusters(points, weights, run)
            within = jnp.where(weights > 0, jax.vmap(self.cost)(points, centres[runs]), 0)
            # A geometric mean is not set by a few outliers.
            blur = jnp.maximum(blur, jnp.exp(total(weights * safe_log(within, limits(a).low))))
            sides.append((centres, masses))
        (x, a), (y, b) = sides
        small = len(x) * len(y) <= 2 * sketched.MOST_COARSE**2 or not Tiled.suits(
            Streamed(x, y, self.cost)
        )
        kernel = Dense(Streamed(x, y, self.cost).matrix()) if small else Tiled.of(x, y, self.cost)

        def extended(side: int, centres: Array, scores: Array) -> Array:
            points = (self.x, self.y)[side]
            if not isinstance(kernel, Tiled):
                return Streamed(points, centres, self.cost).softmin(scores, blur, 1)
            tiles = self.tiles[side], kernel.tiles[1 - side]
            return replace(kernel, x=points, y=centres, tiles=tiles).softmin(scores, blur, 1)

        def extend(f: Array, g: Array) -> Pair:
            return extended(0, y, g + blur * safe_log(b)), extended(1, x, f + blur * safe_log(a))

        return Coarse(kernel.frozen(), blur, (a, b), extend)

    def facing(self, axis: int) -> Self:
        """This kernel with the side that `axis` sums over as its columns. The cost is symmetric."""
        return self if axis else replace(self, x=self.y, y=self.x, tiles=self.tiles[::-1])

    def visit(
        self,
        step: Step,
        scores: Pair,
        epsilon: Array,
        targets: Any,
        sources: Any,
        merge: Merge | None = jnp.add,
    ) -> tuple[Any, Any, Array]:
        """`visiting.visit` on whole arrays. Spare sources hold 0; `scores` are as in `Nodes`."""
        rows, columns = self.tiles
        plain, raised = (columns.split(jnp.maximum(x, -FORBIDDEN), -FORBIDDEN) for x in scores)
        nodes = (Nodes.of(columns.split(self.y), plain, raised, k) for k in (TILE, TILE * GROUP))
        bounds = Sources(next(nodes), next(nodes), epsilon, self.budget)

        def with_spare(x: Array) -> Array:
            tiled = columns.split(x, 0)
            return jnp.concatenate([tiled, jnp.zeros_like(tiled[:1])])

        given = (
            jax.tree.map(lambda x: rows.real if x is REAL else rows.split(x), targets),
            jax.tree.map(with_spare, sources),
        )
        totals, *found = visit(self.cost, step, merge, bounds, rows.split(self.x), *given)
        results, skipped = jax.tree.map(rows.join, found)
        return jax.tree.map(columns.join, totals), results, skipped

    def sides(self, f: Array, g: Array, epsilon: Array, values: Array) -> tuple[Operand, Operand]:
        return Operand(list(self.x.T), f, jnp.full_like(f, epsilon)), Operand(
            list(self.y.T), g, values
        )

    def block(self, target: Operand, source: Operand, formula: Formula = gibbs) -> Array:
        costs = between(self.cost, jnp.stack(target.points), jnp.stack(source.points))
        return formula(target.potential[:, None], source.potential, costs, target.values[:, None])

    def product(self, at: Gibbs, vector: Array, axis: int, formula: Formula) -> Array:
        kernel, at = self.facing(axis), at.facing(axis)
        sides = kernel.sides(at.f, at.g, at.epsilon, at.weigh(vector, 1))
        return _traced_once(formula, kernel.frozen(), lax.stop_gradient(at), sides)

    def _reduced(
        self, reduce: Callable[[Array, Array], Array], potential: Array, epsilon: Array
    ) -> Array:
        def step(target: Operand, source: Operand) -> tuple[None, Array]:
            costs = between(self.cost, jnp.stack(target.points), jnp.stack(source.points))
            gain = jnp.where(source.values > 0, source.potential, -jnp.inf) - costs
            return None, reduce(gain, target.values[0])

        sides = self.sides(self.x[:, 0], potential, epsilon, jnp.ones_like(potential))

        def merge(first: Array, second: Array) -> Array:
            return reduce(jnp.stack([first.ravel(), second.ravel()], 1), epsilon).reshape(
                first.shape
            )

        return -self.visit(step, (potential, potential), epsilon, *sides, merge)[1]

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        kernel, *fixed = lax.stop_gradient((self.facing(axis), potential, epsilon))
        value = kernel._reduced(partial(log_sum, axis=1), *fixed)
        return with_derivative(_whole_softmin, value, (self.facing(axis), potential, epsilon), None)

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        if support:
            return jnp.full(self.shape[1 - axis], -jnp.max(potential))
        kernel, fixed = lax.stop_gradient((self.facing(axis), potential))
        # Any epsilon keeps the best pair, and a small one keeps few others.
        size = jnp.median(kernel.probe(jnp.ones_like(kernel.x[:, 0]), fixed > -jnp.inf))
        epsilon = limits(size).rounding * size + 1e10 * limits(size).tiny
        value = kernel._reduced(lambda gain, _: jnp.max(gain, axis=1), fixed, epsilon)
        return with_derivative(_whole_minimum, value, (self.facing(axis), potential), None)

    def absorb(self, at: Gibbs) -> Operator:
        return _Skipping(self, at)


def _whole_softmin(given: tuple[Tiled, Array, Array], _: None) -> Array:
    return Streamed.softmin(*given, 1)


def _whole_minimum(given: tuple[Tiled, Array], _: None) -> Array:
    return Streamed.minimum(*given, 1)


def _scores(at: Gibbs, sizes: Array | float = 1.0) -> Pair:
    """Light columns are judged as if they had average weight, so that they get their sums."""
    plain, raised = (
        at.g + at.epsilon * safe_log(sizes * w) for w in (at.b, jnp.maximum(at.b, jnp.mean(at.b)))
    )
    return plain, raised


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sums(formula: Formula, kernel: Tiled, at: Gibbs, sides: tuple[Operand, Operand]) -> Array:
    """The product that `sides` describe. `kernel` and `at` only choose the tiles."""

    def step(target: Operand, source: Operand) -> tuple[None, Array]:
        return None, dot(kernel.block(target, source, formula), source.values)

    return kernel.visit(step, _scores(at), at.epsilon, *sides)[1]


@with_default_modes
def _sums_jvp(formula: Formula, primals: Any, tangents: Any) -> Pair:
    """First derivatives visit the same tiles, in either mode. Higher ones stream every pair."""
    (kernel, at, sides), value = primals, _sums(formula, *primals)
    dots = [jax.tree.leaves(x) for x in tangents[2]]
    moving = [[k for k, dot in enumerate(x) if not isinstance(dot, SymbolicZero)] for x in dots]
    visit = partial(kernel.visit, scores=_scores(at), epsilon=at.epsilon)
    fixed = lax.stop_gradient(sides)

    def in_moving(
        function: Callable[[Operand, Operand], Array], given: Sequence[Operand]
    ) -> tuple[Any, Any]:
        """`function` of the moving leaves of both sides, and those leaves."""
        leaves = [
            [jax.tree.leaves(x)[k] for k in places] for x, places in zip(given, moving, strict=True)
        ]
        return lambda *new: function(*map(with_leaves, given, moving, new)), leaves

    def on_tile(target: Operand, source: Operand) -> Array:
        return dot(kernel.block(target, source, formula), source.values)

    def whole(target: Operand, source: Operand) -> Array:
        streamed = Streamed(jnp.stack(target.points, 1), jnp.stack(source.points, 1), kernel.cost)
        ones = jnp.ones_like(target.potential), jnp.ones_like(source.potential)
        moved = Gibbs(target.potential, source.potential, target.values[0], *ones)
        return streamed.product(moved, source.values, 1, formula)

    def forward(dots: Any) -> Array:
        def step(target: Any, source: Any) -> tuple[None, Array]:
            return None, jax.jvp(
                *in_moving(on_tile, (target[0], source[0])), [target[1], source[1]]
            )[1]

        return visit(step, targets=(fixed[0], dots[0]), sources=(fixed[1], dots[1]))[1]

    def backward(pull: Array) -> Any:
        def step(target: Any, source: Operand) -> Any:
            function, leaves = in_moving(on_tile, (target[0], source))
            return jax.vjp(function, *leaves)[1](along(target[2], target[1]) * target[1])[::-1]

        return list(visit(step, targets=(fixed[0], pull, REAL), sources=fixed[1])[1::-1])

    given = [[x[k] for k in places] for x, places in zip(dots, moving, strict=True)]
    exact = lambda dots: jax.jvp(*in_moving(whole, sides), dots)[1]  # noqa: E731
    return value, linear_map(exact, forward, backward, given, value)


_sums.defjvp(_sums_jvp, symbolic_zeros=True)
_traced_once = jax.jit(_sums, static_argnums=0)


@pytree
class _Skipping(OnePass):
    kernel: Tiled

    def round_trip(self, vector: Array, respond: Respond, given: Array) -> Products:
        return self.both_ways(vector, jnp.ones_like(vector), False, respond, given)

    def sweep(self, v: Array, respond: Respond, given: Array) -> Products:
        found = self.both_ways(v, v, False, respond, given)
        skipped = self.at.a * respond(found.rows, given) * found.skipped
        return found._replace(skipped=2 * total(jnp.where(found.rows > 0, skipped, 0)))

    def both_ways(
        self, values: Array, sizes: Array, draws: bool, answer: Respond, scale: Array
    ) -> Products:
        scale = jnp.broadcast_to(scale, self.at.a.shape)
        kernel, at = self.kernel, self.at

        def step(target: tuple[Any, ...], source: tuple[Operand, Array]) -> Any:
            (own, a, scale, index, real), (near, columns) = target, source
            block = kernel.block(own, near)
            rows = dot(block, near.values)
            drawn = draw(block, near.values, index) if draws else None
            drawn = drawn and drawn._replace(columns=gather(columns, drawn.columns))
            return dot(real * a * answer(rows, scale), block), (rows, drawn)

        (own, near), (n, m) = kernel.sides(at.f, at.g, at.epsilon, at.b * values), kernel.shape
        targets = own, at.a, scale, jnp.arange(n, dtype=jnp.int32), REAL
        sources = near, jnp.arange(m, dtype=jnp.int32)
        columns, (rows, drawn), skipped = kernel.visit(
            step, _scores(at, sizes), at.epsilon, targets, sources, merge=None
        )
        return Products(
            rows, columns, gibbs(at.f, skipped, jnp.zeros_like(skipped), at.epsilon), drawn
        )
