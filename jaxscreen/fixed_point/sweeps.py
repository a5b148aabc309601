"""One round of the loop: accelerated sweeps on an absorbed kernel."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.fixed_point import anderson
from jaxscreen.fixed_point.scheme import (
    DRIFTED,
    LOST,
    MOST_MISSES,
    AnchorT,
    Extra,
    Scheme,
    StageT,
    Sweep,
)
from jaxscreen.numerics import control
from jaxscreen.numerics.control import any_member
from jaxscreen.numerics.floats import limits
from jaxscreen.numerics.trees import select

TRIAL_TOL = 0.1  # the error that a warm start must soon reach
_SAME_MODEL = 0.05  # the error below which one hint's model is about that of the next

MARGIN = 0.95  # share of `tol` that the loop aims for, which leaves room for rounding


class Clock(NamedTuple):
    n_iter: Array
    record: Array  # the stage's error when it last fell by a tenth
    idle: Array  # sweeps since then

    def stalled(self, patience: Array | int) -> Array:
        at_rounding = self.record < 100 * limits(self.record).rounding
        return self.idle >= jnp.where(at_rounding, jnp.minimum(30, patience), patience)


class Goal(NamedTuple):
    """When a round ends."""

    tol: Array
    n_iter: Array
    idle: Array
    trial_end: Array

    def fails_trial(self, clock: Clock) -> Array:
        return (clock.n_iter >= self.trial_end) & ~(clock.record < TRIAL_TOL)

    def met(self, sweep: Sweep[Extra]) -> Array:
        return (sweep.error <= MARGIN * self.tol) & (sweep.trouble < DRIFTED)


class _Accepted(NamedTuple):
    """The last sweep that was not rejected."""

    step: Array
    hint: Array | None
    residual: Array  # weighted
    merit: Array


class _Sweeps(NamedTuple, Generic[Extra]):
    x: Array  # where the next sweep is evaluated
    sweep: Sweep[Extra]  # the latest one, which may have been rejected
    accepted: _Accepted
    history: anderson.History
    clock: Clock
    misses: Array  # a running count of the hints that did not lower the error
    go_on: Array


def _accelerate(
    scheme: Scheme[AnchorT, StageT, Extra],
    state: _Sweeps[Extra],
    sweep: Sweep[Extra],
    first: Array,
    left: Array,
) -> tuple[_Sweeps[Extra], Array]:
    """The state with Anderson's next iterate, and whether `sweep` is rejected.

    It is the `first` of its round or not, and the round has this many sweeps `left`.
    """
    last, bounds = state.accepted, limits(sweep.x)
    # The last sweep of a round is a plain step, since nothing could replace it.
    extrapolated, keep, hint = (state.history.filled > 0) & (left > 0), ~first, sweep.hint
    if hint is not None:
        extrapolated = ~first & (left > 0) & jnp.any(sweep.x != last.step)
        # Far from the solution, each hint comes from another model, and none tells of the next.
        keep &= (sweep.error < _SAME_MODEL) | (state.misses > MOST_MISSES)
        hint *= state.misses < MOST_MISSES
    rejected = extrapolated & (~(sweep.merit >= last.merit - sweep.noise) | (sweep.trouble == LOST))
    hinted = sweep.step if hint is None else sweep.step + hint
    new = _Accepted(sweep.step, hint, (hinted - sweep.x) * jnp.sqrt(sweep.weight), sweep.merit)
    change = hinted - (last.step if last.hint is None else last.step + last.hint)
    history = anderson.push(state.history, change, new.residual - last.residual, keep & ~rejected)

    jump = -anderson.correction(history, new.residual)
    jump = jump if hint is None else jump + hint * ~rejected
    jump = scheme.restrain(jnp.where(jnp.isfinite(jump) & (left > 1), jump, 0))
    # A jump far beyond the drift limit is shortened, keeping its direction.
    reach = jnp.max(jnp.where(sweep.weight > bounds.negligible, jnp.abs(jump), 0))
    jump *= bounds.drift / jnp.maximum(reach, bounds.drift)
    accepted = select(rejected, last, new)
    return state._replace(x=accepted.step + jump, accepted=accepted, history=history), rejected


def sweep_until(
    scheme: Scheme[AnchorT, StageT, Extra],
    stage: StageT,
    x: Array,
    blank: Sweep[Extra],
    start: Clock,
    goal: Goal,
    running: Array,
) -> tuple[Sweep[Extra], Clock]:
    """Sweep from `x` on one absorbed kernel. The last sweep is never a rejected one."""
    reach = 1.5 * limits(x).drift

    def advance(state: _Sweeps[Extra]) -> _Sweeps[Extra]:
        sweep = scheme.guided(stage, state.x, state.misses)
        n_iter, record, idle = state.clock
        new, rejected = state._replace(x=sweep.step), jnp.zeros((), bool)
        if scheme.accelerated:
            first, left = n_iter == start.n_iter, goal.n_iter - 1 - n_iter
            new, rejected = _accelerate(scheme, state, sweep, first, left)
        better = ~rejected & (sweep.trouble != LOST) & (sweep.error < 0.9 * record)
        clock = Clock(n_iter + 1, *select(better, (sweep.error, 0 * idle), (record, idle + 1)))
        over = goal.met(sweep) | (sweep.trouble >= DRIFTED) | jnp.isnan(sweep.error)
        over |= (clock.n_iter >= goal.n_iter) | clock.stalled(goal.idle) | goal.fails_trial(clock)
        go_on = state.go_on & (rejected | ~over)
        change = jnp.where(
            better, -0.25 * (state.misses < MOST_MISSES), 1.0 * rejected + 0.25 * ~rejected
        )
        misses = jnp.maximum(state.misses + change, 0)
        # Under vmap, a member that has finished repeats its last sweep.
        x = jnp.where(go_on, jnp.clip(new.x, -reach, reach), state.x)
        clock = select(state.go_on, clock, state.clock)
        return new._replace(
            x=x, sweep=sweep._replace(hint=None), clock=clock, misses=misses, go_on=go_on
        )

    x = jnp.clip(x, -reach, reach)
    state = _Sweeps(
        x,
        blank,
        _Accepted(x, 0 * x if scheme.hints else None, x, blank.merit),
        anderson.empty(x),
        start,
        jnp.int32(0),
        running,
    )
    state = control.while_loop(lambda state: any_member(state.go_on), advance, state)
    return state.sweep, state.clock
