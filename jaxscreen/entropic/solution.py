"""What every solver returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.entropic.plan import Plan
from jaxscreen.entropic.transport import Pair, Transport
from jaxscreen.fixed_point.status import Status
from jaxscreen.numerics.floats import limits, pytree, safe_divide, safe_log


class Screening(NamedTuple):
    """What Screenkhorn's screening test found, for weights scaled to mass 1.

    Attributes:
        rows, columns: boolean masks of the active sets I and J.
        log_threshold, log_kappa: logarithms of the paper's threshold and kappa, which stay
            finite at an epsilon where the numbers themselves leave float32.
    """

    rows: Array
    columns: Array
    log_threshold: Array
    log_kappa: Array

    @property
    def threshold(self) -> Array:
        """The scalings obey `u >= threshold / kappa` and `v >= threshold * kappa`."""
        return jnp.exp(self.log_threshold)

    @property
    def kappa(self) -> Array:
        """Unclamped rows sum to `kappa * a` and unclamped columns to `b / kappa`."""
        return jnp.exp(self.log_kappa)


class Source(NamedTuple):
    """The problem that a Solution answers, which `certify` needs."""

    cost: Any
    a: Array
    b: Array
    rho: Array | None


@pytree
class Solution:
    """The result of a solver.

    Attributes:
        transport_cost: `<C, P>`.
        objective: `<C, P> + epsilon * R(P)`, plus `rho * KL` on each relaxed marginal.
        f, g: finite potentials with `P = a x b * exp((f + g - C) / epsilon)`.
        plan: P as an operator.
        marginal_error: `(|P 1 - a|_1 + |P^T 1 - b|_1) / mass` of that plan. A relaxed
            marginal is compared with what optimality asks of it, `a * exp(-f / rho)` for
            the `"kl"` regulariser.
        status: a `Status`, as an integer array.
        n_iter: sweeps used.
        epsilon: the epsilon used.
        screening: a `Screening` from `screenkhorn`, otherwise None.
    """

    transport_cost: Array
    objective: Array
    f: Array | None
    g: Array | None
    plan: Plan = dataclasses.field(repr=False)
    marginal_error: Array
    status: Array
    n_iter: Array
    epsilon: Array
    screening: Screening | None = None
    _source: Source | None = dataclasses.field(default=None, repr=False)

    @property
    def converged(self) -> Array:
        """Whether the solver's test is met, `marginal_error <= tol` and all outputs are finite."""
        return self.status == Status.CONVERGED


Solver = Callable[..., Solution]


def marginal_error(
    marginals: Pair, targets: Pair, scale: Array, unseen: Array | float = 0.0
) -> Array:
    """The L1 distance of marginals to their targets, plus `unseen`, over the targets' mass."""
    (rows, columns), (a, b) = marginals, targets
    mass = jnp.maximum((a.sum() + b.sum()) / 2, limits(a).negligible * scale)
    return lax.stop_gradient((jnp.abs(rows - a).sum() + jnp.abs(columns - b).sum() + unseen) / mass)


def kl(p: Array, q: Array) -> Array:
    """The generalised KL divergence, accurate when p is close to q."""
    excess = safe_divide(p - q, q)
    close = jnp.abs(excess) < 0.5
    log_ratio = jnp.where(
        close, jnp.log1p(jnp.where(close, excess, 0)), safe_log(p, 0.0) - safe_log(q, 0.0)
    )
    return jnp.sum(p * log_ratio - (p - q))


def penalty(rho: Array, marginals: Pair, weights: Pair) -> Array:
    """`rho * KL` summed over the relaxed marginals."""
    divergences = jnp.stack([kl(p, q) for p, q in zip(marginals, weights, strict=True)])
    return jnp.sum(jnp.where(jnp.isinf(rho), 0, rho) * divergences)


def primal_value(problem: Transport, potentials: Pair, marginals: Pair) -> Array:
    """The objective of the plan with these potentials, which needs only its marginals."""
    (f, g), (rows, columns), a, b = potentials, marginals, problem.a, problem.b
    if problem.entropy:
        rest = jnp.sum(rows * safe_log(a, 0.0)) + jnp.sum(columns * safe_log(b, 0.0)) - rows.sum()
    else:
        rest = a.sum() * b.sum() - rows.sum()
    # Rounding in the two masses must not be multiplied by a common shift of the potentials.
    t = lax.stop_gradient(safe_divide(jnp.sum(columns * g) - jnp.sum(rows * f), 2 * rows.sum()))
    value = jnp.sum(rows * (f + t)) + jnp.sum(columns * (g - t)) + problem.epsilon * rest
    return value if problem.rho is None else value + penalty(problem.rho, marginals, (a, b))


def final_status(status: Array, error: Array, tol: Array, shortfall: Array | Status) -> Array:
    """A loop's status, or `shortfall` if it converged to a plan that misses `tol`."""
    missed = (status == Status.CONVERGED) & ~(error <= tol)
    return jnp.where(missed, shortfall, status).astype(jnp.int32)
