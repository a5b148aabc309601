"""Greenkhorn (Altschuler, Weed and Rigollet, 2017): always rescale the worst row or column."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.dense import Stored
from jaxscreen.core.fixed_point import Goal, Progress, Run, Sweep, iterate
from jaxscreen.core.sinkhorn import Method
from jaxscreen.core.solution import Solution
from jaxscreen.core.sweep import Found, Scaling, judge, measure
from jaxscreen.core.transport import Condition, blocks_of
from jaxscreen.eager.results import Finalized, finalize_solution, report
from jaxscreen.geometry.supports import CostLike
from jaxscreen.numerics.arrays import ArrayLike, Scalar, gather
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import Pair, accurate_log, in_range, limits, safe_divide
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sorting import argmin
from jaxscreen.numerics.sums import total
from jaxscreen.scale.choose import as_materialised
from jaxscreen.solvers.sinkhorn import solve
from jaxscreen.validation.problem import MAX_ITER, Problem, validate, validate_values
from jaxscreen.validation.relative import Epsilon


@with_default_modes
def greenkhorn(
    cost: CostLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: Epsilon = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
) -> Solution:
    """Returns balanced `sinkhorn`, by greedy updates of one row or column, each in O(n + m).

    A baseline: it finds the same plan, far more slowly. `max_iter` and `n_iter` count sweeps
    of n + m updates. The arguments are those of `sinkhorn`.

    >>> import jaxscreen as js
    >>> round(float(js.greenkhorn(js.PointCloud([0, 1], [2, 3]), epsilon=0.01).transport_cost), 2)
    4.0
    """
    problem = validate(cost, a, b, epsilon, tol, max_iter)
    return report("greenkhorn", problem, _solve(problem))


def _violation(target: Array, actual: Array) -> Array:
    """Returns the paper's rho, `actual - target + target * log(target / actual)`, accurately."""
    rounding = limits(target).rounding
    excess = jnp.maximum(safe_divide(actual - target, target), rounding - 1)
    small = jnp.abs(excess) < rounding**0.25
    return target * jnp.where(small, excess**2 / 2, excess - jnp.log1p(excess))


def _lines(scaling: Scaling) -> Callable[[Array], Array]:
    """Returns the function from k to row k of the kernel, or to column k - n.

    A row comes after n zeros and a column before m, to meet the scalings that multiply it.
    """
    kernel = blocks_of(scaling.problem)
    n, m = kernel.shape
    if isinstance(scaling.operator, Stored):
        rows = scaling.operator.entries
        columns = lax.optimization_barrier(rows.T)  # a copy, which is read as fast as the rows
        return lambda k: jnp.append(
            gather(columns, jnp.maximum(k - n, 0)) * (k >= n), gather(rows, k % n) * (k < n)
        )
    f, g, epsilon, *_ = scaling.problem.gibbs(scaling.absorbed)

    def row(k: Array) -> Array:
        return jnp.pad(gibbs(f[k], g, kernel.rows(k[None])[0], epsilon), (n, 0))

    def column(k: Array) -> Array:
        costs = kernel.entries(jnp.arange(n), jnp.full((n, 1), k - n))[:, 0]
        return jnp.pad(gibbs(f, g[k - n], costs, epsilon), (0, m))

    return lambda k: lax.cond(k < n, row, column, k)


def _greedy_updates(scaling: Scaling, scalings: Array, marginals: Array, targets: Array) -> Array:
    """Returns `a * u` and `b * v`, laid end to end, after n + m steps of Algorithm 4."""
    line = _lines(scaling)
    places = jnp.arange(scalings.size, dtype=scalings.dtype)

    def update(_: Array, state: Pair) -> Pair:
        scalings, marginals = state
        k = argmin(-_violation(targets, marginals), places)[1]
        terms = line(k) * scalings
        new = jnp.minimum(safe_divide(targets[k], total(terms)), jnp.exp(limits(terms).high))
        marginals = jnp.where(places == k, targets, marginals + (new - scalings[k]) * terms)
        return jnp.where(places == k, new, scalings), marginals

    return lax.fori_loop(0, scalings.size, update, (scalings, marginals))[0]


def _greedy_sweep(scaling: Scaling, x: Array) -> Sweep[Found]:
    """Returns n + m greedy updates of both log-scalings, from freshly summed marginals."""
    log_u, log_v = jnp.split(x, [scaling.rows.weights.size])

    def measured(condition: Condition, own: Array, other: Array, axis: int) -> tuple[Any, ...]:
        sums = scaling.operator.apply(jnp.exp(other), axis)
        log_sums, is_in_range = in_range(accurate_log(sums))
        log_target = condition.log_target(own)
        target = condition.weighted(log_target)
        plain = condition.update(own, log_sums, log_target)
        side, terms = measure(scaling, condition, own, sums, is_in_range, target, plain)
        return side, terms, (condition.weights * jnp.exp(own), side.marginal, target, plain)

    rows, row_terms, by_row = measured(scaling.rows, log_u, log_v, 1)
    columns, column_terms, by_column = measured(scaling.columns, log_v, log_u, 0)
    scalings, marginals, targets, plain = map(jnp.append, by_row, by_column)
    ratio = safe_divide(_greedy_updates(scaling, scalings, marginals, targets), scalings)
    # A point without weight is never the worst, so it takes Sinkhorn's update.
    update = jnp.where(ratio > 0, x + accurate_log(ratio), plain)
    error, drifted, out_of_range = judge(scaling, row_terms, column_terms, 0.0)
    return Sweep(
        update=update,
        weights=targets,
        dual=-error,
        noise=error,
        error=error,
        drifted=drifted,
        out_of_range=out_of_range,
        extra=Found(rows, columns),
    )


def _greedy_sweeps(
    scaling: Scaling, scalings: Pair, goal: Goal, progress: Progress, _: object
) -> Run[Found]:
    start = jnp.concatenate(scalings)
    x, sweep, progress = iterate(
        partial(_greedy_sweep, scaling), start, goal, progress, accelerate=False
    )
    n = scalings[0].size
    return Run(x[n:], sweep._replace(update=sweep.update[n:], weights=sweep.weights[n:]), progress)


@program()
def _solve(problem: Problem) -> Finalized[Solution]:
    validated = validate_values(problem, as_materialised)
    method = Method(newton_columns=0, sweeps=_greedy_sweeps)
    solution = solve(validated.transport, validated.request, method)
    return finalize_solution(problem, validated, solution)
