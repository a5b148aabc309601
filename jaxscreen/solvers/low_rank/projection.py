"""A mirror step (Equation 16): the KL projection of the kernels xi onto the constraints.

The projection is `Q = diag(u1) xi1 diag(v1)` and `R = diag(u2) xi2 diag(v2)`. The row scalings have
a closed form, so the unknowns are `log_v`, of shape (2, rank). A relaxed marginal follows the row
sums of `xi diag(v)` to some power.

A sweep is IBP's (Algorithm 6), with g clipped to its bounds. That is exact ascent on the dual, so
it finds the projection of Dykstra's algorithm (Section B) without storing any correction. With g
given, the two sides are separate Sinkhorn problems (Algorithm 5).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.fixed_point import Sweep
from jaxscreen.numerics.floats import Pair, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import dot, power_mean, total, weighted_sum
from jaxscreen.solvers.low_rank.model import Factors, Model, Point, bounded, normalised


def _column_sums(kernel: Array, weights: Array, power: Array | None, log_v: Array) -> Pair:
    """Returns one side's column sums after its best row scaling, and that scaling's dual value."""
    v = jnp.exp(log_v)
    rows = dot(v, kernel)
    if power is None:
        mean = weighted_sum(jnp.log(rows), weights)
    else:
        mean = power_mean(jnp.log(rows), weights, power)
        weights *= jnp.exp(bounded(power * (jnp.log(rows) - mean)))
    return v * weighted_sum(kernel, weights / rows), mean


class Projection(NamedTuple):
    """The kernels, and the constraints to project them onto."""

    model: Model
    xi: Factors  # xi1 and xi2
    log_xi3: Array
    powers: Array | None = None  # for each side, from 0 if it is pinned to 1 if it is free

    @classmethod
    def of(cls, model: Model, point: Point, gamma: Array) -> "Projection":
        """Returns the step of length `gamma` from `point`.

        Each component's mean cost moves from the gradients of Q and R to that of g, which changes
        nothing on the constraint set and keeps the exponents small.
        """
        (log_shares, tilt), g, gradient, mean, *_ = point
        keep = 1 - gamma * model.epsilon
        log_xi3 = keep * jnp.log(g) - gamma * (mean - dot(g, mean))
        powers = None
        if tilt is not None and model.inverse_rho is not None:
            tilt = keep * tilt - gamma * model.epsilon * safe_log(model.weights, 0.0)
            powers = safe_divide(model.inverse_rho, model.inverse_rho + gamma)
        return cls(model, Factors(keep * log_shares - gamma * gradient, tilt), log_xi3, powers)

    def scaled(self, log_v: Array) -> Factors:
        """Returns the kernels with these column scalings, and the best row scalings for them."""
        logits, tilt = self.xi
        log_shares, log_sums = normalised(logits + self.model.per_point(log_v))
        if tilt is not None and self.powers is not None:
            tilt, _ = self.model.tilt_towards(tilt + log_sums, self.powers)
        return Factors(log_shares, tilt)

    def absorb(self, log_v: Array) -> Callable[[Array], Sweep[None]]:
        """Returns the sweep, as a function of the change from `log_v`."""
        log_shares, tilt = self.scaled(log_v)
        log_xi3 = self.log_xi3 - sum(log_v)
        model = self.model
        kernels = model.split(jnp.exp(log_shares))
        weights = model.split(model.marginals(tilt))
        powers = [None, None] if self.powers is None else self.powers
        bounds = limits(log_v)

        def allowed(log_g: Array) -> Array:
            return jnp.clip(
                log_g, safe_log(model.lower), jnp.minimum(jnp.log(model.upper), bounds.high)
            )

        def sweep(x: Array) -> Sweep[None]:
            sums, means = zip(*map(_column_sums, kernels, weights, powers, x), strict=True)
            columns = jnp.stack(sums)
            log_columns = jnp.log(jnp.maximum(columns, bounds.tiny))
            log_free = log_xi3 - sum(x)
            g = jnp.exp(allowed(log_free))
            dual = dot(g, allowed(log_free) - log_free - 1) - sum(means)
            noise = 30 * bounds.rounding * (1 + jnp.abs(dual))
            error = total(jnp.abs(columns - g)) + 2 * bounds.rounding
            log_g = allowed((log_free + sum(log_columns)) / 3)
            # Scalings this far from 1 mean that the mirror step was too long.
            drifted = jnp.max(jnp.abs(x)) > 1.4 * bounds.drift
            update = x + log_g - log_columns
            return Sweep(
                update, jnp.exp(log_g), dual, noise, error, drifted, jnp.bool_(False), None
            )

        return sweep
