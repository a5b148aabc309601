"""Timing: tune each peer to the same error, then time the fastest in turn with jaxscreen."""

import dataclasses
import math
import re
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from jaxscreen.bench.memory import program_mib
from jaxscreen.bench.progress import progress

MOST_ITERATIONS = 20_000

Call = Callable[[], Any]
Record = dict[str, Any]  # a peer's name, with its time and error or its failure


@dataclasses.dataclass(frozen=True)
class Options:
    """What the command line can change."""

    quick: bool = False
    peers: bool = True
    dtype: str = "float32"
    size: int | None = None
    batch: int | None = None
    memory: bool = True  # measuring it compiles each program again
    precision: str = "highest"
    devices: int = 1
    trace: str | None = None  # the folder for the profiler

    def points(self, full: int, quick: int) -> int:
        return self.size or (quick if self.quick else full)

    def members(self, full: int, quick: int) -> int:
        return self.batch or (quick if self.quick else full)

    def array(self, values: Any) -> jax.Array:
        return jax.numpy.asarray(values, self.dtype)


@dataclasses.dataclass(frozen=True)
class Peer:
    """One setting of another library.

    `build(threshold, cap)` returns the call to time, and `error` judges what that returns.
    With a `threshold`, the harness tunes it until the error only just meets the limit.
    """

    name: str
    build: Callable[[float, int], Callable[[], Any]]
    error: Callable[[Any], float]
    threshold: float | None = None
    library: str = ""  # each library that is named gets a ratio of its own


@dataclasses.dataclass(frozen=True)
class Searched:
    """A peer that finds its own stopping point.

    `search(limit, best)` returns the fastest call whose error meets the limit. It raises
    `OutOfReach` if there is none, or none that could take less than `best` seconds.
    """

    name: str
    search: Callable[[float, float], Call]
    error: Callable[[Any], float]
    library: str = ""


class OutOfReach(Exception):
    """A peer cannot meet the error limit, or not in time to matter."""


def clock(call: Callable[[], Any]) -> tuple[Any, float]:
    """A call's result, and the seconds until it was ready."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        return result, time.perf_counter() - start


def summary(seconds: Sequence[float]) -> dict[str, float]:
    return {"seconds": statistics.median(seconds), "least": min(seconds), "most": max(seconds)}


def failure_of(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:200]


def trace(call: Callable[[], Any], name: str, folder: str) -> None:
    """Profiles one more call, into a folder with the row's name. No timed call is profiled."""
    own = Path(folder, re.sub(r"[^\w.]+", "-", name))
    with jax.profiler.trace(own), jax.profiler.TraceAnnotation(name):
        clock(call)


def _attempt(peer: Peer, threshold: float, cap: int) -> tuple[Callable[[], Any], float, float]:
    call = peer.build(threshold, cap)
    result, seconds = clock(call)
    return call, seconds, float(peer.error(result))


def _tune(peer: Peer, limit: float, best: float) -> tuple[Callable[[], Any] | None, dict[str, Any]]:
    """The peer's fastest call that meets `limit`, if it has one that could beat `best` seconds."""
    cap = MOST_ITERATIONS
    if peer.threshold is not None and math.isfinite(best):
        result, short = clock(peer.build(0.0, 10))
        if short > 1.3 * best and not peer.error(result) <= limit:
            return None, {"name": peer.name, "failed": f"unfinished after {short:.3g} s"}
        result, longer = clock(peer.build(0.0, 40))
        if not peer.error(result) < 1e3:
            return None, {"name": peer.name, "failed": "overflowed within 40 iterations"}
        each = max(longer - short, longer / 4) / 30
        cap = min(cap, 10 * math.ceil(0.13 * best / each) + 20)
    call, seconds, error = _attempt(peer, peer.threshold or 0.0, cap)
    threshold = peer.threshold
    for _ in range(3):
        if threshold is None or not (0 < error < 0.7 * limit or limit < error < 3 * limit):
            break
        threshold *= min(0.9 * limit / error, 100) if error <= limit else 0.8 * limit / error
        again = _attempt(peer, threshold, cap)
        if error > limit or again[2] <= limit:
            call, seconds, error = again
        if error <= limit:
            break
    record = {"name": peer.name, "seconds": seconds, "error": error}
    if error <= limit:
        return call, record
    note = f"error {error:.1e} after {seconds:.3g} s, with at most {cap} iterations"
    return None, {"name": peer.name, "failed": note}


def _search(peer: Searched, limit: float, best: float) -> tuple[Call | None, Record]:
    """Returns what `_tune` does, for a peer that tunes itself."""
    try:
        call = peer.search(limit, best)
    except OutOfReach as reason:
        return None, {"name": peer.name, "failed": str(reason)}
    result, seconds = clock(call)
    error = float(peer.error(result))
    if not error <= limit:
        return None, {"name": peer.name, "failed": f"error {error:.1e} after {seconds:.3g} s"}
    again = [clock(call)[1] for _ in range(2 if seconds < 1 else 0)]
    return call, {"name": peer.name, "seconds": min([seconds, *again]), "error": error}


def _heats(
    peers: Sequence[Peer | Searched], limit: float
) -> tuple[list[Record], dict[str, tuple[Call, Record]]]:
    """Returns every peer's record, and the fastest call of each library that meets `limit`."""
    records = []
    winners: dict[str, tuple[Call, Record]] = {}
    for peer in peers:
        best = winners[peer.library][1]["seconds"] if peer.library in winners else math.inf
        try:
            if isinstance(peer, Searched):
                call, record = _search(peer, limit, best)
            else:
                call, record = _tune(peer, limit, best)
        except Exception as failure:  # a missing or broken peer must not end the run
            call = None
            record = {"name": peer.name, "failed": failure_of(failure)}
        progress(f"{peer.name}: {record.get('failed') or format(record['seconds'], '.3g') + ' s'}")
        records.append(record)
        if call is not None and record["seconds"] < best:
            winners[peer.library] = call, record
    return records, winners


def _final(ours: Call, winners: Sequence[tuple[Call, Record]], turns: int) -> list[float]:
    """Returns our times, and records the winners', taken in turn. Slow calls are repeated less."""
    own: list[float] = []
    others = [[record["seconds"]] if record["seconds"] > 2 else [] for _, record in winners]
    for turn in range(turns):
        for (call, record), times in zip(winners, others, strict=True):
            if record["seconds"] <= 2 or (turn and record["seconds"] < 10):
                times += [clock(call)[1] for _ in range(3 if record["seconds"] < 1 else 1)]
        if not own or own[0] < 20:
            own.append(clock(ours)[1])
            own += [clock(ours)[1] for _ in range(2 if own[0] < 1 else 0)]
    for (_, record), times in zip(winners, others, strict=True):
        record.update(summary(times))
    return own


def race(
    name: str,
    ours: Callable[[], Any],
    error: Callable[[Any], float] | None = None,
    peers: Sequence[Peer | Searched] = (),
    *,
    options: Options,
    limit: float = 1e-4,
    peer_limit: float | Literal["ours"] | None = None,
    notes: Callable[[Any], dict[str, Any]] | None = None,
    repeats: int = 1,
) -> dict[str, Any]:
    """One row of results. The ratio is that of median times, taken in alternation.

    Peers must meet `limit` too, or `peer_limit`; `"ours"` is the error that jaxscreen reached.
    `ours` does the work of a peer `repeats` times.
    """
    progress(name)
    result, first = clock(ours)
    row: dict[str, Any] = {"name": name}
    if error is not None:
        with np.errstate(all="ignore"):  # a wrong answer may overflow
            row |= {"error": float(error(result)), "limit": limit}
    row["notes"] = notes(result) if notes else {}
    del result
    allowed = row["error"] if peer_limit == "ours" else peer_limit or limit
    row["peers"], winners = _heats(peers if options.peers else (), allowed)
    own = _final(ours, list(winners.values()), 1 if options.quick else 3)
    row |= summary([seconds / repeats for seconds in own])
    row["compile_seconds"] = max(first - statistics.median(own), 0)
    row["peak_mib"] = program_mib(ours) if options.memory else None
    if options.trace:
        trace(ours, name, options.trace)
    ratios = {library: each[1]["seconds"] / row["seconds"] for library, each in winners.items()}
    if ratios:
        fastest = min(ratios, key=ratios.__getitem__)
        row |= {"best_peer": winners[fastest][1], "ratio": ratios[fastest]}
    if named := {library: ratio for library, ratio in ratios.items() if library}:
        row["ratios"] = named
    return row
