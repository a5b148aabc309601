"""The one scaling loop. It owns the epsilon schedule, absorption, acceleration and stopping.

A solve is a series of rounds. Each round absorbs the potentials (the anchor) into the kernel and
sweeps with plain products, until the error meets its tolerance or something needs attention.
What a sweep computes is up to a `Scheme`.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.status import RUNNING, UNFINISHED, Status, first_of
from jaxscreen.fixed_point.scheme import (
    DRIFTED,
    LOST,
    NEVER,
    STALE,
    AnchorT,
    Extra,
    Rescue,
    Scheme,
    StageT,
    Sweep,
)
from jaxscreen.fixed_point.sweeps import Clock, Goal, sweep_until
from jaxscreen.numerics import control
from jaxscreen.numerics.control import when
from jaxscreen.numerics.trees import select

SHRINK = 4  # epsilon falls by this factor from one stage to the next
MOST_STAGES = 8  # more would leave potentials too large to resolve the last epsilon
STAGE_TOL, HARD_STAGE_TOL = 1e-2, 1e-4  # for every stage but the last
TRIAL_SWEEPS = 10  # after which a warm start is judged
# How a round begins.
_FOLD = 0  # absorb the last round's scalings
_RESUME = 1  # keep the kernel, and go on from the last scalings
_RESTART = 2  # drop a poor warm start
_REPAIR = 3  # fold, and take a sweep in the log domain
_POLISH = 4  # the same, for the last time


class Outcome(NamedTuple, Generic[AnchorT, Extra]):
    """The anchor of the last round, and the sweep that belongs to it."""

    anchor: AnchorT
    sweep: Sweep[Extra]
    n_iter: Array
    status: Array
    epsilon: Array  # above the wanted one only if the loop gave up


class _Round(NamedTuple, Generic[AnchorT, Extra]):
    anchor: AnchorT
    sweep: Sweep[Extra]
    clock: Clock
    level: Array  # the last round ran at epsilon * SHRINK**level
    next_level: Array
    opening: Array  # how the next round begins
    trial_end: Array  # the sweep at which a warm start is judged
    proof_after: Array
    leap_at: Array  # the sweep from which rounds end in a leap; 0 once they do
    status: Array


@dataclass
class _Loop(Generic[AnchorT, StageT, Extra]):
    scheme: Scheme[AnchorT, StageT, Extra]
    epsilon: Array
    tol: Array
    max_iter: Array
    top: Array  # the level of a cold start
    rescue: Rescue[AnchorT, Extra]

    def at(self, level: Array) -> Array:
        return self.epsilon * jnp.left_shift(1, 2 * level).astype(self.epsilon.dtype)

    def begin(self, state: _Round[AnchorT, Extra]) -> tuple[_Round[AnchorT, Extra], Array]:
        """The state with the next round's anchor, level and clock, and its first log-scalings."""
        scheme, (cold, blank), n_iter = self.scheme, self.scheme.start(), state.clock.n_iter
        hurried = (n_iter >= self.max_iter - 1) & (state.next_level > 0)
        level = jnp.where(hurried, 0, state.next_level)
        opening = jnp.where(hurried, _REPAIR, state.opening)
        resumed, running = opening == _RESUME, state.status == RUNNING
        anchor = scheme.fold(state.anchor, state.sweep, self.at(state.level))
        anchor = select(resumed, scheme.resume(state.anchor), anchor)
        anchor = select(opening == _RESTART, cold, anchor)
        if type(scheme).repair is not Scheme.repair:
            repair = partial(scheme.repair, epsilon=self.at(level))
            anchor = when((opening >= _REPAIR) & running, repair, anchor)
        x = jnp.where(resumed, state.sweep.step, blank.x)
        if leap := self.rescue.leap:
            wanted = resumed & running & (state.leap_at == 0)
            x = when(wanted, lambda _: leap(anchor, state.sweep, self.at(level)), x)

        new_stage = (level != state.level) | (opening == _RESTART)
        return state._replace(
            anchor=anchor,
            sweep=blank,
            clock=select(new_stage, Clock(n_iter, blank.error + jnp.inf, 0 * n_iter), state.clock),
            level=level,
            opening=opening,
            leap_at=jnp.where(
                new_stage & (state.leap_at > 0), n_iter + self.rescue.leap_after, state.leap_at
            ),
        ), x

    def goal(self, state: _Round[AnchorT, Extra]) -> Goal:
        leaping, staged = state.leap_at == 0, state.level > 0
        pause = jnp.where(leaping, state.clock.n_iter + self.rescue.leap_every, state.leap_at)
        if self.rescue.leap_after == NEVER:
            pause = self.max_iter
        stage_tol = jnp.where(leaping, HARD_STAGE_TOL, STAGE_TOL)
        return Goal(
            jnp.where(staged, jnp.maximum(self.tol, stage_tol), self.tol),
            jnp.minimum(pause, self.max_iter - staged),
            jnp.minimum(state.proof_after, self.scheme.patience),
            state.trial_end,
        )

    def judge(self, state: _Round[AnchorT, Extra], goal: Goal) -> _Round[AnchorT, Extra]:
        """After a round: end the solve or the stage, or say how the next round begins."""
        sweep, clock, last, rescue = state.sweep, state.clock, state.level == 0, self.rescue
        solved, lost = goal.met(sweep), sweep.trouble == LOST
        polish = solved & last & (sweep.trouble == STALE) & (state.opening != _POLISH)
        redo = polish | (lost & (state.opening < _REPAIR))
        clock = clock._replace(n_iter=clock.n_iter - redo)  # a sweep that is redone is not counted
        stalled = clock.stalled(self.scheme.patience)
        slow = (rescue.leap_after < NEVER) & (state.leap_at > 0) & ~solved
        slow &= (clock.n_iter >= state.leap_at) | stalled
        suspect = (clock.idle >= state.proof_after) & ~lost & ~solved
        infeasible = jnp.zeros((), bool)
        if prove := rescue.infeasible:
            infeasible = when(suspect, lambda _: prove(sweep, goal.tol), infeasible)
        unaided = (suspect & (rescue.infeasible is None)) | (slow & (rescue.leap is None))

        ended = (solved | infeasible | (stalled & ~slow)) & ~redo
        restart = goal.fails_trial(clock) & ~ended
        status = first_of(
            (jnp.isnan(sweep.error), Status.INVALID_INPUT),
            (last & ended & solved, Status.CONVERGED),
            (last & ended & infeasible, Status.INFEASIBLE),
            (last & ended, Status.STALLED),
            (last & ~redo & (clock.n_iter >= self.max_iter), Status.MAX_ITER),
            (unaided, UNFINISHED),
            otherwise=RUNNING,
        )
        opening = first_of(
            (restart, _RESTART),
            (polish, _POLISH),
            (lost, _REPAIR),
            (ended | (sweep.trouble == DRIFTED), _FOLD),
            otherwise=_RESUME,
        )
        return state._replace(
            clock=clock._replace(idle=jnp.where(slow, 0, clock.idle)),
            next_level=jnp.where(restart, self.top, jnp.maximum(state.level - ended, 0)),
            opening=opening,
            trial_end=jnp.where(restart | ended, NEVER, state.trial_end),
            proof_after=jnp.where(suspect & ~infeasible, 2 * clock.idle, state.proof_after),
            leap_at=jnp.where(slow, 0, state.leap_at),
            status=status,
        )

    def one_round(self, state: _Round[AnchorT, Extra]) -> _Round[AnchorT, Extra]:
        state, x = self.begin(state)
        goal, stage = self.goal(state), self.scheme.absorb(state.anchor, self.at(state.level))
        running = state.status == RUNNING
        sweep, clock = sweep_until(self.scheme, stage, x, state.sweep, state.clock, goal, running)
        return self.judge(state._replace(sweep=sweep, clock=clock), goal)


def run(
    scheme: Scheme[AnchorT, StageT, Extra],
    epsilon: Array,
    tol: Array,
    max_iter: Array,
    coarse: Array | float = 0.0,
    warm: AnchorT | None = None,
    rescue: Rescue[AnchorT, Extra] | None = None,
    warm_epsilon: Array | float = 0.0,
) -> Outcome[AnchorT, Extra]:
    """Run `scheme` to `tol`.

    A cold start lowers epsilon in stages from about `coarse`. A `warm` anchor starts a stage below
    the `warm_epsilon` that it was found at, and is dropped for a cold start if it turns out to be
    poor. The last sweep is at `epsilon` even when `max_iter` cuts the schedule short.
    """
    (cold, blank), rescue, zero = scheme.start(), rescue or Rescue(), jnp.int32(0)
    starts = jnp.array([coarse, warm_epsilon / SHRINK], epsilon.dtype)
    stages = jnp.floor(jnp.log(jnp.maximum(starts / epsilon, 1)) / math.log(SHRINK) + 0.25)
    top, level = jnp.clip(jnp.nan_to_num(stages), 0, MOST_STAGES).astype(jnp.int32)
    level = top if warm is None else level
    first = _Round(
        anchor=cold if warm is None else warm,
        sweep=blank,
        clock=Clock(zero, blank.error + jnp.inf, zero),
        level=level,
        next_level=level,
        opening=zero + _FOLD,
        trial_end=jnp.where(top > level, TRIAL_SWEEPS, zero + NEVER),
        proof_after=zero + rescue.proof_after,
        leap_at=zero + rescue.leap_after,
        status=zero + RUNNING,
    )
    rounds = _Loop(scheme, epsilon, tol, max_iter, top, rescue)
    last = control.while_loop(lambda state: state.status == RUNNING, rounds.one_round, first)
    return Outcome(last.anchor, last.sweep, last.clock.n_iter, last.status, rounds.at(last.level))
