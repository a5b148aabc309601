"""Refusing, before any work, an array that is too large to hold."""

import contextlib
import contextvars
import numbers
from collections.abc import Iterator

_limit = contextvars.ContextVar("memory_limit", default=8.0)


@contextlib.contextmanager
def memory_limit(gib: float) -> Iterator[None]:
    """Set the most memory that a dense plan, a sketch or a set of factors may need.

    The default is 8 GiB, and `math.inf` lifts it. Sizes are checked while tracing.

    >>> import jaxscreen as js
    >>> plan = js.sinkhorn(js.PointCloud([0.0, 1.0], [2.0, 3.0]), epsilon=0.01).plan
    >>> with js.memory_limit(32):
    ...     plan.dense().shape
    (2, 2)
    """
    if not isinstance(gib, numbers.Real) or not float(gib) > 0:
        raise ValueError(f"`gib` must be a positive number of GiB; got {gib!r}")
    token = _limit.set(float(gib))
    try:
        yield
    finally:
        _limit.reset(token)


def require(size: float, what: str, way_out: str) -> None:
    """Raise if `what` needs more than the limit, given its `size` in bytes."""
    if size > _limit.get() * 2**30:
        raise ValueError(
            f"{what} needs about {size / 2**30:.3g} GiB, over the limit of {_limit.get():g} GiB. "
            f"{way_out}, or raise the limit in a `with js.memory_limit(gib):` block"
        )
