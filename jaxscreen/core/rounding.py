"""Rounding a plan to exact marginals (Altschuler, Weed and Rigollet, 2017, Algorithm 2).

Rows and then columns that carry too much are scaled down. If the rows then lack r and the columns
lack c, the term `outer(r, c) / sum(c)` completes the plan.
"""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.kernel import CostKernel, Gibbs, Kernel, allowed
from jaxscreen.core.plan import Plan
from jaxscreen.core.scaled_plan import ScaledPlan, resized_kernel
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import resized
from jaxscreen.numerics.floats import limits, nan_if, safe_divide, safe_log
from jaxscreen.numerics.sums import along, dot, total, weighted_sum
from jaxscreen.numerics.trees import pytree

_DETOUR_SWEEPS = 100  # after which a detour has failed
_ROUNDINGS = 8  # that a marginal may be off by
_ADDED = 4  # times the remainder; so much of the whole plan takes the detour with it
_LEAST_ADDED = 100  # roundings of the whole plan, which take it even if nothing remains
_MIXED = 1e-5  # how close to constant a test signal must come


@pytree
class RoundedPlan(Plan):
    """`scaled + outer(rows, columns)`: a plan scaled under its marginals, and the remainder.

    Attributes:
        forbidden_mass: what the rank-one term puts on forbidden pairs. If it is above 0, the
            plan has the right marginals but is not allowed.
        detour: None, or a further term that carries the remainder around penalised pairs.
        vertex: None, or a sparse term. It is the whole plan if an exact search has finished it.
    """

    scaled: Plan
    rows: Array
    columns: Array
    forbidden_mass: Array
    detour: ScaledPlan | None = None
    kernel: Any = None  # of the cost
    vertex: Plan | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[-1], self.columns.shape[-1]

    @property
    def like(self) -> Array:
        return self.rows

    @property
    def parts(self) -> list[Plan]:
        return [part for part in (self.scaled, self.detour, self.vertex) if part]

    def product(self, vector: Array, axis: int) -> Array:
        outer, inner = (self.rows, self.columns) if axis else (self.columns, self.rows)
        rest = along(outer, vector) * weighted_sum(vector.T, inner)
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
        assert isinstance(kernel, CostKernel)
        rest = kernel.outer_cost(self.rows, self.columns)[0]
        return sum((part.cost_on(kernel) for part in self.parts), rest)

    def nan_if(self, condition: Array) -> Self:
        return replace(self, rows=nan_if(self.rows, condition))

    def resized(self, n: int, m: int) -> Self | None:
        scaled = self.scaled.resized(n, m)
        kernel = resized_kernel(self.kernel, n, m)
        if scaled is None or kernel is None:
            return None
        remainder = resized(self.rows, n, fill=0), resized(self.columns, m, fill=0)
        detour: Any = self.detour and self.detour.resized(n, m)
        vertex = self.vertex and self.vertex.resized(n, m)
        return type(self)(scaled, *remainder, self.forbidden_mass, detour, kernel, vertex)


def round_plan(plan: Plan, kernel: Kernel, a: Array, b: Array) -> RoundedPlan:
    """Returns `plan` with marginals `a` and `b` of equal mass, moved by at most twice its error."""

    def shrink(target: Array, sums: Array) -> Array:
        over = sums > target
        return jnp.where(over, target / jnp.where(over, sums, 1), 1)

    if isinstance(plan, RoundedPlan):
        return plan
    assert isinstance(kernel, CostKernel)
    by_row = shrink(a, plan.sums()[0])
    columns = plan.product(by_row, 0)
    scaled = plan.rescaled(by_row, shrink(b, columns))
    # A point that was shrunk misses nothing, up to rounding. A clip at 0 would leave that to
    # the last bit, which the compiler may round differently in the parts of a gradient.
    rows = a - scaled.product(jnp.ones_like(b), 1)
    rows = jnp.where(rows <= _ROUNDINGS * limits(a).rounding * a, 0, rows)
    columns = jnp.where(columns > b, 0, b - columns)
    columns = safe_divide(columns, total(columns))
    return RoundedPlan(scaled, rows, columns, kernel.outer_cost(rows, columns)[1], None, kernel)


def with_detour(plan: RoundedPlan, at: Gibbs, wanted: Array) -> tuple[RoundedPlan, Array]:
    """Returns `plan` with its remainder spread by the kernel at `at`, and whether that worked.

    The kernel's epsilon is large, so it is even on ordinary pairs and vanishes on penalised ones.
    The remainder may sit on a few points that no such pair joins, so some of the whole plan is
    added to it. Sinkhorn's sweeps then give this detour its marginals.

    Those marginals are still off by rounding, which is harmless only if ordinary pairs connect all
    points. To test that, each sweep also averages an uneven signal over the detour's pairs. The
    detour has worked if its marginals are met and the signal has become constant.
    """
    fixed, at = lax.stop_gradient((plan, at))
    rounding = limits(at.a).rounding
    missing = total(fixed.rows) / total(at.a)
    share = jnp.minimum(_ADDED * missing + _LEAST_ADDED * rounding, 1)
    rows = (1 - share) * fixed.rows + share * at.a
    columns = (1 - share) * total(fixed.rows) * fixed.columns + share * at.b
    tol = rounding * (_ROUNDINGS + total(at.a) / total(rows))
    at = at._replace(a=rows / total(rows), b=columns / total(columns))
    apply = partial(fixed.kernel.apply, at)

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Returns Sinkhorn's next scalings, and `signal` after one step of their Markov chain."""
        _, v, signal, _, count = state
        u = safe_divide(1, apply(v, 1))
        sums = apply(u, 0)
        signal = safe_divide(apply(u * u * apply(v * signal, 1), 0), sums)
        even = (at.b == 0) | (jnp.abs(signal - weighted_sum(signal, at.b)) < _MIXED)
        met = weighted_sum(jnp.abs(v * sums - 1), at.b) < tol
        return u, safe_divide(1, sums), signal, met & even.all(), count + 1

    signal = jnp.sin(jnp.arange(columns.size, dtype=rows.dtype) ** 2)
    start: tuple[Any, ...] = rows, jnp.ones_like(columns), signal, False, 0
    *scalings, _, worked, _ = control.while_loop(
        lambda state: wanted & ~state[3] & (state[4] < _DETOUR_SWEEPS),
        sweep,
        start,
    )
    u, v = (jnp.where(worked, safe_log(x, 0.0), 0) for x in scalings)
    return replace(
        plan,
        scaled=plan.scaled.rescaled(jnp.ones_like(u) - worked * share, jnp.ones_like(v)),
        rows=plan.rows * ~worked,
        forbidden_mass=plan.forbidden_mass * ~worked,
        detour=ScaledPlan(plan.kernel, at, u, v, jnp.where(worked, total(rows), 0)),
    ), worked
