"""The workloads of `jaxscreen-bench`, and the settings at which a run takes them."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax

from jaxscreen.bench import machine, probes, solves, sweeps
from jaxscreen.bench.case import Case, measure, suffix
from jaxscreen.bench.command import Job
from jaxscreen.bench.crossovers import fields, timing
from jaxscreen.bench.harness import Options, failure_of
from jaxscreen.bench.results import Row
from jaxscreen.device import profile

AXES = "size", "batch", "dtype", "precision", "devices"

# The largest array of a default run at each of four scales. All devices take their sizes from
# the same list, so that their rows have the same names as far as their memory goes.
_SCALES = 2**20, 2**24, 2**28, 2**32
_ARRAYS = 8  # the device must have room for so many of them
_USUAL = 2  # the scale of the rows that vary another setting, and the last one on a CPU


class Workload(NamedTuple):
    """Cases, and the value at each scale of the one axis along which they grow."""

    cases: Callable[[Options], Iterator[Case]]
    scales: tuple[int, int, int, int]
    axes: tuple[str, ...] = ("size",)  # which of size and batch it takes; it grows by the first
    needs: tuple[str, ...] = ()  # modules of the `data` extra

    def rows(self, options: Options) -> Iterator[Row]:
        """Yields the rows. One that fails keeps its name, to line up with other devices' rows."""
        for case in self.cases(options):
            try:
                yield measure(case, options)
            except Exception as error:
                yield {"name": case.name + suffix(options), "failed": failure_of(error)}


PROBES = {
    "bandwidth": Workload(probes.bandwidth, (2**10, 2**12, 2**14, 2**15)),
    "arithmetic": Workload(probes.arithmetic, (2**9, 2**10, 2**12, 2**13)),
}
SWEEPS = {
    "dense": Workload(sweeps.dense, (2**9, 2**11, 2**13, 2**15)),
    "sparse": Workload(sweeps.sparse, (2**10, 2**14, 2**17, 2**20)),
    "low_rank": Workload(sweeps.low_rank, (2**12, 2**15, 2**19, 2**22)),
    "grid": Workload(sweeps.grid, (128**2, 128**2, 512**2, 2048**2)),
    "streamed": Workload(sweeps.streamed, (2**8, 2**10, 2**12, 2**16)),
}
# A solve takes seconds to compile at each setting, so it gets few of them.
SOLVES = {
    "sinkhorn": Workload(solves.sinkhorn, (512, 512, 2048, 8192)),
    "screenkhorn": Workload(solves.screenkhorn, (2048, 2048, 2048, 8192)),
    "batch": Workload(solves.batch, (16, 16, 256, 4096), ("batch", "size")),
    "barycenters": Workload(solves.barycenters, (32, 32, 32, 1024), ("batch", "size")),
    "training": Workload(solves.training, (1024, 1024, 1024, 4096)),
}
REAL_DATA = {
    "colours": Workload(solves.colours, (512,) * 4, needs=("sklearn", "PIL")),
    "digits": Workload(solves.digits, (32,) * 4, ("batch",), needs=("mlxtend",)),
}
WORKLOADS = PROBES | SWEEPS | SOLVES | REAL_DATA
CROSSOVERS = "crossovers"  # it sets its own sizes, and runs only when it is named
NAMES = *WORKLOADS, CROSSOVERS
_RACED = "sinkhorn", "batch", "barycenters", "training", "colours", "digits"


def largest_scale() -> int:
    """Returns the last of the scales that suits the device."""
    fitting = sum(_ARRAYS * size <= machine.device_bytes() for size in _SCALES[1:])
    return min(fitting, _USUAL) if profile().is_cpu else fitting


def _variations(name: str) -> list[dict[str, Any]]:
    """Returns the settings at which a default run repeats a workload on this device."""
    platform = jax.default_backend()
    counts = {jax.local_device_count()}
    found: list[dict[str, Any]] = []
    if name not in SOLVES:
        counts |= {2**k for k in range(max(counts).bit_length())}
        if platform != "tpu":  # it only emulates float64
            found.append({"dtype": "float64"})
    if name not in SOLVES or name == "sinkhorn":
        if platform not in ("cpu", "tpu"):  # on those it equals "highest" or "bfloat16"
            found.append({"precision": "default"})
        found.append({"precision": "bfloat16"})
    return found + [{"devices": count} for count in sorted(counts - {1})]


def _settings(name: str, base: Options, axes: Mapping[str, Sequence[Any]]) -> list[Options]:
    """Returns the settings of a workload: each combination of `axes`, or else the default ones."""
    workload = WORKLOADS[name]
    largest = largest_scale()

    def at(scale: int, **changes: Any) -> Options:
        grown: dict[str, Any] = {} if base.quick else {workload.axes[0]: workload.scales[scale]}
        options = replace(base, **(grown | changes))
        is_fair = options.precision == "highest"  # as the peers' products are
        return replace(options, peers=base.peers and name in _RACED and is_fair)

    usual = min(largest, _USUAL)
    if axes or base.quick:
        taken = [axis for axis in axes if axis in workload.axes or axis not in ("size", "batch")]
        combinations = itertools.product(*(axes[axis] for axis in taken))
        return [at(usual, **dict(zip(taken, each, strict=True))) for each in combinations]
    if name in REAL_DATA:
        return [at(usual)]
    sizes = [at(scale) for scale in range(largest + 1)]
    return sizes + [at(usual, **changes) for changes in _variations(name)]


def _probe_settings(name: str, options: Options) -> Options:
    """Returns the setting at which a probe measures the roof over a row at `options`."""
    scale = largest_scale()
    if name == "arithmetic" and profile().is_cpu:
        scale = min(scale, 1)  # a CPU nears its peak on far smaller matrices
    size = None if options.quick else PROBES[name].scales[scale]
    options = replace(options, size=size, batch=None, peers=False)
    return (
        options if name == "arithmetic" else replace(options, dtype="float32", precision="highest")
    )


def _label(name: str, options: Options) -> str:
    given = [f"{axis} {getattr(options, axis)}" for axis in AXES[:2] if getattr(options, axis)]
    return ", ".join([name, *given]) + suffix(options)


def crossovers(base: Options, names: Sequence[str] = ()) -> list[Job]:
    """Returns a job for each of the named fields of the profile, or for all that are measurable."""
    options = replace(base, peers=False)
    return [
        Job(CROSSOVERS, f"{CROSSOVERS}, {name}", functools.partial(timing.rows_of, field), options)
        for name, field in fields.measurable().items()
        if name in names or not names
    ]


def jobs(names: Sequence[str], base: Options, axes: Mapping[str, Sequence[Any]]) -> list[Job]:
    """Returns the jobs of the named workloads, or of all whose data are installed.

    The probes come first, at every setting that a sweep or a named probe has.
    """
    names = names or [name for name, each in WORKLOADS.items() if all(map(find_spec, each.needs))]
    chosen = [(name, options) for name in names for options in _settings(name, base, axes)]
    roofs = [
        (probe, _probe_settings(probe, options))
        for probe in PROBES
        for name, options in chosen
        if name == probe or name in SWEEPS
    ]
    others = [(name, options) for name, options in chosen if name not in PROBES]
    return [
        Job(name, _label(name, options), WORKLOADS[name].rows, options)
        for name, options in dict.fromkeys(roofs + others)
    ]
