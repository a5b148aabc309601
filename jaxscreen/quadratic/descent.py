"""The outer loop: solve the linearised problem, and move its cost towards the new gradient.

A step of length 1 is the iteration of Peyre, Cuturi and Solomon (2016). Any positive length is a
mirror step, and so points downhill; the secant rule picks one that damps a cycle or shortens a
crawl. Unlike Anderson's extrapolation, it never heads for a saddle.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.solution import Solution
from jaxscreen.core.status import RUNNING, Status, first_of
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import Pair, below_overflow, limits, safe_divide, safe_log, safe_sqrt
from jaxscreen.numerics.sums import total, weighted_sum
from jaxscreen.numerics.trees import pytree, zeros_like_result
from jaxscreen.quadratic.energy import Energy
from jaxscreen.solvers.low_rank import low_rank
from jaxscreen.validation.configured import Configured

_FIRST_TOL = 3e-2  # of the first solves
_HOT_TOL = 3e-3  # the error to reach at the first epsilon
_HOT_STEPS = 30
_FEW_PAIRS = 2**18
_LONGEST = 8.0
_NEAR = 0.02  # the error below which steps may be longer than 1, and the gradient is perturbed
_PATIENCE = 150  # steps without a smaller error or a lower objective


@pytree
class Quadratic:
    """A validated problem. `solver` has its own options, and `rho` if there is one."""

    energy: Energy
    weights: Pair | tuple[None, None]
    epsilon: Array
    rho: Array | None
    solver: Configured

    @property
    def low_rank(self) -> bool:
        """Whether the plans have low rank, so that epsilon does not set their blur."""
        return self.solver.function is low_rank

    @property
    def hot_steps(self) -> int:
        """The most steps to spend on converging at a high epsilon, which finds lower minima.

        That doubles the time. Large problems do without it if they are fused or have thin factors.
        """
        energy = self.energy
        small = energy.first.shape[0] * energy.second.shape[0] <= _FEW_PAIRS
        plain = energy.basis is None and energy.linear is None
        return _HOT_STEPS if (small or plain) and not self.low_rank else 0

    @property
    def stiffness(self) -> Array:
        """How strongly the penalties and the entropy hold an unbalanced plan's mass."""
        assert self.rho is not None
        return total(self.rho) + self.epsilon * (not self.low_rank)

    def solve(self, gradient: Array, tol: Array, last: Solution | Pair | None) -> Solution:
        """Returns the solution of the problem linearised at `gradient`, starting from `last`."""
        options: dict[str, object] = {"epsilon": self.epsilon, "tol": tol}
        if self.rho is not None:
            options["rho"] = self.rho
        if last and self.solver.takes("init"):
            options["init"] = last
        solution = self.solver(self.energy.cost(gradient), *self.weights, **options)
        return replace(solution, source=None, excess=None, on_support=None)

    def log_growth(self, actual: Array, assumed: Array | float) -> Pair:
        """Returns the logarithm of the factor by which an unbalanced plan's mass should grow.

        The plan is best at the `assumed` mean cost but has the `actual` one, which grows with the
        mass. So this solves `actual * exp(z) = assumed - stiffness * z`, and also returns the
        right-hand side's last term.
        """
        stiffness = self.stiffness
        actual = jnp.maximum(actual, 0) / stiffness
        assumed = assumed / stiffness

        def newton(_: Array, z: Array) -> Array:
            paid = actual * jnp.exp(below_overflow(z))
            return z - (paid + z - assumed) / (paid + 1)

        above = safe_log(jnp.maximum(assumed - safe_log(actual, 0.0) + 1, 1)) - safe_log(actual)
        z = lax.fori_loop(0, 8, newton, jnp.minimum(assumed, above))
        return z, jnp.where(z == 0, 0, stiffness * z)


class Iterate(NamedTuple):
    """A solved linear problem. The fields after `paid` are for its plan at the best mass."""

    solution: Solution
    value: Array  # of the quadratic part
    paid: Array  # for that part in the linear problem
    gradient: Array  # which it was solved for
    moments: Array
    residual: Array  # the plan's own gradient, less `gradient`
    mass: Array
    mean: Array  # of `gradient` under the plan
    log_growth: Array  # of the mass over the solution's

    @property
    def objective(self) -> Array:
        """That of the quadratic problem. Its sum of squares can round to below 0."""
        return (self.solution.objective - self.paid) + jnp.maximum(self.value, 0)


def _iterate(problem: Quadratic, gradient: Array, tol: Array, last: Solution) -> Iterate:
    energy = problem.energy
    solution = problem.solve(gradient, tol, last)
    moments = energy.moments(solution.plan)
    own = energy.gradient(moments)
    mass = energy.mass(moments)
    paid = weighted_sum(jnp.stack([own, gradient]), moments)
    actual, mean = safe_divide(paid, mass)
    log_growth: Any = 0.0
    shift: Any = 0.0
    if problem.rho is not None:
        log_growth, shift = problem.log_growth(actual, mean)
        gradient = gradient.at[: energy.first.shape[0]].add(-shift)
    growth = jnp.exp(log_growth)
    grown = gradient, growth * moments, growth * own - gradient, growth * mass, mean - shift
    return Iterate(solution, paid[0] / 2, paid[1], *grown, log_growth)


def _measure(problem: Quadratic, old: Iterate, new: Iterate, noise: Array) -> tuple[Array, ...]:
    """Returns the error of `new`, its rounding, and the share of the old residual that is left.

    The error is the residual over the spread of the gradient. A constant per row or column counts
    only as far as `rho` lets it move the plan.
    """
    unit = jnp.abs(new.mean) + problem.epsilon + noise + limits(noise).tiny
    gradients = jnp.stack([new.gradient, old.residual, new.residual]) / unit
    *means, products = problem.energy.inner_products(gradients, new.moments)
    spread = safe_sqrt(products[0, 0]) + (problem.epsilon + noise) / unit
    products /= spread**2
    if problem.rho is not None:
        products += sum(
            x / (spread + rho / unit) ** 2 for x, rho in zip(means, problem.rho, strict=True)
        )
    left = safe_divide(products[1, 2], products[1, 1])
    if not problem.low_rank:
        return safe_sqrt(products[2, 2]), noise / unit / spread, left
    # The gain, relative to the objective unless most of that is a constant that no plan changes.
    gain = safe_divide(weighted_sum(new.residual, new.moments - old.moments), new.mass)
    unit *= jnp.minimum(spread, 1)
    return jnp.abs(gain) / unit, noise / unit / 10, left


class Descent(NamedTuple):
    """The state of the outer loop."""

    last: Iterate
    epsilon: Array  # of the next step, if it is above the problem's
    perturb: Array  # whether that is still to come
    error: Array
    length: Array  # of the next step
    longest: Array
    least_error: Array
    least_mean: Array
    idle: Array  # steps since either of those fell
    n_iter: Array
    status: Array


def _secant_rule(state: Descent, left: Array, error: Array) -> Pair:
    """Returns the next length and its cap, given the share of the residual that a step `left`."""
    overshot = (left < -0.9) & (error > _NEAR)
    longest = jnp.where(overshot, state.length / 2, jnp.minimum(1.3 * state.longest, _LONGEST))
    length = jnp.minimum(state.length / jnp.clip(1 - left, 0.4, 10), longest)
    return jnp.where(error < _NEAR, length, jnp.minimum(length, 1)), longest


class Start(NamedTuple):
    """Where the descent begins."""

    gradient: Array
    epsilon: Array  # which halves in each step once they slow down, as far as the problem's
    perturbation: Array | None = None  # added once the steps slow down, in case that is a saddle


def descend(problem: Quadratic, start: Start, tol: Array, max_iter: Array, noise: Array) -> Descent:
    """Returns the state once the error meets `tol`. `noise` is a gradient's rounding at mass 1."""
    finest = jnp.clip(30 * limits(tol).rounding, tol / 2, tol)

    def step(state: Descent) -> Descent:
        old = state.last
        n_iter = state.n_iter + 1
        epsilon = state.epsilon
        early = (epsilon > problem.epsilon) & (n_iter < max_iter)
        stage = replace(problem, epsilon=jnp.where(early, epsilon, problem.epsilon))
        inner_tol = jnp.maximum(jnp.minimum(state.error / 10, _FIRST_TOL), finest)
        perturbed = state.perturb & (state.error < _NEAR)
        gradient = old.gradient + jnp.where(perturbed, 1, state.length) * old.residual
        if start.perturbation is not None:
            gradient += perturbed * old.mass * start.perturbation
        new = _iterate(stage, gradient, inner_tol, old.solution)

        error, rounding, left = _measure(stage, old, new, noise * new.mass)
        if problem.rho is not None:
            error += jnp.abs(new.log_growth)
            rounding += noise * new.mass / (stage.stiffness + jnp.abs(new.mean))
        length, longest = _secant_rule(state, left, error)
        hold = (epsilon == start.epsilon) & (error > _HOT_TOL) & (n_iter < problem.hot_steps)
        restarted = (n_iter == 1) | perturbed
        smaller = error < 0.9 * state.least_error
        lower = new.mean < state.least_mean - 10 * noise * new.mass
        error = jnp.where(error <= rounding, 0, error)
        error = jnp.maximum(error, early * 10 * _FIRST_TOL)
        stationary = (jnp.maximum(error, inner_tol) <= tol) & ~state.perturb & ~restarted
        return Descent(
            last=new,
            epsilon=jnp.where(hold, epsilon, epsilon / 2),
            perturb=state.perturb & ~perturbed,
            error=error,
            length=jnp.where(restarted, 1, jnp.minimum(length, 1) if problem.low_rank else length),
            longest=jnp.where(restarted, state.longest, longest),
            least_error=jnp.where(smaller, error, state.least_error),
            least_mean=jnp.minimum(new.mean, state.least_mean),
            idle=jnp.where(smaller | lower, 0, state.idle + 1),
            n_iter=n_iter,
            status=first_of(
                (stationary | (new.solution.status >= Status.INFEASIBLE), new.solution.status),
                (jnp.isnan(error) | (state.idle >= _PATIENCE), Status.STALLED),
                (n_iter >= max_iter, Status.MAX_ITER),
                otherwise=RUNNING,
            ),
        )

    zero = jnp.zeros_like(tol)
    if problem.low_rank:
        solution = problem.solve(start.gradient, zero + _FIRST_TOL, None)
    else:
        # Potentials of 0 are as good a start as none, and this call shares the trace of the loop's.
        spaces = [problem.energy.first, problem.energy.second][:: problem.energy.order]
        potentials: Any = tuple(jnp.zeros(space.shape[0], tol.dtype) for space in spaces)
        solution = zeros_like_result(lambda: problem.solve(start.gradient, tol, potentials))
    blank = jnp.zeros_like(start.gradient)
    first = Iterate(solution, zero, zero, start.gradient, blank, blank, zero, zero, zero)
    inf = zero + jnp.inf
    perturb = jnp.asarray(start.perturbation is not None)
    lengths = zero + 1, zero + _LONGEST
    counts = jnp.int32([0, 0, RUNNING])
    state = Descent(first, start.epsilon, perturb, inf, *lengths, inf, inf, *counts)
    return control.while_loop(lambda state: state.status == RUNNING, step, state)
