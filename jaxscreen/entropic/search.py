"""Run the loop on a `Transport`, alone or in a batch. Nothing here has a derivative."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.entropic.rescue import rescue_for
from jaxscreen.entropic.scaled import ScaledPlan, scaled_plan
from jaxscreen.entropic.sweep import Sinkhorn, Symmetric
from jaxscreen.entropic.transport import Anchor, Side, Transport
from jaxscreen.fixed_point import loop
from jaxscreen.fixed_point.scheme import NEVER
from jaxscreen.fixed_point.status import Status, final_status
from jaxscreen.kernels.base import Kernel
from jaxscreen.kernels.rough import Shared
from jaxscreen.kernels.scales import scale_of
from jaxscreen.numerics.batching import (
    Flags,
    any_batched,
    group_size,
    map_over,
    redo,
    with_batch_rule,
)
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits

_COARSE_TOL = 1e-4


class Method(NamedTuple):
    """How to run the loop. This belongs to the compiled program."""

    scheme: type[Sinkhorn] = Sinkhorn
    patience: int = NEVER
    staged: bool = True  # lower epsilon in stages, and drop a warm start that is poor
    newton_columns: int = 1024  # the most for Newton's step, which holds a few m x m arrays
    rare_paths: bool = True  # without them, a problem that needs one ends `UNFINISHED`
    progress: bool = False


# A plain call first runs a program without the rare paths, and so can afford larger ones.
QUICK, THOROUGH = (Method(newton_columns=4096, rare_paths=rare) for rare in (False, True))
# For a solve that only gives another its start, and so never asks for help.
ROUGH = Method(patience=100, newton_columns=0, rare_paths=False)


# For a measure against itself, on a kernel that is positive definite.
ITSELF = Method(Symmetric, staged=False, newton_columns=0, rare_paths=False)


class Request(NamedTuple):
    """What a solve needs besides its problem."""

    tol: Array
    max_iter: Array
    init: Pair | None = None  # potentials of the normal form


class Answer(NamedTuple):
    """What the loop found: a plan of mass 1."""

    anchor: Anchor
    scalings: Pair
    marginals: Pair
    error: Array
    cost: Array  # on the kernel, without offsets
    n_iter: Array
    status: Array

    def potentials(self, epsilon: Array) -> Pair:
        """Those of the normal form."""
        return self.anchor.f + epsilon * self.scalings[0], self.anchor.g + epsilon * self.scalings[
            1
        ]


def plan_of(problem: Transport, anchor: Anchor, scalings: Pair, mass: Array) -> ScaledPlan:
    return scaled_plan(problem.kernel, problem.gibbs(anchor), *scalings, mass)


def find(problem: Transport, request: Request, method: Method) -> Answer:
    """Run the loop on one problem, whose kernel is frozen."""
    kernel, tol = problem.kernel.within(request.tol), request.tol
    problem = replace(problem, kernel=kernel)
    probe = kernel.probe(*problem.weights)
    least, coarse = scale_of(probe)
    coarse *= kernel.schedule_share(problem.relaxed) if method.staged else 0
    # Only forbidden pairs make a problem infeasible, and a proof of it costs a pass.
    early = (jnp.any(probe >= FORBIDDEN) | kernel.has_gaps) & ~problem.relaxed
    symmetric = kernel.looks_symmetric(probe)
    if method.scheme is Symmetric:
        symmetric = jnp.ones((), bool)
    elif symmetric is not None:
        rows, columns = ((side.shares, side.softness, side.offset) for side in problem.sides)
        for same in jax.tree.leaves(jax.tree.map(jnp.equal, rows, columns)):
            symmetric &= jnp.all(same)
        coarse, early = jnp.where(symmetric, 0, coarse), early | symmetric

    warm, blur = (
        (None, 0.0) if request.init or method == ITSELF else _coarse_start(problem, request)
    )
    warm = problem.anchor(*request.init) if request.init else warm
    rescue = rescue_for(problem, jnp.where(early, 6, 128), method.newton_columns, method.rare_paths)
    out = loop.run(
        method.scheme(problem, least, tol, symmetric, method.patience, method.progress),
        problem.epsilon,
        tol,
        request.max_iter,
        coarse,
        warm and warm._replace(symmetric=symmetric),
        rescue if method.rare_paths or method.newton_columns else None,
        blur if symmetric is None else jnp.where(symmetric, 0, blur),
    )
    plan = plan_of(problem, out.anchor, out.sweep.extra.scalings, jnp.ones_like(tol))
    if kernel.truncates:
        plan = replace(plan, at=plan.at.on_support())
    stranded = problem.stranded(out.anchor)
    error = out.sweep.error + jnp.where(stranded < 0.8 * tol, 0, stranded)
    status = final_status(out.status, error <= tol, Status.INFEASIBLE)
    anchor = out.anchor._replace(symmetric=None)
    return Answer(anchor, *out.sweep.extra, error, plan.cost_on(kernel), out.n_iter, status)


def _coarse_start(problem: Transport, request: Request) -> tuple[Anchor | None, Array | float]:
    """Solve on the kernel's coarse version, and give that for every point, with its epsilon."""
    coarse = problem.kernel.coarse(problem.rows.shares, problem.columns.shares, problem.epsilon)
    if coarse is None:
        return None, 0.0
    rows, columns = (
        Side(w, w, 0.0, 0.0, side.mass, side.softness, 0.0)
        for w, side in zip(coarse.weights, problem.sides, strict=True)
    )
    rough = Request(jnp.maximum(request.tol, _COARSE_TOL), jnp.where(request.max_iter > 0, 1000, 0))
    small = Transport(coarse.kernel, rows, columns, coarse.epsilon, False)
    potentials = find(small, rough, ROUGH).potentials(coarse.epsilon)
    return problem.anchor(*coarse.extend(*potentials)), coarse.epsilon


def _find_together(
    method: Method, batched: Flags, kernel: Kernel, problem: Transport, request: Request
) -> Answer:
    """Solve a batch. Members that share a kernel and an epsilon also share its exponential."""

    def alone(kernel: Kernel, problem: Transport, request: Request) -> Answer:
        return find(replace(problem, kernel=kernel), request, method)

    group = group_size(kernel.footprint)
    separate = (
        any_batched(batched[0]) or batched[1].epsilon or method.scheme not in (Sinkhorn, Symmetric)
    )
    rough = None if separate or kernel.truncates else kernel.rough(problem.epsilon)
    if rough is None:
        return map_over(alone, batched, kernel, problem, request, group=group)

    def attempt(problem: Transport, request: Request) -> tuple[Answer, Array]:
        # The returned plan rounds its entries differently from the shared kernel.
        tol = request.tol - jnp.minimum(request.tol, 100 * limits(request.tol).rounding)
        plain = ROUGH._replace(staged=False)
        answer = find(
            replace(problem, kernel=Shared(kernel, rough)), request._replace(tol=tol), plain
        )
        whole = jnp.all(answer.anchor.rows.live) & jnp.all(answer.anchor.columns.live)
        return answer, ~(whole & (answer.status == Status.CONVERGED))

    answers, unfit = map_over(
        attempt, batched[1:], problem, request, group=group_size(sum(kernel.shape), 32)
    )
    return redo(
        alone, batched, kernel, problem, request, results=answers, wanted=unfit, group=group
    )


def find_batchable(problem: Transport, request: Request, method: Method) -> Answer:
    """`find`, under a rule for `vmap` that never copies a cost which the members share."""
    batchable = with_batch_rule(
        lambda kernel, problem, request: find(replace(problem, kernel=kernel), request, method),
        partial(_find_together, method),
    )
    return batchable(problem.kernel, replace(problem, kernel=None), request)  # type: ignore[arg-type]
