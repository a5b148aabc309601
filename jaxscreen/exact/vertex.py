"""The exact optimum of the unregularised problem: a vertex of the transport polytope.

It solves `min <C, P>` over `P >= 0` with `P 1 = a` and `P.T 1 = b`. Sinkhorn's sweeps give starting
duals, and the network simplex runs on the reduced cost. The final duals, with
`f[i] + g[j] <= C[i, j]`, certify the plan: `<a, f> + <b, g>` equals its cost up to rounding.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.dense import Dense
from jaxscreen.core.kernel import Kernel, allowed
from jaxscreen.core.plan import Plan
from jaxscreen.core.status import Status, final_status, first_of
from jaxscreen.exact.bounds import SLACK, Certificate
from jaxscreen.exact.duals import (
    LARGE,
    cooled_duals,
    finite,
    reduced,
    small_cost,
    solved_duals,
    typical_cost,
)
from jaxscreen.exact.forest import Forest
from jaxscreen.exact.simplex import simplex
from jaxscreen.numerics import control, wide
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, nan_if
from jaxscreen.numerics.sums import along, total, totals
from jaxscreen.numerics.trees import pytree, static, zeros_like_result

_PENALTY = 1e3  # times `small_cost`; mass within the weights' precision does not pay more
_THIN = 8  # a large problem is thin if one side has this many times the points of the other
_UNDECIDED = 30  # about how many points of the long side a thin start leaves between two others
# The entropic start of a large problem. Each number trades sweeps against pivots.
_START_EPSILON = 0.03  # times the typical cost, over the root of the points on the short side
_START_ERROR = 2  # points' mass; from there on, the short lists hold nearly every pivot
_START_SWEEPS = 80  # the most sweeps are these, plus one for every `_POINTS_PER_SWEEP` points
_POINTS_PER_SWEEP = 8
_THIN_SWEEPS = 400  # the most sweeps for a thin problem, whose pivots are slow
_EXACT_ROUNDINGS = 800  # the widest relative gap of an exact plan, which is 1e-4 in float32


@pytree
class ListedPlan(Plan):
    """A plan with `masses[k]` on the pair `rows[k], columns[k]`, whose cost is `costs[k]`.

    Unused places hold a mass of 0.
    """

    rows: Array
    columns: Array
    masses: Array
    costs: Array
    size: Any = static()  # (n, m)
    forbidden_mass = 0.0  # as in `RoundedPlan`

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def like(self) -> Array:
        return self.masses

    def product(self, vector: Array, axis: int) -> Array:
        ends = self.rows, self.columns
        terms = along(self.masses, vector) * vector[ends[axis]]
        return jax.ops.segment_sum(terms, ends[1 - axis], self.size[1 - axis])

    def bcoo(self) -> BCOO:
        """Returns P as a BCOO matrix."""
        pairs = jnp.stack([self.rows, self.columns], -1)
        return BCOO((self.masses, pairs), shape=self.batch_shape + self.size)

    def matrix(self) -> Array:
        return self.bcoo().todense()

    def some_rows(self, rows: Array) -> Array:
        masses = (self.rows[:, None] == rows) * self.masses[:, None]
        return jax.ops.segment_sum(masses, self.columns, self.size[1]).T

    def costs_by_row(self) -> Array:
        return jax.ops.segment_sum(self.masses * self.costs, self.rows, self.size[0])

    def cost_on(self, kernel: Kernel) -> Array:
        return total(self.masses * self.costs)

    def nan_if(self, condition: Array) -> Self:
        return replace(self, masses=nan_if(self.masses, condition))

    def resized(self, n: int, m: int) -> Self:
        return replace(self, size=(n, m))


class Vertex(NamedTuple):
    """An optimal plan, with duals such that `f[i] + g[j] <= C[i, j]`."""

    plan: ListedPlan
    f: Array
    g: Array
    pivots: Array
    status: Array
    missed: Array  # what the plan's rows, and then its columns, lack of their weights
    forest: Forest

    def transposed(self, a: Array) -> "Vertex":
        """Returns the vertex of the transposed cost, given the weights of this one's rows."""
        plan = self.plan
        plan = replace(plan, rows=plan.columns, columns=plan.rows, size=plan.size[::-1])
        shift = self.f[jnp.argmax(a)]
        missed = jnp.roll(self.missed, -a.size)
        forest = self.forest.transposed(a.size)
        return Vertex(
            plan=plan,
            f=self.g + shift,
            g=self.f - shift,
            pivots=self.pivots,
            status=self.status,
            missed=missed,
            forest=forest,
        )


def _is_thin(cost: Array) -> bool:
    """Returns whether the cost is large, with one side far longer than the other."""
    return max(cost.shape) >= _THIN * max(min(cost.shape), LARGE)


def start_for(cost: Array, a: Array, b: Array) -> Array:
    """Returns the columns' duals from which `find_vertex` needs few pivots."""
    typical = typical_cost(cost, a, b)
    if min(cost.shape) < LARGE and not _is_thin(cost):
        return cooled_duals(cost, a, b, typical)
    counts = [total(jnp.sign(w)) for w in (a, b)]  # padding does not count
    short = jnp.minimum(*counts)
    share = _START_EPSILON / jnp.sqrt(short)
    if not _is_thin(cost):
        sweeps = _START_SWEEPS + min(cost.shape) // _POINTS_PER_SWEEP
        return solved_duals(cost, a, b, typical, share, tol=_START_ERROR / short, sweeps=sweeps)
    # A pivot takes time in proportion to the long side, so their number must not grow with it.
    undecided = _UNDECIDED / jnp.maximum(*counts)
    share = jnp.minimum(share, undecided)
    return solved_duals(cost, a, b, typical, share, tol=undecided / 2, sweeps=_THIN_SWEEPS)


def find_vertex(
    cost: Array, weights: tuple[Pair, Pair], precision: Array | float, g: Array, unit: Array
) -> Vertex:
    """Returns the optimum, starting from the columns' duals `g`. `unit` is the `small_cost`.

    The `weights` are double words with equal sums, and have this relative `precision`.
    """
    (a, _), (b, _) = weights
    usable = jnp.where(b > 0, 0 * b, jnp.inf)

    def c_transform(g: Array) -> Array:
        return finite(jnp.min(cost - (g - usable), 1))

    if _is_thin(cost) and a.size < b.size:  # it is the rows that start as leaves
        return find_vertex(cost.T, weights[::-1], precision, c_transform(g), unit).transposed(b)
    # The search then only adds small numbers to the duals, whose rounding does not build up.
    g = jnp.where(b > 0, g, 0)
    search = simplex(
        reduced(cost, c_transform(g)[:, None], g) + usable,
        jax.tree.map(jnp.append, *weights),
        _PENALTY * unit,
        precision,
    )
    g -= search.duals[a.size :]
    g -= g[jnp.argmax(b)]  # unlike a mean, this keeps the duals of whole costs whole
    f = c_transform(g)
    g = jnp.min(cost - jnp.where(a > 0, f, -jnp.inf)[:, None], 0)
    stranded = jnp.isinf(search.unsent).any() | jnp.any((b > 0) & (g >= FORBIDDEN / 2))
    g = finite(g)
    f = jnp.where(a > 0, f, finite(jnp.min(cost - g, 1)))

    rows, columns, (flows, _), *_ = search.forest
    missed = jnp.append(finite(search.unsent), jnp.where(columns < 0, flows, 0)[a.size :])
    masses = jnp.where(columns < 0, 0, flows)
    # Unused places repeat a pair that is in use, so that their costs and gradients are finite.
    places = jnp.where(masses > 0, jnp.arange(masses.size), jnp.argmax(masses))
    rows, columns = (jnp.maximum(x[places], 0) for x in (rows, columns))
    plan = ListedPlan(
        rows=rows,
        columns=columns,
        masses=masses,
        costs=allowed(cost[rows, columns]),
        size=cost.shape,
    )
    status = first_of(
        (search.turn < jnp.sum(a > 0), Status.STALLED),
        (stranded, Status.INFEASIBLE),
        otherwise=Status.CONVERGED,
    )
    return Vertex(
        plan=plan,
        f=f,
        g=g,
        pivots=search.pivots,
        status=status,
        missed=missed,
        forest=search.forest,
    )


def _certificate(
    cost: Array, weights: tuple[Pair, Pair], precision: Array, g: Array, unit: Array
) -> Certificate:
    """Returns the optimal vertex, with bounds that allow for rounding and for unsent mass."""
    plan, f, g, pivots, status, missed, _ = find_vertex(cost, weights, precision, g, unit)
    (a, _), (b, _) = weights
    # The duals are feasible once each column's has been moved by the `excess` of its rounding.
    excess = finite(jnp.min(reduced(cost, jnp.where(a > 0, f, -FORBIDDEN)[:, None], g), 0))
    slack = reduced(plan.costs, f[plan.rows], g[plan.columns]) - excess[plan.columns]
    paid = plan.costs * plan.masses
    value = wide.total((paid, jnp.zeros_like(paid)))[0]
    # The duals say what an error in the weights does to the optimum.
    duals = jnp.append(f, g)
    size, slack, owed, unsent, leverage = totals(
        jnp.abs(paid),
        slack * plan.masses,
        missed * duals,
        missed,
        jnp.append(a, b) * jnp.abs(duals),
    )
    margin = limits(a).rounding * SLACK * size + (precision + unsent / total(a)) * leverage
    lower = value - slack + owed - margin
    upper = jnp.where(status == Status.CONVERGED, value + jnp.maximum(owed, 0) + margin, jnp.inf)
    # Only a plan that costs nothing is measured against the costs that it might have paid.
    exact = is_exact(upper - lower, jnp.where(size > 0, size, total(a) * unit))
    status = final_status(status, exact, Status.APPROXIMATE)
    return Certificate(
        lower=lower,
        upper=upper,
        plan=plan,
        status=status,
        n_iter=pivots,
        epsilon=0 * value,
        f=f,
        g=g,
    )


def is_exact(gap: Array, size: Array) -> Array:
    """Returns whether rounding explains the gap in a value of this size: 1e-4 of it in float32."""
    return gap <= _EXACT_ROUNDINGS * limits(gap).rounding * size


def exact_optimum(
    kernel: Blocks, weights: tuple[Pair, Pair], precision: Array, g: Array | None, valid: Array
) -> Certificate:
    """Returns the optimum, from the duals `g` if they are given. Nothing has a derivative."""
    (a, _), (b, _) = weights
    cost = kernel.matrix()
    unit = small_cost(cost, a, b)
    has_nan = Dense(cost).has_nan()
    g = start_for(cost, a, b) if g is None else g
    solve = partial(jax.jit(_certificate), cost, weights, precision)

    # Among penalties, the starting duals can be so large that they round the other costs away. A
    # second attempt then starts from zeros. The state holds the number of attempts that are left.
    def attempt(state: tuple[Certificate, Array]) -> tuple[Certificate, Array]:
        warm = state[1] == 2
        found = solve(jnp.where(warm, g, 0), unit)
        return found, warm & g.any() & (found.status == Status.APPROXIMATE)

    blank = zeros_like_result(partial(solve, g, unit))
    attempts = 2 * (valid & ~has_nan)
    found, _ = control.while_loop(lambda s: s[1] > 0, attempt, (blank, attempts))
    return replace(found, status=first_of((has_nan, Status.INVALID_INPUT), otherwise=found.status))
