"""Rounding a plan to exact marginals (Altschuler, Weed and Rigollet, 2017, Algorithm 2)."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.kernel import Gibbs, Kernel, allowed
from jaxscreen.core.plan import Plan
from jaxscreen.core.scaled_plan import ScaledPlan, resized_kernel
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import resized
from jaxscreen.numerics.floats import limits, nan_if, safe_divide, safe_log
from jaxscreen.numerics.sums import along, dot, total, weighted_sum
from jaxscreen.numerics.trees import pytree

_DETOUR_SWEEPS = 100


@pytree
class RoundedPlan(Plan):
    """`scaled + outer(rows, columns)`: a plan scaled under its marginals, and the remainder.

    Attributes:
        forbidden_mass: what the rank-one term puts on forbidden pairs. If it is above 0, the
            plan has the right marginals but is not allowed.
        detour: None, or a further term that carries the remainder around penalised pairs.
    """

    scaled: Plan
    rows: Array
    columns: Array
    forbidden_mass: Array
    detour: ScaledPlan | None = None
    kernel: Any = None  # of the cost

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[-1], self.columns.shape[-1]

    @property
    def like(self) -> Array:
        return self.rows

    @property
    def parts(self) -> list[Plan]:
        return [self.scaled] if self.detour is None else [self.scaled, self.detour]

    def product(self, vector: Array, axis: int) -> Array:
        outer, inner = (self.rows, self.columns) if axis else (self.columns, self.rows)
        rest = along(outer, vector) * dot(inner, vector)
        return sum((part.product(vector, axis) for part in self.parts), rest)

    def matrix(self) -> Array:
        return sum((part.matrix() for part in self.parts), jnp.outer(self.rows, self.columns))

    def some_rows(self, rows: Array) -> Array:
        rest = jnp.outer(self.rows[rows], self.columns)
        return sum((part.some_rows(rows) for part in self.parts), rest)

    def costs_by_row(self) -> Array:
        rest = self.by_rows(lambda rows: dot(allowed(self.kernel.rows(rows)), self.columns))
        return sum((part.costs_by_row() for part in self.parts), self.rows * rest)

    def cost_on(self, kernel: Kernel) -> Array:
        rest = kernel.outer_cost(self.rows, self.columns)[0]
        return sum((part.cost_on(kernel) for part in self.parts), rest)

    def nan_if(self, condition: Array) -> Self:
        return replace(self, rows=nan_if(self.rows, condition))

    def resized(self, n: int, m: int) -> Self | None:
        scaled, kernel = self.scaled.resized(n, m), resized_kernel(self.kernel, n, m)
        if scaled is None or kernel is None:
            return None
        rows, columns = resized(self.rows, n, fill=0), resized(self.columns, m, fill=0)
        detour = self.detour and self.detour.resized(n, m)
        return type(self)(scaled, rows, columns, self.forbidden_mass, detour, kernel)


def round_plan(plan: Plan, kernel: Kernel, a: Array, b: Array) -> RoundedPlan:
    """`plan` with marginals `a` and `b`, of equal mass. It moves by at most twice its error."""

    def shrink(target: Array, sums: Array) -> Array:
        over = sums > target
        return jnp.where(over, target / jnp.where(over, sums, 1), 1)

    if isinstance(plan, RoundedPlan):
        return plan
    by_row = shrink(a, plan.sums()[0])
    columns = plan.product(by_row, 0)
    scaled = plan.rescaled(by_row, shrink(b, columns))
    # A point that was shrunk misses nothing, up to rounding. A clip at 0 would leave that to
    # the last bit, which the compiler may round differently in the parts of a gradient.
    rows = a - scaled.product(jnp.ones_like(b), 1)
    rows = jnp.where(rows <= 8 * limits(a).rounding * a, 0, rows)
    columns = jnp.where(columns > b, 0, b - columns)
    columns = safe_divide(columns, columns.sum())
    return RoundedPlan(scaled, rows, columns, kernel.outer_cost(rows, columns)[1], None, kernel)


def with_detour(
    plan: RoundedPlan, kernel: Kernel, at: Gibbs, wanted: Array
) -> tuple[RoundedPlan, Array]:
    """`plan` with its remainder spread by the kernel at `at`, and whether that worked.

    The kernel's epsilon is large, so it is even on ordinary pairs and vanishes on penalised ones.
    The remainder may sit on a few points that no such pair joins, so some of the whole plan is
    added to it. A detour counts only if it also mixes: then ordinary pairs connect everything,
    and the rounding that is left in the marginals has an ordinary price.
    """
    (fixed, source, at), mass = lax.stop_gradient((plan, kernel, at)), lax.stop_gradient(at.a.sum())
    a = at.a / mass
    b = at.b / mass
    missing = fixed.rows.sum() / mass
    rounding = limits(mass).rounding
    share = jnp.minimum(4 * missing + 100 * rounding, 1)
    rows = (1 - share) * fixed.rows / mass + share * a
    columns = (1 - share) * missing * fixed.columns + share * b
    at, size = at._replace(a=rows / rows.sum(), b=columns / columns.sum()), rows.sum()

    def row_scalings(v: Array) -> Array:
        return safe_divide(jnp.ones_like(a), source.apply(at, v, 1))

    def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        v, tracer, _, count = state
        u = row_scalings(v)
        sums = source.apply(at, u, 0)
        tracer = safe_divide(source.apply(at, u * u * source.apply(at, v * tracer, 1), 0), sums)
        uneven = jnp.max(jnp.where(b > 0, jnp.abs(tracer - weighted_sum(tracer, at.b)), 0))
        met = size * total(at.b * jnp.abs(v * sums - 1)) < rounding + 8 * size * rounding
        return safe_divide(jnp.ones_like(b), sums), tracer, met & (uneven < 1e-5), count + 1

    first = (
        jnp.ones_like(b),
        jnp.sin(jnp.arange(b.size, dtype=b.dtype) ** 2),
        jnp.zeros((), bool),
        jnp.int32(0),
    )
    v, _, worked, _ = control.while_loop(
        lambda state: wanted & ~state[2] & (state[3] < _DETOUR_SWEEPS), advance, first
    )
    u, v = (jnp.where(worked, safe_log(x, 0.0), 0) for x in (row_scalings(v), v))
    return RoundedPlan(
        plan.scaled.rescaled(jnp.ones_like(a) - worked * share, jnp.ones_like(b)),
        plan.rows * ~worked,
        plan.columns,
        plan.forbidden_mass * ~worked,
        ScaledPlan(kernel, at, u, v, jnp.where(worked, mass * size, 0)),
        kernel,
    ), worked
