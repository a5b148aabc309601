"""The protocol between costs and solvers.

Throughout, `axis` names the axis of the n x m cost that is summed over: `axis=1` takes an
m-vector to an n-vector, and `axis=0` goes the other way.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.kernels.exponential import gibbs
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_log
from jaxscreen.numerics.sums import along
from jaxscreen.numerics.trees import pytree

if TYPE_CHECKING:
    from jaxscreen.kernels.grids.coarse import Coarsening
    from jaxscreen.kernels.rough import Rough
    from jaxscreen.kernels.sketches.model import Draw


class Gibbs(NamedTuple):
    """Potentials and weights that define `K = exp((f + g - C) / epsilon)` and how it is summed."""

    f: Array
    g: Array
    epsilon: Array
    a: Array
    b: Array

    def on_support(self) -> "Gibbs":
        """The same plan, with a zero kernel at the points without weight."""
        f, g = jnp.where(self.a > 0, self.f, -FORBIDDEN), jnp.where(self.b > 0, self.g, -FORBIDDEN)
        return self._replace(f=f, g=g)

    def facing(self, axis: int) -> "Gibbs":
        """With the side that `axis` sums over as the columns, for a symmetric cost."""
        return self if axis else Gibbs(self.g, self.f, self.epsilon, self.b, self.a)

    def weigh(self, vector: Array, axis: int) -> Array:
        """`vector` times the weights of the side that `axis` sums over."""
        return along(self.b if axis else self.a, vector) * vector


def allowed(cost: Array, ceiling: Array | float = FORBIDDEN) -> Array:
    """`cost` with 0 at forbidden pairs, or from `ceiling` up, to multiply a plan by."""
    return jnp.where(cost >= ceiling, 0, cost)


def priced(kernel: Array, cost: Array) -> Array:
    """`kernel * cost`, kept finite at the huge costs that points without weight may have."""
    product = kernel * allowed(cost)
    most = FORBIDDEN if product.dtype == jnp.float32 else FORBIDDEN**8  # float64 has the room
    return jnp.where(product > most, most, product)


def support_only(cost: Array) -> Array:
    """0 at allowed pairs and inf at forbidden ones."""
    return jnp.where(cost >= FORBIDDEN, jnp.inf, jnp.zeros_like(cost))


Onward = Callable[[Array], "tuple[Array, Array | float, Draw | None]"]


class Operator(abc.ABC):
    """A kernel at fixed potentials, prepared for many products."""

    @abc.abstractmethod
    def apply(self, vector: Array, axis: int) -> Array:
        """`K @ (b * vector)` for `axis=1`, `(a * vector) @ K` for `axis=0`."""

    def log_apply(self, log_vector: Array, axis: int) -> Array:
        """`log(apply(exp(log_vector)))`; -inf where the sum underflows."""
        return safe_log(self.apply(jnp.exp(log_vector), axis))

    def round_trip(self, vector: Array, scale: Array) -> tuple[Array, Array]:
        """`rows = apply(vector, 1)`, and `apply(scale * rows, 0)`."""
        rows = self.apply(vector, 1)
        return rows, self.apply(scale * rows, 0)

    def bounded(self, vector: Array, axis: int) -> tuple[Array, Array | None]:
        """`apply`, and a bound on what it left out of each sum; None if it leaves nothing out."""
        return self.apply(vector, axis), None

    def sweep(self, v: Array, base: Array, tau: Array | float) -> tuple[Array, Onward]:
        """`apply(exp(v), 1)`, and a function that finishes the sweep from the rows' answer u.

        That function gives `apply(exp(u), 0)`, a bound on the mass that both products left out,
        and a `sketch` of the plan at v.
        u is `(base - log(sums)) / (1 + tau)` plus a constant, so an operator can work ahead.
        A sum that may have lost more than its rounding is given as 0.
        """
        rounding = limits(v).rounding

        def sure(log_vector: Array, axis: int) -> tuple[Array, float]:
            sums, lost = self.bounded(jnp.exp(log_vector), axis)
            if lost is None:
                return sums, 0.0
            return jnp.where(lost > rounding * sums, 0, sums), 2 * rounding

        return sure(v, 1)[0], lambda u: (*sure(u, 0), None)

    def sketch(self) -> "Draw | None":
        """A sketch of the plan, if a model on it is much cheaper than a product."""
        return None


class Coarse(NamedTuple):
    """A smaller problem that resembles a kernel's."""

    kernel: "Kernel"
    epsilon: Array  # at which it should be solved
    weights: Pair
    extend: Callable[[Array, Array], Pair]  # from its potentials to the full ones


class Kernel(abc.ABC):
    """A cost as solvers see it. A new kernel needs the abstract methods; the rest is for speed."""

    truncates: ClassVar[bool] = False  # the loop leaves points without weight to be solved later
    has_gaps: ClassVar[bool] = False  # it stores a list of pairs, and forbids the others
    may_be_held: ClassVar[bool] = True  # `dense` may be called if the kernel is small
    is_exact: ClassVar[bool] = True  # its entries are those of a cost, and so never negative
    rough_stages: ClassVar[bool] = False  # `rough` is cheap to set up for each of many epsilons
    draws = False  # each sweep sketches the plan
    prices_light_points = True  # the potentials of points without mass mean something

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(n, m)."""

    @abc.abstractmethod
    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        """One differentiable product, as `Operator.apply`, without storing the kernel.

        `vector` may have columns. With `times_cost`, the product is with `K * C`.
        """

    @abc.abstractmethod
    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        """`-epsilon * log sum exp((potential - C) / epsilon)`, safe at any scale.

        A potential of -inf leaves its point out. An empty sum gives at least `FORBIDDEN / 2`.
        """

    @abc.abstractmethod
    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        """`min(C - potential)`. With `support`, every allowed pair costs 0."""

    @abc.abstractmethod
    def matrix(self) -> Array:
        """The n x m cost that the kernel exponentiates."""

    def lines(self, rows: Array) -> Array:
        """Some rows of `matrix`, without the others."""
        raise NotImplementedError

    @abc.abstractmethod
    def probe(self, a: Array, b: Array) -> Array:
        """A few entries from all over the cost, to judge its scale without a pass.

        Points whose weight is 0 may hold any value, so they are left out.
        """

    def spread(self, rows: Array, columns: Array, ceiling: Array | float) -> Array:
        """The standard deviation of the costs below `ceiling` between the masked points."""
        raise NotImplementedError

    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> Pair:
        """For the plan `outer(u, v)`: its cost on allowed pairs, and its mass on forbidden ones.

        With a `ceiling`, the cost is `|C|`, and a pair at or above it counts as forbidden.
        """
        raise NotImplementedError

    def octaves(self, rows: Array, columns: Array, unit: Array) -> Array:
        """`octaves_of` the costs between the masked points; 0 if none can be a penalty."""
        return jnp.int32(0)

    def has_nan(self) -> Array:
        """Whether an entry is NaN or -inf: any entry of a stored cost, a probed one otherwise."""
        return jnp.any(~(self.probe(*map(jnp.ones, self.shape)) > -jnp.inf))

    def dense(self, at: Gibbs) -> Array:
        """The n x m kernel at `at`, times the weights of both sides."""
        return at.a[:, None] * (gibbs(at.f[:, None], at.g, self.matrix(), at.epsilon) * at.b)

    def absorb(self, at: Gibbs) -> Operator:
        """The kernel at `at`, stored if that makes products faster."""
        return Lazy(self, at)

    def frozen(self) -> Self:
        """This kernel for work that is not differentiated."""
        return lax.stop_gradient(self)

    def within(self, tol: Array) -> Self:
        """The frozen kernel, allowed to leave out what a marginal error of `tol` has room for."""
        return self

    def coarse(self, a: Array, b: Array, epsilon: Array) -> Coarse | None:
        """A smaller problem to start from."""
        return None

    def coarser(self, epsilon: Array) -> "tuple[Kernel, Array, Coarsening] | None":
        """A coarse kernel that serves any weights, its epsilon, and the way there and back."""
        return None

    def rough(self, epsilon: Array) -> "Rough | None":
        """This kernel as plain matrix products, which a batch shares but which may lose terms."""
        return None

    def resized(self, n: int, m: int) -> Self | None:
        """This kernel cut or padded on the host, if it is of a kind that size classes serve."""
        return None

    @property
    def footprint(self) -> int:
        """How many numbers an absorbed kernel holds."""
        return self.shape[0] * self.shape[1]

    def schedule_share(self, relaxed: Array | bool) -> Array | float:
        """The share of the usual first epsilon at which a cold start should begin."""
        return 1.0

    def looks_symmetric(self, probe: Array) -> Array | None:
        """Whether the cost seems to equal its transpose, given its probe between equal weights.

        Only speed may depend on the answer.
        """
        return None

    def reachable(self, a: Array, b: Array) -> Pair | None:
        """Rows and columns that may have an allowed pair, if it is cheap to rule some out."""
        return None


@pytree
class Lazy(Operator):
    """An operator that evaluates its kernel anew in each product."""

    kernel: Kernel
    at: Gibbs

    def apply(self, vector: Array, axis: int) -> Array:
        return self.kernel.apply(self.at, vector, axis)
