"""Checks of means and covariances: on the host if it can read them, and in the program."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.gaussians.factors import Factor, factor_of
from jaxscreen.numerics.arrays import AnyArray, ArrayLike, as_array, cast, is_readable
from jaxscreen.numerics.floats import limits
from jaxscreen.validation import checks

_SLACK = 1e-2  # in a correlation; rounding to three digits stays within it
_ROUNDING = 1e-6  # of the largest variance, which a constant coordinate's may be off by


def _slack(covariance: Any) -> Any:
    """Returns by how much each entry may differ from that of a true covariance."""
    deviations = abs(covariance.diagonal(0, -2, -1))[..., None] ** 0.5
    largest = deviations.max(-2, keepdims=True) ** 2
    return _SLACK * deviations * deviations.swapaxes(-1, -2) + _ROUNDING * largest


def _flaw(covariance: np.ndarray) -> str | None:
    """Returns what is wrong with some finite matrices, if anything is."""
    slack = _slack(covariance) + np.finfo(float).tiny
    if np.any(np.abs(covariance - covariance.swapaxes(-1, -2)) > slack):
        return "is not symmetric. If it is a factor L, pass L @ L.T"
    units = np.sqrt(slack.diagonal(0, -2, -1))
    if np.any(np.linalg.eigvalsh(covariance / units[..., None] / units[..., None, :]) < -1):
        return "is not positive semi-definite. Raise its negative eigenvalues to 0"
    return None


def as_gaussians(
    mean: ArrayLike, covariance: ArrayLike, names: tuple[str, str], stacked: bool = False
) -> tuple[AnyArray, AnyArray]:
    """Returns a mean and a covariance, or stacks of them, after the checks that need no program."""
    means = as_array(mean, names[0])
    matrices = as_array(covariance, names[1])
    if means.ndim != 1 + stacked or not means.size:
        raise ValueError(
            f"`{names[0]}` must have shape {'(k, d)' if stacked else '(d,)'}; got {means.shape}. "
            "Use jax.vmap for a batch"
        )
    if matrices.shape != (shape := (*means.shape, means.shape[-1])):
        raise ValueError(
            f"`{names[1]}` must have shape {shape} to match `{names[0]}`; got {matrices.shape}"
        )
    checks.require_finite(**dict(zip(names, (means, matrices), strict=True)))
    if is_readable(matrices) and (flaw := _flaw(np.asarray(matrices, float))):
        raise ValueError(f"`{names[1]}` {flaw}")
    return means, matrices


def difference(first: AnyArray, second: AnyArray, dtype: np.dtype) -> Array:
    """Returns `first - second`. The host subtracts before it narrows, which keeps the digits."""
    if is_readable(first) and is_readable(second):
        return cast(np.asarray(first, float) - np.asarray(second, float), dtype)
    return cast(first, dtype) - cast(second, dtype)


def checked_factor(covariance: Array) -> tuple[Factor, Array]:
    """Returns the factor of a covariance, and whether it is not finite or has a `_flaw`."""
    given = lax.stop_gradient(covariance)
    slack = _slack(given) + 8 * limits(given).tiny
    raised = factor_of(given + jnp.diag(jnp.diagonal(slack)))
    valid = jnp.all(jnp.abs(given - given.T) <= slack) & jnp.all(raised.pivots > 0)
    return factor_of(jnp.where(valid, covariance / 2 + covariance.T / 2, 0)), ~valid
