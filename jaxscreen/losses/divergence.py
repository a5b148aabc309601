"""The debiased Sinkhorn divergence."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.dense import Dense
from jaxscreen.core.optimum import dual_of, solution_of
from jaxscreen.core.sinkhorn import EXACT, Answer, Request
from jaxscreen.core.solution import Solution, Solver
from jaxscreen.core.status import Status
from jaxscreen.core.transport import Transport
from jaxscreen.core.values import regulariser_constant
from jaxscreen.eager.results import Finalized, finalize_solution, report
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.supports import Cost, CostLike, as_cost, has_one_support, shape_of
from jaxscreen.numerics.arrays import ArrayLike, Scalar
from jaxscreen.numerics.batching import map_alike
from jaxscreen.numerics.control import when
from jaxscreen.numerics.floats import Pair, nan_if
from jaxscreen.numerics.programs import is_eager, program, with_default_modes
from jaxscreen.numerics.trees import is_traced
from jaxscreen.scale.search import find_batchable
from jaxscreen.solvers.sinkhorn import find_symmetric, is_definite, sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.configured import given
from jaxscreen.validation.problem import MAX_ITER, Problem, Rho, narrow, validate, validate_values
from jaxscreen.validation.relative import Epsilon, Relative
from jaxscreen.validation.starts import Init, as_potentials, started_at
from jaxscreen.validation.weights import as_weights

_MOST_CONSTANT = 100  # times the rest of an objective, beyond which too few of its digits are left


@with_default_modes
def divergence(
    cost: CostLike | tuple[CostLike, CostLike, CostLike | None],
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: Epsilon = None,
    rho: Rho = None,
    solver: Solver = sinkhorn,
    tol: Scalar | None = None,
    init: Sequence[Init] | None = None,
    target_term: Scalar | None = None,
    return_solutions: bool = False,
) -> Any:  # an Array, or with `return_solutions` a pair
    """Returns the Sinkhorn divergence (Feydy et al., 2019; unbalanced: Sejourne et al., 2019).

    `OT(a, b) - OT(a, a) / 2 - OT(b, b) / 2 + epsilon * (sum(a) - sum(b))^2 / 2`, where OT is the
    solver's `objective`. If a solve fails, the value is NaN, and so is any gradient that needs
    that solve. `APPROXIMATE` is not a failure.

    Args:
        cost: a `PointCloud`, a `Grid`, or a square matrix on a support that `a` and `b` share.
            Or `(cross, source, target)`: costs of any kind with shapes (n, m), (n, n) and (m, m).
        a, b: weights, uniform by default.
        epsilon: one value for all three terms. By default, the solver's default for `OT(a, b)`.
        rho: None for balanced transport, or one number.
        solver: any solver, with its own options bound by `functools.partial`.
        tol: the tolerance of all three solves; by default the solver's own.
        init: a start for each of the three solves: a Solution, potentials `(f, g)` or None.
        target_term: `OT(b, b)` at this `epsilon` and `rho`, if it is known. That solve is then
            skipped, its Solution is None, and its cost may be None too. At a mass so large that
            the number is nearly all `epsilon * sum(b)**2`, the solve is made after all.
        return_solutions: return `(value, (ab, aa, bb))`, which suits `has_aux=True`.

    >>> import jaxscreen as js
    >>> round(float(js.divergence(js.PointCloud([0.0, 1.0], [2.0, 3.0]), epsilon=0.5)), 3)
    4.0
    """
    passed = given(epsilon=epsilon, rho=rho, tol=tol)
    options = getattr(solver, "keywords", {}) | passed
    _check(options, init, target_term)
    count = 3 if target_term is None else 2
    starts = (init or [options.get("init"), None, None])[:count]
    cross, apart = _costs(cost, count)
    is_sinkhorn = getattr(solver, "func", solver) is sinkhorn
    # An eager call would rather reuse the program of `sinkhorn`, three times.
    if is_sinkhorn and not is_eager() and options.get("mass") is None:
        terms, solutions = _in_one_program(cross, apart, a, b, starts, return_solutions, **options)
    else:
        solutions = []
        problems = zip([cross, *(apart or _own_costs(cross))], (a, a, b), (b, a, b), strict=False)
        with checks.one_warning("divergence"):
            for problem, start in zip(problems, starts, strict=False):
                warm = {"init": start} if start is not None or is_sinkhorn else {}
                solutions.append(solver(*problem, **passed, **warm))
                if not _is_fixed(epsilon):
                    passed["epsilon"] = solutions[0].epsilon
        terms = list(map(_Term.of, solutions))

    if target_term is not None:
        target = cost[2] if apart else _own_costs(cross)[1]  # type: ignore[index]
        solve = None if target is None else partial(solver, target, b, b, **passed)
        terms.append(_known_term(target_term, terms[1], (a, b), options["epsilon"], solve))
        solutions.append(None)
    value = _combine(terms)
    return (value, tuple(solutions)) if return_solutions else value


class _Term(NamedTuple):
    """An objective in two parts. The constants cancel, and would drown the rest at a large mass."""

    excess: Array
    constant: Array
    status: Array

    @classmethod
    def of(cls, solution: Solution) -> "_Term":
        excess = solution.objective if solution.excess is None else solution.excess
        return cls(excess, solution.objective - excess, solution.status)


def _known_term(
    value: Scalar, source: _Term, weights: Any, epsilon: Scalar, solve: Callable[..., Any] | None
) -> _Term:
    """Returns the target's term from its objective, or by `solve` if that has lost its digits."""
    first, second = (1 if w is None else jnp.sum(as_weights(w, "b"), dtype=float) for w in weights)
    known = checks.scalar(value, "target_term", source.excess.dtype)
    constant = source.constant * (second / first) ** 2
    term = source._replace(excess=(known - constant).astype(known.dtype))
    if weights[1] is None:
        return term
    drowned = constant > _MOST_CONSTANT * (jnp.abs(term.excess) + epsilon * second)
    if not is_traced(drowned) and not drowned:
        return term
    if solve is not None:
        return when(drowned, lambda _: _Term.of(lax.stop_gradient(solve())), term)
    if not is_traced(drowned):
        raise ValueError(
            "`target_term` has no digits left at this mass; give the target's cost too"
        )
    return term._replace(excess=nan_if(term.excess, drowned))


@program()
def _combine(terms: list[_Term]) -> Array:
    # Each term is checked apart, so that a gradient in one cloud needs no solve within the other.
    cross, source, target = (nan_if(t.excess, t.status > Status.APPROXIMATE) for t in terms)
    return cross - (source + target) / 2


def _is_fixed(epsilon: Epsilon) -> bool:
    return not (epsilon is None or isinstance(epsilon, Relative))


def _check(options: dict[str, Any], init: Any, target_term: Scalar | None) -> None:
    rho = options.get("rho")
    if rho is not None and (len(rho) if isinstance(rho, (tuple, list)) else np.size(rho)) != 1:
        raise ValueError("`rho` must be one number, since a divergence treats both sides alike")
    if rho is not None and options.get("regularizer", "kl") != "kl":
        raise ValueError('`solver` must use regularizer="kl" in an unbalanced divergence')
    if init is not None and not _is_triple(init):
        raise ValueError("`init` must hold three starts, in the order of `return_solutions`")
    if target_term is not None and not _is_fixed(options.get("epsilon")):
        raise ValueError("`target_term` holds for one epsilon, so `epsilon` must be that number")


def _is_triple(value: Any) -> bool:
    return isinstance(value, (tuple, list)) and len(value) == 3


def _costs(cost: Any, count: int) -> tuple[Cost, list[Cost]]:
    """Returns the cost across, and any that were given for the other terms among `count`."""
    if not _is_triple(cost) or np.ndim(cost[0]) == 1:  # the second is a matrix of three rows
        return as_cost(cost), []
    cross, *apart = map(as_cost, cost[:count])
    for own, size in zip(apart, shape_of(cross), strict=False):
        if shape_of(own) != (size, size):
            raise ValueError(
                "`cost` must hold costs of shapes (n, m), (n, n) and (m, m); got "
                f"{[shape_of(x) for x in (cross, *apart)]}"
            )
    return cross, apart


def _own_costs(cost: Cost) -> list[Cost]:
    """Returns the cost within the source, and that within the target."""
    if type(cost) is PointCloud:
        return [cost.between(points, None) for points in (cost.x, cost.targets)]
    if not has_one_support(cost):
        raise ValueError(
            f"`cost` must be square, on a support that `a` and `b` share; got shape {cost.shape}. "
            "For two supports, pass a js.PointCloud or the three costs (cross, source, target)"
        )
    return [cost, cost]


def _in_one_program(
    cross: Cost,
    apart: list[Cost],
    a: ArrayLike | None,
    b: ArrayLike | None,
    starts: Sequence[Init],
    whole: bool,
    epsilon: Epsilon = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
    rho: Rho = None,
    regularizer: str = "kl",
    **_: object,
) -> tuple[list[_Term], list[Any]]:
    """Returns the terms for the options of `sinkhorn`, and their Solutions if `whole` is set."""
    problem = validate(cross, a, b, epsilon, tol, max_iter, rho, regularizer)
    apart = [narrow(cost, None, None, problem.dtype)[0] for cost in apart]
    problems = _problems(problem, apart, None)
    terms, finalized = _solve(problem, apart, list(map(as_potentials, starts, problems)), whole)
    return terms, list(map(partial(report, "divergence"), problems, finalized))


def _problems(problem: Problem, apart: list[Cost], epsilon: Array | None) -> list[Problem]:
    """Returns `problem`, and those of each measure against itself at `epsilon`."""
    sides = zip(apart or _own_costs(problem.cost), (problem.a, problem.b), strict=False)
    return [problem, *(replace(problem, cost=c, a=w, b=w, epsilon=epsilon) for c, w in sides)]


@program("whole")
def _solve(
    problem: Problem, apart: list[Cost], starts: list[Pair | None], whole: bool
) -> tuple[list[_Term], list[Finalized[Solution]]]:
    """Solves one term for each start. It builds no Solution unless `whole` is set."""
    cross = validate_values(problem)
    problems = _problems(problem, apart, cross.transport.epsilon)[: len(starts)]
    shared = {"request": cross.request, "error_code": cross.error_code}
    own = [validate_values(p, offsets=False)._replace(**shared) for p in problems[1:]]  # type: ignore[arg-type]
    validated = list(map(started_at, starts, [cross, *own]))
    tasks = [(v.transport, v.request) for v in validated]
    if all(is_definite(p.cost, None) for p in problems[1:]):
        tasks[1:] = [(replace(task[0], symmetric=True), task[1]) for task in tasks[1:]]
        # Stacking two stored costs would take longer than the few products with them.
        each = map if isinstance(own[0].transport.kernel, Dense) else map_alike
        answers = [_find(tasks[0]), *each(lambda task: find_symmetric(*task), tasks[1:])]
    else:
        answers = map_alike(_find, tasks)

    terms = []
    finalized = []
    for p, v, (transport, _), answer in zip(problems, validated, tasks, answers, strict=True):
        excess = dual_of(transport, answer)
        terms.append(_Term(excess, regulariser_constant(transport), answer.status))
        if whole:
            finalized.append(finalize_solution(p, v, solution_of(transport, answer)))
    return terms, finalized


def _find(task: tuple[Transport, Request]) -> Answer:
    return find_batchable(task[0].frozen(), lax.stop_gradient(task[1]), EXACT)
