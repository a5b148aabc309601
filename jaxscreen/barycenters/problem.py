"""The arguments that barycenters on a fixed support share."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxscreen.barycenters.ibp import Inputs
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.barycenters.solve import solve
from jaxscreen.calls import checks
from jaxscreen.calls.problem import bad_geometry, histograms, mass_slack
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.grid import Grid
from jaxscreen.kernels.base import Kernel
from jaxscreen.kernels.choose import as_cost, cast_cost, numbers_in, shape_of
from jaxscreen.numerics.arrays import as_array, cast, float_dtype
from jaxscreen.numerics.floats import pytree, static


@pytree
class BarycenterProblem:
    """A call's arguments, with their shapes checked and in one dtype."""

    cost: Any
    measures: Array
    weights: Array | None
    epsilon: Array | None
    rho: Array | None
    tol: Array
    max_iter: Array
    mass_slack: Array
    stacked: bool = static()  # `cost` is a (k, n, m) array
    debias: bool = static()
    shape: tuple[int, ...] = static()  # of the histogram to return


def input_weights(weights: Any, count: int, dtype: Any) -> Any:
    """One weight per input, or None."""
    if weights is None:
        return None
    array = as_array(weights, "weights")
    if array.shape != (count,):
        raise ValueError(f"`weights` must have shape ({count},), one per input; got {array.shape}")
    return cast(array, dtype)


def normalised(weights: Array | None, count: int, dtype: Any) -> tuple[Array, Array]:
    """Weights that sum to 1, and whether the given ones were bad."""
    weights = jnp.ones(count, dtype) if weights is None else weights
    return weights / weights.sum(), checks.bad_weights(weights)


def pose(
    cost: Any,
    measures: Any,
    weights: Any,
    epsilon: Any,
    debias: bool,
    rho: Any,
    tol: Any,
    max_iter: Any,
) -> BarycenterProblem:
    """Check shapes and options, and convert everything to the widest float given."""
    if isinstance(cost, (list, tuple)):
        cost = as_array(cost, "cost")
    stacked = getattr(cost, "ndim", 2) == 3 and not hasattr(cost, "indices")
    cost = as_array(cost, "cost") if stacked else as_cost(cost)
    given = as_array(measures, "measures")
    flat, (n, m) = histograms(given, "measures", cost, 0), shape_of(cost)
    if stacked and len(cost) != len(flat):
        raise ValueError(f"`cost` must hold one matrix per input, {len(flat)}; got {len(cost)}")
    two_supports = n != m or (
        isinstance(cost, PointCloud) and cost.y is not None and cost.y is not cost.x
    )
    if debias and (stacked or two_supports or rho is not None):
        raise ValueError("`debias` needs a balanced problem with one symmetric cost on one support")
    dtype = float_dtype(*numbers_in(cost), flat)
    return BarycenterProblem(
        cost=cast_cost(cost, dtype),
        measures=cast(flat, dtype),
        weights=input_weights(weights, len(flat), dtype),
        epsilon=None if epsilon is None else checks.scalar(epsilon, "epsilon", dtype),
        rho=None if rho is None else checks.scalar(rho, "rho", dtype),
        tol=checks.scalar(tol, "tol", dtype),
        max_iter=checks.sweeps(max_iter),
        mass_slack=checks.scalar(mass_slack(flat), "measures", dtype),
        stacked=stacked,
        debias=bool(debias),
        shape=given.shape[1:] if isinstance(cost, Grid) else (m,),
    )


def finish(
    problem: BarycenterProblem,
    kernel: Kernel,
    epsilon: Array,
    stacked: bool,
    bad_cost: Array,
) -> tuple[Barycenter, Array]:
    """Check the values and solve on `kernel`. Returns the result and its fault."""
    measures, rho = problem.measures, problem.rho
    weights, bad_weights = normalised(problem.weights, len(measures), measures.dtype)
    masses = jnp.sum(measures, axis=1, keepdims=True)
    pinned = True if rho is None else jnp.isinf(rho)
    fault = checks.first_fault(
        **bad_geometry(problem.cost),
        **checks.bad_settings(problem.epsilon, rho, problem.tol, problem.max_iter),
        measures=checks.bad_weights(measures),
        weights=bad_weights,
        masses=pinned & (jnp.ptp(masses) > problem.mass_slack * jnp.mean(masses)),
        cost=bad_cost,
    )
    measures = measures / jnp.where(pinned, masses, 1)
    inputs = Inputs(kernel, measures, weights, epsilon, rho, stacked, problem.debias)
    result = solve(inputs, problem.tol, jnp.where(fault > 0, 0, problem.max_iter))
    histogram = result.histogram * jnp.where(pinned, jnp.mean(masses), 1)
    result = dataclasses.replace(result, histogram=histogram.reshape(problem.shape))
    return checks.seal(result, fault, ("histogram", "error"))
