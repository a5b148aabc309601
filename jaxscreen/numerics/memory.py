"""How much memory a solve may take, and refusing before any work what is too large to hold."""

import contextlib
import functools
import math
import numbers
import os
from contextlib import AbstractContextManager
from pathlib import Path

import jax

from jaxscreen.device import profile, settings, with_settings

_GIB = 2**30
_USUAL_LIMIT = 8 * _GIB
# A container's share of the memory, in the two versions of Linux's control groups.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def memory_limit(gib: float) -> AbstractContextManager[None]:
    """Sets the most memory that a cloud's cost, a dense plan, a sketch or factors may need.

    The default is 8 GiB, or half of an accelerator's memory if that is more. `math.inf` lifts it.
    Like JAX's own settings, it acts while a function is traced, and only in the calling thread.

    >>> import jaxscreen as js
    >>> plan = js.sinkhorn(js.PointCloud([0.0, 1.0], [2.0, 3.0]), epsilon=0.01).plan
    >>> with js.memory_limit(32):
    ...     plan.dense().shape
    (2, 2)
    """
    if not isinstance(gib, numbers.Real) or not float(gib) > 0:
        raise ValueError(f"`gib` must be a positive number of GiB; got {gib!r}")
    return with_settings(limit=float(gib))


@functools.cache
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


def _installed() -> float:
    """Returns `device_bytes`, or inf on several hosts, which must all compile the same program."""
    return device_bytes() if jax.process_count() == 1 else math.inf


def _limit() -> float:
    """Returns the bytes of `memory_limit`, or of its default."""
    if (gib := settings().limit) is not None:
        return gib * _GIB
    installed = _installed()
    share = profile().memory_share * installed if installed < math.inf else 0
    return max(_USUAL_LIMIT, share)


def available() -> float:
    """Returns the bytes that a solve may take: the limit, or half of the device's if less."""
    return min(_limit(), _installed() / 2)


def within_batch(numbers: int) -> int:
    """Returns `numbers`, or fewer if the members of the batch cannot all hold a block so large."""
    bytes_per_number = 64  # four arrays of float64, in half of the memory
    return int(min(numbers, _installed() / bytes_per_number / settings().members))


def require_room(size: float, what: str, way_out: str) -> None:
    """Raises if `what` needs more than all devices have, given its `size` in bytes.

    A higher `memory_limit` stands for a larger device, such as the target of an export.
    """
    room = _installed() * jax.device_count()
    if size > max(room, (settings().limit or 0) * _GIB):
        raise ValueError(
            f"{what} needs about {size / _GIB:.3g} GiB, and the device has {room / _GIB:.3g} GiB. "
            f"{way_out}"
        )


def require(size: float, what: str, way_out: str) -> None:
    """Raises if `what` needs more than the limit or the device, given its `size` in bytes."""
    if size > _limit():
        raise ValueError(
            f"{what} needs about {size / _GIB:.3g} GiB, over the limit of {_limit() / _GIB:g} GiB. "
            f"{way_out}, or raise the limit in a `with js.memory_limit(gib):` block"
        )
    require_room(size, what, way_out)
