"""The iteration for a barycenter: epsilon-scaling, from a multiscale start on a grid.

Nothing here has a derivative, so inputs must be frozen.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.barycenters.ibp import plans_at, scale_changes, sweep
from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.matrices import by_matrices, costs_of, factorise
from jaxscreen.barycenters.momentum import accelerate
from jaxscreen.barycenters.newton import newton_update, suits_newton
from jaxscreen.barycenters.products import absorbed
from jaxscreen.core.fixed_point import NEVER, iterate
from jaxscreen.core.scales import scale_of
from jaxscreen.core.schedule import SHRINK, Schedule, Stage
from jaxscreen.core.status import Status, final_status
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import limits, safe_log
from jaxscreen.numerics.trees import select
from jaxscreen.scale.grids.base import OnGrid

_MOST_DRIFTS = 8
_COARSE_TOL = 2e-4  # what a coarse grid leaves of its slowest modes costs many fine sweeps
_COARSE_SWEEPS = 300


class Answer(NamedTuple):
    potentials: Potentials
    histogram: Array
    log_v: Array
    error: Array
    n_iter: Array
    status: Array


class Start(NamedTuple):
    """Potentials to begin from, and the epsilon that they suit if it is above the problem's."""

    potentials: Potentials
    epsilon: Array | float = 0.0


class _State(NamedTuple):
    stage: Stage
    potentials: Potentials
    x: Array  # from which the stage's sweeps begin; empty with momentum, which begins at 0
    lossy: Array  # matrix products have lost too much
    histogram: Array
    log_v: Array
    error: Array  # with that of the mass which no allowed pair can carry
    filled: Array  # the stage that fills in the potentials of light bins has been taken


class _Solver(NamedTuple):
    """Epsilon-scaling with one kind of products."""

    inputs: Inputs
    schedule: Schedule
    cold: Potentials
    axes: int = 0  # with a matrix each; at 0, each input has an absorbed kernel

    @property
    def has_momentum(self) -> bool:
        inputs = self.inputs
        return inputs.debias or (self.axes > 1 and inputs.rho is None and not suits_newton(inputs))

    @property
    def fills(self) -> bool:
        """Whether a last stage, with no sweep, does `_filled`. It reuses the stage's products."""
        return self.inputs.is_coarse and self.axes > 1 and self.inputs.kernel.is_symmetric

    def by_line(self, state: _State) -> Array | bool:
        """Returns whether each line of a grid gets a matrix, since shared ones lost too much."""
        return self.axes > 1 and control.any_member(state.lossy)

    def goes_on(self, state: _State) -> Array:
        if self.fills:
            return ~state.filled
        return state.stage.running & ((self.axes > 1) | ~state.lossy)

    def run_stage(self, state: _State) -> _State:
        if self.axes < 2:
            return self.stage_after(state, False)
        return control.specialised(partial(self.stage_after, state), self.by_line(state))

    def stage_after(self, state: _State, by_line: Array | bool) -> _State:
        inputs, schedule, cold, axes = self
        stage, (f, scales), x, *_ = state
        if axes != 1:  # a single matrix keeps its epsilon, so that a batch can share it
            inputs = replace(inputs, epsilon=stage.epsilon)

        def swap(log_u: Array) -> Array:
            """The kernel is symmetric, so the sums over its rows also serve for `log_v`."""
            return jnp.where(stage.running, log_u, state.log_v) if self.fills else log_u

        absorb = partial(by_matrices, by_line=by_line, swap=swap) if axes else absorbed
        plans = plans_at(inputs, state.potentials, absorb)
        goal = schedule.goal(stage)
        momentum = self.has_momentum
        if momentum:
            # Bins that debiasing empties at a larger epsilon would be slow to fill again.
            run = accelerate(plans, goal, stage.progress, ~(stage.epsilon > schedule.epsilon))
        else:
            run = iterate(partial(sweep, plans), x, goal, stage.progress, work=inputs.work)
        last = run.sweep
        following = schedule.advance(stage, run)
        # Absorbing cannot bring sums into range if it has just been done. A light row whose sum is
        # lost shows only as a scaling that keeps rising.
        lost = last.out_of_range | (last.drifted & (run.progress.idle >= _MOST_DRIFTS))
        lossy = lost & (run.progress.n_iter == stage.progress.n_iter + 1) & (axes > 0)
        x = jnp.where(last.out_of_range & ~state.lossy | jnp.isnan(last.error), run.x, last.update)
        if momentum:  # a first sweep that lost its sums gives a worse start than the one it had
            x = jnp.where(lossy & ~state.lossy, 0, x)
        if schedule.newton_after < NEVER:
            x = control.when(following.newton, lambda _: newton_update(plans, run), x)
        if inputs.rho is not None:
            change = jnp.where(following.absorb, scale_changes(inputs, last), 0)
            x += change[:, None] / (1 + inputs.tau)
            scales += change
        absorbs = momentum or following.absorb | ~following.running
        f += jnp.where(absorbs, inputs.epsilon * x, 0)
        after = _State(
            following,
            select(following.restart, cold, Potentials(f, scales)),
            x[:0] if momentum else jnp.where(absorbs, 0, x),
            state.lossy | lossy,
            *last.extra[:2],
            last.error + 2 * plans.unreachable.mean(),
            state.filled,
        )
        if not self.fills:
            return after
        filled = _filled(inputs, state.potentials, plans.products.log_sums, stage.status)
        return select(stage.running, after, state._replace(potentials=filled, filled=~state.filled))

    def run(self, start: Start) -> tuple[Answer, Array]:
        """Returns the answer, and whether matrix products lost too much."""
        inputs, schedule, cold, axes = self
        zero = jnp.zeros_like(schedule.tol)
        log_v = jnp.zeros((len(inputs.weights), inputs.kernel.shape[1]), zero.dtype)
        stage = schedule.start(start.epsilon)
        x = 0 * cold.f[: 0 if self.has_momentum else None]
        first = _State(stage, start.potentials, x, zero > 0, log_v[0], log_v, zero, zero > 0)
        last = control.while_loop(self.goes_on, self.run_stage, first)
        potentials = jax.tree.map(partial(jnp.nan_to_num, posinf=0, neginf=0), last.potentials)
        status = final_status(last.stage.status, last.error <= schedule.tol, Status.INFEASIBLE)
        found = potentials, last.histogram, last.log_v, last.error
        return Answer(*found, last.stage.progress.n_iter, status), last.lossy


def _filled(inputs: Inputs, potentials: Potentials, log_sums: Array, status: Array) -> Potentials:
    """Returns the potentials with the soft c-transform at light bins, given each `log(K v)`.

    A light bin has a negligible mass. Matrix products do not see it, but a later start may need it.
    """
    f, scales = potentials
    k = len(scales)
    log_targets = 0 if inputs.rho is None else scales[:, None]
    best = inputs.epsilon * (log_targets - log_sums) / (1 + inputs.tau)
    light = (inputs.measures < limits(f).negligible) & (status == Status.CONVERGED)
    return Potentials(jnp.vstack([jnp.where(light, best, f[:k]), f[k:]]), scales)


def cold_start(inputs: Inputs) -> Start:
    """Returns constant potentials, and an epsilon at which their kernel is well within range."""
    costs = costs_of(inputs)
    least: Array | float = 0.0
    if costs[1:] and inputs.kernel.is_symmetric:  # a built-in cost, whose least is 0
        epsilon = sum(cost.mean() for cost in costs) / 13
    else:
        bins = jnp.ones(inputs.kernel.shape[1], inputs.measures.dtype)
        least, epsilon = scale_of(inputs.each(lambda k, p: k.probe(p, bins), inputs.measures))
    scales = jnp.where(inputs.balanced, 0, -safe_log(inputs.measures.sum(1), 0.0))
    return Start(inputs.adapted(Potentials(jnp.full_like(inputs.measures, least), scales)), epsilon)


def _filled_apart(inputs: Inputs, answer: Answer, by_line: Array | bool) -> Answer:
    """Returns the answer after `_filled`, in work that XLA drops if no potential is used."""
    costs = [cost.T / inputs.epsilon for cost in costs_of(inputs)]
    log_sums, _ = factorise(costs, answer.log_v, by_line)
    return answer._replace(potentials=_filled(inputs, answer.potentials, log_sums, answer.status))


def solve(inputs: Inputs, tol: Array, max_iter: Array, start: Start) -> Answer:
    """Returns the barycenter.

    A separable grid takes matrix products, with a matrix per line once a shared one loses too much.
    A dense cost tries one matrix for all inputs first. All else runs on absorbed kernels.
    """
    costs = costs_of(inputs)
    cold, cold_epsilon = cold_start(inputs)
    schedule = Schedule(inputs.epsilon, tol, max_iter, cold_epsilon, patience=300)
    quick = schedule._replace(cold_epsilon=0.0, patience=100)
    if suits_newton(inputs):
        size = inputs.measures.size
        schedule = schedule._replace(newton_after=100 + size // 3, newton_every=2 + size // 64)
    if len(costs) != 1:
        solver = _Solver(inputs, schedule, cold, len(costs))
        answer, lossy = solver.run(start)
        if solver.fills or not costs:
            return answer
        return _filled_apart(inputs, answer, control.any_member(lossy))

    # One loop for both would fill k absorbed kernels with zeros in the stages that do not use them.
    first, _ = _Solver(inputs, quick, cold, 1).run(Start(start.potentials))
    done = first.status == Status.CONVERGED
    spent = jnp.minimum(first.n_iter, max_iter - 1)
    schedule = schedule._replace(max_iter=jnp.where(done, 0, max_iter - spent))
    second, _ = _Solver(inputs, schedule, cold).run(Start(first.potentials))
    second = second._replace(n_iter=spent + second.n_iter)
    return select(done, _filled_apart(inputs, first, False), second)


def coarse_start(inputs: Inputs, tol: Array, max_iter: Array) -> Start:
    """Returns the start from a coarser grid, which is never debiased; without one, a cold start.

    One such grid is enough. Its sweeps cost a fraction of a fine one, so it has a cold start.
    """
    coarser = isinstance(inputs.kernel, OnGrid) and inputs.kernel.coarser(inputs.epsilon)
    if not coarser:
        return cold_start(inputs)
    kernel, epsilon, coarsening = coarser
    measures = jax.vmap(coarsening.pool)(inputs.measures)
    small = replace(
        inputs, kernel=kernel, measures=measures, epsilon=epsilon, debias=False, is_coarse=True
    )
    tol = jnp.maximum(tol, _COARSE_TOL)
    max_iter = jnp.where(max_iter > 0, _COARSE_SWEEPS, 0)
    f, scales = solve(small, tol, max_iter, cold_start(small)).potentials
    shift = inputs.epsilon * math.log(math.prod(coarsening.factors))
    f = jax.vmap(coarsening.interpolate)(f) - shift
    return Start(inputs.adapted(Potentials(f, scales)), epsilon / SHRINK)
