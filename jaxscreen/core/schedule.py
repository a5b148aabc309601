"""Epsilon-scaling: what the outer loop does between one run of sweeps and the next.

Sweeps at a small epsilon converge only from good potentials. A solve therefore begins at
`epsilon * 4**k`, and each solved epsilon gives the next one its start. A stage is one run of sweeps
on one absorbed kernel. When it ends, the first row of this table that applies gives the next stage.

| Move | When | Its epsilon | Its start |
|---|---|---|---|
| `COOL` | this epsilon is solved, infeasible or stalled | a quarter | the scalings, absorbed |
| `RESTART` | a warm start has failed its trial | the cold one | the cold potentials |
| `ABSORB` | the scalings have drifted | the same | the scalings, absorbed |
| `NEWTON` | the sweeps have been slow | the same | Newton's step |
| `CONTINUE` | the sweeps only paused | the same | the last update |

If a kernel sum was out of range, a sweep in the log domain follows the absorption. In place of a
`COOL` below the last epsilon, the solve ends. Two rules can then override the move:

- With one sweep left, `_hurried` jumps to the last epsilon, so that the plan is one for it.
- If the scalings keep drifting without progress, `reheated` goes back to a higher epsilon.

A solve also has three modes, which set the goal of each stage.

| Mode | Marked by | Its stages end | It is left |
|---|---|---|---|
| trial | `on_trial` | after 10 sweeps without progress | at an error of 0.1, or by `RESTART` |
| sweeps | `newton_from > 0` | at the sweep `newton_from` | for Newton's mode, then or on a stall |
| Newton | `newton_from == 0` | every few sweeps, for a step | never |
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.fixed_point import NEVER, RECORD, Extra, Goal, Progress, Run
from jaxscreen.core.status import RUNNING, Status, first_of
from jaxscreen.numerics.floats import limits
from jaxscreen.numerics.trees import select

SHRINK = 4  # epsilon falls by this factor at a time
_MOST_SHRINKS = 8  # more would leave potentials too large to resolve the last epsilon
_ROUND_UP = 0.25  # of a shrink; an epsilon this close below a step of the ladder takes that step
_STAGE_TOL = 1e-2  # of every epsilon but the last
_NEWTON_STAGE_TOL = 1e-4  # Newton's method needs a closer start
_TRIAL_SWEEPS = 10  # a warm start is dropped if this many do not bring its error to `_TRIAL_TOL`
_TRIAL_TOL = 0.1
_DRIFTING_SWEEPS = 40  # without progress, after which scalings that drift call for more epsilon
_REHEAT = SHRINK**3  # the factor by which epsilon then rises
_REHEATED_TOL = (
    0.25  # of the error at which they were stuck, so that the cause shows in later stages
)
_POTENTIALS = 100  # about how many of the hottest epsilon the largest potentials then are
_MOST_HEAT = 4.0**15  # the most that reheating raises epsilon by


class Move(enum.IntEnum):
    """What comes between two stages. The module's table says when each applies."""

    CONTINUE = 0
    NEWTON = 1
    ABSORB = 2
    RESTART = 3
    COOL = 4


class Stage(NamedTuple):
    """The next stage: its epsilon, how it begins, and the mode of the solve."""

    epsilon: Array
    last_epsilon: Array  # the schedule's, unless rounding keeps the solve above that
    early_tol: Array  # of the stages before the last epsilon
    hottest: Array  # the highest epsilon that the solve has gone back to, or 0
    progress: Progress
    status: Array

    # What the move does to the last stage's result.
    absorb: Array  # move the scalings into the potentials
    log_domain: Array  # then take a sweep in the log domain
    restart: Array  # drop the potentials for those of a cold start
    newton: Array  # keep the kernel, and take Newton's step

    # The mode.
    on_trial: Array  # a warm start has yet to prove itself
    newton_from: Array  # the sweep from which Newton's steps help; 0 once they do

    @property
    def running(self) -> Array:
        """Whether the solve goes on."""
        return self.status == RUNNING


class Schedule(NamedTuple):
    """The settings of one solve, and the transitions between its stages."""

    epsilon: Array
    tol: Array
    max_iter: Array
    cold_epsilon: Array | float = 0.0  # about where a cold start begins
    patience: int = NEVER  # sweeps without progress after which an epsilon is given up
    newton_after: int = NEVER  # sweeps at one epsilon, after which Newton's steps begin
    newton_every: int = NEVER  # sweeps between two of those

    def on_ladder(self, epsilon: Array | float) -> Array:
        """Returns the `self.epsilon * 4**k` that is near `epsilon`, and usually below it."""
        shrinks = jnp.floor(jnp.log2(jnp.maximum(epsilon / self.epsilon, 1)) / 2 + _ROUND_UP)
        shrinks = jnp.clip(shrinks.astype(jnp.int32), 0, _MOST_SHRINKS)
        return self.epsilon * (1 << 2 * shrinks).astype(self.epsilon.dtype)

    def start(self, warm_epsilon: Array | float | None = None, skip: Array | bool = False) -> Stage:
        """Returns the first stage: cold, or for potentials that suit `warm_epsilon`.

        With `skip`, it tries the last epsilon at once. A start below the cold epsilon is on trial.
        """
        cold = self.on_ladder(self.cold_epsilon)
        epsilon = cold if warm_epsilon is None else self.on_ladder(warm_epsilon)
        epsilon = jnp.where(skip, self.epsilon, epsilon)
        on_trial = (cold > epsilon) | (warm_epsilon is not None and epsilon == self.epsilon)
        has_one_sweep = self.max_iter <= 1
        no = jnp.zeros((), bool)
        # On trial, only an error below `_TRIAL_TOL` counts as progress.
        record = jnp.where(on_trial, _TRIAL_TOL / RECORD, jnp.inf).astype(epsilon.dtype)
        return Stage(
            epsilon=jnp.where(has_one_sweep, self.epsilon, epsilon),
            last_epsilon=self.epsilon,
            early_tol=jnp.full_like(epsilon, _STAGE_TOL),
            hottest=jnp.zeros_like(epsilon),
            progress=Progress.start(epsilon)._replace(record=record),
            status=first_of((self.max_iter < 1, Status.MAX_ITER), otherwise=RUNNING),
            absorb=no,
            log_domain=has_one_sweep,
            restart=no,
            newton=no,
            on_trial=on_trial,
            newton_from=jnp.int32(self.newton_after),
        )

    def goal(self, stage: Stage) -> Goal:
        """Returns when the sweeps of `stage` end. One sweep is saved for the last epsilon."""
        early = stage.epsilon > stage.last_epsilon
        newton = stage.newton_from == 0
        stage_tol = jnp.where(newton, _NEWTON_STAGE_TOL, stage.early_tol)
        pause = jnp.where(newton, stage.progress.n_iter + self.newton_every, stage.newton_from)
        return Goal(
            tol=jnp.where(early, jnp.maximum(self.tol, stage_tol), self.tol),
            max_iter=jnp.minimum(pause, self.max_iter - early) * stage.running,
            patience=jnp.where(stage.on_trial, _TRIAL_SWEEPS, self.patience),
        )

    def advance(self, stage: Stage, run: Run[Extra], infeasible: Array | bool = False) -> Stage:
        """Returns the stage after `run`, with a status if the solve has ended."""
        outcome, is_slow = self._outcome(stage, run, infeasible)
        status = self._status(stage, run, outcome)
        # Newton's mode gets its own patience.
        progress = run.progress._replace(idle=jnp.where(is_slow, 0, run.progress.idle))
        stage = stage._replace(
            status=status,
            progress=progress,
            on_trial=stage.on_trial & (progress.record > _TRIAL_TOL),
            newton_from=jnp.where(is_slow, 0, stage.newton_from),
        )
        move = first_of(
            (outcome != RUNNING, Move.COOL),
            (stage.running & stage.on_trial & (progress.n_iter >= _TRIAL_SWEEPS), Move.RESTART),
            (run.sweep.drifted, Move.ABSORB),
            (stage.newton_from == 0, Move.NEWTON),
            otherwise=Move.CONTINUE,
        )
        return self._hurried(self._moved(stage, move, run.sweep.out_of_range))

    def _outcome(
        self, stage: Stage, run: Run[Extra], infeasible: Array | bool
    ) -> tuple[Array, Array]:
        """Returns the status of this epsilon alone, and whether Newton's mode begins now."""
        solved = self.goal(stage).is_met(run.sweep)
        stalled = run.progress.stalled(self.patience)
        may_begin = (stage.newton_from > 0) & (self.newton_after < NEVER)
        is_slow = may_begin & ~solved & (stalled | (run.progress.n_iter >= stage.newton_from))
        outcome = first_of(
            (solved, Status.CONVERGED),
            (infeasible, Status.INFEASIBLE),
            (stalled & ~is_slow, Status.STALLED),
            otherwise=RUNNING,
        )
        return outcome, is_slow

    def _status(self, stage: Stage, run: Run[Extra], outcome: Array) -> Array:
        """Returns the status of the whole solve. Only the last epsilon's `outcome` ends it."""
        is_last = ~(stage.epsilon > stage.last_epsilon)
        return first_of(
            (jnp.isnan(run.sweep.error), Status.INVALID_INPUT),
            (is_last & (outcome != RUNNING), outcome),
            (run.progress.n_iter >= self.max_iter, Status.MAX_ITER),
            otherwise=RUNNING,
        )

    def _moved(self, stage: Stage, move: Array, out_of_range: Array) -> Stage:
        """Returns the stage that `move` leads to. A solve that has ended keeps its scalings."""
        cools = move == Move.COOL
        restarts = move == Move.RESTART
        stage = stage._replace(
            absorb=stage.running & (move >= Move.ABSORB),
            log_domain=stage.running & out_of_range & ~restarts,
            restart=restarts,
            newton=stage.running & (move == Move.NEWTON),
        )
        cooler = jnp.maximum(stage.epsilon / SHRINK, stage.last_epsilon)
        epsilon = jnp.where(cools, cooler, self.on_ladder(self.cold_epsilon))
        return select(cools | restarts, self._at(stage, epsilon), stage)

    def _at(self, stage: Stage, epsilon: Array) -> Stage:
        """Returns the stage at another epsilon, where progress and slowness are counted anew."""
        n_iter = stage.progress.n_iter
        return stage._replace(
            epsilon=epsilon,
            progress=Progress.start(epsilon)._replace(n_iter=n_iter),
            on_trial=jnp.zeros((), bool),
            newton_from=jnp.where(stage.newton_from == 0, 0, n_iter + self.newton_after),
        )

    def _hurried(self, stage: Stage) -> Stage:
        """Returns the stage, at the last epsilon if only one sweep is left."""
        is_late = (stage.progress.n_iter >= self.max_iter - 1) & (
            stage.epsilon > stage.last_epsilon
        )
        last = self._at(stage, stage.last_epsilon)._replace(
            absorb=stage.running, log_domain=stage.running, newton=jnp.zeros((), bool)
        )
        return select(is_late, last, stage)

    def reheated(self, before: Stage, run: Run[Extra], stage: Stage, gaps: Array | bool) -> Stage:
        """Returns the `stage` after a run, at a higher epsilon if the scalings drift to no avail.

        A sweep moves a potential by a few epsilons, and those of distant points can have millions
        to go. The later stages get a tolerance at which such points show. With `gaps` in the cost
        there may be no plan, and then the drift has no end.

        If the cause is rounding, the solve instead ends one step above this epsilon.
        """
        n_iter, record, idle = stage.progress
        stuck = stage.running & run.sweep.drifted & (idle >= _DRIFTING_SWEEPS)
        stuck &= (n_iter < self.max_iter - 1) & jnp.logical_not(gaps)
        unresolved = _is_below_rounding(before, run, stage)
        epsilon = stage.epsilon * jnp.where(unresolved, SHRINK, _REHEAT)
        hotter = stage._replace(
            epsilon=epsilon,
            last_epsilon=jnp.where(unresolved, epsilon, stage.last_epsilon),
            early_tol=jnp.minimum(stage.early_tol, _REHEATED_TOL * record),
            hottest=jnp.maximum(stage.hottest, epsilon),
            progress=Progress.start(epsilon)._replace(n_iter=n_iter),
        )
        return select(stuck & (epsilon / _MOST_HEAT <= self.epsilon), hotter, stage)


def _is_below_rounding(before: Stage, run: Run[Extra], stage: Stage) -> Array:
    """Returns whether the potentials have grown until their rounding is many epsilons.

    There are two signs of that. A sweep in the log domain leaves sums out of range, or the error
    stays high at an epsilon far below the hottest one.
    """
    n_iter, record, _ = stage.progress
    at_once = n_iter == before.progress.n_iter + 1
    not_repaired = before.log_domain & at_once & run.sweep.out_of_range
    rounding = limits(record).rounding * _POTENTIALS * stage.hottest
    return not_repaired | ((stage.epsilon < rounding) & (record > stage.early_tol))
