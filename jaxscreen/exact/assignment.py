"""Exact matchings."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.dense import Dense
from jaxscreen.core.scales import scale_of
from jaxscreen.core.sinkhorn import START_ONLY, Request
from jaxscreen.core.status import Status, first_of, has_converged
from jaxscreen.core.transport import Transport
from jaxscreen.exact.augmenting import Matching, complete, greedy
from jaxscreen.geometry.centring import cost_error
from jaxscreen.geometry.supports import Cost, CostLike, shape_of
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import FORBIDDEN, limits
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import total
from jaxscreen.numerics.trees import pytree
from jaxscreen.scale.choose import as_blocks
from jaxscreen.scale.search import find
from jaxscreen.validation import checks
from jaxscreen.validation.problem import validate

_BLUR, _START_TOL, _START_SWEEPS = 2e-3, 2e-2, 80  # of the entropic solve that gives the prices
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
    """Give each row its own column, so that the matched entries have the least sum.

    Shortest augmenting paths, started from Sinkhorn's potentials when the cost is square. It holds
    the n x m cost.

    Args:
        cost: as in `sinkhorn`; inf forbids a pair.

    >>> import jaxscreen as js
    >>> found = js.assignment([[4, 1, 3], [2, 0, 5]])
    >>> found.columns.tolist(), float(found.cost)
    ([1, 0], 3.0)
    """
    problem = validate(cost, None, None, None, 0, 1)
    require(
        3 * math.prod(problem.shape) * problem.dtype.itemsize,
        "the assignment's cost",
        "Use `sinkhorn`",
    )
    result, error_code = _assign(problem.cost, problem.displacement)
    checks.raise_or_warn("assignment", result.status, error_code, _DOUBTFUL)
    return result


def _prices(cost: Array, typical: Array) -> Array:
    n, m = cost.shape
    if n != m or n < _WARM_FROM:  # a column that may stay free must have the price 0
        return jnp.zeros(m, cost.dtype)
    uniform, epsilon = jnp.full(n, 1 / n, cost.dtype), _BLUR * typical
    problem = Transport.of(Dense(cost).frozen(), uniform, uniform, epsilon)
    request = Request(jnp.full_like(epsilon, _START_TOL), jnp.int32(_START_SWEEPS))
    g = find(problem, request, START_ONLY).potentials(epsilon)[1]
    # Any prices will do, but huge ones would cost digits.
    return jnp.nan_to_num(jnp.clip(g - jnp.median(g), -1e4 * typical, 1e4 * typical))


def _match(cost: Array, sound: Array) -> tuple[Matching, Array]:
    """The matching of a cost with n <= m, and the typical size of the differences in it."""
    cost = jnp.where(cost < FORBIDDEN, cost, jnp.inf)
    probe = Dense(cost).probe(*(jnp.ones(k, cost.dtype) for k in cost.shape))
    for axis in (1, 0):
        probe -= jnp.minimum(jnp.min(probe, axis=axis, keepdims=True), FORBIDDEN)
    typical = 8 * scale_of(probe)[1]
    start = greedy(cost, _prices(cost, jnp.where(typical > 0, typical, 1)))
    return complete(cost, start, sound), typical


@program()
def _assign(cost: Cost, displacement: Array) -> tuple[Assignment, Array]:
    kernel, turned = as_blocks(cost, None, 0 * displacement), shape_of(cost)[0] > shape_of(cost)[1]
    matrix = kernel.frozen().matrix()
    matrix, error_code = (
        matrix.T if turned else matrix,
        checks.first_error(**checks.bad_geometry(cost), cost=Dense(matrix).has_nan()),
    )
    (columns, owners, prices), typical = in_groups(_match, matrix.size // 16 + 1)(
        matrix, error_code == 0
    )

    rows, whole = jnp.arange(columns.size), jnp.all(columns >= 0)
    least = jnp.min(matrix - prices, axis=1)
    paid = kernel.entries(*((columns, rows[:, None]) if turned else (rows, columns[:, None])))[:, 0]
    fixed = lax.stop_gradient(paid)
    excess, size = total((fixed - prices[columns]) - least), total(jnp.abs(fixed))
    gap = excess + limits(size).rounding * (size + total(jnp.abs(prices)))
    gap += 2 * rows.size * cost_error(cost, displacement, size / rows.size)
    status = first_of(
        (~whole, Status.INFEASIBLE),
        (gap > 1e-3 * (size + rows.size * typical), Status.APPROXIMATE),
        otherwise=Status.CONVERGED,
    )
    least, unmatched = jnp.where(least < FORBIDDEN / 2, least, 0), jnp.where(whole, 0, jnp.inf)
    result = Assignment(
        jnp.where(error_code > 0, -1, owners if turned else columns),
        jnp.where(whole, total(paid), unmatched),
        *((prices, least) if turned else (least, prices)),
        jnp.where(whole, gap, unmatched),
        status,
    )
    return checks.finalize(result, error_code, ("cost", "gap"), ("f", "g"))
