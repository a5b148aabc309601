"""Results as text and as files."""

import json
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

FORMAT = 1


def environment() -> dict[str, Any]:
    """The device and the versions that a run used."""
    versions = {}
    for package in ("jaxscreen", "jax", "jaxlib", "numpy", "pot", "ott-jax"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = None
    device = jax.devices()[0]
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "devices": jax.device_count(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "versions": versions,
    }


def verdict(row: dict[str, Any]) -> str:
    """Whether a row meets its target, at its accuracy."""
    if "error" in row and not row["error"] <= row["limit"]:
        return "MISSED (error)"
    if "met" in row:
        return "met" if row["met"] else "MISSED"
    if row.get("target") is None or "ratio" not in row:
        return ""
    return "met" if row["ratio"] >= row["target"] else "MISSED"


def line(row: dict[str, Any]) -> str:
    """One row as text."""
    parts = []
    if "seconds" in row:
        parts.append(f"{row['seconds']:.3g} s ({row['least']:.3g} to {row['most']:.3g})")
        parts.append(f"compile {row['compile_seconds']:.1f} s, error {row['error']:.1e}")
    if "best_peer" in row:
        parts.append(f"{row['best_peer']['name']} {row['best_peer']['seconds']:.3g} s")
    elif row.get("peers"):
        parts.append("every peer failed")
    if "ratio" in row:
        parts.append(
            f"{row['ratio']:.3g}x" + (f" (target {row['target']:g}x)" if row["target"] else "")
        )
    for key, value in row.get("notes", {}).items():
        parts.append(f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}")
    return f"{row['name']}\n    " + "; ".join(filter(None, [*parts, verdict(row)]))


def save(path: Path, options: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    content = {"format": FORMAT, "environment": environment(), "options": options, "rows": rows}
    path.write_text(json.dumps(content, indent=1), encoding="utf-8")
