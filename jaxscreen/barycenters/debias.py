"""Solving for a debiased barycenter, and estimating how far off it may still be.

It minimises `sum_k w_k S(p_k, q)`, where `S(p, q) = OT(p, q) - OT(p, p) / 2 - OT(q, q) / 2` is the
Sinkhorn divergence. `ibp.py` gives the update.

Debiasing undoes a blur, so the marginal error can be small while the histogram is far off. Two
estimates of that distance are made, and the larger counts. One is from how the histogram moves
while the marginal error falls further. The other is from the detail in the inputs that the blur
hides.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.inputs import Inputs
from jaxscreen.barycenters.solve import solve
from jaxscreen.barycenters.stages import Answer, Start
from jaxscreen.core.kernel import Gibbs
from jaxscreen.core.status import Status, final_status
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import limits, safe_divide
from jaxscreen.numerics.sums import dot, total

SETTLED = 0.01  # the L1 distance that a histogram may be off by
_MOST_DOUBLINGS = 3  # of the sweeps; more would settle more histograms, at twice the time each
_LEAST_SWEEPS = 150  # over which a move is measured
_FURTHEST = 2  # the largest L1 distance between two histograms of mass 1
_LEAST_TOL = 10  # roundings; the later rounds aim for this, so that they use all of their sweeps
_FIRST_RATIO = 2 / 3  # assumed between successive moves, until two have been measured
_HIGHEST_RATIO = 0.9  # keeps the sum of the series finite, at 9 times the last move

# These shape a heuristic estimate. Raising it calls more good answers approximate, and lowering it
# calls more poor ones converged.
_DECONVOLUTION_STEPS = 100
_DETAIL_DISCOUNT = 5  # divides what the deconvolution misses when it is given the support
_EDGE_DISCOUNT = 20  # the same without the support; edges often come out right, so they count less
# Where much is hidden, the solver goes further astray than the deconvolution does. So above this
# error, the estimate is multiplied by the square of their ratio, up to the given factor.
_MUCH_HIDDEN = 0.6 * SETTLED
_MOST_AMPLIFIED = 12


def _blur_by_axes(matrices: list[Array], images: Array) -> Array:
    """Returns flat images after a plain, unscaled product with one matrix along each axis."""
    k = len(images)
    for matrix in matrices:
        images = dot(images.reshape(k, len(matrix), -1).mT, matrix)
    return images.reshape(k, -1)


def _hidden_detail(inputs: Inputs) -> Array:
    """Returns an estimate of the barycenter's L1 error from the detail that the blur hides.

    It blurs each input with the kernel, and sees how much of it Gold's deconvolution fails to
    recover.
    """
    kernel = inputs.kernel
    measures = inputs.measures
    ones = jnp.ones_like(measures[0])
    if axes := kernel.costs_by_axis():
        blur = partial(_blur_by_axes, [jnp.exp(-cost / inputs.epsilon) for cost in axes])
    else:
        at = Gibbs(0 * ones, kernel.minimum(0 * ones, 0), inputs.epsilon, ones, ones)
        blur = jax.vmap(partial(kernel.absorb(at).apply, axis=0))
    blurred = blur(measures)

    def deconvolve(_: Array, estimate: Array) -> Array:
        return estimate * safe_divide(blurred, blur(estimate))

    def missed(start: Array) -> Array:
        """Returns the mean L1 distance of the inputs from their deconvolutions."""
        found = lax.fori_loop(0, _DECONVOLUTION_STEPS, deconvolve, start)
        return dot(jnp.abs(found - measures).sum(1), inputs.weights)

    # The first start has the inputs' support. The second does not, so it also misses their edges.
    detail, edges = lax.map(missed, jnp.stack([blurred * (measures > 0), blurred]))
    hidden = jnp.maximum(detail / _DETAIL_DISCOUNT, edges / _EDGE_DISCOUNT)
    amplification = jnp.clip((hidden / _MUCH_HIDDEN) ** 2, 1, _MOST_AMPLIFIED)
    return jnp.maximum(detail, hidden * amplification)


class _Round(NamedTuple):
    """The result of one call of `solve`."""

    answer: Answer
    moved: Array  # how far the histogram went in this round, in L1
    distance: Array  # how far it may still go
    number: Array  # of rounds so far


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
        goal = jnp.where(first, tol, jnp.minimum(tol, _LEAST_TOL * limits(tol).rounding))
        new = solve(inputs, goal, budget, Start(old.potentials, first * start.epsilon))
        moved = total(jnp.abs(new.histogram - old.histogram))
        measured = jnp.minimum(safe_divide(moved, last.moved), _HIGHEST_RATIO)
        ratio = jnp.where(last.number > 1, measured, _FIRST_RATIO)
        distance = moved * jnp.maximum(ratio / (1 - ratio), 1)
        status = jnp.where(first, new.status, old.status)
        status = jnp.where(new.error <= tol, Status.CONVERGED, status)
        new = new._replace(n_iter=old.n_iter + new.n_iter, status=status)
        return _Round(new, moved, distance, last.number + 1)

    zero = jnp.int32(0)
    furthest = jnp.full_like(tol, _FURTHEST)
    blank = Answer(
        potentials=start.potentials,
        histogram=0 * inputs.measures[0],
        log_v=inputs.measures,  # only for its shape
        error=furthest,
        n_iter=zero,
        status=zero,
    )
    first = _Round(answer=blank, moved=furthest, distance=furthest, number=zero)
    answer, _, distance, _ = control.while_loop(unfinished, advance, first)
    distance = jnp.maximum(distance, _hidden_detail(inputs))
    error = jnp.minimum(distance + answer.error, _FURTHEST)
    status = final_status(answer.status, error <= SETTLED, Status.APPROXIMATE)
    return answer._replace(error=error, status=status)
