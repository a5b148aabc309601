"""Gromov-Wasserstein transport: entropic or not, fused and unbalanced."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxscreen.core.plan import Plan
from jaxscreen.core.solution import Solution, Solver
from jaxscreen.eager.results import laid_out, padded, with_input
from jaxscreen.geometry.factored import Factored
from jaxscreen.geometry.supports import (
    Cost,
    CostLike,
    as_cost,
    known_symmetric,
    numbers_in,
    shape_of,
)
from jaxscreen.numerics.arrays import (
    AnyArray,
    ArrayLike,
    Scalar,
    as_array,
    as_count,
    as_key,
    cast,
    is_readable,
    resized,
)
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import is_eager, with_default_modes
from jaxscreen.numerics.sizes import placed
from jaxscreen.quadratic.solve import solve_gromov
from jaxscreen.quadratic.spaces import as_space
from jaxscreen.solvers.low_rank import low_rank
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.configured import Configured
from jaxscreen.validation.problem import Problem, Rho, narrow, validate
from jaxscreen.validation.relative import Epsilon
from jaxscreen.validation.weights import histogram

_ARRAYS = 2  # of a plan's size, that each start holds
_MOST_PADDED = 256  # points a side


@with_default_modes
def gromov(
    source: CostLike,
    target: CostLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: Epsilon = None,
    linear: CostLike | None = None,
    alpha: Scalar = 0.5,
    rho: Rho = None,
    solver: Solver = sinkhorn,
    init: Solution | Plan | ArrayLike | None = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = 1000,
    starts: int = 1,
    key: Array | None = None,
) -> Solution:
    """Returns the Gromov-Wasserstein plan between two spaces.

    It minimises `sum (A[i, k] - B[j, l])^2 P[i, j] P[k, l] + epsilon * KL(P | a x b)` (Peyre,
    Cuturi and Solomon, 2016).

    The problem is not convex. `CONVERGED` means a stationary point with its marginals met, which
    depends on the start. `transport_cost` is the objective without `epsilon` and `rho`, and `f` and
    `g` are potentials for its gradient.

    Args:
        source, target: A and B, the finite square costs within each space. They may be asymmetric.
            If one is a `Factored` cost or a squared Euclidean cloud, no n x m array is needed.
            In a sparse matrix, absent entries are 0.
        a, b, rho: as in `sinkhorn`.
        epsilon: in the units of A times B. By default, 0.05 times the mass and their two
            standard deviations. `js.relative` takes their two scales. A 0 that is not traced
            asks for the unregularised problem, by conditional gradient on exact plans. That holds
            A, B and the plan as matrices, and takes no `rho`.
        linear: an n x m cost C. The problem is then fused: `alpha` times the sum, plus
            `(1 - alpha) * <C, P>`.
        alpha: between 0 and 1. It has no effect without `linear`.
        solver: for the linearised problems, with its own options bound by `functools.partial`.
            With `low_rank`, `epsilon` is that solver's, and 0 by default.
        init: a plan or a Solution to start from. By default the product plan, with a falling
            epsilon and a perturbation that leaves the saddles between symmetric spaces.
        tol: the `marginal_error` to reach, and how closely the cost that the plan was solved for
            must equal the plan's own gradient, relative to that gradient's spread. With `epsilon=0`
            or `low_rank`, the share of the objective below which a step's gain ends the descent.
        max_iter: the most linearised problems to solve; `n_iter` counts them.
        starts: how many descents to run; the result is the one with the least objective. The first
            is from `init` or the default start, and the others are random.
        key: a JAX random key, if `starts` is above 1.

    >>> import jaxscreen as js
    >>> line, plane = js.PointCloud([0.0, 1.0, 3.0]), js.PointCloud([[5, 3], [5, 0], [5, 1]])
    >>> js.gromov(line, plane).plan.dense().argmax(1).tolist()
    [1, 2, 0]
    """
    given = as_space(source, "source"), as_space(target, "target")
    weights = histogram(a, "a", given[0], 0), histogram(b, "b", given[1], 0)
    shape = tuple(shape_of(space)[0] for space in given)
    # Without a linear cost, one of zeros gives the shape and has no say in the precision.
    cost = Factored(*(np.zeros((k, 1), bool) for k in shape)) if linear is None else as_cost(linear)
    if shape_of(cost) != shape:
        raise ValueError(
            f"`linear` must have shape {shape}, source by target; got {shape_of(cost)}"
        )
    arrays = numbers_in(given[0]) + numbers_in(given[1])
    problem = validate(cost, *weights, epsilon, tol, max_iter, rho, also=arrays)
    solve = Configured.of(solver)
    if bound := {"epsilon", "rho", "tol", "mass"} & set(solve.keywords):
        raise ValueError(f"`solver` must leave {', '.join(sorted(bound))} to `gromov`")
    plan = getattr(init, "plan", init)
    if not (plan is None or isinstance(plan, Plan)):
        plan = cast(as_array(plan, "init"), problem.dtype)
    if plan is not None and plan.shape != shape:
        raise ValueError(f"`init` must be a plan of shape {shape}; got {plan.shape}")
    exact = checks.is_zero(problem.epsilon) and solve.function is sinkhorn
    if exact and rho is not None:
        raise ValueError("`rho` needs a positive `epsilon`; the unregularised problem is balanced")
    if exact:
        require(4 * sum(shape) ** 2 * problem.dtype.itemsize, "`epsilon=0`", "Raise `epsilon`")
    others = as_count(starts, "starts") - 1
    if others:
        numbers = sum(shape) if solve.function is low_rank else math.prod(shape)
        size = _ARRAYS * (others + 1) * numbers * problem.dtype.itemsize
        require(size, f"{others + 1:,} `starts`", "Lower `starts`")
    spaces = [narrow(x, w, w, problem.dtype)[0] for x, w in zip(given, weights, strict=True)]
    larger = problem
    if solve.function is sinkhorn:
        larger, spaces, plan = _padded(problem, spaces, plan)
    solution, error_code = solve_gromov(
        larger,
        spaces,
        None if linear is None else checks.scalar(alpha, "alpha", problem.dtype),
        None if exact else solve,
        plan,
        jax.random.split(as_key(key), others) if others else None,
        all(map(known_symmetric, given)),
    )
    caution = checks.caution_for(solution.marginal_error, problem.tol)
    checks.raise_or_warn("gromov", solution.status, error_code, caution)
    solution = laid_out(solution, problem)
    return replace(solution, plan=with_input(solution.plan, larger, problem.shape))


def _padded(problem: Problem, spaces: list[Any], init: Any) -> tuple[Problem, list[Cost], Any]:
    """Returns an eager call on small matrices in its size class, and any other as it is."""
    matrices = all(isinstance(x, AnyArray) for x in spaces)
    readable = is_eager() and all(map(is_readable, jax.tree.leaves((spaces, init))))
    if not (matrices and readable and max(problem.shape) <= _MOST_PADDED):
        return problem, spaces, init
    larger = padded(problem)
    spaces = [
        placed(resized(x, k, k, fill=0), x) for x, k in zip(spaces, larger.shape, strict=True)
    ]
    init = init.dense() if isinstance(init, Plan) else init
    return larger, spaces, None if init is None else resized(init, *larger.shape, fill=0)
