"""The Solution of a quadratic problem, with derivatives in all of its fields."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.solution import Solution
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import limits
from jaxscreen.quadratic.descent import Iterate, Quadratic
from jaxscreen.solvers.sinkhorn import sinkhorn

# A problem, and the arguments of its `solve` at the stationary point.
Linearised = tuple[Quadratic, Any, Any, Any]


def _solve(linearised: Linearised, _: None = None) -> Solution:
    return Quadratic.solve(*linearised)


def _update(data: tuple[Linearised, Array], x: Array) -> Array:
    """Returns the gradient at the plan for the gradient `x`, both in the given units."""
    (problem, _, *settings), unit = data
    if problem.rho is None:  # constants per row and column then move the plan only by rounding
        constants = problem.energy.first.shape[0] + problem.energy.second.shape[0]
        x = x.at[:constants].set(lax.stop_gradient(x[:constants]))
    plan = problem.solve(x * unit, *settings).plan
    return problem.energy.gradient(problem.energy.moments(plan)) / unit


def _envelope(problem: Quadratic, fixed: Linearised) -> Array:
    """Returns a function that has the objective's derivative, since the plan is stationary."""
    solved, *arguments = fixed
    plan = arguments[-1].plan
    value = problem.energy.quadratic_value(plan) + problem.energy.linear_value(plan)
    return value + replace(problem, energy=solved.energy).solve(*arguments).objective


def solution_of(problem: Quadratic, last: Iterate, tol: Array) -> Solution:
    """Returns the Solution, by the implicit function theorem, and the envelope theorem."""
    found = last.solution
    # The entries for points without weight can be far larger than the others.
    unit = jnp.abs(last.gradient) + jnp.abs(last.mean) + limits(tol).tiny
    unit += lax.stop_gradient(problem.epsilon)
    data = (problem, last.gradient, tol, found), unit
    gradient = unit * smooth_fixed_point(_update, last.gradient / unit, data)
    solution = with_derivative(_solve, found, (problem, gradient, tol, found), None)
    # The sum of squares is formed as a difference, which can round to below 0.
    value = jnp.maximum(last.value, 0) + problem.energy.linear_value(found.plan)
    value = lax.stop_gradient(value)
    fixed = problem, gradient, tol, solution
    objective = with_derivative(_envelope, last.objective, problem, fixed)
    if problem.solver.function is sinkhorn:
        # The objective less its small regulariser has a derivative with far less rounding.
        moving = objective - (solution.objective - solution.transport_cost)
    else:
        moving = problem.energy.quadratic_value(solution.plan)
        moving += problem.energy.linear_value(solution.plan)
    value = with_derivative(lambda x, _: x, value, moving, None)
    return replace(solution, transport_cost=value, objective=objective)
