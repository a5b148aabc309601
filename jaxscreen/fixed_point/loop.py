"""The one scaling loop. It owns the epsilon schedule, absorption, acceleration and stopping.

A solve is a series of rounds. Each round absorbs the potentials (the anchor) into the kernel
and sweeps with plain products, until the error meets its tolerance or the scalings grow too
large. What a sweep computes is up to a `Scheme`.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.fixed_point import anderson
from jaxscreen.fixed_point.status import Status
from jaxscreen.numerics.floats import (
    FORBIDDEN,
    any_member,
    limits,
    safe_log,
    select,
    total,
    when,
    zeros_like_result,
)

RUNNING = -1
SHRINK = 4.0  # epsilon falls by this factor from one stage to the next
_COARSE = 8  # the first epsilon is this far below the typical cost
MOST_STAGES = 8  # more would leave potentials too large to resolve the last epsilon
STAGE_TOL = 1e-2  # for every stage but the last
TRIAL_SWEEPS = 10  # a warm start has this many sweeps to bring the error under TRIAL_TOL
TRIAL_TOL = 0.1
MARGIN = 0.95  # share of `tol` that the loop aims for, which leaves room for rounding


FINE = 0
STALE = 1  # the plan is right, but not the potential of a point without mass
DRIFTED = 2  # the scalings should be absorbed
LOST = 3  # a product that matters left the floating-point range


class Sweep(NamedTuple):
    """One evaluation of a scheme's fixed-point map."""

    x: Array  # the log-scalings at which it was evaluated
    step: Array  # the plain next iterate
    weight: Array  # how much each entry of `step - x` matters
    merit: Array  # a dual value, which a plain step never lowers
    noise: Array  # rounding error of `merit`
    error: Array
    trouble: Array  # the worst of FINE, STALE, DRIFTED and LOST
    extra: Any

    @property
    def lost(self) -> Array:
        return self.trouble == LOST


class Scheme(abc.ABC):
    """A scaling algorithm."""

    accelerated: ClassVar[bool] = True
    patience: int = 2**30  # sweeps without progress after which the solve has stalled
    first_proof: Array | int = 2**30  # such sweeps before the first call of `infeasible`

    @abc.abstractmethod
    def start(self) -> tuple[Any, Array]:
        """The anchor of a cold start, and zero log-scalings."""

    @abc.abstractmethod
    def absorb(self, anchor: Any, epsilon: Array) -> Any:
        """What the sweeps of one round share."""

    @abc.abstractmethod
    def sweep(self, stage: Any, x: Array) -> Sweep:
        """Evaluate the map at `x`."""

    @abc.abstractmethod
    def fold(self, anchor: Any, sweep: Sweep, epsilon: Array) -> Any:
        """Move the scalings of `sweep` into the anchor."""

    @abc.abstractmethod
    def repair(self, anchor: Any, epsilon: Array) -> Any:
        """One sweep in the log domain, which cannot underflow."""

    def infeasible(self, stage: Any, sweep: Sweep, tol: Array) -> Array:
        """Whether `sweep` proves that no plan is within `tol`."""
        return jnp.zeros((), bool)


class Progress(NamedTuple):
    n_iter: Array
    record: Array  # the error when it last fell by a tenth
    idle: Array  # sweeps since then
    next_proof: Array
    status: Array


class Outcome(NamedTuple):
    """The anchor of the last round, and the sweep that belongs to it."""

    anchor: Any
    sweep: Sweep
    n_iter: Array
    status: Array


def scale_of(costs: Array) -> tuple[Array, Array]:
    """The least of some costs, and an epsilon at which their kernel is well within range.

    The geometric mean, unlike the range, ignores a few huge entries.
    """
    valid = costs < FORBIDDEN
    least = jnp.min(jnp.where(valid, costs, FORBIDDEN))
    above = jnp.where(valid, costs - least, 0)
    log_total, count = total(safe_log(above, 0.0)), total(jnp.sign(above))
    coarse = jnp.where(count > 0, jnp.exp(log_total / jnp.maximum(count, 1)) / _COARSE, 0)
    return jnp.where(least < FORBIDDEN, least, 0), coarse


class _Search(NamedTuple):
    x: Array  # where the next sweep is evaluated
    sweep: Sweep  # the latest one, which may have been rejected
    accepted: tuple[Array, Array, Array]  # step, weighted residual and merit of the last good one
    history: anderson.History
    progress: Progress
    go_on: Array


def _iterate(
    scheme: Scheme,
    stage: Any,
    blank: Sweep,
    progress: Progress,
    tol: Array,
    budget: Array,
    wanted: Array,
) -> tuple[Sweep, Progress]:
    """Sweep on one absorbed kernel, if `wanted`. The sweep returned is never a rejected one."""
    x, bounds = blank.x, limits(blank.x)

    def advance(state: _Search) -> _Search:
        sweep = scheme.sweep(stage, state.x)
        step, residual, merit = state.accepted
        n_iter = state.progress.n_iter
        # The last sweep of a budget is a plain step, since nothing could replace it.
        extrapolated = (state.history.filled > 0) & (n_iter < budget - 1)
        rejected = extrapolated & (~(sweep.merit >= merit - sweep.noise) | sweep.lost)
        new_residual = (sweep.step - sweep.x) * jnp.sqrt(sweep.weight)
        keep = ~rejected & (n_iter > progress.n_iter) & scheme.accelerated
        history = anderson.push(state.history, sweep.step - step, new_residual - residual, keep)
        accepted = select(rejected, state.accepted, (sweep.step, new_residual, sweep.merit))

        jump = anderson.correction(history, new_residual)
        jump = jnp.where(jnp.isfinite(jump) & (n_iter < budget - 2), jump, 0)
        # A jump far beyond the drift limit is shortened, keeping its direction.
        reach = jnp.max(jnp.where(sweep.weight > bounds.negligible, jnp.abs(jump), 0))
        jump *= bounds.drift / jnp.maximum(reach, bounds.drift)
        x = jnp.clip(accepted[0] - jump, -1.5 * bounds.drift, 1.5 * bounds.drift)

        judged = _judge(scheme, stage, sweep, rejected | ~state.go_on, state.progress, tol)
        fine = (judged.status == RUNNING) & (sweep.trouble < DRIFTED) & (n_iter + 1 < budget)
        # Under vmap a finished member keeps its result; its history need not be preserved.
        sweep, judged = select(state.go_on, (sweep, judged), (state.sweep, state.progress))
        return _Search(x, sweep, accepted, history, judged, state.go_on & (rejected | fine))

    first = _Search(x, blank, (x, x, blank.merit), anderson.empty(x), progress, wanted)
    last = lax.while_loop(lambda state: any_member(state.go_on), advance, first)
    return last.sweep, last.progress


def _judge(
    scheme: Scheme, stage: Any, sweep: Sweep, rejected: Array, progress: Progress, tol: Array
) -> Progress:
    """Count one sweep, and decide whether the stage is over."""
    usable = ~sweep.lost & ~rejected
    better = usable & (sweep.error < 0.9 * progress.record)
    record = jnp.where(better, sweep.error, progress.record)
    idle = jnp.where(better, 0, progress.idle + 1)
    # The proof costs a pass over the cost, so the wait doubles after each attempt.
    suspect = (idle >= progress.next_proof) & usable
    next_proof = jnp.where(
        better, scheme.first_proof, jnp.where(suspect, 2 * idle, progress.next_proof)
    )
    infeasible = when(suspect, lambda _: scheme.infeasible(stage, sweep, tol), jnp.zeros((), bool))
    at_rounding = record < 100 * limits(record).rounding
    status = jnp.where(idle >= jnp.where(at_rounding, 30, scheme.patience), Status.STALLED, RUNNING)
    status = jnp.where(infeasible, Status.INFEASIBLE, status)
    solved = (sweep.error <= MARGIN * tol) & usable & (sweep.trouble < DRIFTED)
    status = jnp.where(solved, Status.CONVERGED, status)
    status = jnp.where(jnp.isnan(sweep.error), Status.INVALID_INPUT, status)
    status = jnp.where(rejected, RUNNING, status)
    return Progress(progress.n_iter + 1, record, idle, next_proof, status.astype(jnp.int32))


class _Round(NamedTuple):
    anchor: Any
    sweep: Sweep
    progress: Progress
    level: Array  # the last round ran at epsilon * SHRINK**level
    next_level: Array
    repair: Array  # the next round starts with a log-domain sweep
    on_trial: Array  # a warm start has yet to prove itself
    restart: Array
    done: Array


def run(
    scheme: Scheme,
    epsilon: Array,
    tol: Array,
    max_iter: Array,
    coarse: Array | float = 0.0,
    warm: Any = None,
) -> Outcome:
    """Run `scheme` to `tol`.

    A cold start lowers epsilon in stages from about `coarse`. A `warm` anchor starts at
    `epsilon`, and is dropped for a cold start if it turns out to be poor. The last sweep is
    at `epsilon` even when `max_iter` cuts the schedule short.
    """
    cold, zero = scheme.start()
    stages = jnp.log(jnp.maximum(coarse / epsilon, 1)) / jnp.log(SHRINK)
    top = jnp.clip(jnp.nan_to_num(jnp.floor(stages + 0.25)), 0, MOST_STAGES).astype(jnp.int32)
    no, count = jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    fresh = Progress(
        count, jnp.full((), jnp.inf, zero.dtype), count, count + scheme.first_proof, count + RUNNING
    )

    def at(level: Array) -> Array:
        return epsilon * jnp.left_shift(1, 2 * level).astype(epsilon.dtype)

    def one_round(state: _Round) -> _Round:
        n_iter = state.progress.n_iter
        hurried = (n_iter >= max_iter - 1) & (state.next_level > 0)
        level = jnp.where(hurried, 0, state.next_level)
        repair = state.repair | hurried
        anchor = select(
            state.restart, cold, scheme.fold(state.anchor, state.sweep, at(state.level))
        )
        anchor = when(repair & ~state.done, lambda anchor: scheme.repair(anchor, at(level)), anchor)

        same_stage = (level == state.level) & ~state.restart
        progress = select(same_stage, state.progress, fresh)
        progress = progress._replace(n_iter=n_iter, status=fresh.status)
        budget = jnp.where(state.on_trial, jnp.minimum(TRIAL_SWEEPS, max_iter), max_iter)
        sweep, progress = _iterate(
            scheme,
            scheme.absorb(anchor, at(level)),
            blank,
            progress,
            jnp.where(level > 0, jnp.maximum(tol, STAGE_TOL), tol),
            budget - (level > 0),
            ~state.done,
        )

        # A sweep that is redone in the log domain is not counted.
        solved = progress.status == Status.CONVERGED
        redo = (sweep.lost | ((sweep.trouble == STALE) & solved & (level == 0))) & ~repair
        progress = progress._replace(n_iter=progress.n_iter - redo)
        ended = (progress.status != RUNNING) & ~redo
        spent = (progress.n_iter >= max_iter) & ~redo
        hopeless = progress.status == Status.INVALID_INPUT
        tried = state.on_trial & (progress.n_iter >= TRIAL_SWEEPS)
        restart = tried & ~ended & ~(sweep.error < TRIAL_TOL)
        return _Round(
            anchor,
            sweep,
            progress,
            level,
            jnp.where(restart, top, jnp.maximum(level - ended, 0)),
            (sweep.lost | redo) & ~restart,
            state.on_trial & ~tried,
            restart,
            hopeless | ((level == 0) & (ended | spent)),
        )

    blank = zeros_like_result(lambda: scheme.sweep(scheme.absorb(cold, epsilon), zero))
    if warm is None:
        first = _Round(cold, blank, fresh, top, top, no, no, no, no)
    else:
        first = _Round(warm, blank, fresh, count, count, no, top > 0, no, no)
    last = lax.while_loop(lambda state: ~state.done, one_round, first)
    status = jnp.where(last.progress.status == RUNNING, Status.MAX_ITER, last.progress.status)
    return Outcome(last.anchor, last.sweep, last.progress.n_iter, status.astype(jnp.int32))
