"""The protocol between costs and solvers.

Throughout, `axis` names the axis of the n x m cost that is summed over: `axis=1` takes an
m-vector to an n-vector, and `axis=0` goes the other way.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import FORBIDDEN, Pair
from jaxscreen.numerics.sums import along
from jaxscreen.numerics.trees import exportable, pytree

# From some rows' kernel sums and a number for each row, to the rows' scalings.
Respond = Callable[[Array, Array], Array]


@exportable
class Gibbs(NamedTuple):
    """Potentials and weights that define `K = exp((f + g - C) / epsilon)` and how it is summed."""

    f: Array
    g: Array
    epsilon: Array
    a: Array
    b: Array

    def on_support(self) -> "Gibbs":
        """Returns the same plan, with a zero kernel at the points without weight."""
        f = jnp.where(self.a > 0, self.f, -FORBIDDEN)
        return self._replace(f=f, g=jnp.where(self.b > 0, self.g, -FORBIDDEN))

    def facing(self, axis: int) -> "Gibbs":
        """Returns it with the side that `axis` sums over as the columns, for a symmetric cost."""
        return self if axis else Gibbs(self.g, self.f, self.epsilon, self.b, self.a)

    def weigh(self, vector: Array, axis: int) -> Array:
        """Returns `vector` times the weights of the side that `axis` sums over."""
        return along(self.b if axis else self.a, vector) * vector


def allowed(cost: Array, ceiling: Array | float = FORBIDDEN) -> Array:
    """Returns `cost` with 0 at forbidden pairs, or from `ceiling` up, to multiply a plan by."""
    return jnp.where(cost >= ceiling, 0, cost)


def kernel_times_cost(kernel: Array, cost: Array) -> Array:
    """Returns `kernel * cost`, kept finite at the huge costs of points without weight."""
    product = kernel * allowed(cost)
    most = FORBIDDEN if product.dtype == jnp.float32 else FORBIDDEN**8  # float64 has the room
    return jnp.where(product > most, most, product)


def support_only(cost: Array) -> Array:
    """Returns 0 at allowed pairs and inf at forbidden ones."""
    return jnp.where(cost >= FORBIDDEN, jnp.inf, jnp.zeros_like(cost))


class Products(NamedTuple):
    """The two products of a sweep."""

    rows: Array
    columns: Array
    skipped: Array | float = 0.0  # a bound on the marginal error from the terms that were left out
    extra: Any = None  # whatever else the pass gives, for sweeps that know of it


class Operator(abc.ABC):
    """A kernel at fixed potentials, ready for many products."""

    @abc.abstractmethod
    def apply(self, vector: Array, axis: int) -> Array:
        """Returns `K @ (b * vector)` for `axis=1`, and `(a * vector) @ K` for `axis=0`."""

    def round_trip(self, vector: Array, respond: Respond, given: Array) -> Products:
        """Returns `rows = apply(vector, 1)` and `apply(respond(rows, given), 0)`."""
        rows = self.apply(vector, 1)
        return Products(rows, self.apply(respond(rows, given), 0))

    def sweep(self, v: Array, respond: Respond, given: Array) -> Products:
        """Returns `round_trip` for positive scalings. A sum that has lost its digits is 0."""
        return self.round_trip(v, respond, given)

    def preconditioner(self, marginals: Pair, power: Array) -> Callable[..., Array] | None:
        """Returns an approximate inverse of the system in `linear`, if it has a cheap one."""
        return None


class Kernel(abc.ABC):
    """A cost as the solvers see it: `shape`, `apply`, `softmin`, `minimum` and `rows`.

    The other members have defaults, which are right for any cost but may be slow.
    """

    has_gaps: ClassVar[bool] = False  # it stores a list of pairs, and forbids the others
    is_symmetric: ClassVar[bool] = False  # the cost is known to equal its transpose
    may_materialise: ClassVar[bool] = True  # `dense` may be called if the kernel is small

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(n, m)."""

    @abc.abstractmethod
    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        """Returns one differentiable product, as `Operator.apply`, without storing the kernel.

        `vector` may have columns. With `times_cost`, the product is with `K * C`.
        """

    @abc.abstractmethod
    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        """Returns `-epsilon * log sum exp((potential - C) / epsilon)`, safe at any scale.

        A potential of -inf leaves its point out. An empty sum gives at least `FORBIDDEN / 2`.
        """

    @abc.abstractmethod
    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        """Returns `min(C - potential)`. With `support`, every allowed pair costs 0."""

    @abc.abstractmethod
    def rows(self, indices: Array) -> Array:
        """Returns some rows of the cost that the kernel exponentiates."""

    def absorb(self, at: Gibbs) -> Operator:
        """Returns the kernel at `at`, stored if that makes products faster."""
        return Lazy(self, at)

    def matrix(self) -> Array:
        """Returns all `rows`."""
        return self.rows(jnp.arange(self.shape[0]))

    def dense(self, at: Gibbs) -> Array:
        """Returns the n x m kernel at `at`, times the weights of both sides."""
        return at.a[:, None] * (gibbs(at.f[:, None], at.g, self.matrix(), at.epsilon) * at.b)

    def probe(self, a: Array | None, b: Array | None) -> Array:
        """Returns a few entries from all over the cost, to judge its scale without a pass.

        Points whose weight is 0 may hold any value, so they are left out. None leaves none out.
        """
        return self.rows(jnp.zeros(1, jnp.int32))

    def looks_symmetric(self, probe: Array) -> Array | None:
        """Returns whether the cost seems to equal its transpose, or None if it cannot."""
        return None

    def frozen(self) -> Self:
        """Returns this kernel for work that is not differentiated."""
        return lax.stop_gradient(self)

    @property
    def footprint(self) -> int:
        """How many numbers an absorbed kernel holds."""
        return self.shape[0] * self.shape[1]

    @property
    def work(self) -> int:
        """How many terms a product sums."""
        return self.footprint

    def costs_by_axis(self) -> tuple[Array, ...]:
        """Returns the cost along each axis of a grid if it is their sum, and else nothing."""
        return ()


class CostKernel(Kernel):
    """The kernel of a user's cost, with the statistics that defaults and bounds take from it."""

    @abc.abstractmethod
    def spread(self, rows: Array, columns: Array, ceiling: Array | float) -> Array:
        """Returns the standard deviation of the costs below `ceiling`, under these weights."""

    @abc.abstractmethod
    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> Pair:
        """Returns the cost of the plan `outer(u, v)` on allowed pairs, and its forbidden mass.

        With a `ceiling`, the cost is `|C|`, and a pair at or above it counts as forbidden.
        """

    def octaves(self, rows: Array, columns: Array, unit: Array) -> Array:
        """Returns `octaves_of` the costs between the masked points; 0 if none can be a penalty."""
        return jnp.int32(0)

    def has_nan(self) -> Array:
        """Returns whether an entry is NaN or -inf: any stored entry, or else a probed one."""
        return jnp.any(~(self.probe(None, None) > -jnp.inf))


@pytree
class Lazy(Operator):
    """An operator that evaluates its kernel anew in each product."""

    kernel: Kernel
    at: Gibbs

    def apply(self, vector: Array, axis: int) -> Array:
        return self.kernel.apply(self.at, vector, axis)
