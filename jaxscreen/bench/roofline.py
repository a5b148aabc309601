"""The roofline model (Williams, Waterman and Patterson, 2009), from a run's own rows.

A kernel takes at least `bytes / bandwidth` seconds, and at least `flops / arithmetic rate`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxscreen.bench.results import Row


class Roof(NamedTuple):
    bandwidth: float  # bytes a second
    arithmetic: float  # floating-point operations a second


def setting_of(row: Row) -> tuple[Any, ...]:
    """Returns what, beside the device, decides the roof over a row."""
    return row.get("dtype"), row.get("precision"), row.get("devices")


def _has_counts(row: Row) -> bool:
    return all(row.get(key) for key in ("seconds", "flops", "bytes"))


def is_kernel(row: Row) -> bool:
    """Returns whether a row belongs under a roof."""
    return _has_counts(row) and "probe" not in row


def roof_over(row: Row, rows: Sequence[Row]) -> Roof | None:
    """Returns the best rates that the probes among `rows` reached at the setting of `row`."""
    reads = []
    products = []
    for probe in filter(_has_counts, rows):
        if probe.get("probe") == "bandwidth" and probe.get("devices") == row.get("devices"):
            reads.append(probe["bytes"] / probe["seconds"])
        if probe.get("probe") == "arithmetic" and setting_of(probe) == setting_of(row):
            products.append(probe["flops"] / probe["seconds"])
    return Roof(max(reads), max(products)) if reads and products else None


def place(row: Row, rows: Sequence[Row]) -> Row:
    """Returns which limit is a kernel's roof, and what share of that rate the kernel reaches."""
    roof = roof_over(row, rows) if is_kernel(row) else None
    if roof is None:
        return {}
    least = {
        "bandwidth": row["bytes"] / roof.bandwidth,
        "arithmetic": row["flops"] / roof.arithmetic,
    }
    bound = max(least, key=least.__getitem__)
    return {"bound": bound, "roof_share": least[bound] / row["seconds"]}
