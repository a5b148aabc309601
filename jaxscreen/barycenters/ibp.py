"""One sweep of iterative Bregman projections (Benamou et al., 2015).

With `s_k = K^T u_k`, a balanced sweep is

    q = prod_k s_k ** w_k,    v_k = q / s_k,    u_k = p_k / (K v_k).

With rho, the mean has the power `tau / (1 + tau)`, and both ratios the power `1 / (1 + tau)`.

Debiasing (Janati, Cuturi and Gramfort, 2020) multiplies the blurred barycenter G by the d >= 0 with
`K d = G` where d is positive, and `K d >= G` elsewhere. The iterate has one more row for log d.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.products import Products, bounded_exp, bounded_log
from jaxscreen.core.fixed_point import Sweep
from jaxscreen.numerics.floats import Pair, below_overflow, limits, safe_divide, safe_log
from jaxscreen.numerics.means import log_mean_exp
from jaxscreen.numerics.sums import sum_along, total, totals


class Plans(NamedTuple):
    """What the sweeps of one stage share."""

    inputs: Inputs  # at the stage's epsilon, and rescaled
    f: Array
    products: Products
    log_targets: Array  # of the row marginals that optimality asks for, over the r_k
    log_factor: Array | float  # of the barycenter
    unreachable: Array  # the mass of each balanced input that has no allowed pair


def plans_at(inputs: Inputs, potentials: Potentials, absorb: Callable[..., Products]) -> Plans:
    """Returns the plans, with the products that `absorb(inputs, f)` gives."""
    f, scales = potentials
    inputs, log_factor = inputs.rescaled(scales)
    products = absorb(inputs, f)
    log_targets = unreachable = jnp.zeros((), f.dtype)
    if products.reached is not None:
        # The rest of such an input is scaled up to mass 1.
        unreachable = sum_along(inputs.measures * ~products.reached, 1)[:, None]
        unreachable *= inputs.balanced
        log_targets = -safe_log(1 - unreachable, 0.0)
        inputs = replace(inputs, measures=inputs.measures * products.reached)
    if inputs.rho is not None:
        log_targets += scales[:, None] - f / inputs.rho
    return Plans(inputs, f, products, log_targets, log_factor, unreachable)


class Found(NamedTuple):
    histogram: Array
    log_v: Array
    log_masses: Array | None  # (2, k): of the relaxed plans and of their targets


def sweep(plans: Plans, x: Array) -> Sweep[Found]:
    """Returns one sweep from the log-scalings `x`, which also measures the plans at `x`."""
    inputs, _, products, log_targets, *_ = plans
    r = inputs.measures
    k = len(r)
    tau = inputs.tau
    bounds = limits(x)

    change = bounded_log(products.to_columns(bounded_exp(x)))
    mean = inputs.mean(change[:k], products.columns.shares)
    log_q = products.columns.log_mean + mean
    log_v = (mean - change[:k]) / (1 + tau)
    if inputs.debias:
        log_q = products.columns.log_marginals + mean + x[k]
        log_v += x[k]
    log_rows = bounded_log(products.to_rows(bounded_exp(products.shift + log_v)))
    log_rows += products.log_rows
    log_masses = None
    log_mass = log_unit = jnp.zeros((), x.dtype)
    gain = x[:k]
    if inputs.rho is not None:
        # A relaxed row adds (1 - exp(-tau x)) / tau to the dual value, which tends to x.
        shrink = jnp.expm1(jnp.minimum(-tau * x, bounds.high))
        gain = jnp.where(tau > 0, -safe_divide(shrink, jnp.asarray(tau)), x)
        log_targets -= tau * x
        log_masses = jnp.stack([log_mean_exp(z.T, r.T) for z in (x + log_rows, log_targets)])
        log_mass = log_mean_exp(log_masses[1], inputs.weights)
        log_unit = log_masses[1, :, None]
    gap = x[:k] + log_rows - log_targets
    if products.underflow is not None:
        gap = jnp.maximum(gap, jnp.minimum(x + products.underflow - log_targets, 0))
    update = x[:k] - gap / (1 + tau)

    # Errors are shares of each plan's mass, averaged over the inputs.
    weights = r * jnp.exp(below_overflow(log_targets - log_unit)) / k
    excess = weights * jnp.expm1(jnp.minimum(gap, bounds.high))
    # A bin that is far from its target matters even if that target is now negligible.
    far = jnp.maximum(jnp.abs(x[:k]), jnp.abs(update)) > bounds.drift
    far &= weights + jnp.maximum(excess, 0) > bounds.negligible
    gain *= r * jnp.exp(below_overflow(plans.log_targets))
    marginals = (weights + excess) * (k * jnp.exp(below_overflow(log_unit)))
    shares = inputs.weights[:, None]
    error, far, gain, row_mass = totals(jnp.abs(excess), far, shares * gain, shares * marginals)
    error += 2 * bounds.rounding
    mass = jnp.exp(below_overflow(log_mass))
    column_mass = total(jnp.exp(jnp.minimum(log_q, bounds.cap)))
    dual = gain - column_mass
    noise = 30 * bounds.rounding * (mass + jnp.abs(dual))

    lost = (column_mass - row_mass - noise) / jnp.maximum(mass, column_mass)
    error, out_of_range = with_lost_mass(products, error, lost)
    if inputs.debias:  # only derivatives take this path, and they need no error
        own_update, own_weights, _ = debiasing(plans, x[k], change[k], mean)
        update = jnp.vstack([update, own_update])
        weights = jnp.vstack([weights, own_weights])
    drifted = (far > 0) | out_of_range
    if log_masses is not None:
        # Masses that are off get their closed form when the scalings are absorbed.
        mismatch = jnp.abs(_mass_gaps(log_masses, error)).mean()
        drifted |= (tau < 1e-2) & (mismatch > jnp.maximum(0.8 * error, 30 * bounds.rounding))
        drifted |= jnp.abs(log_mass) > 5
    log_v += products.columns.log_marginals - products.log_sums[:k]
    found = Found(jnp.exp(below_overflow(log_q + plans.log_factor)), log_v, log_masses)
    return Sweep(update, weights, dual, noise, error, drifted, out_of_range, found)


def with_lost_mass(products: Products, error: Array, lost: Array) -> Pair:
    """Returns the error with the share of the mass that underflow took, and if that is too much."""
    if products.underflow is None:
        return error, jnp.zeros((), bool)
    out_of_range = ~(lost < jnp.minimum(error / 4, 0.1))
    return jnp.where(out_of_range, 1, error + jnp.maximum(lost, 0)), out_of_range


def debiasing(plans: Plans, x: Array, change: Array, mean: Array) -> tuple[Array, Array, Array]:
    """Returns the update of log d, the weights of its entries, and its error."""
    absorbed = plans.f[-1] / plans.inputs.epsilon
    log_d = absorbed + x
    log_mean = plans.products.columns.log_mean
    gap = (log_mean - plans.products.log_sums[-1]) + (mean - change)  # log(G / K d)
    blurred, q = jax.nn.softmax(log_mean + mean + jnp.stack([0 * x, log_d]))
    excess = jnp.expm1(jnp.minimum(gap, limits(x).drift))
    # A bin whose d has vanished holds no mass, yet it is wrong while K d is short of G there.
    error = total(q * jnp.abs(excess) + blurred * jnp.maximum(excess, 0))
    # Updates that multiply d would take for ever to revive it, so it gets at least an additive one.
    share = blurred * -jnp.expm1(-jnp.maximum(gap, 0)) / 10
    floor = lax.stop_gradient(jax.nn.logsumexp(log_d) + safe_log(share) - absorbed)
    return jnp.maximum(x + gap / 2, floor), q + blurred * (gap > 0) / 10, error


def _mass_gaps(log_masses: Array, error: Array) -> Array:
    """Returns how far each plan's log-mass is from its target's, beyond their common gap.

    It is 0 while the plans are so far off in shape that their masses say nothing.
    """
    gaps = log_masses[0] - log_masses[1]
    own = gaps - gaps.mean()
    common = jnp.abs(gaps.mean())
    reliable = (error + common < 0.02 + 3 * jnp.abs(own).mean()) & (common < 1)
    return jnp.clip(own, -1, 1) * reliable


def scale_changes(inputs: Inputs, last: Sweep[Found]) -> Array:
    """Returns the log-factors that give each relaxed target its plan's mass, and all about 1."""
    log_masses = last.extra.log_masses
    assert log_masses is not None
    common = jnp.mean(log_masses[1] + inputs.tau * log_masses[0])
    change = _mass_gaps(log_masses, last.error) - common
    return jnp.where(inputs.balanced | last.out_of_range, 0, change)
