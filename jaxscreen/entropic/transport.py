"""The entropic problem in the normal form that the loop solves.

The plan is `mass * alpha_i * beta_j * exp((f_i + g_j - C_ij) / epsilon + u_i + v_j)`, where
`alpha` and `beta` sum to 1, `(f, g)` is the anchor and `(u, v)` are log-scalings. Keeping
the two apart resolves the plan far below the rounding of `f / epsilon`.

With `tau = epsilon / rho`, the rows are optimal when they sum to
`mass * alpha * exp(offset - tau * (f / epsilon + u + t))`, and the columns likewise with
`-t`. The translation `t` leaves the plan unchanged and has a closed form, so it is never
iterated; iterating it is what makes unbalanced Sinkhorn slow when rho >> epsilon
(Sejourne, Vialard and Peyre, 2022). The entropy regulariser is the KL regulariser with
weights `a ** (1 / (1 + tau))`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.kernels.base import Gibbs, Kernel
from jaxscreen.numerics.floats import log_mean_exp, pytree, safe_divide, safe_log, static

Pair = tuple[Array, Array]

# The potential, in units of rho, of a relaxed point that has no allowed pair.
_UNREACHABLE = 60.0


class Anchor(NamedTuple):
    """Absorbed potentials, and which points have an allowed pair."""

    f: Array
    g: Array
    live_rows: Array
    live_columns: Array


class Side(NamedTuple):
    """One marginal's condition: it must equal `weights * exp(base - tau * log_scaling)`."""

    weights: Array
    base: Array
    tau: Array

    def update(self, log_sums: Array) -> Array:
        """The log-scaling that meets the condition, given the kernel's sums."""
        return (self.base - log_sums) / (1 + self.tau)

    def log_mass(self, log_scaling: Array | float) -> Array:
        return log_mean_exp(self.base - self.tau * log_scaling, self.weights)

    def target(self, log_scaling: Array | float) -> Array:
        return self.weights * jnp.exp(jnp.minimum(self.base - self.tau * log_scaling, 80))

    def moved(self, amount: Array) -> "Side":
        return self._replace(base=self.base + amount)


def translate(
    rows: Side, columns: Side, gap: Array, damping: Array | float = 1.0
) -> tuple[Side, Side]:
    """Translate the potentials to close `gap`, the log-ratio of the two target masses.

    `damping` is how much of a change in the row targets reaches the row mass.
    """
    rate = damping * rows.tau + columns.tau
    return (
        rows.moved(-gap * safe_divide(rows.tau, rate)),
        columns.moved(gap * safe_divide(columns.tau, rate)),
    )


@pytree
class Transport:
    """An entropic transport problem. `rho` is None or holds one value per side."""

    kernel: Kernel
    a: Array
    b: Array
    epsilon: Array
    rho: Array | None = None
    entropy: bool = static(default=False)

    def tau(self, epsilon: Array | None = None) -> Array:
        epsilon = self.epsilon if epsilon is None else epsilon
        return jnp.zeros(2, epsilon.dtype) if self.rho is None else epsilon * (1 / self.rho)

    def tilts(self) -> Pair:
        """The log-ratio of the reference weights to `a` and `b`."""
        if self.rho is None or not self.entropy:
            return jnp.zeros_like(self.a), jnp.zeros_like(self.b)
        power = -self.tau() / (1 + self.tau())
        return power[0] * safe_log(self.a, 0.0), power[1] * safe_log(self.b, 0.0)

    def reference(self) -> tuple[Array, Array, Array]:
        """`alpha`, `beta`, and the logarithms of the two masses that were divided out."""
        if self.rho is None:
            mass = self.a.sum()
            return self.a / mass, self.b / mass, jnp.full(2, jnp.log(mass))
        a, b = (w * jnp.exp(tilt) for w, tilt in zip((self.a, self.b), self.tilts(), strict=True))
        return a / a.sum(), b / b.sum(), jnp.log(jnp.stack([a.sum(), b.sum()]))

    @property
    def mass(self) -> Array:
        return jnp.exp(jnp.mean(self.reference()[2]))

    @property
    def unit(self) -> Array:
        """The mass beside which a relaxed plan can be negligible."""
        return jnp.minimum(self.mass, jnp.maximum(self.a.sum(), self.b.sum()))

    def gibbs(self, anchor: Anchor, epsilon: Array | None = None) -> Gibbs:
        alpha, beta, _ = self.reference()
        return Gibbs(anchor.f, anchor.g, self.epsilon if epsilon is None else epsilon, alpha, beta)

    def sides(self, anchor: Anchor, epsilon: Array | None = None) -> tuple[Side, Side]:
        """Both conditions at `anchor`, without translation. Unreachable points get no weight."""
        alpha, beta, log_masses = self.reference()
        epsilon = self.epsilon if epsilon is None else epsilon
        tau, log_mass = self.tau(epsilon), jnp.mean(log_masses)
        offset = log_masses - log_mass + tau * log_mass / 2
        alpha, beta = alpha * anchor.live_rows, beta * anchor.live_columns
        # Two pinned marginals must keep equal masses when points drop out.
        kept = safe_log(jnp.stack([alpha.sum(), beta.sum()]), 0.0)
        offset = jnp.where(jnp.all(tau == 0), jnp.min(kept) - kept, offset)
        return (
            Side(alpha, offset[0] - tau[0] / epsilon * anchor.f, tau[0]),
            Side(beta, offset[1] - tau[1] / epsilon * anchor.g, tau[1]),
        )

    def targets(self, anchor: Anchor, scalings: Pair) -> Pair:
        """The marginals that the optimality conditions ask of the plan."""
        if self.rho is None:
            return self.a, self.b
        rows, columns = self.sides(anchor)
        u, v = scalings
        rows, columns = translate(rows, columns, rows.log_mass(u) - columns.log_mass(v))
        return (
            jnp.where(rows.tau == 0, self.a, self.mass * rows.target(u)),
            jnp.where(columns.tau == 0, self.b, self.mass * columns.target(v)),
        )

    def _shifts(self) -> Pair:
        """What separates the public potentials from those of the normal form."""
        shift = -jnp.mean(self.reference()[2]) / 2
        row_tilt, column_tilt = self.tilts()
        return self.epsilon * (shift + row_tilt), self.epsilon * (shift + column_tilt)

    def plan_potentials(self, anchor: Anchor, scalings: Pair) -> Pair:
        """Potentials with `P = a x b * exp((f + g - C) / epsilon)`, before any translation."""
        (u, v), (row_shift, column_shift) = scalings, self._shifts()
        return anchor.f + (self.epsilon * u + row_shift), anchor.g + (
            self.epsilon * v + column_shift
        )

    def potentials(self, anchor: Anchor, scalings: Pair) -> Pair:
        """The optimal potentials. Balanced ones are shifted so that `<a, f> = <b, g>`."""
        f, g = self.plan_potentials(anchor, scalings)
        t = (jnp.sum(self.b / self.b.sum() * g) - jnp.sum(self.a / self.a.sum() * f)) / 2
        if self.rho is None:
            return f + t, g - t
        rows, columns = self.sides(anchor)
        rate = jnp.sum(1 / self.rho)
        gap = rows.log_mass(scalings[0]) - columns.log_mass(scalings[1])
        t = jnp.where(rate > 0, safe_divide(gap, rate), t)
        far = list(_UNREACHABLE * jnp.where(jnp.isinf(self.rho), 0, self.rho))
        if self.entropy:
            far = [
                x - self.epsilon * safe_log(w, 0.0)
                for x, w in zip(far, (self.a, self.b), strict=True)
            ]
        f, g = (
            jnp.where(anchor.live_rows, f + t, far[0]),
            jnp.where(anchor.live_columns, g - t, far[1]),
        )
        return f, g

    def anchor(self, f: Array, g: Array) -> Anchor:
        """An anchor at potentials of the normal form."""
        n, m = self.kernel.shape
        return Anchor(
            jnp.broadcast_to(f, n), jnp.broadcast_to(g, m), *self.kernel.reachable(self.a, self.b)
        )

    def warm_anchor(self, f: Array, g: Array) -> Anchor:
        """An anchor at public potentials, with their common shift removed."""
        (alpha, beta, _), (row_shift, column_shift) = self.reference(), self._shifts()
        t = (jnp.sum(beta * g) - jnp.sum(alpha * f)) / 2
        return self.anchor(f + t - row_shift, g - t - column_shift)
