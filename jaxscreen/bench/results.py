"""Result files. A reader ignores the keys that it does not know, so new ones keep the format."""

import json
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

FORMAT = 1

Row = dict[str, Any]
Run = dict[str, Any]

_ENVIRONMENT = "device", "processor", "devices", "cores", "python", "versions"
_TEXTS = (
    *("name", "workload", "failed", "unit", "dtype", "precision", "probe", "bound"),
    *("field", "held", "measured"),
)
_SIZES = (
    *("seconds", "least", "most", "compile_seconds", "peak_mib", "ratio"),
    *("throughput", "flops", "bytes", "devices", "roof_share"),
)
_EXTREME = 1e50  # no measurement is beyond this or its inverse, so no ratio of them overflows


def start(environment: dict[str, Any], options: dict[str, Any]) -> Run:
    """Returns a run without rows."""
    return {
        "format": FORMAT,
        "environment": environment,
        "options": options,
        "finished": False,
        "rows": [],
    }


def is_wrong(row: Row) -> bool:
    """Returns whether a row's error is above its limit, or is not a number."""
    return "error" in row and (row["error"] is None or not row["error"] <= row["limit"])


def is_timed_and_right(row: Row) -> bool:
    """Returns whether a row has a time, for a right answer."""
    return bool(row.get("seconds")) and "failed" not in row and not is_wrong(row)


def is_finding(row: Row) -> bool:
    """Returns whether a row says what `crossovers` found for a field. It has no time."""
    return "field" in row and "measured" in row


def aligned(runs: list[Run]) -> list[list[Row | None]]:
    """Returns the rows that share a name, with one place for each run."""
    found: dict[tuple[str, int], list[Row | None]] = {}
    for place, run in enumerate(runs):
        seen: dict[str, int] = {}
        for row in run["rows"]:
            seen[row["name"]] = repeat = seen.get(row["name"], 0) + 1
            found.setdefault((row["name"], repeat), [None] * len(runs))[place] = row
    return list(found.values())


def plain(content: Any) -> Any:
    """Returns `content` in JSON's types. JSON has no NaN or infinity, so they become None."""
    if isinstance(content, (np.generic, np.ndarray, jax.Array)):
        content = content.tolist()
    if isinstance(content, dict):
        return {key: plain(value) for key, value in content.items()}
    if isinstance(content, (list, tuple)):
        return [plain(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def write(path: Path, text: str) -> None:
    """Replaces a file in one step, so that a process that is killed leaves no half of one."""
    if path.exists() and not path.is_file():  # a pipe or a terminal
        path.write_text(text, encoding="utf-8", errors="replace")
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, encoding="utf-8", errors="replace")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save(path: Path, run: Run) -> None:
    write(path, json.dumps(plain(run), indent=1, allow_nan=False))


def _expect(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(what)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _is_size(value: Any) -> bool:
    return value in (None, 0) or (_is_number(value) and 1 / _EXTREME < value < _EXTREME)


def _check_row(row: Any) -> None:
    _expect(isinstance(row, dict) and "name" in row, "a row has no name")
    for key in _TEXTS:
        _expect(isinstance(row.get(key, ""), str), f"`{key}` is not text")
    for key in _SIZES:
        _expect(_is_size(row.get(key)), f"`{key}` of {row['name']!r} is not a measurement")
    _expect(isinstance(row.get("notes", {}), dict), "`notes` is not an object")
    ratios = row.get("ratios", {})
    _expect(
        isinstance(ratios, dict) and all(map(_is_number, ratios.values())),
        "`ratios` is not numbers",
    )
    if "best_peer" in row:
        _check_row(row["best_peer"])


def _check_run(run: Run) -> None:
    for key, kind in (("environment", dict), ("options", dict), ("rows", list)):
        _expect(isinstance(run.get(key), kind), f"it has no `{key}`")
    for key in _ENVIRONMENT:
        _expect(key in run["environment"], f"its environment has no `{key}`")
    _expect(isinstance(run["environment"]["versions"], dict), "`versions` is not an object")
    _expect(_is_size(run["environment"].get("memory_gib")), "`memory_gib` is not a size")
    for row in run["rows"]:
        _check_row(row)
        if row.get("error") is not None:
            numbers = _is_number(row["error"]) and _is_number(row.get("limit"))
            _expect(numbers, f"{row['name']!r} needs numbers for `error` and `limit`")
    json.dumps(run, ensure_ascii=False).encode()  # half of a surrogate pair cannot be printed


def load(path: Path) -> Run:
    """Returns the content of a file that `save` wrote, in any of JSON's encodings."""
    try:
        run = plain(json.loads(path.read_bytes()))
        _expect(isinstance(run, dict) and type(run.get("format")) is int, "it has no `format`")
        if run["format"] == FORMAT:
            _check_run(run)
    except (OSError, ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a file written by --output ({error})") from error
    if run["format"] != FORMAT:
        raise ValueError(f"{path} has format {run['format']}; this version reads format {FORMAT}")
    return run
