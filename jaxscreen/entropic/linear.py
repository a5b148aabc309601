"""The linear system behind the derivatives of a scaled plan."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.entropic.plan import ScaledPlan
from jaxscreen.entropic.transport import Pair
from jaxscreen.kernels.base import Gibbs, Kernel
from jaxscreen.numerics.batching import one_at_a_time
from jaxscreen.numerics.floats import limits, safe_divide, select, spoil

MOST_STEPS = 5000
PATIENCE = 300  # conjugate-gradient steps without a new least residual


class _System(NamedTuple):
    """`[[diag(rows), P], [P^T, diag(columns) + gauge gauge^T]]`, where P is `at`'s plan.

    A coordinate with no weight in `at` has 1 on the diagonal and nothing else.
    """

    at: Gibbs
    rows: Array
    columns: Array
    gauge: Array


def solve_scalings(
    plan: ScaledPlan, push: Pair, tau: Array, free: Pair | None = None, floating: Any = True
) -> Pair:
    """Solve the linearised Sinkhorn conditions for the change in the log-scalings.

    They read `du + A dv / (1 + tau[0]) = push[0]` and likewise for `dv`, where A is the plan
    with its rows normalised. Coordinates outside `free`, and those without mass, come back as
    0. `floating` says that a common shift of the potentials is undetermined; it is then fixed
    by `<column sums, dv> = 0`. If the solve fails, the result is NaN.
    """
    rows, columns = plan._marginals()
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
        jnp.where(free_columns & floating, columns, 0),
    )

    def multiply(x: Pair) -> Pair:
        (du, dv), at = x, system.at
        shift = system.gauge * jnp.sum(system.gauge * dv)
        return (
            system.rows * du + at.a * plan.kernel.apply(at, dv, 1),
            system.columns * dv + at.b * plan.kernel.apply(at, du, 0) + shift,
        )

    def solve(_: Any, right: Pair) -> Pair:
        kernel, fixed = plan.kernel.frozen(), lax.stop_gradient(system)
        return one_at_a_time(_conjugate_gradients)(kernel, (fixed, right))

    right = (
        jnp.where(free_rows, system.rows, 0) * push[0],
        jnp.where(free_columns, system.columns, 0) * push[1],
    )
    return lax.custom_linear_solve(multiply, right, solve, symmetric=True)


class _Search(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array  # squared norm of the preconditioned residual
    best: tuple[Array, Array, Array]  # least size so far, its x and its step
    step: Array


def _conjugate_gradients(kernel: Kernel, arguments: tuple[_System, Pair]) -> Pair:
    """Eliminate the rows, and solve for the columns with their diagonal as preconditioner."""
    system, right = arguments
    at, operator = system.at, kernel.absorb(system.at)
    rounding = limits(system.rows).rounding
    unit = jnp.maximum(jnp.max(jnp.abs(right[0])), jnp.max(jnp.abs(right[1])))
    top, bottom = (safe_divide(x, unit) for x in right)

    def schur(dv: Array) -> Pair:
        """What `dv` adds to the rows, and its image under the Schur complement."""
        rows, back = operator.round_trip(dv, at.a / system.rows)
        # The ridge keeps the matrix positive where rounding has split the plan into blocks.
        diagonal = system.columns * (1 + 2 * rounding) * dv
        shift = system.gauge * jnp.sum(system.gauge * dv)
        return at.a * rows / system.rows, diagonal + shift - at.b * back

    def size_of(residual: Array) -> Array:
        return jnp.sum(residual * (residual / system.columns))

    def advance(s: _Search) -> _Search:
        _, image = schur(s.direction)
        length = safe_divide(s.size, jnp.sum(s.direction * image))
        x, residual = s.x + length * s.direction, s.residual - length * image
        size = size_of(residual)
        direction = residual / system.columns + safe_divide(size, s.size) * s.direction
        best = select(size < s.best[0], (size, x, s.step), s.best)
        return _Search(x, residual, direction, size, best, s.step + 1)

    scale = jnp.sum(top * (top / system.rows)) + size_of(bottom)
    wanted, accepted = (1e-5, 1e-3) if top.dtype == jnp.float32 else (1e-11, 1e-6)

    def unfinished(s: _Search) -> Array:
        return (
            (s.size > wanted**2 * scale) & (s.step < MOST_STEPS) & (s.step - s.best[2] < PATIENCE)
        )

    residual = bottom - at.b * operator.apply(top / system.rows, 0)
    zero, size, count = jnp.zeros_like(residual), size_of(residual), jnp.zeros((), jnp.int32)
    first = _Search(zero, residual, residual / system.columns, size, (size, zero, count), count)
    dv = lax.while_loop(unfinished, advance, first).best[1]
    to_rows, image = schur(dv)
    failed = ~(size_of(residual - image) <= accepted**2 * scale)
    return spoil(unit * (top / system.rows - to_rows), failed), spoil(unit * dv, failed)
