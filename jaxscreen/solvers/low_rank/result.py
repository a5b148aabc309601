"""Low-rank plans and their derivatives."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.derivative import with_derivative
from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.kernel import Kernel
from jaxscreen.core.plan import Plan
from jaxscreen.numerics.floats import Pair, nan_if, safe_divide, safe_log
from jaxscreen.numerics.sums import along, dot, weighted_sum
from jaxscreen.numerics.trees import pytree
from jaxscreen.solvers.low_rank.descent import (
    Descent,
    Model,
    component_masses,
    evaluate,
    mirror_step,
    penalties,
)
from jaxscreen.solvers.low_rank.projection import Factors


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
        sums = dot(inner.T, vector)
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


_Unknowns = tuple[Pair, Pair | None, Array]  # log-rows, tilts, and the multipliers over epsilon


def _stationary(model: Model, unknowns: _Unknowns) -> _Unknowns:
    """For epsilon > 0, a mirror step of length 1 / epsilon with one sweep of its projection."""
    log_rows, tilts, scalings = unknowns
    scheme = mirror_step(model, evaluate(model, log_rows, tilts), 1 / model.epsilon)
    step = scheme.sweep(scheme.absorb(scalings, model.epsilon), jnp.zeros_like(scalings)).step
    # A constant can move from one side's multipliers to the other's, or go if g is given.
    level = jnp.mean(scalings + step, axis=1, keepdims=True)
    gauge = level - jnp.mean(level) if model.constraints.inner is None else level
    return scheme.log_rows(scalings), scheme.tilts(scalings), scalings + step - gauge


def _of_mass_one(model: Model, tilts: Pair | None) -> Pair | None:
    """Tilts that keep the mass at 1 while the weights move."""
    if tilts is None:
        return None
    rows, columns = (
        tilt - jnp.log1p(weighted_sum(w, jnp.expm1(tilt)))
        for tilt, w in zip(tilts, model.constraints.weights, strict=True)
    )
    return rows, columns


def _lagrangian(model: Model, held: tuple[Factors, Array]) -> Array:
    """Equals the objective at a stationary point, and is stationary there."""
    (log_rows, log_g, tilts), multipliers = held
    if model.constraints.inner is not None:
        log_g = jnp.log(model.constraints.inner)
    (q, r), sums = component_masses(model, log_rows, tilts := _of_mass_one(model, tilts))
    g = jnp.exp(log_g)
    g = jnp.where(g <= 1.001 * model.constraints.least, model.constraints.least, g)
    value = jnp.sum(q.T * model.kernel.times(r.T / g, 1)) - jnp.sum(multipliers * (sums - g))
    return value + penalties(model, Factors(log_rows, safe_log(g), tilts))


def differentiable(model: Model, found: Descent) -> tuple[LowRankPlan, Array, Array]:
    """The plan, its cost and the objective, with derivatives.

    At epsilon = 0 the assignment of points to components is held fixed, and so are the tilts.
    """
    smooth = model.epsilon > 0
    unit = lax.stop_gradient(jnp.where(smooth, model.epsilon, 1))
    log_rows, _, tilts = found.point.factors
    flat, unravel = ravel_pytree((log_rows, tilts, found.duals / unit))

    def update(model: Model, flat: Array) -> Array:
        positive = model.epsilon > 0
        safe = model._replace(epsilon=jnp.where(positive, model.epsilon, 1))
        return jnp.where(positive, ravel_pytree(_stationary(safe, unravel(flat)))[0], 0)

    flat = jnp.where(smooth, smooth_fixed_point(update, flat, model), flat)
    log_rows, tilts, scalings = unravel(flat)
    point = evaluate(model, log_rows, tilts := _of_mass_one(model, tilts))
    g = jnp.exp(point.factors.log_g)
    (q, r), sums = component_masses(model, log_rows, tilts)
    multipliers = jnp.where(smooth, model.epsilon, 1) * scalings + point.mean
    held = point.factors, multipliers
    objective = with_derivative(_lagrangian, found.point.objective, model, held)
    cost = dot(sums[0] * safe_divide(sums[1], g), point.mean)
    if tilts is not None:
        return LowRankPlan(q.T, r.T, g), cost, objective
    at_zero = lax.stop_gradient(cost - objective) + objective
    cost = jnp.where(smooth, cost, at_zero)
    return LowRankPlan(q.T, r.T, g), cost, jnp.where(smooth, objective, at_zero)
