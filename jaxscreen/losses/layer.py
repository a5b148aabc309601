"""Sinkhorn's scaling as a layer: a fixed number of sweeps, differentiated as they are."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.rows import map_rows
from jaxscreen.core.status import Status
from jaxscreen.device import profile
from jaxscreen.numerics.arrays import ArrayLike, as_array, as_count, float_dtype
from jaxscreen.numerics.floats import Pair, limits, nan_if, safe_divide, safe_log
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot
from jaxscreen.validation import checks
from jaxscreen.validation.weights import cast_weights

_SMALL = 256  # entries of a matrix, up to which its batch axes go last, where a CPU vectorises
_TINY = 32  # matrices with up to this many entries are swept a few at a time


@with_default_modes
def balance(
    logits: ArrayLike, a: ArrayLike | None = None, b: ArrayLike | None = None, *, sweeps: int = 3
) -> Array:
    """Returns `exp(logits)` after rounds of scaling its columns to `b` and then its rows to `a`.

    Like `softmax`, it takes logits of any size. The result is at least float32. A row or column
    that is all masked stays 0.

    Args:
        logits: (..., n, m). An entry of -inf is masked.
        a: (..., n) row sums; 1 by default. A row whose sum is 0 is padding, and affects no other.
        b: (..., m) column sums; equal by default. Only their ratios affect the result.
        sweeps: the number of rounds, which is static.

    >>> import jaxscreen as js
    >>> [round(x, 2) for x in js.balance([[1000.0, 0.0], [1000.0, 0.0]]).ravel().tolist()]
    [0.5, 0.5, 0.5, 0.5]
    """
    return _call(logits, a, b, sweeps, False)


@with_default_modes
def log_balance(
    logits: ArrayLike, a: ArrayLike | None = None, b: ArrayLike | None = None, *, sweeps: int = 3
) -> Array:
    """Returns the logarithm of `balance`, which keeps the entries that would underflow.

    >>> import jaxscreen as js
    >>> round(float(js.log_balance([[0.0, -500.0], [-500.0, 0.0]])[0, 1]))
    -500
    """
    return _call(logits, a, b, sweeps, True)


def _call(
    logits: ArrayLike, a: ArrayLike | None, b: ArrayLike | None, sweeps: int, log: bool
) -> Array:
    scores = as_array(logits, "logits", -math.inf)
    if scores.ndim < 2 or 0 in scores.shape[-2:]:
        raise ValueError(f"`logits` must have shape (..., n, m) with n, m > 0; got {scores.shape}")
    *batch, n, m = scores.shape
    sums = {name: as_array(w, name, 0) for name, w in (("a", a), ("b", b)) if w is not None}
    dtype = float_dtype(scores, *sums.values())
    for name, w in sums.items():
        shape = *batch, n if name == "a" else m
        fits = all(k in (1, j) for k, j in zip(w.shape[::-1], shape[::-1], strict=False))
        if not fits or w.shape[-1:] != shape[-1:] or w.ndim > len(shape):
            raise ValueError(f"`{name}` must broadcast to shape {shape}; got {w.shape}")
        sums[name] = cast_weights(w, name, dtype)
    result, error_code = _balance(scores, sums, dtype, as_count(sweeps, "sweeps"), log)
    checks.raise_or_warn("balance", Status.CONVERGED, error_code)  # type: ignore[arg-type]
    return result


def _scale(sweeps: int, log: bool, weighted: bool, scores: Array, a: Array, b: Array) -> Array:
    """Returns the scaled matrices. One exponential serves for as many sweeps as is safe.

    `a` is a column and `b` a row, as are the scalings.
    """
    pairs = math.prod(scores.shape[-2:])
    small = pairs <= _SMALL and scores.ndim > 2
    if small:
        scores, a, b = (jnp.moveaxis(x, (-2, -1), (0, 1)) for x in (scores, a, b))
    if weighted:
        scores = jnp.where((a > 0) & (b > 0), scores, -jnp.inf)

    def unrolled(operation: Callable[[Array, Array], Array], x: Array, axis: int) -> Array:
        return reduce(operation, jnp.split(x, x.shape[axis], axis))

    def largest(x: Array, axis: int) -> Array:
        x = lax.stop_gradient(x)
        found = unrolled(jnp.maximum, x, axis) if small else x.max(axis - 2, keepdims=True)
        return jnp.where(found == -jnp.inf, 0, found)

    def sums(matrix: Array, vector: Array, axis: int) -> Array:
        if small:
            return unrolled(jnp.add, matrix * vector, axis)
        return dot(matrix, vector.mT) if axis else dot(vector.mT, matrix)

    def run(scores: Array, count: int, log: bool) -> Array:
        scores -= largest(scores, 0)
        by_row = largest(scores, 1)
        scores -= by_row
        matrix = jnp.exp(scores)

        def sweep(scalings: Pair, _: None) -> tuple[Pair, None]:
            v = safe_divide(b, sums(matrix, scalings[0], 0))
            return (safe_divide(a, sums(matrix, v, 1)), v), None

        (u, v), _ = lax.scan(sweep, (jnp.exp(by_row), b), length=count, unroll=count <= 4)
        if log:
            return scores + safe_log(u) + safe_log(v)
        # The derivative of a product takes fewer passes than that of two broadcasts.
        return u * matrix * v if small or weighted else matrix * dot(u, v)

    # After the first sweep, one more multiplies an entry by at most about n * m.
    safe = 1 if weighted else max(1, int(-limits(a).low / math.log(pairs + 1)))
    if earlier := (sweeps - 1) // safe:
        scores, _ = lax.scan(lambda x, _: (run(x, safe, True), None), scores, length=earlier)
    result = run(scores, sweeps - earlier * safe, log)
    return jnp.moveaxis(result, (0, 1), (-2, -1)) if small else result


@program("dtype", "sweeps", "log")
def _balance(logits: Any, sums: dict[str, Any], dtype: np.dtype, sweeps: int, log: bool) -> Pair:
    *batch, n, m = logits.shape
    a = jnp.full((*batch, n), sums.get("a", 1), dtype)[..., None]
    b = jnp.full((*batch, m), sums.get("b", 1), dtype)[..., None, :]
    arrays = logits.astype(dtype), a, b
    scale = partial(_scale, sweeps, log, bool(sums))
    if n * m <= _TINY and (count := math.prod(batch)) > 1:
        flat = tuple(x.reshape(count, *x.shape[-2:]) for x in arrays)
        result = map_rows(scale, flat, profile().tiny_block // (n * m)).reshape(logits.shape)
    else:
        result = scale(*arrays)
    error_code = checks.first_error(**{name: checks.bad_weights(w) for name, w in sums.items()})
    return nan_if(result, error_code > 0) if sums else result, error_code
