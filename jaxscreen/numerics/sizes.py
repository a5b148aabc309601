"""Size classes, to which eager calls are padded on the host so that they share programs.

Padding or cutting a device array would itself compile a program for every shape.
"""

from typing import TypeVar

import jax
from jax import Array

T = TypeVar("T")

_SMALL = 64, 256, 640  # sides of the square classes; more classes pad less, and compile more often
_THIN = 16  # in the largest of those, a side of at most this length is padded only to it
_MOST_PAIRS = 2**22  # a larger problem is not padded
# A side of a larger problem is rounded up to this many leading bits, and to a multiple of 2**4.
_LEADING_BITS = 4
_LEAST_STEP_BITS = 4


def size_class(n: int, m: int, cheap: bool = False) -> tuple[int, int] | None:
    """Returns the shape to pad an n x m problem to, or None to leave it.

    Small problems get a few square classes, since they take far longer to compile than to solve.
    Larger ones grow by at most an eighth a side, and only if padding them is `cheap`.
    """
    if side := next((k for k in _SMALL if k >= max(n, m)), None):
        return tuple(_THIN if k <= _THIN and side == _SMALL[-1] else side for k in (n, m))  # type: ignore[return-value]
    steps = [2 ** max(k.bit_length() - _LEADING_BITS, _LEAST_STEP_BITS) for k in (n, m)]
    padded = n + -n % steps[0], m + -m % steps[1]
    return padded if cheap and n * m <= _MOST_PAIRS else None


def placed(tree: T, like: Array) -> T:
    """Returns host arrays as JAX arrays, on the device of `like` if that is committed to one."""
    return jax.device_put(tree, like.sharding if getattr(like, "committed", False) else None)
