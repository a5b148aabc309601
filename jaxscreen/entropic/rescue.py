"""The rare paths of Sinkhorn's loop: a proof that no plan exists, and Newton's step."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.entropic.sweep import Found
from jaxscreen.entropic.transport import Anchor, Transport
from jaxscreen.fixed_point.loop import Rescue, Sweep
from jaxscreen.numerics.factorisations import solve_positive
from jaxscreen.numerics.floats import FORBIDDEN, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import dot, power_mean, sum_along, total, weighted_sum

_CUTS = 16  # thresholds tried when looking for a set of columns that its rows cannot fill
_LENGTHS = 2.0 ** -np.arange(-1, 9)  # of Newton's step, all tried in one product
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
    shortfall = jnp.max(needed - held - 30 * limits(tol).rounding * needed)
    return ~problem.relaxed & (2 * shortfall > tol / 4)


def newton(problem: Transport, anchor: Anchor, sweep: Sweep[Found], epsilon: Array) -> Array:
    """The column log-scalings after a damped Newton step on the dual, with the rows solved for.

    Sweeps crawl where the plan is nearly a permutation or nearly falls apart, since the Hessian is
    then the Laplacian of a graph with very weak links. Factorising it does not mind those.
    """
    (rows, columns), at = problem.conditions(anchor, epsilon), problem.gibbs(anchor, epsilon)
    x, wanted, bounds = sweep.x, sweep.weight, limits(sweep.x)
    (u, _), (row_mass, column_mass) = sweep.extra
    given = problem.kernel.dense(at._replace(a=jnp.exp(u), b=at.b * jnp.exp(x)))
    given = safe_divide(given, sum_along(given, 1)[:, None])  # each row's distribution
    row_tau, column_tau = (0.0 if side.tau is None else side.tau for side in (rows, columns))
    power = row_tau / (1 + row_tau)

    # The diagonal is the sum of the links, since the usual difference would cancel.
    identity, size = jnp.eye(x.size, dtype=bool), jnp.maximum(wanted, column_mass)
    links = jnp.where(identity, 0, dot(given.T * row_mass, given)) * (1 - power)
    damping = 0.03 * jnp.minimum(sweep.error, 1) + bounds.rounding
    diagonal = (
        sum_along(links, 1) * (1 + 16 * bounds.rounding) + (damping + power + column_tau) * size
    )
    unit = lax.rsqrt(diagonal + bounds.negligible**2)
    hessian = jnp.where(identity, 1, -unit[:, None] * links * unit)
    step = unit * solve_positive(hessian, unit * (wanted - column_mass))
    step = jnp.nan_to_num(step - weighted_sum(step, wanted), posinf=0, neginf=0)
    reach = jnp.max(jnp.where(size > bounds.rounding, jnp.abs(step), 0))
    step *= bounds.drift / jnp.maximum(reach, bounds.drift)

    steps = jnp.clip(step[:, None] * _LENGTHS.astype(x.dtype), -bounds.drift, bounds.drift)
    change = dot(given, jnp.expm1(steps))
    growth = jnp.where(
        change > -0.5,
        jnp.log1p(jnp.maximum(change, -0.5)),
        safe_log(dot(given, jnp.exp(steps)), 0.0),
    )
    gains = -power_mean(growth, row_mass[:, None], None if rows.tau is None else jnp.asarray(power))
    gains -= power_mean(-steps, wanted[:, None], columns.tau)
    gains += 4 * bounds.rounding * jnp.minimum(reach, 1) * (_LENGTHS == 1)  # a tie goes to Newton
    return jnp.where(jnp.max(gains) > 0, x + steps[:, jnp.argmax(gains)], sweep.step)


def rescue_for(
    problem: Transport, proof_after: Array, most_columns: int, ready: bool
) -> Rescue[Anchor, Found]:
    """The rare paths that suit `problem`. Unless they are `ready`, the loop only asks for them."""
    (n, m), proof = problem.kernel.shape, partial(infeasible, problem) if ready else None
    if not (problem.kernel.may_be_held and m <= most_columns and n * m <= _MOST_PAIRS):
        return Rescue(proof_after, proof)
    # A step costs about as much as m / 10 sweeps.
    leap = partial(newton, problem) if ready else None
    return Rescue(proof_after, proof, 100 + m // 3, 2 + m // 64, leap)
