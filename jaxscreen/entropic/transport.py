"""The entropic problem in the normal form that the loop solves.

The loop looks for a plan of mass 1, `alpha_i * beta_j * exp((f_i + g_j - C_ij) / epsilon + u_i +
v_j)`, where `alpha` and `beta` sum to 1, `(f, g)` is the anchor and `(u, v)` are log-scalings.
Keeping the two apart resolves the plan far below the rounding of `f / epsilon`.

Its rows are optimal when they are proportional to `alpha * exp(-(f + epsilon * u) / rho)`, and its
columns likewise. The true mass and a constant on each potential then have a closed form, so they
are never iterated. Iterating them is what makes unbalanced Sinkhorn slow when rho >> epsilon
(Sejourne, Vialard and Peyre, 2022), and what loses a plan whose mass underflows.

The entropy regulariser is the KL regulariser with weights `a ** (1 / (1 + epsilon / rho))`.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.fixed_point.derivative import with_derivative
from jaxscreen.kernels.base import Gibbs, Kernel
from jaxscreen.kernels.blocks import Blocks
from jaxscreen.numerics.floats import Pair, below_overflow, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import log_mean_exp, power_mean, total, totals, weighted_sum
from jaxscreen.numerics.trees import pytree, static

# The potential, in units of rho, of a relaxed point that has no allowed pair.
_UNREACHABLE = 60.0


class Reach(NamedTuple):
    """Which points of one side have an allowed pair."""

    live: Array
    log_kept: Array  # of the share of the mass that they hold

    @classmethod
    def of(cls, live: Array | None, shares: Array) -> "Reach":
        """None stands for all points."""
        if live is None:
            return cls(jnp.ones(shares.shape, bool), jnp.zeros((), shares.dtype))
        kept, dead = totals(jnp.where(live, shares, 0), jnp.where(live, 0, shares))
        log_kept = jnp.where(
            dead < 0.5, jnp.log1p(-jnp.minimum(dead, 0.5)), safe_log(kept, limits(kept).low)
        )
        return cls(live, log_kept)


def _reach_of(shares: Array, live: Array) -> Array:
    return Reach.of(live, shares).log_kept


class Anchor(NamedTuple):
    """Absorbed potentials, and which points have an allowed pair."""

    f: Array
    g: Array
    rows: Reach
    columns: Reach
    symmetric: Array | None = None  # both sides are the same, so their scalings are averaged


class Condition(NamedTuple):
    """A marginal must be proportional to `weights * exp(base - tau * log_scalings)`.

    `weights * exp(base)` sums to 1, and `tau` is `epsilon / rho`, or None if it is always 0.
    """

    weights: Array
    base: Array
    tau: Array | None

    def level(self, x: Array) -> Array:
        """This side's part of the dual value at log-scalings `x`, in units of epsilon."""
        return -power_mean(-x, self.weights, self.tau, self.base)

    def exponent(self, x: Array) -> Array:
        """The logarithm of the wanted marginal over `weights`, given the log-scalings."""
        return self.base if self.tau is None else self.base - self.tau * (x - self.level(x))

    def target(self, x: Array) -> Array:
        """The wanted marginal."""
        return self.weights * jnp.exp(below_overflow(self.exponent(x)))

    def step(self, x: Array, log_sums: Array) -> Array:
        """Log-scalings that meet the condition, given the kernel's sums and the last ones."""
        if self.tau is None:
            return self.base - log_sums
        return (self.base + self.tau * self.level(x) - log_sums) / (1 + self.tau)

    def best(self, log_sums: Array) -> Pair:
        """The log-scalings that meet the condition with mass 1, and their `level`."""
        x = self.base - log_sums
        if self.tau is None:
            return x, self.level(x)
        power = self.tau / (1 + self.tau)
        level = self._replace(tau=power).level(x)
        return x / (1 + self.tau) + power * level, level


class Side(NamedTuple):
    """One marginal of a problem."""

    weights: Array
    shares: Array  # alpha or beta
    log_tilt: Array | float  # of the reference weights over `weights`
    log_growth: Array | float  # of the reference mass over `mass`
    mass: Array
    softness: Array | None  # 1 / rho
    offset: Array | float  # what the cost has for each point beyond the kernel's

    @classmethod
    def of(
        cls, weights: Array, epsilon: Array, rho: Array | None, entropy: bool, offset: Array | float
    ) -> "Side":
        mass, softness = total(weights), None if rho is None else 1 / rho
        side = cls(weights, weights / mass, 0.0, 0.0, mass, softness, offset)
        if softness is None or not entropy:
            return side
        power, logs = 1 - 1 / (1 + epsilon * softness), -safe_log(weights, 0.0)
        power = jnp.where(power < 0.5, epsilon * softness / (1 + epsilon * softness), power)
        growth = power * power_mean(logs, side.shares, power)
        shares = side.shares * jnp.exp(power * logs - growth)
        return side._replace(shares=shares, log_tilt=power * logs, log_growth=growth)

    @property
    def pinned(self) -> Array | bool:
        return self.softness is None or self.softness == 0

    def condition(self, potential: Array, reach: Reach, epsilon: Array) -> Condition:
        """The condition at an anchor. Points without an allowed pair get no weight."""
        weights = jnp.where(reach.live, self.shares, 0)
        if self.softness is None:
            return Condition(weights, -reach.log_kept, None)
        base = -self.softness * (potential + self.offset)
        return Condition(weights, base - log_mean_exp(base, weights), epsilon * self.softness)

    def soft_mean(self, potential: Array, reach: Reach) -> Array:
        """`-rho * log` of the mean of `exp(-potential / rho)` over the live points."""
        weights = jnp.where(reach.live, self.shares, 0)
        return -power_mean(-(potential + self.offset), weights, self.softness, -reach.log_kept)


class Optimum(NamedTuple):
    """What follows in closed form from a plan of mass 1.

    The true plan is `a x b * exp((f + g - C) / epsilon)` on the kernel's cost. It is also
    `a x b * exp((anchor - C) / epsilon + lifts)`, which keeps more digits.
    """

    potentials: Pair
    lifts: Pair
    mass: Array


@pytree
class Transport:
    """An entropic transport problem on the cost `kernel + offsets`."""

    kernel: Kernel
    rows: Side
    columns: Side
    epsilon: Array
    entropy: bool = static()

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        a: Array,
        b: Array,
        epsilon: Array,
        rho: Array | None = None,
        entropy: bool = False,
        offsets: Pair | None = None,
    ) -> "Transport":
        """`rho` is None or holds one value per side."""
        rows, columns = (
            Side.of(
                w, epsilon, None if rho is None else rho[k], entropy, offsets[k] if offsets else 0.0
            )
            for k, w in enumerate((a, b))
        )
        return cls(kernel, rows, columns, epsilon, entropy)

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.rows, self.columns

    @property
    def weights(self) -> Pair:
        return self.rows.weights, self.columns.weights

    @property
    def relaxed(self) -> Array | bool:
        return jnp.logical_not(self.rows.pinned & self.columns.pinned)

    def frozen(self) -> "Transport":
        """This problem for work that is not differentiated."""
        return replace(lax.stop_gradient(self), kernel=self.kernel.frozen())

    def gibbs(self, anchor: Anchor, epsilon: Array | None = None) -> Gibbs:
        epsilon = self.epsilon if epsilon is None else epsilon
        return Gibbs(anchor.f, anchor.g, epsilon, self.rows.shares, self.columns.shares)

    def conditions(self, anchor: Anchor, epsilon: Array) -> tuple[Condition, Condition]:
        return (
            self.rows.condition(anchor.f, anchor.rows, epsilon),
            self.columns.condition(anchor.g, anchor.columns, epsilon),
        )

    def targets(self, anchor: Anchor, scalings: Pair) -> Pair:
        """The marginals that optimality asks for."""
        rows, columns = self.conditions(anchor, self.epsilon)
        return rows.target(scalings[0]), columns.target(scalings[1])

    def stranded(self, anchor: Anchor) -> Array:
        """The marginal error that comes from pinned points without an allowed pair."""
        rows = anchor.rows.log_kept * self.rows.pinned
        columns = anchor.columns.log_kept * self.columns.pinned
        return -jnp.expm1(jnp.minimum(rows, columns)) * jnp.where(self.relaxed, 1, 2)

    def following(self, anchor: Anchor) -> Anchor:
        """`anchor`, with the mass of its live points moving with the weights."""
        rows, columns = (
            with_derivative(_reach_of, reach.log_kept, side.shares, reach.live)
            for side, reach in zip(self.sides, (anchor.rows, anchor.columns), strict=True)
        )
        return anchor._replace(
            rows=Reach(anchor.rows.live, rows), columns=Reach(anchor.columns.live, columns)
        )

    def optimum(self, anchor: Anchor, scalings: Pair) -> Optimum:
        """The mass and potentials. Balanced potentials are shifted so that `<a, f> = <b, g>`."""
        (rows, columns), epsilon = self.sides, self.epsilon
        f, g = anchor.f + epsilon * scalings[0], anchor.g + epsilon * scalings[1]
        row_mean, column_mean = rows.soft_mean(f, anchor.rows), columns.soft_mean(g, anchor.columns)
        row_kept, column_kept = anchor.rows.log_kept, anchor.columns.log_kept
        log_b = jnp.log(columns.mass) + columns.log_growth
        change = jnp.minimum(row_kept, column_kept)  # the logarithm of the plan's mass over `a`'s
        shift = (column_mean - row_mean) / 2
        if rows.softness is not None and columns.softness is not None:
            # A large rho would magnify a difference between the masses that is only rounding.
            gap = jnp.log(rows.mass / columns.mass)
            gap -= lax.stop_gradient(gap * (jnp.abs(gap) < 8 * limits(gap).rounding))
            gap += (rows.log_growth + row_kept) - (columns.log_growth + column_kept)
            both = row_mean + column_mean - epsilon * (log_b - row_kept)
            other = columns.softness * (1 + epsilon * rows.softness)
            rate = jnp.where(self.relaxed, rows.softness + other, 1)
            own = columns.softness / rate * both + gap / rate  # the soft mean of the true f
            change = jnp.where(self.relaxed, row_kept - rows.softness * own, change)
            shift = jnp.where(self.relaxed, own - row_mean - epsilon * (change - log_b) / 2, shift)
        lifts = [(change - log_b) / 2 + side.log_tilt for side in self.sides]
        return Optimum(
            (
                self._finite(rows, f + epsilon * lifts[0] + shift, anchor.rows.live),
                self._finite(columns, g + epsilon * lifts[1] - shift, anchor.columns.live),
            ),
            (scalings[0] + lifts[0], scalings[1] + lifts[1]),
            rows.mass * jnp.exp(rows.log_growth + change),
        )

    def _finite(self, side: Side, potential: Array, live: Array) -> Array:
        """`potential`, with a value that asks for no mass at relaxed points without a pair."""
        if side.softness is None:
            return potential
        far = _UNREACHABLE * safe_divide(jnp.ones_like(side.softness), side.softness)
        far -= self.entropy * self.epsilon * safe_log(side.weights, 0.0)
        return jnp.where(live, potential, far)

    def anchor(self, f: Array, g: Array) -> Anchor:
        """An anchor at potentials of the normal form."""
        n, m = self.kernel.shape
        live = self.kernel.reachable(*self.weights) or (None, None)
        rows, columns = map(Reach.of, live, (self.rows.shares, self.columns.shares))
        return Anchor(jnp.broadcast_to(f, n), jnp.broadcast_to(g, m), rows, columns)

    def normal_potentials(self, f: Array, g: Array) -> Pair:
        """True potentials, less the offsets and the constants that the normal form leaves out."""
        f, g = (
            p
            - side.offset
            - self.epsilon * (side.log_tilt - side.log_growth - jnp.log(side.mass) / 2)
            for p, side in zip((f, g), self.sides, strict=True)
        )
        shift = (weighted_sum(g, self.columns.shares) - weighted_sum(f, self.rows.shares)) / 2
        return f + shift, g - shift


def blocks_of(problem: Transport) -> Blocks:
    """The kernel of a problem that was prepared on one which gives rows and entries."""
    assert isinstance(problem.kernel, Blocks)
    return problem.kernel
