"""Step 2 of Algorithm 1: restricted Sinkhorn, then jaxopt's L-BFGS-B.

This is the only file that uses jaxopt, which is unmaintained and warns when imported.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics import control
from jaxscreen.numerics.floats import Pair, limits, safe_divide
from jaxscreen.numerics.sums import total
from jaxscreen.numerics.trees import select
from jaxscreen.solvers.screenkhorn.dual import ScreenedDual

_RESTRICTED_SWEEPS = 3
_MOST_STEPS = 100
_SHORTEST_STEP = 1e-2

_State = tuple[Any, Array]  # jaxopt's iterate and state, and the length of the next step


def _restricted_sinkhorn(dual: ScreenedDual) -> Array:
    """Returns u and v, stacked, after the unclamped sweeps of Algorithm 2."""
    rows, columns = dual.sides
    drift = limits(rows.lower).drift

    def sweep(_: Array, point: Pair) -> Pair:
        v = jnp.clip(dual.unclamped(1, point[0]), -drift, drift)
        return jnp.clip(dual.unclamped(0, v), -drift, drift), v

    first = 0 * rows.lower, 0 * columns.lower
    return jnp.concatenate(lax.fori_loop(0, _RESTRICTED_SWEEPS, sweep, first))


def lbfgsb(dual: ScreenedDual, tol: Array, max_steps: Array) -> Pair:
    """Returns a v near the optimum (lines 4 to 11), and the number of L-BFGS-B steps."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    rows, columns = dual.sides
    n_b = rows.weights.size
    bounds = limits(tol)
    one = jnp.ones_like(tol)
    least = jnp.append(rows.lower, columns.lower)
    most = jnp.append(rows.upper, columns.upper)

    def unclamped(theta: Array) -> Array:
        return jnp.append(dual.unclamped(0, theta[n_b:]), dual.unclamped(1, theta[:n_b]))

    # The box of Proposition 1's proof: a variable is least when the other side is at its upper
    # bound. The proposition goes on to bound K by its least active entry, which can cut off the
    # optimum. The box also ends where the absorbed kernel would leave its range.
    upper = jnp.minimum(most, bounds.drift)
    lower = jnp.clip(unclamped(upper), jnp.maximum(least, -bounds.drift), upper)
    start = jnp.clip(_restricted_sinkhorn(dual), lower, upper)

    # jaxopt's tolerance is absolute, so the targets `kappa * mu` and `nu / kappa` are scaled to
    # mean 1. Measuring the variables in `unit` then gives the Hessian a diagonal of ones.
    targets = jnp.append(columns.gain * rows.weights, rows.gain * columns.weights)
    targets = safe_divide(targets, total(targets) / targets.size)
    unit = lax.rsqrt(jnp.maximum(targets, 1e-6))
    box = lower / unit, upper / unit

    def psi(z: Array) -> Pair:
        """Returns the objective of Equation 6 up to a constant, and its gradient."""
        theta = z * unit
        ratio = jnp.exp(jnp.minimum(theta - unclamped(theta), bounds.cap))  # of mass to target
        # What the plan's mass gains as first v, and then u, rises from its lower bound.
        mass = jnp.append(ratio[:n_b], jnp.exp(theta - most)[n_b:]) * -jnp.expm1(least - theta)
        return total(targets * (mass - (theta - start))), unit * targets * (ratio - 1)

    def solver(length: Array) -> jaxopt.LBFGSB:
        return jaxopt.LBFGSB(psi, value_and_grad=True, stepsize=lambda _: length, history_size=5)

    def backtrack(state: _State) -> _State:
        """Takes a step if it lowers `psi`. jaxopt's line searches would double the program."""
        old, length = state
        new = solver(length).update(*old, box)
        return select(new.state.value < old.state.value, (new, one), (old, length / 4))

    def unfinished(state: _State) -> Array:
        (_, last), length = state
        # A line search cannot see a gradient below the square root of the value's rounding.
        far = last.error > jnp.maximum(tol, 10 * bounds.rounding**0.5)
        steps_left = last.iter_num < jnp.minimum(max_steps, _MOST_STEPS)
        return far & steps_left & (length > _SHORTEST_STEP)

    # jaxopt makes some arrays in the widest type that is enabled.
    with jax.default_matmul_precision("highest"), jax.enable_x64(start.dtype == jnp.float64):
        first = jaxopt.OptStep(start / unit, solver(one).init_state(start / unit, box))
        (z, last), _ = control.while_loop(unfinished, backtrack, (first, one))
    return (z * unit)[n_b:], last.iter_num.astype(jnp.int32)
