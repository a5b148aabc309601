"""The fastest way to run the iteration on a problem, alone or in a batch."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.core import sinkhorn
from jaxscreen.core.kernel import Kernel
from jaxscreen.core.sinkhorn import START_ONLY, Answer, Method, Request
from jaxscreen.core.status import Status
from jaxscreen.core.transport import Marginal, Transport
from jaxscreen.numerics.batching import (
    Flags,
    any_batched,
    group_size,
    map_over,
    redo,
    with_batch_rule,
)
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.scale.unstabilised import Shared, unstabilised

_COARSE_TOL = 1e-4


class Coarse(NamedTuple):
    """A smaller problem that resembles a kernel's."""

    kernel: Kernel
    epsilon: Array  # at which it should be solved
    weights: Pair
    extend: Callable[[Array, Array], Pair]  # from its potentials to the full ones


def find(problem: Transport, request: Request, method: Method) -> Answer:
    """Returns the answer to a frozen problem. A kernel with a `search` has a way of its own."""
    return getattr(problem.kernel, "search", sinkhorn.solve)(problem, request, method)


def from_coarse(problem: Transport, request: Request, coarse: Coarse | None) -> Request:
    """Returns the request with a multiscale start: the coarse problem's potentials, extended."""
    if coarse is None or request.init:
        return request
    rows, columns = (
        Marginal(w, w, side.mass, side.inverse_rho)
        for w, side in zip(coarse.weights, problem.sides, strict=True)
    )
    small = Transport(coarse.kernel, rows, columns, coarse.epsilon, finite=problem.finite)
    loose = Request(jnp.maximum(request.tol, _COARSE_TOL), jnp.where(request.max_iter > 0, 1000, 0))
    potentials = find(small, loose, START_ONLY).potentials(coarse.epsilon)
    return request._replace(init=coarse.extend(*potentials), init_epsilon=coarse.epsilon / 4)


def _find_together(
    method: Method, batched: Flags, kernel: Kernel, problem: Transport, request: Request
) -> Answer:
    """Solve a batch. Members that share a kernel and an epsilon also share its exponential."""

    def alone(kernel: Kernel, problem: Transport, request: Request) -> Answer:
        return find(replace(problem, kernel=kernel), request, method)

    group = group_size(kernel.footprint)
    shared = (
        not (any_batched(batched[0]) or batched[1].epsilon)
        and method.sweeps is sinkhorn.accelerated
    )
    products = (
        unstabilised(kernel, problem.epsilon) if shared and not hasattr(kernel, "search") else None
    )
    if products is None:
        return map_over(alone, batched, kernel, problem, request, group=group)

    def attempt(given: Transport, request: Request) -> tuple[Answer, Array]:
        # The returned plan rounds its entries differently from the shared kernel.
        tol = request.tol - jnp.minimum(request.tol, 100 * limits(request.tol).rounding)
        given = replace(given, kernel=Shared(kernel, products))
        problem = replace(given, finite=False)
        answer = sinkhorn.solve(
            problem, request._replace(tol=tol), START_ONLY._replace(first_share=0)
        )
        whole = jnp.all(answer.absorbed.live[0]) & jnp.all(answer.absorbed.live[1])
        answer = answer._replace(absorbed=given.absorbed(*answer.absorbed[:2]))
        return answer, ~(whole & (answer.status == Status.CONVERGED))

    group_of_vectors = group_size(sum(kernel.shape), 32)
    answers, unfit = map_over(attempt, batched[1:], problem, request, group=group_of_vectors)
    return redo(
        alone, batched, kernel, problem, request, results=answers, wanted=unfit, group=group
    )


def find_batchable(problem: Transport, request: Request, method: Method) -> Answer:
    """Returns `find`, under a rule for `vmap` that never copies a cost which the members share."""
    batchable = with_batch_rule(
        lambda kernel, problem, request: find(replace(problem, kernel=kernel), request, method),
        partial(_find_together, method),
    )
    return batchable(problem.kernel, replace(problem, kernel=None), request)  # type: ignore[arg-type]
