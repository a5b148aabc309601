"""Soft top-k masks (Xie et al., 2020) and quantiles, in time linear in a row's length.

Transport from scaled values z to the two places 0 and 1, of which the second takes k values, has a
closed form. A value goes to 1 with probability `sigmoid(2 * z / epsilon - t)`, where the threshold
t makes these sum to k. Bisection finds it, so nothing is sorted and nothing can fail to converge.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.status import Status
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_array, cast, is_readable
from jaxscreen.numerics.floats import Pair, limits, nan_if
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.soft.rows import EPSILON, Given, Rows
from jaxscreen.validation import checks


@with_default_modes
def top_k(x: ArrayLike, k: Scalar, *, epsilon: Scalar = EPSILON, axis: int = -1) -> Array:
    """Returns a mask in the shape of `x` that sums to k along `axis`, and is near 1 on the largest.

    Args:
        x: an array with n values along `axis`. Under a transform, a row that is not finite is NaN.
        k: a number above 0 and at most n. It may be a fraction, and may be traced.
        epsilon: the softness. The mask rises from 0.12 to 0.88 over `2 * epsilon` of a row's range.
        axis: a static axis.

    >>> import jaxscreen as js
    >>> js.soft.top_k([30.0, 10.0, 20.0, 20.0], 2).round(1).tolist()
    [1.0, 0.0, 0.5, 0.5]
    """
    given = Given.of(x, epsilon, axis)
    k = checks.scalar(k, "k", given.x.dtype)
    n = given.x.shape[axis]
    if is_readable(k) and not 0 < k <= n:
        raise ValueError(f"{checks.ERRORS['k']}, which is {n}; got {float(k):g}")
    mask, error_code = _top_k(given.x, k, given.epsilon, given.axis)
    checks.raise_or_warn("soft.top_k", Status.CONVERGED, error_code)  # type: ignore[arg-type]
    return mask


@with_default_modes
def quantile(x: ArrayLike, q: ArrayLike, *, epsilon: Scalar = EPSILON, axis: int = -1) -> Array:
    """Returns the q-quantile along `axis`, which tends to that of `numpy.quantile`.

    It is the mean of the values that the soft top `k + 1` hold and the soft top k do not, with
    `k = (1 - q) * (n - 1)`. The result has the axes of `q`, and then the other axes of `x`.

    Args:
        x, epsilon, axis: as in `top_k`.
        q: one number between 0 and 1, or an array of them.

    >>> import jaxscreen as js
    >>> js.soft.quantile([30.0, 10.0, 20.0], [0.25, 1.0]).round(1).tolist()
    [15.0, 30.0]
    """
    given = Given.of(x, epsilon, axis)
    levels = as_array(q, "q")
    if is_readable(levels) and not np.all((np.asarray(levels) >= 0) & (np.asarray(levels) <= 1)):
        raise ValueError(checks.ERRORS["q"])
    values, error_code = _quantile(given.x, cast(levels, given.x.dtype), given.epsilon, given.axis)
    checks.raise_or_warn("soft.quantile", Status.CONVERGED, error_code)  # type: ignore[arg-type]
    return given.moved_back(values, keepdims=False)


@program("axis")
def _top_k(x: Array, k: Array, epsilon: Array, axis: int) -> Pair:
    rows = Rows.of(x, epsilon, axis)
    bad = ~((k > 0) & (k <= x.shape[axis]))
    mask = jax.nn.sigmoid(_logits(rows.scaled, k, epsilon))
    return jnp.moveaxis(nan_if(mask, bad), -1, axis), checks.first_error(rows.error_code, k=bad)


@program("axis")
def _quantile(x: Array, q: Array, epsilon: Array, axis: int) -> Pair:
    rows = Rows.of(x, epsilon, axis)
    q = q.reshape(q.shape + (1,) * x.ndim)
    bad = ~((q >= 0) & (q <= 1))
    k = (1 - q) * (x.shape[axis] - 1)
    more, fewer = _logits(rows.scaled, jnp.stack([k + 1, k]), epsilon)
    # The difference of the two masks is in proportion to this product, which loses no digits.
    weights = jax.nn.softmax(jax.nn.log_sigmoid(more) + jax.nn.log_sigmoid(-fewer))
    values = rows.in_units(jnp.sum(weights * rows.plain, -1, keepdims=True))
    return nan_if(values, bad)[..., 0], checks.first_error(rows.error_code, q=bad.any())


def _logits(scaled: Array, k: Array, epsilon: Array) -> Array:
    """Returns the logits of the top-k mask along the last axis. `k` broadcasts against the rows."""
    scores, k = jnp.broadcast_arrays(2 * scaled / epsilon, k)
    return _shifted(scores, k[..., :1], lax.stop_gradient(2 / epsilon))


@jax.custom_jvp
def _shifted(scores: Array, k: Array, highest: Array) -> Array:
    """Returns scores from 0 to `highest`, less the threshold at which their sigmoids sum to k.

    Each step of the bisection shifts the scores themselves. Those near the threshold then keep
    their digits, which a threshold of the size of `highest` could not resolve.
    """
    rounding = limits(scores).rounding
    margin = math.log(
        8 * scores.shape[-1] / rounding
    )  # beyond this, a whole row rounds to 0 or to 1
    reach = highest / 2 + margin
    count = jnp.where((highest > 0) & (highest < jnp.inf), jnp.log2(reach / rounding), 0)

    def halve(_: Array, state: Pair) -> Pair:
        logits, step = state
        # The whole numbers are summed apart, or they would take the digits of the fractions.
        above = logits > 0
        tails = jax.nn.sigmoid(-jnp.abs(logits))
        whole = jnp.sum(above, -1, keepdims=True, dtype=k.dtype) - k
        excess = whole + jnp.sum(jnp.where(above, -tails, tails), -1, keepdims=True)
        return logits - step * jnp.sign(excess), step / 2

    return lax.fori_loop(0, count.astype(jnp.int32), halve, (scores - highest / 2, reach / 2))[0]


@_shifted.defjvp
@with_default_modes
def _shifted_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Pair:
    """The threshold moves so that the sum stays k. In a wide gap, no value is moved by it."""
    logits = _shifted(*primals)
    scores, k, _ = tangents
    slopes = jax.nn.sigmoid(logits) * jax.nn.sigmoid(-logits)
    steepness = slopes.sum(-1, keepdims=True) + limits(logits).rounding ** 2
    return logits, scores + (k - jnp.sum(slopes * scores, -1, keepdims=True)) / steepness
