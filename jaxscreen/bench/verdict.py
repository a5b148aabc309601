"""The few lines that end a run: whether its answers were right, and how it did against peers."""

from collections import Counter
from collections.abc import Sequence

from jaxscreen.bench.results import Row, Run, is_finding, is_timed_and_right, is_wrong
from jaxscreen.bench.text import counted

# What can become of a row, in the order in which the counts are given.
_RIGHT = "right"
_UNCHECKED = "with no error to check"
_IMPRECISE = "wrong at a lower precision, as is usual"
_WRONG = "wrong"
_FAILED = "failed"
_OUTCOMES = _RIGHT, _UNCHECKED, _IMPRECISE, _WRONG, _FAILED


def lines(run: Run) -> list[str]:
    """Returns the verdict on a run, followed by the counts and the ratios behind it."""
    measured = [row for row in run["rows"] if not is_finding(row)]
    findings = [row for row in run["rows"] if is_finding(row)]
    outcomes = Counter(map(_outcome, measured))
    found = [f"Verdict: {_judgement(outcomes, run['finished'])}."]
    if measured:
        counts = "; ".join(f"{outcomes[each]} {each}" for each in _OUTCOMES if outcomes[each])
        found.append(f"{counted(len(measured), 'row')}: {counts}.")
    found += [_race(peer, ratios) for peer, ratios in _ratios_by_peer(measured).items()]
    if findings:
        found.append(_agreement(findings))
    if run["options"]["quick"]:
        found.append("The sizes of --quick are too small to show the device's speed.")
    return found


def _outcome(row: Row) -> str:
    if "failed" in row:
        return _FAILED
    if is_wrong(row):
        return _WRONG if row.get("precision", "highest") == "highest" else _IMPRECISE
    return _RIGHT if "error" in row else _UNCHECKED


def _judgement(outcomes: Counter[str], finished: bool) -> str:
    faults = []
    if not finished:
        faults.append("the run was interrupted")
    if outcomes[_FAILED]:
        faults.append(f"{counted(outcomes[_FAILED], 'row')} FAILED")
    if outcomes[_WRONG]:
        faults.append(f"{counted(outcomes[_WRONG], 'row')} gave a WRONG answer at full precision")
    return ", and ".join(faults) or "every row ran, and none is wrong at full precision"


def _ratios_by_peer(rows: Sequence[Row]) -> dict[str, list[float]]:
    """Returns each peer's times over jaxscreen's, in the rows that jaxscreen got right."""
    found: dict[str, list[float]] = {}
    for row in filter(is_timed_and_right, rows):
        fastest = {"the fastest peer": row["ratio"]} if row.get("ratio") else {}
        for peer, ratio in row.get("ratios", fastest).items():
            found.setdefault(peer, []).append(ratio)
    return found


def _race(peer: str, ratios: Sequence[float]) -> str:
    wins = sum(ratio > 1 for ratio in ratios)
    span = f"{min(ratios):.3g}x"
    if len(ratios) > 1:
        span += f" to {max(ratios):.3g}x"
    rows = counted(len(ratios), "row")
    return f"Against {peer}: jaxscreen is faster in {wins} of {rows}, at {span} the speed."


def _agreement(findings: Sequence[Row]) -> str:
    agrees = Counter(row.get("agrees") for row in findings)
    return (
        f"The profile suits this device in {agrees[True]} of {counted(len(findings), 'field')}, "
        f"does not in {agrees[False]}, and is undecided in {agrees[None]}."
    )
