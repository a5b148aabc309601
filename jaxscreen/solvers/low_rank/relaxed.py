"""Relaxed marginals (Scetbon, Klein, Palla and Cuturi, 2023), in a normal form of mass 1.

The descent finds a plan of mass 1 whose marginals are `weights * exp(tilts)`. Its objective then
gives the true mass in closed form, so a large rho is as quick as a balanced problem.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.transport import Marginal
from jaxscreen.numerics.floats import Pair, limits, safe_divide
from jaxscreen.numerics.sums import power_mean, total


def tilted(weights: Pair, tilts: Pair | None) -> Pair:
    if tilts is None:
        return weights
    return weights[0] * jnp.exp(tilts[0]), weights[1] * jnp.exp(tilts[1])


def bounded(tilt: Array) -> Array:
    """A tilt with a floor, so that no point is lost for good, and a cap for those of no weight."""
    return jnp.clip(tilt, limits(tilt).low / 2, limits(tilt).cap)


def tilt_towards(logs: Array, weights: Array, power: Array) -> Pair:
    """The tilt to a marginal in proportion to `weights * exp(power * logs)`, and their level."""
    level = power_mean(logs, weights, power)
    return bounded(power * (logs - level)), level


def penalty(weights: Array, tilt: Array, inverse_rho: Array) -> Array:
    """`rho * KL(weights * exp(tilt) | weights)`, with all of its digits when the tilt is small."""
    series = tilt**2 * (1 / 2 + tilt * (1 / 3 + tilt * (1 / 8 + tilt / 30)))
    small = jnp.abs(tilt) < limits(tilt).rounding ** 0.2
    terms = jnp.where(small, series, tilt * jnp.exp(tilt) - jnp.expm1(tilt))
    return safe_divide(total(weights * terms), inverse_rho)


def without_offset(side: Marginal) -> Pair:
    """Shares that stand in for the side's offsets in the cost, and what those add to its value."""
    assert side.inverse_rho is not None
    tilt, level = tilt_towards(-side.offset + 0 * side.shares, side.shares, side.inverse_rho)
    return side.shares * jnp.exp(tilt), -level


def mass_and_objective(sides: tuple[Marginal, Marginal], value: Array) -> Pair:
    """The best multiple of a plan of mass 1 that has this value, and the value of that."""
    inverse_rho = jnp.array([side.inverse_rho for side in sides])
    shares = jnp.where(inverse_rho.any(), safe_divide(inverse_rho, total(inverse_rho)), 0.5)
    # A large rho would magnify a difference between the masses that is only rounding.
    gap = jnp.log(sides[1].mass / sides[0].mass)
    gap -= lax.stop_gradient(gap * (jnp.abs(gap) < 8 * limits(gap).rounding))
    growth = shares * (jnp.stack([gap, -gap]) - value * inverse_rho[::-1])
    mass = sides[0].mass * jnp.exp(growth[0])
    costs = map(penalty, (side.mass for side in sides), growth, inverse_rho)
    return mass, sum(costs, mass * value)
