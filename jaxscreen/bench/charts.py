"""The page's plots, as inline SVG."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from jaxscreen.bench import text
from jaxscreen.bench.markup import Markup, tag
from jaxscreen.bench.results import Row, is_timed_and_right
from jaxscreen.bench.roofline import Roof

# Okabe and Ito's colours, which stay apart under colour blindness.
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#666666"
_MOST_TICKS = 7
_LONGEST_LABEL = 72


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


class Axis(NamedTuple):
    """A logarithmic axis from `10**low` to `10**high`, drawn between two coordinates."""

    low: int
    high: int
    start: float
    end: float

    @classmethod
    def around(cls, values: Iterable[float], start: float, end: float) -> "Axis":
        powers = [math.log10(value) for value in values]
        return cls(math.floor(min(powers) - 0.05), math.ceil(max(powers) + 0.05), start, end)

    def __call__(self, value: float) -> float:
        share = (math.log10(value) - self.low) / (self.high - self.low)
        return self.start + share * (self.end - self.start)

    def ticks(self) -> list[float]:
        step = math.ceil((self.high - self.low) / _MOST_TICKS)
        return [10.0**power for power in range(self.low, self.high + 1, step)]


def _label(words: str, x: float, y: float, anchor: str = "middle") -> Markup:
    return tag("text", words, x=x, y=y, text_anchor=anchor)


def _grid_across(x: Axis, top: float, bottom: float, form: Callable[[float], str]) -> list[Markup]:
    parts = []
    for tick in x.ticks():
        parts.append(tag("line", x1=x(tick), x2=x(tick), y1=top, y2=bottom, class_="grid"))
        parts.append(_label(form(tick), x(tick), bottom + 16))
    return parts


def _dot(row: Row, x: float, y: float, paint: str, radius: float = 4.5) -> Markup:
    """Returns a row's mark, which is hollow if its answer is wrong."""
    fill = paint if is_timed_and_right(row) else "none"
    tip = tag("title", text.line(row))
    return tag("circle", tip, cx=x, cy=y, r=radius, fill=fill, stroke=paint, stroke_width=2)


def _svg(parts: Sequence[Markup], width: int, height: float, title: str) -> Markup:
    box = f"0 0 {width} {height:.0f}"
    return tag("svg", *parts, viewBox=box, width=width, role="img", aria_label=title)


def _times(row: Row) -> list[float]:
    """Returns a row's median, least and most seconds, and its fastest peer's if it has one."""
    own = [row.get(key) or row["seconds"] for key in ("seconds", "least", "most")]
    peer = row.get("best_peer", {}).get("seconds")
    return [*own, peer] if peer else own


def dot_plot(lines: Sequence[Sequence[Row | None]]) -> Markup:
    """Returns a line for each name, with a mark for each run. It shows throughput, or else time."""
    marks = [
        [(k, row) for k, row in enumerate(rows) if row and row.get("seconds")] for rows in lines
    ]
    marks = [line for line in marks if line]
    timed = [row for line in marks for _, row in line]
    if not timed:
        return Markup()
    unit = timed[0].get("unit", "")
    as_rate = all(row.get("throughput") and row.get("unit") == unit for row in timed)

    def values(row: Row) -> list[float]:
        return [row["throughput"] * row["seconds"] / t if as_rate else t for t in _times(row)]

    x = Axis.around((value for row in timed for value in values(row)), 480, 1040)
    pitch = 14 + 8 * len(lines[0])
    bottom = pitch * len(marks)
    parts = _grid_across(x, 0, bottom, lambda v: text.rate(v, unit) if as_rate else f"{v:g} s")
    for number, line in enumerate(marks):
        name = line[0][1]["name"]
        name = name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"
        parts.append(_label(name, x.start - 12, pitch * (number + 0.5) + 4, "end"))
        for run, row in line:
            y = pitch * number + 11 + 8 * run
            median, least, most, *peers = (x(value) for value in values(row))
            parts.append(tag("line", x1=least, x2=most, y1=y, y2=y, stroke=colour(run)))
            parts.append(_dot(row, median, y, colour(run)))
            for peer in peers:
                cross = f"M{peer - 4:.1f} {y - 4}l8 8m0 -8l-8 8"
                parts.append(tag("path", d=cross, stroke=colour(run), stroke_width=2))
    return _svg(parts, 1120, bottom + 24, "Throughput" if as_rate else "Seconds")


def intensity(row: Row) -> float:
    return row["flops"] / row["bytes"]


def _speed(row: Row) -> float:
    return row["flops"] / row["seconds"]


def roofline_axes(panels: Sequence[tuple[Roof, Sequence[Row]]]) -> tuple[Axis, Axis]:
    """Returns axes that hold every roof's corner and every kernel, so that panels compare."""
    kernels = [row for _, rows in panels for row in rows]
    corners = [roof.arithmetic / roof.bandwidth for roof, _ in panels]
    x = Axis.around([*map(intensity, kernels), *corners], 96, 530)
    ends = [end for roof, _ in panels for end in (roof.arithmetic, roof.bandwidth * 10.0**x.low)]
    return x, Axis.around([*map(_speed, kernels), *ends], 270, 20)


def roofline(roof: Roof, rows: Sequence[Row], axes: tuple[Axis, Axis], kinds: list[str]) -> Markup:
    """Returns the kernels under their roof, coloured by kind. Larger marks do more work."""
    x, y = axes
    parts = _grid_across(x, y.end, y.start, "{:g}".format)
    for tick in y.ticks():
        parts.append(tag("line", x1=x.start, x2=x.end, y1=y(tick), y2=y(tick), class_="grid"))
        parts.append(_label(text.rate(tick, "FLOP"), x.start - 6, y(tick) + 4, "end"))
    parts.append(_label("operations per byte", (x.start + x.end) / 2, y.start + 34))
    top = y(roof.arithmetic)
    corner = x(roof.arithmetic / roof.bandwidth)
    path = f"M{x.start} {y(roof.bandwidth * 10.0**x.low):.1f}L{corner:.1f} {top:.1f}H{x.end}"
    parts.append(tag("path", d=path, class_="roof"))
    for index, kind in enumerate(kinds):
        own = [row for row in rows if row.get("workload", "") == kind]
        for rank, row in enumerate(sorted(own, key=lambda row: -row["flops"])):
            place = x(intensity(row)), y(_speed(row))
            parts.append(_dot(row, *place, colour(index), max(5.5 - 1.7 * rank, 1.5)))
    return _svg(parts, 550, y.start + 42, "Roofline")
