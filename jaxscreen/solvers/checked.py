"""Comparing an approximation with Sinkhorn's answer, as the papers' solvers do by default."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.solution import Checked, Solution
from jaxscreen.core.status import Status, final_status
from jaxscreen.numerics.floats import limits
from jaxscreen.validation.checks import CLOSE


def relative_error(found: Solution, exact: Solution) -> Array:
    """Returns the larger of the relative errors in the transport cost and in the objective."""
    found, exact = lax.stop_gradient((found, exact))
    assert found.excess is not None and exact.excess is not None
    mass = exact.plan.sums()[0].sum()
    # A cost below the rounding of epsilon is 0, and the objective may be 0 by cancellation.
    cost = jnp.abs(exact.transport_cost) + limits(mass).rounding * exact.epsilon * mass
    return jnp.maximum(
        jnp.abs(found.transport_cost - exact.transport_cost) / cost,
        jnp.abs(found.excess - exact.excess)
        / (cost + jnp.abs(exact.excess) + exact.epsilon * mass),
    )


def checked(solution: Solution, error: Array, trusted: Array | bool = True) -> Checked:
    """Returns `solution` with its error. It has converged only if that is `trusted` and small."""
    status = final_status(solution.status, trusted & (error <= CLOSE), Status.APPROXIMATE)
    return Checked(**vars(replace(solution, status=status)), cost_error=error)
