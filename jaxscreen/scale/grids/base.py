"""What the grid kernels share: their cost by displacement, derivatives and multiscale starts.

Bins i and j have an index for each axis, and the cost `C[i, j] = cost(abs(i - j) * spacing, 0)`. So
one table of the grid's own size holds every cost. A subclass supplies `product`, the sum

    sum_j exp((f[i] + g[j] - C[i, j]) / epsilon) * b[j] * values[j],

and `OnGrid` gives it derivatives. A large grid starts from the potentials of coarser ones, which
have the summed weights of neighbouring bins.
"""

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
from jaxscreen.core.kernel import CostKernel, Gibbs, allowed
from jaxscreen.core.scales import scale_of, scattered
from jaxscreen.core.schedule import SHRINK
from jaxscreen.core.sinkhorn import START_ONLY, Answer, Method, Request
from jaxscreen.core.transport import Transport
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.derivative import linear_map
from jaxscreen.numerics.floats import FORBIDDEN, Pair, safe_divide
from jaxscreen.numerics.statistics import moments
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.scale.grids.tiling import Tiling, corner, padded_to
from jaxscreen.scale.search import Searching, solve_coarse

Sizes = tuple[int, ...]

_COARSEST = 48  # a grid with no longer side has no coarser one
_MOST_HALVED = 2**14  # bins; a barycenter on more starts from a quarter of the side
_LEVEL_FACTOR = 4  # between the sides of two coarse levels; a smaller one would need more levels
# An axis is not coarsened if that would save little and blur much: if the longest is this many
# times as long, or if it would be left with fewer than this many bins.
_SHORT_AXIS_RATIO = 8
_FEWEST_COARSE_BINS = 4


def _large_bins(sizes: Sizes, factor: int) -> Tiling:
    """Returns the bins of a coarser grid, which leaves short axes as they are."""

    def is_long(side: int) -> bool:
        return _SHORT_AXIS_RATIO * side > max(sizes) and side >= _FEWEST_COARSE_BINS * factor

    return Tiling(sizes, tuple(factor if is_long(side) else 1 for side in sizes))


def cost_table(sizes: Sizes, spacing: Array, cost: CostFunction) -> Array:
    """Returns the cost from the first bin of a grid to each bin, in the grid's shape."""
    points = jnp.moveaxis(jnp.indices(sizes), 0, -1) * spacing
    return cost(points, jnp.zeros_like(spacing)).astype(spacing.dtype)


@pytree
class OnGrid(CostKernel, Searching):
    """A cost that depends only on how many bins apart two points are along each axis."""

    spacing: Array
    cost: CostFunction
    sizes: Sizes = static()
    is_coarse: bool = static(default=False, kw_only=True)  # it only gives a finer grid its start
    # Without derivatives, a product may choose its work by the values, in loops of any length.
    is_frozen: bool = static(default=False, kw_only=True)

    is_symmetric = True

    @classmethod
    @abc.abstractmethod
    def of(cls, sizes: Sizes, spacing: Array, cost: CostFunction) -> "OnGrid":
        """Returns the kernel of this kind for a grid."""

    @abc.abstractmethod
    def product(self, at: Gibbs, values: Array, times_cost: bool) -> Array:
        """Returns `apply` for `axis=1`, and (m, k) `values`.

        A frozen kernel takes values of size at most 1. With any other, this is linear in `values`
        and has derivatives in epsilon and the cost.
        """

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.sizes), math.prod(self.sizes)

    def frozen(self) -> Self:
        return replace(super().frozen(), is_frozen=True)

    def facing(self, axis: int) -> Self:
        """Returns this kernel with the side that `axis` sums over as the columns."""
        return self

    def looks_symmetric(self, probe: Array) -> Array:
        return jnp.ones((), bool)

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        return self.facing(axis)._apply(at.facing(axis), vector, times_cost)

    @partial(jax.jit, static_argnums=3)  # so that it is traced once
    def _apply(self, at: Gibbs, vector: Array, times_cost: bool) -> Array:
        """Returns `apply` for `axis=1`. Its derivatives in potentials and weights are products too.

        A product is stabilised by maxima over groups of sources. The potential of an empty bin can
        be huge and must not set those, but its weight has a derivative. So each product takes the
        sizes of its own values as weights, which also tell it what is negligible.
        """

        def frozen_product(kernel: OnGrid, at: Gibbs, values: Array) -> Array:
            """Returns the product, with the sizes of the values moved into the weights."""
            size = jnp.minimum(jnp.sum(jnp.abs(values), axis=0), 1)
            values = safe_divide(values, size)
            weights = jnp.max(jnp.abs(values), axis=1)
            at = at._replace(a=at.f > -FORBIDDEN / 2, b=weights)
            signs = safe_divide(values, weights[:, None])
            return size * kernel.frozen().product(at, signs, times_cost)

        values = at.weigh(vector, 1).reshape(len(vector), -1)
        if self.is_frozen:
            return frozen_product(self, at, values).reshape(vector.shape)
        fixed = lax.stop_gradient(at)
        moving = fixed._replace(epsilon=at.epsilon, b=jnp.abs(jnp.sign(fixed.b)))
        before = jnp.exp((at.g - fixed.g) / at.epsilon)
        after = jnp.exp((at.f - fixed.f) / at.epsilon)
        sums = linear_map(
            partial(self.product, moving, times_cost=times_cost),
            partial(frozen_product, self, fixed),
            partial(frozen_product, self.facing(0), fixed.facing(0)),
            before[:, None] * values,
            values,
        )
        return (after[:, None] * sums).reshape(vector.shape)

    def _between(self, rows: Array, columns: Array) -> Array:
        """Returns the costs between flat indices, which broadcast against each other."""
        places = (jnp.unravel_index(bins, self.sizes) for bins in (rows, columns))
        steps = tuple(jnp.abs(i - j) for i, j in zip(*places, strict=True))
        return cost_table(self.sizes, self.spacing, self.cost)[steps]

    def rows(self, indices: Array) -> Array:
        return self._between(indices[:, None], jnp.arange(self.shape[1]))

    def probe(self, a: Array | None, b: Array | None) -> Array:
        """Returns scattered costs, and the least one."""
        return self._between(*(jnp.asarray(np.pad(x, (0, 1))) for x in scattered(*self.shape)))

    def spread(self, rows: Array, columns: Array, ceiling: Array | float) -> Array:
        """Returns the standard deviation of the costs of all allowed pairs, unweighted."""
        table = cost_table(self.sizes, self.spacing, self.cost).ravel()
        # The share of a line's pairs that are 0, 1, 2, ... bins apart.
        shares = (np.append(1, 2 - 2 * np.arange(1, side) / side) for side in self.sizes)
        pairs = reduce(jnp.outer, (jnp.asarray(x, table.dtype) for x in shares)).ravel()
        return moments(table, pairs * (table < FORBIDDEN), 0)[2]

    def coarser(self, epsilon: Array) -> "tuple[OnGrid, Array, Tiling] | None":
        """Returns a grid with larger bins, an epsilon that suits it, and those bins as tiles.

        A grid that is small enough to start cold returns None.
        """
        if max(self.sizes) <= _COARSEST:
            return None
        tiling = _large_bins(self.sizes, 2 if self.shape[0] <= _MOST_HALVED else 4)
        return *self._enlarged(tiling.counts, jnp.array(tiling.factors), epsilon), tiling

    def _enlarged(self, sizes: Sizes, factors: Array, epsilon: Array) -> "tuple[OnGrid, Array]":
        """Returns a grid with larger bins, and an epsilon whose blur spans one of them."""
        spacing = self.spacing * factors
        steps = jnp.diag(spacing * (factors > 1))
        step = jnp.max(allowed(self.cost(steps, 0 * steps)))
        kernel = replace(self.of(sizes, spacing, self.cost).frozen(), is_coarse=True)
        return kernel, jnp.maximum(epsilon, step)

    def at_empty_bins(self, potentials: Array, weights: Array, epsilon: Array) -> Array:
        """Returns a solve's stacked potentials, with values at empty bins that suit interpolation.

        By default they already do.
        """
        return potentials

    def search(self, problem: Transport, request: Request, method: Method) -> Answer:
        """Returns the answer, from a multiscale start on a large grid."""
        if not request.init and self.coarser(problem.epsilon):
            request = self._multiscale(problem, request, method)
        return sinkhorn.solve(problem, request, method)

    def _multiscale(self, problem: Transport, request: Request, method: Method) -> Request:
        """Returns the request with a start from grids of half the side, an eighth, and so on.

        One copy of the solver serves them all: each lies in a corner of the arrays of the largest.
        """
        first = _large_bins(self.sizes, 2)
        later = _large_bins(first.counts, _LEVEL_FACTOR)
        excess = max(*first.counts, _COARSEST) / _COARSEST
        levels = 1 + math.ceil(math.log(excess, _LEVEL_FACTOR))
        factors = jnp.asarray(np.power(later.factors, np.arange(levels)[:, None]) * first.factors)
        # Each level starts so near its answer that only forbidden pairs call for the log domain.
        lean = START_ONLY._replace(log_domain=not problem.finite)

        def pool(weights: Array) -> Array:
            """Returns the weights of the next coarser level, in the corner of an array as large."""
            return padded_to(later.pool(weights).reshape(later.counts), later.sizes).ravel()

        def interpolate(potential: Array) -> Array:
            """Returns the potential of the next finer level, from the one in the corner."""
            return later.interpolate(corner(potential.reshape(later.sizes), later.counts))

        def solve(start: Pair, level: Pair) -> tuple[Pair, None]:
            """Returns one level's potentials, and the epsilon at which the next one begins."""
            potentials, first_epsilon = start
            weights, factors = level
            kernel, epsilon = self._enlarged(later.sizes, factors, problem.epsilon)
            f, g = jax.vmap(interpolate)(potentials)
            warm = request._replace(init=(f, g), init_epsilon=first_epsilon)
            found = solve_coarse(problem, warm, kernel, epsilon, tuple(weights), lean)
            potentials = kernel.at_empty_bins(jnp.stack(found), weights, epsilon)
            return (potentials, epsilon / SHRINK), None

        finest = jax.vmap(first.pool)(jnp.stack([side.shares for side in problem.sides]))
        weights = lax.scan(lambda x, _: (jax.vmap(pool)(x), x), finest, factors)[1]
        cold = jnp.zeros_like(finest), scale_of(problem.probe())[1] * method.first_share
        potentials, epsilon = lax.scan(solve, cold, (weights, factors), reverse=True)[0]
        f, g = jax.vmap(first.interpolate)(potentials)
        return request._replace(init=(f, g), init_epsilon=epsilon)
