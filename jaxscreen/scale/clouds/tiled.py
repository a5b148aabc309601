"""Kernel products for a cloud in a few dimensions, without visiting all pairs.

At small epsilon, nearly all terms of

    sum_j exp((f[i] + g[j] - C(x[i], y[j])) / epsilon) * b[j] * v[j]

are negligible. Both clouds are cut into compact tiles (`ordering`), a bound shows which pairs of
tiles hold at most a set share of each sum (`culling`), and a pass visits the others (`visiting`).
The points whose sums are wanted are called targets, and those that are summed over are sources.

Each product computes its bounds from the current potentials, so they always hold.
"""

import math
from collections.abc import Callable
from dataclasses import field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Formula, log_sum
from jaxscreen.core.dense import Dense
from jaxscreen.core.kernel import Gibbs, Operator, Products, Respond
from jaxscreen.core.sinkhorn import Request
from jaxscreen.core.streamed import Streamed
from jaxscreen.core.transport import Transport
from jaxscreen.geometry.costs import CostFunction, is_convex
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import dot, total, totals
from jaxscreen.numerics.trees import pytree
from jaxscreen.scale.clouds import sketched
from jaxscreen.scale.clouds.culling import Bounds, between
from jaxscreen.scale.clouds.draws import Draws, priorities
from jaxscreen.scale.clouds.ordering import TILE, Tiles, tiles_of
from jaxscreen.scale.clouds.product import Operand, tiled_product
from jaxscreen.scale.clouds.sketch import Sketch
from jaxscreen.scale.clouds.sketched import Sketched, Sketching
from jaxscreen.scale.clouds.visiting import CHUNK, Neighbours, OnTile, visit
from jaxscreen.scale.search import solve_coarse

_MOST_DIMENSIONS = 4  # the more dimensions, the wider a tile and the fewer pairs are skipped
_FEWEST_TILES = 8  # on each side; with fewer there is little to skip
_BUDGET_DIVISOR = 8  # the skipped share of a sum is at most `tol` over this; sweeps get the rest
_LARGEST_BUDGET = 1e-4  # the most that is skipped, however loose `tol` is
_LEAST_CLUSTER_BITS = 2  # a cluster of the coarse problem has at least 2**2 points
# A tiled coarse problem puts another copy of the solver in the program. Clusters grow up to this
# size to avoid that. If they would have to be larger, they get the second size, and it is tiled.
_LARGEST_CLUSTER = 32
_TILED_CLUSTER = 16
# A hard minimum chooses its tiles at an epsilon of this many times the least normal float. Any
# epsilon keeps the best pair, and a tiny one keeps the fewest others.
_MINIMUM_EPSILON = 1e10


@pytree
class Tiled(Sketched):
    """A cloud whose passes skip the pairs of tiles that are proven not to matter."""

    tiles: tuple[Tiles, Tiles] = field(kw_only=True)
    budget: Array = field(kw_only=True)  # the share of each sum that may be skipped

    @staticmethod
    def suits(kernel: Streamed) -> bool:
        """Returns whether the cloud can be tiled: few dimensions, a convex cost, enough points."""
        few = kernel.x.shape[1] <= _MOST_DIMENSIONS
        return few and is_convex(kernel.cost) and min(kernel.shape) >= _FEWEST_TILES * TILE

    @classmethod
    def of(cls, x: Array, y: Array, cost: CostFunction) -> "Tiled":
        """Returns the kernel with both clouds tiled, and one machine epsilon as its budget."""
        rows = tiles_of(lax.stop_gradient(x))
        columns = rows if y is x else tiles_of(lax.stop_gradient(y))
        budget = jnp.full((), limits(x).rounding, x.dtype)
        return cls(x, y, cost, tiles=(rows, columns), budget=budget)

    @property
    def footprint(self) -> int:
        return math.prod(self.shape)  # members of a batch would wait for each other's tiles

    def within(self, tol: Array) -> Self:
        return replace(self, budget=jnp.minimum(tol / _BUDGET_DIVISOR, _LARGEST_BUDGET))

    def _clusters(self, tiles: Tiles, points: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Returns the clusters' centres and weights, and the typical cost within a cluster."""
        bits = math.ceil(math.log2(tiles.order.size / sketched.MOST_COARSE))
        size = 2 ** max(_LEAST_CLUSTER_BITS, bits)
        size = size if size <= _LARGEST_CLUSTER else _TILED_CLUSTER
        centres, masses = tiles.clusters(points, weights, size)
        costs = jax.vmap(self.cost)(points, gather(centres, tiles.slots // size))
        # A geometric mean is not set by a few outliers.
        logs = safe_log(jnp.where(weights > 0, costs, 0), limits(costs).low)
        # Each outlier becomes a cluster of its own, and is left out of its old cluster's centre.
        far, rest = sketched.outliers(costs, weights)
        centres, masses = tiles.clusters(points, rest, size)
        centres = jnp.vstack([centres, points[far]])
        return centres, jnp.append(masses, weights[far]), jnp.exp(total(weights * logs))

    def coarse_start(self, problem: Transport, request: Request) -> tuple[Pair, Array]:
        """Returns potentials from the problem between clusters, and the epsilon of that solve.

        That epsilon is at least the typical cost within a cluster.
        """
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
        """Returns the kernel with the side that `axis` sums over as its columns.

        Swapping the clouds transposes the kernel, because the cost is symmetric.
        """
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
        """Runs `visiting.visit` on arrays in the order of the points, and returns its results.

        The tiles are chosen for the kernel at `at`, with its columns scaled by `sizes`. Spare
        sources hold 0. A column of less than average weight is bounded as if it had the average, so
        that its own sum is accurate too. `Draws` stay in tiles, where neighbouring rows read the
        same columns.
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
        """Returns the kernel entries between a tile of targets and a chunk of sources."""
        costs = self.costs(target, source)
        return formula(target["f"][:, None], source["g"], costs, target["epsilon"][:, None])

    def product(self, at: Gibbs, vector: Array, axis: int, formula: Formula) -> Array:
        kernel = self.facing(axis)
        at = at.facing(axis)
        fixed = lax.stop_gradient((kernel, at))
        return tiled_product(formula, *fixed, *kernel.operands(at, vector))

    @partial(jax.jit, static_argnums=1)
    def _reduced(self, reduce: Callable[..., Array], potential: Array, epsilon: Array) -> Array:
        """Returns `-reduce(potential - C, epsilon, 1)`, for a maximum or a soft one."""
        ones = jnp.ones_like(potential)
        at = Gibbs(f=self.x[:, 0], g=potential, epsilon=epsilon, a=ones, b=ones)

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
        value = kernel._reduced(_maximum, fixed, _MINIMUM_EPSILON * limits(fixed).tiny)
        return with_derivative(lambda x, _: Streamed.minimum(x[0], x[1], 1), value, given, None)

    def absorb(self, at: Gibbs) -> Operator:
        return _Skipping(self, at)


def _maximum(gains: Array, _: Array, axis: int) -> Array:
    return jnp.max(gains, axis)


@pytree
class _Skipping(Sketching):
    """The operator of a `Tiled` kernel. It reports a bound on the mass that it skips."""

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
            def add_to_rows(state: tuple[Array, Any], source: Operand, k: Array) -> Any:
                sums, draws = state
                block = kernel.block(target, source)
                if self.draws:
                    places, masses = Draws.of(block * source["values"], chances)
                    new = Draws(gather(source["index"], places), masses)
                    draws = draws.merged(new, target["index"] + (k + 1) * n)
                return sums + dot(block, source["values"]), draws

            def add_to_columns(columns: Array, source: Operand, k: Array) -> Array:
                return near.add(columns, k, dot(near.counted * u, kernel.block(target, source)))

            draws = Draws.empty(target["f"]) if self.draws else None
            rows, draws = near.fold(add_to_rows, (jnp.zeros_like(target["f"]), draws))
            u = target["a"] * respond(rows, target["given"])
            skipped = gibbs(target["f"], near.kept.skipped, 0.0, target["epsilon"])
            found = rows, u * rows, jnp.where(rows > 0, u * skipped, 0), draws
            return near.fold(add_to_columns, columns), found

        targets, sources = kernel.operands(at, vector)
        targets |= {"a": at.a, "given": given + 0 * at.a, "index": jnp.arange(n, dtype=jnp.int32)}
        sources["index"] = jnp.arange(m, dtype=jnp.int32)
        columns, found = kernel.visit(on_tile, at, targets, sources, at.b, sizes)
        rows, *masses, draws = found
        mass, skipped = totals(*masses)
        # Skipped mass is missing from both marginals.
        error = 2 * safe_divide(skipped, mass)
        return Products(rows=rows, columns=columns, skipped=error, extra=draws)

    def sketch(self, draws: Draws, rows: Array, columns: Array) -> Sketch:
        return Sketch.of(draws, self.kernel.tiles[0].split(rows, 0).ravel(), columns)

    def sweep(self, v: Array, respond: Respond, given: Array) -> Products:
        return self.round_trip(v, respond, given, v)
