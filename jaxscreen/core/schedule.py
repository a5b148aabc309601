"""Epsilon-scaling: the outer loop's decisions, from one absorbed kernel to the next.

A stage absorbs the potentials into the kernel and sweeps on it. When its sweeps end, the schedule
says at which epsilon the next stage runs and how it begins.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.fixed_point import NEVER, Extra, Goal, Progress, Run
from jaxscreen.core.status import RUNNING, Status, first_of
from jaxscreen.numerics.floats import limits
from jaxscreen.numerics.trees import select

SHRINK = 4  # epsilon falls by this factor at a time
_MOST_SHRINKS = 8  # more would leave potentials too large to resolve the last epsilon
_STAGE_TOL = 1e-2  # of every epsilon but the last
_NEWTON_STAGE_TOL = 1e-4  # Newton's method needs a closer start
_TRIAL_SWEEPS = 10  # a warm start is dropped if this many do not bring its error to `_TRIAL_TOL`
_TRIAL_TOL = 0.1
_DRIFTING_SWEEPS = 40  # without progress, after which scalings that drift call for more epsilon
_POTENTIALS = 100  # about how many of the hottest epsilon the largest potentials then are
_MOST_HEAT = 4.0**15  # the most that this raises epsilon by


class Stage(NamedTuple):
    """The next stage. The flags say what to do to the last one's result before it."""

    epsilon: Array
    last_epsilon: Array  # the schedule's, unless rounding keeps the solve above that
    early_tol: Array  # of the stages before the last epsilon
    hottest: Array  # the highest epsilon that the solve has gone back to, or 0
    progress: Progress
    status: Array
    absorb: Array  # move the scalings into the potentials
    log_domain: Array  # then take a sweep in the log domain
    restart: Array  # drop the potentials for those of a cold start
    newton: Array  # keep the kernel, and take Newton's step
    on_trial: Array  # a warm start has yet to prove itself
    newton_from: Array  # the sweep from which Newton's steps help; 0 once they do

    @property
    def running(self) -> Array:
        return self.status == RUNNING


class Schedule(NamedTuple):
    """The settings of one solve."""

    epsilon: Array
    tol: Array
    max_iter: Array
    cold_epsilon: Array | float = 0.0  # about where a cold start begins
    patience: int = NEVER  # sweeps without progress after which an epsilon is given up
    newton_after: int = NEVER  # sweeps at one epsilon, after which Newton's steps begin
    newton_every: int = NEVER

    def on_ladder(self, epsilon: Array | float) -> Array:
        """Returns the nearest epsilon from which whole shrinks lead to the last one."""
        shrinks = jnp.floor(jnp.log2(jnp.maximum(epsilon / self.epsilon, 1)) / 2 + 0.25)
        shrinks = jnp.clip(shrinks.astype(jnp.int32), 0, _MOST_SHRINKS)
        return self.epsilon * (1 << 2 * shrinks).astype(self.epsilon.dtype)

    def start(self, warm_epsilon: Array | float | None = None, skip: Array | bool = False) -> Stage:
        """Returns the first stage: cold, or for potentials that suit `warm_epsilon`.

        With `skip`, it tries the last epsilon at once.
        """
        cold = self.on_ladder(self.cold_epsilon)
        epsilon = cold if warm_epsilon is None else self.on_ladder(warm_epsilon)
        epsilon = jnp.where(skip, self.epsilon, epsilon)
        on_trial = (cold > epsilon) | (warm_epsilon is not None and epsilon == self.epsilon)
        hurried = self.max_iter <= 1
        no = jnp.zeros((), bool)
        record = jnp.where(on_trial, _TRIAL_TOL / 0.9, jnp.inf).astype(epsilon.dtype)
        return Stage(
            epsilon=jnp.where(hurried, self.epsilon, epsilon),
            last_epsilon=self.epsilon,
            early_tol=jnp.full_like(epsilon, _STAGE_TOL),
            hottest=jnp.zeros_like(epsilon),
            progress=Progress.start(epsilon)._replace(record=record),
            status=first_of((self.max_iter < 1, Status.MAX_ITER), otherwise=RUNNING),
            absorb=no,
            log_domain=hurried,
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
        _, sweep, progress = run
        final = stage.last_epsilon
        last = ~(stage.epsilon > final)
        solved = self.goal(stage).is_met(sweep)
        stalled = progress.stalled(self.patience)
        # Newton's steps begin when the sweeps take too long, and get their own patience.
        slow = (progress.n_iter >= stage.newton_from) | stalled
        slow &= (stage.newton_from > 0) & ~solved & (self.newton_after < NEVER)
        ended = solved | infeasible | (stalled & ~slow)
        status = first_of(
            (jnp.isnan(sweep.error), Status.INVALID_INPUT),
            (last & solved, Status.CONVERGED),
            (last & infeasible, Status.INFEASIBLE),
            (last & ended, Status.STALLED),
            (progress.n_iter >= self.max_iter, Status.MAX_ITER),
            otherwise=RUNNING,
        )
        running = status == RUNNING
        on_trial = stage.on_trial & (progress.record > _TRIAL_TOL) & ~ended
        restart = running & on_trial & (progress.n_iter >= _TRIAL_SWEEPS)
        epsilon = jnp.where(ended, jnp.maximum(stage.epsilon / SHRINK, final), stage.epsilon)
        epsilon = jnp.where(restart, self.on_ladder(self.cold_epsilon), epsilon)
        hurried = (progress.n_iter >= self.max_iter - 1) & (epsilon > final)
        fresh = ended | restart | hurried
        newton = slow | (stage.newton_from == 0)
        absorb = running & (fresh | sweep.drifted)
        progress = progress._replace(idle=jnp.where(slow, 0, progress.idle))
        newton_from = jnp.where(fresh, progress.n_iter + self.newton_after, stage.newton_from)
        return stage._replace(
            epsilon=jnp.where(hurried, final, epsilon),
            progress=select(fresh, Progress(progress.n_iter, jnp.inf, 0), progress),  # type: ignore[arg-type]
            status=status,
            absorb=absorb,
            log_domain=running & (hurried | (sweep.out_of_range & ~restart)),
            restart=restart,
            newton=running & newton & ~absorb,
            on_trial=on_trial & ~fresh,
            newton_from=jnp.where(newton, 0, newton_from),
        )

    def reheated(self, before: Stage, run: Run[Extra], stage: Stage, gaps: Array | bool) -> Stage:
        """Returns the `stage` after a run, at a higher epsilon if the scalings drift to no avail.

        A sweep moves a potential by a few epsilons, and those of distant points can have millions
        to go. The later stages get a tolerance at which such points show. With `gaps` in the cost
        there may be no plan, and then the drift has no end.

        Potentials can grow until their rounding is many epsilons. Then a sweep in the log domain
        leaves sums out of range, or the error rises far below the hottest epsilon. In that case the
        solve ends one step above this epsilon.
        """
        n_iter, record, idle = stage.progress
        stuck = stage.running & run.sweep.drifted & (idle >= _DRIFTING_SWEEPS)
        stuck &= (n_iter < self.max_iter - 1) & jnp.logical_not(gaps)
        at_once = n_iter == before.progress.n_iter + 1
        unresolved = before.log_domain & at_once & run.sweep.out_of_range
        rounding = limits(record).rounding * _POTENTIALS * stage.hottest
        unresolved |= (stage.epsilon < rounding) & (record > stage.early_tol)
        epsilon = stage.epsilon * jnp.where(unresolved, SHRINK, SHRINK**3)
        hotter = stage._replace(
            epsilon=epsilon,
            last_epsilon=jnp.where(unresolved, epsilon, stage.last_epsilon),
            early_tol=jnp.minimum(stage.early_tol, record / 4),
            hottest=jnp.maximum(stage.hottest, epsilon),
            progress=Progress.start(epsilon)._replace(n_iter=n_iter),
        )
        return select(stuck & (epsilon / _MOST_HEAT <= self.epsilon), hotter, stage)
