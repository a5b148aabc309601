"""Results as text. A result file may hold any characters, so each line goes through `printable`."""

import math
from collections.abc import Sequence
from typing import Any

from jaxscreen.bench.results import Row, Run, aligned, is_finding, is_timed_and_right, is_wrong

_PREFIXES = "", "k", "M", "G", "T", "P"
_ORDINALS = "first", "second", "third", "fourth"
# Why a kernel can beat its roof, by the rate that sets the roof.
_ABOVE_THE_ROOF = {
    "bandwidth": "its data may fit a cache, which is faster than the memory that set the roof",
    "arithmetic": "the roof is the measured rate of a matrix product, not the device's peak",
}


def printable(words: str) -> str:
    r"""Returns `words` with each character that could control a terminal written as an escape.

    >>> print(printable("red\x1b[31m\n"))
    red\x1b[31m\n
    """
    return "".join(
        each if each.isprintable() else each.encode("unicode_escape").decode() for each in words
    )


def counted(number: int, noun: str) -> str:
    """Returns a number with its noun, as in "1 row" and "2 rows"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def host(found: dict[str, Any]) -> str:
    """Returns an environment's processor, with the number of cores that the run could use."""
    return f"{counted(found['cores'], 'core')} of {found['processor']}"


def describe(found: dict[str, Any]) -> str:
    """Returns an environment in one line."""
    tuning = f", {found['profile']} profile" if "profile" in found else ""
    device = f"{found['devices']} x {found['device']}{tuning}"
    return printable(f"{device}; {host(found)}; {versions(found)}")


def versions(found: dict[str, Any]) -> str:
    packages = (f"{name} {version}" for name, version in found["versions"].items() if version)
    return ", ".join([f"Python {found['python']}", *packages])


def rate(value: float, unit: str) -> str:
    """Returns an amount per second, with a metric prefix.

    >>> rate(2.5e10, "B"), rate(1200, "pairs"), rate(0.5, "steps")
    ('25 GB/s', '1.2 k pairs/s', '0.5 steps/s')
    """
    value = float(f"{value:.3g}")
    power = min(int(math.log10(max(value, 1)) // 3), len(_PREFIXES) - 1)
    space = " " if power and unit not in ("B", "FLOP") else ""
    return f"{value / 1000**power:.3g} {_PREFIXES[power]}{space}{unit}/s"


def fault(row: Row) -> str:
    """Returns what is wrong with a row, if anything."""
    if "failed" in row:
        return f"FAILED: {row['failed']}"
    return "WRONG: error above its limit" if is_wrong(row) else ""


def above_the_roof(row: Row) -> str:
    """Returns why a row's share of the roof shows as more than 100%, or "" if it does not."""
    if round(row.get("roof_share") or 0, 2) <= 1:
        return ""
    return f"above the roof: {_ABOVE_THE_ROOF.get(row.get('bound', ''), 'the roof is measured')}"


def notes(row: Row) -> str:
    return "; ".join(
        f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in row.get("notes", {}).items()
    )


def cells(row: Row) -> dict[str, str]:
    """Returns each measurement of a row under its heading, and "" for one that it lacks."""

    def number(key: str, form: str, source: Row = row) -> str:
        return "" if source.get(key) is None else form.format(source[key])

    peer = row.get("best_peer")
    fastest = "every peer failed" if row.get("peers") else ""
    if peer:
        fastest = peer["name"] + number("seconds", ", {:.3g}", peer)
    return {
        "Seconds": number("seconds", "{:.3g}"),
        "Range": number("least", "{:.3g}") + number("most", " to {:.3g}"),
        "Compiling, s": number("compile_seconds", "{:.1f}"),
        "MiB": number("peak_mib", "{:.0f}" if (row.get("peak_mib") or 0) >= 10 else "{:.2g}"),
        "Throughput": rate(row["throughput"], row.get("unit", "")) if row.get("throughput") else "",
        "Of the roof": number("roof_share", "{:.0%}"),
        "Error": "NaN" if row.get("error", 0) is None else number("error", "{:.1e}"),
        "Fastest peer, s": fastest,
        "Ratio": number("ratio", "{:.3g}x"),
        "Ratio to each": ", ".join(f"{k} {v:.3g}x" for k, v in row.get("ratios", {}).items()),
    }


_PHRASES = {
    "Seconds": "{} s",
    "Range": "range {}",
    "Compiling, s": "compile {} s",
    "MiB": "peak {} MiB",
    "Of the roof": "{} of the roof",
    "Error": "error {}",
    "Ratio to each": "against {}",
}


def finding(row: Row) -> dict[str, str]:
    """Returns what `crossovers` found for a field, under its headings."""
    agrees = row.get("agrees")
    return {
        "Field": row["field"],
        "The profile holds": row.get("held", ""),
        "This device measured": row["measured"],
        "They agree": "undecided" if agrees is None else "yes" if agrees else "no",
    }


def _finding_line(row: Row) -> str:
    return "{}: the profile holds {}; measured {}; they agree: {}".format(*finding(row).values())


def line(row: Row) -> str:
    """Returns one row as its name, and a line of its measurements."""
    if is_finding(row):
        return printable(_finding_line(row))
    parts = [_PHRASES.get(key, "{}").format(cell) for key, cell in cells(row).items() if cell]
    details = "; ".join(filter(None, [*parts, notes(row), above_the_roof(row), fault(row)]))
    return f"{printable(row['name'])}\n    {printable(details)}"


def filled_columns(records: Sequence[dict[str, str]]) -> list[str]:
    """Returns the headings under which some record has an entry."""
    return [key for key in records[0] if any(record[key] for record in records)] if records else []


def _markdown(records: Sequence[dict[str, str]]) -> str:
    names = filled_columns(records)
    lines = [names, ["---"] * len(names), *([each[name] for name in names] for each in records)]
    return "\n".join(printable(f"| {' | '.join(line)} |") for line in lines) if records else ""


def table(rows: Sequence[Row]) -> str:
    """Returns the rows that have a time, a ratio or a failure as Markdown, and then findings."""
    records = [
        {"Workload": row["name"], **cells(row), "Range": "", "Remark": fault(row).split(":")[0]}
        for row in rows
        if row.keys() & {"seconds", "ratio", "failed"}
    ]
    findings = [finding(row) for row in rows if is_finding(row)]
    reasons = dict.fromkeys(filter(None, map(above_the_roof, rows)))
    footnotes = "\n".join(f"A row over 100% is {reason}." for reason in reasons)
    return "\n\n".join(filter(None, [_markdown(records), footnotes, _markdown(findings)]))


def speed(first: Row | None, other: Row | None) -> str:
    """Returns how many times faster `other` is, if both have a right answer."""
    if first and other and is_timed_and_right(first) and is_timed_and_right(other):
        return f"{first['seconds'] / other['seconds']:.2f}"
    return ""


def comparison(*runs: Run) -> str:
    """Returns the runs' times side by side, then the speed of each later run against the first."""
    labels = [_ORDINALS[k] if k < len(_ORDINALS) else f"run {k + 1}" for k in range(len(runs))]
    lines = [
        f"{label}: {run['options'].get('dtype')}; {describe(run['environment'])}"
        for label, run in zip(labels, runs, strict=True)
    ]
    headings = [f"{label}, s" for label in labels] + ["speed"] * (len(runs) - 1)
    lines.append("".join(f"{heading:>11}" for heading in headings))
    for rows in aligned(list(runs)):
        present = list(filter(None, rows))
        if not any(row.keys() & {"seconds", "failed"} for row in present):
            continue
        times = [cells(row or {})["Seconds"] for row in rows]
        speeds = [speed(rows[0], row) for row in rows[1:]]
        remark = " (error above its limit)" * any(map(is_wrong, present))
        remark += " (failed)" * any("failed" in row for row in present)
        numbers = "".join(f"{cell or '-':>11}" for cell in times + speeds)
        lines.append(f"{numbers}  {present[0]['name']}{remark}")
    for rows in aligned(list(runs)):
        labelled = zip(labels, rows, strict=True)
        lines += [f"{label}: {line(row)}" for label, row in labelled if row and is_finding(row)]
    return "\n".join(map(printable, lines))
