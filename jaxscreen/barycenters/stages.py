"""The outer loop of a barycenter on a fixed support: the stages of epsilon-scaling.

It finds the potentials f_k at which the sweep of `ibp.py` has its fixed point, at log-scalings of
0. The work is done in *stages*. A stage builds the kernel products at the present potentials and
epsilon, and sweeps on them until it meets its goal or the log-scalings x drift too far from 0. Then
`f += epsilon * x` absorbs them, and `core.schedule` chooses the next epsilon.

`Stages.run_stage` lists the loop's states and transitions. Nothing here has a derivative, so the
inputs must be frozen.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.barycenters.ibp import Found, Plans, plans_at, scale_changes, sweep
from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.matrices import by_matrices
from jaxscreen.barycenters.momentum import accelerate
from jaxscreen.barycenters.newton import newton_update, suits_newton
from jaxscreen.barycenters.products import absorbed
from jaxscreen.core.fixed_point import NEVER, Run, iterate
from jaxscreen.core.schedule import Schedule, Stage
from jaxscreen.core.status import Status, final_status
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import limits
from jaxscreen.numerics.trees import select

# Sweeps without progress, after which a drift straight after absorbing shows that matrix products
# have lost a sum. Fewer would give up the fast products sooner.
_MOST_DRIFTS = 8


class Answer(NamedTuple):
    """What the iteration found, for k inputs and a barycenter of m bins."""

    potentials: Potentials
    histogram: Array  # (m,): the barycenter, before the inputs' mass is restored
    log_v: Array  # (k, m): the logarithm of each plan's column scaling
    error: Array
    n_iter: Array
    status: Array


class Start(NamedTuple):
    """Potentials to begin from, and the epsilon that they suit if it is above the problem's."""

    potentials: Potentials
    epsilon: Array | float = 0.0


class _State(NamedTuple):
    """What one stage hands to the next. `Stages.run_stage` shows the states that it encodes."""

    stage: Stage
    potentials: Potentials
    x: Array  # the log-scalings that the stage begins from; empty with momentum, which begins at 0
    lossy: Array  # the shared matrices have lost too much to underflow
    histogram: Array
    log_v: Array
    error: Array  # includes the mass of the bins that are not reachable
    filled: Array  # the light bins have been given their potentials

    @property
    def sweeping(self) -> Array:
        """Whether the schedule asks for more sweeps."""
        return self.stage.running


class Stages(NamedTuple):
    """The loop over the stages of epsilon-scaling, with one kind of products.

    Attributes:
        inputs: the problem.
        schedule: its tolerance, its budget of sweeps and its values of epsilon.
        cold: the potentials that replace a poor warm start.
        axes: how many cost matrices the products use. That is 2 or more on a separable grid, and 1
            for a dense cost. At 0, each input has an absorbed kernel.
    """

    inputs: Inputs
    schedule: Schedule
    cold: Potentials
    axes: int = 0

    @property
    def on_grid(self) -> bool:
        """Whether the products take one matrix for each axis of a grid."""
        return self.axes > 1

    @property
    def has_momentum(self) -> bool:
        """Whether the sweeps are accelerated by momentum, and not by Anderson's method."""
        inputs = self.inputs
        return inputs.debias or (self.on_grid and inputs.rho is None and not suits_newton(inputs))

    @property
    def fills(self) -> bool:
        """Whether the loop ends with a `filling` stage, which reuses the code of its products."""
        return self.inputs.is_coarse and self.on_grid and self.inputs.kernel.is_symmetric

    def run(self, start: Start) -> tuple[Answer, Array]:
        """Returns the answer, and whether the shared matrices lost too much."""
        last = control.while_loop(self.goes_on, self.run_stage, self.first_state(start))
        answer = Answer(
            potentials=jax.tree.map(partial(jnp.nan_to_num, posinf=0, neginf=0), last.potentials),
            histogram=last.histogram,
            log_v=last.log_v,
            error=last.error,
            n_iter=last.stage.progress.n_iter,
            # The sweeps ignore the bins that are not reachable, but this error counts their mass.
            status=final_status(
                last.stage.status, last.error <= self.schedule.tol, Status.INFEASIBLE
            ),
        )
        return answer, last.lossy

    def first_state(self, start: Start) -> _State:
        """Returns the state before the first stage."""
        zero = jnp.zeros_like(self.schedule.tol)
        log_v = jnp.zeros((len(self.inputs.weights), self.inputs.kernel.shape[1]), zero.dtype)
        return _State(
            stage=self.schedule.start(start.epsilon),
            potentials=start.potentials,
            x=0 * self.cold.f[: 0 if self.has_momentum else None],
            lossy=zero > 0,
            histogram=log_v[0],
            log_v=log_v,
            error=zero,
            filled=zero > 0,
        )

    def goes_on(self, state: _State) -> Array:
        """Returns whether the state is neither `done` nor `given up`."""
        if self.fills:
            return ~state.filled
        return state.sweeping & (self.on_grid | ~state.lossy)

    def run_stage(self, state: _State) -> _State:
        """Returns the state after one stage.

        | State | It holds when | Its stage |
        |---|---|---|
        | absorbed | `sweeping`, and `axes` is 0 | sweeps on a kernel for each input |
        | shared | `sweeping`, with matrices, not `lossy` | sweeps on one matrix for each axis |
        | by line | `sweeping` and `lossy`, on a grid | sweeps on one matrix for each line |
        | given up | `sweeping` and `lossy`, one matrix | none; `solve` starts again, absorbed |
        | filling | `fills`, not `sweeping`, not `filled` | gives light bins their potentials |
        | done | otherwise | none |

        The loop begins as `absorbed` or `shared`, and keeps its state until one of these happens:

        | From | When | To |
        |---|---|---|
        | shared | `lost_too_much` | by line on a grid, and otherwise given up |
        | absorbed, shared, by line | the schedule gives a status | filling if `fills`, else done |
        | filling | always | done |

        `after_sweeps` is the stage of the first three states, and `after_filling` that of
        `filling`. Under `vmap`, all members sweep by line as soon as one has to.
        """
        if not self.on_grid:
            return self.stage_with(state, False)
        by_line = control.any_member(state.lossy)
        return control.specialised(partial(self.stage_with, state), by_line)

    def stage_with(self, state: _State, by_line: Array | bool) -> _State:
        """Returns `run_stage`, given whether each line of a grid gets its own matrix."""
        inputs = self.inputs
        if self.axes != 1:  # a single matrix keeps its epsilon, so that a batch can share it
            inputs = replace(inputs, epsilon=state.stage.epsilon)
        plans = self.plans_of(inputs, state, by_line)
        swept = self.after_sweeps(inputs, state, plans)
        if not self.fills:
            return swept
        # A `filling` stage has a budget of no sweeps, so it pays only for its products.
        filled = self.after_filling(inputs, state, plans)
        return select(state.sweeping, swept, filled)

    def plans_of(self, inputs: Inputs, state: _State, by_line: Array | bool) -> Plans:
        """Returns the plans at the state's potentials, with this solver's kind of products."""
        if not self.axes:
            return plans_at(inputs, state.potentials, absorbed)

        def choose_scores(log_u: Array) -> Array:
            """Filling needs `K v`. The kernel is symmetric, so that is `K^T u` with v for u."""
            return jnp.where(state.sweeping, log_u, state.log_v) if self.fills else log_u

        products = partial(by_matrices, by_line=by_line, choose_scores=choose_scores)
        return plans_at(inputs, state.potentials, products)

    def after_sweeps(self, inputs: Inputs, state: _State, plans: Plans) -> _State:
        """Returns the state after the stage's sweeps, and after what the schedule asks for next.

        | Flag of the next `Stage` | Its effect |
        |---|---|
        | `newton` | the log-scalings x take Newton's step |
        | `absorb` | the potentials gain `epsilon * x`, and x is reset to 0 |
        | `restart` | the potentials are replaced by those of a cold start |

        The scalings are also absorbed when the solve ends, and after every stage with momentum.
        """
        run = self.sweeps(state, plans)
        following = self.schedule.advance(state.stage, run)
        lossy = self.lost_too_much(state, run)
        x = self.kept_scalings(state, run, lossy)
        if self.schedule.newton_after < NEVER:
            x = control.when(following.newton, lambda _: newton_update(plans, run), x)

        f, scales = state.potentials
        if inputs.rho is not None:  # absorbing also corrects the mass of each relaxed plan
            change = jnp.where(following.absorb, scale_changes(inputs, run.sweep), 0)
            x += change[:, None] / (1 + inputs.tau)
            scales += change
        absorbs = self.has_momentum or following.absorb | ~following.running
        f += jnp.where(absorbs, inputs.epsilon * x, 0)

        return _State(
            stage=following,
            potentials=select(following.restart, self.cold, Potentials(f, scales)),
            x=x[:0] if self.has_momentum else jnp.where(absorbs, 0, x),
            lossy=state.lossy | lossy,
            histogram=run.sweep.extra.histogram,
            log_v=run.sweep.extra.log_v,
            # Mass that cannot be moved counts twice: where it is missing, and where it is made up.
            error=run.sweep.error + 2 * plans.unreachable.mean(),
            filled=state.filled,
        )

    def sweeps(self, state: _State, plans: Plans) -> Run[Found]:
        """Returns the stage's run of sweeps, which ends at its goal or when the scalings drift."""
        stage = state.stage
        goal = self.schedule.goal(stage)
        if not self.has_momentum:
            work = plans.inputs.work
            return iterate(partial(sweep, plans), state.x, goal, stage.progress, work=work)
        # Bins that debiasing empties at a larger epsilon would be slow to fill again.
        at_last_epsilon = ~(stage.epsilon > self.schedule.epsilon)
        return accelerate(plans, goal, stage.progress, sharpen=at_last_epsilon)

    def lost_too_much(self, state: _State, run: Run[Found]) -> Array:
        """Returns whether matrix products failed in the very first sweep of a stage.

        Absorbing mends a later failure, but not one that comes straight after absorbing. The sum of
        a light row can be lost without any missing mass. That shows only as a scaling that keeps
        rising, so repeated drifts without progress count as a failure too.
        """
        keeps_drifting = run.sweep.drifted & (run.progress.idle >= _MOST_DRIFTS)
        failed = run.sweep.out_of_range | keeps_drifting
        at_once = run.progress.n_iter == state.stage.progress.n_iter + 1
        return failed & at_once & (self.axes > 0)

    def kept_scalings(self, state: _State, run: Run[Found], lossy: Array) -> Array:
        """Returns the last sweep's update if it can be trusted, and otherwise where it began."""
        last = run.sweep
        untrusted = (last.out_of_range & ~state.lossy) | jnp.isnan(last.error)
        x = jnp.where(untrusted, run.x, last.update)
        if self.has_momentum:  # `run.x` is then an update too, and the stage began at 0
            x = jnp.where(lossy & ~state.lossy, 0, x)
        return x

    def after_filling(self, inputs: Inputs, state: _State, plans: Plans) -> _State:
        """Returns the state that is `done`, with the potentials of its light bins filled in."""
        log_sums = plans.products.log_sums
        potentials = fill_light_bins(inputs, state.potentials, log_sums, state.stage.status)
        return state._replace(potentials=potentials, filled=~state.filled)


def fill_light_bins(
    inputs: Inputs, potentials: Potentials, log_sums: Array, status: Array
) -> Potentials:
    """Returns converged potentials with the soft c-transform at light bins, given `log(K v_k)`.

    A bin is light here if its mass is below `Limits.negligible`. Matrix products leave its
    potential undetermined, but a later solve that starts from these potentials may need it.
    """
    f, scales = potentials
    k = len(scales)
    log_targets = 0 if inputs.rho is None else scales[:, None]
    best = inputs.epsilon * (log_targets - log_sums) / (1 + inputs.tau)
    light = (inputs.measures < limits(f).negligible) & (status == Status.CONVERGED)
    return Potentials(jnp.vstack([jnp.where(light, best, f[:k]), f[k:]]), scales)
