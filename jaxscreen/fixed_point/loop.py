"""The one scaling loop. It owns the epsilon schedule, absorption, acceleration and stopping.

A solve is a series of rounds. Each round absorbs the potentials (the anchor) into the kernel and
sweeps with plain products, until the error meets its tolerance or something needs attention.
What a sweep computes is up to a `Scheme`.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxscreen.fixed_point import anderson
from jaxscreen.fixed_point.status import RUNNING, UNFINISHED, Status, first_of
from jaxscreen.numerics import control
from jaxscreen.numerics.control import any_member, when
from jaxscreen.numerics.floats import limits
from jaxscreen.numerics.trees import select

AnchorT = TypeVar("AnchorT")
StageT = TypeVar("StageT")
Extra = TypeVar("Extra")

SHRINK = 4  # epsilon falls by this factor from one stage to the next
MOST_STAGES = 8  # more would leave potentials too large to resolve the last epsilon
STAGE_TOL, HARD_STAGE_TOL = 1e-2, 1e-4  # for every stage but the last
TRIAL_SWEEPS, TRIAL_TOL = 10, 0.1  # a warm start must reach this error in this many sweeps
MARGIN = 0.95  # share of `tol` that the loop aims for, which leaves room for rounding
NEVER = 2**30

# A sweep's trouble, from none to the worst.
FINE = 0
STALE = 1  # the plan is right, but not the potential of a point without mass
DRIFTED = 2  # the scalings should be absorbed
LOST = 3  # a product that matters left the floating-point range

# How a round begins.
_FOLD = 0  # absorb the last round's scalings
_RESUME = 1  # keep the kernel, and go on from the last scalings
_RESTART = 2  # drop a poor warm start
_REPAIR = 3  # fold, and take a sweep in the log domain
_POLISH = 4  # the same, for the last time


class Sweep(NamedTuple, Generic[Extra]):
    """One evaluation of a scheme's fixed-point map."""

    x: Array  # the log-scalings at which it was evaluated
    step: Array  # the plain next iterate
    weight: Array  # how much each entry of `step - x` matters
    merit: Array  # a dual value, which a plain step never lowers
    noise: Array  # rounding error of `merit`
    error: Array
    trouble: Array
    extra: Extra


def blank_sweep(x: Array, extra: Extra) -> Sweep[Extra]:
    """The sweep before the first, given zeros for its log-scalings and extras."""
    zero = jnp.zeros((), x.dtype)
    return Sweep(x, x, x, zero, zero, zero, jnp.int32(FINE), extra)


class Rescue(NamedTuple, Generic[AnchorT, Extra]):
    """What a scheme can do when its sweeps get nowhere.

    Where a function is None but its turn comes, the loop ends with `UNFINISHED`. That keeps rare
    paths out of a first program, for a caller who can run a second.
    """

    proof_after: Array | int = NEVER  # sweeps without progress; the wait then doubles
    infeasible: Callable[[Sweep[Extra], Array], Array] | None = (
        None  # proves that `tol` is out of reach
    )
    leap_after: int = NEVER  # sweeps in one stage; from then on, every round ends in a leap
    leap_every: int = NEVER
    leap: Callable[[AnchorT, Sweep[Extra], Array], Array] | None = None  # better log-scalings


class Scheme(abc.ABC, Generic[AnchorT, StageT, Extra]):
    """A scaling algorithm."""

    accelerated: ClassVar[bool] = True
    patience: int = NEVER  # sweeps without progress after which the solve has stalled

    @abc.abstractmethod
    def start(self) -> tuple[AnchorT, Sweep[Extra]]:
        """The anchor of a cold start, and a `blank_sweep`."""

    @abc.abstractmethod
    def absorb(self, anchor: AnchorT, epsilon: Array) -> StageT:
        """What the sweeps of one round share."""

    @abc.abstractmethod
    def sweep(self, stage: StageT, x: Array) -> Sweep[Extra]:
        """Evaluate the map at `x`."""

    @abc.abstractmethod
    def fold(self, anchor: AnchorT, sweep: Sweep[Extra], epsilon: Array) -> AnchorT:
        """Move the scalings of `sweep` into the anchor."""

    def repair(self, anchor: AnchorT, epsilon: Array) -> AnchorT:
        """One sweep in the log domain, for a scheme whose sweeps can be `STALE` or `LOST`."""
        return anchor

    def resume(self, anchor: AnchorT) -> AnchorT:
        """The anchor for going on with a round that was slow, without any shortcut it took."""
        return anchor

    def restrain(self, jump: Array) -> Array:
        """The part of an accelerated step's departure from the plain one that is safe to take."""
        return jump


class Outcome(NamedTuple, Generic[AnchorT, Extra]):
    """The anchor of the last round, and the sweep that belongs to it."""

    anchor: AnchorT
    sweep: Sweep[Extra]
    n_iter: Array
    status: Array


class _Clock(NamedTuple):
    n_iter: Array
    record: Array  # the stage's error when it last fell by a tenth
    idle: Array  # sweeps since then

    def stalled(self, patience: Array | int) -> Array:
        at_rounding = self.record < 100 * limits(self.record).rounding
        return self.idle >= jnp.where(at_rounding, jnp.minimum(30, patience), patience)


class _Goal(NamedTuple):
    """When a round ends."""

    tol: Array
    n_iter: Array
    idle: Array

    def met(self, sweep: Sweep[Extra]) -> Array:
        return (sweep.error <= MARGIN * self.tol) & (sweep.trouble < DRIFTED)


class _Sweeps(NamedTuple, Generic[Extra]):
    x: Array  # where the next sweep is evaluated
    sweep: Sweep[Extra]  # the latest one, which may have been rejected
    accepted: tuple[Array, Array, Array]  # step, weighted residual and merit of the last good one
    history: anderson.History
    clock: _Clock
    go_on: Array


def _sweep_until(
    scheme: Scheme[AnchorT, StageT, Extra], stage: StageT, first: _Sweeps[Extra], goal: _Goal
) -> _Sweeps[Extra]:
    """Sweep on one absorbed kernel. The last sweep is never a rejected one."""
    bounds = limits(first.x)

    def advance(state: _Sweeps[Extra]) -> _Sweeps[Extra]:
        sweep, (n_iter, record, idle) = scheme.sweep(stage, state.x), state.clock
        step, residual, merit = state.accepted
        # The last sweep of a round is a plain step, since nothing could replace it.
        extrapolated = (state.history.filled > 0) & (n_iter < goal.n_iter - 1)
        lost = sweep.trouble == LOST
        rejected = extrapolated & (~(sweep.merit >= merit - sweep.noise) | lost)
        new_residual = (sweep.step - sweep.x) * jnp.sqrt(sweep.weight)
        keep = ~rejected & (n_iter > first.clock.n_iter) & scheme.accelerated
        history = anderson.push(state.history, sweep.step - step, new_residual - residual, keep)
        accepted = select(rejected, state.accepted, (sweep.step, new_residual, sweep.merit))

        jump = -anderson.correction(history, new_residual)
        jump = scheme.restrain(jnp.where(jnp.isfinite(jump) & (n_iter < goal.n_iter - 2), jump, 0))
        # A jump far beyond the drift limit is shortened, keeping its direction.
        reach = jnp.max(jnp.where(sweep.weight > bounds.negligible, jnp.abs(jump), 0))
        jump *= bounds.drift / jnp.maximum(reach, bounds.drift)
        x = jnp.clip(accepted[0] + jump, -1.5 * bounds.drift, 1.5 * bounds.drift)

        better = ~rejected & ~lost & (sweep.error < 0.9 * record)
        clock = _Clock(n_iter + 1, *select(better, (sweep.error, 0 * idle), (record, idle + 1)))
        over = goal.met(sweep) | (sweep.trouble >= DRIFTED) | jnp.isnan(sweep.error)
        over |= (clock.n_iter >= goal.n_iter) | clock.stalled(goal.idle)
        go_on = state.go_on & (rejected | ~over)
        # Under vmap, a member that has finished repeats its last sweep.
        x, clock = jnp.where(go_on, x, state.x), select(state.go_on, clock, state.clock)
        return _Sweeps(x, sweep, accepted, history, clock, go_on)

    return control.while_loop(lambda state: any_member(state.go_on), advance, first)


class _Round(NamedTuple, Generic[AnchorT, Extra]):
    anchor: AnchorT
    sweep: Sweep[Extra]
    clock: _Clock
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
        level, opening = (
            jnp.where(hurried, 0, state.next_level),
            jnp.where(hurried, _REPAIR, state.opening),
        )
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
            clock=select(new_stage, _Clock(n_iter, blank.error + jnp.inf, 0 * n_iter), state.clock),
            level=level,
            opening=opening,
            leap_at=jnp.where(
                new_stage & (state.leap_at > 0), n_iter + self.rescue.leap_after, state.leap_at
            ),
        ), jnp.clip(x, -1.5 * limits(x).drift, 1.5 * limits(x).drift)

    def goal(self, state: _Round[AnchorT, Extra]) -> _Goal:
        leaping, staged = state.leap_at == 0, state.level > 0
        pause = jnp.where(leaping, state.clock.n_iter + self.rescue.leap_every, state.leap_at)
        if self.rescue.leap_after == NEVER:
            pause = self.max_iter
        pause = jnp.where(state.trial_end > 0, jnp.minimum(pause, state.trial_end), pause)
        stage_tol = jnp.where(leaping, HARD_STAGE_TOL, STAGE_TOL)
        return _Goal(
            jnp.where(staged, jnp.maximum(self.tol, stage_tol), self.tol),
            jnp.minimum(pause, self.max_iter - staged),
            jnp.minimum(state.proof_after, self.scheme.patience),
        )

    def judge(self, state: _Round[AnchorT, Extra], goal: _Goal) -> _Round[AnchorT, Extra]:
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
        tried = (state.trial_end > 0) & (clock.n_iter >= state.trial_end)
        restart = tried & ~ended & ~(sweep.error < TRIAL_TOL)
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
            trial_end=jnp.where(tried, 0, state.trial_end),
            proof_after=jnp.where(suspect & ~infeasible, 2 * clock.idle, state.proof_after),
            leap_at=jnp.where(slow, 0, state.leap_at),
            status=status,
        )

    def one_round(self, state: _Round[AnchorT, Extra]) -> _Round[AnchorT, Extra]:
        state, x = self.begin(state)
        goal, stage = self.goal(state), self.scheme.absorb(state.anchor, self.at(state.level))
        accepted, running = (x, x, state.sweep.merit), state.status == RUNNING
        first = _Sweeps(x, state.sweep, accepted, anderson.empty(x), state.clock, running)
        last = _sweep_until(self.scheme, stage, first, goal)
        return self.judge(state._replace(sweep=last.sweep, clock=last.clock), goal)


def run(
    scheme: Scheme[AnchorT, StageT, Extra],
    epsilon: Array,
    tol: Array,
    max_iter: Array,
    coarse: Array | float = 0.0,
    warm: AnchorT | None = None,
    rescue: Rescue[AnchorT, Extra] | None = None,
) -> Outcome[AnchorT, Extra]:
    """Run `scheme` to `tol`.

    A cold start lowers epsilon in stages from about `coarse`. A `warm` anchor starts at
    `epsilon`, and is dropped for a cold start if it turns out to be poor. The last sweep is
    at `epsilon` even when `max_iter` cuts the schedule short.
    """
    (cold, blank), rescue, zero = scheme.start(), rescue or Rescue(), jnp.int32(0)
    stages = jnp.log(jnp.maximum(coarse / epsilon, 1)) / math.log(SHRINK)
    top = jnp.clip(jnp.nan_to_num(jnp.floor(stages + 0.25)), 0, MOST_STAGES).astype(jnp.int32)
    level = top if warm is None else zero
    first = _Round(
        anchor=cold if warm is None else warm,
        sweep=blank,
        clock=_Clock(zero, blank.error + jnp.inf, zero),
        level=level,
        next_level=level,
        opening=zero + _FOLD,
        trial_end=jnp.where(top > level, TRIAL_SWEEPS, zero),
        proof_after=zero + rescue.proof_after,
        leap_at=zero + rescue.leap_after,
        status=zero + RUNNING,
    )
    rounds = _Loop(scheme, epsilon, tol, max_iter, top, rescue)
    last = control.while_loop(lambda state: state.status == RUNNING, rounds.one_round, first)
    return Outcome(last.anchor, last.sweep, last.clock.n_iter, last.status)
