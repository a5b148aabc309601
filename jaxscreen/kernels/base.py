"""The protocol between costs and solvers.

Throughout, `axis` names the axis of the n x m cost that is summed over: `axis=1` takes an
m-vector to an n-vector, and `axis=0` goes the other way.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.kernels.exponential import exp_ratio, underflow
from jaxscreen.numerics.floats import FORBIDDEN, along, limits, pytree, safe_log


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

    def weigh(self, vector: Array, axis: int) -> Array:
        """`vector` times the weights of the side that `axis` sums over."""
        return along(self.b if axis else self.a, vector) * vector


@jax.jit
def gibbs(f: Array, g: Array, cost: Array, epsilon: Array) -> Array:
    """`exp((f + g - cost) / epsilon)`, capped, with zero derivatives at forbidden pairs.

    Every kernel entry goes through this one expression, so a plan has the same rounding as
    the matrix that the loop scaled. Adding `f + g` first cancels their common shift exactly.
    """
    unit, gain = lax.stop_gradient(epsilon), (f + g) - cost
    least, most = underflow(gain) * unit, limits(gain).cap * unit
    # On a CPU each of these is one instruction, where `minimum` and `maximum` take several.
    gain = jnp.where(gain < least, least, gain)
    return exp_ratio(jnp.where(gain > most, most, gain), epsilon)


def allowed(cost: Array) -> Array:
    """`cost` with 0 at forbidden pairs, to multiply a plan by."""
    return jnp.where(cost >= FORBIDDEN, 0, cost)


def support_only(cost: Array) -> Array:
    """0 at allowed pairs and inf at forbidden ones."""
    return jnp.where(cost >= FORBIDDEN, jnp.inf, jnp.zeros_like(cost))


Onward = Callable[[Array], tuple[Array, Array | float]]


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

    def sweep(self, v: Array, base: Array, tau: Array) -> tuple[Array, Onward]:
        """`log_apply(v, 1)`, and a function that finishes the sweep from the rows' answer u.

        That function gives `log_apply(u, 0)` and a bound on the mass that both products left out.
        u is `(base - log_sums) / (1 + tau)` plus a constant, so an operator can work ahead.
        """
        return self.log_apply(v, 1), lambda u: (self.log_apply(u, 0), 0.0)


class Kernel(abc.ABC):
    """A cost as solvers see it."""

    truncates: ClassVar[bool] = False  # the loop leaves points without weight to be solved later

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

    @abc.abstractmethod
    def probe(self) -> Array:
        """A few entries from all over the cost, to judge its scale without a pass."""

    @abc.abstractmethod
    def spread(self, rows: Array, columns: Array) -> Array:
        """The standard deviation of the allowed costs between the masked points."""

    @property
    def footprint(self) -> int:
        """How many numbers an absorbed kernel holds."""
        return self.shape[0] * self.shape[1]

    def schedule_share(self, relaxed: Array | bool) -> Array | float:
        """The share of the usual first epsilon at which a cold start should begin."""
        return 1.0

    def dense(self, at: Gibbs) -> Array:
        """The n x m kernel at `at`, times the weights of both sides."""
        return at.a[:, None] * (gibbs(at.f[:, None], at.g, self.matrix(), at.epsilon) * at.b)

    def frozen(self) -> Self:
        """This kernel for work that is not differentiated."""
        return lax.stop_gradient(self)

    def has_nan(self) -> Array:
        """Whether an entry is NaN or -inf: any entry of a stored cost, a probed one otherwise."""
        return jnp.any(~(self.probe() > -jnp.inf))

    def outer_cost(self, u: Array, v: Array, magnitude: bool = False) -> tuple[Array, Array]:
        """For the plan `outer(u, v)`: its cost on allowed pairs, and its mass on forbidden ones.

        With `magnitude`, the cost is `|C|`.
        """
        raise NotImplementedError

    def looks_symmetric(self) -> Array:
        """Whether the cost seems to equal its transpose. Only speed may depend on the answer."""
        return jnp.zeros((), bool)

    def reachable(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Rows and columns that may have an allowed pair, if that is cheap to know."""
        return jnp.ones(a.shape, bool), jnp.ones(b.shape, bool)

    def absorb(self, at: Gibbs) -> Operator:
        """The kernel at `at`, stored if that makes products faster."""
        return Lazy(self, at)


@pytree
class Lazy(Operator):
    """An operator that evaluates its kernel anew in each product."""

    kernel: Kernel
    at: Gibbs

    def apply(self, vector: Array, axis: int) -> Array:
        return self.kernel.apply(self.at, vector, axis)


def scattered(*sizes: int) -> list[np.ndarray]:
    """Fixed, well-mixed indices into an array of the given shape, one array per axis."""
    count = min(512, max(64, int(np.prod(sizes, dtype=float)) // 64))
    steps = np.sqrt([2.0, 3.0])
    return [
        (np.arange(count) * step % 1 * size).astype(np.int32)
        for step, size in zip(steps, sizes, strict=False)
    ]
