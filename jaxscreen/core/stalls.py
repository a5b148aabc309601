"""What to do when sweeps make no progress: prove that no plan exists, or take Newton's step.

No plan exists if a set J of columns has `sum(b[J]) > sum(a[I])`, where I holds the rows that have
an allowed pair into J. Otherwise the semi-dual has a maximum, which Newton's method finds.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.core.fixed_point import Run
from jaxscreen.core.newton import best_along, log_growth, newton_step
from jaxscreen.core.sweep import Found, Scaling
from jaxscreen.core.transport import Transport
from jaxscreen.numerics.floats import FORBIDDEN, below_overflow, limits, safe_divide
from jaxscreen.numerics.means import power_mean
from jaxscreen.numerics.sums import column_sums, dot, largest, sum_along, weighted_sum

# The thresholds tried for a set of columns that its rows cannot fill, over the largest growth.
_CUTS = 0.6 ** np.arange(1, 17)
_SUM_ROUNDINGS = 30  # that the mass of such a set may be off by
_PROVEN_SHARE = 0.25  # of `tol`; a shortfall that forces a larger marginal error is a proof


def is_infeasible(problem: Transport, run: Run[Found], tol: Array) -> Array:
    """Returns whether some columns need more mass than all their rows hold (Hall's condition).

    Such columns keep asking for larger scalings, so level sets of the update are tried.
    """
    growth = run.sweep.update - run.x
    wanted = run.sweep.weights
    offered = -problem.kernel.minimum(growth, 1, support=True)
    supply = jnp.where(offered > -FORBIDDEN / 2, problem.rows.shares, 0)[:, None]
    top = largest(jnp.where(wanted > limits(tol).negligible, growth, 0))
    cuts = top * _CUTS.astype(top.dtype)
    needed = weighted_sum((growth > cuts[:, None]).astype(top.dtype), wanted)
    reaches = offered[:, None] > cuts
    reaching, barred = column_sums(supply * reaches, supply * ~reaches)
    available = safe_divide(reaching, reaching + barred)
    # Columns that every row reaches can fall short only by the rounding of these sums.
    noise = _SUM_ROUNDINGS * limits(tol).rounding * needed
    shortfall = jnp.max((barred > 0) * (needed - available - noise))
    return (problem.relaxed == 0) & (2 * shortfall > _PROVEN_SHARE * tol)


def newton_update(scaling: Scaling, run: Run[Found]) -> Array:
    """Returns the column log-scalings after a damped Newton step on the semi-dual.

    Sweeps crawl where the plan is nearly a permutation or nearly falls apart, since the Hessian is
    then the Laplacian of a graph with very weak links. Factorising it does not mind those.
    """
    problem, absorbed, _, rows, columns, *_ = scaling
    x, sweep, _ = run
    log_u, row_mass, _ = sweep.extra.rows
    column_mass = sweep.extra.columns.marginal
    wanted = sweep.weights
    # Each row of `given` is a row of the plan over its mass.
    u, v = (jnp.exp(below_overflow(z)) for z in (log_u, x))
    at = problem.gibbs(absorbed)
    given = problem.kernel.dense(at._replace(a=safe_divide(rows.weights * u, row_mass), b=at.b * v))
    given = jnp.minimum(given, 1)  # the sum of a row without mass may be unknown
    row_power = None if rows.tau is None else rows.tau / (1 + rows.tau)
    power, column_tau = (0.0 if tau is None else tau for tau in (row_power, columns.tau))

    # The diagonal is the sum of the links, since the usual difference would cancel.
    identity = jnp.eye(x.size, dtype=bool)
    size = jnp.maximum(wanted, column_mass)
    links = dot(given.T * ((1 - power) * row_mass), given)
    diagonal = sum_along(links * ~identity, 1) + (power + column_tau) * size
    hessian = jnp.where(identity, diagonal, -links)
    step = newton_step(hessian, wanted - column_mass, size, sweep.error)

    def gains(steps: Array) -> Array:
        growth = log_growth(given, steps)
        if row_power is None:
            return dot(steps, wanted) - dot(growth, row_mass)
        by_rows = power_mean(growth.T, row_mass[:, None], row_power)
        return -by_rows - power_mean(-steps.T, wanted[:, None], columns.tau)

    return best_along(step, gains, x, sweep.update)
