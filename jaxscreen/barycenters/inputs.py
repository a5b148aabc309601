"""A barycenter problem in the normal form that the loop solves.

Input k has the plan `diag(u_k) K diag(v_k)`, with `u_k = r_k * exp(f_k / epsilon + x_k)` and
`r_k = p_k ** (1 / (1 + tau))`, where `tau = epsilon / rho`. The barycenter is a power mean of the
`K^T u_k`, geometric when balanced (Chizat et al., 2018).

Rescaling the measures of a relaxed problem gives the same barycenter up to a factor, if the weights
change to match. That stands in for adding a constant to each `f_k`, which sweeps do at a rate of
only `tau`, and which at a large rho would take all of its digits.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.core.kernel import Kernel
from jaxscreen.numerics.floats import Pair, below_overflow, safe_log
from jaxscreen.numerics.sums import power_mean
from jaxscreen.numerics.trees import pytree, static

PerInput = TypeVar("PerInput")


class Potentials(NamedTuple):
    """The anchor: the f_k, with a last row for debiasing, and the measures' log-scales."""

    f: Array
    scales: Array


@pytree
class Inputs:
    """A barycenter problem. `weights` sum to 1, and so does each measure if it is balanced."""

    kernel: Kernel
    measures: Array
    weights: Array
    epsilon: Array
    rho: Array | None
    stacked: bool = static()  # the kernel's leaves have one entry per input
    debias: bool = static()

    def each(self, function: Callable[..., PerInput], *arrays: Array) -> PerInput:
        """`function(kernel, *rows)` for each input."""
        axes = (0 if self.stacked else None, *(0 for _ in arrays))
        return jax.vmap(function, axes)(self.kernel, *arrays)

    def tau(self, epsilon: Array) -> Array | None:
        return None if self.rho is None else epsilon / self.rho

    @property
    def pinned(self) -> Array | bool:
        return self.rho is None or jnp.isinf(self.rho)

    @property
    def reference(self) -> Array:
        """The r_k, and ones for debiasing."""
        tau, p = self.tau(self.epsilon), self.measures
        r = p if tau is None else p * jnp.exp(-tau / (1 + tau) * safe_log(p, 0.0))
        return jnp.concatenate([r, jnp.ones_like(r[:1])]) if self.debias else r

    def anchor(self, given: Potentials) -> Potentials:
        """The potentials of a like problem, with a last row if and only if this one is debiased."""
        f = jnp.vstack([given.f, 0 * given.f[0]])[: len(self.measures) + self.debias]
        return Potentials(f, jnp.where(self.pinned, 0, given.scales))

    def rescaled(self, scales: Array, epsilon: Array) -> Pair:
        """The weights for measures times `exp(scales)`, and the log-factor on their barycenter."""
        if (tau := self.tau(epsilon)) is None:
            return self.weights, jnp.zeros_like(epsilon)
        mean = power_mean(-scales, self.weights, 1 / (2 + tau))
        return self.weights * jnp.exp(below_overflow((-scales - mean) / (2 + tau))), mean / (
            1 + tau
        )
