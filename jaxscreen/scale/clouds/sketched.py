"""A large cloud, on which every pass counts."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core import sinkhorn
from jaxscreen.core.dense import Dense
from jaxscreen.core.sinkhorn import Answer, Method, Request
from jaxscreen.core.streamed import Streamed
from jaxscreen.core.transport import Transport
from jaxscreen.geometry.costs import is_builtin, sqeuclidean
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_divide, safe_log, safe_sqrt
from jaxscreen.numerics.sums import dot, moments, norm, total, weighted_sum
from jaxscreen.numerics.trees import pytree
from jaxscreen.scale.search import Coarse, from_coarse
from jaxscreen.scale.sketches.model import STRATA

MOST_COARSE = 4096  # points a side in a coarse problem that is held


def _resampled(points: Array, weights: Array) -> Pair:
    """At most `MOST_COARSE` of the points, evenly spread over the mass, and their weights."""
    if len(points) <= MOST_COARSE:
        return points, weights
    places = (np.arange(MOST_COARSE) + 0.5) / MOST_COARSE
    ends = jnp.cumsum(weights)
    chosen = jnp.searchsorted(ends, ends[-1] * places.astype(ends.dtype))
    return points[chosen], jnp.full(MOST_COARSE, 1 / MOST_COARSE, weights.dtype)


@pytree
class Sketched(Streamed):
    """A solve starts from a subsample, and steers by the sketches that its passes draw."""

    @property
    def draws(self) -> bool:  # type: ignore[override]
        return self.shape[1] >= 16 * STRATA

    def search(self, problem: Transport, request: Request, method: Method) -> Answer:
        problem = replace(problem, kernel=self.within(request.tol))
        coarse = self.coarse(problem.rows.shares, problem.columns.shares, problem.epsilon)
        return sinkhorn.solve(problem, from_coarse(problem, request, coarse), method)

    def within(self, tol: Array) -> Self:
        return self

    def coarse(self, a: Array, b: Array, epsilon: Array) -> Coarse | None:
        (x, a), (y, b) = _resampled(self.x, a), _resampled(self.y, b)

        def between(x: Array, y: Array) -> Streamed:
            return Streamed(x, y, self.cost, None, self.centre, self.resolution)

        def extend(f: Array, g: Array) -> Pair:
            rows = between(self.x, y).softmin(g + epsilon * safe_log(b), epsilon, 1)
            columns = between(x, self.y).softmin(f + epsilon * safe_log(a), epsilon, 0)
            f, g = (jnp.where(z < FORBIDDEN / 2, z, 0) for z in (rows, columns))
            return f, g

        return Coarse(Dense(between(x, y).matrix()).frozen(), epsilon, (a, b), extend)

    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> Pair:
        if not is_builtin(self.cost, sqeuclidean):
            return super().outer_cost(u, v, ceiling)
        (x, first), (y, second) = (_about_mean(*side) for side in ((self.x, u), (self.y, v)))
        within = total(u * jnp.sum(x * x, 1)) * total(v) + total(v * jnp.sum(y * y, 1)) * total(u)
        return within + total(u) * total(v) * sqeuclidean(first, second), jnp.zeros_like(within)

    def spread(
        self, rows: Array, columns: Array, ceiling: Array | float, offsets: Pair | None = None
    ) -> Array:
        """That of squared distances follows from the clouds' moments."""
        if not is_builtin(self.cost, sqeuclidean):
            return super().spread(rows, columns, ceiling, offsets)
        masks = rows.astype(self.x.dtype), columns.astype(self.x.dtype)
        (x, first), (y, second) = map(_about_mean, (self.x, self.y), masks)
        parts, products = [], []
        for z, step, mask, offset in zip(
            (x, y),
            (first - second, second - first),
            masks,
            offsets or (0 * masks[0], 0 * masks[1]),
            strict=True,
        ):
            parts.append(moments(jnp.sum(z * (z + 2 * step), 1) + offset, mask, 0)[2])
            products.append(dot(z.T, z / total(mask)))
        unit = lax.stop_gradient(jnp.trace(products[0] + products[1])) + limits(x).tiny
        parts.append(2 * unit * safe_sqrt(jnp.sum((products[0] / unit) * (products[1] / unit))))
        return norm(jnp.stack(parts), jnp.ones(()), 0)


def _about_mean(points: Array, weights: Array) -> Pair:
    """The points less their mean, with 0 for those without weight, and that mean."""
    mean = weighted_sum(jnp.where(weights > 0, points.T, 0), safe_divide(weights, total(weights)))
    return jnp.where(weights[:, None] > 0, points - mean, 0), mean
