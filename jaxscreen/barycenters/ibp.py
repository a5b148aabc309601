"""One sweep of iterative Bregman projections (Benamou et al., 2015).

Input k has the histogram p_k, the weight w_k and the plan `diag(u_k) K diag(v_k)`, where
`K = exp(-C / epsilon)`. A sweep fits the columns of all plans to one barycenter q, and then the
rows of each to its p_k. With `s_k = K^T u_k`, a balanced sweep is

    q = prod_k s_k ** w_k,    v_k = q / s_k,    u_k = p_k / (K v_k).

With rho, the mean has the power `tau / (1 + tau)`, and both ratios the power `1 / (1 + tau)`.

Debiasing (Janati, Cuturi and Gramfort, 2020) multiplies the blurred barycenter G by the d >= 0 with
`K d = G` where d is positive, and `K d >= G` elsewhere. The iterate has one more row for log d.

`inputs.py` defines the log-scalings x and `tau`, and `products.py` the two products with K.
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

NOISE = 30  # roundings by which a sum over all bins may be off; fewer would take noise for a signal
# Products may lose a quarter of the error, and never more than a tenth of the mass. A stricter
# bound gives up fast products sooner, and with a looser one the loss would hide the progress.
_ERROR_OVER_LOSS = 4
_MOST_LOSS = 0.1
# A bin whose d has vanished gets back at least its shortfall divided by this. A larger step would
# revive it sooner, and disturb its neighbours more.
_REVIVAL_DIVISOR = 10

# A sweep corrects a relaxed plan's mass at a rate of only tau. These say when a stage ends early,
# so that `scale_changes` can correct it at once. Each such end costs a new set of products.
_SLOW_TAU = 1e-2  # below this, that rate is too slow to wait for
_MASS_SHARE_OF_ERROR = 0.8  # the masses must account for this much of the error
_MOST_LOG_MASS = 5  # at any tau, masses are brought back to about 1 from beyond this
# The plans' masses can be compared while the error is below the first of these, plus the second
# times the differences between them. Beyond that, errors of shape may be their cause.
_SMALL_ERROR = 0.02
_ERROR_PER_MASS_GAP = 3


class Plans(NamedTuple):
    """What the sweeps of one stage share."""

    inputs: Inputs  # at the stage's epsilon, and rescaled
    f: Array  # the absorbed potentials
    products: Products
    log_targets: Array  # of the row marginals that optimality asks for, over the r_k
    log_factor: Array | float  # of the barycenter
    unreachable: Array  # the mass of each balanced input in bins that are not reachable


def plans_at(inputs: Inputs, potentials: Potentials, absorb: Callable[..., Products]) -> Plans:
    """Returns the plans at these potentials, with the products that `absorb(inputs, f)` gives."""
    f, scales = potentials
    inputs, log_factor = inputs.rescaled(scales)
    products = absorb(inputs, f)
    log_targets = unreachable = jnp.zeros((), f.dtype)
    if products.reachable is not None:
        # The rest of such an input is scaled up to mass 1.
        unreachable = sum_along(inputs.measures * ~products.reachable, 1)[:, None]
        unreachable *= inputs.balanced
        log_targets = -safe_log(1 - unreachable, 0.0)
        inputs = replace(inputs, measures=inputs.measures * products.reachable)
    if inputs.rho is not None:
        log_targets += scales[:, None] - f / inputs.rho
    return Plans(inputs, f, products, log_targets, log_factor, unreachable)


class Found(NamedTuple):
    """What a sweep finds besides its update."""

    histogram: Array  # the barycenter q
    log_v: Array  # the logarithm of each plan's whole column scaling
    log_masses: Array | None  # (2, k): of the relaxed plans and of their targets


def sweep(plans: Plans, x: Array) -> Sweep[Found]:
    """Returns one sweep from the rows' log-scalings `x`, which also measures the plans at `x`.

    It fits the barycenter and the columns to `x`. With `gap` the logarithm of each row's marginal
    over its target, the update is then `x - gap / (1 + tau)`. The error is the L1 distance between
    the marginals and their targets, as a share of each plan's mass, averaged over the inputs.
    """
    inputs = plans.inputs
    products = plans.products
    r = inputs.measures
    k = len(r)
    tau = inputs.tau
    bounds = limits(x)

    # The columns. `change`, `mean` and `log_v` are measured from their values at x = 0.
    change = bounded_log(products.to_columns(bounded_exp(x)))
    mean = inputs.mean(change[:k], products.columns.shares)
    log_q = products.columns.log_mean + mean
    log_v = (mean - change[:k]) / (1 + tau)
    if inputs.debias:
        log_q = products.columns.log_marginals + mean + x[k]
        log_v += x[k]

    # The rows, with marginals `r * exp(x + log_rows)` and targets `r * exp(log_targets)`.
    log_rows = bounded_log(products.to_rows(bounded_exp(products.shift + log_v)))
    log_rows += products.log_rows
    log_targets = plans.log_targets
    log_masses = None
    log_mass = log_unit = jnp.zeros((), x.dtype)  # the targets' mean mass, and each one's own
    gain = x[:k]  # what each row adds to the dual value, per unit of mass
    if inputs.rho is not None:
        # A relaxed row adds (1 - exp(-tau x)) / tau to the dual value, which tends to x.
        shrink = jnp.expm1(jnp.minimum(-tau * x, bounds.high))
        gain = jnp.where(tau > 0, -safe_divide(shrink, jnp.asarray(tau)), x)
        log_targets -= tau * x
        log_masses = jnp.stack([log_mean_exp(z.T, r.T) for z in (x + log_rows, log_targets)])
        log_mass = log_mean_exp(log_masses[1], inputs.weights)
        log_unit = log_masses[1, :, None]
    gap = x[:k] + log_rows - log_targets
    if products.underflow is not None:  # a sum that is too small to trust counts as the least one
        gap = jnp.maximum(gap, jnp.minimum(x + products.underflow - log_targets, 0))
    update = x[:k] - gap / (1 + tau)

    # The error and the dual value.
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
    noise = NOISE * bounds.rounding * (mass + jnp.abs(dual))

    # Rows and columns hold the same mass, unless the products have lost terms.
    lost = (column_mass - row_mass - noise) / jnp.maximum(mass, column_mass)
    error, out_of_range = with_lost_mass(products, error, lost)
    if inputs.debias:  # only derivatives take this path, and they need no error
        own_update, own_weights, _ = debiasing(plans, x[k], change[k], mean)
        update = jnp.vstack([update, own_update])
        weights = jnp.vstack([weights, own_weights])
    drifted = (far > 0) | out_of_range
    if log_masses is not None:
        # Masses that are off get their closed form when the scalings are absorbed.
        drifted |= _waits_for_masses(log_masses, error, tau)
        drifted |= jnp.abs(log_mass) > _MOST_LOG_MASS

    log_v += products.columns.log_marginals - products.log_sums[:k]
    histogram = jnp.exp(below_overflow(log_q + plans.log_factor))
    return Sweep(
        update=update,
        weights=weights,
        dual=dual,
        noise=noise,
        error=error,
        drifted=drifted,
        out_of_range=out_of_range,
        extra=Found(histogram, log_v, log_masses),
    )


def tolerated_loss(error: Array) -> Array:
    """Returns the share of the mass that a sweep with this error may lose."""
    return jnp.minimum(error / _ERROR_OVER_LOSS, _MOST_LOSS)


def with_lost_mass(products: Products, error: Array, lost: Array) -> Pair:
    """Returns the error plus the share of the mass `lost` to underflow, and if that is too much.

    If it is too much, the error is 1.
    """
    if products.underflow is None:
        return error, jnp.zeros((), bool)
    out_of_range = ~(lost < tolerated_loss(error))
    return jnp.where(out_of_range, 1, error + jnp.maximum(lost, 0)), out_of_range


def debiasing(plans: Plans, x: Array, change: Array, mean: Array) -> tuple[Array, Array, Array]:
    """Returns the update of log d, the weights of its entries, and its error.

    The update is `d = d * sqrt(G / K d)`. The arguments are the changes in `log(d)`, `log(K d)` and
    `log(G)` since the potentials were absorbed.
    """
    absorbed = plans.f[-1] / plans.inputs.epsilon
    log_d = absorbed + x
    log_mean = plans.products.columns.log_mean
    gap = (log_mean - plans.products.log_sums[-1]) + (mean - change)  # log(G / K d)
    blurred, q = jax.nn.softmax(log_mean + mean + jnp.stack([0 * x, log_d]))
    excess = jnp.expm1(jnp.minimum(gap, limits(x).drift))
    # A bin whose d has vanished holds no mass, yet it is wrong while K d is short of G there.
    error = total(q * jnp.abs(excess) + blurred * jnp.maximum(excess, 0))
    # Updates that multiply d would take for ever to revive it, so it gets at least an additive one.
    share = blurred * -jnp.expm1(-jnp.maximum(gap, 0)) / _REVIVAL_DIVISOR
    floor = lax.stop_gradient(jax.nn.logsumexp(log_d) + safe_log(share) - absorbed)
    update = jnp.maximum(x + gap / 2, floor)
    weights = q + blurred * (gap > 0) / _REVIVAL_DIVISOR
    return update, weights, error


def _mass_gaps(log_masses: Array, error: Array) -> Array:
    """Returns how far each plan's log-mass is from its target's, beyond their common gap.

    It is 0 while the plans are so far off in shape that their masses say nothing.
    """
    gaps = log_masses[0] - log_masses[1]
    own = gaps - gaps.mean()
    common = jnp.abs(gaps.mean())
    reliable = error + common < _SMALL_ERROR + _ERROR_PER_MASS_GAP * jnp.abs(own).mean()
    reliable &= common < 1
    return jnp.clip(own, -1, 1) * reliable


def _waits_for_masses(log_masses: Array, error: Array, tau: Array | float) -> Array:
    """Returns whether the error is mostly in the plans' masses, which a small tau mends slowly."""
    mismatch = jnp.abs(_mass_gaps(log_masses, error)).mean()
    slow = tau < _SLOW_TAU
    least = jnp.maximum(_MASS_SHARE_OF_ERROR * error, NOISE * limits(error).rounding)
    return slow & (mismatch > least)


def scale_changes(inputs: Inputs, last: Sweep[Found]) -> Array:
    """Returns what to add to `Potentials.scales` after this sweep of a relaxed problem.

    It gives each plan's target the mass of that plan, and brings all masses to about 1.
    """
    log_masses = last.extra.log_masses
    assert log_masses is not None
    common = jnp.mean(log_masses[1] + inputs.tau * log_masses[0])
    change = _mass_gaps(log_masses, last.error) - common
    return jnp.where(inputs.balanced | last.out_of_range, 0, change)
