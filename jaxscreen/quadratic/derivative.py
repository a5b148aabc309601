"""The Solution of a quadratic problem, with derivatives in all of its fields."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxscreen.core.derivative import with_derivative
from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.plan import Plan
from jaxscreen.core.solution import Solution
from jaxscreen.geometry.factored import Factored
from jaxscreen.numerics.floats import limits
from jaxscreen.quadratic.descent import Point, Quadratic
from jaxscreen.quadratic.energy import Terms


def _solved_again(moving: tuple[Quadratic, Terms], held: tuple[Array, Solution]) -> Solution:
    problem, gradient = moving
    return problem.solve(problem.energy.cost(gradient), *held)


def _envelope(problem: Quadratic, held: tuple[Array | Factored, Plan, Array, Solution]) -> Array:
    """It has the objective's derivative, since the plan is stationary."""
    cost, plan, tol, last = held
    return problem.solve(cost, tol, last).objective + problem.energy.value(plan)


def differentiable(problem: Quadratic, found: Point, tol: Array) -> Solution:
    """The objective takes the envelope theorem, and the rest the implicit function theorem."""
    last, (flat, unravel) = found.solution, ravel_pytree(found.given)
    # The entries for points without weight can be far larger than the others.
    unit = (
        jnp.abs(flat)
        + jnp.abs(found.level)
        + lax.stop_gradient(problem.epsilon)
        + limits(flat).tiny
    )

    def update(data: tuple[Quadratic, Array, Array, Solution], x: Array) -> Array:
        problem, unit, tol, last = data
        plan = _solved_again((problem, unravel(x * unit)), (tol, last)).plan
        return ravel_pytree(problem.energy.gradient(problem.energy.of_plan(plan)))[0] / unit

    gradient = unravel(unit * smooth_fixed_point(update, flat / unit, (problem, unit, tol, last)))
    solution = with_derivative(_solved_again, last, (problem, gradient), (tol, last))
    value = problem.energy.value(solution.plan)
    objective = lax.stop_gradient(value + (last.objective - last.transport_cost))
    held = problem.energy.cost(gradient), solution.plan, tol, last
    return replace(
        solution,
        transport_cost=value,
        objective=with_derivative(_envelope, objective, problem, held),
        excess=None,
        on_support=None,
    )
