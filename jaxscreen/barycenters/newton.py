"""Newton's step for a small barycenter on which sweeps converge slowly.

That happens when the plans split into blocks that exchange almost no mass. With the barycenter q
and the columns optimal for the rows' log-scalings x, a balanced problem has the concave dual

    D(x) = sum_k w_k <p_k, x_k> - sum(q(x)),    q(x) = prod_k (K^T u_k) ** w_k.

A relaxed one has `(1 - exp(-tau x)) / tau` in place of x, and a power mean for q. The step solves a
damped system with the dense Hessian of D, and the length that raises D most is taken.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.barycenters.ibp import Found, Plans
from jaxscreen.barycenters.inputs import Inputs
from jaxscreen.core.fixed_point import Run
from jaxscreen.core.newton import best_along, log_growth, newton_step
from jaxscreen.numerics.floats import FORBIDDEN, below_overflow, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import dot

_MOST_UNKNOWNS = 1024  # bins of all inputs together; the solve takes time cubic in them
_MOST_BINS = 4096  # of the barycenter; the plans hold this many numbers for each unknown


def suits_newton(inputs: Inputs) -> bool:
    """Returns whether the problem is small enough for Newton's step, and of a suitable kind."""
    kernel = inputs.kernel
    small = inputs.measures.size <= _MOST_UNKNOWNS and kernel.shape[1] <= _MOST_BINS
    unsuited = inputs.debias or inputs.is_coarse or kernel.has_gaps
    return small and kernel.may_materialise and not unsuited


def newton_update(plans: Plans, run: Run[Found]) -> Array:
    """Returns the log-scalings after a damped step on the dual, whose gradient the sweep gave."""
    inputs = plans.inputs
    x, sweep, _ = run
    tau = jnp.asarray(inputs.tau, x.dtype)
    high = limits(x).high
    log_targets = plans.log_targets - tau * x
    targets = inputs.weights[:, None] * inputs.measures * jnp.exp(below_overflow(log_targets))
    slope = -targets * jnp.expm1(jnp.minimum((x - sweep.update) * (1 + tau), high))

    # The dense plans.
    log_u = plans.f / inputs.epsilon + x + safe_log(inputs.measures)
    logits = inputs.each(lambda kernel, h: h[:, None] - kernel.matrix() / inputs.epsilon, log_u)
    logits = jnp.maximum(logits, -FORBIDDEN)
    conditionals = jax.nn.softmax(logits, 1)  # each plan's columns, scaled to sum to 1
    log_q, _, shares = inputs.columns(plans.f, jax.nn.logsumexp(logits, 1))
    q = jnp.exp(below_overflow(log_q))

    # The negative of the dual's Hessian. The inputs are coupled through the barycenter.
    weighted = conditionals * shares[:, None]
    rows = dot(weighted, q)
    across = weighted.reshape(x.size, -1)
    within = jax.scipy.linalg.block_diag(*dot(weighted * q, conditionals.mT))
    hessian = (dot(across * q, across.T) - within) / (1 + tau)
    hessian += jnp.diag((rows + tau * targets).ravel())
    step = newton_step(hessian, slope.ravel(), jnp.maximum(rows, targets).ravel(), sweep.error)

    def gain(step: Array) -> Array:
        """Returns the rise of the dual value, with its terms of first order taken from `slope`."""
        change = jax.vmap(log_growth)(conditionals.mT, step)
        growth = jnp.sum(q * jnp.expm1(inputs.mean(change, shares)))
        curvature = growth - jnp.sum(rows * step)
        shrink = jnp.expm1(jnp.minimum(-tau * step, high)) + tau * step
        return jnp.sum(slope * step - targets * safe_divide(shrink, tau)) - curvature

    return best_along(step.reshape(x.shape), jax.vmap(gain), x, sweep.update)
