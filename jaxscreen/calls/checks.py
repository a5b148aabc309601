"""The one path that checks input and reports failure.

Shapes and options are checked while tracing. Values are checked inside the compiled
program, which returns the number of the first fault. Outside any transform that number
becomes a ValueError; under one, it becomes `INVALID_INPUT` and NaN.
"""

import contextlib
import contextvars
import dataclasses
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.fixed_point.status import ConvergenceWarning, Status
from jaxscreen.numerics.arrays import as_array, cast, is_traced
from jaxscreen.numerics.floats import spoil
from jaxscreen.numerics.memory import require

R = TypeVar("R")

FAULTS = {
    "a": "`a` must be finite and non-negative, with a positive sum",
    "b": "`b` must be finite and non-negative, with a positive sum",
    "measures": "each histogram in `measures` must be finite and non-negative, with a positive sum",
    "points": "`x` and `y` must be finite; drop the points with NaN or inf coordinates",
    "clouds": "`clouds` and `init` must be finite, and `masses` non-negative with positive sums",
    "spacing": "`spacing` must be positive and finite",
    "weights": "`weights` must be finite and non-negative, with a positive sum",
    "masses": "the inputs must have the same total mass; normalise them, or use `rho` if offered",
    "rho": "`rho` must be positive; use None for balanced transport, or inf to pin one side",
    "mass": (
        "`a` and `b` must have the same total mass; normalise both, or pass `rho` to a solver "
        "that takes it for unbalanced transport"
    ),
    "epsilon": "`epsilon` must be positive and finite; leave it out for a default",
    "low_rank_epsilon": "`epsilon` must be finite and not negative",
    "inner": "`inner` must be positive and finite",
    "min_inner": "`min_inner` must be between 0 and 1 / rank",
    "finite_cost": "`cost` must be finite here; use `sinkhorn` where pairs are forbidden",
    "tol": "`tol` must be a number that is not negative",
    "rtol": "`rtol` must be positive",
    "max_iter": "`max_iter` must be at least 1",
    "init": "`init` must hold finite potentials; leave it out for a cold start",
    "basis": "`init` must be finite, with independent columns",
    "cost": "`cost` must not hold NaN or -inf, nor overflow its dtype; use inf to forbid a pair",
}

_ADVICE = {
    Status.MAX_ITER: "ran out of iterations. Raise `max_iter`, `tol` or `epsilon`",
    Status.STALLED: (
        "stopped improving or left the floating-point range. Raise `tol` or `epsilon`, use "
        "float64, or give an approximate solver a larger budget"
    ),
    Status.INFEASIBLE: (
        "found that no plan on the allowed pairs has these marginals, or rounding needed "
        "forbidden ones. Allow more pairs (for a "
        "sketch, raise `samples`), or relax the marginals with `rho`"
    ),
}


def choice(value: Any, name: str, options: Sequence[str]) -> str:
    """`value`, if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def count(value: Any, name: str) -> int:
    """A size, which has to be known while tracing."""
    if is_traced(value):
        raise ValueError(f"`{name}` sets array sizes, so it must be static under jax.jit")
    number = np.asarray(value).item() if np.ndim(value) == 0 else None
    if isinstance(number, bool) or not isinstance(number, (int, float)) or not 1 <= number < np.inf:
        raise ValueError(f"`{name}` must be a number of at least 1; got {value!r}")
    return int(number)


def rank(value: Any, shape: tuple[int, int], dtype: Any, kernels: int = 1) -> int:
    """A rank whose factors fit in memory, with their working copies."""
    number = count(value, "rank")
    size = 8 * kernels * min(number, *shape) * sum(shape) * dtype.itemsize
    require(size, f"rank {number} on a cost of shape {shape}", "Lower `rank`")
    return number


def scalar(value: Any, name: str, dtype: Any) -> Array:
    """One number in `dtype`, as an array so that a new value never recompiles."""
    array = as_array(value, name)
    if array.shape != ():
        raise ValueError(f"`{name}` must be one number; got shape {array.shape}. Use jax.vmap")
    return cast(array, dtype)


def sweeps(max_iter: Any) -> Array:
    """`max_iter` as an int32."""
    array = as_array(max_iter, "max_iter")
    if isinstance(array, np.ndarray):
        array = np.minimum(array.astype(float), 2**31 - 2)
    return scalar(array, "max_iter", np.int32)


def random_key(key: Any) -> Array:
    """A typed key from either kind of JAX key."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return key
    elif getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    raise ValueError(f"`key` must be one JAX random key, such as jax.random.key(0); got {key!r}")


def bad_weights(weights: Array) -> Array:
    """Whether any histogram along the last axis is unusable."""
    total = jnp.sum(weights, axis=-1)
    return ~(jnp.all(weights >= 0) & jnp.all((total > 0) & jnp.isfinite(total)))


def bad_settings(
    epsilon: Array | None, rho: Array | None, tol: Array, max_iter: Array
) -> dict[str, Array | bool]:
    """The faults of the numbers that every solver takes."""
    return {
        "epsilon": epsilon is not None and ~((epsilon > 0) & jnp.isfinite(epsilon)),
        "rho": rho is not None and ~jnp.all(rho > 0),
        "tol": ~(tol >= 0),
        "max_iter": max_iter < 1,
    }


def first_fault(previous: Array | int = 0, **flags: Array | bool) -> Array:
    """`previous` if it is a fault, else the number of the first flag that holds, else 0."""
    fault = jnp.zeros((), jnp.int32)
    for number, name in reversed(list(enumerate(FAULTS, 1))):
        if name in flags:
            fault = jnp.where(flags[name], number, fault)
    return jnp.where(previous > 0, previous, fault)


def seal(
    result: R, fault: Array, values: Sequence[str], implied: Sequence[str] = ()
) -> tuple[R, Array]:
    """Settle a result's status, and turn its `values` and their gradients to NaN on a fault.

    The loop reports `INVALID_INPUT` when it meets NaN, which can only come from the cost.
    The `implied` fields are finite whenever the `values` are, so they are not checked.
    """
    status = result.status  # type: ignore[attr-defined]
    fault = first_fault(fault, cost=status == Status.INVALID_INPUT)
    present = {name: x for name in (*values, *implied) if (x := getattr(result, name)) is not None}
    finite = jnp.all(
        jnp.stack([jnp.all(jnp.isfinite(x)) for name, x in present.items() if name in values])
    )
    status = jnp.where(~finite & (status <= Status.APPROXIMATE), Status.STALLED, status)
    status = jnp.where(fault > 0, Status.INVALID_INPUT, status).astype(jnp.int32)
    spoiled = {name: spoil(x, fault > 0) for name, x in present.items()}
    return dataclasses.replace(result, status=status, **spoiled), fault  # type: ignore[type-var]


_muted = contextvars.ContextVar("muted", default=False)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Silence the warnings of inner solves, for a caller that gives one of its own."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def deliver(name: str, result: R, fault: Array | int, status: Array | None = None) -> R:
    """Return `result`, after raising or warning if the call is under no transform."""
    status = result.status if status is None else status  # type: ignore[attr-defined]
    if is_traced((result, fault, status)):
        return result
    if worst := int(np.max(np.asarray(fault))):
        raise ValueError(list(FAULTS.values())[worst - 1])
    outcome = Status(int(np.max(np.asarray(status))))
    if outcome in _ADVICE and not _muted.get():
        message = f"{name} ended with status {outcome.name}: it {_ADVICE[outcome]}."
        warnings.warn(message, ConvergenceWarning, stacklevel=_levels_to_caller())
    return result


def _levels_to_caller() -> int:
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level
