"""Newton's step for a small barycenter whose sweeps crawl, as they do when the plans fall apart."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.barycenters.ibp import Histogram
from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.core.newton import best_along, log_growth, newton_step
from jaxscreen.fixed_point.scheme import Rescue, Sweep
from jaxscreen.numerics.floats import FORBIDDEN, Pair, below_overflow, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import dot, power_mean

_MOST_UNKNOWNS, _MOST_BINS = 1024, 4096


def _conditionals(inputs: Inputs, anchor: Potentials, x: Array, epsilon: Array) -> Pair:
    """For each plan, the (n, m) distributions of its columns, and the logarithms of their sums."""
    level = anchor.f / epsilon + x + safe_log(inputs.reference, -FORBIDDEN)
    logits = inputs.each(lambda kernel, h: h[:, None] - kernel.matrix() / epsilon, level)
    logits = jnp.maximum(logits, -FORBIDDEN)
    return jax.nn.softmax(logits, axis=1), jax.nn.logsumexp(logits, axis=1)


def _newton(inputs: Inputs, anchor: Potentials, sweep: Sweep[Histogram], epsilon: Array) -> Array:
    """The log-scalings after a damped step on the dual. Its gradient comes from `sweep`."""
    x, tau, (weights, _) = sweep.x, inputs.tau(epsilon), inputs.rescaled(anchor.scales, epsilon)
    inverse_rho = jnp.zeros_like(epsilon) if tau is None else tau
    (k, n), power = x.shape, inverse_rho / (1 + inverse_rho)
    wanted = sweep.weight * (k * weights * jnp.exp(sweep.extra.log_masses[1]))[:, None]
    slope = -wanted * jnp.expm1(jnp.minimum((x - sweep.step) * (1 + inverse_rho), limits(x).high))

    given, log_sums = _conditionals(inputs, anchor, x, epsilon)
    log_q = power_mean(log_sums, weights[:, None], None if tau is None else power)
    shares = jax.nn.softmax(safe_log(weights)[:, None] + power * log_sums, axis=0)
    q = jnp.exp(below_overflow(log_q))
    plans = given * (shares * q)[:, None]
    rows, across = plans.sum(2), (given * shares[:, None]).reshape(k * n, -1)
    within = jax.scipy.linalg.block_diag(*dot(plans, jnp.swapaxes(given, 1, 2)))
    hessian = (1 - power) * (dot(across * q, across.T) - within)
    hessian += jnp.diag((rows + inverse_rho * wanted).ravel())
    size = jnp.maximum(rows, wanted)
    step = newton_step(hessian, slope.ravel(), size.ravel(), sweep.error).reshape(k, n)

    def gain(step: Array) -> Array:
        change = log_growth(jnp.swapaxes(given, 1, 2), step[..., None])[..., 0]
        mean = power_mean(change, shares, None if tau is None else power)
        bend = jnp.sum(q * jnp.expm1(mean)) - jnp.sum(rows * step)
        shrink = jnp.expm1(jnp.minimum(-inverse_rho * step, limits(x).high)) + inverse_rho * step
        return jnp.sum(slope * step - wanted * safe_divide(shrink, inverse_rho)) - bend

    return best_along(step, jax.vmap(gain), x, sweep.step)


def barycenter_rescue(inputs: Inputs, ready: bool) -> Rescue[Potentials, Histogram] | None:
    """Newton's step, if it suits `inputs`. Unless it is `ready`, the loop only asks for it."""
    kernel, unknowns = inputs.kernel, inputs.measures.size
    small = unknowns <= _MOST_UNKNOWNS and kernel.shape[1] <= _MOST_BINS
    if inputs.debias or kernel.has_gaps or not (small and kernel.may_materialise):
        return None
    return Rescue(
        leap_after=100 + unknowns // 3,
        leap_every=2 + unknowns // 64,
        leap=partial(_newton, inputs) if ready else None,
    )
