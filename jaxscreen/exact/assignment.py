"""Exact matchings."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.dense import Dense
from jaxscreen.core.scales import scale_of
from jaxscreen.core.sinkhorn import START_ONLY, Request
from jaxscreen.core.status import Status, first_of, has_converged
from jaxscreen.core.transport import Transport
from jaxscreen.exact.augmenting import Matching, match
from jaxscreen.geometry.centring import cost_error
from jaxscreen.geometry.supports import Cost, CostLike
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import AnyArray, float_dtype
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import FORBIDDEN, limits
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import total
from jaxscreen.numerics.trees import pytree, select
from jaxscreen.scale.choose import as_blocks
from jaxscreen.scale.search import find
from jaxscreen.validation import checks
from jaxscreen.validation.problem import validate

_START_EPSILON = 2e-3  # of the entropic solve that gives the first duals, over the typical cost
_START_TOL = 2e-2
_START_SWEEPS = 80
_RESOLUTION = 1e3  # a matched cost should be this many times the mean slack
_WARM_FROM = 128  # rows; below, it takes longer than it saves
_DOUBTFUL = "could not prove its matching optimal to rounding; read `gap`, or use float64"


@pytree
class Assignment:
    """A matching of rows to distinct columns at the least total cost.

    Attributes:
        columns: (n,) the column of each row; -1 for the rows left out when n > m.
        cost: the sum of the matched entries, with their gradient; inf if `INFEASIBLE`.
        f, g: duals with `f[i] + g[j] <= C[i, j]`. Those of the longer side are at most 0.
        gap: a bound on what `cost` exceeds the optimum by, rounding included.
        status: a `Status`, as an integer array.
    """

    columns: Array
    cost: Array
    f: Array
    g: Array
    gap: Array
    status: Array

    @property
    def converged(self) -> Array:
        return has_converged(self.status)


@with_default_modes
def assignment(cost: CostLike) -> Assignment:
    """Returns a distinct column for each row, such that the matched entries have the least sum.

    The method is shortest augmenting paths (Jonker and Volgenant, 1987), started from Sinkhorn's
    potentials when the cost is square. It holds the n x m cost.

    Args:
        cost: as in `sinkhorn`; inf forbids a pair. An array with no rows or no columns gives an
            empty matching.

    >>> import jaxscreen as js
    >>> found = js.assignment([[4, 1, 3], [2, 0, 5]])
    >>> found.columns.tolist(), float(found.cost)
    ([1, 0], 3.0)
    """
    if isinstance(cost, AnyArray) and cost.ndim == 2 and not cost.size:
        f, g = (jnp.zeros(k, float_dtype(cost)) for k in cost.shape)
        return Assignment(
            f.astype(jnp.int32) - 1, f.sum(), f, g, f.sum(), jnp.int32(Status.CONVERGED)
        )
    problem = validate(cost, None, None, None, 0, 1)
    size = 3 * math.prod(problem.shape) * problem.dtype.itemsize
    require(size, "the assignment's cost", "Use `sinkhorn`")
    result, error_code = _assign(problem.cost, problem.displacement)
    checks.raise_or_warn("assignment", result.status, error_code, _DOUBTFUL)
    return result


def _typical(cost: Array) -> Array:
    """Returns the typical size of the costs, once their rows and columns have a least of 0."""
    probe = Dense(cost).probe(None, None)
    for axis in (1, 0):
        probe -= jnp.minimum(probe.min(axis, keepdims=True), FORBIDDEN)
    return 8 * scale_of(probe)[1]


def _first_duals(cost: Array, typical: Array) -> Array:
    """Returns duals for the columns, from a short entropic solve if that saves time."""
    n, m = cost.shape
    if n != m or n < _WARM_FROM:  # a column that may stay free must have the dual 0
        return jnp.zeros(m, cost.dtype)
    weights = jnp.full(n, 1 / n, cost.dtype)
    epsilon = _START_EPSILON * jnp.where(typical > 0, typical, 1)
    problem = Transport.of(Dense(cost).frozen(), weights, weights, epsilon, uniform=True)
    request = Request(jnp.full_like(epsilon, _START_TOL), jnp.int32(_START_SWEEPS))
    g = find(problem, request, START_ONLY).potentials(epsilon)[1]
    # Any duals will do, but huge ones would cost digits.
    return jnp.nan_to_num(jnp.clip(g - jnp.median(g), -1e4 * typical, 1e4 * typical))


def _reduced(cost: Array, f: Array, g: Array) -> Array:
    """Returns `cost - f - g` without the rounding of `f + g`, by Knuth's two-sum."""
    both = f + g
    part = both - f
    return (cost - both) - ((f - (both - part)) + (g - part))


class _Solved(NamedTuple):
    matching: Matching
    f: Array
    slack: Array  # the most by which the matching exceeds the optimum, given these duals
    typical: Array
    searches: Array  # how many more may be made


def _match(matrix: Array, valid: Array) -> _Solved:
    """Returns the best matching of a cost with n <= m.

    Where a huge cost has to be paid, the duals are as large, and round the other costs away. A
    second search then runs on the reduced costs, which are small wherever it matters.
    """
    n, m = matrix.shape

    def search(last: _Solved) -> _Solved:
        # Leaving a column free loses its dual. Any loss above the slack rules that out.
        cost = _reduced(matrix, last.f[:, None], last.matching.g)
        cost += jnp.clip(last.matching.g, -2 * last.slack, 0)
        cost = jnp.where(matrix < FORBIDDEN, cost, jnp.inf)
        typical = _typical(cost)
        columns, _, g = matching = match(cost, _first_duals(cost, typical), last.searches > 0)
        paid = jnp.where(columns < 0, 0, cost[jnp.arange(n), columns])
        f = paid - g[columns]
        least = jnp.min(_reduced(cost, f[:, None], g), axis=1)
        slack = total(_reduced(paid, f, g[columns]) - least)
        blurred = (paid != 0) & (jnp.abs(paid) < _RESOLUTION * slack / n)
        again = (blurred.sum() > n // 50) & (columns >= 0).all()
        first = _Solved(
            matching, jnp.where(least < FORBIDDEN / 2, f + least, 0), slack, typical, again
        )
        second = last._replace(matching=matching._replace(g=last.matching.g), searches=0)
        return select(last.searches == 2, first, second)

    zero = jnp.zeros((), matrix.dtype)
    empty = Matching(jnp.full(n, -1, jnp.int32), jnp.full(m, -1, jnp.int32), jnp.full(m, zero))
    start = _Solved(empty, jnp.full(n, zero), zero, zero, 2 * valid)
    return control.while_loop(lambda last: last.searches > 0, search, start)


@program()
def _assign(cost: Cost, displacement: Array) -> tuple[Assignment, Array]:
    kernel = as_blocks(cost, None, 0 * displacement)
    matrix = kernel.frozen().matrix()
    error_code = checks.first_error(**checks.bad_geometry(cost), cost=Dense(matrix).has_nan())
    tall = matrix.shape[0] > matrix.shape[1]
    in_batches = in_groups(_match, matrix.size // 16 + 1)
    (columns, owners, g), f, slack, typical, _ = in_batches(
        matrix.T if tall else matrix, error_code == 0
    )

    rows = jnp.arange(f.size)
    paid = (
        kernel.entries(columns, rows[:, None]) if tall else kernel.entries(rows, columns[:, None])
    )
    size = lax.stop_gradient(total(jnp.abs(paid)))
    gap = slack + limits(size).rounding * (size + total(jnp.abs(g)))
    gap += 2 * f.size * cost_error(cost, displacement, size / f.size)
    complete = jnp.all(columns >= 0)
    result = Assignment(
        columns=owners if tall else columns,
        cost=jnp.where(complete, total(paid), jnp.inf),
        f=g if tall else f,
        g=f if tall else g,
        gap=jnp.where(complete, gap, jnp.inf),
        status=first_of(
            (~complete, Status.INFEASIBLE),
            (gap > 1e-3 * (size + f.size * typical), Status.APPROXIMATE),
            otherwise=Status.CONVERGED,
        ),
    )
    return checks.finalize(result, error_code, ("cost", "gap"), ("f", "g"))
