"""Choosing the fastest way to run Sinkhorn's iteration on a problem, alone or in a batch.

`core.sinkhorn.solve` knows only the `Kernel` protocol. `find` lets a `Searching` kernel wrap that
solve, for example in a multiscale start, and `solve_coarse` solves the smaller problems of such a
start. `find_batchable` adds a rule for `vmap`.

A *frozen* problem is one whose derivatives have been stopped. All problems here are frozen.
"""

import abc
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.core import sinkhorn
from jaxscreen.core.dense import Dense
from jaxscreen.core.fixed_point import NEVER, Goal, Progress, Run
from jaxscreen.core.kernel import Kernel
from jaxscreen.core.sinkhorn import START_ONLY, Answer, Method, Request
from jaxscreen.core.status import Status
from jaxscreen.core.sweep import Scaling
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
from jaxscreen.numerics.trees import select
from jaxscreen.scale.unstabilised import Unstabilised

# A coarse answer is only a start, so it has its own least tolerance and its own budget of sweeps.
_COARSE_TOL = 1e-4
_COARSE_SWEEPS = 1000
# Roundings taken off `tol` on a shared kernel, whose entries the returned plan rounds differently.
_SHARED_MARGIN = 100
_LEAST_SHARING = 32  # members that run together on a shared kernel, so that they share each read


class Searching(Kernel):
    """A kernel with its own way to run the iteration, such as from a multiscale start."""

    @abc.abstractmethod
    def search(self, problem: Transport, request: Request, method: Method) -> Answer:
        """Returns the answer to a frozen problem on this kernel."""


def find(problem: Transport, request: Request, method: Method) -> Answer:
    """Returns the answer to a frozen problem, by its kernel's own search if it has one."""
    if isinstance(problem.kernel, Searching):
        return problem.kernel.search(problem, request, method)
    if isinstance(problem.kernel, Dense):  # each member of a batch has its own absorbed kernel
        problem = replace(problem, kernel=replace(problem.kernel, unshared=True))
    return sinkhorn.solve(problem, request, method)


def solve_coarse(
    problem: Transport,
    request: Request,
    kernel: Kernel,
    epsilon: Array,
    weights: Pair,
    method: Method = START_ONLY,
) -> Pair:
    """Returns the potentials of a smaller problem, to a loose tolerance.

    It has the given kernel, epsilon and weights, and the masses and `rho` of `problem`.
    """
    rows, columns = (
        Marginal(w, w, side.mass, side.inverse_rho)
        for w, side in zip(weights, problem.sides, strict=True)
    )
    small = Transport(kernel, rows, columns, epsilon, finite=problem.finite)
    tol = jnp.maximum(request.tol, _COARSE_TOL)
    loose = request._replace(tol=tol, max_iter=jnp.where(request.max_iter > 0, _COARSE_SWEEPS, 0))
    return find(small, loose, method).potentials


def _until_underflow(
    scaling: Scaling, scalings: Pair, goal: Goal, progress: Progress, symmetric: Array | None
) -> Run:
    """Returns the usual sweeps, as stalled if a sum is out of range straight after absorbing."""
    run = sinkhorn.accelerated(scaling, scalings, goal, progress, symmetric)
    hopeless = run.sweep.drifted & (run.progress.n_iter == progress.n_iter + 1)
    stalled = progress._replace(idle=jnp.int32(NEVER))
    return run._replace(progress=select(hopeless, stalled, run.progress))


def _attempt(kernel: Kernel, problem: Transport, request: Request) -> Answer:
    """Returns the answer on an unstabilised kernel, which has one epsilon. It may not converge."""
    problem = replace(problem, kernel=kernel)
    finite = replace(problem, finite=True)  # a point without an allowed pair underflows
    tol = request.tol - jnp.minimum(request.tol, _SHARED_MARGIN * limits(request.tol).rounding)
    # The first sweep gives points without weight their potentials, so that their sums are in range.
    method = START_ONLY._replace(first_share=0.0, log_domain_first=True, sweeps=_until_underflow)
    start = request.init or (0 * tol, 0 * tol)
    answer = sinkhorn.solve(finite, Request(tol, request.max_iter, start), method)
    return answer._replace(absorbed=problem.absorbed(*answer.absorbed[:2]))


def find_batchable(problem: Transport, request: Request, method: Method) -> Answer:
    """Returns `find`, under a rule for `vmap` that never copies a cost which the members share.

    Members that share a kernel and an epsilon first try plain matrix products, all at once. Those
    for which that fails are solved on their own.
    """

    @jax.jit  # so that it is traced once
    def alone(kernel: Kernel, problem: Transport, request: Request) -> Answer:
        return find(replace(problem, kernel=kernel), request, method)

    def together(batched: Flags, kernel: Kernel, problem: Transport, request: Request) -> Answer:
        """Returns the answers of a batch. `batched` says which leaves have a batch axis."""
        group = group_size(kernel.footprint, (kernel, problem))
        shares = not any_batched((batched[0], batched[1].epsilon))
        is_usual = method.sweeps is sinkhorn.accelerated
        shared = Unstabilised.of(kernel, problem.epsilon) if shares and is_usual else None
        if shared is None:
            return map_over(alone, batched, kernel, problem, request, group=group)
        vectors = group_size(sum(kernel.shape), problem, least=_LEAST_SHARING)
        attempt = partial(_attempt, shared)
        answers = map_over(attempt, batched[1:], problem, request, group=vectors)
        failed = answers.status != Status.CONVERGED
        arguments = kernel, problem, request
        return redo(alone, batched, *arguments, results=answers, wanted=failed, group=group)

    without_kernel = replace(problem, kernel=None)  # type: ignore[arg-type]
    return with_batch_rule(alone, together)(problem.kernel, without_kernel, request)
