"""One or more runs as one HTML page, which has no script and loads nothing."""

from collections.abc import Iterable, Mapping, Sequence

from jaxscreen.bench import charts, roofline, text
from jaxscreen.bench.markup import Markup, tag
from jaxscreen.bench.results import Row, Run, aligned, is_finding, is_timed_and_right, is_wrong

Runs = Mapping[str, Run]

_HEAD = Markup("""<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
:root { color-scheme: light dark }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1180px; margin: 2em auto; padding: 0 1em }
h2 { margin: 1.8em 0 .4em } p { max-width: 52em }
.scroll { overflow-x: auto } .panels { display: flex; flex-wrap: wrap; gap: 1em 2em }
figure { margin: 0; max-width: 550px } .panels svg { max-width: 100% }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .3em .6em; text-align: left; vertical-align: top; border-top: 1px solid #8884 }
.number { text-align: right; white-space: nowrap } .bad { background: #e3342f22 }
.key { margin-right: 1.2em } .key i { font-style: normal }
svg text { font-size: 12px; fill: currentColor } .grid { stroke: #8884 }
.roof { fill: none; stroke: currentColor; stroke-width: 2 }
</style>""")

_METHOD = (
    "Seconds are the median of warm calls, with the inputs on the device and the results awaited. "
    "MiB is the program's inputs, scratch memory and outputs on one device. A row is wrong if its "
    "error is above its limit, however fast it is. Rows at a lower precision usually are; "
    "jaxscreen itself always uses the highest. In the plots a line spans the range of the calls, a "
    "hollow mark is a wrong answer, and a cross is the fastest peer. A ratio is a peer's time "
    "over jaxscreen's, at the same error limit."
)
_ROOFLINE = (
    "The roof is the most that a kernel can reach: the measured bandwidth on the slope, and the "
    "measured rate of a large matrix product on the flat. A kernel near the slope waits for "
    "memory, and one above it fits a cache. A kernel far below the roof is limited by something "
    "else, such as gathers, exponentials or the launch of small operations. Larger marks are "
    "larger problems."
)
_CROSSOVERS = (
    "A profile holds the sizes at which jaxscreen changes its method on a kind of device. Each "
    "field was measured by timing one job under the competing settings. Times within a tenth of "
    "each other count as equal."
)
_WORDS = "Row", "Run", "Fastest peer, s", "Ratio to each", "Roof", "Notes"  # not numbers


def _legend(labels: Iterable[str]) -> Markup:
    keys = (
        tag("span", tag("i", "● ", style=f"color: {charts.colour(k)}"), label, class_="key")
        for k, label in enumerate(labels)
    )
    return tag("p", *keys)


def _scrolling(content: Markup) -> Markup:
    return tag("div", content, class_="scroll")


def _best_rate(run: Run, probe: str) -> str:
    """Returns a probe's best rate at the first setting that it has."""
    rows = [row for row in run["rows"] if row.get("probe") == probe and row.get("throughput")]
    alike = [row for row in rows if roofline.setting_of(row) == roofline.setting_of(rows[0])]
    if not alike:
        return ""
    best = max(alike, key=lambda row: row["throughput"])
    return f"{text.rate(best['throughput'], best.get('unit', ''))} ({best['name']})"


def _facts(run: Run) -> dict[str, str]:
    found = run["environment"]
    rows = run["rows"]
    counts = f"{len(rows)}, of which {sum(map(is_wrong, rows))} wrong"
    counts += f" and {sum('failed' in row for row in rows)} failed"
    return {
        "Device": f"{found['devices']} x {found['device']}",
        "Profile": str(found.get("profile", "")),
        "Memory": f"{found['memory_gib']:.1f} GiB" if found.get("memory_gib") else "",
        "Bandwidth": _best_rate(run, "bandwidth"),
        "Arithmetic": _best_rate(run, "arithmetic"),
        "Host": text.host(found),
        "Versions": text.versions(found),
        "Types": str(run["options"].get("dtype", "")),
        "Sizes": "quick: too small to show the device's speed" * bool(run["options"].get("quick")),
        "Rows": counts + ("" if run.get("finished", True) else "; the run did not finish"),
    }


def _heading(runs: Runs) -> Markup:
    return tag("tr", tag("th"), *(tag("th", label) for label in runs))


def _devices(runs: Runs) -> Markup:
    facts = [_facts(run) for run in runs.values()]
    lines = [_heading(runs)]
    for key in text.filled_columns(facts):
        lines.append(tag("tr", tag("th", key), *(tag("td", each[key]) for each in facts)))
    return _scrolling(tag("table", *lines))


def _rooflines(runs: Runs) -> list[Markup]:
    """Returns a panel for each setting of each run, with equal settings next to each other."""
    settings: dict[tuple[object, ...], dict[str, list[Row]]] = {}
    for label, run in runs.items():
        for row in filter(roofline.is_kernel, run["rows"]):
            settings.setdefault(roofline.setting_of(row), {}).setdefault(label, []).append(row)
    panels = [
        (
            f"{label}: {dtype}, {precision} precision, {devices} device{'s' * (devices != 1)}",
            roof,
            rows,
        )
        for (dtype, precision, devices), by_run in settings.items()
        for label, rows in by_run.items()
        if (roof := roofline.roof_over(rows[0], runs[label]["rows"]))
    ]
    if not panels:
        return []
    kinds = list(dict.fromkeys(row.get("workload", "") for *_, rows in panels for row in rows))
    axes = charts.roofline_axes([panel[1:] for panel in panels])
    figures = []
    for title, roof, rows in panels:
        rates = f"{text.rate(roof.bandwidth, 'B')} and {text.rate(roof.arithmetic, 'FLOP')}"
        caption = tag("figcaption", tag("b", title), tag("div", rates))
        figures.append(tag("figure", caption, charts.roofline(roof, rows, axes, kinds)))
    plots = tag("div", *figures, class_="panels")
    return [tag("h2", "Roofline"), tag("p", _ROOFLINE), _legend(kinds), plots]


def _table(lines: Sequence[Sequence[Row | None]], labels: Sequence[str]) -> Markup:
    """Returns the measurements, with the runs of one row under each other."""
    records = []
    flags = []
    for rows in lines:
        present = [(place, row) for place, row in enumerate(rows) if row]
        for place, row in present:
            remarks = text.fault(row), text.above_the_roof(row), text.notes(row)
            record = {
                "Row": row["name"] if place == present[0][0] else "",
                "Run": labels[place] if len(labels) > 1 else "",
                "Speed": text.speed(rows[0], row) if place else "",
                **text.cells(row),
                "Roof": row.get("bound", ""),
                "Notes": "; ".join(filter(None, remarks)),
            }
            records.append(record)
            flags.append("bad" if text.fault(row) else "good")
    kinds = {key: "words" if key in _WORDS else "number" for key in text.filled_columns(records)}
    head = tag("tr", *(tag("th", key, class_=kind) for key, kind in kinds.items()))
    body = (
        tag(
            "tr", *(tag("td", record[key], class_=kind) for key, kind in kinds.items()), class_=flag
        )
        for record, flag in zip(records, flags, strict=True)
    )
    return _scrolling(tag("table", head, *body))


def _sections(runs: Runs) -> dict[str, list[list[Row | None]]]:
    """Returns the aligned rows of each workload."""
    sections: dict[str, list[list[Row | None]]] = {}
    for rows in aligned(list(runs.values())):
        first = next(filter(None, rows))
        if not is_finding(first):
            sections.setdefault(first.get("workload", "other"), []).append(rows)
    return sections


def _finding(row: Row) -> str:
    found = text.cells(row)
    if not found["Of the roof"]:
        return found["Throughput"]
    share = f"{found['Throughput']}: {found['Of the roof']} of what {row.get('bound')} allows"
    reason = text.above_the_roof(row)
    return f"{share} ({reason})" if reason else share


def _summary(runs: Runs) -> list[Markup]:
    """Returns each workload's last row at its first setting that every run got right."""
    lines = []
    for section in _sections(runs).values():
        right = ([row for row in rows if row and is_timed_and_right(row)] for rows in section)
        shared = [rows for rows in right if len(rows) == len(runs) and "throughput" in rows[0]]
        if shared and "probe" not in shared[0][0]:
            first = roofline.setting_of(shared[0][0])
            rows = [rows for rows in shared if roofline.setting_of(rows[0]) == first][-1]
            findings = (tag("td", _finding(row)) for row in rows)
            lines.append(tag("tr", tag("td", rows[0]["name"]), *findings))
    table = tag("table", _heading(runs), *lines)
    return [tag("h2", "Summary"), _scrolling(table)] if lines else []


def _crossovers(runs: Runs) -> list[Markup]:
    """Returns what each run measured for each field of its profile."""
    records = [
        {"Run": label * (len(runs) > 1), **text.finding(row)}
        for rows in aligned(list(runs.values()))
        for label, row in zip(runs, rows, strict=True)
        if row and is_finding(row)
    ]
    names = text.filled_columns(records)
    head = tag("tr", *(tag("th", name) for name in names))
    body = (tag("tr", *(tag("td", record[name]) for name in names)) for record in records)
    table = _scrolling(tag("table", head, *body))
    return [tag("h2", "The profile"), tag("p", _CROSSOVERS), table] if records else []


def _workloads(runs: Runs) -> list[Markup]:
    parts = []
    for name, lines in _sections(runs).items():
        parts.append(tag("h2", name))
        if len(runs) > 1:
            parts.append(_legend(runs))
        parts += [_scrolling(charts.dot_plot(lines)), _table(lines, list(runs))]
    return parts


def render(runs: Runs) -> str:
    """Returns the page for some runs, by their labels."""
    title = "jaxscreen benchmark"
    method = _METHOD + " Speed is relative to the first run." * (len(runs) > 1)
    body = [
        tag("h1", title),
        _devices(runs),
        tag("p", method),
        *_summary(runs),
        *_crossovers(runs),
        *_rooflines(runs),
        *_workloads(runs),
    ]
    page = tag("html", tag("head", _HEAD, tag("title", title)), tag("body", *body), lang="en")
    return f"<!doctype html>\n{page}\n"
