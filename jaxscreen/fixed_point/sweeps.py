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
    Hint,
    Scheme,
    StageT,
    Sweep,
)
from jaxscreen.numerics import control
from jaxscreen.numerics.control import any_member
from jaxscreen.numerics.floats import limits
from jaxscreen.numerics.trees import select

TRIAL_TOL = 0.1  # the error that a warm start must soon reach
_NEAR = 0.05  # the error below which a good hint always makes progress
_BACKTRACK = 0.3  # share of a rejected hint that is tried again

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
    hint: Array | None  # what was added to `step`, until that has been rejected once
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


def _ask(hint: Hint, state: _Sweeps[Extra], sweep: Sweep[Extra], first: Array, use: Array) -> Array:
    """The hint for `sweep`, or zeros if there is no `use` for one or too many have missed."""
    use &= (state.misses < MOST_MISSES) & (sweep.trouble < DRIFTED)
    # A model that underrates a few local modes overshoots them, more in each sweep.
    overshoots = ~first & (sweep.error < _NEAR) & (sweep.error > 0.9 * state.clock.record)
    return jnp.where(use, hint(state.misses, use) * jnp.where(overshoots, 0.5, 1), 0)


def _accelerate(
    scheme: Scheme[AnchorT, StageT, Extra],
    state: _Sweeps[Extra],
    sweep: Sweep[Extra],
    hint: Hint | None,
    first: Array,
    goal: Goal,
) -> tuple[_Sweeps[Extra], Array]:
    """The state with the next iterate, a hint's or Anderson's, and whether `sweep` is rejected.

    It is the `first` of its round or not.
    """
    last, bounds, left = state.accepted, limits(sweep.x), goal.n_iter - 1 - state.clock.n_iter
    jumped = state.history.filled > 0 if hint is None else ~first & jnp.any(sweep.x != last.step)
    worse = ~(sweep.merit >= last.merit - sweep.noise) | (sweep.trouble == LOST)
    # The last sweep of a round is a plain step, since nothing could replace it.
    rejected = jumped & (left > 0) & worse
    new = _Accepted(sweep.step, None, (sweep.step - sweep.x) * jnp.sqrt(sweep.weight), sweep.merit)
    # Each hint comes from another model, so Anderson's method stagnates on them.
    keep = ~first & ~rejected & (hint is None or state.misses >= MOST_MISSES)
    history = anderson.push(state.history, new.step - last.step, new.residual - last.residual, keep)

    jump = -anderson.correction(history, new.residual)
    if hint is not None and last.hint is not None:
        added = _ask(hint, state, sweep, first, ~rejected & ~goal.met(sweep))
        jump += jnp.where(rejected, _BACKTRACK * last.hint, added)
        new, last = new._replace(hint=added), last._replace(hint=jnp.zeros_like(added))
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
        sweep, hint = scheme.guided(stage, state.x)
        n_iter, record, idle = state.clock
        new, rejected = state._replace(x=sweep.step), jnp.zeros((), bool)
        if scheme.accelerated:
            new, rejected = _accelerate(scheme, state, sweep, hint, n_iter == start.n_iter, goal)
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
        return new._replace(x=x, sweep=sweep, clock=clock, misses=misses, go_on=go_on)

    x = jnp.clip(x, -reach, reach)
    state = _Sweeps(
        x,
        blank,
        _Accepted(x, 0 * x if scheme.hints else None, x, blank.merit),
        anderson.empty(x),
        start,
        jnp.zeros((), x.dtype),
        running,
    )
    state = control.while_loop(lambda state: any_member(state.go_on), advance, state)
    return state.sweep, state.clock
