"""The inner loop for large clouds: each pass draws a sketch, which preconditions its update.

With `update` the plain Sinkhorn update of the columns' log-scalings x, the next iterate is

    x = update + correction - extrapolation.

The correction comes from a solve on the sketch (see `sketch`). A step that lowers the dual value is
rejected: it is tried again with a shorter correction, and then with none.

A running count of setbacks says how well the sketches do. Once it rises, Anderson's method
extrapolates the plain updates, and the sketch corrects only the residual that this leaves, so the
sketch may change from pass to pass. Each setback damps the corrections more, and at
`_MOST_SETBACKS` they stop.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.core import anderson
from jaxscreen.core.fixed_point import Goal, Progress, Run, Sweep, within_reach
from jaxscreen.core.sinkhorn import averaged
from jaxscreen.core.sweep import Found, Scaling, sweep
from jaxscreen.numerics import control
from jaxscreen.numerics.factorisations import eliminate
from jaxscreen.numerics.floats import Pair, safe_divide
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import select, zeros_like_result

_LONGEST_STEP = 20.0  # in a log-scaling; outliers have far to go
_DAMPING = 0.03  # times the marginal error
_BACKTRACK = 0.3  # the share of a rejected step that is tried again
_MOST_SETBACKS = 6  # from this count on, the sketches are no longer used
_SMALL_SETBACK = 0.25  # a record takes this off, a rejection adds 1, and other sweeps add this
_EXTRAPOLATE_FROM = 0.5  # setbacks; while the sketches do well, extrapolating only overshoots
_LEAST_DAMPING = 1e-5  # keeps the sketch's system regular as the error goes to 0
_DAMPING_GROWTH = 5  # the factor on the damping for each setback
# The solve on a sketch aims at this share of `tol`, within these relative accuracies. A sketch is
# too noisy to repay a closer solve, and the last step needs even less.
_TOL_SHARE = 0.3
_FINEST_ACCURACY = 0.1
_COARSEST_ACCURACY = 0.5


class _Accepted(NamedTuple):
    """The last sweep that was not rejected."""

    update: Array
    residual: Array
    dual: Array
    correction: Array  # what its sketch added to `update`; 0 once that has been rejected


class _State(NamedTuple):
    """The state of the loop between two passes."""

    run: Run[Found]
    x: Array  # where the next sweep is taken
    accepted: _Accepted
    history: anderson.History
    setbacks: Array
    go_on: Array


def _correction(
    scaling: Scaling,
    found: Sweep[Found],
    residual: Array,
    tol: Array,
    setbacks: Array,
    wanted: Array,
) -> Array:
    """Returns what to add to an update with this `residual`, if the plan responds as its sketch."""
    rows, columns, draws = found.extra
    sketch = scaling.operator.sketch(draws, rows.marginal, columns.marginal)  # type: ignore[attr-defined]
    row_tau, tau = (0.0 if c.tau is None else c.tau for c in (scaling.rows, scaling.columns))
    plain = _shortened(safe_divide(residual, jnp.sqrt(found.weights)))
    base_damping = _DAMPING * jnp.minimum(found.error, 1) + _LEAST_DAMPING
    damping = tau + base_damping * _DAMPING_GROWTH**setbacks
    accuracy = jnp.clip(_TOL_SHARE * tol / found.error, _FINEST_ACCURACY, _COARSEST_ACCURACY)
    response = partial(sketch.log_response, row_tau)
    step = sketch.solve(response, plain * (1 + tau), damping, accuracy, wanted)
    return jnp.where(wanted, _shortened(step - plain), 0)


def _shortened(step: Array) -> Array:
    """Returns the step with each entry clipped to `_LONGEST_STEP`."""
    return jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)


def preconditioned(
    scaling: Scaling, scalings: Pair, goal: Goal, progress: Progress, symmetric: Array | None
) -> Run[Found]:
    """Returns the run of sweeps on one absorbed kernel, as `core.sinkhorn.accelerated` does."""
    scaling = scaling._replace(operator=replace(scaling.operator, draws=True))  # type: ignore[type-var]
    sweep_at = jax.jit(partial(sweep, scaling))  # so that it is traced once

    def advance(state: _State) -> _State:
        (_, _, before), x, last, history, setbacks, _ = state

        # Take a sweep, and reject the step that led here if it lowered the dual value.
        found = sweep_at(x)
        worse = ~(found.dual >= last.dual - found.noise) | found.out_of_range
        first = before.n_iter == progress.n_iter
        rejected = worse & ~first & jnp.any(x != within_reach(last.update))
        after = before.after(found.error, ~rejected & ~found.out_of_range)
        go_on = rejected | ~goal.is_over(found, after)

        # Decide whether to correct the update. A step across an absorption can never be rejected,
        # so it is corrected only at the first sweep or after a record.
        trusted = setbacks < _MOST_SETBACKS
        carried_over = found.drifted & ~found.out_of_range & (before.n_iter * after.idle == 0)
        wanted = (go_on | carried_over) & ~rejected & trusted
        if symmetric is not None:
            found = averaged(x, found, symmetric)
            wanted &= ~symmetric

        # Extrapolate, and let the sketch correct the residual that remains.
        residual = jnp.sqrt(found.weights) * (found.update - x)
        changes = found.update - last.update, residual - last.residual
        keep = ~(rejected | first) & (setbacks >= _EXTRAPOLATE_FROM)
        history, jump = anderson.extrapolate(history, changes, residual, keep)
        remaining = residual - dot(eliminate(history.system), history.residuals)
        correction = _correction(scaling, found, remaining, goal.tol, setbacks, wanted)
        new = _Accepted(
            update=found.update, residual=residual, dual=found.dual, correction=correction
        )

        # Step from the last accepted sweep, and count the setbacks.
        jump = jnp.where(rejected, _BACKTRACK * last.correction, correction - _shortened(jump))
        # The last sweep is a plain one, since no later one could replace it.
        jump = jnp.where(jnp.isfinite(jump) & (after.n_iter + 1 < goal.max_iter), jump, 0)
        accepted = select(rejected, last._replace(correction=correction), new)
        is_record = after.idle == 0
        relief = -_SMALL_SETBACK * trusted
        change = jnp.where(is_record, relief, jnp.where(rejected, 1, _SMALL_SETBACK))
        found = found._replace(update=found.update + carried_over * jump)
        run = Run(x, _without_sketch(found), after)
        x = within_reach(accepted.update + jump)
        setbacks = jnp.maximum(setbacks + change, 0)
        return _State(
            run=run, x=x, accepted=accepted, history=history, setbacks=setbacks, go_on=go_on
        )

    x = within_reach(scalings[1])
    blank = zeros_like_result(lambda: _without_sketch(sweep_at(x)))
    start = _State(
        run=Run(x, blank, progress),
        x=x,
        accepted=_Accepted(update=x, residual=x, dual=blank.dual, correction=x),
        history=anderson.empty(x),
        setbacks=blank.dual,
        go_on=progress.n_iter < goal.max_iter,
    )
    return control.while_loop(lambda state: state.go_on, advance, start).run


def _without_sketch(found: Sweep[Found]) -> Sweep[Found]:
    """Returns the sweep without its draws, which the loop need not carry."""
    return found._replace(extra=found.extra._replace(extra=None))
