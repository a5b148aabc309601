"""The KL projection onto `Q 1 = a`, `R 1 = b`, `Q^T 1 = R^T 1 = g >= alpha`.

With column scalings v1 and v2, Dykstra's corrections (Section B) always satisfy
`g~ = max(alpha, xi3 / (v1 v2))`, so they need no storage. With alpha = 0 the maximum is idle
and the iteration is IBP (Algorithm 6). With g given, the two sides are separate Sinkhorn
problems (Algorithm 5). A relaxed marginal follows the row sums of the target to some power.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.fixed_point.scheme import DRIFTED, FINE, Scheme, Sweep, blank_sweep
from jaxscreen.numerics.floats import Pair, limits, safe_log
from jaxscreen.numerics.sums import dot, total, weighted_sum
from jaxscreen.solvers.low_rank.relaxed import tilt_towards, tilted


class Factors(NamedTuple):
    """`Q = a * exp(log_rows[0]).T` and `R = b * exp(log_rows[1]).T`; the rank is axis 0.

    Where the marginals are relaxed, `exp(tilts)` multiplies `a` and `b`.
    """

    log_rows: Pair
    log_g: Array
    tilts: Pair | None = None


class Constraints(NamedTuple):
    weights: Pair
    least: Array
    inner: Array | None
    inverse_rho: Array | None = None  # 1 / rho for each side


def conditional(logits: Array) -> Array:
    """Normalised logarithms with a floor, so that no point or component is lost for good."""
    return jnp.maximum(jax.nn.log_softmax(logits, axis=0), limits(logits).low / 2)


@dataclass
class Projection(Scheme[Array, tuple[Array, Pair, Pair], None]):
    """The iterate and the anchor are (2, rank) arrays of `log v1` and `log v2`."""

    target: Factors
    constraints: Constraints
    powers: Array | None = None  # for each side, from 0 if it is pinned to 1 if it is free
    patience: int = 100

    def start(self) -> tuple[Array, Sweep[None]]:
        zeros = jnp.zeros((2, self.target.log_g.size), self.target.log_g.dtype)
        return zeros, blank_sweep(zeros, None)

    def log_rows(self, scalings: Array) -> Pair:
        q, r = (
            conditional(x + v[:, None]) for x, v in zip(self.target.log_rows, scalings, strict=True)
        )
        return q, r

    def tilts(self, scalings: Array) -> Pair | None:
        if self.powers is None or self.target.tilts is None:
            return None
        sides = self.target.log_rows, self.target.tilts, self.constraints.weights
        rows, columns = (
            tilt_towards(tilt + jax.nn.logsumexp(x + v[:, None], axis=0), w, power)[0]
            for x, tilt, w, v, power in zip(*sides, scalings, self.powers, strict=True)
        )
        return rows, columns

    def absorb(self, anchor: Array, epsilon: Array) -> tuple[Array, Pair, Pair]:
        q, r = (
            jax.nn.softmax(x + v[:, None], axis=0)
            for x, v in zip(self.target.log_rows, anchor, strict=True)
        )
        weights = tilted(self.constraints.weights, self.tilts(anchor))
        return self.target.log_g - anchor.sum(0), (q, r), weights

    def sweep(self, stage: tuple[Array, Pair, Pair], x: Array) -> Sweep[None]:
        (log_xi, kernels, weights), (_, least, inner, _) = stage, self.constraints
        bounds = limits(x)
        sums, gain = [], jnp.zeros((), x.dtype)
        for k, (kernel, w, v) in enumerate(zip(kernels, weights, jnp.exp(x), strict=True)):
            by_point = dot(v, kernel)
            if self.powers is None:
                gain -= weighted_sum(w, jnp.log(by_point))
            else:
                tilt, level = tilt_towards(jnp.log(by_point), w, self.powers[k])
                w, gain = w * jnp.exp(tilt), gain - level
            sums.append(v * weighted_sum(kernel, w / by_point))
        columns = jnp.stack(sums)
        log_columns = jnp.log(jnp.maximum(columns, bounds.tiny))
        if inner is None:
            free = log_xi - x.sum(0)
            log_bounded = jnp.clip(free, safe_log(least), bounds.high)
            g = jnp.exp(log_bounded)
            log_g = (log_bounded + log_columns.sum(0)) / 3
            gain += total(g * (log_bounded - free - 1))
        else:
            g, log_g = inner, jnp.log(inner)
            gain += total(g * x)
        return Sweep(
            x=x,
            # A component that underflows takes the largest step, and is then absorbed.
            step=x + jnp.clip(log_g - log_columns, -bounds.drift, bounds.drift),
            weight=jnp.broadcast_to(jnp.exp(log_g), x.shape),
            merit=gain,
            noise=30 * bounds.rounding * (1 + jnp.abs(gain)),
            error=total(jnp.abs(columns - g)) + 2 * bounds.rounding,
            trouble=jnp.where(jnp.max(jnp.abs(x)) > bounds.drift, DRIFTED, FINE),
            extra=None,
        )

    def fold(self, anchor: Array, sweep: Sweep[None], epsilon: Array) -> Array:
        return anchor + sweep.x
