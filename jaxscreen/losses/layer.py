"""Sinkhorn's scaling as a layer: a fixed number of sweeps, differentiated as they are."""

import math
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.rows import map_rows
from jaxscreen.core.status import Status
from jaxscreen.numerics.arrays import AnyArray, ArrayLike, as_array, as_count, float_dtype
from jaxscreen.numerics.control import PerPlatform
from jaxscreen.numerics.floats import Pair, limits, nan_if, safe_divide, safe_log
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot
from jaxscreen.validation import checks
from jaxscreen.validation.weights import cast_weights

_SMALL = 256  # entries of a matrix, up to which its batch axes go last, where a CPU vectorises
_TINY, _CACHED = 32, 2048  # the smallest are swept a few at a time, with this many entries in all


@with_default_modes
def balance(
    logits: ArrayLike, a: ArrayLike | None = None, b: ArrayLike | None = None, *, sweeps: int = 3
) -> Array:
    """`exp(logits)` after `sweeps` rounds of scaling its columns to `b` and then its rows to `a`.

    Like `softmax`, it takes logits of any size. The result is at least float32. A row or column
    that is all masked stays 0.

    Args:
        logits: (..., n, m). An entry of -inf is masked.
        a: (..., n) row sums; 1 by default.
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
    """The logarithm of `balance`, which keeps the entries that would underflow.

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
    sums = {name: as_array(w, name, 0) for name, w in (("a", a), ("b", b)) if w is not None}
    for name, w in sums.items():
        shape = (*scores.shape[:-2], scores.shape[-2 if name == "a" else -1])
        if (
            w.shape[-1:] != shape[-1:]
            or w.ndim > len(shape)
            or any(k not in (1, j) for k, j in zip(w.shape[::-1], shape[::-1], strict=False))
        ):
            raise ValueError(f"`{name}` must broadcast to shape {shape}; got {w.shape}")
    dtype = float_dtype(scores, *sums.values())
    given = {name: cast_weights(w, name, dtype) for name, w in sums.items()}
    result, error_code = _balance(
        scores, given, np.zeros((), dtype), as_count(sweeps, "sweeps"), log
    )
    checks.raise_or_warn("balance", np.int32(Status.CONVERGED), error_code)  # type: ignore[arg-type]
    return result


class _Layout(NamedTuple):
    """Small matrices have their own axes first. Vectors keep an axis of length 1 for the other."""

    small: bool

    def inward(self, x: Array) -> Array:
        return jnp.moveaxis(x, (-2, -1), (0, 1)) if self.small else x

    def outward(self, x: Array) -> Array:
        return jnp.moveaxis(x, (0, 1), (-2, -1)) if self.small else x

    def top(self, x: Array, axis: int) -> Array:
        """The largest entries along an axis, or 0 if all are masked."""
        x = lax.stop_gradient(x)
        found = (
            reduce(jnp.maximum, jnp.split(x, x.shape[axis], axis))
            if self.small
            else x.max(axis - 2, keepdims=True)
        )
        return jnp.where(found == -jnp.inf, 0, found)

    def sums(self, matrix: Array, vector: Array, axis: int) -> Array:
        if self.small:
            return reduce(jnp.add, jnp.split(matrix * vector, matrix.shape[axis], axis))
        vector = jnp.swapaxes(vector, -1, -2)
        return dot(matrix, vector) if axis else dot(vector, matrix)


def _swept(sweeps: int, log: bool, weighted: bool, scores: Array, a: Array, b: Array) -> Array:
    """Logits are stabilised and exponentiated once, and then scaled for as long as that is safe."""
    n, m = scores.shape[-2:]
    layout = _Layout(n * m <= _SMALL and scores.ndim > 2)
    scores, a, b = map(layout.inward, (scores, a[..., None], b[..., None, :]))
    # After the first round, one more multiplies an entry by at most about n * m.
    safe = 1 if weighted else max(1, int(-limits(a).low / math.log(n * m + 1)))
    scores = jnp.where(b > 0, scores, -jnp.inf) if weighted else scores

    def rounds(scores: Array, count: int, log: bool) -> Array:
        scores -= layout.top(scores, 0)
        by_row = layout.top(scores, 1)
        matrix = jnp.exp(scores := scores - by_row)

        def sweep(scalings: Pair, _: None) -> tuple[Pair, None]:
            v = safe_divide(b, layout.sums(matrix, scalings[0], 0))
            return (safe_divide(a, layout.sums(matrix, v, 1)), v), None

        (u, v), _ = lax.scan(sweep, (jnp.exp(by_row), b), length=count, unroll=count <= 4)
        if log:
            return scores + safe_log(u) + safe_log(v)
        # The derivative of a product takes fewer passes than that of two broadcasts.
        return u * matrix * v if layout.small or weighted else matrix * dot(u, v)

    if earlier := (sweeps - 1) // safe:
        scores, _ = lax.scan(lambda x, _: (rounds(x, safe, True), None), scores, length=earlier)
    return layout.outward(rounds(scores, sweeps - earlier * safe, log))


@program("sweeps", "log")
def _balance(
    logits: AnyArray, given: dict[str, Array], zero: AnyArray, sweeps: int, log: bool
) -> Pair:
    (*batch, n, m), errors = logits.shape, {k: checks.bad_weights(w) for k, w in given.items()}
    a, b = (
        jnp.broadcast_to(given.get(k, zero + 1), (*batch, size))
        for k, size in zip("ab", (n, m), strict=True)
    )
    arrays, swept = (
        (jnp.asarray(logits).astype(zero.dtype), a, b),
        partial(_swept, sweeps, log, bool(given)),
    )
    if n * m <= _TINY and math.prod(batch) > 1:
        flat = tuple(x.reshape(-1, *x.shape[len(batch) :]) for x in arrays)
        result = map_rows(swept, flat, PerPlatform(_CACHED // (n * m), len(flat[0]))).reshape(
            logits.shape
        )
    else:
        result = swept(*arrays)
    error_code = checks.first_error(**errors)
    return nan_if(result, error_code > 0) if given else result, error_code
