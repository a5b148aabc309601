"""Greenkhorn (Altschuler, Weed and Rigollet, 2017): always rescale the worst row or column."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.exponential import gibbs
from jaxscreen.core.fixed_point import Goal, Progress, Run, Sweep, iterate
from jaxscreen.core.sinkhorn import Method
from jaxscreen.core.solution import Solution
from jaxscreen.core.sweep import Found, Scaling, judge, measure
from jaxscreen.core.transport import blocks_of
from jaxscreen.eager.results import Finalized, finalize_solution, report
from jaxscreen.geometry.supports import CostLike
from jaxscreen.numerics.arrays import ArrayLike, Scalar, gather
from jaxscreen.numerics.floats import Pair, accurate_log, in_range, limits, safe_divide
from jaxscreen.numerics.programs import program, with_default_modes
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
    """Balanced `sinkhorn` by greedy updates of one row or column, each in O(n + m).

    A baseline: it finds the same plan, far more slowly. `max_iter` and `n_iter` count sweeps
    of n + m updates. The arguments are those of `sinkhorn`.

    >>> import jaxscreen as js
    >>> round(float(js.greenkhorn(js.PointCloud([0, 1], [2, 3]), epsilon=0.01).transport_cost), 2)
    4.0
    """
    problem = validate(cost, a, b, epsilon, tol, max_iter)
    return report("greenkhorn", problem, _solve(problem))


def _violation(target: Array, actual: Array) -> Array:
    """Returns `actual - target + target * log(target / actual)`, without cancellation."""
    rounding = limits(target).rounding
    excess = jnp.maximum(safe_divide(actual - target, target), rounding - 1)
    small = jnp.abs(excess) < rounding**0.25
    return target * jnp.where(small, excess**2 / 2, excess - jnp.log1p(excess))


def _greedy_updates(scaling: Scaling, scalings: Array, marginals: Array, targets: Array) -> Array:
    """Returns `a * u` and `b * v`, laid end to end, after n + m steps of Algorithm 4."""
    kernel = blocks_of(scaling.problem)
    at = scaling.problem.gibbs(scaling.absorbed)
    n, m = kernel.shape
    places = jnp.arange(n + m, dtype=scalings.dtype)
    stored = getattr(scaling.operator, "entries", None)
    # A stored kernel is also kept transposed, so that a column is read as fast as a row.
    transposed = None if stored is None else lax.optimization_barrier(stored.T)

    def row(i: Array) -> Array:
        return jnp.pad(gibbs(at.f[i], at.g, kernel.rows(i[None])[0], at.epsilon), (n, 0))

    def column(j: Array) -> Array:
        costs = kernel.entries(jnp.arange(n), jnp.full((n, 1), j))[:, 0]
        return jnp.pad(gibbs(at.f, at.g[j], costs, at.epsilon), (0, m))

    def line(k: Array) -> Array:
        i = jnp.minimum(k, n - 1)
        j = jnp.maximum(k - n, 0)
        if stored is None or transposed is None:
            return lax.cond(k < n, partial(row, i), partial(column, j))
        return jnp.append(gather(transposed, j) * (k >= n), gather(stored, i) * (k < n))

    def update(_: Array, state: Pair) -> Pair:
        scalings, marginals = state
        # This is `argmax`, from maxima of floats, which a CPU finds much faster.
        violations = _violation(targets, marginals)
        k = jnp.max(jnp.where(violations == jnp.max(violations), places, 0)).astype(jnp.int32)
        terms = line(k) * scalings
        new = jnp.minimum(safe_divide(targets[k], total(terms)), jnp.exp(limits(terms).high))
        marginals = jnp.where(places == k, targets, marginals + (new - scalings[k]) * terms)
        return jnp.where(places == k, new, scalings), marginals

    return lax.fori_loop(0, n + m, update, (scalings, marginals))[0]


def _greedy_sweep(scaling: Scaling, x: Array) -> Sweep[Found]:
    """Returns n + m greedy updates of both log-scalings, from freshly summed marginals."""
    conditions = scaling.rows, scaling.columns
    logs = jnp.split(x, [scaling.rows.weights.size])
    sides = []
    terms = []
    targets = []
    plain = []
    for k, condition in enumerate(conditions):
        sums = scaling.operator.apply(jnp.exp(logs[1 - k]), 1 - k)
        log_sums, sound = in_range(accurate_log(sums))
        targets.append(condition.target(logs[k]))
        plain.append(condition.update(logs[k], log_sums))
        side, side_terms = measure(scaling, condition, logs[k], sums, sound, targets[k], plain[k])
        sides.append(side)
        terms.append(side_terms)
    wanted = jnp.concatenate(targets)
    before = jnp.concatenate([condition.weights for condition in conditions]) * jnp.exp(x)
    after = _greedy_updates(scaling, before, jnp.concatenate([s.marginal for s in sides]), wanted)
    ratio = safe_divide(after, before)
    # A point without weight is never the worst, so it takes Sinkhorn's update.
    update = jnp.where(ratio > 0, x + accurate_log(ratio), jnp.concatenate(plain))
    error, *flags = judge(scaling, terms[0], terms[1], 0.0)
    return Sweep(update, wanted, -error, error, error, flags[0], flags[1], Found(*sides))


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
