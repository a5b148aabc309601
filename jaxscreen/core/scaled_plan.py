"""The plan of a scaling algorithm, `P = mass * diag(a * exp(u)) K diag(b * exp(v))`.

It keeps the kernel and the log-scalings u and v, so its products need no n x m array of their own.
"""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.dense import Dense
from jaxscreen.core.kernel import Gibbs, Kernel
from jaxscreen.core.plan import Plan
from jaxscreen.core.streamed import Streamed
from jaxscreen.numerics.arrays import resized
from jaxscreen.numerics.control import when
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, nan_if, safe_log
from jaxscreen.numerics.sums import total, weighted_sum
from jaxscreen.numerics.trees import pytree


@pytree
class ScaledPlan(Plan):
    """`mass * diag(a exp(u)) K diag(b exp(v))`, where `at` gives K, a and b."""

    kernel: Kernel
    at: Gibbs
    u: Array
    v: Array
    mass: Array
    known_sums: Pair | None = None
    offsets: Pair | None = None  # of the cost over the kernel's

    @property
    def shape(self) -> tuple[int, int]:
        return self.u.shape[-1], self.v.shape[-1]

    @property
    def like(self) -> Array:
        return self.u

    def scaled(self) -> Gibbs:
        """Returns `at` with the scalings and the mass in its weights."""
        return self.at._replace(
            a=self.mass * (self.at.a * jnp.exp(self.u)), b=self.at.b * jnp.exp(self.v)
        )

    def product(self, vector: Array, axis: int) -> Array:
        at = self.scaled()
        return at.weigh(self.kernel.apply(at, vector, axis), 1 - axis)

    def sums(self) -> Pair:
        return self.known_sums or super().sums()

    def conditional(self, vector: Array) -> Array:
        """Returns `P @ vector`, up to a factor per row, with every row's sum in range.

        A row whose sum is out of range gets a new potential, from the soft c-transform.
        """
        at = self.scaled()
        bounds = limits(self.u)
        # A light column's weight goes into its potential, before its scaling can underflow it.
        weights = self.at.b
        v = lax.stop_gradient(self.v)
        light = (at.b < bounds.negligible) & (weights > 0)
        own, scaling = (
            jnp.where(light, x, 0) for x in (lax.stop_gradient(safe_log(weights, 0.0)), v)
        )
        b = weights * jnp.exp(-own) * jnp.exp(self.v - scaling)
        at = at._replace(g=at.g + at.epsilon * (own + scaling), b=b)
        ratio = safe_log(self.sums()[0]) - safe_log(self.mass * self.at.a, 0.0) - self.u
        out_of_range = ~(jnp.abs(ratio) < bounds.drift) | jnp.any(jnp.abs(scaling) > bounds.drift)
        kernel, fixed, out_of_range = lax.stop_gradient((self.kernel, at, out_of_range))

        def lifted(f: Array) -> Array:
            own = kernel.softmin(fixed.g + fixed.epsilon * safe_log(fixed.b), fixed.epsilon, 1)
            return jnp.where(out_of_range & (own < FORBIDDEN / 2), own, f)

        f = when(jnp.any(out_of_range), lifted, fixed.f)
        return self.kernel.apply(at._replace(f=f), vector, 1)

    def matrix(self) -> Array:
        return self.kernel.dense(self.scaled())

    def some_rows(self, rows: Array) -> Array:
        at = self.scaled()
        entries = gibbs(at.f[rows, None], at.g, self.kernel.rows(rows), at.epsilon)
        return at.a[rows, None] * (entries * at.b)

    def largest(self, k: int) -> Pair:
        """Returns `top_k`. It ranks logarithms, since the entries of a light row underflow."""
        at = lax.stop_gradient(self.at)
        log_weights = safe_log(at.b) + self.v

        def of_rows(rows: Array) -> Pair:
            cost = self.kernel.rows(rows)
            scores = (at.f[rows, None] + at.g - cost) / at.epsilon + log_weights
            scores = jnp.where(cost >= FORBIDDEN, -jnp.inf, jnp.maximum(scores, -FORBIDDEN))
            columns = lax.top_k(lax.stop_gradient(scores), k)[1]
            return jnp.take_along_axis(self.some_rows(rows), columns, axis=1), columns

        return self.by_rows(of_rows)

    def costs_by_row(self) -> Array:
        at = self.scaled()
        own = at.a * self.kernel.apply(at, jnp.ones_like(at.b), 1, times_cost=True)
        return own + self.offsets_by_row(self.offsets)

    def cost_on(self, kernel: Kernel) -> Array:
        at = self.scaled()
        cost = weighted_sum(self.kernel.apply(at, jnp.ones_like(at.b), 1, times_cost=True), at.a)
        if self.offsets:
            cost += sum(total(p * x) for p, x in zip(self.sums(), self.offsets, strict=True))
        return cost

    def rescaled(self, rows: Array, columns: Array) -> Self:
        at = self.at._replace(a=self.at.a * rows, b=self.at.b * columns)
        return replace(self, at=at, known_sums=None)

    def nan_if(self, condition: Array) -> Self:
        mass, sums = jax.tree.map(lambda x: nan_if(x, condition), (self.mass, self.known_sums))
        return replace(self, mass=mass, known_sums=sums, v=nan_if(self.v, condition))

    def resized(self, n: int, m: int) -> Self | None:
        if (kernel := resized_kernel(self.kernel, n, m)) is None:
            return None

        def both(pair: Any, fill: float | None = None) -> Any:
            return pair and (resized(pair[0], n, fill=fill), resized(pair[1], m, fill=fill))

        f, g = both(self.at[:2])
        at = Gibbs(f, g, self.at.epsilon, *both(self.at[3:], 0))
        u, v = both((self.u, self.v))
        return type(self)(kernel, at, u, v, self.mass, both(self.known_sums), both(self.offsets))


def resized_kernel(kernel: Kernel, n: int, m: int) -> Kernel | None:
    """Returns a kernel cut or padded on the host, if it is of a kind that size classes serve."""
    if isinstance(kernel, Dense):
        return replace(kernel, cost=resized(kernel.cost, n, m))
    if type(kernel) is Streamed:
        return replace(kernel, x=resized(kernel.x, n), y=resized(kernel.y, m))
    return None
