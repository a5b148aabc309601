"""What the two grid kernels share."""

import abc
import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxscreen.core.kernel import CostKernel, Gibbs, allowed
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.floats import FORBIDDEN, Pair, safe_log
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.scale.grids.coarse import Coarsening
from jaxscreen.scale.search import Coarse


class OnGrid(CostKernel):
    """A symmetric kernel that stabilises its sums with maxima over groups of bins.

    The potentials of empty bins can be huge and must not set those maxima. Their weights still
    have a derivative, which a second sum carries.
    """

    sizes: tuple[int, ...]
    is_coarse: bool
    spacing: Array
    cost: CostFunction

    @classmethod
    @abc.abstractmethod
    def of(cls, sizes: tuple[int, ...], spacing: Array, cost: CostFunction) -> "OnGrid":
        """The kernel of this family for a grid."""

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.sizes), math.prod(self.sizes)

    def coarser(self, epsilon: Array) -> "tuple[OnGrid, Array, Coarsening] | None":
        """A grid with larger bins, and an epsilon whose blur reaches from one to the next."""
        change = Coarsening(self.sizes, 4 if self.is_coarse else 2)  # each level is compiled apart
        if change.coarse_sizes == self.sizes:
            return None
        factors = np.array(change.factors, self.spacing.dtype)
        steps = jnp.diag(self.spacing * factors * (factors > 1))
        step = jnp.max(allowed(jax.vmap(self.cost)(steps, jnp.zeros_like(steps))))
        kernel = self.of(change.coarse_sizes, self.spacing * factors, self.cost)
        kernel = replace(kernel.frozen(), is_coarse=True)  # type: ignore[type-var]
        return kernel, jnp.maximum(epsilon, step), change

    def coarse(self, a: Array, b: Array, epsilon: Array) -> Coarse | None:
        if (found := self.coarser(epsilon)) is None:
            return None
        (kernel, blur, change), weights = found, (found[2].pool(a), found[2].pool(b))

        def extend(f: Array, g: Array) -> Pair:
            def everywhere(scores: Array) -> Array:
                c_transform = kernel.softmin(scores, blur, 1)  # the cost is symmetric
                return change.interpolate(jnp.where(c_transform < FORBIDDEN / 2, c_transform, 0))

            f, g = lax.map(
                everywhere, jnp.stack([g, f]) + blur * safe_log(jnp.stack(weights[::-1]))
            )
            return f, g

        return Coarse(kernel, blur, weights, extend)

    @abc.abstractmethod
    def sum_inside(
        self, at: Gibbs, values: Array, inside: Array, axis: int, times_cost: bool
    ) -> Array:
        """The kernel times (bins, k) values that are 0 outside `inside`."""

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        values = at.weigh(vector, axis).reshape(len(vector), -1)
        empty = (at.b if axis else at.a) == 0
        result = self.sum_inside(at, jnp.where(empty[:, None], 0, values), ~empty, axis, times_cost)
        rest = _only_tangent(
            axis, times_cost, self, at, empty, at.b if axis else at.a, vector.reshape(values.shape)
        )
        return (result + rest).reshape(vector.shape)

    def looks_symmetric(self, probe: Array) -> Array:
        return jnp.ones((), bool)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _only_tangent(
    axis: int,
    times_cost: bool,
    kernel: OnGrid,
    at: Gibbs,
    empty: Array,
    weights: Array,
    vector: Array,
) -> Array:
    """The sum over the empty bins: 0, at no cost unless `weights` has a tangent."""
    # Under vmap, a JVP rule needs its value to be batched whenever its tangent is.
    return jnp.zeros_like(vector) * jnp.isnan(
        sum(jnp.sum(x) for x in (at.f, at.g, weights, vector))
    )


@with_default_modes
def _only_tangent_jvp(
    axis: int, times_cost: bool, primals: Any, tangents: Any
) -> tuple[Array, Any]:
    kernel, at, empty, weights, vector = primals
    value = _only_tangent(axis, times_cost, *primals)
    if isinstance(tangents[3], SymbolicZero):
        return value, SymbolicZero(jax.typeof(value).to_tangent_aval())

    def of_weights(weights: Array) -> Array:
        values = jnp.where(empty, weights, 0)[:, None] * vector
        return kernel.sum_inside(at, values, empty, axis, times_cost)

    return value, jax.jvp(of_weights, (weights,), (tangents[3],))[1]


_only_tangent.defjvp(_only_tangent_jvp, symbolic_zeros=True)
