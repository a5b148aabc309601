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

from jaxscreen.core.fixed_point import Goal, Sweep, iterate
from jaxscreen.numerics.floats import limits, safe_divide, safe_log
from jaxscreen.numerics.sums import dot, total, weighted_sum
from jaxscreen.solvers.low_rank.model import Factors, Model, Point, bounded, normalised

_MOST_SWEEPS = 300
_PATIENCE = 100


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

    def absorb(self, log_v: Array) -> "Projection":
        """Returns the same projection, from kernels with these and the best row scalings."""
        logits, tilt = self.xi
        log_shares, log_sums = normalised(logits + self.model.per_point(log_v))
        if tilt is not None:
            tilt, _ = self.model.tilt_towards(tilt + log_sums, self.powers)
        return self._replace(xi=Factors(log_shares, tilt), log_xi3=self.log_xi3 - sum(log_v))

    def sweeps(self) -> Callable[[Array], Sweep[Array]]:
        """Returns the sweep of an absorbed projection. Its `extra` is the log of the row sums."""
        model = self.model._replace(weights=self.model.marginals(self.xi.tilt))
        kernels = [jnp.exp(x) for x in model.split(self.xi.log_shares)]
        bounds = limits(self.log_xi3)
        least = safe_log(model.lower)
        most = jnp.minimum(jnp.log(model.upper), bounds.high)

        def sweep(log_v: Array) -> Sweep[Array]:
            v = jnp.exp(log_v)
            rows = jnp.append(dot(v[0], kernels[0]), dot(v[1], kernels[1]))
            log_rows = jnp.log(rows)
            tilt, mean = model.tilt_towards(log_rows, self.powers)
            u = model.split(model.marginals(tilt) / rows)
            columns = v * jnp.stack([*map(weighted_sum, kernels, u)])
            log_columns = jnp.log(jnp.maximum(columns, bounds.tiny))
            log_free = self.log_xi3 - sum(log_v)
            log_g = jnp.clip(log_free, least, most)
            g = jnp.exp(log_g)
            dual = dot(g, log_g - log_free - 1) - mean
            noise = 30 * bounds.rounding * (1 + jnp.abs(dual))
            error = total(jnp.abs(columns - g)) + 2 * bounds.rounding
            log_g = jnp.clip((log_free + sum(log_columns)) / 3, least, most)
            # Scalings this far from 1 mean that the mirror step was too long.
            drifted = jnp.max(jnp.abs(log_v)) > 1.4 * bounds.drift
            update = log_v + log_g - log_columns
            return Sweep(
                update=update,
                weights=jnp.exp(log_g),
                dual=dual,
                noise=noise,
                error=error,
                drifted=drifted,
                out_of_range=jnp.bool_(False),
                extra=log_rows,
            )

        return sweep

    def solve(self, tol: Array) -> tuple[Factors, Array, Array]:
        """Returns Q and R for an absorbed projection, with `log_v` and their columns' error."""
        zeros = jnp.zeros_like(self.log_xi3, shape=(2, self.log_xi3.size))
        goal = Goal(tol, _MOST_SWEEPS, _PATIENCE)
        log_v, sweep, _ = iterate(self.sweeps(), zeros, goal, work=self.xi.log_shares.size)
        log_shares, tilt = self.xi
        if tilt is not None:
            model = self.model._replace(weights=self.model.marginals(tilt))
            tilt = bounded(tilt + model.tilt_towards(sweep.extra, self.powers)[0])
        log_shares = bounded(log_shares + self.model.per_point(log_v) - sweep.extra)
        return Factors(log_shares, tilt), log_v, sweep.error
