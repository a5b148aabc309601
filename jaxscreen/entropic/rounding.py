"""Rounding a plan to exact marginals (Altschuler, Weed and Rigollet, 2017, Algorithm 2)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxscreen.entropic.plan import Plan
from jaxscreen.kernels.base import Kernel
from jaxscreen.numerics.floats import along, dot, limits, pytree, safe_divide, spoil


@pytree
class RoundedPlan(Plan):
    """`scaled + outer(rows, columns)`: a plan scaled under its marginals, and the remainder.

    Attributes:
        forbidden_mass: what the rank-one term puts on forbidden pairs. If it is above 0, the
            plan has the right marginals but is not allowed.
    """

    scaled: Plan
    rows: Array
    columns: Array
    forbidden_mass: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[-1], self.columns.shape[-1]

    @property
    def _like(self) -> Array:
        return self.rows

    def _apply(self, vector: Array, axis: int) -> Array:
        outer, inner = (self.rows, self.columns) if axis else (self.columns, self.rows)
        return self.scaled._apply(vector, axis) + along(outer, vector) * dot(inner, vector)

    def _dense(self) -> Array:
        return self.scaled._dense() + jnp.outer(self.rows, self.columns)

    def _spoiled(self, condition: Array) -> "RoundedPlan":
        return dataclasses.replace(self, rows=spoil(self.rows, condition))


def round_plan(plan: Plan, kernel: Kernel, a: Array, b: Array) -> tuple[RoundedPlan, Array]:
    """The rounded plan, and its cost on the allowed pairs of `kernel`.

    `a` and `b` have equal masses. The plan moves by at most twice its marginal error.
    """

    def shrink(target: Array, sums: Array) -> Array:
        over = sums > target
        return jnp.where(over, target / jnp.where(over, sums, 1), 1)

    if not isinstance(plan, RoundedPlan):
        by_row = shrink(a, plan._marginals()[0])
        columns = plan._apply(by_row, 0)
        by_column = shrink(b, columns)
        scaled = plan._rescaled(by_row, by_column)
        # A point that was shrunk misses nothing, up to rounding. A clip at 0 would leave that to
        # the last bit, which the compiler may round differently in the parts of a gradient.
        rows = a - scaled._apply(jnp.ones_like(b), 1)
        rows = jnp.where(rows <= 8 * limits(a).rounding * a, 0, rows)
        columns = jnp.where(columns > b, 0, b - columns)
        plan = RoundedPlan(
            scaled, rows, safe_divide(columns, columns.sum()), jnp.zeros((), a.dtype)
        )
    extra, forbidden_mass = kernel.outer_cost(plan.rows, plan.columns)
    return dataclasses.replace(plan, forbidden_mass=forbidden_mass), plan.scaled._cost_on(
        kernel
    ) + extra
