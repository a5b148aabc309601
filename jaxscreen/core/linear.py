"""The linear system behind the derivatives of a scaled plan.

If the marginals p and q of a plan P are to stay as they are, its log-scalings must change by

    [[diag(p), P], [P^T, diag(q)]] [du, dv] = -(the change in p and q at fixed scalings).

The rows are eliminated, and conjugate gradients solve for dv, with two kernel products in a step.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.kernel import Gibbs, Kernel
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.numerics import control
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import Pair, limits, nan_if, safe_divide
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.numerics.sums import total, totals
from jaxscreen.numerics.trees import select

# The relative residual to aim for, and that above which a solve has failed.
_FLOAT32_TOLERANCES = 1e-5, 1e-3
_FLOAT64_TOLERANCES = 1e-11, 1e-6
_MOST_CANCELLED = (
    100  # times the squared first residual; a larger right side does not ease the goal
)
MOST_STEPS = 5000  # of conjugate gradients; as many as the default sweeps of a solve
PATIENCE = 300  # conjugate-gradient steps without a new least residual
_ROUNDINGS = 400  # that the matrix may be off by: in float32, half of the default `tol`


class _System(NamedTuple):
    """`[[diag(rows), P], [P^T, diag(columns)]]` and two terms of rank one; P is `at`'s plan.

    A coordinate with no weight in `at` has 1 on the diagonal and nothing else.
    """

    at: Gibbs
    rows: Array
    columns: Array
    gauge: Pair  # the marginals, or zeros
    row_tau: Array


def solve_scalings(
    plan: ScaledPlan, push: Pair, tau: Sequence[Array | float], free: Pair | None = None
) -> Pair:
    """Returns the change in the log-scalings that keeps Sinkhorn's conditions; NaN on failure.

    With A the plan with its rows normalised and p its row sums, the linearised conditions read
    `du + (A dv - tau[0] * <p, du>) / (1 + tau[0]) = push[0]`, and likewise for `dv`. A common
    shift of the potentials is then undetermined, and is fixed by `<column sums, dv> = 0`.

    If only some coordinates are `free`, there is no such shift. The others, and those without
    mass, come back as 0.
    """
    sums = plan.sums()
    bounds = limits(plan.mass)
    mass = lax.stop_gradient(jnp.maximum(total(sums[0]), bounds.tiny))
    p, q = (x / mass for x in sums)
    free_rows = (p > bounds.negligible**2) & (free is None or free[0])
    free_columns = (q > bounds.negligible**2) & (free is None or free[1])
    at = plan.scaled()
    at = at._replace(a=jnp.where(free_rows, at.a / mass, 0), b=jnp.where(free_columns, at.b, 0))
    rows = jnp.where(free_rows, p * (1 + tau[0]), 1)
    columns = jnp.where(free_columns, q * (1 + tau[1]), 1)
    p *= free_rows & (free is None)
    q *= free_columns & (free is None)
    system = _System(at, rows, columns, (p, q), jnp.asarray(tau[0], p.dtype))

    def multiply(x: Pair) -> Pair:
        du, dv = x
        top = rows * du + at.a * plan.kernel.apply(at, dv, 1) - tau[0] * total(p * du) * p
        bottom = columns * dv + at.b * plan.kernel.apply(at, du, 0)
        return top, bottom + (1 + tau[0] / (1 + tau[0])) * total(q * dv) * q

    @with_default_modes
    def solve(_: object, right: Pair) -> Pair:
        batchable = in_groups(_eliminate_rows, plan.kernel.footprint)
        return batchable(plan.kernel.frozen(), lax.stop_gradient(system), right)

    # JAX cannot transpose a solve if one side is constant. An empty sum ties each to the other.
    tie = push[0][:0].sum() + push[1][:0].sum()
    right = free_rows * rows * push[0] + tie, free_columns * columns * push[1] + tie
    return lax.custom_linear_solve(multiply, right, solve, symmetric=True)


def is_solved(missed: Array, allowed: Array, length: Array) -> Array:
    """Returns whether a squared residual is `allowed`, or explained by the matrix's rounding.

    A plan near a permutation makes the system nearly singular, and the solution far longer than the
    right side. `length` is its square. Such a solution is exact for a plan within rounding of this.
    """
    return missed <= allowed + (_ROUNDINGS * limits(missed).rounding) ** 2 * length


def _eliminate_rows(kernel: Kernel, system: _System, right: Pair) -> Pair:
    """Returns the solution, from that of the Schur complement for the columns."""
    at, rows, columns, (p, q), tau = system
    operator = kernel.absorb(at)
    power = tau / (1 + tau)
    rounding = limits(rows).rounding
    unit = total(jnp.abs(right[0])) + total(jnp.abs(right[1]))
    top, bottom = (safe_divide(x, unit) for x in right)

    def schur(dv: Array) -> Pair:
        """Returns what `dv` adds to the rows, and its image under the Schur complement."""
        sums, back, *_ = operator.round_trip(dv, jnp.multiply, at.a / rows)
        # The ridge keeps the matrix positive where rounding has split the plan into blocks.
        diagonal = columns * (1 + 2 * rounding) * dv
        return at.a * sums / rows, diagonal + q * total(q * dv) - at.b * back

    top_sum, top_size = totals(top, top * (top / rows))
    residual = bottom - at.b * operator.apply(top / rows, 0) - power * top_sum * q
    bottom_size, size = totals(bottom * (bottom / columns), residual * (residual / columns))
    scale = top_size + bottom_size
    wanted, accepted = _FLOAT32_TOLERANCES if top.dtype == jnp.float32 else _FLOAT64_TOLERANCES
    # A constant in the cost fills both right sides, and cancels in the residual.
    goal = wanted**2 * jnp.minimum(scale, _MOST_CANCELLED * size)
    goal = jnp.maximum(goal, (2 * rounding) ** 2 * scale)
    inverse = operator.preconditioner((p, q), power)
    dv = conjugate_gradients(
        lambda x: schur(x)[1], residual, columns, inverse, size, goal, kernel.work
    )
    to_rows, image = schur(dv)
    missed, gauge, length = totals(
        (residual - image) * ((residual - image) / columns), q * dv, columns * dv * dv
    )
    unit = nan_if(unit, ~is_solved(missed, accepted**2 * scale, length))
    return unit * (top / rows - to_rows + power * (top_sum - gauge) * (p > 0)), unit * dv


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    change: Array  # of the residual in the last step
    size: Array  # the squared norm of the residual, over the diagonal
    slope: Array  # the last residual's product with its preconditioned self
    best: tuple[Array, Array, Array]  # the least size so far, its x and its step
    step: Array


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    right: Array,
    diagonal: Array,
    inverse: Callable[..., Array] | None,
    size: Array,
    goal: Array,
    work: int,
) -> Array:
    """Returns the x with the least residual, preconditioned by `inverse` or else by `diagonal`.

    `multiply` sums about `work` terms.
    """

    def advance(s: _Iterate) -> _Iterate:
        downhill = s.residual / diagonal
        slope = turn = s.size
        if inverse is not None:
            # It is only approximate, which calls for Polak and Ribiere's form.
            downhill = inverse(s.residual, diagonal, s.size > goal)
            slope, turn = totals(downhill * s.residual, downhill * s.change)
        direction = downhill + safe_divide(turn, s.slope) * s.direction
        image = multiply(direction)
        length = safe_divide(slope, total(direction * image))
        x = s.x + length * direction
        residual = s.residual - length * image
        size = total(residual * (residual / diagonal))
        best = select(size < s.best[0], (size, x, s.step), s.best)
        return _Iterate(x, residual, direction, -length * image, size, slope, best, s.step + 1)

    def unfinished(s: _Iterate) -> Array:
        return (s.size > goal) & (s.step < MOST_STEPS) & (s.step - s.best[2] < PATIENCE)

    zeros = jnp.zeros_like(right)
    count = jnp.int32(0)
    first = _Iterate(
        zeros, right, zeros, zeros, size, jnp.zeros_like(size), (size, zeros, count), count
    )
    return control.short_steps(unfinished, advance, first, work).best[1]
