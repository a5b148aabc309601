"""What the grid kernels share: their cost by displacement, derivatives and multiscale starts."""

import abc
import math
from dataclasses import replace
from functools import partial, reduce
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core import sinkhorn
from jaxscreen.core.derivative import linear_map
from jaxscreen.core.kernel import CostKernel, Gibbs, allowed
from jaxscreen.core.scales import scale_of, scattered
from jaxscreen.core.sinkhorn import Answer, Method, Request
from jaxscreen.core.transport import Transport
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.floats import FORBIDDEN, Pair
from jaxscreen.numerics.sums import along, moments
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.scale.grids.coarse import Coarsening
from jaxscreen.scale.search import solve_coarse


def cost_table(sizes: tuple[int, ...], spacing: Array, cost: CostFunction) -> Array:
    """Returns the cost from the first bin of a grid to each bin, in the grid's shape."""
    points = jnp.moveaxis(jnp.indices(sizes), 0, -1) * spacing
    return cost(points, jnp.zeros_like(spacing)).astype(spacing.dtype)


@pytree
class OnGrid(CostKernel):
    """A cost that depends only on how many bins apart two points are along each axis."""

    spacing: Array
    cost: CostFunction
    sizes: tuple[int, ...] = static()
    is_coarse: bool = static(default=False, kw_only=True)
    # Without derivatives, a product may choose its work by the values, in loops of any length.
    is_frozen: bool = static(default=False, kw_only=True)

    is_symmetric = True

    @classmethod
    @abc.abstractmethod
    def of(cls, sizes: tuple[int, ...], spacing: Array, cost: CostFunction) -> "OnGrid":
        """Returns the kernel of this kind for a grid."""

    @abc.abstractmethod
    def product(self, at: Gibbs, values: Array, times_cost: bool) -> Array:
        """Returns `K @ values`. `at.b` is 1 at the sources to sum over, and 0 at the others.

        Unless the kernel is frozen, this is linear in `values` and has derivatives.
        """

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.sizes), math.prod(self.sizes)

    def frozen(self) -> Self:
        return replace(super().frozen(), is_frozen=True)

    def looks_symmetric(self, probe: Array) -> Array:
        return jnp.ones((), bool)

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        return self._apply(at.facing(axis), vector, times_cost)

    @partial(jax.jit, static_argnums=3)  # so that it is traced once
    def _apply(self, at: Gibbs, vector: Array, times_cost: bool) -> Array:
        """Returns `apply` for `axis=1`. Its derivatives in potentials and weights are products too.

        A product is stabilised by maxima over groups of sources. The potential of an empty bin can
        be huge and must not set those, but its weight has a derivative. So each product leaves out
        the bins where its own values are 0.
        """
        fixed = lax.stop_gradient(at)
        values = at.weigh(vector, 1)

        def frozen_product(at: Gibbs, values: Array) -> Array:
            used = jnp.any(values.reshape(len(values), -1) != 0, axis=1)
            return self.frozen().product(at._replace(b=used.astype(at.b.dtype)), values, times_cost)

        if self.is_frozen:
            return frozen_product(at, values)
        moving = fixed._replace(epsilon=at.epsilon, b=jnp.abs(jnp.sign(fixed.b)))
        before = along(jnp.exp((at.g - fixed.g) / at.epsilon), values)
        after = along(jnp.exp((at.f - fixed.f) / at.epsilon), values)
        return after * linear_map(
            partial(self.product, moving, times_cost=times_cost),
            partial(frozen_product, fixed),
            partial(frozen_product, fixed.facing(0)),
            before * values,
            values,
        )

    def _between(self, rows: Array, columns: Array) -> Array:
        """Returns the costs between flat indices, which broadcast against each other."""
        places = (jnp.unravel_index(bins, self.sizes) for bins in (rows, columns))
        steps = tuple(jnp.abs(i - j) for i, j in zip(*places, strict=True))
        return cost_table(self.sizes, self.spacing, self.cost)[steps]

    def rows(self, indices: Array) -> Array:
        return self._between(indices[:, None], jnp.arange(self.shape[1]))

    def probe(self, a: Array | None, b: Array | None) -> Array:
        """Returns scattered costs, and the least one."""
        return self._between(*(jnp.asarray(np.append(x, 0)) for x in scattered(*self.shape)))

    def spread(self, rows: Array, columns: Array, ceiling: Array | float) -> Array:
        table = cost_table(self.sizes, self.spacing, self.cost).ravel()
        # The share of a line's pairs that are 0, 1, 2, ... bins apart.
        shares = (np.append(1, 2 - 2 * np.arange(1, side) / side) for side in self.sizes)
        pairs = reduce(jnp.outer, (jnp.asarray(x, table.dtype) for x in shares)).ravel()
        return moments(table, pairs * (table < FORBIDDEN), 0)[2]

    def coarser(self, epsilon: Array) -> "tuple[OnGrid, Array, Coarsening] | None":
        """Returns a grid with larger bins, an epsilon that suits it, and the way there."""
        change = Coarsening(self.sizes, 4 if self.is_coarse else 2)
        if change.coarse_sizes == self.sizes:
            return None
        return *self._enlarged(change.coarse_sizes, jnp.array(change.factors), epsilon), change

    def _enlarged(
        self, sizes: tuple[int, ...], factors: Array, epsilon: Array
    ) -> "tuple[OnGrid, Array]":
        """Returns a grid with larger bins, and an epsilon whose blur reaches from one to the next."""
        spacing = self.spacing * factors
        steps = jnp.diag(spacing * (factors > 1))
        step = jnp.max(allowed(self.cost(steps, 0 * steps)))
        kernel = replace(self.of(sizes, spacing, self.cost).frozen(), is_coarse=True)
        return kernel, jnp.maximum(epsilon, step)

    def at_empty_bins(self, potentials: Array, weights: Array, epsilon: Array) -> Array:
        """Returns a solve's stacked potentials, made right at the empty bins next to its mass."""
        return potentials

    def search(self, problem: Transport, request: Request, method: Method) -> Answer:
        """Returns the answer, from a multiscale start if the grid has a coarser one."""
        if not request.init and (coarser := self.coarser(problem.epsilon)):
            request = self._multiscale(problem, request, method, coarser[2])
        return sinkhorn.solve(problem, request, method)

    def _multiscale(
        self, problem: Transport, request: Request, method: Method, change: Coarsening
    ) -> Request:
        """Returns the request with a start from grids of half the side, a quarter, and so on.

        One copy of the solver serves them all: each lies in a corner of the arrays of the largest.
        """
        halving = Coarsening(change.coarse_sizes, 2)
        factors = np.multiply(change.factors, halving.factors ** halving.levels[:, None])

        def pool(weights: Array, _: Array) -> Pair:
            return jax.vmap(halving.pool_into_corner)(weights), weights

        def solve(start: Pair, level: Pair) -> tuple[Pair, None]:
            potentials, first_epsilon = start
            weights, factors = level
            kernel, epsilon = self._enlarged(halving.sizes, factors, problem.epsilon)
            f, g = jax.vmap(halving.interpolate_corner)(potentials)
            warm = request._replace(init=(f, g), init_epsilon=first_epsilon)
            found = solve_coarse(problem, warm, kernel, epsilon, tuple(weights))
            return (kernel.at_empty_bins(jnp.stack(found), weights, epsilon), epsilon / 4), None

        finest = jax.vmap(change.pool)(jnp.stack([side.shares for side in problem.sides]))
        weights = lax.scan(pool, finest, factors)[1]
        cold = jnp.zeros_like(finest), scale_of(problem.probe())[1] * method.first_share
        potentials, epsilon = lax.scan(solve, cold, (weights, factors), reverse=True)[0]
        f, g = jax.vmap(change.interpolate)(potentials)
        return request._replace(init=(f, g), init_epsilon=epsilon)
