"""How a barycenter on a fixed support is solved: its start, its schedule and its kind of products.

The start is a constant potential at an epsilon high enough for `exp(-C / epsilon)` to be in range,
or the answer on a coarser grid. `stages.py` runs the loop from there. Nothing here has a
derivative, so the inputs must be frozen.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.matrices import costs_of, factorise
from jaxscreen.barycenters.newton import suits_newton
from jaxscreen.barycenters.stages import Answer, Stages, Start, fill_light_bins
from jaxscreen.core.scales import scale_of
from jaxscreen.core.schedule import SHRINK, Schedule
from jaxscreen.core.status import Status
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import safe_log
from jaxscreen.numerics.trees import select
from jaxscreen.scale.grids.base import OnGrid

_PATIENCE = 300  # sweeps without progress after which an epsilon is given up
_SHARED_PATIENCE = 100  # the same on a dense cost's shared matrix, which has a fallback
_COARSE_TOL = 2e-4  # what a coarse grid leaves of its slowest modes costs many fine sweeps
_COARSE_SWEEPS = 300  # the most on a coarse grid, whose answer is only a start
# A grid's mean cost over its first epsilon. The largest squared distance is about 6 times the mean,
# so the kernel's least entry is then about exp(-78), which float32 holds.
_MEAN_COST_IN_EPSILONS = 13

# Newton's step costs more as the unknowns grow, so it then begins later and is taken less often.
_SWEEPS_BEFORE_NEWTON = 100
_UNKNOWNS_PER_SWEEP_BEFORE = 3
_SWEEPS_BETWEEN_NEWTON = 2
_UNKNOWNS_PER_SWEEP_BETWEEN = 64


def _fill_after_loop(inputs: Inputs, answer: Answer, by_line: Array | bool) -> Answer:
    """Returns the answer after `fill_light_bins`. XLA drops this work if no potential is used."""
    costs = [cost.T / inputs.epsilon for cost in costs_of(inputs)]
    log_sums, _ = factorise(costs, answer.log_v, by_line)
    potentials = fill_light_bins(inputs, answer.potentials, log_sums, answer.status)
    return answer._replace(potentials=potentials)


def _schedule(inputs: Inputs, tol: Array, max_iter: Array, cold_epsilon: Array | float) -> Schedule:
    """Returns the schedule of a solve, with Newton's steps if the problem is small enough."""
    schedule = Schedule(inputs.epsilon, tol, max_iter, cold_epsilon, patience=_PATIENCE)
    if not suits_newton(inputs):
        return schedule
    unknowns = inputs.measures.size
    return schedule._replace(
        newton_after=_SWEEPS_BEFORE_NEWTON + unknowns // _UNKNOWNS_PER_SWEEP_BEFORE,
        newton_every=_SWEEPS_BETWEEN_NEWTON + unknowns // _UNKNOWNS_PER_SWEEP_BETWEEN,
    )


def solve(inputs: Inputs, tol: Array, max_iter: Array, start: Start) -> Answer:
    """Returns the barycenter of frozen inputs, with the products that `costs_of` chooses.

    A separable grid takes matrix products, with a matrix per line once a shared one loses too much.
    A dense cost tries one matrix for all inputs first. All else runs on absorbed kernels.
    """
    axes = len(costs_of(inputs))
    cold, cold_epsilon = cold_start(inputs)
    solver = Stages(inputs, _schedule(inputs, tol, max_iter, cold_epsilon), cold, axes)
    if axes == 1:
        return _shared_then_absorbed(solver, start)
    answer, lossy = solver.run(start)
    if solver.fills or not axes:
        return answer
    return _fill_after_loop(inputs, answer, control.any_member(lossy))


def _shared_then_absorbed(solver: Stages, start: Start) -> Answer:
    """Returns the answer on one shared matrix if that converges, or else on absorbed kernels.

    The first attempt has neither epsilon-scaling nor Newton's steps. The second goes on from its
    potentials. One loop for both would fill k absorbed kernels with zeros in the stages that do not
    use them.
    """
    inputs = solver.inputs
    max_iter = solver.schedule.max_iter
    one_epsilon = Schedule(inputs.epsilon, solver.schedule.tol, max_iter, patience=_SHARED_PATIENCE)
    first, _ = solver._replace(schedule=one_epsilon).run(Start(start.potentials))
    done = first.status == Status.CONVERGED

    spent = jnp.minimum(first.n_iter, max_iter - 1)
    rest = solver.schedule._replace(max_iter=jnp.where(done, 0, max_iter - spent))
    second, _ = solver._replace(schedule=rest, axes=0).run(Start(first.potentials))
    second = second._replace(n_iter=spent + second.n_iter)
    return select(done, _fill_after_loop(inputs, first, False), second)


def cold_start(inputs: Inputs) -> Start:
    """Returns constant potentials, and an epsilon at which their kernel is well within range.

    The constant is the least cost. Relaxed measures are rescaled so that each r_k sums to 1.
    """
    costs = costs_of(inputs)
    least: Array | float = 0.0
    if len(costs) > 1 and inputs.kernel.is_symmetric:  # a built-in cost, whose least is 0
        epsilon = sum(cost.mean() for cost in costs) / _MEAN_COST_IN_EPSILONS
    else:
        bins = jnp.ones(inputs.kernel.shape[1], inputs.measures.dtype)
        probes = inputs.each(lambda kernel, measure: kernel.probe(measure, bins), inputs.measures)
        least, epsilon = scale_of(probes)
    scales = jnp.where(inputs.balanced, 0, -safe_log(inputs.measures.sum(1), 0.0))
    potentials = Potentials(jnp.full_like(inputs.measures, least), scales)
    return Start(inputs.adapted(potentials), epsilon)


def coarse_start(inputs: Inputs, tol: Array, max_iter: Array) -> Start:
    """Returns the potentials of a coarser grid, interpolated. Without one, returns a cold start.

    One such grid is enough. Its sweeps cost a fraction of a fine one, so it has a cold start. It is
    never debiased.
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
    # A fine bin of the barycenter holds only its share of a coarse bin's mass.
    shift = inputs.epsilon * math.log(math.prod(coarsening.factors))
    f = jax.vmap(coarsening.interpolate)(f) - shift
    return Start(inputs.adapted(Potentials(f, scales)), epsilon / SHRINK)
