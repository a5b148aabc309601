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
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_count
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.trees import is_traced
from jaxscreen.scale.choose import as_blocks
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.configured import given
from jaxscreen.validation.relative import Epsilon

_SMOOTHING = 1e-3  # keeps the square root's slope finite at 0; the value that POT uses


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
        """Move new source points, each as the nearest point of `x` moved."""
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
    """Transport labelled points `x` onto `y`, so that each target takes from few classes.

    Adds `strength * sum_j sum_c sqrt(mass from class c to target j + 0.001)` to the objective.
    Each step solves with that term linearised at the last plan. `sinkhorn` starts from the last
    potentials. The n x m cost is held.

    Args:
        x, labels: (n, d) source points and their classes, of any type.
        y: (m, d) target points.
        a, b, epsilon: as in `sinkhorn`.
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
    y, classes = as_samples(y, "y", x), class_numbers(labels, len(x))
    strength = checks.scalar(strength, "strength", x.dtype)
    steps = as_count(steps, "steps")
    if not is_traced(strength) and not 0 <= strength < jnp.inf:
        raise ValueError(f"`strength` must be finite and not negative; got {strength}")
    require(3 * len(x) * len(y) * x.dtype.itemsize, "`adapt`", "Use fewer points and `transform`")
    plain = _matrix(cast_cost(PointCloud(x, y, cost), x.dtype))
    members = jax.nn.one_hot(classes, classes.max() + 1, dtype=x.dtype)
    warm = getattr(solver, "func", solver) is sinkhorn

    def majorise(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        last, shift = state
        matrix, least = _linearised(
            plain, jnp.asarray(classes), last.plan.rmatvec(members), strength
        )
        init = (last.f, last.g + (least - shift)) if warm and last.g is not None else None
        return solver(matrix, a, b, **given(epsilon=last.epsilon, init=init)), least

    with checks.one_warning("adapt"):
        first = solver(plain, a, b, **given(epsilon=epsilon)), jnp.zeros(len(y), x.dtype)
        solution, _ = repeat(majorise, first, steps - 1, "adapt", progress)
    return Adaptation(solution.plan.project(y), solution, x, y)


@program()
def _matrix(cloud: Cost) -> Array:
    return as_blocks(cloud).matrix()


@program()
def _linearised(
    plain: Array, classes: Array, received: Array, strength: Array
) -> tuple[Array, Array]:
    """The cost plus the regulariser's slope, and the least that was added to each column."""
    slopes = jnp.where(strength >= 0, strength, jnp.nan) / (2 * jnp.sqrt(received + _SMOOTHING))
    return plain + slopes.T[classes], jnp.min(slopes, axis=1)
