"""The device and the host that a run is on."""

import dataclasses
import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

import jaxscreen as js
from jaxscreen.device import HOPPER, PROFILES, profile
from jaxscreen.numerics.memory import device_bytes


def _read(path: str) -> str:
    try:
        return Path(path).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def _processor() -> str:
    names = re.findall(r"model name\s*: (.*)", _read("/proc/cpuinfo"))
    return names[0] if names else platform.processor() or platform.machine()


def _usable_cores() -> int | None:
    """Returns the number of cores that this process may use, which can be fewer than there are."""
    if hasattr(os, "sched_getaffinity"):  # macOS and Windows lack it
        return len(os.sched_getaffinity(0))
    return os.cpu_count()


def _profile_name() -> str:
    known = PROFILES | {"hopper": HOPPER}
    return next((name for name, each in known.items() if each == profile()), "custom")


def environment() -> dict[str, Any]:
    """Returns the device, the profile and the versions that a run uses."""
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
        "profile": _profile_name(),
        "profile_fields": dataclasses.asdict(profile()),
        "cores": _usable_cores(),
        "python": platform.python_version(),
        "versions": versions,
    }
