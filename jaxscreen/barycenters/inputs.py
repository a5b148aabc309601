"""A barycenter problem in the normal form that the iteration solves.

Given histograms p_k and weights w_k, it asks for the q that minimises `sum_k w_k OT(p_k, q)`. With
`K = exp(-C / epsilon)` and `tau = epsilon / rho`, input k has the plan `diag(u_k) K diag(v_k)`,
where

    u_k = r_k * exp(f_k / epsilon + x_k),    r_k = p_k ** (1 / (1 + tau)).

A balanced problem has `tau = 0`. The potential f_k is absorbed into the kernel, and the log-scaling
x_k is iterated. The barycenter is a power mean of the `K^T u_k`, geometric when balanced (Chizat et
al., 2018). The *rows* of a plan are the input's bins, and its *columns* are the barycenter's.

Rescaling the measures of a relaxed problem gives the same barycenter up to a factor, if the weights
change to match. That stands in for adding a constant to each `f_k`, which sweeps do at a rate of
only `tau`, and which at a large rho would take all of its digits.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.kernel import Kernel
from jaxscreen.device import settings, with_settings
from jaxscreen.numerics.floats import below_overflow, safe_divide
from jaxscreen.numerics.means import power_mean
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import exportable, pytree, static

PerInput = TypeVar("PerInput")

_ARRAYS = 8  # about how many arrays of the measures' size the iteration holds


@exportable
class Potentials(NamedTuple):
    """The f_k, with a last row for debiasing, and the logarithms of the measures' scales."""

    f: Array  # (k, n), or (k + 1, n) with `epsilon * log(d)` as the last row
    scales: Array  # (k,); 0 if the problem is balanced


class Columns(NamedTuple):
    """The barycenter's side of the plans, at log-scalings of 0."""

    log_mean: Array  # the logarithm of the barycenter before debiasing
    log_marginals: Array  # of the plans; one row serves all if they are balanced
    shares: Array  # of each input in a change of the mean


@pytree
class Inputs:
    """The problem. `measures` are the r_k. `weights` sum to 1, and so does each balanced r_k."""

    kernel: Kernel
    measures: Array
    weights: Array
    epsilon: Array
    rho: Array | None
    stacked: bool = static()  # the kernel's leaves have one entry per input
    debias: bool = static()
    is_coarse: bool = static(default=False)  # its answer is only the start on a finer grid

    @property
    def tau(self) -> Array | float:
        """`epsilon / rho`, which is 0 for a balanced problem."""
        return 0.0 if self.rho is None else self.epsilon / self.rho

    @property
    def power(self) -> Array | None:
        """The exponent `tau / (1 + tau)` of the power mean, or None without `rho`."""
        return None if self.rho is None else self.epsilon / (self.epsilon + self.rho)

    @property
    def balanced(self) -> Array | bool:
        """Whether the marginals are hard constraints: `rho` is None or infinite."""
        return self.rho is None or jnp.isinf(self.rho)

    @property
    def sources(self) -> Array:
        """The weights of the rows in `K^T u`: the r_k, and a row of ones for debiasing."""
        return jnp.pad(self.measures, ((0, int(self.debias)), (0, 0)), constant_values=1)

    @property
    def footprint(self) -> int:
        """About how many numbers the iteration holds."""
        return _ARRAYS * self.measures.size

    @property
    def work(self) -> int:
        """How many terms the products of all inputs sum."""
        return len(self.measures) * self.kernel.work

    def frozen(self) -> "Inputs":
        """Returns this problem for work that is not differentiated."""
        return replace(lax.stop_gradient(self), kernel=self.kernel.frozen())

    def each(self, function: Callable[..., PerInput], *arrays: object) -> PerInput:
        """Returns `function(kernel, *rows)` for each input, given its row of each array."""
        axes = 0 if self.stacked else None, *[0] * len(arrays)
        with with_settings(members=settings().members * len(self.measures)):
            return jax.vmap(function, axes)(self.kernel, *arrays)

    def adapted(self, given: Potentials) -> Potentials:
        """Returns another problem's potentials, with a last row only if this one is debiased."""
        f = jnp.pad(given.f, ((0, 1), (0, 0)))[: len(self.measures) + self.debias]
        return Potentials(f, jnp.where(self.balanced, 0, given.scales))

    def rescaled(self, scales: Array) -> tuple["Inputs", Array | float]:
        """Returns the problem for measures times `exp(scales)`, and its barycenter's log-factor."""
        if self.rho is None:
            return self, 0.0
        mean = power_mean(-scales, self.weights, jnp.asarray(1 / (2 + self.tau)))
        weights = self.weights * jnp.exp(below_overflow((-scales - mean) / (2 + self.tau)))
        return replace(self, weights=weights), mean / (1 + self.tau)

    def mean(self, logs: Array, shares: Array) -> Array:
        """Returns the logarithm of the power mean of `exp(logs)` over the inputs.

        `shares` are its weights, and sum to 1. Without `rho`, the inputs' own weights are used.
        """
        return dot(self.weights, logs) if self.rho is None else power_mean(logs, shares, self.power)

    def columns(self, f: Array, log_sums: Array) -> Columns:
        """Returns the optimal columns, given the logarithms of the `K^T u_k`."""
        weights = self.weights[:, None]
        log_mean = self.mean(log_sums[: len(weights)], weights)
        if self.power is None:
            log_d = f[-1] / self.epsilon if self.debias else 0
            return Columns(log_mean, log_mean + log_d, weights)
        log_ratios = self.power * (log_sums - log_mean)
        shares = weights * jnp.exp(below_overflow(log_ratios))
        return Columns(log_mean, log_mean + log_ratios, safe_divide(shares, shares.sum(0)))
