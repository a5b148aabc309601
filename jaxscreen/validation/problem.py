"""The arguments that all solvers share, from the call to a `Transport`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.core.dense import Dense
from jaxscreen.core.kernel import Kernel
from jaxscreen.core.scales import scale_of
from jaxscreen.core.sinkhorn import Request
from jaxscreen.core.transport import Marginal, Transport
from jaxscreen.geometry.centring import (
    before_narrowing,
    brought_together,
    cost_error,
    displacement,
    tamed,
    without_constant,
    without_padding,
)
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.costs import is_builtin, sqeuclidean
from jaxscreen.geometry.supports import (
    Cost,
    CostLike,
    as_cost,
    cast_cost,
    function_of,
    is_finite,
    may_hold_penalties,
    numbers_in,
    shape_of,
)
from jaxscreen.numerics.arrays import (
    AnyArray,
    ArrayLike,
    Scalar,
    as_array,
    cast,
    float_dtype,
    is_readable,
)
from jaxscreen.numerics.floats import FORBIDDEN, Pair
from jaxscreen.numerics.memory import require_room
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.scale.choose import as_blocks, as_kernel
from jaxscreen.validation import checks
from jaxscreen.validation.epsilon import Weights, default_epsilon, filled
from jaxscreen.validation.relative import Epsilon, as_epsilon, in_units
from jaxscreen.validation.weights import cast_weights, histogram, kept_positive, mass_slack

REGULARIZERS = ("kl", "entropy")
MAX_ITER = 5000
_VECTORS = 16  # the fewest that a solve holds for each side

Rho: TypeAlias = ArrayLike | tuple[Scalar | None, Scalar | None] | None


@pytree
class Problem:
    """A call's arguments, with their shapes checked and in one dtype."""

    cost: Cost
    a: Array | None
    b: Array | None
    epsilon: Any  # None, a number or a `Relative`
    rho: Array | None
    tol: Array
    max_iter: Array
    mass_slack: Array
    displacement: Array  # of the points, from narrowing their type
    entropy: bool = static()
    counts: Array | None = None  # if it is padded: how many points of each side are real, or -1
    mass: Array | None = None  # of a partial plan
    origin: Array | None = None  # of the points, if they were centred before narrowing
    centred: Pair | None = None  # a matrix less a large constant, and that constant

    @property
    def dtype(self) -> np.dtype:
        return self.tol.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return shape_of(self.cost)


def _rho(rho: Rho, dtype: np.dtype) -> Array:
    if isinstance(rho, (tuple, list)):
        rho = [np.inf if side is None else side for side in rho]
    array = as_array(rho, "rho")
    if array.shape not in ((), (1,), (2,)):
        raise ValueError(f"`rho` must be None, a number or a pair; got shape {array.shape}")
    return cast(array, dtype) * np.ones(2, dtype)


def narrow(
    cost: Cost, a: AnyArray | None, b: AnyArray | None, dtype: np.dtype
) -> tuple[Cost, float]:
    """Returns the cost in `dtype`, and the `displacement` of its points from that."""
    points = numbers_in(cost)
    exact = all(x.dtype.itemsize < dtype.itemsize or x.dtype == dtype for x in points)
    if exact or not isinstance(cost, PointCloud) or not all(map(is_readable, points)):
        return cast_cost(cost, dtype), 0.0
    cloud = before_narrowing(cost, a)
    return cast_cost(cloud, dtype), min(displacement(cloud, a, b, dtype), FORBIDDEN)


def origin_of(given: Any, narrowed: Any, a: AnyArray | None) -> Any:
    """Returns where the origin of narrowed points lies, or None if it has not moved."""
    heaviest = int(np.argmax(a)) if a is not None and is_readable(a) else 0
    old, new = (np.asarray(cloud.x)[heaviest].astype(float) for cloud in (given, narrowed))
    return None if np.allclose(old, new, 1e-6, 0) else old - new


def validate(
    cost: CostLike,
    a: ArrayLike | None,
    b: ArrayLike | None,
    epsilon: Epsilon,
    tol: Scalar,
    max_iter: Scalar,
    rho: Rho = None,
    regularizer: str = "kl",
    also: Sequence[Array] = (),
) -> Problem:
    """Returns the arguments with their shapes checked, in the widest float here or in `also`."""
    cost = as_cost(cost)
    rows = histogram(a, "a", cost, 0)
    columns = histogram(b, "b", cost, 1)
    weights = [w for w in (rows, columns) if w is not None]
    dtype = float_dtype(*numbers_in(cost), *weights, *also)
    shape = shape_of(cost)
    size = _VECTORS * sum(shape) * dtype.itemsize
    require_room(size, f"a `cost` of shape {shape}", "Use fewer points or bins, or more devices")
    given = cost
    cost, moved = narrow(cost, rows, columns, dtype)
    is_narrowed = isinstance(given, np.ndarray) and given.dtype != dtype
    return Problem(
        cost=cost,
        a=None if rows is None else cast_weights(rows, "a", dtype),
        b=None if columns is None else cast_weights(columns, "b", dtype),
        epsilon=as_epsilon(epsilon, dtype),
        origin=origin_of(given, cost, rows) if moved else None,
        centred=without_constant(given, dtype) if is_narrowed else None,  # type: ignore[arg-type]
        rho=None if rho is None else _rho(rho, dtype),
        tol=checks.scalar(tol, "tol", dtype),
        max_iter=checks.sweeps(max_iter),
        mass_slack=checks.scalar(mass_slack(*weights), "a", dtype),
        displacement=checks.scalar(moved, "cost", dtype),
        entropy=checks.choice(regularizer, "regularizer", REGULARIZERS) == "entropy",
    )


def weights_of(problem: Problem, module: Any = jnp) -> Pair:
    """Returns `a` and `b`, uniform where they were left out."""
    a, b = (
        module.full(size, 1 / size, problem.dtype) if w is None else w
        for w, size in zip((problem.a, problem.b), problem.shape, strict=True)
    )
    return a, b


def has_padding(cost: Cost) -> bool:
    """Returns whether zero weights are padding, which the default epsilon must not see.

    On a fixed support they are empty bins, and epsilon must not vary with the histogram.
    """
    return isinstance(cost, PointCloud) and cost.y is not None


def _counted(problem: Problem, weights: Weights) -> Weights:
    """Returns the weights that the default epsilon follows: on a fixed support, equal ones."""
    if (counts := problem.counts) is None:
        return weights if has_padding(problem.cost) else (None, None)
    a, b = (
        jnp.where(count < 0, w, jnp.arange(w.size) < count)
        for w, count in zip(filled(weights, problem.shape, problem.dtype), counts, strict=True)
    )
    return a, b


class Validated(NamedTuple):
    """A problem inside the compiled program, with its defaults filled in and its values checked."""

    transport: Transport
    request: Request  # with no sweeps on an error, so that a bad member cannot hold up a batch
    error_code: Array
    cost_error: Callable[[Array], Array]  # the usual rounding error of a cost of a given size
    centres: Array | None = None  # that `brought_together` subtracted

    def with_errors(self, **flags: Array | bool) -> "Validated":
        code = checks.first_error(self.error_code, **flags)
        request = self.request._replace(max_iter=jnp.where(code > 0, 0, self.request.max_iter))
        return self._replace(error_code=code, request=request)


def _checked_weights(problem: Problem) -> tuple[Marginal, Marginal, dict[str, Array]]:
    """Returns both sides and their errors. Balanced weights are scaled to their mean mass."""
    a, b = weights_of(problem)
    if problem.a is problem.b is None:
        one = jnp.ones((), a.dtype)
        return Marginal(a, a, one), Marginal(b, b, one), {}
    first, second = map(checks.checked_mass, (a, b))
    mean = (first + second) / 2
    pinned = problem.mass is None and (problem.rho is None or jnp.isinf(problem.rho).all())
    unequal = pinned & (jnp.abs(first - second) > problem.mass_slack * mean)
    errors = {"a": jnp.isnan(first), "b": jnp.isnan(second)}
    errors["mass" if problem.rho is None else "pinned"] = unequal

    def side(weights: Array, mass: Array) -> Marginal:
        weights = kept_positive(weights, mass)
        if a is b:
            return Marginal(weights, weights / mass, mass)
        scaled = weights * jnp.where(pinned, mean / mass, 1)
        return Marginal(scaled, weights / mass, jnp.where(pinned, mean, mass))

    rows = side(a, first)
    return rows, rows if a is b else side(b, second), errors


def validate_values(
    problem: Problem,
    build: Callable[[Cost, Any, Array | None], Kernel] = as_kernel,
    *,
    offsets: bool = True,
    lazily: bool = False,
    drop_padding: bool = False,
) -> Validated:
    """Returns the problem on the kernel that `build` makes, with defaults and an error code.

    Args:
        offsets: distant clouds may be brought together, which leaves offsets in the `Transport`.
        lazily: the solver reads only part of the cost, so a cloud's default epsilon comes from a
            subsample, and a matrix is checked in full.
        drop_padding: the solver has no use for the places of points without weight.
    """
    rows, columns, errors = _checked_weights(problem)
    a = rows.shares
    b = columns.shares
    cost = problem.cost
    uniform = problem.a is problem.b is None
    given = (None, None) if uniform else (a, b)
    counted = _counted(problem, given)
    epsilon = in_units(problem.epsilon, cost, *filled(counted, problem.shape, problem.dtype))
    errors |= checks.bad_geometry(cost, *given)
    settings = checks.bad_settings(epsilon, problem.rho, problem.tol, problem.max_iter)
    shifts = centres = None
    moved = problem.displacement
    if isinstance(cost, PointCloud):
        # The displacement is a bound, and reaches a cost only along one direction.
        moved /= 2 * math.sqrt(cost.x.shape[1])
        cost = cost if uniform else (without_padding if drop_padding else tamed)(cost, a, b)
        if offsets and has_padding(cost) and is_builtin(cost.cost, sqeuclidean):
            cost, shifts, centres = brought_together(cost, *given)
    elif offsets and problem.centred:
        cost, constant = problem.centred
        shifts = jnp.full_like(a, constant / 2), jnp.full_like(b, constant / 2)
    resolution = epsilon
    if epsilon is None and isinstance(cost, PointCloud):
        resolution = scale_of(as_blocks(cost).frozen().probe(*given))[1]
    kernel: Any = build(cost, given[1], resolution)
    stored = function_of(cost) is None
    if epsilon is None:
        penalties = may_hold_penalties(cost)
        epsilon = default_epsilon(kernel, counted, penalties, shifts, lazily and not stored)
    if isinstance(kernel, Dense) and (uniform or not stored):  # weights move a cloud's padding
        kernel = replace(kernel, unshared=True)
    facts = problem.entropy, shifts, is_finite(cost), uniform
    transport = Transport.of(kernel, rows, columns, epsilon, problem.rho, *facts)
    request = Request(problem.tol, problem.max_iter)
    validated = Validated(
        transport, request, jnp.int32(0), partial(cost_error, cost, moved), centres
    )
    return validated.with_errors(**errors, **settings, cost=lazily and stored and kernel.has_nan())
