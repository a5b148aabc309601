"""One Sinkhorn sweep on each kind of kernel, with the operators that the solvers use.

The work is fixed, so devices compare directly. Operations and bytes are counted from the
algorithm: each of a sweep's two products reads its operands once.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.sparse import BCOO

import jaxscreen as js
from jaxscreen.bench import data, reference
from jaxscreen.bench.case import Case, divisible
from jaxscreen.bench.harness import Options
from jaxscreen.core.kernel import Gibbs, Kernel, Operator, Products, Respond
from jaxscreen.numerics.trees import pytree
from jaxscreen.scale.choose import as_blocks, as_kernel
from jaxscreen.solvers.low_rank.result import LowRankPlan

PAIRS_PER_ROW = 32
RANK = 32
_CHECKED = 128  # rows, and columns
_LIMIT = 4e-5

# From a vector, the axis to sum over and some places, to the float64 kernel sums at those places.
Exact = Callable[[np.ndarray, int, np.ndarray], np.ndarray]


def _sweeps(count: int, operator: Operator, v: Array) -> tuple[Array, Array, Array]:
    """Returns the column scalings that the last sweep began with, and its row and column sums."""

    def sweep(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v = 1 / state[2]
        products = operator.sweep(v, lambda sums, _: 1 / sums, v)
        return v, products.rows, products.columns

    return lax.fori_loop(0, count, sweep, (v, v, v))


def _case(
    name: str,
    n: int,
    operator: Callable[..., Operator],
    exact: Exact,
    *,
    flops: int,
    size: int,
    **fields: Any,
) -> Case:
    """Returns the case for `operator(a, b, *inputs)`, whose sweep reads `size` bytes."""
    a, b = (0.5 + data.uniform(4, 2, n)) / n
    places = np.random.default_rng(0).choice(n, min(n, _CHECKED), replace=False)
    # Short sweeps are repeated inside the program, so that its launch does not count.
    count = int(np.clip(2**28 // max(size, flops // 4), 2, 100))

    def error(result: tuple[np.ndarray, ...]) -> float:
        v, rows, columns = (np.asarray(x, float) for x in result)
        wanted = exact(b * v, 1, places), exact(a / rows, 0, places)
        return reference.relative_error(np.stack([rows, columns])[:, places], np.stack(wanted))

    def prepare(a: Array, *rest: Array) -> tuple[Operator, Array]:
        *inputs, b = rest
        return operator(a, b, *inputs), jnp.ones_like(b)

    return Case(
        name=name,
        function=functools.partial(_sweeps, count),
        split=(a, *fields.pop("split", ())),
        shared=(*fields.pop("shared", ()), b),
        prepare=prepare,
        error=error,
        limit=_LIMIT,
        repeats=count,
        facts={"flops": flops, "bytes": size},
        **fields,
    )


def _absorbed(kernel: Kernel, a: Array, b: Array, epsilon: float) -> Operator:
    at = Gibbs(jnp.zeros_like(a), jnp.zeros_like(b), jnp.asarray(epsilon, a.dtype), a, b)
    return kernel.frozen().absorb(at)


def _itemsize(options: Options) -> int:
    return np.dtype(options.dtype).itemsize


def _on_clouds(name: str, n: int, *, stored: bool, flops: int, size: int) -> Case:
    x, y = data.uniform(0, 2, n, 2)
    epsilon = 8 / n  # a sum has some 50 terms that matter, too few to average rounding away

    def operator(a: Array, b: Array, x: Array, y: Array) -> Operator:
        kernel = as_blocks(js.PointCloud(x, y))
        if stored:
            return _absorbed(as_kernel(kernel.matrix()), a, b, epsilon)
        return _Recomputed(_absorbed(kernel, a, b, epsilon))

    def exact(vector: np.ndarray, axis: int, places: np.ndarray) -> np.ndarray:
        own, other = (x, y) if axis else (y, x)
        return reference.gibbs(own[places], other, epsilon) @ vector

    fields = {"split": (x,), "shared": (y,), "work": n * n, "unit": "pairs"}
    return _case(f"{name} sweep, n = {n}", n, operator, exact, flops=flops, size=size, **fields)


def dense(options: Options) -> Iterator[Case]:
    """Yields two products with a stored n x n kernel."""
    n = divisible(options.points(8192, 128), options)
    size = 2 * n * n * _itemsize(options)
    yield _on_clouds("dense", n, stored=True, flops=4 * n * n, size=size)


@pytree
class _Recomputed(Operator):
    """An operator whose entries the compiler cannot compute once for all sweeps."""

    operator: Operator

    def apply(self, vector: Array, axis: int) -> Array:
        return self.operator.apply(vector, axis)

    def sweep(self, v: Array, respond: Respond, given: Array) -> Products:
        zero = 0 * v[0]  # it could be NaN, so the compiler must keep it

        def tied(x: Array) -> Array:
            return x + zero if jnp.issubdtype(x.dtype, jnp.floating) else x

        return jax.tree.map(tied, self.operator).sweep(v, respond, given)


def streamed(options: Options) -> Iterator[Case]:
    """Yields a pass that computes the kernel from points in 2-D, and stores none of it.

    A pair takes 5 operations for its cost, 3 for its exponent, an `exp`, and 4 for the products.
    """
    n = divisible(options.points(8192, 128), options)
    yield _on_clouds(
        "streamed", n, stored=False, flops=13 * n * n, size=12 * n * _itemsize(options)
    )


def sparse(options: Options) -> Iterator[Case]:
    """Yields a sweep on a BCOO cost whose pairs are scattered at random."""
    n = divisible(options.points(2**17, 128), options)
    width = min(PAIRS_PER_ROW, n)
    epsilon = 0.5
    costs = data.uniform(0, n * width)
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(n), width)
    shifts = np.tile(rng.choice(n, width, replace=False), n)
    columns = rng.permutation(n)[(rows + shifts) % n]

    def operator(a: Array, b: Array, costs: Array, pairs: Array) -> Operator:
        matrix = BCOO((costs, pairs), shape=(n, n), unique_indices=True)
        return _absorbed(as_kernel(matrix), a, b, epsilon)

    def exact(vector: np.ndarray, axis: int, places: np.ndarray) -> np.ndarray:
        own, other = (rows, columns) if axis else (columns, rows)
        return np.bincount(own, np.exp(costs.astype(float) / -epsilon) * vector[other])[places]

    yield _case(
        f"sparse sweep, n = {n}, {width} pairs a row",
        n,
        operator,
        exact,
        flops=4 * costs.size,
        size=2 * costs.size * (_itemsize(options) + 8),  # a value and two indices
        split=(costs, np.stack([rows, columns], 1).astype(np.int32)),
        work=costs.size,
        unit="pairs",
    )


@pytree
class _Factors(Operator):
    """A kernel that is stored as a low-rank plan is."""

    plan: LowRankPlan
    a: Array
    b: Array

    def apply(self, vector: Array, axis: int) -> Array:
        return self.plan.product((self.b if axis else self.a) * vector, axis)


def low_rank(options: Options) -> Iterator[Case]:
    """Yields four products with thin factors."""
    n = divisible(options.points(2**18, 128), options)
    q, r = data.uniform(0, 2, n, RANK)

    def operator(a: Array, b: Array, q: Array, r: Array) -> Operator:
        return _Factors(LowRankPlan(q, r, jnp.ones(RANK, q.dtype)), a, b)

    def exact(vector: np.ndarray, axis: int, places: np.ndarray) -> np.ndarray:
        own, other = (q, r) if axis else (r, q)
        return own[places] @ (vector @ other)

    yield _case(
        f"low-rank sweep, n = {n}, rank {RANK}",
        n,
        operator,
        exact,
        flops=8 * q.size,
        size=4 * q.size * _itemsize(options),
        split=(q, r),
        work=n,
        unit="points",
    )


def grid(options: Options) -> Iterator[Case]:
    """Yields a sweep on a square image, whose kernel is one matrix product along each axis."""
    side = divisible(max(round(options.points(512**2, 16**2) ** 0.5), 2), options)
    epsilon = 0.05  # so wide that no term can be left out

    def operator(a: Array, b: Array) -> Operator:
        spacing = jnp.asarray(1 / (side - 1), a.dtype)
        return _absorbed(as_kernel(js.Grid((side, side), spacing)), a, b, epsilon)

    def exact(vector: np.ndarray, _: int, places: np.ndarray) -> np.ndarray:
        kernel = reference.line_kernel(side, epsilon)
        rows, columns = np.divmod(places, side)
        return np.sum((kernel[rows] @ vector.reshape(side, side)) * kernel[columns], axis=1)

    yield _case(
        f"grid sweep, {side} x {side}",
        side**2,
        operator,
        exact,
        flops=8 * side**3,
        size=12 * side**2 * _itemsize(options),  # four products, with three arrays each
        work=side**2,
        unit="bins",
    )
