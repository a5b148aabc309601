"""Sinkhorn's algorithm with absorption and epsilon-scaling (Schmitzer, 2019).

It looks for the plan `P = diag(a * u) K diag(b * v)` with the marginals of a `Transport`, where
`K = exp((f + g - C) / epsilon)`. Sweeps change only the scalings u and v, which takes two products
with K. To absorb them is to add `epsilon * log(u)` to f, to do the same for g, and to form K anew.
That keeps the scalings near 1, however small epsilon is.

This module is the outer loop, of which each turn is one stage. `schedule` chooses the stages,
`fixed_point` runs the sweeps of one, and `sweep` is a single sweep.

Nothing here has a derivative, so problems must be frozen.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.fixed_point import NEVER, Goal, Progress, Run, Sweep, iterate
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.core.scales import scale_of
from jaxscreen.core.schedule import Schedule, Stage
from jaxscreen.core.stalls import is_infeasible, newton_update
from jaxscreen.core.status import Status, final_status
from jaxscreen.core.sweep import (
    UNREACHABLE_SHARE,
    Found,
    Scaling,
    Side,
    log_domain_sweep,
    scalings_of,
    sweep,
)
from jaxscreen.core.transport import Absorbed, Transport
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits
from jaxscreen.numerics.sums import total
from jaxscreen.numerics.trees import select

_MOST_NEWTON_PAIRS = 2**24  # Newton's step holds the whole plan
_SWEEPS_BEFORE_NEWTON = 100  # at one epsilon, and one more for every three columns
_COLUMNS_PER_SWEEP = 64  # for so many, Newton's dearer steps are one sweep further apart
_FIRST_PROOF = 32  # sweeps without progress, before the first look for a proof; it costs a pass
_FIRST_PROOF_WITH_GAPS = 6  # the same, if forbidden pairs have been seen
_AVERAGED_SWEEPS = 30  # a cost that only looks symmetric needs plain updates in the end

# The inner loop. It takes the arguments of `accelerated`.
Sweeps = Callable[[Scaling, Pair, Goal, Progress, Array | None], Run[Found]]


def averaged(log_v: Array, found: Sweep[Found], wanted: Array) -> Sweep[Found]:
    """Returns the sweep, with the update `(log_u + log_v) / 2` if that is `wanted`.

    Between a measure and itself the two are equal at the optimum, and this mean gets there sooner.
    """
    mean = (found.extra.rows.log_scalings + log_v) / 2
    return found._replace(update=jnp.where(wanted, mean, found.update))


def accelerated(
    scaling: Scaling, scalings: Pair, goal: Goal, progress: Progress, symmetric: Array | None
) -> Run[Found]:
    """Returns the run of Sinkhorn's sweeps on one absorbed kernel."""

    def sweep_at(log_v: Array) -> Sweep[Found]:
        found = sweep(scaling, log_v)
        return found if symmetric is None else averaged(log_v, found, symmetric)

    return iterate(sweep_at, scalings[1], goal, progress, work=scaling.problem.kernel.work)


class Method(NamedTuple):
    """How to solve. This belongs to the compiled program."""

    patience: int = NEVER  # sweeps without progress after which the solve has stalled
    reheats: bool = False  # whether it may go back to a higher epsilon, and even end there
    first_share: float = 1.0  # of the usual first epsilon; at 0 there is no epsilon-scaling
    newton_columns: int = 1024  # the most for Newton's step, which holds a few m x m arrays
    proves: bool = True  # whether to look for a proof that no plan exists
    log_domain: bool = True  # without it, sums that are out of range return by bounded steps
    log_domain_first: bool = False  # whether to begin with a sweep in the log domain
    sweeps: Sweeps = accelerated
    show: Callable[..., None] | None = None  # is given the columns, epsilon and error of each sweep


EXACT = Method(reheats=True)
# For a solve that only gives another its start.
START_ONLY = Method(patience=100, newton_columns=0, proves=False)


class Request(NamedTuple):
    """What a solve needs besides its problem."""

    tol: Array
    max_iter: Array
    init: Pair | None = None  # potentials of the normal form
    init_epsilon: Array | float = 0.0  # where to begin from them, if above the problem's epsilon


class Answer(NamedTuple):
    """What the iteration found: a plan of mass 1, as absorbed potentials and a last sweep."""

    absorbed: Absorbed
    found: Found
    targets: Pair  # the marginals that optimality asks for
    error: Array
    cost: Array  # on the kernel, without offsets
    n_iter: Array
    status: Array
    epsilon: Array  # the problem's, unless the method `reheats` and could not resolve that

    @property
    def scalings(self) -> Pair:
        """The logarithms of u and v."""
        return scalings_of(self.found)

    @property
    def marginals(self) -> Pair:
        """The row sums and the column sums of the plan."""
        return self.found.rows.marginal, self.found.columns.marginal

    @property
    def potentials(self) -> Pair:
        """The potentials of the normal form, with the scalings absorbed."""
        log_u, log_v = self.scalings
        return self.absorbed.f + self.epsilon * log_u, self.absorbed.g + self.epsilon * log_v


class _State(NamedTuple):
    stage: Stage
    absorbed: Absorbed
    scalings: Pair  # from which the stage's sweeps begin
    found: Found
    error: Array
    proof_after: Array  # sweeps without progress before the next look for a proof


def solve(problem: Transport, request: Request, method: Method) -> Answer:
    """Returns the plan, solved at falling epsilons with the potentials absorbed at each."""
    probe = problem.probe()
    least, cold_epsilon = scale_of(probe)
    loop = _OuterLoop(
        problem=problem,
        method=method,
        schedule=_schedule(problem, request, method, cold_epsilon * method.first_share),
        cold=problem.absorbed(least / 2, least / 2),
        symmetric=None if request.init else _looks_symmetric(problem, probe),
        gaps=shows_gaps(problem, probe),
        finds_far_points=method.log_domain and not (problem.uniform or request.init),
    )
    last = control.while_loop(lambda s: s.stage.running, loop.run_stage, loop.start(request))
    stage, absorbed, _, found, error, _ = last
    status = final_status(stage.status, stage.last_epsilon == problem.epsilon, Status.APPROXIMATE)
    problem = replace(problem, epsilon=stage.last_epsilon)
    return answer_of(problem, request, absorbed, found, error, stage.progress.n_iter, status)


class _OuterLoop(NamedTuple):
    """What the stages of one solve share."""

    problem: Transport
    method: Method
    schedule: Schedule
    cold: Absorbed  # the potentials of a cold start
    symmetric: Array | None  # whether both sides look the same; None if they cannot be
    gaps: Array | bool  # whether forbidden pairs have been seen
    finds_far_points: bool  # whether the first kernel must have even its light points in range

    def run_stage(self, state: _State) -> _State:
        """Returns the state after the sweeps on one absorbed kernel."""
        stage = state.stage
        # Members of a batch take each epsilon together, so that their long stages coincide.
        turn = control.is_largest(stage.running * stage.epsilon / self.problem.epsilon)
        scaling = self.absorbed_kernel(state)
        run = self.sweeps(state, scaling, turn)
        infeasible, proof_after = self.look_for_proof(state, run)
        following = self.schedule.advance(stage, run, infeasible)
        if self.method.reheats:
            following = self.schedule.reheated(stage, run, following, self.gaps)
        found = run.sweep.extra._replace(extra=None)
        absorbed, scalings = self.make_move(scaling, run, following)
        after = _State(following, absorbed, scalings, found, run.sweep.error, proof_after)
        return select(turn, after, state)

    def make_move(
        self, scaling: Scaling, run: Run[Found], following: Stage
    ) -> tuple[Absorbed, Pair]:
        """Returns the potentials and the log-scalings from which the `following` stage begins."""
        scalings = run.sweep.extra.rows.log_scalings, self.next_log_v(scaling, run, following)
        epsilon = scaling.problem.epsilon
        absorbed, scalings = _absorb(scaling.absorbed, scalings, epsilon, following.absorb)
        f, g = select(following.restart, self.cold[:2], absorbed[:2])
        return Absorbed(f, g, absorbed.reachable), scalings

    def start(self, request: Request) -> _State:
        """Returns the state before the first stage."""
        problem, method, schedule, cold, symmetric, gaps, _ = self
        warm_epsilon = request.init_epsilon if request.init else None
        stage = schedule.start(warm_epsilon, skip=symmetric is not None and symmetric)
        found = Found(Side.blank(cold.f), Side.blank(cold.g))
        first_proof = jnp.where(gaps, _FIRST_PROOF_WITH_GAPS, _FIRST_PROOF)  # before any reheating
        return _State(
            stage=stage._replace(log_domain=stage.log_domain | method.log_domain_first),
            absorbed=problem.absorbed(*request.init) if request.init else cold,
            scalings=scalings_of(found),
            found=found,
            error=jnp.zeros_like(request.tol),
            proof_after=first_proof if self.proves else jnp.int32(NEVER),
        )

    def absorbed_kernel(self, state: _State) -> Scaling:
        """Returns the stage's kernel, after a log-domain sweep if a sum left the range."""
        problem = replace(self.problem, epsilon=state.stage.epsilon)
        absorbed = state.absorbed
        if self.method.log_domain:
            wanted = state.stage.log_domain
            absorbed = control.when(wanted, lambda x: log_domain_sweep(problem, x[:2]), absorbed)
        scaling = Scaling.of(problem, absorbed, self.schedule.tol)._replace(show=self.method.show)
        if not self.finds_far_points:
            return scaling
        # However light it is, a point that the first kernel misses may be far enough to matter.
        first = state.stage.progress.n_iter == 0
        if self.symmetric is not None:
            first &= ~self.symmetric
        return scaling._replace(negligible=jnp.where(first, 0, scaling.negligible))

    def sweeps(self, state: _State, scaling: Scaling, turn: Array) -> Run[Found]:
        """Returns the stage's sweeps. The first stage of a symmetric problem averages its sides."""
        progress = state.stage.progress
        tol, max_iter, patience = self.schedule.goal(state.stage)
        average = None if self.symmetric is None else self.symmetric & (progress.n_iter == 0)
        if average is not None:
            max_iter = jnp.minimum(max_iter, jnp.where(average, _AVERAGED_SWEEPS, NEVER))
        goal = Goal(tol, max_iter * turn, jnp.minimum(patience, state.proof_after))
        return self.method.sweeps(scaling, state.scalings, goal, progress, average)

    @property
    def proves(self) -> bool:
        """Whether the program looks for a proof that no plan exists."""
        return self.method.proves and not self.problem.finite

    def look_for_proof(self, state: _State, run: Run[Found]) -> Pair:
        """Returns whether no plan exists, and after how many idle sweeps to look again."""
        no = jnp.zeros((), bool)
        if not self.proves:
            return no, state.proof_after
        tol = self.schedule.goal(state.stage).tol
        suspect = (run.progress.idle >= state.proof_after) & ~run.sweep.out_of_range
        infeasible = control.when(suspect, lambda _: is_infeasible(self.problem, run, tol), no)
        later = jnp.where(suspect & ~infeasible, 2 * run.progress.idle, state.proof_after)
        return infeasible, later

    def next_log_v(self, scaling: Scaling, run: Run[Found], following: Stage) -> Array:
        """Returns the last update, or Newton's step if the schedule asks for it.

        An update from sums that are out of range is dropped, since a log-domain sweep follows.
        """
        log_v = jnp.where(run.sweep.out_of_range & self.method.log_domain, run.x, run.sweep.update)
        if self.schedule.newton_after == NEVER:
            return log_v
        return control.when(following.newton, lambda _: newton_update(scaling, run), log_v)


def shows_gaps(problem: Transport, probe: Array) -> Array | bool:
    """Returns whether there are forbidden pairs to be seen, which may leave no plan."""
    if problem.finite:
        return False
    return (jnp.any(probe >= FORBIDDEN) | problem.kernel.has_gaps) & (problem.relaxed == 0)


def _schedule(problem: Transport, request: Request, method: Method, first: Array) -> Schedule:
    """Returns the schedule. It has Newton's steps only if the plan is small enough to hold."""
    n, m = problem.kernel.shape
    schedule = Schedule(problem.epsilon, request.tol, request.max_iter, first, method.patience)
    small = m <= method.newton_columns and n * m <= _MOST_NEWTON_PAIRS
    if small and problem.kernel.may_materialise:
        # A Newton step costs about as much as m / 10 sweeps.
        return schedule._replace(
            newton_after=_SWEEPS_BEFORE_NEWTON + m // 3, newton_every=2 + m // _COLUMNS_PER_SWEEP
        )
    return schedule


def _looks_symmetric(problem: Transport, probe: Array) -> Array | None:
    """Returns whether both sides seem to be the same. Only speed depends on the answer."""
    symmetric = problem.kernel.looks_symmetric(probe)
    rows, columns = problem.sides
    if symmetric is not None and not problem.uniform:
        symmetric &= jnp.all(rows.shares == columns.shares)
    if symmetric is not None and rows.inverse_rho is not None:
        symmetric &= jnp.all(
            (rows.inverse_rho == columns.inverse_rho) & (rows.offset == columns.offset)
        )
    return symmetric


def _absorb(
    absorbed: Absorbed, scalings: Pair, epsilon: Array, wanted: Array
) -> tuple[Absorbed, Pair]:
    """Returns the potentials and the log-scalings, with the second moved into the first."""
    log_u, log_v = scalings
    f = jnp.where(wanted, absorbed.f + epsilon * log_u, absorbed.f)
    g = jnp.where(wanted, absorbed.g + epsilon * log_v, absorbed.g)
    return Absorbed(f, g, absorbed.reachable), (
        jnp.where(wanted, 0, log_u),
        jnp.where(wanted, 0, log_v),
    )


def plan_of(problem: Transport, absorbed: Absorbed, scalings: Pair, mass: Array) -> ScaledPlan:
    """Returns the plan of the normal form, times `mass`."""
    return ScaledPlan(problem.kernel, problem.gibbs(absorbed), *scalings, mass)


def answer_of(
    problem: Transport,
    request: Request,
    absorbed: Absorbed,
    found: Found,
    error: Array,
    n_iter: Array,
    status: Array,
) -> Answer:
    """Returns the Answer for the last sweep. The mass of unreachable points adds to its error."""
    plan = plan_of(problem, absorbed, scalings_of(found), jnp.ones_like(error))
    at = plan.at
    targets = problem.targets(absorbed, scalings_of(found))
    cost: Array | float = 0.0
    if not problem.uniform or problem.rows.inverse_rho is not None:
        # A light point may have a wild scaling. Its cost is taken to be its potential.
        rows, columns = (x.unsettled | (x.marginal < limits(error).negligible) for x in found[:2])
        cost = total(rows * targets[0] * at.f, columns * targets[1] * at.g)
        at = at._replace(a=jnp.where(rows, 0, at.a), b=jnp.where(columns, 0, at.b))
    cost = cost + replace(plan, at=at.on_support()).cost_on(problem.kernel)
    unreachable = problem.unreachable_mass(absorbed)
    error += jnp.where(unreachable < UNREACHABLE_SHARE * request.tol, 0, unreachable)
    status = final_status(status, error <= request.tol, Status.INFEASIBLE)
    return Answer(absorbed, found, targets, error, cost, n_iter, status, problem.epsilon)
