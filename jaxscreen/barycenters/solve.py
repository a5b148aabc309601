"""Solve for a barycenter on a fixed support, and make it differentiable."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.ibp import Inputs, Projections, Rough
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.fixed_point import loop
from jaxscreen.fixed_point.derivative import by_gmres, fixed_point, with_derivative
from jaxscreen.fixed_point.status import Status
from jaxscreen.kernels.dense import Dense
from jaxscreen.kernels.grids.separable import Separable
from jaxscreen.kernels.shared import SharedDense
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import limits, safe_divide, when


class _Answer(NamedTuple):
    anchor: Array
    histogram: Array
    error: Array
    dropped: Array
    n_iter: Array
    status: Array


def _rough_product(inputs: Inputs) -> Rough | None:
    """A product by plain matrix multiplication, where all inputs can share one."""
    kernel = inputs.kernel
    if isinstance(kernel, Separable):
        return lambda epsilon: lambda x, _: kernel.rough_log_sums(x, epsilon)
    if not isinstance(kernel, Dense) or inputs.stacked:
        return None

    def at(_: Array) -> Callable[[Array, int], Array]:
        return lambda x, axis: shared.log_sums(x, axis, floor=True) - shared.least / inputs.epsilon

    shared = SharedDense.of(kernel.cost, inputs.epsilon)
    return at


def _find(inputs: Inputs, tol: Array, max_iter: Array) -> _Answer:
    """Try the rough product first. Its answer stands if an exact sweep confirms it."""
    epsilon, exact, rough = inputs.epsilon, Projections(inputs), _rough_product(inputs)
    probe = inputs.each(lambda kernel, _: kernel.probe(), inputs.measures)
    # Bins that debiasing empties at a larger epsilon would be slow to fill again.
    coarse = loop.scale_of(probe.ravel())[1] * (not inputs.debias)

    def run_exactly(warm: Array | None, spent: Array | int) -> _Answer:
        out = loop.run(exact, epsilon, tol, max_iter - spent, coarse, warm)
        anchor, (histogram, dropped) = exact.fold(out.anchor, out.sweep, epsilon), out.sweep.extra
        return _Answer(anchor, histogram, out.sweep.error, dropped, spent + out.n_iter, out.status)

    if rough is None:
        return run_exactly(None, 0)
    scheme = Projections(inputs, rough, patience=100)
    out = loop.run(
        scheme, epsilon, 0.9 * tol, max_iter - 1, coarse * isinstance(inputs.kernel, Separable)
    )
    anchor = jnp.nan_to_num(scheme.fold(out.anchor, out.sweep, epsilon), posinf=0, neginf=0)
    sweep, spent = exact.inspect(anchor)[1], jnp.minimum(out.n_iter, max_iter - 1)
    done = jnp.asarray(Status.CONVERGED, jnp.int32)
    answer = _Answer(
        anchor, sweep.extra.histogram, sweep.error, sweep.extra.dropped, spent + 1, done
    )
    return when(~(sweep.error <= tol), lambda _: run_exactly(anchor, spent), answer)


def _lazy_sweep(data: tuple[Inputs, Array], x: Array) -> loop.Sweep:
    inputs, anchor = data
    scheme = Projections(inputs, lazy=True)
    return scheme.sweep(scheme.absorb(anchor, inputs.epsilon), x)


def _normalised(inputs: Inputs, histogram: Array) -> Array:
    pinned = inputs.tau(inputs.epsilon) == 0
    return safe_divide(histogram, jnp.where(pinned, histogram.sum(), 1))


def _histogram(moving: tuple[tuple[Inputs, Array], Array], _: None) -> Array:
    return _normalised(moving[0][0], _lazy_sweep(*moving).extra.histogram)


def _update(data: tuple[Inputs, Array], x: Array) -> Array:
    """The plain step, without the constants that a balanced problem leaves undetermined."""
    inputs, k, sweep = data[0], len(data[0].measures), _lazy_sweep(data, x)
    constants = jnp.sum(inputs.measures * sweep.step[:k], axis=1, keepdims=True)
    step = sweep.step.at[:k].add(-constants * (inputs.tau(inputs.epsilon) == 0))
    if inputs.debias:
        # A bin that debiasing is emptying has no fixed point in logarithms; it stays empty.
        filled = (sweep.weight[k] > limits(x).rounding) & (sweep.step[k] - x[k] > -1e-3)
        step = step.at[k].mul(filled)
    return step


def solve(inputs: Inputs, tol: Array, max_iter: Array) -> Barycenter:
    """The barycenter of `inputs`, with derivatives."""
    frozen = dataclasses.replace(lax.stop_gradient(inputs), kernel=inputs.kernel.frozen())
    answer = in_groups(_find, inputs.measures.size)(frozen, *lax.stop_gradient((tol, max_iter)))
    data = inputs, Projections(frozen).inspect(answer.anchor)[0]
    x = fixed_point(_update, by_gmres(_update), 0 * answer.anchor, data)
    error = answer.error + answer.dropped
    missed = (answer.status == Status.CONVERGED) & (error > tol)
    return Barycenter(
        histogram=with_derivative(
            _histogram, _normalised(frozen, answer.histogram), (data, x), None
        ),
        status=jnp.where(missed, Status.INFEASIBLE, answer.status),
        n_iter=answer.n_iter,
        error=error,
        epsilon=inputs.epsilon,
    )
