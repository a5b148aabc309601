"""Mirror descent on (Q, R, g) (Section F), for weights of mass 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.status import RUNNING, Status
from jaxscreen.fixed_point import loop
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import Pair, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import dot, weighted_sum
from jaxscreen.numerics.trees import select
from jaxscreen.solvers.low_rank.projection import Constraints, Factors, Projection
from jaxscreen.solvers.low_rank.relaxed import penalty, tilted

# A step is measured by how far it can move a point's log-odds between two components.
_FIRST_STEP, _LARGEST_STEP = 10.0, 1000.0
_QUIET_STEPS = 5  # steps in a row that gain less than the tolerance
_PROJECTION_SWEEPS = 300


class Model(NamedTuple):
    kernel: Blocks
    epsilon: Array
    constraints: Constraints


class Point(NamedTuple):
    """Factors, with what the cost says about them."""

    factors: Factors
    prices: Pair  # the mean cost from each point to each component of the other side
    mean: Array  # the mean cost within each component
    objective: Array


def component_masses(model: Model, log_rows: Pair, tilts: Pair | None) -> tuple[Pair, Array]:
    """The transposes of Q and R, and their (2, rank) column sums."""
    weights = tilted(model.constraints.weights, tilts)
    q, r = (jnp.exp(x) * w for x, w in zip(log_rows, weights, strict=True))
    return (q, r), jnp.stack([q.sum(1), r.sum(1)])


def penalties(model: Model, factors: Factors) -> Array:
    """What the objective has beyond the cost: `sum x (log x - 1)` over Q, R and g, and the KL."""
    (weights, *_, inverse_rho), tilts = model.constraints, factors.tilts
    value = dot(jnp.exp(factors.log_g), factors.log_g - 1)
    for x, w in zip(factors.log_rows, tilted(weights, tilts), strict=True):
        value += weighted_sum(w, jnp.sum(jnp.exp(x) * x, axis=0) + safe_log(w, 0.0) - 1)
    if tilts is None or inverse_rho is None:
        return model.epsilon * value
    return sum(map(penalty, weights, tilts, inverse_rho), model.epsilon * value)


def evaluate(model: Model, log_rows: Pair, tilts: Pair | None) -> Point:
    """Price the factors. g lies between their two column sums, which agree up to the tolerance."""
    (q, r), sums = component_masses(model, log_rows, tilts)
    _, least, inner, _ = model.constraints
    g = jnp.maximum(jnp.sqrt(sums[0]) * jnp.sqrt(sums[1]), least) if inner is None else inner
    q, r = q / sums[0][:, None], r / sums[1][:, None]
    prices = model.kernel.times(r.T, 1).T, model.kernel.times(q.T, 0).T
    mean, factors = jnp.sum(q * prices[0], axis=1), Factors(log_rows, jnp.log(g), tilts)
    return Point(factors, prices, mean, dot(g, mean) + penalties(model, factors))


def mirror_step(model: Model, point: Point, gamma: Array) -> Projection:
    """The projection of the kernels of Equation 16.

    Each component's mean cost moves from the gradients of Q and R to that of g, which changes
    nothing on the constraint set and keeps the exponents small.
    """
    keep = 1 - gamma * model.epsilon
    q, r = (
        keep * x - gamma * (price - point.mean[:, None])
        for x, price in zip(point.factors.log_rows, point.prices, strict=True)
    )
    log_g = keep * point.factors.log_g - gamma * (
        point.mean - dot(jnp.exp(point.factors.log_g), point.mean)
    )
    (weights, *_, inverse_rho), tilts = model.constraints, point.factors.tilts
    if tilts is None or inverse_rho is None:
        return Projection(Factors((q, r), log_g), model.constraints)
    rows, columns = (
        keep * tilt - gamma * model.epsilon * safe_log(w, 0.0)
        for tilt, w in zip(tilts, weights, strict=True)
    )
    # A step of length 0 keeps the marginals where they are.
    unmoved = jnp.stack([jnp.any(tilt) for tilt in tilts])
    powers = jnp.where(gamma > 0, safe_divide(inverse_rho, inverse_rho + gamma), unmoved)
    return Projection(Factors((q, r), log_g, (rows, columns)), model.constraints, powers)


class Descent(NamedTuple):
    point: Point
    duals: Array  # (2, rank) multipliers of the column sums, in units of cost
    step: Array
    quiet: Array
    n_iter: Array
    status: Array


def _spread(model: Model, state: Descent) -> Array:
    """The largest difference that the gradient makes between two components of one point."""
    (factors, prices, mean, _), weights = state.point, model.constraints.weights
    spread = 10 * limits(mean).rounding * jnp.max(jnp.abs(mean))
    if factors.tilts is not None:  # mass moves between points even if there is one component
        spread = jnp.maximum(spread, 1e-3 * jnp.min(jnp.abs(mean)))
    marginals = tilted(weights, factors.tilts)
    for price, dual, w, p in zip(prices, state.duals, weights, marginals, strict=True):
        reduced = price - (mean + dual)[:, None]
        spread = jnp.maximum(spread, jnp.max(jnp.ptp(reduced, axis=0) * (p > 1e-3 * w)))
    return spread


def descend(model: Model, first: Factors, tol: Array, max_iter: Array) -> Descent:
    """Descend until several steps in a row gain less than `tol` of the objective.

    The step is relative to the gradient's largest entry, so it does not shrink near the trivial
    fixed point. It grows while the objective falls; a step that raises it is taken back.
    """
    bounds, (a, b) = limits(tol), model.constraints.weights
    inner_tol = jnp.maximum(tol / 4, 20 * bounds.rounding)
    independent = weighted_sum(a, model.kernel.times(b[:, None], 1)[:, 0])

    def advance(state: Descent) -> Descent:
        old, starting, spread = state.point, state.n_iter == 0, _spread(model, state)
        # The first step has length 0: it only projects the starting point.
        gamma = safe_divide(state.step, jnp.maximum(spread, state.step * model.epsilon)) * ~starting
        scheme = mirror_step(model, old, gamma)
        out = loop.run(
            scheme,
            jnp.ones_like(tol),
            inner_tol,
            jnp.int32(_PROJECTION_SWEEPS),
            warm=gamma * state.duals,
        )
        scalings = out.anchor + out.sweep.x
        new = evaluate(model, scheme.log_rows(scalings), scheme.tilts(scalings))

        gain, projected = old.objective - new.objective, out.sweep.error <= 2 * inner_tol
        cost = dot(jnp.exp(new.factors.log_g), new.mean)
        won = jnp.abs(independent - cost)
        scale = jnp.maximum(jnp.minimum(jnp.abs(cost), won), 1e-2 * won) + model.epsilon
        small = jnp.abs(gain) <= tol * scale + 2 * bounds.rounding * jnp.abs(cost)
        accepted = starting | (projected & ((gain >= 0) | small))
        quiet = jnp.where(
            small & projected & ~starting, state.quiet + 1, jnp.where(accepted, 0, state.quiet)
        )
        step = jnp.where(accepted, jnp.minimum(1.5 * state.step, _LARGEST_STEP), state.step / 3)
        status = jnp.where(step < 1e-4, Status.STALLED, RUNNING)
        status = jnp.where(quiet >= _QUIET_STEPS, Status.CONVERGED, status)
        status = jnp.where(jnp.isfinite(old.objective), status, Status.INVALID_INPUT)
        point, duals = select(accepted, (new, safe_divide(scalings, gamma)), (old, state.duals))
        return Descent(point, duals, step, quiet, state.n_iter + 1, status.astype(jnp.int32))

    count, duals = jnp.zeros((), jnp.int32), jnp.zeros((2, first.log_g.size), tol.dtype)
    tilts = None if model.constraints.inverse_rho is None else first.tilts or (0 * a, 0 * b)
    state = Descent(
        evaluate(model, first.log_rows, tilts),
        duals,
        jnp.full_like(tol, _FIRST_STEP),
        count,
        count,
        count + RUNNING,
    )
    state = control.while_loop(
        lambda s: (s.status == RUNNING) & (s.n_iter < max_iter), advance, state
    )
    return state._replace(status=jnp.where(state.status == RUNNING, Status.MAX_ITER, state.status))
