"""The outer loop: solve the linearised problem, and move its cost towards the new gradient.

A step of length 1 is the iteration of Peyre, Cuturi and Solomon (2016). Any positive length is a
mirror step, and so points downhill; the secant rule picks one that damps a cycle or shortens a
crawl. Unlike Anderson's extrapolation, it never heads for a saddle.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.solution import Solution
from jaxscreen.core.status import RUNNING, Status, first_of
from jaxscreen.geometry.factored import Factored
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import Pair, below_overflow, limits, safe_divide, safe_log, safe_sqrt
from jaxscreen.numerics.sums import dot, total
from jaxscreen.numerics.trees import pytree, select, zeros_like_result
from jaxscreen.quadratic.energy import Energy, Terms
from jaxscreen.solvers.low_rank import low_rank
from jaxscreen.validation.configured import Configured

_ROUGH_TOL = 3e-2  # of the first solves
_COOLING = 0.5
_LONGEST = 8.0
_NEAR = 0.02  # the error below which steps may be longer than 1, and a start is nudged
_PATIENCE = 150  # steps without a smaller error or a lower objective


@pytree
class Quadratic:
    """A checked problem. `solver` has its own options."""

    energy: Energy
    a: Array
    b: Array
    epsilon: Array
    rho: Array | None
    solver: Configured

    @property
    def factored(self) -> bool:
        """Whether the plans have low rank, so that epsilon does not set their blur."""
        return self.solver.function is low_rank

    def solve(self, cost: Array | Factored, tol: Array, last: Solution | None) -> Solution:
        options: dict[str, object] = {"epsilon": self.epsilon, "tol": tol}
        if self.rho is not None:
            options["rho"] = self.rho
        if last is not None and self.solver.takes("init"):
            options["init"] = last
        return replace(self.solver(cost, self.a, self.b, **options), source=None)

    @property
    def stiffness(self) -> Array:
        """The constant in the cost that divides the plan's mass by e; inf if that is pinned."""
        blur = 0.0 if self.factored else self.epsilon
        return self.epsilon + jnp.inf if self.rho is None else blur + total(self.rho)


def log_growth(stiffness: Array, price: Array, assumed: Array) -> Array:
    """The z with `price * exp(z) + stiffness * z = assumed`.

    A plan that is best at the `assumed` mean cost, but has this `price`, should grow by `exp(z)`.
    """
    price, assumed = jnp.maximum(price, 0) / stiffness, assumed / stiffness

    def newton(_: Array, z: Array) -> Array:
        paid = price * jnp.exp(below_overflow(z))
        return z - (paid + z - assumed) / (paid + 1)

    above = safe_log(jnp.maximum(assumed - safe_log(price, 0.0) + 1, 1)) - safe_log(price)
    return lax.fori_loop(0, 8, newton, jnp.minimum(assumed, above))


class Point(NamedTuple):
    """A solved linear problem, with its plan at the best mass."""

    solution: Solution
    given: Terms  # the gradient that it was solved for
    plan: Terms
    residual: Terms  # the plan's own gradient, less `given`
    growth: Array  # the logarithm of that mass over the solution's

    @property
    def mass(self) -> Array:
        return total(self.plan.rows)

    @property
    def level(self) -> Array:
        """The mean of the gradient under the plan."""
        return safe_divide(self.given.paired(self.plan), self.mass)


def _point(problem: Quadratic, given: Terms, tol: Array, last: Solution) -> Point:
    solution = problem.solve(problem.energy.cost(given), tol, last)
    plan = problem.energy.of_plan(solution.plan)
    gradient, growth = problem.energy.gradient(plan), jnp.zeros_like(problem.epsilon)
    if problem.rho is not None:
        stiffness, mass = problem.stiffness, total(plan.rows)
        prices = (safe_divide(x.paired(plan), mass) for x in (gradient, given))
        growth = log_growth(stiffness, *prices)
        given = given._replace(rows=given.rows - jnp.where(growth == 0, 0, stiffness * growth))
        plan, gradient = (x.scaled(jnp.exp(growth)) for x in (plan, gradient))
    return Point(solution, given, plan, gradient.plus(given, -1), growth)


def _compare(
    problem: Quadratic, old: Point, new: Point, noise: Array
) -> tuple[Array, Array, Array]:
    """How far `new` is from stationary, the least error that rounding allows, and the share of the
    old residual that is left.

    The error is the residual over the spread of the gradient. A part per row or column counts only
    as far as `rho` lets it move the plan.
    """
    energy, shares = problem.energy, [safe_divide(x, new.mass) for x in new.plan[:2]]
    unit = jnp.abs(new.level) + problem.epsilon + noise + limits(noise).tiny
    given, before, after = (
        energy.centred(x.scaled(1 / unit), *shares) for x in (new.given, old.residual, new.residual)
    )
    spread = safe_sqrt(energy.products(given, given, *shares)[2]) + (problem.epsilon + noise) / unit
    rho = jnp.full(2, jnp.inf, unit.dtype) if problem.rho is None else problem.rho
    weights = (spread + jnp.append(rho / unit, 0)) ** -2
    own, past, shared = (
        dot(energy.products(x, y, *shares), weights)
        for x, y in ((after, after), (before, before), (before, after))
    )
    error, floor = safe_sqrt(own), noise / unit / spread
    if problem.factored:  # as in `low_rank`, the relative gain
        gain = safe_divide(new.residual.paired(new.plan.plus(old.plan, -1)), new.mass)
        error, floor = jnp.abs(gain) / unit, noise / unit / 10
    return error + jnp.abs(new.growth), floor, safe_divide(shared, past)


class Descent(NamedTuple):
    point: Point
    error: Array
    length: Array  # of the next step
    longest: Array
    nudge: Array  # whether that is still to come
    records: Pair  # the least error and the least level
    idle: Array  # steps since the last record
    n_iter: Array
    status: Array


def _next_length(s: Descent, left: Array, error: Array) -> Pair:
    """The secant rule, given the share of the residual that a step has `left`, and its cap."""
    overshot = (left < -0.9) & (error > _NEAR)
    longest = jnp.where(overshot, s.length / 2, jnp.minimum(1.3 * s.longest, _LONGEST))
    length = s.length / jnp.clip(1 - left, 0.4, 10)
    return jnp.minimum(length, jnp.minimum(longest, jnp.where(error < _NEAR, _LONGEST, 1))), longest


class Start(NamedTuple):
    gradient: Terms
    epsilon: Array  # from which the steps cool to the problem's
    nudge: Terms | None  # added per unit of mass once the steps slow down, in case that is a saddle


def descend(problem: Quadratic, start: Start, tol: Array, max_iter: Array, noise: Array) -> Descent:
    """Step until the error meets `tol`. `noise` is the rounding of a gradient per unit of mass."""
    first, hottest, nudge = start
    zero, finest = jnp.zeros_like(tol), jnp.clip(30 * limits(tol).rounding, tol / 2, tol)

    def advance(s: Descent) -> Descent:
        epsilon = hottest * _COOLING ** s.n_iter.astype(tol.dtype)
        hot = (epsilon > problem.epsilon) & (s.n_iter + 1 < max_iter)
        stage = replace(problem, epsilon=jnp.where(hot, epsilon, problem.epsilon))
        old, nudged = s.point, s.nudge & (s.error < _NEAR)
        wanted = jnp.maximum(jnp.minimum(s.error / 10, _ROUGH_TOL), finest)
        given = old.given.plus(old.residual, jnp.where(nudged, 1, s.length))
        given = given if nudge is None else given.plus(nudge, nudged * old.mass)
        new = _point(stage, given, wanted, old.solution)
        error, floor, left = _compare(stage, old, new, noise * new.mass)
        fresh = (s.n_iter == 0) | nudged
        length, longest = select(fresh, (zero + 1, s.longest), _next_length(s, left, error))
        better = error < 0.9 * s.records[0], new.level < s.records[1] - 10 * noise * new.mass
        error = jnp.where(
            hot, jnp.maximum(error, 10 * _ROUGH_TOL), jnp.where(error <= floor, 0, error)
        )
        status = first_of(
            (new.solution.status >= Status.INFEASIBLE, new.solution.status),
            (jnp.isnan(error), Status.STALLED),
            ((jnp.maximum(error, wanted) <= tol) & ~s.nudge & ~fresh, new.solution.status),
            (s.idle >= _PATIENCE, Status.STALLED),
            (s.n_iter + 1 >= max_iter, Status.MAX_ITER),
            otherwise=RUNNING,
        )
        return Descent(
            new,
            error,
            jnp.minimum(length, 1) if problem.factored else length,
            longest,
            s.nudge & ~nudged,
            (jnp.where(better[0], error, s.records[0]), jnp.minimum(new.level, s.records[1])),
            jnp.where(better[0] | better[1], 0, s.idle + 1),
            s.n_iter + 1,
            status,
        )

    # Potentials of 0 are as good a start as none, but factors have no such value.
    cold = partial(problem.solve, problem.energy.cost(first), zero + _ROUGH_TOL, None)
    solution, blank = cold() if problem.factored else zeros_like_result(cold), first.scaled(0)
    point, count, inf = Point(solution, first, blank, blank, zero), jnp.int32(0), zero + jnp.inf
    lengths, to_nudge = (zero + 1, zero + _LONGEST), jnp.asarray(nudge is not None)
    state = Descent(point, inf, *lengths, to_nudge, (inf, inf), count, count, count + RUNNING)
    return control.while_loop(lambda s: s.status == RUNNING, advance, state)
