"""The distance and the optimal map between two Gaussians."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.core.status import Status
from jaxscreen.gaussians.factors import rotation_onto
from jaxscreen.gaussians.inputs import as_gaussians, checked_factor, difference
from jaxscreen.geometry.centring import moved_back
from jaxscreen.numerics.arrays import AnyArray, ArrayLike, as_array, cast, float_dtype
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.factorisations import orthonormal
from jaxscreen.numerics.floats import Pair, nan_if, safe_divide
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot
from jaxscreen.validation import checks


def _as_pair(*given: ArrayLike) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
    first = as_gaussians(given[0], given[1], ("mean", "covariance"))
    second = as_gaussians(given[2], given[3], ("other_mean", "other_covariance"))
    if first[0].shape != second[0].shape:
        raise ValueError(
            f"`other_mean` must have the shape of `mean`, {first[0].shape}; got {second[0].shape}"
        )
    return *first, *second


@with_default_modes
def distance(
    mean: ArrayLike, covariance: ArrayLike, other_mean: ArrayLike, other_covariance: ArrayLike
) -> Array:
    """Returns the squared Wasserstein distance between two Gaussians.

    With means m and n and covariances A and B, it is
    `|m - n|^2 + trace(A + B - 2 (A^(1/2) B A^(1/2))^(1/2))`. Under a transform, bad values give
    NaN.

    Args:
        mean, other_mean: (d,) vectors.
        covariance, other_covariance: (d, d) symmetric, positive semi-definite matrices.

    >>> import jaxscreen as js, numpy as np
    >>> round(float(js.gaussians.distance([0, 0], np.eye(2), [3, 0], np.diag([1, 9]))), 4)
    13.0
    """
    m, first, n, second = _as_pair(mean, covariance, other_mean, other_covariance)
    dtype = float_dtype(m, first, n, second)
    value, code = _distance(difference(m, n, dtype), cast(first, dtype), cast(second, dtype))
    checks.raise_or_warn("distance", np.asarray(Status.CONVERGED), code)  # type: ignore[arg-type]
    return value


def _squared_gap(factors: Pair, rotation: Array) -> Array:
    """Returns `|F - G U|^2`, plus the part of a singular G that U leaves out."""
    aligned = dot(factors[1], rotation)
    return jnp.sum((factors[0] - aligned) ** 2 + (factors[1] - dot(aligned, rotation.T)) ** 2)


def _expanded_gap(factors: Pair, rotation: Array) -> Array:
    """Returns the same value in a form that is stationary in U, but loses digits."""
    first, second = factors
    return jnp.sum(first**2 + second**2 - 2 * first * dot(second, rotation))


@program()
def _distance(shift: Array, first: Array, second: Array) -> Pair:
    source, bad_source = checked_factor(first)
    target, bad_target = checked_factor(second)
    factors = source.matrix, target.matrix
    rotation = rotation_onto(*factors)
    gap = with_derivative(_expanded_gap, _squared_gap(factors, rotation), factors, rotation)
    code = checks.first_error(gaussians=bad_source | bad_target | ~jnp.isfinite(shift).all())
    return nan_if(jnp.sum(shift**2) + gap, code > 0), code


@with_default_modes
def transport(
    points: ArrayLike,
    mean: ArrayLike,
    covariance: ArrayLike,
    other_mean: ArrayLike,
    other_covariance: ArrayLike,
) -> Array:
    """Returns the images of `points` under the optimal map from one Gaussian to the other.

    The map is `x -> n + A^(-1/2) (A^(1/2) B A^(1/2))^(1/2) A^(-1/2) (x - m)`. If A is singular, a
    point is first projected onto the Gaussian's support. The optimal plan may then have to split
    it, and its image is the mean of where it goes.

    Args:
        points: an array whose last axis has the d coordinates.
        mean, covariance, other_mean, other_covariance: m, A, n and B, as in `distance`.

    >>> import jaxscreen as js, numpy as np
    >>> image = js.gaussians.transport([1, 1], [0, 0], np.eye(2), [3, 0], np.diag([1, 4]))
    >>> image.round(3).tolist()
    [4.0, 2.0]
    """
    m, first, n, second = _as_pair(mean, covariance, other_mean, other_covariance)
    x = as_array(points, "points")
    if x.shape[-1:] != m.shape:
        raise ValueError(f"`points` must have {len(m)} coordinates on its last axis; got {x.shape}")
    checks.require_finite(points=x)
    dtype = float_dtype(x, m, first, n, second)
    centred = difference(x, m, dtype)
    images, code = _transport(centred, cast(n, dtype), cast(first, dtype), cast(second, dtype))
    checks.raise_or_warn("transport", np.asarray(Status.CONVERGED), code)  # type: ignore[arg-type]
    return moved_back(images, n)


@program()
def _transport(centred: Array, other_mean: Array, first: Array, second: Array) -> Pair:
    """Returns the images less `other_mean`, and an error code."""
    source, bad_source = checked_factor(first)
    target, bad_target = checked_factor(second)
    code = checks.first_error(gaussians=bad_source | bad_target | ~jnp.isfinite(other_mean).all())
    singular = source.pivots == 0
    basis = safe_divide(source.completed(), jnp.where(singular, 1, source.pivots))
    normals = orthonormal(basis) * singular
    flat = centred.reshape(-1, len(first))
    on_support = flat - dot(dot(flat, normals), normals.T)
    aligned = dot(target.matrix, rotation_onto(source.matrix, target.matrix))
    images = dot(dot(on_support, source.left_inverse().T), aligned.T)
    return nan_if(images.reshape(centred.shape), code > 0), code
