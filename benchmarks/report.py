"""Results as text and as files."""

import json
import math
import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

import jaxscreen as js

FORMAT = 1
_MEASURES = {
    "compile_seconds": "compile {:.1f} s",
    "peak_mib": "peak {:.0f} MiB",
    "error": "error {:.1e}",
}


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return names[0] if names else platform.processor() or platform.machine()


def environment() -> dict[str, Any]:
    """The device and the versions that a run used."""
    versions: dict[str, str | None] = {"jaxscreen": js.__version__}
    for package in ("jax", "jaxlib", "numpy", "pot", "ott-jax"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = None
    device = jax.devices()[0]
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "processor": _processor(),
        "devices": jax.device_count(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "versions": versions,
    }


def describe(found: dict[str, Any]) -> str:
    """An environment in one line."""
    versions = ", ".join(f"{name} {v}" for name, v in found["versions"].items() if v)
    host = f"{found['cores']} cores of {found['processor']}"
    return f"{found['devices']} x {found['device']}; {host}; Python {found['python']}, {versions}"


def verdict(row: dict[str, Any]) -> str:
    """What is wrong with a row, if anything."""
    if "failed" in row:
        return f"FAILED: {row['failed']}"
    if "error" in row and (row["error"] is None or not row["error"] <= row["limit"]):
        return "WRONG: error above its limit"
    return ""


def line(row: dict[str, Any]) -> str:
    """One row as text."""
    parts = []
    if "seconds" in row:
        spread = f" ({row['least']:.3g} to {row['most']:.3g})" if "least" in row else ""
        parts.append(f"{row['seconds']:.3g} s{spread}")
    for key, text in _MEASURES.items():
        if row.get(key) is not None:
            parts.append(text.format(row[key]))
    if "best_peer" in row:
        parts.append(f"{row['best_peer']['name']} {row['best_peer']['seconds']:.3g} s")
    elif row.get("peers"):
        parts.append("every peer failed")
    if "ratio" in row:
        parts.append(f"{row['ratio']:.3g}x")
    for key, value in row.get("notes", {}).items():
        parts.append(f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}")
    return f"{row['name']}\n    " + "; ".join(filter(None, [*parts, verdict(row)]))


def table(rows: list[dict[str, Any]]) -> str:
    """The rows that have a time or a ratio, as Markdown, without empty columns."""

    def cells(row: dict[str, Any]) -> dict[str, str]:
        def number(key: str, form: str) -> str:
            return "" if row.get(key) is None else form.format(row[key])

        peer, outcome = row.get("best_peer"), verdict(row)
        return {
            "Workload": row["name"],
            "Seconds": number("seconds", "{:.3g}"),
            "Compiling, s": number("compile_seconds", "{:.1f}"),
            "MiB": number("peak_mib", "{:.0f}"),
            "Error": number("error", "{:.0e}"),
            "Fastest peer, s": f"{peer['name']}, {peer['seconds']:.3g}" if peer else "",
            "Ratio": number("ratio", "{:.3g}x"),
            "Remark": outcome,
        }

    found = [cells(row) for row in rows if "seconds" in row or "ratio" in row]
    names = [name for name in cells({"name": ""}) if any(row[name] for row in found)]
    lines = [names, ["---"] * len(names), *([row[name] for name in names] for row in found)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if found else ""


def save(path: Path, options: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    content = {"format": FORMAT, "environment": environment(), "options": options, "rows": rows}
    text = json.dumps(_finite(content), indent=1, allow_nan=False)
    path.write_text(text, encoding="utf-8")


def _finite(content: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(content, dict):
        return {key: _finite(value) for key, value in content.items()}
    if isinstance(content, list):
        return [_finite(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def load(path: Path) -> dict[str, Any]:
    """The content of a file that `save` wrote, in any of JSON's encodings."""
    try:
        content = json.loads(path.read_bytes())
        version, _ = content["format"], (describe(content["environment"]), content["rows"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a file written by --output ({error!r})") from error
    if version != FORMAT:
        raise ValueError(f"{path} has format {version}; this version reads format {FORMAT}")
    return content


def comparison(first: dict[str, Any], second: dict[str, Any]) -> str:
    """The times of two runs side by side. A speed above 1 says that the second is faster."""
    lines, timed = [], []
    for label, run in (("first", first), ("second", second)):
        lines.append(f"{label}: {run['options']['dtype']}; {describe(run['environment'])}")
        timed.append({row["name"]: row for row in run["rows"] if "seconds" in row})
    lines.append(f"{'first, s':>10}{'second, s':>11}{'speed':>8}")
    for name in timed[0] | timed[1]:
        rows = [run.get(name) for run in timed]
        times = [f"{row['seconds']:.3g}" if row else "-" for row in rows]
        speed, remark = "-", ""
        if all(rows) and any(verdict(row) == "WRONG: error above its limit" for row in rows):
            remark = " (error above its limit)"
        elif all(rows):
            speed = f"{rows[0]['seconds'] / rows[1]['seconds']:.2f}"
        lines.append(f"{times[0]:>10}{times[1]:>11}{speed:>8}  {name}{remark}")
    return "\n".join(lines)
