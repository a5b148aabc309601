"""The arguments that barycenters on a fixed support share."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.barycenters.solve import SETTLED, solve_barycenter
from jaxscreen.core.kernel import Kernel
from jaxscreen.core.status import Status, first_of
from jaxscreen.eager.results import Finalized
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
from jaxscreen.numerics.trees import is_traced, pytree, static
from jaxscreen.validation import checks
from jaxscreen.validation.problem import narrow
from jaxscreen.validation.relative import Epsilon, as_epsilon
from jaxscreen.validation.weights import (
    as_weights,
    cast_weights,
    histograms,
    kept_positive,
    mass_slack,
)

_UNSETTLED = (
    "has a small error, but debiasing is too ill-conditioned at this epsilon for that to fix the "
    "histogram, which may be off by {moved:.2g} or more in L1. Lower `epsilon` towards the cost "
    "between neighbouring bins"
)


@pytree
class BarycenterProblem:
    """A call's arguments, with their shapes checked and in one dtype."""

    cost: Cost
    measures: Array
    weights: Array | None
    epsilon: Any  # None, a number or a `Relative`
    rho: Array | None
    tol: Array
    max_iter: Array
    mass_slack: Array
    init: Potentials | None
    stacked: bool = static()  # `cost` is a (k, n, m) array
    debias: bool = static()
    shape: tuple[int, ...] = static()  # of the histogram to return


def input_weights(weights: ArrayLike | None, count: int, dtype: np.dtype) -> Array | None:
    """One weight per input, or None."""
    if weights is None:
        return None
    array = as_weights(weights, "weights")
    if array.shape != (count,):
        raise ValueError(f"`weights` must have shape ({count},), one per input; got {array.shape}")
    return cast(array, dtype)


def normalised(weights: Array | None, count: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Weights that sum to 1, and whether the given ones were bad."""
    weights = jnp.ones(count, dtype) if weights is None else weights
    return weights / weights.sum(), checks.bad_weights(weights)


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
    """Check shapes and options, and convert everything to the widest float given."""
    if isinstance(cost, (list, tuple)):
        cost = as_array(cost, "cost", math.inf)
    stacked = getattr(cost, "ndim", 2) == 3 and not hasattr(cost, "indices")
    checked: Any = as_array(cost, "cost", math.inf) if stacked else as_cost(cost)
    cost, given = checked, as_array(measures, "measures", masked=0)
    flat, (_, m) = histograms(given, "measures", cost, 0), shape_of(cost)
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
        shape=given.shape[1:] if isinstance(cost, Grid) else (m,),
    )


def finish(
    problem: BarycenterProblem,
    kernel: Kernel,
    epsilon: Array,
    stacked: bool,
    bad_cost: Array,
    rare_paths: bool = True,
) -> Finalized[Barycenter]:
    """Check the values and solve on `kernel`. The last field is how far from settled it is."""
    measures, rho = problem.measures, problem.rho
    weights, bad_weights = normalised(problem.weights, len(measures), measures.dtype)
    masses = jnp.sum(measures, axis=1, keepdims=True)
    pinned = True if rho is None else jnp.isinf(rho)
    error_code = checks.first_error(
        **checks.bad_geometry(problem.cost),
        **checks.bad_settings(problem.epsilon, rho, problem.tol, problem.max_iter),
        measures=checks.bad_weights(measures),
        weights=bad_weights,
        masses=pinned & (jnp.ptp(masses) > problem.mass_slack * jnp.mean(masses)),
        cost=bad_cost,
    )
    measures = kept_positive(measures, masses) / jnp.where(pinned, masses, 1)
    inputs = Inputs(kernel, measures, weights, epsilon, rho, stacked, problem.debias)
    result, unsettled = solve_barycenter(
        inputs,
        problem.tol,
        jnp.where(error_code > 0, 0, problem.max_iter),
        problem.init,
        rare_paths,
    )
    histogram = result.histogram * jnp.where(pinned, jnp.mean(masses), 1)
    # The cost has been checked, so a NaN in the loop comes from an overflow.
    status = first_of(
        (result.status == Status.INVALID_INPUT, Status.STALLED), otherwise=result.status
    )
    result = replace(result, histogram=histogram.reshape(problem.shape), status=status)
    return Finalized(*checks.finalize(result, error_code, ("histogram", "error")), unsettled)


def delivered(name: str, finalized: Finalized[Barycenter]) -> Barycenter:
    """The barycenter for the caller, after raising or warning."""
    result, error_code, unsettled = finalized
    caution: str | None = checks.UNRESOLVED
    about = [Status.APPROXIMATE]
    if unsettled is not None and not is_traced(unsettled) and (moved := float(unsettled)) > SETTLED:
        caution = _UNSETTLED.format(moved=min(moved, 2)) if moved > 10 * SETTLED else None
        if caution and float(result.error) < SETTLED / 10:
            about.append(Status.STALLED)  # its usual cure, a higher epsilon, would make this worse
    checks.raise_or_warn(name, result.status, error_code, caution, about)
    return result
