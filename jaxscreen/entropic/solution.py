"""What every solver returns."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.entropic.plan import Plan
from jaxscreen.fixed_point.status import has_converged
from jaxscreen.geometry.supports import Cost
from jaxscreen.numerics.floats import Pair
from jaxscreen.numerics.trees import pytree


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

    cost: Cost
    a: Array
    b: Array
    rho: Array | None
    displacement: Array  # how far narrowing the type moved the points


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
        excess, on_support, source: for the library's own use. `excess` is the objective without
            the term `epsilon * sum(a) * sum(b)` of the `"kl"` regulariser. `on_support` is `f` and
            `g` for the points with weight alone, where the others would take another pass.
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
    excess: Array | None = dataclasses.field(default=None, repr=False)
    on_support: Pair | None = dataclasses.field(default=None, repr=False)
    source: Source | None = dataclasses.field(default=None, repr=False)

    @property
    def converged(self) -> Array:
        """Whether the solver's test is met, `marginal_error <= tol` and all outputs are finite."""
        return has_converged(self.status)


Solver = Callable[..., Solution]
