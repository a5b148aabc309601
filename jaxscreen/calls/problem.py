"""The arguments that all solvers share, from the call to checked arrays."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.calls import checks
from jaxscreen.calls.epsilon import default_epsilon, sampled_epsilon
from jaxscreen.entropic.solution import Solution, Source
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.grid import Grid
from jaxscreen.kernels.base import Kernel
from jaxscreen.kernels.blocks import Blocks
from jaxscreen.kernels.choose import as_cost, cast_cost, numbers_in, shape_of
from jaxscreen.kernels.dense import Dense
from jaxscreen.numerics.arrays import as_array, cast, float_dtype
from jaxscreen.numerics.floats import pytree, static

REGULARIZERS = ("kl", "entropy")
MAX_ITER = 5000
MASS_SLACK = 1e-4  # relative difference between two masses that counts as rounding


@pytree
class Problem:
    """A call's arguments, with their shapes checked and in one dtype."""

    cost: Any
    a: Array | None
    b: Array | None
    epsilon: Array | None
    rho: Array | None
    tol: Array
    max_iter: Array
    mass_slack: Array
    entropy: bool = static()

    @property
    def dtype(self) -> np.dtype:
        return self.tol.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return shape_of(self.cost)


@pytree
class _Input:
    """Stands for the caller's cost inside a compiled solver's result."""


class Settled(NamedTuple):
    """A problem's values with the defaults filled in."""

    a: Array
    b: Array
    epsilon: Array
    max_iter: Array  # 0 on a fault, so that a bad member cannot hold up a batch
    fault: Array


def _flat(array: Any, cost: Any) -> Any:
    """Weights with any trailing axes in the shape of a grid made into one."""
    if isinstance(cost, Grid) and array.shape[-len(cost.shape) :] == cost.shape:
        return array.reshape(*array.shape[: -len(cost.shape)], cost.size)
    return array


def _expected(cost: Any, axis: int, lead: str) -> str:
    shapes = [(shape_of(cost)[axis],), *([cost.shape] if isinstance(cost, Grid) else [])]
    return " or ".join(f"({lead}{', '.join(map(str, shape))})" for shape in shapes)


def histogram(weights: Any, name: str, cost: Any, axis: int) -> Any:
    """The weights of one side of a checked cost, as a vector; None stays None."""
    if weights is None:
        return None
    given = as_array(weights, name)
    array = _flat(given, cost)
    if array.shape != (shape_of(cost)[axis],):
        raise ValueError(
            f"`{name}` must have shape {_expected(cost, axis, '')} to match the cost; got "
            f"{given.shape}. Use jax.vmap for a batch"
        )
    return array


def histograms(measures: Any, name: str, cost: Any, axis: int) -> Any:
    """A (k, bins) array of histograms on one side of a checked cost."""
    given = as_array(measures, name)
    array = _flat(given, cost)
    if array.ndim != 2 or array.shape[1] != shape_of(cost)[axis] or not len(array):
        raise ValueError(
            f"`{name}` must have shape {_expected(cost, axis, 'k, ')}, one histogram per row; "
            f"got {given.shape}"
        )
    return array


def mass_slack(*weights: Any) -> float:
    """The relative difference between masses that counts as rounding."""
    floats = [w for w in weights if jnp.issubdtype(w.dtype, jnp.floating)]
    return max([MASS_SLACK, *(float(jnp.finfo(w.dtype).eps) for w in floats)])


def bad_geometry(cost: Any) -> dict[str, Array]:
    """The faults of a cost that can be seen without evaluating it."""
    if isinstance(cost, PointCloud):
        return {"points": ~(jnp.isfinite(cost.x).all() & jnp.isfinite(cost.targets).all())}
    if isinstance(cost, Grid):
        return {"spacing": ~jnp.all((cost.spacing > 0) & jnp.isfinite(cost.spacing))}
    return {}


def _rho(rho: Any, dtype: np.dtype) -> Array:
    if isinstance(rho, (tuple, list)):
        rho = [np.inf if side is None else side for side in rho]
    array = as_array(rho, "rho")
    if array.shape not in ((), (2,)):
        raise ValueError(f"`rho` must be None, a number or a pair; got shape {array.shape}")
    return cast(array, dtype) * np.ones(2, dtype)


def pose(
    cost: Any,
    a: Any,
    b: Any,
    epsilon: Any,
    tol: Any,
    max_iter: Any,
    rho: Any = None,
    regularizer: str = "kl",
) -> Problem:
    """Check shapes and options, and convert everything to the widest float given."""
    cost = as_cost(cost)
    a, b = histogram(a, "a", cost, 0), histogram(b, "b", cost, 1)
    weights = [w for w in (a, b) if w is not None]
    dtype = float_dtype(*numbers_in(cost), *weights)
    return Problem(
        cost=cast_cost(cost, dtype),
        a=None if a is None else cast(a, dtype),
        b=None if b is None else cast(b, dtype),
        epsilon=None if epsilon is None else checks.scalar(epsilon, "epsilon", dtype),
        rho=None if rho is None else _rho(rho, dtype),
        tol=checks.scalar(tol, "tol", dtype),
        max_iter=checks.sweeps(max_iter),
        mass_slack=checks.scalar(mass_slack(*weights), "a", dtype),
        entropy=checks.choice(regularizer, "regularizer", REGULARIZERS) == "entropy",
    )


def weights_of(problem: Problem) -> tuple[Array, Array]:
    """`a` and `b`, uniform where they were left out."""
    n, m = problem.shape
    a = jnp.full(n, 1 / n, problem.dtype) if problem.a is None else jnp.asarray(problem.a)
    return a, jnp.full(m, 1 / m, problem.dtype) if problem.b is None else jnp.asarray(problem.b)


def counted(problem: Problem) -> tuple[Array, Array]:
    """The points that the default epsilon looks at.

    Between two clouds, zero weights are padding and must change nothing. On a fixed support
    they are empty bins, and epsilon must not vary from one histogram to the next.
    """
    a, b = weights_of(problem)
    if isinstance(problem.cost, PointCloud) and problem.cost.y is not None:
        return a > 0, b > 0
    return jnp.ones(a.shape, bool), jnp.ones(b.shape, bool)


def settle(problem: Problem, kernel: Kernel, epsilon: Array | None = None) -> Settled:
    """Fill in defaults and check values. Balanced weights are scaled to their mean mass.

    `epsilon` replaces the default that would be computed from `kernel`.
    """
    a, b = weights_of(problem)
    if problem.epsilon is not None:
        epsilon = jnp.asarray(problem.epsilon)
    elif epsilon is None:
        epsilon = default_epsilon(kernel, *counted(problem))
    pinned = True if problem.rho is None else jnp.all(jnp.isinf(problem.rho))
    mass = (a.sum() + b.sum()) / 2
    fault = checks.first_fault(
        **bad_geometry(problem.cost),
        **checks.bad_settings(problem.epsilon, problem.rho, problem.tol, problem.max_iter),
        a=checks.bad_weights(a),
        b=checks.bad_weights(b),
        mass=pinned & (jnp.abs(a.sum() - b.sum()) > problem.mass_slack * mass),
    )
    a, b = (w * jnp.where(pinned, mass / w.sum(), 1) for w in (a, b))
    return Settled(a, b, epsilon, jnp.where(fault > 0, 0, problem.max_iter), fault)


def settle_lazily(problem: Problem, kernel: Blocks) -> Settled:
    """`settle` for a solver that reads only part of the cost.

    The default epsilon of a large cloud comes from a subsample. A matrix is checked in full,
    since the solver may never meet its bad entries.
    """
    if isinstance(kernel, Dense):
        settled = settle(problem, kernel)
        return settled._replace(fault=checks.first_fault(settled.fault, cost=kernel.has_nan()))
    if problem.epsilon is not None:
        return settle(problem, kernel)
    return settle(problem, kernel, sampled_epsilon(kernel, *counted(problem)))


def seal(problem: Problem, solution: Solution, fault: Array) -> tuple[Solution, Array]:
    """The last step of every compiled solver. `hand_over` completes its result."""
    values = "transport_cost", "objective", "marginal_error"
    solution, fault = checks.seal(solution, fault, values, implied=("f", "g"))
    # A compiled function copies an input that it returns, so the cost is left out.
    plan = jax.tree.map(
        lambda leaf: _Input() if leaf is problem.cost else leaf, solution.plan._spoiled(fault > 0)
    )
    source = Source(_Input(), *weights_of(problem), problem.rho)
    return dataclasses.replace(solution, plan=plan, _source=source), fault


def hand_over(name: str, problem: Problem, solution: Solution, fault: Array) -> Solution:
    """The Solution for the caller, after raising or warning as `checks.deliver` does."""
    solution = jax.tree.map(
        lambda leaf: problem.cost if isinstance(leaf, _Input) else leaf,
        solution,
        is_leaf=lambda node: isinstance(node, _Input),
    )
    return checks.deliver(name, solution, fault)
