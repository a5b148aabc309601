"""The objective and the marginal error, in forms that do not cancel.

The objective is `<C, P> + epsilon * R(P)`, plus `rho * KL` on each relaxed marginal. It is computed
as the dual value plus the duality gap, which takes no pass over the cost. The balanced dual is
`<a, f> + <b, g> - epsilon * sum(P)`.

Potentials here are those on the kernel's cost, without the offsets. Values leave out
`regulariser_constant`, which at a large mass would drown everything else.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.transport import Marginal, Transport
from jaxscreen.numerics.floats import Pair, below_overflow, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import total, totals, weighted_sum


def marginal_error(marginals: Pair, targets: Pair) -> Array:
    """Returns the L1 distance of marginals to their targets, over the targets' mass."""
    (missed, mass), (more_missed, more_mass) = (
        totals(jnp.abs(p - q), q) for p, q in zip(marginals, targets, strict=True)
    )
    return lax.stop_gradient(safe_divide(2 * (missed + more_missed), mass + more_mass))


def kl(p: Array, q: Array) -> Array:
    """Returns the generalised KL divergence, accurate when p is close to q."""
    usable = q > limits(q).tiny ** 0.5  # the derivative of a quotient squares its divisor
    excess = (p - q) / jnp.where(usable, q, 1)
    close = usable & (jnp.abs(excess) < 0.5)
    log_ratio = jnp.where(
        close, jnp.log1p(jnp.where(close, excess, 0)), safe_log(p, 0.0) - safe_log(q, 0.0)
    )
    return total(p * log_ratio - (p - q))


def regulariser_constant(problem: Transport) -> Array:
    """Returns what `epsilon * KL(P | a x b)` has for the mass of `a x b`."""
    return problem.epsilon * (not problem.entropy) * problem.rows.mass * problem.columns.mass


def _whole(problem: Transport, side: Marginal, potential: Array) -> Array:
    """Returns the potential that the marginal's condition is about."""
    if problem.entropy:
        potential += problem.epsilon * safe_log(side.weights, 0.0)
    return potential + side.offset


def dual_value(problem: Transport, potentials: Pair, mass: Array) -> Array:
    """Returns the dual objective, for potentials whose plan has this mass."""
    value = -problem.epsilon * mass
    for side, potential in zip(problem.sides, potentials, strict=True):
        terms = side.weights * (whole := _whole(problem, side, potential))
        if side.inverse_rho is not None:
            rate = jnp.where(side.pinned, 1, side.inverse_rho)
            growth = -rate * jnp.where(side.pinned, 0, whole)
            shrink = jnp.expm1(jnp.where(side.weights > 0, growth, below_overflow(growth)))
            terms = jnp.where(side.pinned, terms, -(side.weights * shrink) * (1 / rate))
        value += total(terms)
    return value


def duality_gap(
    problem: Transport, potentials: Pair, marginals: Pair, targets: Pair, solved: Array
) -> Array:
    """Returns what the plan's own objective exceeds `dual_value` by.

    A relaxed marginal adds `rho * KL(marginal | target)`. That is left out once the problem is
    `solved`, since a large rho would turn the square of `tol` into a wrong objective.
    """
    gap = jnp.zeros_like(problem.epsilon)
    for side, potential, p, q in zip(problem.sides, potentials, marginals, targets, strict=True):
        own = weighted_sum(_whole(problem, side, potential), p - side.weights)
        if side.inverse_rho is not None:
            own = jnp.where(side.pinned, own, safe_divide(kl(p, q) * ~solved, side.inverse_rho))
        gap += own
    return gap


def primal_value(problem: Transport, potentials: Pair, marginals: Pair) -> Array:
    """Returns the objective of any plan with these potentials, which needs only its marginals."""
    f, g = map(partial(_whole, problem), problem.sides, potentials)
    rows, columns = marginals
    # Rounding in the two masses must not be multiplied by a common shift of the potentials.
    shift = lax.stop_gradient(safe_divide(total(columns * g) - total(rows * f), 2 * total(rows)))
    value = total(rows * (f + shift - problem.epsilon)) + total(columns * (g - shift))
    for side, marginal in zip(problem.sides, marginals, strict=True):
        if side.inverse_rho is not None:
            value += safe_divide(kl(marginal, side.weights), side.inverse_rho)
    return value
