"""Solving for a debiased barycenter, and judging how far off it may still be.

Debiasing undoes a blur, so its error can be small while the histogram is far off. That shows in
how the histogram moves while the error falls further, or in the inputs' own detail.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.inputs import Inputs
from jaxscreen.barycenters.solve import Answer, Start, solve
from jaxscreen.core.kernel import Gibbs
from jaxscreen.core.status import Status, final_status
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import limits, safe_divide
from jaxscreen.numerics.sums import dot, total

SETTLED = 0.01  # the L1 distance that a histogram may be off by
_MOST_DOUBLINGS = 3
_LEAST_SWEEPS = 150  # over which a move is measured


def _blur_by_axes(matrices: list[Array], images: Array) -> Array:
    k = len(images)
    for matrix in matrices:
        images = dot(images.reshape(k, len(matrix), -1).mT, matrix)
    return images.reshape(k, -1)


def _hidden_detail(inputs: Inputs) -> Array:
    """Returns an estimate of the error from what the blur hides, by Gold's deconvolution."""
    kernel = inputs.kernel
    measures = inputs.measures
    ones = jnp.ones_like(measures[0])
    if axes := kernel.costs_by_axis():
        blur = partial(_blur_by_axes, [jnp.exp(-cost / inputs.epsilon) for cost in axes])
    else:
        at = Gibbs(0 * ones, kernel.minimum(0 * ones, 0), inputs.epsilon, ones, ones)
        blur = jax.vmap(partial(kernel.absorb(at).apply, axis=0))
    blurred = blur(measures)

    def missed(start: Array) -> Array:
        found = lax.fori_loop(0, 100, lambda _, p: p * safe_divide(blurred, blur(p)), start)
        return dot(jnp.abs(found - measures).sum(1), inputs.weights)

    # Edges are lost unless the support is given. They often come out right, so they count less.
    detail, edges = lax.map(missed, jnp.stack([blurred * (measures > 0), blurred]))
    hidden = jnp.maximum(detail / 5, edges / 20)
    # Where much is hidden, the solver goes further astray than this deconvolution does.
    return jnp.maximum(detail, hidden * jnp.clip((hidden / (0.6 * SETTLED)) ** 2, 1, 12))


class _Round(NamedTuple):
    answer: Answer
    moved: Array  # how far the histogram went in this round, in L1
    distance: Array  # how far it may still go
    number: Array


def solve_debiased(inputs: Inputs, tol: Array, max_iter: Array, start: Start) -> Answer:
    """Returns the barycenter. Its error is an estimate of its L1 distance from the true one.

    After the marginals have met `tol`, each round doubles the sweeps. The histogram's moves in
    those rounds are taken as a geometric series.
    """

    def unfinished(last: _Round) -> Array:
        unsettled = (last.distance > SETTLED) & (last.number <= _MOST_DOUBLINGS)
        return unsettled & (last.answer.n_iter < max_iter)

    def advance(last: _Round) -> _Round:
        old = last.answer
        first = last.number == 0
        left = max_iter - old.n_iter
        budget = jnp.where(first, left, jnp.minimum(jnp.maximum(old.n_iter, _LEAST_SWEEPS), left))
        goal = jnp.where(first, tol, jnp.minimum(tol, 10 * limits(tol).rounding))
        new = solve(inputs, goal, budget, Start(old.potentials, first * start.epsilon))
        moved = total(jnp.abs(new.histogram - old.histogram))
        ratio = jnp.where(last.number > 1, jnp.minimum(safe_divide(moved, last.moved), 0.9), 2 / 3)
        distance = moved * jnp.maximum(ratio / (1 - ratio), 1)
        status = jnp.where(first, new.status, old.status)
        status = jnp.where(new.error <= tol, Status.CONVERGED, status)
        new = new._replace(n_iter=old.n_iter + new.n_iter, status=status)
        return _Round(new, moved, distance, last.number + 1)

    zero = jnp.int32(0)
    two = jnp.full_like(tol, 2)
    blank = Answer(start.potentials, 0 * inputs.measures[0], inputs.measures, two, zero, zero)
    first = _Round(blank, two, two, zero)
    answer, _, distance, _ = control.while_loop(unfinished, advance, first)
    distance = jnp.maximum(distance, _hidden_detail(inputs))
    error = jnp.minimum(distance + answer.error, 2)
    status = final_status(answer.status, error <= SETTLED, Status.APPROXIMATE)
    return answer._replace(error=error, status=status)
