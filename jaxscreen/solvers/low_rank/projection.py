"""A mirror step (Equation 16): the KL projection of the kernels xi onto the constraints.

The projection is `Q = diag(u1) xi1 diag(v1)` and `R = diag(u2) xi2 diag(v2)`. The row scalings have
a closed form, so the unknowns are `log_v`, of shape (2, rank).

Dykstra's corrections (Section B) always satisfy `g~ = max(alpha, xi3 / (v1 v2))`, so they need no
storage. With alpha = 0 the maximum is idle, and the iteration is IBP (Algorithm 6). With g given,
the two sides are separate Sinkhorn problems (Algorithm 5). A relaxed marginal follows the row sums
of `xi diag(v)` to some power.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.fixed_point import Goal, Progress, Sweep, iterate
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import Pair, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import dot, power_mean, total, totals, weighted_sum
from jaxscreen.solvers.low_rank.model import Factors, Model, Point, bounded, normalised

_MOST_SWEEPS = 300
_PATIENCE = 100

_State = tuple[Array, Progress, Array, Array]


def _column_sums(kernel: Array, weights: Array, power: Array | None, log_v: Array) -> Pair:
    """Returns one side's column sums after its best row scaling, and that scaling's dual value."""
    v = jnp.exp(log_v)
    rows = dot(v, kernel)
    if power is None:
        mean, _ = totals(weights * jnp.log(rows), rows)
    else:
        mean = power_mean(jnp.log(rows), weights, power)
        weights *= jnp.exp(bounded(power * (jnp.log(rows) - mean)))
    return v * weighted_sum(kernel, weights / rows), mean


class Projection(NamedTuple):
    """The kernels, and the constraints to project them onto."""

    model: Model
    xi: Factors
    powers: Array | None = None  # for each side, from 0 if it is pinned to 1 if it is free

    @classmethod
    def of(cls, model: Model, point: Point, gamma: Array) -> "Projection":
        """Returns the step of length `gamma` from `point`.

        Each component's mean cost moves from the gradients of Q and R to that of g, which changes
        nothing on the constraint set and keeps the exponents small.
        """
        (log_shares, log_g, tilt), gradient, mean, *_ = point
        keep = 1 - gamma * model.epsilon
        log_g = keep * log_g - gamma * (mean - dot(jnp.exp(log_g), mean))
        powers = None
        if tilt is not None and model.inverse_rho is not None:
            tilt = keep * tilt - gamma * model.epsilon * safe_log(model.weights, 0.0)
            powers = safe_divide(model.inverse_rho, model.inverse_rho + gamma)
        return cls(model, Factors(keep * log_shares - gamma * gradient, log_g, tilt), powers)

    def scaled(self, log_v: Array) -> Factors:
        """Returns the kernels with these column scalings, and the best row scalings for them."""
        model, (logits, log_g, tilt), powers = self
        log_shares, log_sums = normalised(logits + model.per_point(log_v))
        if powers is not None:
            tilt, _ = model.tilt_towards(tilt + log_sums, powers)
        return Factors(log_shares, log_g - sum(log_v), tilt)

    def absorb(self, log_v: Array) -> Callable[[Array], Sweep[None]]:
        """Returns the sweep, as a function of the change from `log_v`."""
        log_shares, log_xi, tilt = self.scaled(log_v)
        model = self.model
        kernels = model.split(jnp.exp(log_shares))
        weights = model.split(model.marginals(tilt))
        powers = [None, None] if self.powers is None else self.powers
        bounds = limits(log_v)

        def sweep(x: Array) -> Sweep[None]:
            columns, means = map(
                jnp.stack, zip(*map(_column_sums, kernels, weights, powers, x), strict=True)
            )
            log_columns = jnp.log(jnp.maximum(columns, bounds.tiny))
            if model.inner is None:
                log_free = log_xi - sum(x)
                log_tilde = jnp.clip(log_free, safe_log(model.alpha), bounds.high)
                g = jnp.exp(log_tilde)
                log_g = (log_tilde + sum(log_columns)) / 3
                dual = dot(g, log_tilde - log_free - 1) - sum(means)
            else:
                g = model.inner
                log_g = jnp.log(g)
                dual = total(g * x) - sum(means)
            # A component that underflows takes the largest step, and is then absorbed.
            update = x + jnp.clip(log_g - log_columns, -bounds.drift, bounds.drift)
            noise = 30 * bounds.rounding * (1 + jnp.abs(dual))
            error = total(jnp.abs(columns - g)) + 2 * bounds.rounding
            drifted = jnp.max(jnp.abs(x)) > bounds.drift
            return Sweep(update, jnp.exp(log_g), dual, noise, error, drifted, False, None)

        return sweep

    def solve(self, log_v: Array, tol: Array) -> Pair:
        """Returns the optimal `log_v` from a start, and the error of the column sums."""

        def run_stage(state: _State) -> _State:
            log_v, progress, *_ = state
            goal = Goal(tol, _MOST_SWEEPS, _PATIENCE)
            x, sweep, progress = iterate(self.absorb(log_v), jnp.zeros_like(log_v), goal, progress)
            go_on = sweep.drifted & (progress.n_iter < _MOST_SWEEPS)
            return log_v + x, progress, sweep.error, go_on

        first = log_v, Progress.start(tol), tol, jnp.bool_(True)
        log_v, _, error, _ = control.while_loop(lambda state: state[3], run_stage, first)
        return log_v, error
