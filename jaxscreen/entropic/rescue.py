"""The rare paths of Sinkhorn's loop: a proof that no plan exists, and Newton's step."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxscreen.entropic.sweep import Found
from jaxscreen.entropic.transport import Anchor, Transport
from jaxscreen.fixed_point.newton import best_along, log_growth, newton_step
from jaxscreen.fixed_point.scheme import Rescue, Sweep
from jaxscreen.numerics.floats import FORBIDDEN, limits, safe_divide
from jaxscreen.numerics.sums import dot, power_mean, sum_along, total, weighted_sum

_CUTS = 16  # thresholds tried when looking for a set of columns that its rows cannot fill
_MOST_PAIRS = 2**24


def infeasible(problem: Transport, sweep: Sweep[Found], tol: Array) -> Array:
    """Look for columns that need more mass than all their rows hold (Hall's condition).

    Such columns keep asking for larger scalings, so level sets of the step are tried.
    """
    m = problem.kernel.shape[1]
    hunger, wanted = (sweep.step - sweep.x)[-m:], sweep.weight[-m:]
    offered = -problem.kernel.minimum(hunger, 1, support=True)
    supply = jnp.where(offered > -FORBIDDEN / 2, problem.rows.shares, 0)
    top = jnp.max(jnp.where(wanted > limits(tol).negligible, hunger, 0))
    cuts = (top * 0.6 ** jnp.arange(1, _CUTS + 1, dtype=top.dtype))[:, None]
    needed = weighted_sum((hunger > cuts).astype(top.dtype), wanted)
    held = weighted_sum((offered > cuts).astype(top.dtype), safe_divide(supply, total(supply)))
    # Columns that every row reaches can fall short only by the rounding of these sums.
    some_barred = jnp.any((offered <= cuts) & (problem.rows.shares > 0), axis=1)
    shortfall = jnp.max(some_barred * (needed - held - 30 * limits(tol).rounding * needed))
    return ~problem.relaxed & (2 * shortfall > tol / 4)


def _newton(problem: Transport, anchor: Anchor, sweep: Sweep[Found], epsilon: Array) -> Array:
    """The column log-scalings after a damped Newton step on the dual, with the rows solved for.

    Sweeps crawl where the plan is nearly a permutation or nearly falls apart, since the Hessian is
    then the Laplacian of a graph with very weak links. Factorising it does not mind those.
    """
    (rows, columns), at = problem.conditions(anchor, epsilon), problem.gibbs(anchor, epsilon)
    x, wanted, ((u, _), (row_mass, column_mass)) = sweep.x, sweep.weight, sweep.extra
    given = problem.kernel.dense(at._replace(a=jnp.exp(u), b=at.b * jnp.exp(x)))
    given = safe_divide(given, sum_along(given, 1)[:, None])  # each row's distribution
    row_tau, column_tau = (0.0 if side.tau is None else side.tau for side in (rows, columns))
    power = row_tau / (1 + row_tau)

    # The diagonal is the sum of the links, since the usual difference would cancel.
    identity, size = jnp.eye(x.size, dtype=bool), jnp.maximum(wanted, column_mass)
    links = jnp.where(identity, 0, dot(given.T * row_mass, given)) * (1 - power)
    hessian = jnp.where(identity, sum_along(links, 1) + (power + column_tau) * size, -links)
    step = newton_step(hessian, wanted - column_mass, size, sweep.error)

    def gains(steps: Array) -> Array:
        row_power = None if rows.tau is None else jnp.asarray(power)
        by_rows = power_mean(log_growth(given, steps.T), row_mass[:, None], row_power)
        return -by_rows - power_mean(-steps.T, wanted[:, None], columns.tau)

    return best_along(step - weighted_sum(step, wanted), gains, x, sweep.step)


def rescue_for(
    problem: Transport, proof_after: Array, most_columns: int, ready: bool
) -> Rescue[Anchor, Found]:
    """The rare paths that suit `problem`. Unless they are `ready`, the loop only asks for them."""
    (n, m), proof = problem.kernel.shape, partial(infeasible, problem) if ready else None
    if not (problem.kernel.may_be_held and m <= most_columns and n * m <= _MOST_PAIRS):
        return Rescue(proof_after, proof)
    # A step costs about as much as m / 10 sweeps, and compiling it far more.
    leap, wait = (partial(_newton, problem), 100) if ready else (None, 500)
    return Rescue(proof_after, proof, wait + m // 3, 2 + m // 64, leap)
