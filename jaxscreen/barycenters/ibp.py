"""Iterative Bregman projections (Benamou et al., 2015) as a scheme for the loop.

The iterate is the x of `inputs`. Given it, the barycenter and the v_k follow. Debiasing (Janati,
Cuturi and Gramfort, 2020) multiplies that blurred barycenter G by the d >= 0 with `K d = G` where
d is positive, and `K d >= G` elsewhere. The logarithm of d is then one more row of the iterate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.products import Multiplier, Product, rough
from jaxscreen.core.status import first_of
from jaxscreen.fixed_point.scheme import DRIFTED, FINE, Scheme, Sweep, blank_sweep
from jaxscreen.numerics.floats import (
    FORBIDDEN,
    below_overflow,
    limits,
    nan_if,
    safe_divide,
    safe_log,
)
from jaxscreen.numerics.sums import log_mean_exp, power_mean, total


class Bins(NamedTuple):
    """The barycenter's side of a round, at its anchor."""

    product: Product
    log_sums: Array
    log_mean: Array  # of the blurred barycenter
    log_v: Array
    shares: Array  # of each input in a change of the power mean
    live: Array


class Round(NamedTuple):
    """What the sweeps of a round share."""

    bins: Bins
    rows: Product
    level: Array  # f / epsilon
    log_rows: Array  # of the row marginals over the r_k, at the anchor
    shift: Array  # what log v exceeds its absorbed value by
    log_targets: Array  # of the row marginals that optimality asks for, over the r_k
    weights: Array
    log_factor: Array
    dropped: Array
    tau: Array | None


class Histogram(NamedTuple):
    values: Array
    dropped: Array  # mass that has no allowed pair
    log_masses: Array  # (2, k): of the row marginals and of their targets


def _rescaling(log_masses: Array, error: Array) -> Array:
    """How far each plan's mass is from its target's, beyond what a plain step corrects in all.

    It is 0 while the plans are so far off in shape that their masses say nothing.
    """
    gaps = log_masses[0] - log_masses[1]
    own = gaps - jnp.mean(gaps)
    telling = error + jnp.abs(jnp.mean(gaps)) < 0.02 + 3 * jnp.mean(jnp.abs(own))
    return jnp.clip(own, -1, 1) * (telling & (jnp.abs(jnp.mean(gaps)) < 1))


@dataclass
class Projections(Scheme[Potentials, Round, Histogram]):
    inputs: Inputs
    multiplier: Multiplier
    least: Array | float = 0.0  # about the smallest cost
    patience: int = 300

    def start(self) -> tuple[Potentials, Sweep[Histogram]]:
        inputs, k = self.inputs, len(self.inputs.measures)
        zeros, masses = jnp.zeros_like(inputs.reference), jnp.sum(inputs.measures, axis=1)
        anchor = Potentials(zeros + self.least, -safe_log(masses, 0.0) * (inputs.rho is not None))
        bins = jnp.zeros(inputs.kernel.shape[1], zeros.dtype)
        return anchor, blank_sweep(zeros, Histogram(bins, bins[0], jnp.zeros((2, k), zeros.dtype)))

    def _bins(self, anchor: Potentials, weights: Array, epsilon: Array) -> Bins:
        inputs, k, tau = self.inputs, len(weights), self.inputs.tau(epsilon)
        product = self.multiplier(inputs, anchor.f, inputs.reference, epsilon, 0)
        log_sums = -product.c_transform[:k] / epsilon
        reached = product.reached[:k]
        shares = weights[:, None]
        live = jnp.all(reached | (shares == 0), axis=0)
        if tau is None:
            log_mean = power_mean(log_sums, shares, None)
            log_q = log_mean + anchor.f[k] / epsilon if inputs.debias else log_mean
            return Bins(
                product, -product.c_transform / epsilon, log_mean, log_q - log_sums, shares, live
            )
        # A relaxed barycenter needs only one input that can reach a bin.
        live, power = live | (jnp.any(reached & (shares > 0), axis=0) & (tau > 0)), tau / (1 + tau)
        tilt = jnp.where(reached | ~live, 0, -FORBIDDEN).astype(tau.dtype)
        log_mean = power_mean(log_sums, shares, power, tilt)
        shares = shares * jnp.exp(below_overflow(tilt + power * (log_sums - log_mean)))
        return Bins(
            product,
            log_sums,
            log_mean,
            (log_mean - log_sums) / (1 + tau),
            shares / shares.sum(0),
            live,
        )

    def absorb(self, anchor: Potentials, epsilon: Array) -> Round:
        inputs, k, tau = self.inputs, len(self.inputs.measures), self.inputs.tau(epsilon)
        weights, log_factor = inputs.rescaled(anchor.scales, epsilon)
        bins = self._bins(anchor, weights, epsilon)
        level = anchor.f / epsilon
        r = inputs.reference[:k]
        g = lax.stop_gradient(epsilon * bins.log_v)
        open_bins = (bins.live & bins.product.reached[:k]).astype(r.dtype)
        rows = self.multiplier(inputs, g, open_bins, epsilon, 1)
        # Large potentials cancel before they are divided, so that all plans meet in one barycenter.
        wanted = bins.log_mean + (
            level[k] if inputs.debias else 0 if tau is None else -tau * bins.log_v
        )
        shift = jnp.clip(wanted - (g - bins.product.c_transform[:k]) / epsilon, -1, 1)
        moving = bins.log_v - g / epsilon
        shift = lax.stop_gradient(shift - moving) + moving

        # Balanced inputs keep mass 1 when some of their bins have no pair.
        lost = jnp.sum(r * ~rows.reached, axis=1, keepdims=True) * inputs.pinned
        log_targets = anchor.scales[:, None] - safe_log(1 - lost, 0.0)
        log_targets = log_targets if tau is None else log_targets - tau * level
        log_rows, dropped = (anchor.f[:k] - rows.c_transform) / epsilon, 2 * jnp.mean(lost)
        return Round(
            bins, rows, level, log_rows, shift, log_targets, weights, log_factor, dropped, tau
        )

    def sweep(self, stage: Round, x: Array) -> Sweep[Histogram]:
        inputs, bins, tau, k = self.inputs, stage.bins, stage.tau, len(stage.weights)
        bounds, damping = limits(x), 1 if tau is None else 1 / (1 + tau)
        x -= jnp.where(inputs.reference > 0, 0, lax.stop_gradient(x))  # empty bins only get steps
        change, unsure_bins = bins.product.change(x)
        mean = power_mean(change[:k], bins.shares, None if tau is None else tau * damping)
        log_v = damping * (mean + (x[k] if inputs.debias else 0) - change[:k])
        back, unsure_rows = stage.rows.change(stage.shift + log_v)
        log_rows = stage.log_rows + (x[:k] + back)
        log_targets = stage.log_targets if tau is None else stage.log_targets - tau * x
        gap, r = log_rows - log_targets, inputs.reference[:k] * stage.rows.reached
        step = x[:k] - damping * gap

        log_masses, log_mass = jnp.zeros((2, k), x.dtype), jnp.zeros((), x.dtype)
        if tau is not None:
            log_masses = jnp.stack([log_mean_exp(z.T, r.T) for z in (log_rows, log_targets)])
            log_mass = log_mean_exp(log_masses[1], stage.weights)
        weight = r * (jnp.exp(below_overflow(log_targets - (log_masses[1, :, None]))) / k)
        excess = weight * jnp.expm1(jnp.minimum(gap, bounds.high))
        error = total(jnp.abs(excess)) + 2 * bounds.rounding
        log_q = bins.log_mean + mean + (stage.level[k] + x[k] if inputs.debias else 0)
        q = bins.live * jnp.exp(jnp.minimum(log_q, bounds.cap))
        mass = jnp.exp(below_overflow(log_mass))
        merit = self._gain(stage, r, x[:k]) - total(q)
        noise = 30 * bounds.rounding * (mass + jnp.abs(merit))

        # A bin that is far from its target matters even if that target is now negligible.
        matters, lost = weight + jnp.maximum(excess, 0) > bounds.negligible, jnp.zeros_like(error)
        if unsure_bins is not None and unsure_rows is not None:
            shares = 1 / k if tau is None else bins.shares
            lost = total(shares * (q / mass) * unsure_bins[:k]) + total(weight * unsure_rows)
        if inputs.debias:
            own_step, own_weight, own_error = self._debiasing(stage, x[k], change[k], mean)
            step, weight = jnp.vstack([step, own_step]), jnp.vstack([weight, own_weight])
            error = error + own_error
            matters = jnp.vstack([matters, own_weight > bounds.negligible])
            merit, noise = -error, error / 2  # a saddle point has no value that must rise
        moved = jnp.max(jnp.where(matters, jnp.maximum(jnp.abs(x), jnp.abs(step)), 0))
        # Where products lose too much, absorbing may help. If not, the loop ends with NaN.
        unsure = lost > jnp.minimum(error / 4, 0.1) + bounds.rounding
        drifted = (moved > bounds.drift) | unsure
        error = nan_if(error + lost, unsure & ~jnp.any(x) & (self.multiplier is rough))
        if tau is not None:  # masses that are off get their closed form in `fold`
            mismatch = jnp.mean(jnp.abs(_rescaling(log_masses, error)))
            slow = (tau < 1e-2) & (mismatch > 0.8 * error) & (mismatch > 30 * bounds.rounding)
            drifted |= slow | (jnp.abs(log_mass) > 5)
        values = bins.live * jnp.exp(below_overflow(log_q + stage.log_factor))
        trouble = first_of((drifted, DRIFTED), otherwise=FINE)
        return Sweep(
            x,
            step,
            weight,
            merit,
            noise,
            error,
            trouble,
            Histogram(values, stage.dropped, log_masses),
        )

    def _gain(self, stage: Round, r: Array, x: Array) -> Array:
        """What the rows add to the dual value over the anchor's, in units of epsilon."""
        if stage.tau is not None:
            shrink = jnp.expm1(jnp.minimum(-stage.tau * x, limits(x).high))
            x = jnp.where(stage.tau > 0, -safe_divide(shrink, stage.tau), x)
        return total(stage.weights[:, None] * r * jnp.exp(below_overflow(stage.log_targets)) * x)

    def _debiasing(
        self, stage: Round, x: Array, change: Array, mean: Array
    ) -> tuple[Array, Array, Array]:
        """The step, weight and error of log d."""
        bins, log_d = stage.bins, stage.level[-1] + x
        gap = (bins.log_mean - bins.log_sums[-1]) + (mean - change)  # log(G / K d)
        log_blurred = jnp.where(bins.live, bins.log_mean + mean, -FORBIDDEN)
        blurred, q = jax.nn.softmax(jnp.stack([log_blurred, log_blurred + log_d]))
        excess = jnp.expm1(jnp.minimum(gap, limits(x).drift))
        # A bin whose d has died holds no mass, yet it is wrong while K d is short of G there.
        error = total(q * jnp.abs(excess) + blurred * jnp.maximum(excess, 0))
        # Steps that multiply d would take for ever to revive it, so it gets at least a sum's step.
        share = blurred * -jnp.expm1(-jnp.maximum(gap, 0)) / 10
        floor = lax.stop_gradient(jax.nn.logsumexp(log_d) + safe_log(share) - stage.level[-1])
        return jnp.maximum(x + gap / 2, floor), q + blurred * (gap > 0) / 10, error

    def restrain(self, jump: Array) -> Array:
        """Acceleration weighs a bin by its mass, so nothing else keeps it from emptying one."""
        return jnp.clip(jump, -1, 1) if self.inputs.debias else jump

    def fold(self, anchor: Potentials, sweep: Sweep[Histogram], epsilon: Array) -> Potentials:
        """A plain step is safe at any length, so a round that drifted ends with one."""
        drifted, tau = sweep.trouble == DRIFTED, self.inputs.tau(epsilon)
        if tau is None:
            return anchor._replace(f=anchor.f + epsilon * jnp.where(drifted, sweep.step, sweep.x))
        # Scale each measure until its target has its plan's mass, and all to a mass of about 1.
        plans, targets = sweep.extra.log_masses
        change = _rescaling(sweep.extra.log_masses, sweep.error)
        change -= jnp.mean(targets + tau * plans)
        change *= ~self.inputs.pinned
        shape = sweep.step + change[:, None] / (1 + tau)
        return Potentials(anchor.f + epsilon * shape, anchor.scales + change)
