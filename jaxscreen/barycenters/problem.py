"""From the arguments of a barycenter on a fixed support to the normal form of `inputs.py`.

There are two steps. `validate_barycenter` runs before the compiled program, and raises for wrong
shapes and options. `inputs_of` runs inside it, where values may be traced, so it reports bad values
in an error code. It also chooses the kernel and the default epsilon.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.core.dense import Dense
from jaxscreen.geometry.centring import tamed
from jaxscreen.geometry.grid import Grid
from jaxscreen.geometry.supports import (
    as_cost,
    function_of,
    has_one_support,
    may_hold_penalties,
    numbers_in,
    shape_of,
)
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_array, cast, float_dtype, is_readable
from jaxscreen.numerics.floats import safe_log
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.scale.choose import as_blocks, as_kernel
from jaxscreen.validation import checks
from jaxscreen.validation.epsilon import default_epsilon, neighbours_cost
from jaxscreen.validation.problem import has_padding, narrow
from jaxscreen.validation.relative import Epsilon, as_epsilon, in_units
from jaxscreen.validation.weights import (
    as_weights,
    cast_weights,
    histograms,
    kept_positive,
    mass_slack,
)


@pytree
class BarycenterProblem:
    """A call's arguments, with their shapes checked and in one dtype."""

    cost: Any  # a `Cost`, or a (k, n, m) array
    measures: Array
    weights: Array
    epsilon: Any  # None, a number or a `Relative`
    rho: Array | None
    tol: Array
    max_iter: Array
    mass_slack: Array  # the share by which the masses of balanced measures may differ
    init: Potentials | None
    stacked: bool = static()  # each input has its own cost
    debias: bool = static()
    shape: tuple[int, ...] = static()  # of the histogram to return


def input_weights(weights: ArrayLike | None, count: int, dtype: np.dtype) -> Array:
    """Returns one weight per input, all equal by default."""
    array = np.ones(count) if weights is None else as_weights(weights, "weights")
    if array.shape != (count,):
        raise ValueError(f"`weights` must have shape ({count},), one per input; got {array.shape}")
    return cast(array, dtype)


def _potentials(init: Barycenter, shape: tuple[int, ...], dtype: np.dtype) -> Potentials:
    """Returns the potentials of `init`, after checking that they suit measures of this shape."""
    if not isinstance(init, Barycenter) or init.potentials is None:
        raise ValueError(
            "`init` must be the Barycenter of an earlier entropic call on a fixed support"
        )
    f, scales = init.potentials
    if (found := (*scales.shape, f.shape[-1])) != shape:
        raise ValueError(
            f"`init` must be a barycenter of {shape[0]} inputs with {shape[1]} bins each; got one "
            f"for shape {found}. Use jax.vmap for a batch"
        )
    return Potentials(cast(f, dtype), cast(scales, dtype))


def validate_barycenter(
    cost: Any,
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
    if isinstance(cost, (list, tuple)):
        cost = as_array(cost, "cost", math.inf)
    stacked = getattr(cost, "ndim", 2) == 3 and not hasattr(cost, "indices")
    cost = as_array(cost, "cost", math.inf) if stacked else as_cost(cost)
    given = as_array(measures, "measures", masked=0)
    flat = histograms(given, "measures", cost, 0)
    if stacked and len(cost) != len(flat):
        raise ValueError(f"`cost` must hold one matrix per input, {len(flat)}; got {len(cost)}")
    if debias and (stacked or not has_one_support(cost) or rho is not None):
        raise ValueError("`debias` needs a balanced problem with one symmetric cost on one support")
    dtype = float_dtype(*numbers_in(cost), flat)
    return BarycenterProblem(
        cost=narrow(cost, flat.sum(0) if is_readable(flat) else None, None, dtype)[0],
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


def _kernel_of(problem: BarycenterProblem, sketched: bool) -> tuple[Any, Array]:
    """Returns the cost's kernel, and epsilon as a number in the cost's units.

    If each input has its own cost, a default or relative epsilon comes from all of them together.
    """
    cost = problem.cost
    m = shape_of(cost)[1]
    used = problem.measures.sum(0)
    padded = has_padding(cost)
    pooled = cost.reshape(-1, m) if problem.stacked else cost
    rows, columns = (jnp.ones(size, used.dtype) for size in shape_of(pooled))
    epsilon = in_units(problem.epsilon, pooled, used if padded else rows, columns)
    if padded:
        cost = tamed(cost, used, jnp.ones(m))
    kernel: Any = (as_blocks if sketched else as_kernel)(cost, None, epsilon)
    if epsilon is None:
        # Every bin counts, so points that pad two supports can only be told by their distance.
        penalties = may_hold_penalties(cost) or padded
        whole = Dense(pooled) if problem.stacked else kernel
        epsilon = default_epsilon(whole, (rows, columns), penalties, sampled=sketched)
        if problem.debias:  # a blur that spans many bins cannot be undone
            epsilon = jnp.minimum(epsilon, neighbours_cost(kernel))
    return kernel, epsilon


def checked_measures(problem: BarycenterProblem) -> tuple[Array, dict[str, Any]]:
    """Returns the measures' masses as a column, and the errors that need no cost or epsilon."""
    masses = checks.checked_mass(problem.measures)[:, None]
    mass = masses.mean()
    balanced = problem.rho is None or jnp.isinf(problem.rho)
    return masses, {
        **checks.bad_geometry(problem.cost),
        "measures": jnp.isnan(mass),
        "weights": checks.bad_weights(problem.weights),
        "masses": balanced & jnp.any(masses - masses.T > problem.mass_slack * mass),
    }


def inputs_of(problem: BarycenterProblem, sketched: bool = False) -> tuple[Inputs, Array, Array]:
    """Returns the problem's normal form, its measures' mean mass, and an error code.

    If the kernel is to be `sketched`, a cost that is not stored is only read in part.
    """
    cost = problem.cost
    kernel, epsilon = _kernel_of(problem, sketched)
    if sketched or function_of(cost) is None:
        has_nan = kernel.has_nan()
    else:
        # The iteration takes NaN for an overflow, so a user's own function is checked on all pairs.
        zeros = jnp.zeros(kernel.shape[1], epsilon.dtype)
        has_nan = may_hold_penalties(cost) and ~jnp.all(
            kernel.frozen().minimum(zeros, 1) > -jnp.inf
        )
    masses, errors = checked_measures(problem)
    rho = problem.rho
    balanced = rho is None or jnp.isinf(rho)
    error_code = checks.first_error(
        **errors, **checks.bad_settings(epsilon, rho, problem.tol, problem.max_iter), cost=has_nan
    )
    measures = kept_positive(problem.measures, masses) / jnp.where(balanced, masses, 1)
    if rho is not None:  # r = p ** (1 / (1 + tau))
        measures *= jnp.exp(-epsilon / (epsilon + rho) * safe_log(measures, 0.0))
    weights = problem.weights / checks.checked_mass(problem.weights)
    inputs = Inputs(
        kernel=kernel,
        measures=measures,
        weights=weights,
        epsilon=epsilon,
        rho=rho,
        stacked=problem.stacked,
        debias=problem.debias,
    )
    return inputs, masses.mean(), error_code
