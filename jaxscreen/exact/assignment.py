"""The linear assignment problem: `min sum_i C[i, columns[i]]` over distinct columns.

This module validates the cost, finds starting duals, and bounds the gap to the optimum. The search
itself is in `augmenting`.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.dense import Dense
from jaxscreen.core.status import Status, first_of, has_converged
from jaxscreen.device import profile
from jaxscreen.eager.results import laid_out
from jaxscreen.exact import augmenting
from jaxscreen.exact.duals import LARGE, finite, reduced, solved_duals, typical_cost
from jaxscreen.geometry.centring import cost_error
from jaxscreen.geometry.supports import Cost, CostLike, as_cost, shape_of
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import AnyArray, float_dtype
from jaxscreen.numerics.batching import in_lanes
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import on_cuda, program, with_default_modes
from jaxscreen.numerics.sums import total
from jaxscreen.numerics.trees import pytree, select
from jaxscreen.scale.choose import as_blocks
from jaxscreen.validation import checks
from jaxscreen.validation.problem import validate

_RESOLUTION = 1e3  # a matched cost should be this many times the mean slack
_BLURRED_ROWS = 50  # a second search runs if more than one row in so many falls short of that
# The entropic start of a large square cost. Each number trades sweeps against augmenting steps.
_START_EPSILON = 2e-3  # times the typical cost
_START_TOL = 2e-2
_START_SWEEPS = 80
_LARGE_ON_CHIP = 512  # steps in one kernel are so fast that a smaller cost needs no such start
_MOST_GROUPED = 2**16  # pairs; a CPU solves a batch of larger costs faster one at a time
_COPIES = 3  # arrays of the cost's size that the memory check allows for
_WIDEST_GAP = 1e-3  # relative to the size of the costs; a wider gap is `APPROXIMATE`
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
            columns=f.astype(jnp.int32) - 1,
            cost=f.sum(),
            f=f,
            g=g,
            gap=f.sum(),
            status=jnp.int32(Status.CONVERGED),
        )
    cost, offsets = _centred(as_cost(cost))
    problem = validate(cost, None, None, None, 0, 1)
    size = _COPIES * math.prod(problem.shape) * problem.dtype.itemsize
    require(size, "the assignment's cost", "Use `sinkhorn`")
    result, error_code = _assign(problem.cost, problem.displacement, offsets)
    checks.raise_or_warn("assignment", result.status, error_code, _DOUBTFUL)
    return laid_out(result, problem)


def _centred(cost: Any) -> tuple[Cost, Any]:
    """Returns the cost less an offset for each row and column, and those offsets.

    Only a host matrix that is not float32 is changed, since a large offset would cost it digits
    when it is cast. Every matching pays the offset of a point on the shorter side exactly once, so
    the best matching stays the same.
    """
    shape = shape_of(cost)
    offsets = [np.zeros(k, np.float32) for k in shape]
    if isinstance(cost, np.ndarray) and cost.dtype != np.float32:
        for side in np.flatnonzero(np.equal(shape, min(shape))):
            nearest = np.clip(0.0, cost.min(1 - side), cost.max(1 - side))
            offsets[side] = np.where(np.abs(nearest) < FORBIDDEN, nearest, 0)
            cost = cost - np.expand_dims(offsets[side], 1 - side)
    return cost, offsets


class _Solved(NamedTuple):
    """A matching with its duals, as the state between two searches."""

    columns: Array
    owners: Array
    f: Array
    g: Array
    slack: Array  # the most by which the matching exceeds the optimum, given these duals
    searches: Array  # how many more may be made


def _is_on_chip(cost: Array) -> bool:
    """Returns whether one GPU kernel solves this cost, which has n <= m."""
    return cost.shape[1] <= profile().on_chip and cost.dtype == jnp.float32


def _search(cost: Array, g: Array, wanted: Array) -> augmenting.Matching:
    """Returns `augmenting.match`, from one kernel where the card has it."""
    if not _is_on_chip(cost):
        return augmenting.match(cost, g, wanted)
    from jaxscreen.exact import on_chip  # only some releases of JAX can import it

    return on_cuda(on_chip.match, augmenting.match, cost, g, wanted)


def _match(matrix: Array, typical: Array, valid: Array) -> _Solved:
    """Returns the best matching of a cost with n <= m.

    Where a huge cost has to be paid, the duals are as large, and round the other costs away. A
    second search then runs on the reduced costs, which are small wherever it matters.
    """
    n, m = matrix.shape
    zeros = jnp.zeros(m, matrix.dtype)
    first = zeros
    if n == m >= (_LARGE_ON_CHIP if _is_on_chip(matrix) else LARGE):
        first = solved_duals(
            matrix,
            zeros + 1,
            zeros + 1,
            typical,
            share=_START_EPSILON,
            tol=_START_TOL,
            sweeps=_START_SWEEPS,
        )

    def search(last: _Solved) -> _Solved:
        cost = reduced(matrix, last.f[:, None], last.g)
        if n < m:
            # A column that stays free must have the dual 0, and so loses the one that it has. Any
            # loss above the slack rules that out.
            cost += jnp.clip(last.g, -2 * last.slack, 0)
        columns, owners, g = _search(cost, first * (last.searches == 2), last.searches > 0)
        paid = jnp.where(columns < 0, 0, cost[jnp.arange(n), columns])
        f = paid - g[columns]
        least = finite(jnp.min(reduced(cost, f[:, None], g), axis=1))
        slack = total(reduced(paid, f, g[columns]) - least)
        blurred = (paid != 0) & (jnp.abs(paid) < _RESOLUTION * slack / n)
        again = (blurred.sum() > n // _BLURRED_ROWS) & (columns >= 0).all()
        kept: Any = select(last.searches == 2, (f + least, g, slack, again), (*last[2:5], 0))
        return _Solved(columns, owners, *kept)

    free = jnp.full(m, -1, jnp.int32)
    start = _Solved(
        columns=free[:n],
        owners=free,
        f=zeros[:n],
        g=zeros,
        slack=zeros[0],
        searches=2 * valid,
    )
    return control.while_loop(lambda last: last.searches > 0, search, start)


@program()
def _assign(cost: Cost, displacement: Array, offsets: Pair) -> tuple[Assignment, Array]:
    """Returns the assignment and the error code of its input. A tall cost is solved transposed."""
    kernel = as_blocks(cost, None, 0 * displacement)
    matrix = kernel.frozen().matrix()
    error_code = checks.first_error(**checks.bad_geometry(cost), cost=Dense(matrix).has_nan())
    order = -1 if matrix.shape[0] > matrix.shape[1] else 1
    typical = typical_cost(matrix)
    in_batches = in_lanes(_match, matrix.size, small=_MOST_GROUPED)
    found = in_batches(matrix.transpose((0, 1)[::order]), typical, error_code == 0)

    count = found.f.size
    rows, columns = (jnp.arange(count), found.columns)[::order]
    paid = kernel.entries(rows, columns[:, None])
    f, g = (x.astype(paid.dtype) for x in offsets)
    paid += (f[rows] + g[columns])[:, None]
    size = lax.stop_gradient(total(jnp.abs(paid)))
    gap = found.slack + limits(size).rounding * (size + total(jnp.abs(found.g)))
    gap += 2 * count * cost_error(cost, displacement, size / count)
    complete = jnp.all(found.columns >= 0)
    value = jnp.where(complete, total(paid), jnp.inf)
    gap = jnp.where(complete, gap, jnp.inf)
    status = first_of(
        (~complete, Status.INFEASIBLE),
        (gap > _WIDEST_GAP * (size + count * typical), Status.APPROXIMATE),
        otherwise=Status.CONVERGED,
    )
    f, g = map(jnp.add, (found.f, found.g)[::order], (f, g))
    matched = found.owners if order < 0 else found.columns
    result = Assignment(columns=matched, cost=value, f=f, g=g, gap=gap, status=status)
    return checks.finalize(result, error_code, ("cost", "gap"), ("f", "g"))
