"""Balanced sweeps with momentum, where Anderson's history would cost more than the products.

The iterate is `y = log v`, on the barycenter's side, so a sweep takes one `exp` and one `log` per
bin. With T the sweep of `ibp.py` and t the number of steps since the last restart, the next iterate
is

    T(y) + t / (t + 2) * (T(y) - T(previous y) + _OVERRELAXATION * (T(y) - y))

That is the optimised gradient method, which restarts when it heads downhill (Kim and Fessler,
2018). It keeps one earlier update.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.barycenters.ibp import NOISE, Found, Plans, debiasing, tolerated_loss, with_lost_mass
from jaxscreen.barycenters.products import bounded_exp, bounded_log
from jaxscreen.core.fixed_point import MARGIN, Goal, Progress, Run, Sweep
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import below_overflow, limits
from jaxscreen.numerics.sums import dot, total
from jaxscreen.numerics.trees import select

_OVERRELAXATION = 0.7  # at 1, the modes that a plain sweep removes at once would never decay
# The masses of two absorbed kernels may differ by this, since they agree only to the rounding of
# their potentials.
_ABSORBED_NOISE = 1e-3
# These two are multiples of `Limits.drift`. Wider bounds need fewer stages, but risk an overflow.
_REACH = 1.5  # the largest size of a row's log-scaling, and the highest log d
_DEPTH = 3  # how far below 0 the iterate may go
_LIGHT_PER_ROUNDING = 100  # a bin of d is light below a rounding error divided by this


class _State(NamedTuple):
    """The iterate, and what the last sweep measured."""

    y: Array  # the log-scalings of the columns, with a last row for log d
    update: Array  # the last sweep's plain update of `y`
    rows: Array  # the last sweep's `to_rows`
    mean: Array  # the last sweep's change in the logarithm of the barycenter
    steps: Array  # since the last restart
    error: Array
    mass: Array  # of the plans, as their columns have it
    progress: Progress
    go_on: Array
    goal: Goal  # carried, so that it travels with the other scalars


def accelerate(plans: Plans, goal: Goal, progress: Progress, sharpen: Array) -> Run[Found]:
    """Returns one stage's sweeps from log-scalings of 0, in the form of `fixed_point.iterate`.

    They end at the goal, when the plans no longer have mass 1, or when d has drifted. The debiasing
    vector d is updated only if `sharpen` holds.
    """
    inputs = plans.inputs
    products = plans.products
    k = len(inputs.weights)
    bounds = limits(plans.f)
    log_marginals = products.columns.log_marginals
    log_targets = plans.log_targets - products.log_rows
    targets = jnp.exp(below_overflow(log_targets))
    # `unit * v * to_columns(u)` are the column marginals, where v includes `products.shift`.
    unit = jnp.exp(jnp.minimum(log_marginals - products.shift, bounds.cap))
    noise = _ABSORBED_NOISE if products.underflow is None else NOISE * bounds.rounding
    reach = _REACH * bounds.drift
    most: Array | float = math.exp(reach)  # the largest scaling of a row
    if products.underflow is not None:
        most = jnp.exp(-jnp.clip(products.underflow, -reach, 0))
    is_d = inputs.debias and np.arange(k + 1)[:, None] == k
    # The slope weighs a bin by its mass, so nothing else keeps a jump from emptying one of d.
    longest = np.where(is_d, 1, bounds.drift).astype(plans.f.dtype)
    highest = np.where(is_d, reach, np.inf).astype(plans.f.dtype)

    def mean_sum(values: Array) -> Array:
        """Returns the sum over the bins, averaged over the inputs."""
        return values.sum() / k

    def row_scalings(rows: Array) -> Array:
        """Returns the bounded scalings that bring rows with these sums to their targets."""
        return jnp.clip(targets / jnp.maximum(rows, bounds.tiny), math.exp(-reach), most)

    def keeps_mass(error: Array, mass: Array) -> Array:
        """Returns whether the plans' mass is near enough to 1.

        Mass goes missing when scalings are clipped, and appears when products lose terms.
        """
        return jnp.abs(mass - 1) < tolerated_loss(error) + noise

    def advance(state: _State) -> _State:
        y = state.y
        goal = state.goal

        # The plain sweep: the rows' scalings u for these columns, and then the columns for u.
        log_d = y[k] if inputs.debias else 0
        v = bounded_exp(products.shift + log_d + y[:k])
        rows = products.to_rows(v)
        u = row_scalings(rows)
        sums = products.to_columns(jnp.vstack([u, jnp.exp(y[k:])]))
        change = bounded_log(sums)
        mean = dot(inputs.weights, change[:k])
        update = mean - change

        # The error, and the slope of the dual along the last move of the updates.
        q = jnp.exp(jnp.minimum(log_marginals + mean + log_d, bounds.cap))
        columns = unit * v * sums[:k]
        deficit = q - columns
        error = mean_sum(jnp.abs(deficit))
        slope = mean_sum(deficit * (update - state.update)[:k])
        mass = mean_sum(columns)
        go_on = keeps_mass(error, mass)
        if inputs.debias:
            own, own_weights, own_error = debiasing(plans, y[k], change[k], mean)
            own = jnp.where(sharpen, own, 0)
            update = update.at[k].set(own)
            error += jnp.where(sharpen, own_error, 0)
            speed = jnp.clip(own - state.update[k], -1, 1)
            slope += total(own_weights * jnp.clip(own - y[k], -1, 1) * speed)
            light = bounds.rounding / _LIGHT_PER_ROUNDING
            go_on &= ~jnp.any((own > bounds.drift) & (own_weights > light))

        # The step with momentum, which restarts if that slope is negative.
        steps = jnp.where(slope < 0, 0, state.steps + 1)
        jump = update - state.update + _OVERRELAXATION * (update - y)
        following = update + steps / (steps + 2) * jnp.clip(jump, -longest, longest)
        following = jnp.clip(following, -_DEPTH * bounds.drift, highest)
        after = state.progress.after(error)
        go_on &= state.go_on & (error > MARGIN * goal.tol)
        go_on &= (after.n_iter < goal.max_iter) & (after.idle < goal.patience)
        # A run that has finished repeats its last sweep, until the loop ends.
        y = jnp.where(go_on, following, y)
        after = select(state.go_on, after, state.progress)
        return _State(
            y=y,
            update=update,
            rows=rows,
            mean=mean,
            steps=steps,
            error=error,
            mass=mass,
            progress=after,
            go_on=go_on,
            goal=goal,
        )

    zeros = jnp.zeros_like(products.log_sums)
    zero = jnp.zeros((), zeros.dtype)
    first = _State(
        y=zeros,
        update=zeros,
        rows=inputs.measures,  # this and `mean` only give their shapes
        mean=log_marginals,
        steps=zero - 1,  # so that the first step has no momentum
        error=zero,
        mass=zero,
        progress=progress,
        go_on=progress.n_iter < goal.max_iter,
        goal=goal,
    )
    last = control.while_loop(lambda s: control.any_member(s.go_on), advance, first, inputs.work)

    # The error so far is the columns'. Rows whose scalings were clipped add to it.
    row_mass = mean_sum(inputs.measures * row_scalings(last.rows) * last.rows / targets)
    row_mass /= 1 - plans.unreachable.mean()
    error = last.error + jnp.maximum(jnp.abs(1 - row_mass) - NOISE * bounds.rounding, 0)
    error, out_of_range = with_lost_mass(products, error, last.mass - row_mass - noise)

    # The stage loop absorbs the rows' log-scalings, so the run is returned in terms of those.
    x = log_targets - bounded_log(last.rows)
    if products.underflow is not None:
        x = jnp.minimum(x, jnp.maximum(-products.underflow, 0))
    log_columns = log_marginals + last.y[k:].sum(0)
    log_v = last.y[:k] + log_columns - products.log_sums[:k]
    found = Found(jnp.exp(below_overflow(log_columns + last.mean)), log_v, None)
    x = jnp.vstack([x, last.update[k:]])
    error += 2 * bounds.rounding
    drifted = out_of_range | ~keeps_mass(last.error, last.mass)
    sweep = Sweep(
        update=x,
        weights=x,  # only Anderson's method reads this and the next two
        dual=zero,
        noise=zero,
        error=error,
        drifted=drifted,
        out_of_range=out_of_range,
        extra=found,
    )
    return Run(x, sweep, last.progress)
