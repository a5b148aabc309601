"""The linear system behind the derivatives of a scaled plan."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.kernel import Gibbs, Kernel
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.numerics import control
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import Pair, limits, nan_if, safe_divide
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.numerics.trees import select

MOST_STEPS = 5000
PATIENCE = 300  # conjugate-gradient steps without a new least residual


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
    """Solve the linearised Sinkhorn conditions for the change in the log-scalings.

    With A the plan with its rows normalised and p its row sums, they read
    `du + (A dv - tau[0] * <p, du>) / (1 + tau[0]) = push[0]`, and likewise for `dv`. A common
    shift of the potentials is then undetermined, and is fixed by `<column sums, dv> = 0`.
    If only some coordinates are `free`, there is no such shift. The others, and those without
    mass, come back as 0. If the solve fails, the result is NaN.
    """
    rows, columns = plan.sums()
    mass = lax.stop_gradient(jnp.maximum(rows.sum(), limits(rows).tiny))
    rows, columns = rows / mass, columns / mass
    free_rows, free_columns = (x > limits(x).negligible ** 2 for x in (rows, columns))
    if free is not None:
        free_rows, free_columns = free_rows & free[0], free_columns & free[1]
    at = plan.scaled()
    system = _System(
        at._replace(a=jnp.where(free_rows, at.a / mass, 0), b=jnp.where(free_columns, at.b, 0)),
        jnp.where(free_rows, rows * (1 + tau[0]), 1),
        jnp.where(free_columns, columns * (1 + tau[1]), 1),
        (rows * free_rows * (free is None), columns * free_columns * (free is None)),
        jnp.asarray(tau[0], rows.dtype),
    )

    def multiply(x: Pair) -> Pair:
        (du, dv), (at, rows, columns, (p, q), tau) = x, system
        shifts = -tau * jnp.sum(p * du), (1 + tau / (1 + tau)) * jnp.sum(q * dv)
        return (
            rows * du + at.a * plan.kernel.apply(at, dv, 1) + shifts[0] * p,
            columns * dv + at.b * plan.kernel.apply(at, du, 0) + shifts[1] * q,
        )

    @with_default_modes
    def solve(_: object, right: Pair) -> Pair:
        search = in_groups(_conjugate_gradients, plan.kernel.footprint)
        return search(plan.kernel.frozen(), lax.stop_gradient(system), right)

    right = (
        jnp.where(free_rows, system.rows, 0) * push[0],
        jnp.where(free_columns, system.columns, 0) * push[1],
    )
    return lax.custom_linear_solve(multiply, right, solve, symmetric=True)


class _Search(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array  # squared norm of the residual, over the diagonal
    slope: Array  # its product with the preconditioned one
    best: tuple[Array, Array, Array]  # least size so far, its x and its step
    step: Array


def _conjugate_gradients(kernel: Kernel, system: _System, right: Pair) -> Pair:
    """Eliminate the rows, and solve for the columns with a diagonal or a sketch to help."""
    at, operator, gauge = system.at, kernel.absorb(system.at), system.gauge[1]
    power = system.row_tau / (1 + system.row_tau)
    rounding = limits(system.rows).rounding
    unit = jnp.maximum(jnp.max(jnp.abs(right[0])), jnp.max(jnp.abs(right[1])))
    top, bottom = (safe_divide(x, unit) for x in right)

    def schur(dv: Array) -> Pair:
        """What `dv` adds to the rows, and its image under the Schur complement."""
        rows, back, *_ = operator.round_trip(dv, jnp.multiply, at.a / system.rows)
        # The ridge keeps the matrix positive where rounding has split the plan into blocks.
        diagonal = system.columns * (1 + 2 * rounding) * dv
        shift = gauge * jnp.sum(gauge * dv)
        return at.a * rows / system.rows, diagonal + shift - at.b * back

    def size_of(residual: Array) -> Array:
        return jnp.sum(residual * (residual / system.columns))

    inverse = operator.preconditioner((system.gauge[0], gauge), power)

    def precondition(residual: Array, wanted: Array) -> Array:
        return (
            residual / system.columns
            if inverse is None
            else inverse(residual, system.columns, wanted)
        )

    def advance(s: _Search) -> _Search:
        _, image = schur(s.direction)
        length = safe_divide(s.slope, jnp.sum(s.direction * image))
        x, residual = s.x + length * s.direction, s.residual - length * image
        size = size_of(residual)
        downhill = precondition(residual, size > goal)
        slope = jnp.sum(downhill * residual)
        # A sketch is solved only roughly, which calls for Polak and Ribiere's form.
        turn = slope if inverse is None else -length * jnp.sum(downhill * image)
        direction = downhill + safe_divide(turn, s.slope) * s.direction
        best = select(size < s.best[0], (size, x, s.step), s.best)
        return _Search(x, residual, direction, size, slope, best, s.step + 1)

    scale = jnp.sum(top * (top / system.rows)) + size_of(bottom)
    wanted, accepted = (1e-5, 1e-3) if top.dtype == jnp.float32 else (1e-11, 1e-6)

    residual = bottom - at.b * operator.apply(top / system.rows, 0) - power * jnp.sum(top) * gauge
    zero, size, count = jnp.zeros_like(residual), size_of(residual), jnp.zeros((), jnp.int32)
    # A constant in the cost fills both right sides, and cancels in the residual.
    goal = jnp.maximum(wanted**2 * jnp.minimum(scale, 100 * size), 4 * rounding**2 * scale)

    def unfinished(s: _Search) -> Array:
        return (s.size > goal) & (s.step < MOST_STEPS) & (s.step - s.best[2] < PATIENCE)

    downhill = precondition(residual, size > goal)
    first = _Search(
        zero, residual, downhill, size, jnp.sum(downhill * residual), (size, zero, count), count
    )
    dv = control.while_loop(unfinished, advance, first).best[1]
    to_rows, image = schur(dv)
    failed = ~(size_of(residual - image) <= accepted**2 * scale)
    shift = power * (jnp.sum(top) - jnp.sum(gauge * dv)) * (system.gauge[0] > 0)
    return nan_if(unit * (top / system.rows - to_rows + shift), failed), nan_if(unit * dv, failed)
