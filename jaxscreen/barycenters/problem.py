"""The arguments that barycenters on a fixed support share."""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxscreen.barycenters.inputs import Potentials
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.geometry.grid import Grid
from jaxscreen.geometry.supports import (
    Cost,
    CostLike,
    as_cost,
    has_one_support,
    numbers_in,
    shape_of,
)
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_array, cast, float_dtype, on_host
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.validation import checks
from jaxscreen.validation.problem import narrow
from jaxscreen.validation.relative import Epsilon, as_epsilon
from jaxscreen.validation.weights import (
    as_weights,
    cast_weights,
    histograms,
    mass_slack,
)


@pytree
class BarycenterProblem:
    """A call's arguments, with their shapes checked and in one dtype."""

    cost: Cost
    measures: Array
    weights: Array
    epsilon: Any  # None, a number or a `Relative`
    rho: Array | None
    tol: Array
    max_iter: Array
    mass_slack: Array
    init: Potentials | None
    stacked: bool = static()  # `cost` is a (k, n, m) array
    debias: bool = static()
    shape: tuple[int, ...] = static()  # of the histogram to return


def input_weights(weights: ArrayLike | None, count: int, dtype: np.dtype) -> Array:
    """Returns one weight per input, all equal by default."""
    array = np.ones(count) if weights is None else as_weights(weights, "weights")
    if array.shape != (count,):
        raise ValueError(f"`weights` must have shape ({count},), one per input; got {array.shape}")
    return cast(array, dtype)


def _potentials(init: Barycenter, shape: tuple[int, ...], dtype: np.dtype) -> Potentials:
    if not isinstance(init, Barycenter) or init.potentials is None:
        raise ValueError("`init` must be the Barycenter of an earlier call on a fixed support")
    f, scales = init.potentials
    if (found := (*scales.shape, f.shape[-1])) != shape:
        raise ValueError(
            f"`init` must be a barycenter of {shape[0]} inputs with {shape[1]} bins each; got one "
            f"for shape {found}. Use jax.vmap for a batch"
        )
    return Potentials(cast(f, dtype), cast(scales, dtype))


def _as_costs(cost: Any) -> Any:
    """Returns a checked cost, or a (k, n, m) array."""
    if isinstance(cost, (list, tuple)):
        cost = as_array(cost, "cost", math.inf)
    stacked = getattr(cost, "ndim", 2) == 3 and not hasattr(cost, "indices")
    return as_array(cost, "cost", math.inf) if stacked else as_cost(cost)


def validate_barycenter(
    cost: CostLike,
    measures: ArrayLike,
    weights: ArrayLike | None,
    epsilon: Epsilon,
    debias: bool,
    rho: Scalar | None,
    tol: Scalar,
    max_iter: Scalar,
    init: Barycenter | None = None,
) -> BarycenterProblem:
    """Returns the arguments in the widest float given, after checking shapes and options."""
    cost = _as_costs(cost)
    stacked = getattr(cost, "ndim", 2) == 3
    given = as_array(measures, "measures", masked=0)
    flat = histograms(given, "measures", cost, 0)
    if stacked and len(cost) != len(flat):
        raise ValueError(f"`cost` must hold one matrix per input, {len(flat)}; got {len(cost)}")
    if debias and (stacked or not has_one_support(cost) or rho is not None):
        raise ValueError("`debias` needs a balanced problem with one symmetric cost on one support")
    dtype = float_dtype(*numbers_in(cost), flat)
    return BarycenterProblem(
        cost=narrow(cost, flat.sum(0) if on_host(flat) else None, None, dtype)[0],
        measures=cast_weights(flat, "measures", dtype),
        weights=input_weights(weights, len(flat), dtype),
        epsilon=as_epsilon(epsilon, dtype),
        rho=None if rho is None else checks.scalar(rho, "rho", dtype),
        tol=checks.scalar(tol, "tol", dtype),
        max_iter=checks.sweeps(max_iter),
        mass_slack=checks.scalar(mass_slack(flat), "measures", dtype),
        init=None if init is None else _potentials(init, flat.shape, dtype),
        stacked=stacked,
        debias=bool(debias),
        shape=given.shape[1:] if isinstance(cost, Grid) else shape_of(cost)[1:],
    )
