"""One sweep of Sinkhorn's algorithm, which gives the rows and then the columns their marginals.

It has two forms. `sweep` works on an absorbed kernel, and is two products:

    u = 1 / (K @ (b * v)),    v = 1 / ((a * u) @ K).

`log_domain_sweep` takes an exponential of every pair. It is far slower, but cannot underflow:

    f = -epsilon * log(sum_j b[j] * exp((g[j] - C[:, j]) / epsilon)),    and likewise for g.

The kinds of point that are named here are defined in `points`.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.fixed_point import Sweep
from jaxscreen.core.kernel import Operator
from jaxscreen.core.points import is_light
from jaxscreen.core.transport import Absorbed, Condition, Marginal, Mask, Transport
from jaxscreen.numerics.floats import (
    FORBIDDEN,
    Pair,
    accurate_log,
    below_overflow,
    in_range,
    limits,
    safe_log,
)
from jaxscreen.numerics.means import log_mean_exp
from jaxscreen.numerics.sums import placeholder, totals

UNREACHABLE_SHARE = 0.8  # of `tol`; more mass than this on unreachable points makes it infeasible
_LIGHT_PARTS = 50  # points whose total mass is one in so many parts of `tol` count as light
_DUAL_ROUNDINGS = 8  # by which a dual value may fall, and the step still count as an ascent
_POTENTIAL_ROUNDINGS = 4  # that a soft c-transform may be off by


class Scaling(NamedTuple):
    """What the sweeps of one stage share: a kernel, and the conditions on its marginals."""

    problem: Transport  # at the stage's epsilon
    absorbed: Absorbed
    operator: Operator
    rows: Condition
    columns: Condition
    negligible: Array  # points with less mass than this in all are light, and may drift
    unreachable: Array  # what unreachable points add to the error, if `tol` has room for it
    show: Callable[..., None] | None = None

    @classmethod
    def of(cls, problem: Transport, absorbed: Absorbed, tol: Array) -> "Scaling":
        """Returns the stage at these potentials, for a solve to the marginal error `tol`."""
        operator = problem.kernel.absorb(problem.gibbs(absorbed))
        # Light points that no plan can satisfy would otherwise hold up the solve for ever.
        negligible = jnp.clip(
            tol / _LIGHT_PARTS, limits(tol).negligible, 0.5 / max(problem.kernel.shape)
        )
        unreachable = problem.unreachable_mass(absorbed)
        unreachable = jnp.where(unreachable < UNREACHABLE_SHARE * tol, unreachable, 0)
        conditions = problem.conditions(absorbed)
        return cls(problem, absorbed, operator, *conditions, negligible, unreachable)


class Side(NamedTuple):
    """What a sweep found for the rows or for the columns."""

    log_scalings: Array
    marginal: Array
    unsettled: Array  # the light points whose scalings are out of range or have drifted

    @classmethod
    def blank(cls, like: Array) -> "Side":
        """Returns a Side that only holds a place in a loop's state."""
        values = placeholder(like.shape, like.dtype)
        return cls(values, values, placeholder(like.shape, np.dtype(bool)))


class Found(NamedTuple):
    """What a sweep found for both sides."""

    rows: Side
    columns: Side
    extra: Any = None  # whatever else the operator's pass gave


class Totals(NamedTuple):
    """Sums over the rows or over the columns."""

    missed: Array  # the L1 distance of the marginal to its target
    drifted: Array  # the mass whose scalings must be absorbed
    out_of_range: Array  # the mass whose kernel sums are out of range
    dual: Array  # this side's part of a balanced problem's dual value


def sweep(scaling: Scaling, log_v: Array) -> Sweep[Found]:
    """Returns one sweep of Sinkhorn's algorithm, which also measures the plan at `log_v`.

    In a balanced problem it is `u = 1 / (K @ (b * v))`, and then `v = 1 / ((a * u) @ K)`. With
    rho, each is raised to the power `rho / (rho + epsilon)`, and scaled so that the mass is 1.
    """
    rows = scaling.rows
    columns = scaling.columns

    def row_scalings(sums: Array, base: Array) -> Array:
        log_u = base - in_range(accurate_log(sums))[0]
        return jnp.exp(below_overflow(log_u if rows.tau is None else log_u / (1 + rows.tau)))

    products = scaling.operator.sweep(jnp.exp(log_v), row_scalings, rows.base)
    log_row_sums, rows_in_range = in_range(accurate_log(products.rows))
    log_u, constant, row_dual, log_row_target = rows.solve(log_row_sums)
    column_sums = _finite(products.columns)
    if rows.tau is not None:
        column_sums = _finite(column_sums * jnp.exp(below_overflow(constant)))
    log_column_sums, columns_in_range = in_range(accurate_log(column_sums))
    column_dual = columns.dual(log_v)
    log_column_target = columns.log_target(log_v, column_dual)
    update = columns.update(log_v, log_column_sums, log_column_target)

    row_target = rows.weighted(log_row_target)
    column_target = columns.weighted(log_column_target)
    row_side, by_row = measure(
        scaling, rows, below_overflow(log_u), _finite(products.rows), rows_in_range, row_target
    )
    column_side, by_column = measure(
        scaling, columns, log_v, column_sums, columns_in_range, column_target, update
    )
    duals = (by_row.dual, by_column.dual) if rows.tau is None else (row_dual, column_dual)
    noise = _DUAL_ROUNDINGS * limits(log_v).rounding * (1 + jnp.abs(duals[0]) + jnp.abs(duals[1]))
    error, drifted, out_of_range = judge(scaling, by_row, by_column, products.skipped)
    if scaling.show:
        jax.debug.callback(scaling.show, log_v.size, scaling.problem.epsilon, error)
    found = Found(row_side, column_side, products.extra)
    dual = duals[0] + duals[1]
    return Sweep(update, column_target, dual, noise, error, drifted, out_of_range, found)


def _finite(sums: Array) -> Array:
    """Returns sums that a weight of 0 can multiply. NaN is kept."""
    return jnp.minimum(sums, jnp.finfo(sums.dtype).max)


def measure(
    scaling: Scaling,
    condition: Condition,
    x: Array,
    sums: Array,
    is_in_range: Array,
    target: Array,
    update: Array | None = None,
) -> tuple[Side, Totals]:
    """Returns one side of the plan at log-scalings `x`, and its totals.

    Args:
        sums, is_in_range: the kernel sums, and which of them are in range.
        target: the marginal that `condition` asks for.
        update: the next log-scalings. It is None for the rows, whose `x` already meets `condition`.
    """
    # This is how the plan forms its marginals, so an inexact `exp` cannot hide an error.
    marginal = condition.weights * jnp.exp(x) * sums
    mass = jnp.maximum(marginal, target)
    # A sum that overflowed hides how much a relaxed point would get.
    mass = jnp.where(is_in_range | (sums < 1), mass, jnp.maximum(mass, condition.weights))
    drifted = ~is_in_range | (jnp.abs(x) > limits(x).drift)
    terms = jnp.abs(marginal - target), jnp.where(drifted, mass, 0), jnp.where(is_in_range, 0, mass)
    side_totals = Totals(*totals(*terms, target * x))
    unsettled = drifted
    if update is not None and not scaling.problem.has_equal_marginals:
        # The error cannot see a point this light, so it gets the scaling that is right for it.
        light = is_light(mass)
        x = jnp.where(light, below_overflow(update), x)
        unsettled = ~is_in_range | (drifted & ~light)
    return Side(x, marginal, unsettled & (mass <= scaling.negligible)), side_totals


def judge(
    scaling: Scaling, by_row: Totals, by_column: Totals, skipped: Array | float
) -> tuple[Array, Array, Array]:
    """Returns a sweep's error, whether it has drifted, and whether it is out of range."""
    missed, drifted, out_of_range, _ = (x + y for x, y in zip(by_row, by_column, strict=True))
    error = missed + out_of_range + skipped + scaling.unreachable + 2 * limits(missed).rounding
    return error, drifted > scaling.negligible, out_of_range > scaling.negligible


def _half_sweep(
    problem: Transport, axis: int, other: Array, given: tuple[Marginal, Marginal, Array, Array]
) -> tuple[Array, tuple[Array, Mask]]:
    """Returns the soft c-transform of the potential `other`, as a step of `lax.scan`.

    The new potential is both the carry and the first output. The second output marks the reachable
    points. `given` holds the side that is summed over, this side, its old potential, and the points
    that may change.
    """
    summed, side, old, chosen = given
    epsilon = problem.epsilon
    log_shares = -math.log(other.size) if problem.uniform else safe_log(summed.shares)
    softmin = problem.kernel.softmin(other + epsilon * log_shares, epsilon, axis)
    reached = ~(softmin >= FORBIDDEN / 2)
    reachable = None if problem.finite else reached
    best = softmin  # on a pinned side, the scalings make up for the unreachable points
    if side.inverse_rho is not None:
        tau = epsilon * side.inverse_rho
        log_sums = jnp.clip(jnp.where(reached, -softmin / epsilon, 0), -FORBIDDEN, FORBIDDEN)
        # This is `Condition.solve`, which gives the plan mass 1.
        base = -side.inverse_rho * side.offset
        log_marginals = base / (1 + tau) + tau / (1 + tau) * log_sums
        log_mass = log_mean_exp(log_marginals, side.restricted(reachable)[0])
        best = epsilon * ((base - log_sums) / (1 + tau) - log_mass)
    if not problem.uniform:
        # Rounding a far point's potential up by many epsilons would give a light one real mass.
        rounding = _POTENTIAL_ROUNDINGS * limits(best).rounding
        best -= (side.shares < 4 * rounding) * jnp.maximum(rounding * jnp.abs(best) - epsilon, 0)
    best = jnp.where(chosen, jnp.where(reached, best, 0), old)
    return best, (best, reachable)


def log_domain_sweep(
    problem: Transport, potentials: Pair, first: int = 0, chosen: Any = (True, True)
) -> Absorbed:
    """Returns the potentials after two soft c-transforms, which cannot underflow.

    They begin with side `first`, where 0 is the rows, and change only the `chosen` points.
    """
    order = first, 1 - first
    sides = [(problem.sides[1 - k], problem.sides[k], potentials[k], chosen[k]) for k in order]
    other = potentials[1 - first]
    if problem.kernel.is_symmetric:  # both halves share one copy of `softmin`
        both = jax.tree.map(lambda *x: jnp.stack(x), *sides)
        found = lax.scan(partial(_half_sweep, problem, 1), other, both)[1]
        halves = [jax.tree.map(itemgetter(k), found) for k in (0, 1)]
    else:
        other, half = _half_sweep(problem, 1 - first, other, sides[0])
        halves = [half, _half_sweep(problem, first, other, sides[1])[1]]
    (f, rows), (g, columns) = (halves[k] for k in order)
    return Absorbed(f, g, (rows, columns))


def scalings_of(found: Found) -> Pair:
    """Returns the log-scalings of the rows and of the columns."""
    return found.rows.log_scalings, found.columns.log_scalings
