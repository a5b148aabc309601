"""Refusing, before any work, an array that is too large to hold."""

import contextlib
import math
import numbers
import os
from collections.abc import Iterator
from pathlib import Path

import jax

# Part of the key of every compiled program, since it decides whether a cloud's cost is stored.
_limit = jax.make_user_context(8.0)


@contextlib.contextmanager
def memory_limit(gib: float) -> Iterator[None]:
    """Set the most memory that a cloud's cost, a dense plan, a sketch or factors may need.

    The default is 8 GiB, and `math.inf` lifts it. Sizes are checked while tracing.

    >>> import jaxscreen as js
    >>> plan = js.sinkhorn(js.PointCloud([0.0, 1.0], [2.0, 3.0]), epsilon=0.01).plan
    >>> with js.memory_limit(32):
    ...     plan.dense().shape
    (2, 2)
    """
    if not isinstance(gib, numbers.Real) or not float(gib) > 0:
        raise ValueError(f"`gib` must be a positive number of GiB; got {gib!r}")
    with _limit(float(gib)):
        yield


def _installed() -> float:
    """Returns the bytes that the device has, or inf if that is unknown."""
    if stats := jax.local_devices()[0].memory_stats():
        return stats.get("bytes_limit", math.inf)
    size = math.inf
    with contextlib.suppress(AttributeError, OSError, ValueError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))  # of a container
    return size


def available() -> float:
    """Returns the bytes that a solve may take: the limit, or half of the device's if that is less.

    Several hosts go by the limit alone, so that they all compile the same program.
    """
    installed = _installed() if jax.process_count() == 1 else math.inf
    return min(_limit.value * 2**30, installed / 2)


def require(size: float, what: str, way_out: str) -> None:
    """Raise if `what` needs more than the limit, given its `size` in bytes."""
    if size > _limit.value * 2**30:
        raise ValueError(
            f"{what} needs about {size / 2**30:.3g} GiB, over the limit of {_limit.value:g} GiB. "
            f"{way_out}, or raise the limit in a `with js.memory_limit(gib):` block"
        )
