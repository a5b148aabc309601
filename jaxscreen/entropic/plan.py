"""Transport plans as operators."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO

from jaxscreen.kernels.base import Gibbs, Kernel
from jaxscreen.kernels.sketches.sparse import Sparse
from jaxscreen.numerics.arrays import as_array
from jaxscreen.numerics.floats import FORBIDDEN, along, pytree, safe_divide, spoil
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import program


@program("method", "axis")
def _call(plan: "Plan", *vectors: Array, method: str, axis: int | None = None) -> Any:
    """Run a method of a plan, or of each plan in a batch that `jax.vmap` returned."""
    function: Callable[..., Any] = getattr(type(plan), method)
    if axis is not None:
        function = functools.partial(function, axis=axis)
    for _ in plan.batch_shape:
        function = jax.vmap(function)
    return function(plan, *vectors)


class Plan(abc.ABC):
    """An n x m transport plan P. Only `dense` builds the matrix.

    A plan that `jax.vmap` returned holds a batch; vectors then need the same leading axes.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(n, m)."""

    @property
    @abc.abstractmethod
    def _like(self) -> Array:
        """A leaf with one axis per member, which shows the dtype and the batch."""

    @abc.abstractmethod
    def _apply(self, vector: Array, axis: int) -> Array:
        """`P @ vector` for `axis=1`, `P.T @ vector` for `axis=0`."""

    @abc.abstractmethod
    def _dense(self) -> Array: ...

    @abc.abstractmethod
    def _spoiled(self, condition: Array) -> "Plan":
        """This plan, or NaN if `condition` holds."""

    def _rescaled(self, rows: Array, columns: Array) -> "Plan":
        """`diag(rows) P diag(columns)`."""
        raise NotImplementedError

    def _cost_on(self, kernel: Any) -> Array:
        """`<C, P>`, where `kernel` holds the cost that this plan was solved for."""
        raise NotImplementedError

    def _marginals(self) -> tuple[Array, Array]:
        n, m = self.shape
        dtype = self._like.dtype
        return self._apply(jnp.ones(m, dtype), 1), self._apply(jnp.ones(n, dtype), 0)

    def _conditional(self, vector: Array) -> Array:
        """`P @ vector`, up to a factor per row."""
        return self._apply(vector, 1)

    def _project(self, y: Array) -> Array:
        columns = y.reshape(y.shape[0], -1)
        sums = self._conditional(jnp.concatenate([columns, jnp.ones_like(columns[:, :1])], axis=1))
        return safe_divide(sums[:, :-1], sums[:, -1:]).reshape(-1, *y.shape[1:])

    def _checked(self, vector: Any, name: str, axis: int) -> Array:
        array, lead = as_array(vector, name), (*self.batch_shape, self.shape[axis])
        if array.shape[: len(lead)] != lead or array.ndim > len(lead) + 1:
            raise ValueError(
                f"`{name}` must have shape {lead}, with at most one more axis, for a plan of "
                f"shape {self.shape}; got {array.shape}"
            )
        return array.astype(self._like.dtype)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Leading axes added by `jax.vmap`; () for a single plan."""
        return self._like.shape[:-1]

    def dense(self) -> Array:
        """P as an (n, m) array, if that is within `memory_limit`."""
        shape = *self.batch_shape, *self.shape
        require(
            math.prod(shape) * self._like.dtype.itemsize,
            f"a dense plan of shape {shape}",
            "Use `matvec`, `rmatvec`, `marginals` or `project`",
        )
        return _call(self, method="_dense")

    def matvec(self, v: Any) -> Array:
        """`P @ v` for `v` of shape (m,) or (m, k)."""
        return _call(self, self._checked(v, "v", 1), method="_apply", axis=1)

    def rmatvec(self, u: Any) -> Array:
        """`P.T @ u` for `u` of shape (n,) or (n, k)."""
        return _call(self, self._checked(u, "u", 0), method="_apply", axis=0)

    def marginals(self) -> tuple[Array, Array]:
        """The row sums and the column sums."""
        return _call(self, method="_marginals")

    def project(self, y: Any) -> Array:
        """The barycentric map: the mean of `y` under each row of P.

        A row with no allowed pair maps to 0. `marginals()[0]` shows which rows carry mass.
        """
        return _call(self, self._checked(y, "y", 1), method="_project")


@pytree
class ScaledPlan(Plan):
    """`mass * diag(a exp(u)) K diag(b exp(v))`, where `at` gives K, a and b."""

    kernel: Kernel
    at: Gibbs
    u: Array
    v: Array
    mass: Array
    sums: tuple[Array, Array] | None = None  # the marginals, if they are known

    @property
    def shape(self) -> tuple[int, int]:
        return self.u.shape[-1], self.v.shape[-1]

    @property
    def _like(self) -> Array:
        return self.u

    def scaled(self) -> Gibbs:
        """`at` with the scalings and the mass in its weights."""
        return self.at._replace(
            a=self.mass * self.at.a * jnp.exp(self.u), b=self.at.b * jnp.exp(self.v)
        )

    def _apply(self, vector: Array, axis: int) -> Array:
        at = self.scaled()
        return at.weigh(self.kernel.apply(at, vector, axis), 1 - axis)

    def _marginals(self) -> tuple[Array, Array]:
        return super()._marginals() if self.sums is None else self.sums

    def _conditional(self, vector: Array) -> Array:
        sums = self.kernel.apply(self.scaled(), vector, 1)
        return along(jnp.exp(self.u), sums) * sums

    def _dense(self) -> Array:
        return self.kernel.dense(self.scaled())

    def _rescaled(self, rows: Array, columns: Array) -> "ScaledPlan":
        at = self.at._replace(a=self.at.a * rows, b=self.at.b * columns)
        return dataclasses.replace(self, at=at, sums=None)

    def _cost_on(self, kernel: Any) -> Array:
        return self._cost()

    def _spoiled(self, condition: Array) -> "ScaledPlan":
        u, sums = jax.tree.map(lambda x: spoil(x, condition), (self.u, self.sums))
        return dataclasses.replace(self, u=u, sums=sums)

    def _cost(self) -> Array:
        """`<C, P>`."""
        at = self.scaled()
        return jnp.sum(at.a * self.kernel.apply(at, jnp.ones_like(at.b), 1, times_cost=True))


@pytree
class SparsePlan(ScaledPlan):
    """A plan on the stored pairs of a sketch or of a BCOO cost."""

    kernel: Sparse

    def _bcoo(self) -> BCOO:
        at, pattern = self.scaled(), self.kernel.pattern
        values = pattern.expand(at.a, 0) * (self.kernel.values(at) * pattern.expand(at.b, 1))
        return pattern.bcoo(values, ~(self.kernel.cost >= FORBIDDEN))

    def bcoo(self) -> BCOO:
        """P as a BCOO matrix. Unused slots hold 0 at out-of-range indices, BCOO's padding."""
        return _call(self, method="_bcoo")


def scaled_plan(kernel: Kernel, at: Gibbs, u: Array, v: Array, mass: Array) -> ScaledPlan:
    """The plan of the class that suits `kernel`."""
    if isinstance(kernel, Sparse):
        return SparsePlan(kernel, at, u, v, mass)
    return ScaledPlan(kernel, at, u, v, mass)
