"""Timing one job under competing profiles, and a field at each of its sizes."""

import functools
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxscreen.bench import memory
from jaxscreen.bench.case import Case, arguments_of, require_room
from jaxscreen.bench.crossovers import findings
from jaxscreen.bench.crossovers.fields import Choice, Threshold, shown
from jaxscreen.bench.harness import Call, Options, clock, failure_of, summary, trace
from jaxscreen.bench.progress import notice, progress
from jaxscreen.bench.results import Row
from jaxscreen.device import Profile, with_settings

_TURNS = 15
_TIMING = 3.0  # seconds, after which the settings of a job get no further turn
_LONGEST = 30.0  # seconds; a job whose calls are expected to take longer is left out


def lowered(case: Case, arguments: tuple[Any, ...], profile: Profile) -> jax.stages.Lowered:
    """Returns the job's program as it is traced under a profile."""
    with with_settings(profile=profile):
        return jax.jit(case.function).lower(*arguments)


def _compile(program: jax.stages.Lowered, tracing: float) -> tuple[jax.stages.Compiled, float]:
    """Returns a program and its compile time. `clock` is not for use in several threads."""
    start = time.perf_counter()
    return program.compile(), tracing + time.perf_counter() - start


def _programs(
    case: Case, arguments: tuple[Any, ...], profiles: Mapping[str, Profile]
) -> dict[str, Future[tuple[jax.stages.Compiled, float]]]:
    """Returns the programs, compiled side by side since that takes most of the workload's time."""
    texts = set()
    found = {}
    with ThreadPoolExecutor() as pool:
        for label, profile in profiles.items():
            program, seconds = clock(functools.partial(lowered, case, arguments, profile))
            texts.add(program.as_text())
            found[label] = pool.submit(_compile, program, seconds)
    if len(texts) == 1:
        raise RuntimeError("the settings give the same program at this size")
    return found


def _checked(case: Case, call: Call) -> Row:
    """Returns the error and the sweeps of a first call, which also warms the program up."""
    result = jax.device_get(call())
    with np.errstate(all="ignore"):  # a wrong answer may overflow
        error = case.error(result)
    return {"error": error, "limit": case.limit, "notes": {"sweeps": int(np.max(result[-1]))}}


def _in_turn(calls: Mapping[str, Call], turns: int) -> dict[str, list[float]]:
    """Returns the times of calls that alternate, so that a busy spell slows them all."""
    times: dict[str, list[float]] = {label: [] for label in calls}
    for _ in range(turns):
        for label, call in calls.items():
            times[label].append(clock(call)[1])
        if sum(map(sum, times.values())) > _TIMING:
            break
    return times


def compete(
    name: str, case: Case, profiles: Mapping[str, Profile], options: Options
) -> dict[str, Row]:
    """Returns a row for each profile. One that does not fit in memory fails alone."""
    arguments = arguments_of(case, options)
    rows: dict[str, Row] = {label: {"name": f"{name}, {case.name}: {label}"} for label in profiles}
    calls: dict[str, Call] = {}
    for label, compilation in _programs(case, arguments, profiles).items():
        try:
            program, seconds = compilation.result()
            require_room(program, options)
            call = functools.partial(program, *arguments)
            rows[label] |= _checked(case, call)
        except Exception as error:
            rows[label]["failed"] = failure_of(error)
            continue
        rows[label] |= {"compile_seconds": seconds, "peak_mib": memory.compiled_mib(program)}
        calls[label] = call
    for label, times in _in_turn(calls, 3 if options.quick else _TURNS).items():
        rows[label] |= summary(times)
        if options.trace:
            trace(calls[label], rows[label]["name"], options.trace)
    return rows


def _is_too_long(size: int, results: findings.Results) -> bool:
    """Returns whether the last job, scaled up to `size`, would take too long."""
    last = max(results, default=size)
    seconds = [row.get("seconds", 0) for row in results.get(last, {}).values()]
    return max(seconds, default=0) * size / last > _LONGEST


def rows_of(field: Threshold | Choice, options: Options) -> Iterator[Row]:
    """Yields a row for each size and setting, and then the finding."""
    results: dict[int, dict[str, Row]] = {}
    for size, profiles in field.contests(options.quick):
        name = f"{field.name} at {shown(size)}"
        if _is_too_long(size, results):
            notice(f"{name} is left out, since it would take too long")
            break
        progress(name)
        try:
            results[size] = compete(field.name, field.problem(size), profiles, options)
        except Exception as error:
            yield {"name": name, "failed": failure_of(error)}
        yield from results.get(size, {}).values()
    yield findings.row_of(field, results, options.quick)
