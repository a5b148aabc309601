"""Solve for a barycenter on a fixed support, and make it differentiable."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.ibp import Histogram, Projections
from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.products import absorbed, at_anchor, rough
from jaxscreen.barycenters.rescue import barycenter_rescue
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.core.derivative import with_derivative
from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.kernel import Gibbs
from jaxscreen.core.optimum import is_resolved
from jaxscreen.core.scales import scale_of
from jaxscreen.core.status import UNFINISHED, Status, final_status, first_of
from jaxscreen.fixed_point import loop
from jaxscreen.fixed_point.loop import Outcome
from jaxscreen.fixed_point.scheme import Sweep
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.control import at_length
from jaxscreen.numerics.floats import limits, safe_divide
from jaxscreen.numerics.sums import dot, total
from jaxscreen.numerics.trees import select
from jaxscreen.scale.grids.base import OnGrid
from jaxscreen.scale.unstabilised import unstabilised

_COARSE_TOL = 1e-3
# A debiased barycenter is solved on to this share of `tol`, and may then have moved by this much.
_CLOSER, SETTLED = 1 / 30, 0.01


class _Solved(NamedTuple):
    anchor: Potentials
    histogram: Array
    error: Array
    dropped: Array
    n_iter: Array
    status: Array


def _solved(inputs: Inputs, out: Outcome[Potentials, Histogram], spent: Array | int = 0) -> _Solved:
    """The end of a loop, with potentials for the empty bins too."""
    x, found = jnp.where(inputs.reference > 0, out.sweep.x, out.sweep.step), out.sweep.extra
    anchor = out.anchor._replace(f=out.anchor.f + out.epsilon * x)
    anchor = jax.tree.map(partial(jnp.nan_to_num, posinf=0, neginf=0), anchor)
    return _Solved(
        anchor, found.values, out.sweep.error, found.dropped, spent + out.n_iter, out.status
    )


class _Start(NamedTuple):
    anchor: Potentials | None = None
    epsilon: Array | float = 0.0  # at which it was found, if that is larger


def _coarse_start(inputs: Inputs, tol: Array, max_iter: Array, rare_paths: bool) -> _Start:
    """The potentials of the barycenter on a coarser grid, which is never debiased."""
    if (
        inputs.stacked
        or not isinstance(inputs.kernel, OnGrid)
        or (coarser := inputs.kernel.coarser(inputs.epsilon)) is None
    ):
        return _Start()
    kernel, blur, change = coarser
    measures = jax.vmap(change.pool)(inputs.measures)
    small = replace(inputs, kernel=kernel, measures=measures, epsilon=blur, debias=False)
    tol, max_iter = jnp.maximum(tol, _COARSE_TOL), jnp.where(max_iter > 0, 300, 0)
    start = _coarse_start(small, tol, max_iter, rare_paths)
    f, scales = _iterate(small, tol, max_iter, start, rare_paths, rescue=False).anchor
    f = jax.vmap(change.interpolate)(f) - inputs.epsilon * math.log(math.prod(change.factors))
    return _Start(inputs.anchor(Potentials(f, scales)), blur)


def _iterate(
    inputs: Inputs,
    tol: Array,
    max_iter: Array,
    start: _Start,
    rare_paths: bool,
    rescue: bool = True,
) -> _Solved:
    """Use rough products for as long as what they lose is small against the error."""
    epsilon, kernel = inputs.epsilon, inputs.kernel
    bins = jnp.ones(kernel.shape[1], epsilon.dtype)
    least, coarse = scale_of(inputs.each(lambda kernel, p: kernel.probe(p, bins), inputs.measures))
    # Bins that debiasing empties at a larger epsilon would be slow to fill again.
    least, coarse = (x * (not inputs.debias) for x in (least, coarse))

    def exactly(start: _Start, spent: Array | int) -> _Solved:
        scheme = Projections(inputs, absorbed, least)
        rare = barycenter_rescue(inputs, rare_paths) if rescue else None
        out = loop.run(
            scheme, epsilon, tol, max_iter - spent, coarse, start.anchor, rare, start.epsilon
        )
        return _solved(inputs, out, spent)

    # Debiasing would grow what rough products lose into a comb.
    if inputs.stacked or inputs.debias or unstabilised(kernel, epsilon) is None:
        return exactly(start, 0)
    scheme, stages = (
        Projections(inputs, rough, least, patience=100),
        coarse * isinstance(kernel, OnGrid),
    )
    out = loop.run(scheme, epsilon, tol, max_iter, stages, start.anchor, None, start.epsilon)
    unfinished = (out.status != Status.CONVERGED) & (max_iter > 0)
    found = _solved(inputs, out._replace(status=jnp.where(unfinished, UNFINISHED, out.status)))
    if not rare_paths:
        return found
    start = _Start(found.anchor, loop.SHRINK * out.epsilon)
    spent = jnp.minimum(out.n_iter, max_iter - 1)
    return at_length(unfinished, lambda _: exactly(start, spent), found)


def _hidden_detail(inputs: Inputs) -> Array:
    """An estimate of the error from what the blur hides of the inputs, by Gold's deconvolution."""
    zeros, ones = jnp.zeros_like(inputs.measures[0]), jnp.ones_like(inputs.measures[0])
    at = Gibbs(zeros, inputs.kernel.minimum(zeros, 0), inputs.epsilon, ones, ones)
    blur = jax.vmap(partial(inputs.kernel.absorb(at).apply, axis=0))
    blurred = blur(inputs.measures)

    def missed(start: Array) -> Array:
        found = lax.fori_loop(0, 100, lambda _, p: p * safe_divide(blurred, blur(p)), start)
        return dot(jnp.sum(jnp.abs(found - inputs.measures), axis=1), inputs.weights)

    # Edges are lost unless the support is given. They often come out right, so they count less.
    detail, edges = lax.map(missed, jnp.stack([blurred * (inputs.measures > 0), blurred]))
    return jnp.maximum(detail / 5, edges / 20)


def _find(
    rare_paths: bool, inputs: Inputs, tol: Array, max_iter: Array, init: Potentials | None
) -> tuple[_Solved, Array]:
    """The barycenter, and an estimate of how far from settled it is, in L1.

    Debiasing undoes a blur, so its error can be small while the histogram is still far off. That
    shows in how the histogram moves while the error falls further, or in the inputs' own detail.
    """
    if init is None:
        start = _coarse_start(inputs, tol, max_iter, rare_paths or inputs.debias)
    else:
        start = _Start(inputs.anchor(init))
    if not inputs.debias:
        return _iterate(inputs, tol, max_iter, start, rare_paths), jnp.zeros_like(tol)
    closer = jnp.maximum(_CLOSER * tol, 10 * limits(tol).rounding)

    def phase(last: _Solved, goal: Array) -> tuple[_Solved, _Solved]:
        left = max_iter - last.n_iter
        budget = jnp.where(last.n_iter > 0, jnp.minimum(left, 3 * last.n_iter + 300), left)
        found = _iterate(inputs, goal, budget, _Start(last.anchor), rare_paths)
        found = found._replace(n_iter=found.n_iter + last.n_iter)
        return found, found

    (cold, blank), zero = Projections(inputs, absorbed).start(), jnp.int32(0)
    nothing = _solved(inputs, Outcome(start.anchor or cold, blank, zero, zero, inputs.epsilon))
    _, both = lax.scan(phase, nothing, jnp.stack([closer / _CLOSER, jnp.minimum(tol, closer)]))
    first, second = (jax.tree.map(lambda x, k=k: x[k], both) for k in (0, 1))
    best = select(first.error < second.error, first, second)
    moved = total(jnp.abs(first.histogram - second.histogram)) * jnp.where(
        best.error > closer, 3, 1
    )
    unsettled = jnp.maximum(moved, _hidden_detail(inputs)) + 2 * SETTLED * (
        best.error > 10 * closer
    )
    status = first_of((best.error <= tol, Status.CONVERGED), otherwise=second.status)
    return best._replace(n_iter=jnp.minimum(second.n_iter, max_iter), status=status), unsettled


def _lazy_sweep(data: tuple[Inputs, Potentials], x: Array) -> Sweep[Histogram]:
    """A differentiable sweep. The last column of `x` moves the measures' scales."""
    inputs, anchor = data
    scheme = Projections(inputs, partial(absorbed, lazy=True))
    anchor = anchor._replace(scales=anchor.scales + x[: len(anchor.scales), -1])
    return scheme.sweep(scheme.absorb(anchor, inputs.epsilon), x[:, :-1])


def _normalised(inputs: Inputs, histogram: Array) -> Array:
    return safe_divide(histogram, jnp.where(inputs.pinned, histogram.sum(), 1))


def _histogram(moving: tuple[tuple[Inputs, Potentials], Array], _: None) -> Array:
    return _normalised(moving[0][0], _lazy_sweep(*moving).extra.values)


def _update(data: tuple[Inputs, Potentials], x: Array) -> Array:
    """The plain step without a constant per input, which is undetermined or goes to its scale."""
    inputs, k, sweep = data[0], len(data[0].measures), _lazy_sweep(data, x)
    shares = k * lax.stop_gradient(sweep.weight[:k])
    step = sweep.step.at[:k].add(-jnp.sum(shares * sweep.step[:k], axis=1, keepdims=True))
    if inputs.debias:
        # A bin that debiasing is emptying has no fixed point in logarithms; it stays empty.
        filled = (sweep.weight[k] > limits(x).rounding) & (sweep.step[k] - x[k, :-1] > -1e-3)
        step = step.at[k].mul(filled)
    plans, targets = sweep.extra.log_masses
    scales = jnp.where(inputs.pinned, 0, x[:k, -1] + plans - targets)
    return jnp.column_stack([step, jnp.pad(scales, (0, len(step) - k))])


def _with_empty_bins(inputs: Inputs, anchor: Potentials) -> Potentials:
    """The anchor with the potentials of the inputs' empty bins solved for."""
    k, stage = len(inputs.measures), Projections(inputs, at_anchor).absorb(anchor, inputs.epsilon)
    gap = (stage.log_rows - stage.log_targets) / (1 if stage.tau is None else 1 + stage.tau)
    return anchor._replace(f=anchor.f.at[:k].add(-inputs.epsilon * gap * (inputs.measures == 0)))


def solve_barycenter(
    inputs: Inputs, tol: Array, max_iter: Array, init: Potentials | None, rare_paths: bool
) -> tuple[Barycenter, Array]:
    """The barycenter of `inputs`, with derivatives, and how far from settled it is."""
    frozen = replace(lax.stop_gradient(inputs), kernel=inputs.kernel.frozen())
    find = in_groups(partial(_find, rare_paths), inputs.measures.size)
    found, unsettled = find(frozen, *lax.stop_gradient((tol, max_iter, init)))
    data = inputs, _with_empty_bins(frozen, found.anchor)
    x = smooth_fixed_point(_update, jnp.pad(0 * found.anchor.f, ((0, 0), (0, 1))), data)
    histogram = with_derivative(_histogram, _normalised(frozen, found.histogram), (data, x), None)

    error, shares = found.error + found.dropped, frozen.measures / frozen.measures.sum()
    size = total(shares * jnp.abs(found.anchor.f[: len(shares)]))
    trusted = is_resolved(limits(size).rounding * size, frozen.epsilon) & (unsettled <= SETTLED)
    status = final_status(
        final_status(found.status, error <= tol, Status.INFEASIBLE), trusted, Status.APPROXIMATE
    )
    return Barycenter(
        histogram, status, found.n_iter, error, inputs.epsilon, None, found.anchor
    ), unsettled
