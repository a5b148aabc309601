"""Transport plans as operators."""

import abc
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO

from jaxscreen.kernels.base import Gibbs, Kernel
from jaxscreen.kernels.exponential import gibbs
from jaxscreen.kernels.rows import map_rows, rows_holding
from jaxscreen.kernels.sketches.sparse import Sparse
from jaxscreen.numerics.arrays import ArrayLike, as_array, as_count, as_key, cast, on_host, resized
from jaxscreen.numerics.control import when
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_divide, safe_log, spoil
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import is_plain_call, lenient, program
from jaxscreen.numerics.sizes import placed, size_class
from jaxscreen.numerics.sums import total, weighted_sum
from jaxscreen.numerics.trees import pytree


@program("method", "option")
def _run(plan: "Plan", *vectors: Array, method: str, option: int | None = None) -> Any:
    def function(plan: Plan, *vectors: Array) -> Any:
        return getattr(plan, method)(*vectors, *[option] * (option is not None))

    for _ in plan.batch_shape:
        function = jax.vmap(function)
    return function(plan, *vectors)


def inverse_cdf(masses: Array, chances: Array) -> Array:
    """Indices in proportion to `masses`, for uniform `chances`. None has mass 0."""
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
        """`P @ vector` for `axis=1`, `P.T @ vector` for `axis=0`."""

    @abc.abstractmethod
    def matrix(self) -> Array:
        """P."""

    @abc.abstractmethod
    def spoiled(self, condition: Array) -> Self:
        """This plan, or NaN if `condition` holds."""

    @abc.abstractmethod
    def cost_on(self, kernel: Kernel) -> Array:
        """`<C, P>`, where `kernel` holds the cost that this plan was solved for."""

    @abc.abstractmethod
    def some_rows(self, rows: Array) -> Array:
        """`P[rows]`."""

    @abc.abstractmethod
    def costs_by_row(self) -> Array:
        """The row sums of `C * P`."""

    def offsets_by_row(self, offsets: Pair | None) -> Array | float:
        """What an offset per point adds to `costs_by_row`."""
        return offsets[0] * self.sums()[0] + self.product(offsets[1], 1) if offsets else 0.0

    def by_rows(self, function: Callable[[Array], Any]) -> Any:
        """`function(indices)` for all rows, a block at a time."""
        return map_rows(function, (jnp.arange(self.shape[0]),), rows_holding(self.shape[1]))

    def largest(self, k: int) -> Pair:
        """`top_k`."""
        return self.by_rows(lambda rows: tuple(lax.top_k(self.some_rows(rows), k)))

    def drawn(self, key: Array, count: int) -> Pair:
        """`sample`."""
        plan, (first, second) = (
            lax.stop_gradient(self),
            jax.random.uniform(key, (2, count), self.like.dtype),
        )
        rows = inverse_cdf(plan.sums()[0], first)

        def columns(rows: Array, chances: Array) -> Array:
            return jax.vmap(inverse_cdf)(plan.some_rows(rows), chances)

        return rows, map_rows(columns, (rows, second), rows_holding(self.shape[1]))

    def rescaled(self, rows: Array, columns: Array) -> Self:
        """`diag(rows) P diag(columns)`."""
        raise NotImplementedError

    def resized(self, n: int, m: int) -> Self | None:
        """This plan cut or padded on the host, if it is of a kind that size classes serve."""
        return None

    def sums(self) -> Pair:
        """The marginals."""
        (n, m), dtype = self.shape, self.like.dtype
        return self.product(jnp.ones(m, dtype), 1), self.product(jnp.ones(n, dtype), 0)

    def conditional(self, vector: Array) -> Array:
        """`P @ vector`, up to a factor per row."""
        return self.product(vector, 1)

    def projection(self, y: Array) -> Array:
        """The mean of `y` under each row."""
        columns = y.reshape(y.shape[0], -1)
        sums = self.conditional(jnp.concatenate([columns, jnp.ones_like(columns[:, :1])], axis=1))
        return safe_divide(sums[:, :-1], sums[:, -1:]).reshape(-1, *y.shape[1:])

    @lenient
    def _call(self, method: str, axis: int | None = None, **given: ArrayLike) -> Any:
        """Run a method on a vector along `axis`, or on none, in the program of a size class."""
        vectors = [self._checked(value, name, axis) for name, value in given.items()]
        option, shape = axis if method == "product" else None, self.shape
        larger = size_class(*shape) if is_plain_call() and not self.batch_shape else None
        padded = self.resized(*larger) if larger and all(map(on_host, vectors)) else None
        if larger is None or padded is None:
            return _run(self, *vectors, method=method, option=option)
        vectors = [resized(x, larger[axis or 0], fill=0) for x in vectors]
        result = _run(padded, *vectors, method=method, option=option)
        if method == "sums":
            return placed(tuple(map(resized, result, shape)), result[0])
        return placed(resized(result, *(shape if axis is None else [shape[1 - axis]])), result)

    def _checked(self, vector: ArrayLike, name: str, axis: int | None) -> Array:
        array, lead = as_array(vector, name), (*self.batch_shape, self.shape[axis or 0])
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

    def dense(self) -> Array:
        """P as an (n, m) array, if that is within `memory_limit`."""
        shape = *self.batch_shape, *self.shape
        require(
            math.prod(shape) * self.like.dtype.itemsize,
            f"a dense plan of shape {shape}",
            "Use `matvec`, `rmatvec`, `marginals` or `project`",
        )
        return self._call("matrix")

    def matvec(self, v: ArrayLike) -> Array:
        """`P @ v` for `v` of shape (m,) or (m, k)."""
        return self._call("product", 1, v=v)

    def rmatvec(self, u: ArrayLike) -> Array:
        """`P.T @ u` for `u` of shape (n,) or (n, k)."""
        return self._call("product", 0, u=u)

    def marginals(self) -> Pair:
        """The row sums and the column sums."""
        return self._call("sums")

    def project(self, y: ArrayLike) -> Array:
        """The barycentric map: the mean of `y` under each row of P, however light the row is.

        A row with no allowed pair maps to 0. `marginals()[0]` shows which rows carry mass.
        """
        return self._call("projection", 1, y=y)

    @lenient
    def sample(self, key: Array, count: int) -> Pair:
        """The rows and columns of `count` pairs, drawn independently in proportion to the plan."""
        keys = as_key(key)
        keys = jax.random.split(keys, self.batch_shape) if self.batch_shape else keys
        return _run(self, keys, method="drawn", option=as_count(count, "count"))

    @lenient
    def top_k(self, k: int) -> Pair:
        """The (n, k) largest entries of each row, largest first, and their columns."""
        if as_count(k, "k") > self.shape[1]:
            raise ValueError(f"`k` must be at most the number of columns, {self.shape[1]}; got {k}")
        return _run(self, method="largest", option=int(k))

    @lenient
    def row_costs(self) -> Array:
        """`sum_j C[i, j] * P[i, j]` for each row."""
        return _run(self, method="costs_by_row")


@pytree
class ScaledPlan(Plan):
    """`mass * diag(a exp(u)) K diag(b exp(v))`, where `at` gives K, a and b."""

    kernel: Kernel
    at: Gibbs
    u: Array
    v: Array
    mass: Array
    known_sums: Pair | None = None
    offsets: Pair | None = None  # of the cost over the kernel's

    @property
    def shape(self) -> tuple[int, int]:
        return self.u.shape[-1], self.v.shape[-1]

    @property
    def like(self) -> Array:
        return self.u

    def scaled(self) -> Gibbs:
        """`at` with the scalings and the mass in its weights."""
        return self.at._replace(
            a=self.mass * (self.at.a * jnp.exp(self.u)), b=self.at.b * jnp.exp(self.v)
        )

    def product(self, vector: Array, axis: int) -> Array:
        at = self.scaled()
        return at.weigh(self.kernel.apply(at, vector, axis), 1 - axis)

    def sums(self) -> Pair:
        return self.known_sums or super().sums()

    def conditional(self, vector: Array) -> Array:
        """A row whose sum leaves the range of the kernel gets a potential of its own."""
        at, bounds = self.scaled(), limits(self.u)
        # A faint column's weight goes into its potential, before its scaling can underflow it.
        weights, v = self.at.b, lax.stop_gradient(self.v)
        faint = (at.b < bounds.negligible) & (weights > 0)
        own, scaling = (
            jnp.where(faint, x, 0) for x in (lax.stop_gradient(safe_log(weights, 0.0)), v)
        )
        b = weights * jnp.exp(-own) * jnp.exp(self.v - scaling)
        at = at._replace(g=at.g + at.epsilon * (own + scaling), b=b)
        ratio = safe_log(self.sums()[0]) - safe_log(self.mass * self.at.a, 0.0) - self.u
        weak = ~(jnp.abs(ratio) < bounds.drift) | jnp.any(jnp.abs(scaling) > bounds.drift)
        kernel, fixed, weak = lax.stop_gradient((self.kernel, at, weak))

        def lifted(f: Array) -> Array:
            own = kernel.softmin(fixed.g + fixed.epsilon * safe_log(fixed.b), fixed.epsilon, 1)
            return jnp.where(weak & (own < FORBIDDEN / 2), own, f)

        f = when(jnp.any(weak), lifted, fixed.f)
        return self.kernel.apply(at._replace(f=f), vector, 1)

    def matrix(self) -> Array:
        return self.kernel.dense(self.scaled())

    def some_rows(self, rows: Array) -> Array:
        at = self.scaled()
        entries = gibbs(at.f[rows, None], at.g, self.kernel.lines(rows), at.epsilon)
        return at.a[rows, None] * (entries * at.b)

    def costs_by_row(self) -> Array:
        at = self.scaled()
        own = at.a * self.kernel.apply(at, jnp.ones_like(at.b), 1, times_cost=True)
        return own + self.offsets_by_row(self.offsets)

    def cost_on(self, kernel: Kernel) -> Array:
        at = self.scaled()
        cost = weighted_sum(self.kernel.apply(at, jnp.ones_like(at.b), 1, times_cost=True), at.a)
        if self.offsets:
            cost += sum(total(p * x) for p, x in zip(self.sums(), self.offsets, strict=True))
        return cost

    def rescaled(self, rows: Array, columns: Array) -> Self:
        at = self.at._replace(a=self.at.a * rows, b=self.at.b * columns)
        return replace(self, at=at, known_sums=None)

    def spoiled(self, condition: Array) -> Self:
        mass, sums = jax.tree.map(lambda x: spoil(x, condition), (self.mass, self.known_sums))
        return replace(self, mass=mass, known_sums=sums, v=spoil(self.v, condition))

    def resized(self, n: int, m: int) -> Self | None:
        if not on_host(self.u) or (kernel := self.kernel.resized(n, m)) is None:
            return None

        def both(pair: Any, fill: float | None = None) -> Any:
            return pair and tuple(
                resized(x, k, fill=fill) for x, k in zip(pair, (n, m), strict=True)
            )

        (f, g), (a, b) = both(self.at[:2]), both(self.at[3:], 0)
        at = Gibbs(f, g, self.at.epsilon, a, b)
        (u, v), sums = both((self.u, self.v)), both(self.known_sums)
        return type(self)(kernel, at, u, v, self.mass, sums, both(self.offsets))


@pytree
class SparsePlan(ScaledPlan):
    """A plan on the stored pairs of a sketch or of a BCOO cost."""

    kernel: Sparse

    def drawn(self, key: Array, count: int) -> Pair:
        stored = lax.stop_gradient(self).stored()
        pairs = inverse_cdf(stored.data, jax.random.uniform(key, (count,), stored.dtype))
        return stored.indices[pairs, 0], stored.indices[pairs, 1]

    def largest(self, k: int) -> Pair:
        """A row with fewer pairs is filled with zeros, in column 0."""
        stored, shape = self.stored(), (self.shape[0], k)
        rows, values, columns = lax.sort(
            (stored.indices[:, 0], -stored.data, stored.indices[:, 1]), num_keys=2
        )
        places = rows, jnp.arange(rows.size) - jnp.searchsorted(rows, rows)
        values, columns = (
            jnp.zeros(shape, x.dtype).at[places].set(x, mode="drop") for x in (-values, columns)
        )
        return values, columns

    def stored(self) -> BCOO:
        at, pattern = self.scaled(), self.kernel.pattern
        values = pattern.expand(at.a, 0) * (self.kernel.values(at) * pattern.expand(at.b, 1))
        return pattern.bcoo(values, ~(self.kernel.cost >= FORBIDDEN))

    def bcoo(self) -> BCOO:
        """P as a BCOO matrix. Unused slots hold 0 at out-of-range indices, BCOO's padding."""
        return self._call("stored")


def scaled_plan(kernel: Kernel, at: Gibbs, u: Array, v: Array, mass: Array) -> ScaledPlan:
    """The plan of the class that suits `kernel`."""
    return (SparsePlan if kernel.has_gaps else ScaledPlan)(kernel, at, u, v, mass)  # type: ignore[arg-type]
