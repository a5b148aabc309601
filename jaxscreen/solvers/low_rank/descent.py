"""Mirror descent on Q, R and g (Algorithm 7)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.status import RUNNING, Status, first_of
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import limits, safe_divide
from jaxscreen.numerics.sums import dot, weighted_sum
from jaxscreen.numerics.trees import select, zeros_like_result
from jaxscreen.solvers.low_rank.model import Factors, Model, Point
from jaxscreen.solvers.low_rank.projection import Projection
from jaxscreen.solvers.low_rank.start import LEAST_LOG_SHARE

# A step is measured by how far it can move a point's log-odds between two components.
_FIRST_STEP = 10.0
_LARGEST_STEP = 1000.0
_LEAST_STEP = 1e-4
_QUIET_STEPS = 5  # steps in a row that gain less than the tolerance


class Descent(NamedTuple):
    """The state of the descent."""

    point: Point
    duals: Array  # (2, rank) multipliers of the column sums, in units of cost
    step: Array
    quiet: Array
    n_iter: Array
    status: Array


def _spread(model: Model, state: Descent) -> Array:
    """Returns the largest difference that the gradient makes between two components of a point."""
    factors, _, gradient, mean, *_ = state.point
    spreads = jnp.ptp(gradient - model.per_point(state.duals), axis=0)
    least = 10 * limits(mean).rounding * jnp.max(jnp.abs(mean))
    if factors.tilt is not None:  # mass moves between points even if there is one component
        least = jnp.maximum(least, 1e-3 * jnp.min(jnp.abs(mean)))
    counted = model.marginals(factors.tilt) > 1e-3 * model.weights
    return jnp.maximum(jnp.max(spreads * counted), least)


def descend(model: Model, start: Factors, tol: Array, max_iter: Array) -> Descent:
    """Returns the state when several steps in a row have gained less than `tol` of the objective.

    The step is relative to the gradient's largest entry, so it does not shrink near the trivial
    fixed point. It grows while the objective falls, and a step that raises it is taken back.
    """
    rounding = limits(tol).rounding
    inner_tol = jnp.maximum(tol / 4, 20 * rounding)

    def advance(state: Descent) -> Descent:
        old, duals, step, quiet, n_iter, _ = state
        # The first step has length 0: it only projects the start.
        moving = n_iter > 0
        gamma = moving * safe_divide(step, jnp.maximum(_spread(model, state), step * model.epsilon))
        factors, change, error = (
            Projection.of(model, old, gamma).absorb(gamma * duals).solve(inner_tol)
        )
        log_v = gamma * duals + change
        new = model.evaluate(factors)

        # A gain is judged against the cost, or against what the plan saves on the independent one.
        gain = old.objective - new.objective
        cost = dot(new.g, new.mean)
        saving = jnp.abs(dot(new.g, weighted_sum(new.gradient, model.marginals(factors.tilt)))) / 2
        scale = jnp.clip(jnp.abs(cost), 1e-2 * saving, saving) + model.epsilon
        noise = 8 * rounding * jnp.abs(cost) + error * dot(new.g, jnp.abs(new.mean - cost))
        small = jnp.abs(gain) <= jnp.maximum(tol * scale, noise)
        accepted = ~moving | ((error <= 2 * inner_tol) & ((gain >= 0) | small))

        point, duals = select(accepted, (new, safe_divide(log_v, gamma)), (old, duals))
        step = jnp.where(accepted, jnp.minimum(1.5 * step, _LARGEST_STEP), step / 3)
        quiet = jnp.where(accepted, (quiet + 1) * (small & moving), quiet)
        status = first_of(
            (~jnp.isfinite(point.objective), Status.INVALID_INPUT),
            (quiet >= _QUIET_STEPS, Status.CONVERGED),
            (step < _LEAST_STEP, Status.STALLED),
            (n_iter + 1 >= max_iter, Status.MAX_ITER),
            otherwise=RUNNING,
        )
        return Descent(point, duals, step, quiet, n_iter + 1, status)

    log_shares = jnp.maximum(start.log_shares, LEAST_LOG_SHARE)
    tilt = 0 * model.weights if start.tilt is None else start.tilt
    start = Factors(log_shares, None if model.inverse_rho is None else tilt)
    g = weighted_sum(jnp.exp(log_shares), model.marginals(start.tilt)) / 2
    point = zeros_like_result(lambda: model.evaluate(start))._replace(factors=start, g=g)
    zero = jnp.int32(0)
    first = Descent(point, point.sums, jnp.full_like(tol, _FIRST_STEP), zero, zero, zero + RUNNING)
    return control.while_loop(lambda state: state.status == RUNNING, advance, first)
