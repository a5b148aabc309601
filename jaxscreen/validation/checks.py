"""The one path that checks input and reports failure.

Shapes and options are checked while tracing. Values are checked inside the compiled
program, which returns the code of the first error. Outside any transform that code
becomes a ValueError; under one, it becomes `INVALID_INPUT` and NaN.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxscreen.core.fixed_point import NEVER
from jaxscreen.core.status import Status, first_of
from jaxscreen.geometry.centring import mean_of
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.grid import Grid
from jaxscreen.geometry.supports import Cost
from jaxscreen.numerics.arrays import (
    AnyArray,
    ArrayLike,
    Scalar,
    as_array,
    as_count,
    cast,
    is_readable,
)
from jaxscreen.numerics.floats import nan_if
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import is_eager
from jaxscreen.numerics.sums import total
from jaxscreen.numerics.trees import is_traced
from jaxscreen.numerics.warning import warn

R = TypeVar("R", bound="Result")

ERRORS = {
    "a": "`a` must be finite and non-negative, with a positive sum",
    "b": "`b` must be finite and non-negative, with a positive sum",
    "measures": "each histogram in `measures` must be finite and non-negative, with a positive sum",
    "points": "`x` and `y` must be finite; drop the points with NaN or inf coordinates",
    "clouds": "`clouds` and `init` must be finite, and `masses` non-negative with positive sums",
    "gaussians": "means must be finite, and covariances symmetric and positive semi-definite",
    "structures": (
        "`structures`, `features` and `init` must be finite, with entries below 1e14, and `masses` "
        "non-negative with positive sums"
    ),
    "values": "`x` must be finite; replace or drop its NaN and inf",
    "k": "`k` must be above 0, and at most the length of the axis",
    "q": "`q` must be between 0 and 1; divide a percentage by 100",
    "data": "`y` must be finite; drop the points with NaN or inf coordinates",
    "samples": "`sample` must give finite points, and `cost` must be finite for all of them",
    "directions": "`directions` must be finite",
    "spacing": "`spacing` must be positive and finite",
    "weights": "`weights` must be finite and non-negative, with a positive sum",
    "support_weights": "`support_weights` must be finite and non-negative, with a positive sum",
    "masses": "the inputs must have the same total mass; normalise them, or use `rho` if offered",
    "rho": "`rho` must be positive; use None for balanced transport, or inf to pin one side",
    "pinned": (
        "`rho` is inf on both sides, which pins both marginals, yet their masses differ; give a "
        "finite `rho`, or normalise `a` and `b`"
    ),
    "mass": (
        "`a` and `b` must have the same total mass; normalise both, or pass `rho` to a solver "
        "that takes it for unbalanced transport"
    ),
    "epsilon": "`epsilon` must be positive and finite, as must a relative one's scale",
    "partial": "`mass` must be positive, and at most the smaller of the masses of `a` and `b`",
    "epsilon_or_0": "`epsilon` must be finite and not negative",
    "inner": "`inner` must be positive and finite",
    "min_inner": "`min_inner` must be between 0 and 1 / rank",
    "finite_cost": "`cost` must be finite here; use `sinkhorn` where pairs are forbidden",
    "spaces": "`source` and `target` must be finite, with entries below 1e14; rescale them",
    "convex": (
        "`epsilon=0` needs a finite `cost` that is a convex function of the distance, such as "
        "js.costs.sqeuclidean; give a positive `epsilon` for any other"
    ),
    "alpha": "`alpha` must be between 0 and 1",
    "plan": "`init` must be a finite, non-negative plan with a positive sum",
    "tol": "`tol` must be a number that is not negative",
    "rtol": "`rtol` must be a number that is not negative",
    "max_iter": "`max_iter` must be at least 1",
    "basis": "`init` must be finite, with independent columns",
    "cost": "`cost` must not hold NaN or -inf, nor overflow its dtype; use inf to forbid a pair",
    "init": "`init` must be a Solution whose factors are finite; start without it",
}
_CODES = {name: number for number, name in enumerate(ERRORS, 1)}

CLOSE = 0.02  # the relative error that an approximation may have at its defaults

UNRESOLVED = (
    "met its tolerance, but the rounding of the costs is not small against `epsilon`. Raise "
    "`epsilon`, subtract any constant from the cost, or use float64"
)

_ADVICE = {
    Status.MAX_ITER: "ran out of iterations. Raise `max_iter`, `tol` or `epsilon`",
    Status.STALLED: (
        "stopped improving or left the floating-point range. Raise `tol` or `epsilon`, use "
        "float64, or give an approximate solver a larger budget"
    ),
    Status.INFEASIBLE: (
        "found that no plan on the allowed pairs has these marginals, or rounding needed "
        "forbidden ones. Allow more pairs (for a sketch, raise `samples`), or relax the "
        "marginals with `rho`"
    ),
}


def choice(value: object, name: str, options: Sequence[str]) -> str:
    """Returns `value`, if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def rank(value: int, shape: tuple[int, int], dtype: np.dtype, kernels: int = 1) -> int:
    """Returns a rank whose factors fit in memory, with their working copies."""
    number = as_count(value, "rank")
    size = 8 * kernels * min(number, *shape) * sum(shape) * dtype.itemsize
    require(size, f"rank {number} on a cost of shape {shape}", "Lower `rank`")
    return number


def scalar(value: ArrayLike, name: str, dtype: DTypeLike) -> Array:
    """Returns one number in `dtype`, as an array so that a new value never recompiles."""
    if type(value) in (int, float) and abs(value) < 1e38:  # type: ignore[arg-type]
        return np.asarray(value, dtype)  # type: ignore[return-value]
    array = as_array(value, name)
    if array.size != 1:
        raise ValueError(f"`{name}` must be one number; got shape {array.shape}. Use jax.vmap")
    return cast(array.reshape(()) if array.ndim else array, dtype)


def sweeps(max_iter: Scalar) -> Array:
    """Returns `max_iter` as an int32, with room to count past it."""
    array = as_array(max_iter, "max_iter")
    if is_readable(array):
        array = np.minimum(np.asarray(array, float), NEVER - 1)
    return scalar(array, "max_iter", np.int32)


def is_zero(epsilon: object) -> bool:
    """Returns whether a checked epsilon is known to be 0, which asks for an exact method."""
    return isinstance(epsilon, AnyArray) and not is_traced(epsilon) and float(epsilon) == 0


def require_finite(**arrays: AnyArray | None) -> None:
    """Raises before anything compiles if the host can see NaN or inf in one of these arguments."""
    for name, array in arrays.items():
        if array is not None and is_readable(array) and not np.isfinite(np.asarray(array)).all():
            raise ValueError(f"`{name}` must be finite; replace or drop its NaN and inf")


def checked_mass(weights: Array) -> Array:
    """Returns the sums along the last axis; NaN for a histogram that is unusable."""
    weights = jnp.where(weights >= 0, weights, jnp.nan)
    sums = total(weights) if weights.ndim == 1 else weights.sum(-1)
    return jnp.where((sums > 0) & jnp.isfinite(sums), sums, jnp.nan)


def bad_weights(weights: Array) -> Array:
    """Returns whether any histogram along the last axis is unusable."""
    return jnp.isnan(checked_mass(weights)).any()


def bad_geometry(cost: Cost, a: Array | None = None, b: Array | None = None) -> dict[str, Array]:
    """Returns the errors of a cost that can be seen without evaluating it.

    A point that is not finite spoils a mean under any weights `a` and `b`, even 0.
    """
    match cost:
        case PointCloud():
            middle = mean_of(cost.x, a) / 2 + mean_of(cost.targets, b) / 2
            return {"points": ~jnp.isfinite(middle).all()}
        case Grid():
            return {"spacing": ~jnp.all((cost.spacing > 0) & jnp.isfinite(cost.spacing))}
    return {}


def bad_amount(value: Array) -> Array:
    """Returns whether a number that may be 0 is negative or not finite."""
    return ~((value >= 0) & jnp.isfinite(value))


def bad_settings(
    epsilon: Array | None, rho: Array | None, tol: Array, max_iter: Array
) -> dict[str, Array | bool]:
    """Returns the errors of the numbers that every solver takes."""
    return {
        "epsilon": epsilon is not None and ~((epsilon > 0) & jnp.isfinite(epsilon)),
        "rho": rho is not None and ~jnp.all(rho > 0),
        "tol": ~(tol >= 0),
        "max_iter": max_iter < 1,
    }


def first_error(previous: Array | int = 0, **flags: Array | bool) -> Array:
    """Returns `previous` if it is an error code, else that of the first true flag, else 0."""
    error_code = jnp.zeros((), jnp.int32)
    for number, name in sorted(((_CODES[name], name) for name in flags), reverse=True):
        error_code = jnp.where(flags[name], number, error_code)
    return jnp.where(previous > 0, previous, error_code)


class Result(Protocol):
    @property
    def status(self) -> Array: ...


def finalize(
    result: R, error_code: Array, values: Sequence[str], implied: Sequence[str] = ()
) -> tuple[R, Array]:
    """Returns a result and its error code. On an error, `values` and their gradients are NaN.

    The loop reports `INVALID_INPUT` when it meets NaN, which can only come from the cost.
    The `implied` fields are finite whenever the `values` are, so they are not checked.
    """
    error_code = first_error(error_code, cost=result.status == Status.INVALID_INPUT)
    present = {name: x for name in (*values, *implied) if (x := getattr(result, name)) is not None}
    finite = functools.reduce(
        jnp.logical_and, (jnp.isfinite(present[k]).all() for k in values if k in present)
    )
    solved = (result.status == Status.CONVERGED) | (result.status == Status.APPROXIMATE)
    status = first_of(
        (error_code > 0, Status.INVALID_INPUT),
        (solved & ~finite, Status.STALLED),
        otherwise=result.status,
    )
    marked = {name: nan_if(x, error_code > 0) for name, x in present.items()}
    return replace(result, status=status, **marked), error_code  # type: ignore[type-var]


_gathered: contextvars.ContextVar[list[tuple[Status, str]] | None] = contextvars.ContextVar(
    "warnings", default=None
)


@contextlib.contextmanager
def one_warning(name: str) -> Iterator[None]:
    """Gives only the gravest warning of the calls inside, under the name of the caller."""
    found: list[tuple[Status, str]] = []
    token = _gathered.set(found)
    try:
        yield
    finally:
        _gathered.reset(token)
    if found and is_eager():
        _warn(name, *max(found))


def _warn(name: str, status: Status, advice: str) -> None:
    if (found := _gathered.get()) is None:
        warn(f"{name} ended with status {status.name}: it {advice}.")
    else:
        found.append((status, advice))


def raise_or_warn(
    name: str,
    status: Array,
    error_code: Array | int = 0,
    caution: str | None = None,
    about: Sequence[Status] = (Status.APPROXIMATE,),
) -> None:
    """Raises on an error code and warns of a failure, unless they are traced.

    The statuses that the `caution` is `about` get a warning only if there is one to give.
    """
    if is_traced((error_code, status)):
        return
    if worst := int(np.asarray(error_code).max(initial=0)):
        raise ValueError(list(ERRORS.values())[worst - 1])
    outcome = Status(int(np.asarray(status).max(initial=0)))
    if advice := caution if outcome in about else _ADVICE.get(outcome):
        _warn(name, outcome, advice)


def caution_for(
    marginal_error: Array, tol: Scalar = 0.0, cost_error: Array | None = None
) -> str | None:
    """Returns what to tell the user about plans whose status is `APPROXIMATE`."""
    if is_traced((marginal_error, tol)):
        return None
    if cost_error is not None and (off := float(np.max(cost_error))) > 0:
        advice = f"is about {off:.1%} from Sinkhorn's cost. Use `sinkhorn`, or raise `samples`"
        return advice if off > CLOSE else None
    error = float(np.asarray(marginal_error).max(initial=0))
    if error > 0.5:
        return (
            f"misplaces much of the mass (marginal error {error:.2g}). Use `sinkhorn`, which is "
            "exact, or raise `budget` or `epsilon`"
        )
    return UNRESOLVED if error <= float(tol) else None
