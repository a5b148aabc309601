"""The fastest way to run the iteration on a problem, alone or in a batch."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.core import sinkhorn
from jaxscreen.core.fixed_point import Goal, Progress, iterate
from jaxscreen.core.kernel import Kernel
from jaxscreen.core.sinkhorn import START_ONLY, Answer, Method, Request
from jaxscreen.core.status import Status
from jaxscreen.core.sweep import Found, Scaling, Side, log_domain_sweep, scalings_of, sweep
from jaxscreen.core.transport import Absorbed, Marginal, Transport
from jaxscreen.numerics import control
from jaxscreen.numerics.batching import (
    Flags,
    any_batched,
    group_size,
    map_over,
    redo,
    with_batch_rule,
)
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.scale.unstabilised import Unstabilised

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


def solve_coarse(
    problem: Transport, request: Request, kernel: Kernel, epsilon: Array, weights: Pair
) -> Pair:
    """Returns the potentials of a smaller problem, which is otherwise like `problem`."""
    rows, columns = (
        Marginal(w, w, side.mass, side.inverse_rho)
        for w, side in zip(weights, problem.sides, strict=True)
    )
    small = Transport(kernel, rows, columns, epsilon, finite=problem.finite)
    tol = jnp.maximum(request.tol, _COARSE_TOL)
    loose = request._replace(tol=tol, max_iter=jnp.where(request.max_iter > 0, 1000, 0))
    answer = find(small, loose, START_ONLY)
    return answer.potentials(epsilon)


def from_coarse(problem: Transport, request: Request, coarse: Coarse | None) -> Request:
    """Returns the request with a multiscale start: the coarse problem's potentials, extended."""
    if coarse is None or request.init:
        return request
    potentials = solve_coarse(problem, request, coarse.kernel, coarse.epsilon, coarse.weights)
    return request._replace(init=coarse.extend(*potentials), init_epsilon=coarse.epsilon / 4)


class _Attempt(NamedTuple):
    absorbed: Absorbed
    found: Found
    error: Array
    progress: Progress
    running: Array | bool
    solved: Array | bool


def _attempt(kernel: Kernel, problem: Transport, request: Request) -> tuple[Answer, Array]:
    """Returns the answer on an unstabilised kernel, and whether it has failed.

    There is no epsilon-scaling and no rare work. A sum that underflows ends the attempt, and so
    does a point without an allowed pair.
    """
    attempted = replace(problem, kernel=kernel, finite=True)
    # The returned plan rounds its entries differently from the shared kernel.
    tol = request.tol - jnp.minimum(request.tol, 100 * limits(request.tol).rounding)
    rows, columns = (Side(0 * x, 0 * x, jnp.zeros(x.shape, bool)) for x in problem.weights)

    def run_stage(state: _Attempt) -> _Attempt:
        f, g, live = state.absorbed
        log_u, log_v = scalings_of(state.found)
        absorbed = Absorbed(f + problem.epsilon * log_u, g + problem.epsilon * log_v, live)
        goal = Goal(tol, request.max_iter * state.running, START_ONLY.patience)
        sweep_at = partial(sweep, Scaling.of(attempted, absorbed, tol))
        _, last, progress = iterate(sweep_at, jnp.zeros_like(g), goal, state.progress)
        # Absorbing the scalings cannot help if they have not moved.
        running = last.drifted & (progress.n_iter > state.progress.n_iter + 1)
        solved = goal.is_met(last) & (progress.n_iter > state.progress.n_iter)
        return _Attempt(absorbed, last.extra, last.error, progress, running, solved)

    # This also gives the points without weight their potentials, so that their sums are in range.
    absorbed = log_domain_sweep(attempted, attempted.absorbed(*request.init or (0 * tol, 0 * tol)))
    start = _Attempt(absorbed, Found(rows, columns), tol, Progress.start(tol), True, False)
    last = control.while_loop(lambda state: state.running, run_stage, start)
    outcome = last.error, last.progress.n_iter, jnp.int32(Status.CONVERGED)
    answer = sinkhorn.answer_of(attempted, request, last.absorbed, last.found, *outcome)
    return answer._replace(absorbed=problem.absorbed(*last.absorbed[:2])), ~last.solved


def find_batchable(problem: Transport, request: Request, method: Method) -> Answer:
    """Returns `find`, under a rule for `vmap` that never copies a cost which the members share.

    Members that share a kernel and an epsilon first try plain matrix products, all at once. Those
    for which that fails are solved on their own.
    """

    @jax.jit  # so that it is traced once
    def alone(kernel: Kernel, problem: Transport, request: Request) -> Answer:
        return find(replace(problem, kernel=kernel), request, method)

    def together(batched: Flags, kernel: Kernel, problem: Transport, request: Request) -> Answer:
        group = group_size(kernel.footprint)
        shares = not any_batched((batched[0], batched[1].epsilon))
        is_usual = method.sweeps is sinkhorn.accelerated
        shared = Unstabilised.of(kernel, problem.epsilon) if shares and is_usual else None
        if shared is None:
            return map_over(alone, batched, kernel, problem, request, group=group)
        vectors = group_size(sum(kernel.shape), 32)
        attempt = partial(_attempt, shared)
        answers, failed = map_over(attempt, batched[1:], problem, request, group=vectors)
        arguments = kernel, problem, request
        return redo(alone, batched, *arguments, results=answers, wanted=failed, group=group)

    without_kernel = replace(problem, kernel=None)  # type: ignore[arg-type]
    return with_batch_rule(alone, together)(problem.kernel, without_kernel, request)
