"""From the times of competing settings to what the device says about a field."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxscreen.bench.crossovers.fields import Choice, Threshold, shown
from jaxscreen.bench.results import Row, is_timed_and_right

_TIE = 1.1  # a setting that takes less than this many times the fastest one's time is as good

Results = Mapping[int, Mapping[str, Row]]  # by the job's size, and then by the setting


class Finding(NamedTuple):
    """What was measured, and whether the profile's value fits it; None if that is not known."""

    measured: str
    agrees: bool | None


_NOTHING = Finding("nothing: no two settings could be compared", None)


def _leaders(rows: Mapping[str, Row]) -> list[str]:
    """Returns the settings that are as good as any, fastest first. It takes two right answers."""
    seconds = {label: row["seconds"] for label, row in rows.items() if is_timed_and_right(row)}
    ranked = sorted(seconds, key=seconds.__getitem__) if len(seconds) > 1 else []
    return [label for label in ranked if seconds[label] < _TIE * seconds[ranked[0]]]


def _span(sizes: list[int]) -> str:
    first, last = shown(min(sizes)), shown(max(sizes))
    return f"at {first}" if first == last else f"from {first} to {last}"


def _place(low: float, high: float, sizes: list[int]) -> str:
    """Returns where a crossover lies, from the sizes that bound it. One bound may be missing."""
    if low and high < math.inf:
        return f"between {shown(int(low))} and {shown(int(high))}"
    outside = ", outside the sizes tried" * (low == max(sizes) or high == min(sizes))
    return (f"above {shown(int(low))}" if low else f"below {shown(int(high))}") + outside


def of_threshold(field: Threshold, results: Results) -> Finding:
    """Returns between which of the sizes the second method overtakes the first."""
    leaders = {size: found for size, rows in results.items() if (found := _leaders(rows))}
    if not leaders:
        return _NOTHING
    wins = {way: [size for size in leaders if leaders[size] == [way]] for way in field.methods}
    if not any(wins.values()):
        return Finding(f"no clear difference {_span(list(leaders))}", None)
    evidence = "; ".join(f"'{way}' wins {_span(sizes)}" for way, sizes in wins.items() if sizes)
    low = max(wins[field.methods[0]], default=0)
    high = min(wins[field.methods[1]], default=math.inf)
    if low > high:
        return Finding(f"no single crossover: {evidence}", None)
    return Finding(f"{_place(low, high, list(leaders))}: {evidence}", low <= field.held() < high)


def of_choice(field: Choice, results: Results) -> Finding:
    """Returns the fastest of the values."""
    rows = next(iter(results.values()), {})
    leaders = _leaders(rows)
    if not leaders:
        return _NOTHING
    tried = [label for label, row in rows.items() if is_timed_and_right(row)]
    measured = f"{leaders[0]} is the fastest of {', '.join(tried)}"
    if leaders[1:]:
        measured += f", with {' and '.join(leaders[1:])} as good"
    elif leaders[0] in (tried[0], tried[-1]) and leaders[0] != "1":
        measured += "; the best may lie outside the values tried"
    held = shown(field.held())
    return Finding(measured, held in leaders if held in tried else None)


def row_of(field: Threshold | Choice, results: Results, quick: bool = False) -> Row:
    """Returns the row that sets the profile's value beside what was measured."""
    found = of_choice(field, results) if isinstance(field, Choice) else of_threshold(field, results)
    if quick:  # its sizes are too small to judge the profile by
        found = found._replace(agrees=None)
    return {
        "name": f"the profile's {field.name}",
        "field": field.name,
        "held": shown(field.held()),
        **found._asdict(),
    }
