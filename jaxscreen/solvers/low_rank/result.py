"""Low-rank plans, and the derivatives of the descent's result."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.kernel import Kernel
from jaxscreen.core.plan import Plan
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import nan_if, safe_divide
from jaxscreen.numerics.sums import along, dot, total
from jaxscreen.numerics.trees import pytree
from jaxscreen.solvers.low_rank.model import Factors, Model, Point
from jaxscreen.solvers.low_rank.projection import Projection


@pytree
class LowRankPlan(Plan):
    """`P = q @ diag(1 / g) @ r.T`, with (n, rank) `q`, (m, rank) `r` and (rank,) `g`."""

    q: Array
    r: Array
    g: Array
    kernel: Blocks | None = None  # with `offsets`, the cost
    offsets: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.q.shape[-2], self.r.shape[-2]

    @property
    def like(self) -> Array:
        return self.g

    def product(self, vector: Array, axis: int) -> Array:
        outer, inner = (self.q, self.r) if axis else (self.r, self.q)
        sums = dot(vector.T, inner).T  # `inner.T` would be copied in a loop
        return dot(outer, safe_divide(sums, along(self.g, sums)))

    def matrix(self) -> Array:
        return dot(self.q, safe_divide(self.r, self.g).T)

    def some_rows(self, rows: Array) -> Array:
        return dot(self.q[rows], safe_divide(self.r, self.g).T)

    def costs_by_row(self) -> Array:
        assert self.kernel is not None
        own = jnp.sum(self.q * self.kernel.times(safe_divide(self.r, self.g), 1), axis=1)
        return own + self.offsets_by_row(self.offsets)

    def rescaled(self, rows: Array, columns: Array) -> Self:
        return replace(self, q=rows[:, None] * self.q, r=columns[:, None] * self.r)

    def cost_on(self, kernel: Kernel) -> Array:
        assert isinstance(kernel, Blocks)
        return jnp.sum(self.q * kernel.times(safe_divide(self.r, self.g), 1))

    def nan_if(self, condition: Array) -> Self:
        return replace(self, g=nan_if(self.g, condition))


def _stationary(model: Model, factors: Factors, log_v: Array) -> tuple[Factors, Array]:
    """Returns a mirror step of length `1 / epsilon`, with one sweep of its projection."""
    projection = Projection.of(model, model.evaluate(factors), 1 / model.epsilon).absorb(log_v)
    update = log_v + projection.sweeps()(jnp.zeros_like(log_v)).update
    # A constant can move from one side's scalings to the other's, or go if g is given.
    means = jnp.mean(update, axis=1, keepdims=True)
    gauge = means - jnp.mean(means) * (model.lower < model.upper)
    return projection.xi, update - gauge


def _evaluate(model: Model, factors: Factors) -> Point:
    """Returns `model.evaluate`, with the mass kept at 1 while the weights move."""
    if factors.tilt is not None:
        tilt, _ = model.tilt_towards(factors.tilt, jnp.ones_like(factors.tilt, shape=2))
        factors = factors._replace(tilt=tilt)
    return model.evaluate(factors)


def _lagrangian(model: Model, optimum: tuple[Factors, Array, Array]) -> Array:
    """Returns a value that equals the objective at the optimum, and is stationary there."""
    factors, g, duals = optimum
    g = jnp.where(g <= 1.001 * model.lower, model.lower, g)
    point = _evaluate(model._replace(lower=g, upper=g), factors)
    return point.objective - total(duals * (point.sums - g))


def differentiable(model: Model, point: Point, duals: Array) -> Point:
    """Returns the descent's last point as a function of the model.

    At epsilon = 0 the points' shares among the components are held fixed, and so is the tilt.
    """
    smooth = model.epsilon > 0
    epsilon = jnp.where(smooth, model.epsilon, 1)
    flat, unravel = ravel_pytree((point.factors, duals / lax.stop_gradient(epsilon)))

    def update(data: tuple[Model, Array], flat: Array) -> Array:
        return jnp.where(data[1], ravel_pytree(_stationary(data[0], *unravel(flat)))[0], 0)

    implicit = smooth_fixed_point(update, flat, (model._replace(epsilon=epsilon), smooth))
    factors, log_v = unravel(jnp.where(smooth, implicit, flat))
    moved = with_derivative(lambda data, _: _evaluate(*data), point, (model, factors), None)
    optimum = moved.factors, moved.g, epsilon * log_v
    return moved._replace(objective=with_derivative(_lagrangian, point.objective, model, optimum))
