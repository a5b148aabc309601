"""Domain adaptation with a class regulariser (Courty, Flamary, Tuia and Rakotomamonjy, 2017)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.apps.samples import as_samples, class_numbers, follow_nearest
from jaxscreen.core.solution import Solution, Solver
from jaxscreen.eager.progress import repeat
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.costs import CostFunction, sqeuclidean
from jaxscreen.geometry.supports import Cost, cast_cost
from jaxscreen.numerics.arrays import AnyArray, ArrayLike, Scalar, as_count
from jaxscreen.numerics.floats import Pair, nan_if
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.trees import exportable, is_traced
from jaxscreen.scale.choose import as_blocks
from jaxscreen.solvers.low_rank import low_rank
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.configured import Configured
from jaxscreen.validation.epsilon import default_epsilon
from jaxscreen.validation.relative import Epsilon
from jaxscreen.validation.weights import histogram

# Times the solvers' default epsilon. A sharper plan copies the mismatches of single points, where
# this one averages them out.
_BLUR = 6
_SMOOTHING = 1e-3  # keeps the square root's slope finite at 0; the value that POT uses


@exportable
class Adaptation(NamedTuple):
    """The result of `adapt`.

    Attributes:
        moved: the barycentric image of each source point.
        solution: the last solve. Its cost includes the linearised regulariser.
        x, y: the source and target points.
    """

    moved: Array
    solution: Solution
    x: Array
    y: Array

    def transform(self, points: ArrayLike) -> Array:
        """Returns new source points, each moved as the nearest point of `x` was."""
        points = as_samples(points, "points", self.x)
        return follow_nearest(points, self.x, self.y, self.solution.plan)


@with_default_modes
def adapt(
    x: ArrayLike,
    labels: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: Epsilon = None,
    strength: Scalar = 0.1,
    steps: int = 10,
    cost: CostFunction = sqeuclidean,
    solver: Solver = sinkhorn,
    progress: bool = False,
) -> Adaptation:
    """Returns labelled points `x` moved onto `y`, so that each target takes from few classes.

    It adds `strength * sum_j sum_c sqrt(mass from class c to target j + 0.001)` to the objective.
    Each step solves with that term linearised at the last plan. `sinkhorn` starts from the last
    potentials. The n x m cost is held.

    Args:
        x, labels: (n, d) source points and their classes, of any type.
        y: (m, d) target points.
        a, b: as in `sinkhorn`.
        epsilon: in the cost's units. By default, 0.3 times the standard deviation of the cost.
        strength: the weight of the regulariser, in the cost's units.
        steps: the number of solves. The first has no regulariser.
        cost: a JAX function of two points.
        solver: any solver.
        progress: show a progress bar.

    >>> import jaxscreen as js
    >>> found = js.apps.adapt([0.0, 1.0], ["cat", "dog"], [5.0, 6.0], epsilon=0.05)
    >>> [round(v, 2) for v in found.transform([0.1, 0.8])[:, 0].tolist()]
    [5.1, 5.8]
    """
    x = as_samples(x, "x")
    y = as_samples(y, "y", x)
    classes = class_numbers(labels, len(x))
    members = jax.nn.one_hot(classes, classes.max() + 1, dtype=x.dtype)
    strength = checks.scalar(strength, "strength", x.dtype)
    steps = as_count(steps, "steps")
    if not is_traced(strength) and not 0 <= strength < jnp.inf:
        raise ValueError(f"`strength` must be finite and not negative; got {strength}")
    require(3 * len(x) * len(y) * x.dtype.itemsize, "`adapt`", "Use fewer points and `transform`")
    matrix = _matrix(cast_cost(PointCloud(x, y, cost), x.dtype))
    solve = Configured.of(solver)
    epsilon = solve.keywords.get("epsilon") if epsilon is None else epsilon
    if epsilon is None and solve.function is not low_rank:
        weights = histogram(a, "a", matrix, 0), histogram(b, "b", matrix, 1)
        epsilon = _default_epsilon(matrix, *weights)

    def majorise(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        last, last_offsets = state
        linearised, offsets = _linearised(matrix, classes, last.plan.rmatvec(members), strength)
        warm = {}
        if solve.function is sinkhorn and last.g is not None:
            warm["init"] = last.f, last.g + (offsets - last_offsets)
        return solver(linearised, a, b, epsilon=last.epsilon, **warm), offsets

    with checks.one_warning("adapt"):
        first = solver(matrix, a, b, epsilon=epsilon), jnp.zeros(len(y), x.dtype)
        solution, _ = repeat(majorise, first, steps - 1, "adapt", progress)
    return Adaptation(solution.plan.project(y), solution, x, y)


@program()
def _matrix(cloud: Cost) -> Array:
    return as_blocks(cloud).matrix()


@program()
def _default_epsilon(matrix: Array, *weights: AnyArray | None) -> Array:
    """Returns the default between the points with weight."""
    sides = zip(weights, matrix.shape, strict=True)
    rows, columns = (jnp.full(k, 1 if w is None else w, matrix.dtype) for w, k in sides)
    shares = rows / rows.sum(), columns / columns.sum()
    return _BLUR * default_epsilon(as_blocks(matrix), shares, True)


@program()
def _linearised(matrix: Array, classes: AnyArray, received: Array, strength: Array) -> Pair:
    """Returns the cost plus the regulariser's slope, and the least that each column was raised."""
    slopes = nan_if(strength, strength < 0) / (2 * jnp.sqrt(received + _SMOOTHING))
    return matrix + slopes.T[classes], slopes.min(1)
