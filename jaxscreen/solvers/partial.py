"""Partial transport (Benamou et al., 2015): a plan of given mass, with marginals at most a and b.

With the weights divided by that mass, the plan is `a x b * exp((f + g - C) / epsilon)`. The
potentials are capped: g at 0, and f at the multiplier of the constraint on the mass. A point below
its cap gives all of its weight. The entropy regulariser lowers the caps by `epsilon * log(weight)`.

The iteration runs on the columns' log-scalings, and solves exactly for the rows and their cap.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.fixed_point import Sweep, iterate
from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.kernel import Gibbs, Kernel, Lazy, Operator
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.core.scales import scale_of
from jaxscreen.core.schedule import Schedule, Stage
from jaxscreen.core.sinkhorn import Request, shows_gaps
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status, final_status
from jaxscreen.core.transport import Transport
from jaxscreen.core.values import primal_value, regulariser_constant
from jaxscreen.numerics import control
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import FORBIDDEN, Pair, accurate_log, in_range, limits, safe_log
from jaxscreen.numerics.means import log_mean_exp
from jaxscreen.numerics.sums import totals
from jaxscreen.numerics.trees import select

_PATIENCE = 2000  # sweeps crawl near a permutation, and there is no Newton step here

# The log-scalings of the rows and of the columns, and the rise of the rows' cap.
Scalings = tuple[Array, Array, Array]


class Absorbed(NamedTuple):
    """The kernel's potentials and weights, and the cap on f."""

    at: Gibbs
    cap: Array
    entropy: Array | bool

    def room(self) -> Pair:
        """Returns how far each log-scaling can rise before it meets its cap."""
        (f, g, epsilon, a, b), cap, entropy = self
        rows = (cap - f) / epsilon - entropy * safe_log(a, 0.0)
        return rows, -g / epsilon - entropy * safe_log(b, 0.0)


def _newton(rows: Pair, z: Array) -> Array:
    """Returns the root of `_rise` if the rows that are capped at `z` stay so."""
    a, gap = rows
    capped = a * (z + gap < 0)
    full, rest = totals(a - capped, capped)
    return jnp.where(rest > 0, safe_log(1 - full, limits(a).low) - log_mean_exp(gap, capped), z)


def _rise(a: Array, gap: Array) -> Array:
    """Returns the z with `sum(a * min(1, exp(z + gap))) = 1`, by Newton's method from below."""

    def advance(state: Pair) -> Pair:
        z = state[0]
        return jnp.maximum(_newton(lax.stop_gradient((a, gap)), z), z), z

    lowest = jnp.full((), -FORBIDDEN, a.dtype)
    z, _ = control.while_loop(lambda state: state[0] > state[1], advance, (lowest, 2 * lowest))
    return with_derivative(_newton, z, (a, gap), z)


def _sweep(absorbed: Absorbed, operator: Operator, log_v: Array) -> Sweep[Scalings]:
    """Returns one sweep of Sinkhorn's algorithm, with each side's update clamped at its cap."""
    *_, a, b = absorbed.at
    row_room, column_room = absorbed.room()
    bounds = limits(log_v)
    log_v = jnp.minimum(log_v, column_room)
    row_sums = operator.apply(jnp.exp(log_v), 1)
    uncapped = -in_range(accurate_log(row_sums))[0]
    rise = _rise(a, row_room - uncapped)
    log_u = jnp.minimum(uncapped, row_room + rise)
    intended = a * jnp.exp(log_u - uncapped)  # a row whose sum has underflowed gives less
    column_sums = operator.apply(jnp.exp(log_u), 0)
    uncapped = -in_range(accurate_log(column_sums))[0]
    update = jnp.minimum(uncapped, column_room)
    # Raising the rows' cap as the columns fall is free, and plain sweeps would crawl along it.
    column_rise = _rise(b, column_room - uncapped)

    rows = a * jnp.exp(log_u) * row_sums
    columns = b * jnp.exp(log_v) * column_sums
    wanted = b * jnp.exp(update) * column_sums
    mass, far_rows, row_dual = totals(
        rows, intended * (jnp.abs(log_u) > bounds.drift), a * (log_u - (row_room + rise))
    )
    missed, far_columns, column_dual = totals(
        jnp.abs(columns - wanted), wanted * (jnp.abs(update) > bounds.drift), b * log_v
    )
    dual = jnp.stack([row_dual, column_dual, rise])
    return Sweep(
        update=jnp.minimum(uncapped - column_rise, column_room),
        weights=jnp.maximum(wanted, columns),
        dual=dual.sum(),
        noise=8 * bounds.rounding * (1 + jnp.abs(dual).sum()),
        error=missed + jnp.abs(mass - 1) + 2 * bounds.rounding,
        drifted=(far_rows + far_columns > bounds.rounding) | (jnp.abs(mass - 1) > 0.5),
        out_of_range=jnp.bool_(False),
        extra=(log_u, log_v, rise),
    )


def _smallest_cover(kernel: Kernel, at: Gibbs) -> Array:
    """Returns a bound on the mass that the allowed pairs can carry (max-flow min-cut).

    Any columns, with the rows that have a pair elsewhere, cover all pairs. The columns that hold
    the plan back get ever lower potentials, so each set of the lowest ones is tried.
    """
    g = jnp.where(at.b > 0, at.g, -FORBIDDEN)
    highest_neighbour = -kernel.minimum(g, 1, support=True)
    _, changes = lax.sort_key_val(jnp.append(g, highest_neighbour), jnp.append(at.b, -at.a))
    return at.a.sum() + jnp.cumsum(changes).min()


def _with_light_points(
    kernel: Kernel, absorbed: Absorbed, scalings: Scalings
) -> tuple[Absorbed, Scalings]:
    """Returns the point with soft c-transforms where the weights are too small to follow."""
    f, g, epsilon, a, b = absorbed.at
    log_u, log_v, rise = scalings
    row_room, column_room = absorbed.room()
    heavy_rows, heavy_columns = (w > limits(w).rounding / w.size for w in (a, b))
    columns = kernel.softmin(f + epsilon * (log_u + safe_log(a)), epsilon, 0)
    g = jnp.where(heavy_columns, g, jnp.minimum(columns, g + epsilon * column_room))
    log_v *= heavy_columns
    rows = kernel.softmin(g + epsilon * (log_v + safe_log(b)), epsilon, 1)
    f = jnp.where(heavy_rows, f, jnp.minimum(rows, f + epsilon * (row_room + rise)))
    return absorbed._replace(at=Gibbs(f, g, epsilon, a, b)), (log_u * heavy_rows, log_v, rise)


class _State(NamedTuple):
    stage: Stage
    absorbed: Absorbed
    scalings: Scalings
    error: Array


def _find(problem: Transport, mass: Array, request: Request) -> _State:
    """Returns the last sweep, after solving at falling epsilons."""
    kernel = problem.kernel
    a, b = (w / mass for w in problem.weights)
    probe = problem.probe()
    least, cold_epsilon = scale_of(probe)
    gaps = shows_gaps(problem, probe)
    schedule = Schedule(problem.epsilon, *request[:2], cold_epsilon, _PATIENCE)
    zeros = jnp.zeros_like(b)

    def run_stage(state: _State) -> _State:
        stage, absorbed, *_ = state
        f, g, epsilon, *_ = absorbed.at
        sweep_at = partial(_sweep, absorbed, kernel.absorb(absorbed.at))
        run = iterate(sweep_at, zeros, schedule.goal(stage), stage.progress, work=kernel.work)
        stage = schedule.reheated(stage, run, schedule.advance(stage, run), gaps)
        log_u, log_v, rise = run.sweep.extra
        g += epsilon * jnp.where(run.sweep.drifted, run.sweep.update, log_v)
        at = Gibbs(f + epsilon * log_u, g, stage.epsilon, a, b)
        moved = Absorbed(at, absorbed.cap + epsilon * rise, problem.entropy)
        absorbed = select(stage.running, moved, absorbed)
        return _State(stage, absorbed, run.sweep.extra, run.sweep.error)

    stage = schedule.start()
    cold = Absorbed(Gibbs(least + 0 * a, zeros, stage.epsilon, a, b), least, problem.entropy)
    first = _State(stage, cold, (0 * a, zeros, least), least)
    last = control.while_loop(lambda state: state.stage.running, run_stage, first)

    absorbed, scalings = _with_light_points(kernel, last.absorbed, last.scalings)
    status = final_status(
        last.stage.status, absorbed.at.epsilon == problem.epsilon, Status.APPROXIMATE
    )
    if not problem.finite:

        def explained(status: Array) -> Array:
            short = _smallest_cover(kernel, absorbed.at) < 1 - request.tol / 4 - slack
            return jnp.where(short, Status.INFEASIBLE, status)

        slack = 30 * limits(a).rounding * a.sum()
        failed = (status == Status.STALLED) | (status == Status.MAX_ITER)
        status = control.when(failed, explained, status)
    return _State(last.stage._replace(status=status), absorbed, scalings, last.error)


def solve_partial(problem: Transport, mass: Array, request: Request) -> Solution:
    """Returns the Solution whose plan has this mass, with derivatives in all of its fields."""
    kernel = problem.kernel
    find = in_groups(_find, kernel.footprint)
    stage, absorbed, (log_u, log_v, _), error = find(
        problem.frozen(), *lax.stop_gradient((mass, request))
    )
    problem = problem.raised_to(stage.last_epsilon)
    epsilon = problem.epsilon
    at = Gibbs(*absorbed.at[:2], epsilon, *(w / mass for w in problem.weights))
    data = kernel, absorbed._replace(at=at)

    def sweep(data: tuple[Kernel, Absorbed], log_v: Array) -> Sweep[Scalings]:
        return _sweep(data[1], Lazy(data[0], data[1].at), log_v)

    log_v = smooth_fixed_point(lambda *x: sweep(*x).update, log_v, data)
    log_u = with_derivative(lambda x, _: sweep(*x).extra[0], log_u, (data, log_v), None)
    plan = ScaledPlan(kernel, at, log_u, log_v, mass)
    marginals = plan.sums()
    cost = plan.cost_on(kernel)
    f = at.f + epsilon * (log_u - jnp.log(mass))
    g = at.g + epsilon * log_v
    excess = primal_value(problem, (f, g), marginals)
    return Solution(
        transport_cost=cost,
        objective=excess + regulariser_constant(problem),
        f=f,
        g=g,
        plan=replace(plan, known_sums=marginals),
        marginal_error=error,
        status=stage.status,
        n_iter=stage.progress.n_iter,
        epsilon=epsilon,
        excess=excess,
        mean_cost=cost / mass,
    )
