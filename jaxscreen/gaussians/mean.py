"""The barycenter of Gaussians.

Its covariance is found by rotating every input's factor onto its own, and taking their mean as the
next. That is the iteration of Alvarez-Esteban et al. (2016), in a form that needs no inverse.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.problem import input_weights
from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.status import Status, first_of, has_converged
from jaxscreen.gaussians.factors import factor_of, rotation_onto
from jaxscreen.gaussians.inputs import as_gaussians, checked_factor
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import ArrayLike, Scalar, cast, float_dtype
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import Pair, safe_divide
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import pytree
from jaxscreen.validation import checks

_SLOWEST = 0.95  # the most that a step is assumed to leave of the error; rounding can show more


@pytree
class GaussianBarycenter:
    """What `barycenter` returns.

    Attributes:
        mean, covariance: those of the barycenter, which is a Gaussian.
        error: an estimate of the largest error in `covariance`, when each coordinate is measured
            in the inputs' mean standard deviation.
        status: a `Status`, as an integer array.
        n_iter: steps used.
    """

    mean: Array
    covariance: Array
    error: Array
    status: Array
    n_iter: Array

    @property
    def converged(self) -> Array:
        """Whether `tol` is met and all outputs are finite."""
        return has_converged(self.status)


@with_default_modes
def barycenter(
    means: ArrayLike,
    covariances: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    tol: Scalar = 1e-4,
    max_iter: Scalar = 1000,
) -> GaussianBarycenter:
    """Returns the Gaussian whose weighted sum of `distance`s to the given ones is least.

    Its mean is the weighted mean, and its covariance S solves
    `S = sum_k weights[k] (S^(1/2) covariances[k] S^(1/2))^(1/2)`.

    Args:
        means: a (k, d) array.
        covariances: (k, d, d) symmetric, positive semi-definite matrices.
        weights: one per input, scaled to sum to 1; equal by default. Pad a batch with weights of 0.
        tol, max_iter: the `error` to reach, and the most steps to take.

    >>> import jaxscreen as js
    >>> found = js.gaussians.barycenter([[0], [4]], [[[1]], [[9]]])
    >>> float(found.mean[0]), round(float(found.covariance[0, 0]), 4)
    (2.0, 4.0)
    """
    centres, matrices = as_gaussians(means, covariances, ("means", "covariances"), stacked=True)
    dtype = float_dtype(centres, matrices)
    result, code = _solve(
        cast(centres, dtype),
        cast(matrices, dtype),
        input_weights(weights, len(centres), dtype),
        checks.scalar(tol, "tol", dtype),
        checks.sweeps(max_iter),
    )
    checks.raise_or_warn("gaussians.barycenter", result.status, code)
    return result


class _Inputs(NamedTuple):
    factors: Array  # each times its weight
    units: Array  # of the coordinates


def _step(inputs: _Inputs, factor: Array) -> Pair:
    """Returns the next factor, and its covariance in the inputs' units."""
    aligned = jax.vmap(lambda own: dot(own, rotation_onto(factor, own)))(inputs.factors)
    following = aligned.sum(0)
    standard = following / inputs.units[:, None]
    return following, dot(standard, standard.T)


def _update(inputs: _Inputs, standard: Array) -> Array:
    """Returns `_step` as a map between covariances. Between factors, no fixed point is isolated."""
    covariance = inputs.units[:, None] * (standard + standard.T) / 2 * inputs.units
    return _step(inputs, factor_of(covariance).matrix)[1]


class _State(NamedTuple):
    factor: Array
    standard: Array
    change: Array
    error: Array
    n_iter: Array


def _iterate(inputs: _Inputs, start: Array, tol: Array, max_iter: Array) -> _State:
    def advance(last: _State) -> _State:
        factor, standard = _step(inputs, last.factor)
        change = jnp.max(jnp.abs(standard - last.standard))
        rate = jnp.minimum(safe_divide(change, last.change), _SLOWEST)
        return _State(factor, standard, change, change / (1 - rate), last.n_iter + 1)

    first = _State(factor_of(start).matrix, 0 * start, 0 * tol, tol + jnp.inf, jnp.int32(0))
    return control.while_loop(lambda s: (s.error > tol) & (s.n_iter < max_iter), advance, first)


@program()
def _solve(
    means: Array, covariances: Array, weights: Array, tol: Array, max_iter: Array
) -> tuple[GaussianBarycenter, Array]:
    factors, bad = jax.vmap(checked_factor)(covariances)
    code = checks.first_error(
        gaussians=bad.any() | ~jnp.isfinite(means).all(),
        weights=checks.bad_weights(weights),
        **checks.bad_settings(None, None, tol, max_iter),
    )
    weights /= weights.sum()
    weighted = jnp.where(code > 0, 0, weights[:, None, None] * factors.matrix)
    frozen, plain = lax.stop_gradient((weighted, factors.matrix))
    units = jnp.linalg.norm(frozen, axis=2).sum(0)
    inputs = _Inputs(weighted, jnp.where(units > 0, units, 1))
    start = jnp.einsum("kij,klj->il", frozen, plain, precision="highest")
    last = in_groups(_iterate, weighted.size)(*lax.stop_gradient((inputs, start, tol)), max_iter)
    standard = smooth_fixed_point(_update, last.standard, inputs)
    covariance = (standard + standard.T) / 2 * jnp.outer(inputs.units, inputs.units)
    status = first_of((last.error > tol, Status.MAX_ITER), otherwise=Status.CONVERGED)
    result = GaussianBarycenter(dot(weights, means), covariance, last.error, status, last.n_iter)
    return checks.finalize(result, code, ("mean", "covariance", "error"))
