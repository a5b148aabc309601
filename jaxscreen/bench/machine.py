"""The device and the host that a run is on."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

import jaxscreen as js

# A container's share of the memory, in the two versions of Linux's control groups.
_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_ASSUMED_BYTES = 8 * 2**30  # where the system does not say


def _read(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def _processor() -> str:
    names = re.findall(r"model name\s*: (.*)", _read("/proc/cpuinfo"))
    return names[0] if names else platform.processor() or platform.machine()


def host_bytes() -> int:
    """Returns how much memory the process may use."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        physical = _ASSUMED_BYTES
    limits = [int(text) for text in map(_read, _LIMITS) if text.strip().isdigit()]
    return min([physical, *limits])


def device_bytes() -> int:
    """Returns how much memory JAX may use on one device."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit") or host_bytes()


def environment() -> dict[str, Any]:
    """Returns the device and the versions that a run uses."""
    versions: dict[str, str | None] = {"jaxscreen": js.__version__}
    for package in ("jax", "jaxlib", "numpy", "pot", "ott-jax"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = None
    device = jax.local_devices()[0]
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "processor": _processor(),
        "devices": jax.local_device_count(),
        "memory_gib": device_bytes() / 2**30,
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "versions": versions,
    }
