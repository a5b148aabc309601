"""Step 2 of Algorithm 1: restricted Sinkhorn, then jaxopt's L-BFGS-B.

This is the only file that uses jaxopt, which is unmaintained and warns when imported.
"""

import warnings

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.numerics import control
from jaxscreen.numerics.batching import unbatched_on_cpu
from jaxscreen.numerics.control import when
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.solvers.screenkhorn.dual import Absorbed, Point, Points, ScreenedDual
from jaxscreen.solvers.screenkhorn.screening import Active

_WARM_SWEEPS = 3
_MOST_STEPS = 100


def _restricted_sinkhorn(dual: ScreenedDual, stage: Absorbed) -> Pair:
    """Algorithm 2: unclamped sweeps on the active variables."""
    reach = limits(stage.points[0].level).drift

    def best(side: int, other: Array) -> Array:
        return jnp.clip(
            dual.unclamped(stage, side, dual.bracket(stage, side, other)), -reach, reach
        )

    def sweep(_: Array, changes: Pair) -> Pair:
        x = best(1, changes[0])
        return best(0, x), x

    rows, columns = (jnp.zeros_like(point.level) for point in stage.points)
    return lax.fori_loop(0, _WARM_SWEEPS, sweep, (rows, columns))


def minimise(
    dual: ScreenedDual, log_kappa: Array, epsilon: Array, tol: Array, max_steps: Array
) -> tuple[Points, Array]:
    """An anchor near the optimum of the screened dual, and the L-BFGS-B steps it took."""
    run = unbatched_on_cpu(_minimise)  # jaxopt calls LAPACK
    return run(dual.block, dual.sides, log_kappa, epsilon, tol, max_steps)


def _minimise(
    block: Blocks,
    sides: tuple[Active, Active],
    log_kappa: Array,
    epsilon: Array,
    tol: Array,
    max_steps: Array,
) -> tuple[Points, Array]:
    dual = ScreenedDual(block, sides)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    bounds, (rows, columns) = limits(epsilon), dual.sides
    # Where the box is wider than the floating-point range, centre it by a log-domain sweep.
    wide = jnp.maximum(rows.headroom[0], columns.headroom[0]) > bounds.drift
    stage = dual.absorb(when(wide, lambda x: dual.repair(x, epsilon), dual.start()[0]), epsilon)
    lower, upper = (jnp.concatenate(pair) for pair in dual.box(stage, bounds.drift))
    start = jnp.clip(jnp.concatenate(_restricted_sinkhorn(dual, stage)), lower, upper)

    # jaxopt's tolerance is absolute, so the targets are scaled to mean 1. Dividing the
    # variables by their square roots then gives the Hessian a unit diagonal.
    factors = jnp.exp(jnp.stack([log_kappa, -log_kappa]) - jnp.abs(log_kappa))
    targets = jnp.concatenate([factors[0] * rows.weights, factors[1] * columns.weights])
    targets /= jnp.maximum(jnp.mean(targets), bounds.tiny)
    unit = lax.rsqrt(jnp.maximum(targets, 1e-6))
    size = rows.weights.size

    def brackets(change: Array) -> Pair:
        return dual.bracket(stage, 0, change[size:]), dual.bracket(stage, 1, change[:size])

    def value_and_gradient(z: Array) -> Pair:
        change = z * unit
        wanted = jnp.concatenate(
            [dual.unclamped(stage, k, x) for k, x in enumerate(brackets(change))]
        )
        ratio = jnp.exp(jnp.minimum(change - wanted, bounds.cap))
        y, x = stage.points[0].level + change[:size], stage.points[1].level + change[size:]
        # The plan's mass, less its value with every variable at its lower bound.
        mass = jnp.concatenate(
            [ratio[:size] * -jnp.expm1(-y), jnp.exp(x - columns.headroom) * -jnp.expm1(-x)]
        )
        return jnp.sum(targets * (mass - (change - start))), unit * targets * (ratio - 1)

    solver = jaxopt.LBFGSB(
        value_and_gradient, value_and_grad=True, implicit_diff=False, maxls=10, history_size=5
    )
    box = lower / unit, upper / unit
    # A line search cannot see a gradient below the square root of the value's rounding.
    goal = jnp.maximum(tol, 10 * bounds.rounding**0.5)

    def unfinished(step: jaxopt.OptStep) -> Array:
        state = step.state
        return (
            (state.error > goal)
            & ~state.failed_linesearch
            & (state.iter_num < jnp.minimum(max_steps, _MOST_STEPS))
        )

    with jax.default_matmul_precision("highest"):
        first = jaxopt.OptStep(start / unit, solver.init_state(start / unit, box))
        z, state = control.while_loop(unfinished, lambda step: solver.update(*step, box), first)
    change = jnp.clip(jnp.where(jnp.isfinite(z).all(), z * unit, start), lower, upper)
    row_point, column_point = (
        Point(point.level + moved, point.bracket + bracket)
        for point, moved, bracket in zip(
            stage.points, (change[:size], change[size:]), brackets(change), strict=True
        )
    )
    return (row_point, column_point), state.iter_num.astype(jnp.int32)
