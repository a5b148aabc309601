"""Spar-Sink (Li, Yu, Li and Meng, 2023): Sinkhorn on an importance-sampled sketch.

The paper's s is `samples`, and its lambda is `rho`. Equations and algorithms have its numbers.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.kernel import allowed
from jaxscreen.core.optimum import solution_of
from jaxscreen.core.sinkhorn import EXACT, START_ONLY, Method, Request
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status
from jaxscreen.core.transport import Transport, blocks_of
from jaxscreen.eager.results import Finalized, finalize_solution, report
from jaxscreen.geometry.supports import CostLike
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_count, as_key
from jaxscreen.numerics.floats import FORBIDDEN, Pair, safe_log, safe_sqrt
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import total
from jaxscreen.scale.choose import as_blocks, as_materialised
from jaxscreen.scale.search import find_batchable
from jaxscreen.scale.sketches.draw import gibbs_sketch, product_sketch
from jaxscreen.scale.sketches.sparse import Sparse
from jaxscreen.solvers.adaptive import adaptive_sketch, loosened
from jaxscreen.solvers.checked import checked, relative_error
from jaxscreen.solvers.sinkhorn import solve
from jaxscreen.validation import checks
from jaxscreen.validation.epsilon import by_mass
from jaxscreen.validation.problem import MAX_ITER, Problem, Rho, validate, validate_values
from jaxscreen.validation.relative import Epsilon
from jaxscreen.validation.starts import Init, as_potentials, started_at

SAMPLINGS = ("importance", "uniform", "adaptive")
SKETCH_PATIENCE = 200  # a sketch that is only just feasible converges too slowly to wait for
MOST_VISITED = 2**28  # pairs, beyond which the default makes no pass over all of them
_ROOT = 2  # of the plan, which the default samples by: small entries hold a sharp plan's cost
_CHECKED_ROWS = 256
_MARGIN = 0.65  # times the sum of two estimates, which covered the error on clouds in 2 to 20-D
_MOST_ERROR = 100  # what is reported when nearly all of the cost may be error
_MOST_SAMPLES = 2**30
_NUMBERS_PER_SAMPLE = 16  # measured at the peak of a solve


@with_default_modes
def spar_sink(
    cost: CostLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    key: Array,
    epsilon: Epsilon = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
    samples: int | None = None,
    sampling: str | None = None,
    rho: Rho = None,
    regularizer: str = "kl",
    init: Init = None,
) -> Solution:
    """Returns an approximation of `sinkhorn` that keeps about `samples` entries of the kernel.

    Pair (i, j) is kept with probability `p* = min(1, samples * p[i, j])` and its entry is
    divided by `p*`, so the sketch is unbiased (Equation 7 of Li, Yu, Li and Meng, 2023). The
    Solution is that of the sketched problem, whose cost is `C + epsilon * log(p*)`, but
    `transport_cost` is `<C, P>`.

    With no `sampling`, the result is checked, and `cost_error` is its relative distance from
    Sinkhorn's values. Up to 2**28 pairs the sketch is drawn from Sinkhorn's own plan, and
    `converged` means a distance of at most 2%. Beyond that it is the paper's, which takes nearly
    linear time. The distance is then estimated on some rows, and the status is `APPROXIMATE`.

    With a named `sampling`, `converged` says only that the sketched problem is solved. A sketch
    that admits no plan gives `INFEASIBLE`, with the missing mass in `marginal_error`.

    Args:
        cost, a, b, epsilon, tol, max_iter, rho, regularizer, init: as in `sinkhorn`.
        key: a JAX random key.
        samples: the expected number of pairs. By default `8 * s0`, with
            `s0 = n log(n)^4 / 1000` for the longer side, and at least `8 * (n + m)`, or with no
            `sampling` at least `32 * (n + m)`. From `n * m` on, every pair is kept.
        sampling: `"importance"` takes p proportional to `sqrt(a_i b_j)` (Equation 9), or to
            `(a_i b_j)^(rho / (2 rho + epsilon)) exp(-C_ij / (2 rho + epsilon))` when
            unbalanced (Equation 11, with the smaller rho of a pair). `"uniform"` is Rand-Sink.
            `"adaptive"` samples from an estimate of the plan itself and admits a feasible plan
            unless the cost forbids pairs. It is far more accurate at small epsilon, but first
            solves loosely on the whole cost.

    >>> import jax, jaxscreen as js
    >>> x = jax.random.uniform(jax.random.key(0), (2000, 2))
    >>> sol = js.spar_sink(js.PointCloud(x, x + 1), key=jax.random.key(1), epsilon=0.1)
    >>> round(float(sol.transport_cost), 1), sol.plan.bcoo().shape
    (2.1, (2000, 2000))
    """
    problem = validate(cost, a, b, epsilon, tol, max_iter, rho, regularizer)
    if sampling is not None:
        checks.choice(sampling, "sampling", SAMPLINGS)
    count = sample_count(samples, *problem.shape, problem.dtype, per_point=8 if sampling else 32)
    result = _solve(problem, as_key(key), as_potentials(init, problem), count, sampling)
    return report("spar_sink", problem, result)


def sample_count(
    samples: int | None, n: int, m: int, dtype: np.dtype, sketches: int = 1, per_point: int = 8
) -> int:
    """Returns the paper's s for each of some sketches: `samples` checked, or its default."""
    if samples is None:
        longer = max(n, m)
        samples = int(max(8e-3 * longer * math.log(longer) ** 4, per_point * (n + m)))
    samples = min(as_count(samples, "samples"), n * m)
    size = sketches * samples * _NUMBERS_PER_SAMPLE * dtype.itemsize
    require(size, f"sketching {sketches * samples:,} pairs", "Lower `samples`")
    if samples > _MOST_SAMPLES:
        raise ValueError(f"`samples` must be at most {_MOST_SAMPLES}; got {samples}")
    return samples


def _sketch(key: Array, problem: Transport, s: int, sampling: str | None, equal_b: bool) -> Sparse:
    """Returns the sketch of Equation 7. `equal_b` says that b is known to be uniform."""
    kernel = blocks_of(problem)
    a, b = problem.weights
    rows, columns = problem.sides
    epsilon = problem.epsilon
    balanced = rows.inverse_rho is None or columns.inverse_rho is None
    if balanced or sampling == "uniform" or s >= a.size * b.size:
        # Equation 9: p is in proportion to sqrt(a_i b_j). Rand-Sink's is uniform.
        score = jnp.sign if sampling == "uniform" else safe_sqrt
        by_row = None if problem.uniform else score(a)
        return product_sketch(key, kernel, by_row, None if equal_b else score(b), s, epsilon)
    # Equation 11: p is in proportion to exp((lambda log a_i + lambda log b_j - C_ij) / (2 lambda +
    # epsilon)). The largest lambda allowed here gives Equation 9 to within rounding.
    inverse_rho = jnp.maximum(rows.inverse_rho, columns.inverse_rho)  # type: ignore[arg-type]
    lambda_ = 1 / jnp.maximum(inverse_rho, 1e-12 / lax.stop_gradient(epsilon))
    f, g = (
        jnp.where(side.weights > 0, lambda_ * safe_log(side.weights, 0.0) - side.offset, -FORBIDDEN)
        for side in problem.sides
    )
    return gibbs_sketch(key, kernel, (f, g), 2 * lambda_ + epsilon, s, epsilon)


def _solve_sketch(problem: Transport, sketch: Sparse, request: Request, adaptive: bool) -> Solution:
    """Lines 3 and 4 of Algorithm 3: Sinkhorn's algorithm on the sketch."""
    # An adaptive sketch is known to be feasible, so slow progress is worth waiting for.
    method = Method(patience=SKETCH_PATIENCE * (5 if adaptive else 1), newton_columns=0)
    return solve(replace(problem, kernel=sketch, finite=False), request, method)


def _error_on_rows(problem: Transport, solution: Solution) -> Array:
    """Returns an estimate of the cost's relative error, from rows that are drawn by their mass.

    The sketch's potentials are applied to all pairs of those rows. That changes their mean costs,
    and shows by how much their potentials are too high. The true error lies between the two.
    """
    problem, solution = lax.stop_gradient((problem, solution))
    plan: Any = solution.plan
    at = plan.scaled()
    masses = plan.sums()[0]
    rows = by_mass(masses, _CHECKED_ROWS)

    def on_all_pairs(cost: Array, f: Array) -> Pair:
        logs = (f[:, None] + at.g - cost) / at.epsilon + safe_log(at.b)
        return jnp.sum(jax.nn.softmax(logs) * allowed(cost), 1), jax.nn.logsumexp(logs, 1)

    kernel = blocks_of(problem).take(rows, jnp.arange(at.b.size))
    costs, log_sums = kernel.map(on_all_pairs, at.f[rows])
    by_cost = (replace(plan, offsets=None).costs_by_row() / masses)[rows] - costs
    by_potential = at.epsilon * (log_sums + jnp.log(at.a / masses)[rows])
    miss = _MARGIN * (jnp.abs(by_cost.mean()) + jnp.abs(by_potential.mean())) * total(masses)
    return miss / jnp.maximum(jnp.abs(solution.transport_cost) - miss, miss / _MOST_ERROR)


@program("s", "sampling")
def _solve(
    problem: Problem, key: Array, init: Pair | None, s: int, sampling: str | None
) -> Finalized[Solution]:
    """Algorithm 3, or Algorithm 4 if the problem is unbalanced."""
    pairs = math.prod(problem.shape)
    adaptive = sampling == "adaptive" or (sampling is None and pairs <= MOST_VISITED)
    build = as_materialised if adaptive else as_blocks
    validated = started_at(init, validate_values(problem, build, lazily=True))
    transport, request = validated[:2]
    if not adaptive or s >= pairs:
        sketch = _sketch(key, transport, s, sampling, problem.b is None)
        solution = _solve_sketch(transport, sketch, request, adaptive)
        if sampling is None:
            error = 0 * problem.tol if s >= pairs else _error_on_rows(transport, solution)
            solution = checked(solution, error, s >= pairs)
        return finalize_solution(problem, validated, solution)

    frozen = transport.frozen()
    if sampling:
        answer = find_batchable(frozen, loosened(lax.stop_gradient(request)), START_ONLY)
    else:
        answer = find_batchable(frozen, lax.stop_gradient(request), EXACT)
    sketch = adaptive_sketch(key, transport, s, answer.potentials, 1 if sampling else _ROOT)
    solution = _solve_sketch(transport, sketch, request._replace(init=answer.potentials), True)
    if sampling is None:
        error = relative_error(solution, solution_of(frozen, answer))
        solution = checked(solution, error, answer.status == Status.CONVERGED)
    return finalize_solution(problem, validated, solution)
