"""Run the loop on a `Transport`, alone or in a batch. Nothing here has a derivative."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.entropic.plan import ScaledPlan, scaled_plan
from jaxscreen.entropic.sweep import Sinkhorn
from jaxscreen.entropic.transport import Anchor, Pair, Transport
from jaxscreen.fixed_point import loop
from jaxscreen.fixed_point.status import Status
from jaxscreen.kernels.base import Kernel
from jaxscreen.kernels.clouds.streamed import Streamed
from jaxscreen.kernels.clouds.tiled import Tiled
from jaxscreen.kernels.dense import Dense
from jaxscreen.kernels.shared import SharedDense
from jaxscreen.kernels.sketches.sparse import Sparse
from jaxscreen.numerics.batching import group_size, map_over
from jaxscreen.numerics.floats import FORBIDDEN, limits, safe_log

_SHARED_PATIENCE = 100
_COARSE_TOL = 3e-4


class Request(NamedTuple):
    """Everything that a solve needs besides its kernel."""

    problem: Transport  # with None for the kernel
    tol: Array
    max_iter: Array
    init: Pair | None = None
    symmetric: Array | None = None


class Answer(NamedTuple):
    """What the loop found, without derivatives."""

    anchor: Anchor
    scalings: Pair
    marginals: Pair
    skipped: Array  # a bound on the mass that `marginals` leave out
    transport_cost: Array
    n_iter: Array
    status: Array


def plan_of(problem: Transport, anchor: Anchor, scalings: Pair) -> ScaledPlan:
    return scaled_plan(problem.kernel, problem.gibbs(anchor), *scalings, problem.mass)


def answer_of(problem: Transport, outcome: loop.Outcome) -> Answer:
    found = outcome.sweep.extra
    scalings = found.u, found.v
    marginals = problem.mass * found.rows, problem.mass * found.columns
    plan = plan_of(problem, outcome.anchor, scalings)
    if problem.kernel.truncates:
        plan = dataclasses.replace(plan, at=plan.at.on_support())
    skipped, cost = problem.mass * found.skipped, plan._cost()
    return Answer(
        outcome.anchor, scalings, marginals, skipped, cost, outcome.n_iter, outcome.status
    )


def find(
    kernel: Kernel,
    request: Request,
    patience: int,
    method: type[Sinkhorn] = Sinkhorn,
    staged: bool = True,
) -> Answer:
    """Run the loop on one problem.

    Without `staged` it runs at the final epsilon alone, and never drops a warm start.
    """
    if isinstance(kernel, Tiled):
        kernel = kernel.within(request.tol)
    problem = dataclasses.replace(request.problem, kernel=kernel)
    probe = kernel.probe()
    least, coarse = loop.scale_of(probe)
    # Only forbidden pairs make a problem infeasible, and a proof of it costs a pass.
    first_proof = jnp.where(jnp.any(probe >= FORBIDDEN) | isinstance(kernel, Sparse), 4, 128)
    if request.symmetric is not None:
        least, coarse = (jnp.where(request.symmetric, 0, x) for x in (least, coarse))
    relaxed = problem.rho is not None and ~jnp.all(jnp.isinf(problem.rho))
    coarse *= kernel.schedule_share(relaxed) if staged else 0
    if isinstance(kernel, SharedDense):
        first_proof = jnp.asarray(patience + 1)
    scheme = method(problem, least, request.tol, request.symmetric, patience, first_proof)
    warm = None if request.init is None else problem.warm_anchor(*request.init)
    if warm is None and isinstance(kernel, Tiled):
        warm = _coarse_start(kernel, problem, request)
    outcome = loop.run(scheme, problem.epsilon, request.tol, request.max_iter, coarse, warm)
    return answer_of(problem, outcome)


def _coarse_start(kernel: Tiled, problem: Transport, request: Request) -> Anchor:
    """Solve between clusters of the points, and extend the potentials to every point."""
    (alpha, beta, log_masses), epsilon = problem.reference(), problem.epsilon
    (x, a), (y, b) = kernel.clusters(alpha, beta)
    small = Dense(Streamed(x, y, kernel.cost).matrix())
    masses = jnp.exp(log_masses)
    coarse = Transport(small, masses[0] * a, masses[1] * b, epsilon, problem.rho)
    tol, sweeps = jnp.maximum(request.tol, _COARSE_TOL), jnp.where(request.max_iter > 0, 1000, 0)
    answer = find(small, Request(coarse, tol, sweeps, None, request.symmetric), Sinkhorn.patience)
    f, g = (
        p + epsilon * (scaling + safe_log(w))
        for p, scaling, w in zip(answer.anchor, answer.scalings, (a, b), strict=False)
    )
    return problem.anchor(
        Streamed(kernel.x, y, kernel.cost).softmin(g, epsilon, 1),
        Streamed(kernel.y, x, kernel.cost).softmin(f, epsilon, 1),
    )


def find_together(batched: Request, kernel: Kernel, request: Request) -> Answer | None:
    """Solve a batch on one dense kernel. A member that does not fit its range is solved alone."""
    if not isinstance(kernel, Dense) or batched.problem.epsilon:
        return None
    shared = SharedDense.of(kernel.cost, request.problem.epsilon)

    def attempt(request: Request) -> Answer:
        # The returned plan rounds its entries differently from the shared kernel.
        margin = jnp.minimum(request.tol, 100 * limits(request.tol).rounding)
        return find(
            shared, request._replace(tol=request.tol - margin), _SHARED_PATIENCE, staged=False
        )

    def check(request: Request, answer: Answer) -> Answer:
        whole = jnp.all(answer.anchor.live_rows) & jnp.all(answer.anchor.live_columns)
        fits = whole & (answer.status == Status.CONVERGED)
        return lax.cond(fits, lambda: answer, lambda: find(kernel, request, Sinkhorn.patience))

    answers = map_over(attempt, [batched], request, group=max(32, group_size(sum(kernel.shape))))
    return map_over(check, [batched, jax.tree.map(lambda _: True, answers)], request, answers)
