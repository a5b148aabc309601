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
# A container's share of the memory, in the two versions of Linux's control groups.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


@contextlib.contextmanager
def memory_limit(gib: float) -> Iterator[None]:
    """Sets the most memory that a cloud's cost, a dense plan, a sketch or factors may need.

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


def host_bytes() -> float:
    """Returns how much memory the process may use, or inf if the system does not say."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)


def device_bytes() -> float:
    """Returns how much memory JAX may use on one device."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit") or host_bytes()


def available() -> float:
    """Returns the bytes that a solve may take: the limit, or half of the device's if that is less.

    Several hosts go by the limit alone, so that they all compile the same program.
    """
    installed = device_bytes() if jax.process_count() == 1 else math.inf
    return min(_limit.value * 2**30, installed / 2)


def require(size: float, what: str, way_out: str) -> None:
    """Raises if `what` needs more than the limit, given its `size` in bytes."""
    if size > _limit.value * 2**30:
        raise ValueError(
            f"{what} needs about {size / 2**30:.3g} GiB, over the limit of {_limit.value:g} GiB. "
            f"{way_out}, or raise the limit in a `with js.memory_limit(gib):` block"
        )
