"""Solving for a debiased barycenter, and judging how far off it may still be.

Debiasing undoes a blur, so its error can be small while the histogram is far off. That shows in
how the histogram moves while the error falls further, or in the inputs' own detail.
"""

from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.solve import Answer, Start, solve
from jaxscreen.core.kernel import Gibbs
from jaxscreen.core.status import Status
from jaxscreen.numerics.floats import limits, safe_divide
from jaxscreen.numerics.sums import dot, total
from jaxscreen.numerics.trees import select

SETTLED = 0.01  # the L1 distance that a histogram may be off by
_TIGHTENING = 30  # the second solve goes on to `tol` over this


def _hidden_detail(inputs: Inputs) -> Array:
    """Returns an estimate of the error from what the blur hides, by Gold's deconvolution."""
    kernel = inputs.kernel
    measures = inputs.measures
    ones = jnp.ones_like(measures[0])
    at = Gibbs(0 * ones, kernel.minimum(0 * ones, 0), inputs.epsilon, ones, ones)
    blur = jax.vmap(partial(kernel.absorb(at).apply, axis=0))
    blurred = blur(measures)

    def missed(start: Array) -> Array:
        found = lax.fori_loop(0, 100, lambda _, p: p * safe_divide(blurred, blur(p)), start)
        return dot(jnp.abs(found - measures).sum(1), inputs.weights)

    # Edges are lost unless the support is given. They often come out right, so they count less.
    detail, edges = lax.map(missed, jnp.stack([blurred * (measures > 0), blurred]))
    return jnp.maximum(detail / 5, edges / 20)


def solve_debiased(
    inputs: Inputs, tol: Array, max_iter: Array, start: Start | None
) -> tuple[Answer, Array]:
    """Returns the barycenter, and an estimate of how far off it is in L1."""
    tight = jnp.maximum(tol / _TIGHTENING, 10 * limits(tol).rounding)

    def resume(
        last: tuple[Potentials, Array], tol: Array
    ) -> tuple[tuple[Potentials, Array], Answer]:
        potentials, spent = last
        left = max_iter - spent
        budget = jnp.where(spent > 0, jnp.minimum(left, 3 * spent + 300), left)
        found = solve(inputs, tol, budget, Start(potentials))
        # With no sweeps left, there is no answer to compare.
        found = found._replace(error=jnp.where(budget > 0, found.error, jnp.inf))
        return (found.potentials, spent + found.n_iter), found

    cold = Potentials(0 * inputs.sources, 0 * inputs.weights)
    goals = jnp.stack([_TIGHTENING * tight, jnp.minimum(tol, tight)])
    (_, n_iter), both = lax.scan(resume, (start.potentials if start else cold, jnp.int32(0)), goals)
    first, second = (jax.tree.map(itemgetter(k), both) for k in (0, 1))
    best = select(first.error < second.error, first, second)
    moved = total(jnp.abs(first.histogram - second.histogram)) * (second.n_iter > 0)
    moved *= jnp.where(best.error > tight, 3, 1)
    distance = jnp.maximum(moved, _hidden_detail(inputs)) + 2 * SETTLED * (best.error > 10 * tight)
    status = jnp.where(best.error <= tol, Status.CONVERGED, second.status)
    return best._replace(n_iter=n_iter, status=status), distance
