"""Spar-Sink (Li, Yu, Li and Meng, 2023): Sinkhorn on an importance-sampled sketch.

The paper's s is `samples`, and its lambda is `rho`. Equations and algorithms have its numbers.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.sinkhorn import Method
from jaxscreen.core.solution import Solution
from jaxscreen.core.transport import Transport, blocks_of
from jaxscreen.eager.results import Finalized, finalize_solution, report
from jaxscreen.geometry.supports import CostLike
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_count, as_key
from jaxscreen.numerics.floats import FORBIDDEN, Pair, safe_log, safe_sqrt
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.scale.choose import as_blocks, as_materialised
from jaxscreen.scale.sketches.draw import gibbs_sketch, product_sketch
from jaxscreen.scale.sketches.sparse import Sparse
from jaxscreen.solvers.adaptive import adaptive_sketch
from jaxscreen.solvers.sinkhorn import solve
from jaxscreen.validation import checks
from jaxscreen.validation.problem import MAX_ITER, Problem, Rho, validate, validate_values
from jaxscreen.validation.relative import Epsilon
from jaxscreen.validation.starts import Init, as_potentials, started_at

SAMPLINGS = ("importance", "uniform", "adaptive")
SKETCH_PATIENCE = 200  # a sketch that is only just feasible converges too slowly to wait for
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
    sampling: str = "importance",
    rho: Rho = None,
    regularizer: str = "kl",
    init: Init = None,
) -> Solution:
    """Returns an approximation of `sinkhorn` that keeps about `samples` entries of the kernel.

    Pair (i, j) is kept with probability `p* = min(1, samples * p[i, j])` and its entry is
    divided by `p*`, so the sketch is unbiased (Equation 7 of Li, Yu, Li and Meng, 2023). The
    Solution is that of the sketched problem, whose cost is `C + epsilon * log(p*)`, but
    `transport_cost` is `<C, P>`.

    `converged` says that the sketched problem is solved, not that the sketch is close to the
    full problem. A sketch that admits no plan with these marginals gives `INFEASIBLE`, with
    finite values and the missing mass in `marginal_error`.

    Args:
        cost, a, b, epsilon, tol, max_iter, rho, regularizer, init: as in `sinkhorn`.
        key: a JAX random key.
        samples: the expected number of pairs. By default `8 * s0`, with
            `s0 = n log(n)^4 / 1000` for the longer side, and at least `8 * (n + m)`. From
            `n * m` on, every pair is kept.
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
    result = _solve(
        problem,
        as_key(key),
        as_potentials(init, problem),
        sample_count(samples, *problem.shape, problem.dtype),
        checks.choice(sampling, "sampling", SAMPLINGS),
    )
    return report("spar_sink", problem, result)


def sample_count(samples: int | None, n: int, m: int, dtype: np.dtype, sketches: int = 1) -> int:
    """Returns the paper's s for each of some sketches: `samples` checked, or its default."""
    if samples is None:
        longer = max(n, m)
        samples = int(max(8e-3 * longer * math.log(longer) ** 4, 8 * (n + m)))
    samples = min(as_count(samples, "samples"), n * m)
    size = sketches * samples * _NUMBERS_PER_SAMPLE * dtype.itemsize
    require(size, f"sketching {sketches * samples:,} pairs", "Lower `samples`")
    if samples > _MOST_SAMPLES:
        raise ValueError(f"`samples` must be at most {_MOST_SAMPLES}; got {samples}")
    return samples


def _sketch(key: Array, problem: Transport, s: int, sampling: str, equal_b: bool) -> Sparse:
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


@program("s", "sampling")
def _solve(
    problem: Problem, key: Array, init: Pair | None, s: int, sampling: str
) -> Finalized[Solution]:
    """Algorithm 3, or Algorithm 4 if the problem is unbalanced."""
    adaptive = sampling == "adaptive"
    build = as_materialised if adaptive else as_blocks
    validated = started_at(init, validate_values(problem, build, lazily=True))
    request = validated.request
    # Line 2: construct the sketch.
    if adaptive and s < math.prod(problem.shape):
        sketch, start = adaptive_sketch(key, validated.transport, s, request.init)
        request = request._replace(init=start)
    else:
        sketch = _sketch(key, validated.transport, s, sampling, problem.b is None)
    # Lines 3 and 4: run Sinkhorn's algorithm on it. An adaptive sketch is known to be feasible, so
    # slow progress is worth waiting for.
    method = Method(patience=SKETCH_PATIENCE * (5 if adaptive else 1), newton_columns=0)
    sketched = replace(validated.transport, kernel=sketch, finite=False)
    solution = solve(sketched, request, method)
    return finalize_solution(problem, validated, solution)
