"""Transport plans as operators.

A plan P is an n x m matrix that may be far too large to hold. Each solver keeps it in its own form,
and gives users the products `P @ v` and `P.T @ u`, and what follows from them.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.kernel import Kernel
from jaxscreen.core.rows import map_rows, rows_holding
from jaxscreen.geometry.centring import moved_back, needs_float64
from jaxscreen.numerics.arrays import (
    ArrayLike,
    as_array,
    as_count,
    as_key,
    cast,
    is_readable,
    resized,
)
from jaxscreen.numerics.floats import Pair, safe_divide
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import is_eager, program, with_default_modes
from jaxscreen.numerics.sizes import placed, size_class


@program("method", "option")
def _run(plan: "Plan", *vectors: Array, method: str, option: int | None = None) -> Any:
    def function(plan: Plan, *vectors: Array) -> Any:
        return getattr(plan, method)(*vectors, *[option] * (option is not None))

    for _ in plan.batch_shape:
        function = jax.vmap(function)
    return function(plan, *vectors)


def inverse_cdf(masses: Array, chances: Array) -> Array:
    """Returns indices in proportion to `masses`, for uniform `chances`. None has mass 0."""
    ends = lax.cummax(jnp.where(masses > 0, jnp.cumsum(masses), 0))
    return jnp.searchsorted(ends, (1 - chances) * ends[-1]).astype(jnp.int32)


class Plan(abc.ABC):
    """An n x m transport plan P. Only `dense` builds the matrix.

    Users call `dense`, `matvec`, `rmatvec`, `marginals`, `project`, `sample`, `top_k` and
    `row_costs`, which check their input and are compiled. A plan that `jax.vmap` returned holds a
    batch; vectors then need the same leading axes. The other methods are for solvers, and take
    one plan.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(n, m)."""

    @property
    @abc.abstractmethod
    def like(self) -> Array:
        """A leaf with one axis per member, which shows the dtype and the batch."""

    @abc.abstractmethod
    def product(self, vector: Array, axis: int) -> Array:
        """Returns `P @ vector` for `axis=1`, `P.T @ vector` for `axis=0`."""

    @abc.abstractmethod
    def matrix(self) -> Array:
        """Returns P."""

    @abc.abstractmethod
    def nan_if(self, condition: Array) -> Self:
        """Returns this plan, or NaN if `condition` holds."""

    @abc.abstractmethod
    def cost_on(self, kernel: Kernel) -> Array:
        """Returns `<C, P>`, where `kernel` holds the cost that this plan was solved for."""

    @abc.abstractmethod
    def some_rows(self, rows: Array) -> Array:
        """Returns `P[rows]`."""

    @abc.abstractmethod
    def costs_by_row(self) -> Array:
        """Returns the row sums of `C * P`."""

    def offsets_by_row(self, offsets: Pair | None) -> Array | float:
        """Returns what an offset per point adds to `costs_by_row`."""
        return offsets[0] * self.sums()[0] + self.product(offsets[1], 1) if offsets else 0.0

    def by_rows(self, function: Callable[[Array], Any]) -> Any:
        """Returns `function(indices)` for all rows, a block at a time."""
        return map_rows(function, (jnp.arange(self.shape[0]),), rows_holding(self.shape[1]))

    def largest(self, k: int) -> Pair:
        """Returns `top_k`."""
        return self.by_rows(lambda rows: tuple(lax.top_k(self.some_rows(rows), k)))

    def drawn(self, key: Array, count: int) -> Pair:
        """Returns `sample`."""
        plan = lax.stop_gradient(self)
        first, second = jax.random.uniform(key, (2, count), self.like.dtype)
        rows = inverse_cdf(plan.sums()[0], first)

        def columns(rows: Array, chances: Array) -> Array:
            return jax.vmap(inverse_cdf)(plan.some_rows(rows), chances)

        return rows, map_rows(columns, (rows, second), rows_holding(self.shape[1]))

    def rescaled(self, rows: Array, columns: Array) -> Self:
        """Returns `diag(rows) P diag(columns)`."""
        raise NotImplementedError

    def resized(self, n: int, m: int) -> Self | None:
        """Returns this plan cut or padded on the host, or None if size classes do not serve it."""
        return None

    def sums(self) -> Pair:
        """Returns the marginals."""
        n, m = self.shape
        dtype = self.like.dtype
        return self.product(jnp.ones(m, dtype), 1), self.product(jnp.ones(n, dtype), 0)

    def conditional(self, vector: Array) -> Array:
        """Returns `P @ vector`, up to a factor per row."""
        return self.product(vector, 1)

    def projection(self, y: Array) -> Array:
        """Returns the mean of `y` under each row."""
        columns = y.reshape(y.shape[0], -1)
        sums = self.conditional(jnp.concatenate([columns, jnp.ones_like(columns[:, :1])], axis=1))
        return safe_divide(sums[:, :-1], sums[:, -1:]).reshape(-1, *y.shape[1:])

    @with_default_modes
    def _call(self, method: str, axis: int | None = None, **given: ArrayLike) -> Any:
        """Runs a method on a vector along `axis`, or on none, in the program of a size class."""
        vectors = [self._checked(value, name, axis) for name, value in given.items()]
        option = axis if method == "product" else None
        shape = self.shape
        larger = size_class(*shape) if is_eager() and not self.batch_shape else None
        readable = larger and all(map(is_readable, jax.tree.leaves((self, vectors))))
        padded = self.resized(*larger) if larger and readable else None
        if larger is None or padded is None:
            return _run(self, *vectors, method=method, option=option)
        vectors = [resized(x, larger[axis or 0], fill=0) for x in vectors]
        result = _run(padded, *vectors, method=method, option=option)
        if method == "sums":
            return placed(tuple(map(resized, result, shape)), result[0])
        return placed(resized(result, *(shape if axis is None else [shape[1 - axis]])), result)

    def _checked(self, vector: ArrayLike, name: str, axis: int | None) -> Array:
        array = as_array(vector, name)
        lead = (*self.batch_shape, self.shape[axis or 0])
        if array.shape[: len(lead)] != lead or array.ndim > len(lead) + 1:
            raise ValueError(
                f"`{name}` must have shape {lead}, with at most one more axis, for a plan of "
                f"shape {self.shape}; got {array.shape}"
            )
        return cast(array, self.like.dtype)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Leading axes added by `jax.vmap`; () for a single plan."""
        return self.like.shape[:-1]

    def _require(self, numbers: int, what: str, way_out: str) -> None:
        """Raises unless there is memory for so many numbers for each plan of the batch."""
        require(math.prod(self.batch_shape) * numbers * self.like.dtype.itemsize, what, way_out)

    def dense(self) -> Array:
        """Returns P as an (n, m) array, if that is within `memory_limit`."""
        what = f"a dense plan of shape {self.batch_shape + self.shape}"
        self._require(
            math.prod(self.shape), what, "Use `matvec`, `rmatvec`, `marginals` or `project`"
        )
        return self._call("matrix")

    def matvec(self, v: ArrayLike) -> Array:
        """Returns `P @ v` for `v` of shape (m,) or (m, k)."""
        return self._call("product", 1, v=v)

    def rmatvec(self, u: ArrayLike) -> Array:
        """Returns `P.T @ u` for `u` of shape (n,) or (n, k)."""
        return self._call("product", 0, u=u)

    def marginals(self) -> Pair:
        """Returns the row sums and the column sums."""
        return self._call("sums")

    def project(self, y: ArrayLike) -> Array:
        """Returns the barycentric map: the mean of `y` under each row of P, however light.

        A row with no allowed pair maps to 0. `marginals()[0]` shows which rows carry mass.
        """
        if not needs_float64(points := as_array(y, "y")) or self.batch_shape:
            return self._call("projection", 1, y=y)
        origin = np.median(points, 0)
        return moved_back(self._call("projection", 1, y=points - origin), origin)

    @with_default_modes
    def sample(self, key: Array, count: int) -> Pair:
        """Returns the rows and columns of `count` independent draws from the plan."""
        keys = as_key(key)
        keys = jax.random.split(keys, self.batch_shape) if self.batch_shape else keys
        count = as_count(count, "count")
        self._require(4 * count, f"a sample of {count:,} pairs", "Lower `count`")
        return _run(self, keys, method="drawn", option=count)

    @with_default_modes
    def top_k(self, k: int) -> Pair:
        """Returns the (n, k) largest entries of each row, largest first, and their columns."""
        if as_count(k, "k") > self.shape[1]:
            raise ValueError(f"`k` must be at most the number of columns, {self.shape[1]}; got {k}")
        self._require(2 * self.shape[0] * int(k), f"the top {k} of each row", "Lower `k`")
        return _run(self, method="largest", option=int(k))

    @with_default_modes
    def row_costs(self) -> Array:
        """Returns `sum_j C[i, j] * P[i, j]` for each row."""
        return _run(self, method="costs_by_row")
