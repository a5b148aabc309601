"""Iterative Bregman projections (Benamou et al., 2015) as a scheme for the loop.

Input k has the plan `diag(u_k) K diag(v_k)`, with `u_k = r_k * exp(f_k / epsilon + x_k)` and
`r_k = p_k ** (1 / (1 + tau))`. The iterate is x. Given it, the barycenter is a power mean of
the `K^T u_k`, geometric when balanced (Chizat et al., 2018), and the `v_k` follow. Debiasing
(Janati, Cuturi and Gramfort, 2020) multiplies the barycenter by a vector d with
`d * (K d) = barycenter`; its logarithm is then one more row of the iterate.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.fixed_point.loop import DRIFTED, FINE, Scheme, Sweep
from jaxscreen.kernels.base import Gibbs, Kernel, Lazy
from jaxscreen.numerics.floats import (
    FORBIDDEN,
    limits,
    pytree,
    safe_divide,
    safe_log,
    static,
    total,
)

# Absorbed kernels with more entries than this in all are evaluated anew in each product.
_STORE_LIMIT = 2**26

Product = Callable[[Array], Array]
Rough = Callable[[Array], Callable[[Array, int], Array]]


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

    def each(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(kernel, *rows)` for each input."""
        axes = (0 if self.stacked else None, *(0 for _ in arrays))
        return jax.vmap(function, axes)(self.kernel, *arrays)

    def tau(self, epsilon: Array) -> Array:
        return jnp.zeros_like(epsilon) if self.rho is None else epsilon / self.rho

    @property
    def reference(self) -> Array:
        """The r_k, and ones for d."""
        tau, p = self.tau(self.epsilon), self.measures
        r = p if self.rho is None else p * jnp.exp(-tau / (1 + tau) * safe_log(p, 0.0))
        return jnp.concatenate([r, jnp.ones_like(r[:1])]) if self.debias else r


class Stage(NamedTuple):
    """The values at a round's anchor, and products that give changes from them in logarithms."""

    to_columns: Product
    to_rows: Product
    level: Array  # f / epsilon
    log_q: Array
    shares: Array  # of each input in the power mean
    shift: Array  # what log v exceeds its absorbed value by
    step: Array
    targets: Array  # the row marginals that optimality asks for
    live_columns: Array
    dropped: Array
    tau: Array


class Found(NamedTuple):
    histogram: Array
    dropped: Array  # mass that has no allowed pair


def power_mean(logs: Array, shares: Array, power: Array | None) -> Array:
    """`log(sum(shares * exp(power * logs))) / power` over inputs; `sum(shares * logs)` at 0."""
    mean = jnp.sum(shares * logs, axis=0)
    if power is None:
        return mean
    top = lax.stop_gradient(jnp.max(jnp.where(shares > 0, logs, -FORBIDDEN), axis=0))
    scaled = jnp.minimum(power * (logs - top), limits(logs).cap)
    less_one = jnp.sum(shares * jnp.expm1(scaled), axis=0)
    near = less_one > -0.5
    log_mean = jnp.where(
        near,
        jnp.log1p(jnp.where(near, less_one, 0)),
        safe_log(jnp.sum(shares * jnp.exp(scaled), axis=0), 0.0),
    )
    return jnp.where(power > 0, top + safe_divide(log_mean, power), mean)


@dataclasses.dataclass
class Projections(Scheme):
    """Each direction has its own absorbed kernel with sums of 1, so no product can underflow.

    `rough(epsilon)(log_vector, axis)`, if given, replaces them by a cheaper log-domain product
    that may lose terms. With `lazy`, no kernel is stored and a sweep is differentiable.
    """

    inputs: Inputs
    rough: Rough | None = None
    lazy: bool = False
    patience: int = 300

    def start(self) -> tuple[Array, Array]:
        zeros = jnp.zeros_like(self.inputs.reference)
        return zeros, zeros

    def _power(self, tau: Array) -> Array | None:
        return None if self.inputs.rho is None else tau / (1 + tau)

    def _columns(
        self, log_sums: Array, log_d: Array, shares: Array, tau: Array
    ) -> tuple[Array, Array]:
        """The logarithms of the barycenter and of the v_k; or their changes, given changes."""
        k = len(self.inputs.measures)
        log_q = power_mean(log_sums[:k], shares, self._power(tau))
        log_q = log_q + log_d[k] if self.inputs.debias else log_q
        return log_q, (log_q - log_sums[:k]) / (1 + tau)

    def _step(
        self, row_sums: Array, column_sums: Array, x: Array, log_q: Array, tau: Array
    ) -> Array:
        """The next log-scalings; or their changes, given changes."""
        rows = -row_sums / (1 + tau)
        if not self.inputs.debias:
            return rows
        return jnp.concatenate([rows, (x[-1:] + log_q - column_sums[-1:]) / 2])

    def _product(
        self, f: Array, g: Array, a: Array, b: Array, epsilon: Array, axis: int
    ) -> Product:
        inputs = self.inputs
        if self.lazy or 2 * len(f) * inputs.kernel.footprint > _STORE_LIMIT:

            def one(kernel: Kernel, f: Array, g: Array, a: Array, b: Array, x: Array) -> Array:
                return Lazy(kernel, Gibbs(f, g, epsilon, a, b)).log_apply(x, axis)

            return lambda x: jnp.clip(inputs.each(one, f, g, a, b, x), -80, 80)
        stored = inputs.each(
            lambda kernel, f, g, a, b: kernel.absorb(Gibbs(f, g, epsilon, a, b)), f, g, a, b
        )
        return lambda x: jnp.clip(jax.vmap(lambda op, x: op.log_apply(x, axis))(stored, x), -80, 80)

    def _softmin(self, potentials: Array, epsilon: Array, axis: int) -> tuple[Array, Array]:
        """Values to absorb, which carry no derivative, and which of them are over a real pair."""
        inputs, potentials, epsilon = lax.stop_gradient((self.inputs, potentials, epsilon))
        if self.rough is None:
            cheapest = inputs.each(lambda kernel, h: kernel.softmin(h, epsilon, axis), potentials)
        else:
            cheapest = jnp.zeros((len(potentials), inputs.kernel.shape[1 - axis]), epsilon.dtype)
        live = ~(cheapest >= FORBIDDEN / 2)
        return jnp.where(live, cheapest, 0), live

    def absorb(self, anchor: Array, epsilon: Array) -> Stage:
        inputs, k = self.inputs, len(self.inputs.measures)
        r, tau, level = inputs.reference, inputs.tau(epsilon), anchor / epsilon
        shares, power = inputs.weights[:, None], self._power(tau)

        by_column, reached = self._softmin(anchor + epsilon * safe_log(r), epsilon, 0)
        log_sums = -by_column / epsilon
        live_columns = jnp.all(reached[:k] | (shares == 0), axis=0)
        # A relaxed barycenter needs only one input that can reach a bin.
        if power is not None:
            live_columns = jnp.where(
                power > 0, jnp.any(reached[:k] & (shares > 0), axis=0), live_columns
            )
            shares = jnp.where(live_columns, shares * reached[:k], shares)
        log_q, log_v = self._columns(log_sums, level, shares, tau)
        if power is not None:
            shares = shares * jnp.exp(jnp.minimum(power * (log_sums[:k] - log_q), 80))
            shares = shares / jnp.sum(shares, axis=0)

        g = lax.stop_gradient(epsilon * log_v) * (self.rough is None)
        open_columns = (live_columns & reached[:k]).astype(r.dtype)
        by_row, live_rows = self._softmin(g + safe_log(open_columns), epsilon, 1)
        shift = log_v - g / epsilon
        step = self._step(-by_row / epsilon, log_sums, level, log_q, tau) - level

        # Balanced inputs keep mass 1 when some of their bins have no pair.
        kept = jnp.where(tau > 0, 1, jnp.sum(r[:k] * live_rows, axis=1, keepdims=True))
        step = step.at[:k].add(-safe_log(kept, 0.0))
        targets = safe_divide(r[:k] * live_rows, kept) * jnp.exp(jnp.minimum(-tau * level[:k], 80))
        if self.rough is None:
            to_columns = self._product(anchor, by_column, r, jnp.ones_like(by_column), epsilon, 0)
            to_rows = self._product(by_row, g, jnp.ones_like(by_row), open_columns, epsilon, 1)
            shift = shift - lax.stop_gradient(shift)
        else:
            product, log_u = (
                jax.vmap(self.rough(epsilon), (0, None)),
                level + safe_log(r, -FORBIDDEN),
            )
            to_columns, to_rows = (lambda x: product(log_u + x, 0)), (lambda x: product(x, 1))
        dropped = 2 * jnp.mean(
            jnp.maximum(1 - kept, 0) * ~jnp.all(live_rows | (r[:k] == 0), axis=1, keepdims=True)
        )
        return Stage(
            to_columns,
            to_rows,
            level,
            log_q,
            shares,
            shift,
            step,
            targets,
            live_columns,
            dropped,
            tau,
        )

    def sweep(self, stage: Stage, x: Array) -> Sweep:
        bounds, tau, k = limits(x), stage.tau, len(self.inputs.measures)
        column_sums = stage.to_columns(x)
        log_q, log_v = self._columns(column_sums, x, stage.shares, tau)
        step = stage.step + self._step(
            stage.to_rows(stage.shift + log_v), column_sums, x, log_q, tau
        )
        q = stage.live_columns * jnp.exp(jnp.minimum(stage.log_q + log_q, bounds.cap))

        targets, gap = stage.targets, (x - step) * (1 + tau)
        gain, mass = targets * x[:k], jnp.ones_like(tau)
        if self.inputs.rho is not None:
            change = jnp.expm1(jnp.minimum(-tau * x[:k], bounds.high))
            gain = jnp.where(tau > 0, -targets * safe_divide(change, tau), gain)
            targets = targets * (1 + change)
            mass = jnp.maximum(total(targets) / k, bounds.negligible)
        weight = targets / (k * mass)
        if self.inputs.debias:
            weight, gap = jnp.concatenate([weight, q[None] / total(q)]), gap.at[k].mul(2)
        error = (
            total(weight * jnp.abs(jnp.expm1(jnp.minimum(gap, bounds.high)))) + 2 * bounds.rounding
        )

        merit = total(self.inputs.weights[:, None] * gain) - total(q)
        noise = 30 * bounds.rounding * (mass + jnp.abs(merit))
        if self.inputs.debias:  # a saddle point has no value that must rise
            merit, noise = -error, error / 2
        # A bin that is far from its target matters even if that target is now negligible.
        matters = weight * jnp.exp(jnp.clip(gap, 0, bounds.cap)) > bounds.negligible
        drifted = jnp.any(matters & (jnp.abs(x) > bounds.drift))
        if not self.lazy:
            step = jnp.where(self.inputs.reference > 0, step, 0)
        return Sweep(
            x,
            step,
            weight,
            merit,
            noise,
            error,
            jnp.where(drifted, DRIFTED, FINE),
            Found(q, stage.dropped),
        )

    def inspect(self, anchor: Array) -> tuple[Array, Sweep]:
        """The sweep at `anchor` itself, and the anchor with the potentials of empty bins solved."""
        epsilon, k = self.inputs.epsilon, len(self.inputs.measures)
        stage = self.absorb(anchor, epsilon)
        columns = jnp.zeros((len(anchor), stage.log_q.size), anchor.dtype)
        stage = stage._replace(to_columns=lambda _: columns, to_rows=lambda _: 0 * anchor[:k])
        solved = jnp.where(self.inputs.reference > 0, anchor, anchor + epsilon * stage.step)
        return solved, self.sweep(stage, jnp.zeros_like(anchor))

    def fold(self, anchor: Array, sweep: Sweep, epsilon: Array) -> Array:
        return anchor + epsilon * sweep.x

    def repair(self, anchor: Array, epsilon: Array) -> Array:
        return anchor  # `absorb` already works in the log domain
