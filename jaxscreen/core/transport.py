"""The entropic problem in the normal form that the iteration solves.

The iteration looks for a plan of mass 1,

    P[i, j] = alpha[i] * beta[j] * exp((f[i] + g[j] - C[i, j]) / epsilon + log_u[i] + log_v[j]),

where alpha and beta are the weights scaled to sum to 1. Keeping the absorbed potentials (f, g)
apart from the log-scalings resolves the plan far below the rounding of `f / epsilon`.

Its rows are optimal when they are proportional to `alpha * exp(-(f + epsilon * log_u) / rho)`, and
its columns likewise. The true mass and a constant on each potential then have a closed form, so
they are never iterated. Iterating them is what makes unbalanced Sinkhorn slow when rho >> epsilon
(Sejourne, Vialard and Peyre, 2022), and what loses a plan whose mass underflows.

The entropy regulariser is the KL regulariser with weights `a ** (1 / (1 + epsilon / rho))`.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.kernel import Gibbs, Kernel
from jaxscreen.numerics.floats import Pair, below_overflow, limits, safe_divide, safe_log
from jaxscreen.numerics.means import log_mean_exp, power_mean
from jaxscreen.numerics.sums import total, totals, weighted_sum
from jaxscreen.numerics.trees import pytree, static

# The potential, in units of rho, of a relaxed point that has no allowed pair.
_UNREACHABLE = 60.0

Mask = Array | None  # None stands for all points


class Absorbed(NamedTuple):
    """The potentials in the kernel, and which rows and columns are reachable."""

    f: Array
    g: Array
    reachable: tuple[Mask, Mask] = (None, None)


class Response(NamedTuple):
    """The log-scalings that give one side its target, with mass 1."""

    log_scalings: Array  # `(base - log_sums) / (1 + tau) + constant`
    constant: Array
    dual: Array
    log_target: Array


class Condition(NamedTuple):
    """A marginal must be proportional to `weights * exp(base - tau * log_scalings)`.

    `weights * exp(base)` sums to 1, and `tau` is `epsilon / rho`, or None if it is always 0.
    """

    weights: Array
    base: Array
    tau: Array | None

    def dual(self, x: Array) -> Array:
        """Returns this side's part of the dual value at log-scalings `x`, in units of epsilon."""
        if self.tau is None:
            return weighted_sum(x, self.weights * jnp.exp(self.base))
        return -power_mean(-x, self.weights, self.tau, self.base)

    def log_target(self, x: Array, dual: Array | None = None) -> Array:
        """Returns the logarithm of the wanted marginal over `weights`. `dual` may be known."""
        if self.tau is None:
            return self.base
        if dual is not None:
            return self.base - self.tau * (x - dual)
        logs = self.base - self.tau * x
        return logs - log_mean_exp(logs, self.weights)

    def weighted(self, log_target: Array) -> Array:
        """Returns the marginal that a `log_target` stands for."""
        return self.weights * jnp.exp(below_overflow(log_target))

    def target(self, x: Array) -> Array:
        """Returns the wanted marginal."""
        return self.weighted(self.log_target(x))

    def update(self, x: Array, log_sums: Array, log_target: Array) -> Array:
        """Returns the next log-scalings, given the kernel sums and the `log_target` at `x`."""
        if self.tau is None:
            return log_target - log_sums
        return (log_target + self.tau * x - log_sums) / (1 + self.tau)

    def solve(self, log_sums: Array) -> Response:
        """Returns the log-scalings that meet the condition, given the kernel sums."""
        x = self.base - log_sums
        if self.tau is None:
            return Response(x, jnp.zeros((), x.dtype), self.dual(x), self.base)
        power = self.tau / (1 + self.tau)
        dual = self._replace(tau=power).dual(x)
        constant = power * dual
        log_target = self.base - power * (x - dual)
        return Response(x / (1 + self.tau) + constant, constant, dual, log_target)


class Marginal(NamedTuple):
    """One side of a problem."""

    weights: Array
    shares: Array  # alpha or beta
    mass: Array
    inverse_rho: Array | None = None
    offset: Array | float = 0.0  # each point's cost, less that in the kernel
    log_tilt: Array | float = 0.0  # of the regulariser's reference weights over `weights`
    log_growth: Array | float = 0.0  # of their mass over `mass`

    @classmethod
    def of(cls, weights: Array) -> "Marginal":
        """Returns the side that must have exactly these weights."""
        mass = total(weights)
        return cls(weights, weights / mass, mass)

    def tilted(self, epsilon: Array) -> "Marginal":
        """Returns this marginal with the reference weights of the entropy regulariser."""
        if self.inverse_rho is None:
            return self
        tau = epsilon * self.inverse_rho
        power = jnp.where(tau < 1, tau / (1 + tau), 1 - 1 / (1 + tau))
        logs = -safe_log(self.weights, 0.0)
        growth = power * power_mean(logs, self.shares, power)
        shares = self.shares * jnp.exp(power * logs - growth)
        return self._replace(shares=shares, log_tilt=power * logs, log_growth=growth)

    @property
    def pinned(self) -> Array | bool:
        """Whether this marginal must equal its weights, as it does at an infinite rho."""
        return self.inverse_rho is None or self.inverse_rho == 0

    def restricted(self, reachable: Mask) -> Pair:
        """Returns the shares of the reachable points, and the logarithm of their sum."""
        if reachable is None:
            return self.shares, jnp.zeros_like(self.mass)
        shares = jnp.where(reachable, self.shares, 0)
        kept, dead = totals(shares, jnp.where(reachable, 0, self.shares))
        # The derivative of `dead / kept` would overflow when almost nothing is kept.
        return shares, -jnp.log1p(dead * jnp.exp(-safe_log(kept, limits(kept).low)))

    def condition(self, potential: Array | float, reachable: Mask, epsilon: Array) -> Condition:
        """Returns the condition at an absorbed potential."""
        shares, log_kept = self.restricted(reachable)
        if self.inverse_rho is None:
            return Condition(shares, -log_kept, None)
        base = -self.inverse_rho * (potential + self.offset + 0 * shares)
        log_mass = lax.stop_gradient(log_mean_exp(base, shares))  # no target depends on it
        return Condition(shares, base - log_mass, epsilon * self.inverse_rho)

    def soft_mean(self, potential: Array, reachable: Mask) -> Array:
        """Returns `-rho * log` of the mean of `exp(-potential / rho)` over the reachable points."""
        shares, log_kept = self.restricted(reachable)
        return Condition(shares, -log_kept, self.inverse_rho).dual(potential + self.offset)


class Optimum(NamedTuple):
    """What follows in closed form from a plan of mass 1.

    The true plan is `a x b * exp((f + g - C) / epsilon)` on the kernel's cost. It is also the
    absorbed kernel times `a x b * exp(log_scalings)`, which keeps more digits.
    """

    potentials: Pair
    log_scalings: Pair
    mass: Array


@pytree
class Transport:
    """An entropic transport problem on the cost `kernel + offsets`."""

    kernel: Kernel
    rows: Marginal
    columns: Marginal
    epsilon: Array
    entropy: bool = static(default=False)
    finite: bool = static(default=False)  # it is known that no pair is forbidden
    uniform: bool = static(default=False)  # it is known that each side has equal weights of mass 1
    symmetric: bool = static(default=False)  # it is a measure against itself, as in `symmetric.py`

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        rows: Marginal,
        columns: Marginal,
        epsilon: Array,
        rho: Array | None = None,
        entropy: bool = False,
        offsets: Pair | None = None,
        finite: bool = False,
        uniform: bool = False,
    ) -> "Transport":
        """Returns the problem. `rho` is None or holds one value per side."""

        def marginal(k: int, side: Marginal) -> Marginal:
            inverse_rho = None if rho is None else 1 / rho[k]
            side = side._replace(inverse_rho=inverse_rho, offset=offsets[k] if offsets else 0.0)
            return side.tilted(epsilon) if entropy else side

        sides = marginal(0, rows), marginal(1, columns)
        return cls(kernel, *sides, epsilon, entropy, finite, uniform)

    @property
    def sides(self) -> tuple[Marginal, Marginal]:
        return self.rows, self.columns

    @property
    def weights(self) -> Pair:
        return self.rows.weights, self.columns.weights

    @property
    def relaxed(self) -> Array | bool:
        """Whether either marginal may differ from its weights."""
        if self.rows.inverse_rho is None:
            return False
        return ~jnp.logical_and(self.rows.pinned, self.columns.pinned)

    @property
    def has_equal_marginals(self) -> bool:
        """Whether all points of a side are known to get the same mass, so that none is light."""
        return self.uniform and self.finite and self.rows.inverse_rho is None

    def frozen(self) -> "Transport":
        """Returns this problem for work that is not differentiated."""
        return replace(lax.stop_gradient(self), kernel=self.kernel.frozen())

    def raised_to(self, epsilon: Array) -> "Transport":
        """Returns this problem at the epsilon at which its solve ended, if that is higher."""
        return replace(self, epsilon=jnp.where(epsilon > self.epsilon, epsilon, self.epsilon))

    def probe(self) -> Array:
        """Returns a few costs between points with weight."""
        return self.kernel.probe(*(None if self.uniform else x.shares for x in self.sides))

    def absorbed(self, f: Array, g: Array) -> Absorbed:
        """Returns potentials of the normal form, with every point taken to be reachable."""
        n, m = self.kernel.shape
        reachable = (None, None) if self.finite else (jnp.ones(n, bool), jnp.ones(m, bool))
        return Absorbed(jnp.broadcast_to(f, n), jnp.broadcast_to(g, m), reachable)

    def gibbs(self, absorbed: Absorbed) -> Gibbs:
        """Returns what defines the kernel at these potentials."""
        return Gibbs(absorbed.f, absorbed.g, self.epsilon, self.rows.shares, self.columns.shares)

    def conditions(self, absorbed: Absorbed) -> tuple[Condition, Condition]:
        """Returns what optimality asks of the rows and of the columns, at these potentials."""
        rows = self.rows.condition(absorbed.f, absorbed.reachable[0], self.epsilon)
        return rows, self.columns.condition(absorbed.g, absorbed.reachable[1], self.epsilon)

    def targets(self, absorbed: Absorbed, scalings: Pair) -> Pair:
        """Returns the marginals that optimality asks for."""
        rows, columns = self.conditions(absorbed)
        return rows.target(scalings[0]), columns.target(scalings[1])

    def unreachable_mass(self, absorbed: Absorbed) -> Array | float:
        """Returns the marginal error that comes from pinned points without an allowed pair."""
        if self.finite:
            return 0.0
        rows = self.rows.restricted(absorbed.reachable[0])[1] * self.rows.pinned
        columns = self.columns.restricted(absorbed.reachable[1])[1] * self.columns.pinned
        return -jnp.expm1(jnp.minimum(rows, columns)) * jnp.where(self.relaxed, 1, 2)

    def optimum(self, absorbed: Absorbed, scalings: Pair) -> Optimum:
        """Returns the true mass and potentials, from a plan of mass 1.

        The true potentials differ from the normal form's by a constant on each side. The sum of the
        two constants sets the plan's mass. Their difference, `2 * shift`, leaves the plan alone. In
        a balanced problem it is chosen so that `<a, f> = <b, g>`. With rho, both follow from the
        condition that each side's wanted marginal has the plan's mass.
        """
        rows, columns = self.sides
        epsilon = self.epsilon
        f = absorbed.f + epsilon * scalings[0]
        g = absorbed.g + epsilon * scalings[1]
        row_mean = rows.soft_mean(f, absorbed.reachable[0])
        column_mean = columns.soft_mean(g, absorbed.reachable[1])
        row_kept = rows.restricted(absorbed.reachable[0])[1]
        column_kept = columns.restricted(absorbed.reachable[1])[1]
        log_b = jnp.log(columns.mass) + columns.log_growth
        change = jnp.minimum(row_kept, column_kept)  # the logarithm of the plan's mass over `a`'s
        shift = (column_mean - row_mean) / 2
        if rows.inverse_rho is not None and columns.inverse_rho is not None:
            gap = log_mass_ratio(rows, columns)
            gap += (rows.log_growth + row_kept) - (columns.log_growth + column_kept)
            both = row_mean + column_mean - epsilon * (log_b - row_kept)
            other = columns.inverse_rho * (1 + epsilon * rows.inverse_rho)
            rate = jnp.where(self.relaxed, rows.inverse_rho + other, 1)
            own = columns.inverse_rho / rate * both + gap / rate  # the soft mean of the true f
            change = jnp.where(self.relaxed, row_kept - rows.inverse_rho * own, change)
            shift = jnp.where(self.relaxed, own - row_mean - epsilon * (change - log_b) / 2, shift)
        row_lift, column_lift = ((change - log_b) / 2 + side.log_tilt for side in self.sides)
        f = self._finite(rows, f + epsilon * row_lift + shift, absorbed.reachable[0])
        g = self._finite(columns, g + epsilon * column_lift - shift, absorbed.reachable[1])
        mass = rows.mass * jnp.exp(rows.log_growth + change)
        return Optimum((f, g), (scalings[0] + row_lift, scalings[1] + column_lift), mass)

    def _finite(self, side: Marginal, potential: Array, reachable: Mask) -> Array:
        """Returns `potential`, with one that asks for no mass at relaxed points without a pair."""
        if side.inverse_rho is None or reachable is None:
            return potential
        far = _UNREACHABLE * safe_divide(jnp.ones_like(side.inverse_rho), side.inverse_rho)
        far -= self.entropy * self.epsilon * safe_log(side.weights, 0.0)
        return jnp.where(reachable, potential, far)

    def normal_potentials(self, f: Array, g: Array) -> Pair:
        """Returns true potentials less the offsets and constants that the normal form omits."""

        def normal(potential: Array, side: Marginal) -> Array:
            constant = side.log_tilt - side.log_growth - jnp.log(side.mass) / 2
            return potential - side.offset - self.epsilon * constant

        f, g = map(normal, (f, g), self.sides)
        shift = (weighted_sum(g, self.columns.shares) - weighted_sum(f, self.rows.shares)) / 2
        return f + shift, g - shift


def log_mass_ratio(first: Marginal, second: Marginal) -> Array:
    """Returns 0 for masses that differ only by rounding, which a large rho would magnify."""
    gap = jnp.log(first.mass / second.mass)
    return gap - lax.stop_gradient(gap * (jnp.abs(gap) < 8 * limits(gap).rounding))


def blocks_of(problem: Transport) -> Blocks:
    """Returns the kernel of a problem that was validated on one which gives rows and entries."""
    assert isinstance(problem.kernel, Blocks)
    return problem.kernel
