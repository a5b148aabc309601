"""One row of the suite: a program, its inputs and its check, and how they are measured."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxscreen.bench import machine, memory
from jaxscreen.bench.harness import Options, Peer, Searched, clock, race
from jaxscreen.bench.precision import with_precision
from jaxscreen.bench.results import Row
from jaxscreen.bench.search import Task


def _unchanged(*inputs: Any) -> tuple[Any, ...]:
    return inputs


@dataclasses.dataclass(frozen=True, kw_only=True)
class Case:
    """The time is that of `function(*prepare(*split, *shared))`, without `prepare`."""

    name: str
    function: Callable[..., Any]
    split: tuple[np.ndarray, ...]  # inputs whose first axis is sharded over the devices
    shared: tuple[Any, ...] = ()  # inputs that every device holds
    prepare: Callable[..., tuple[Any, ...]] = _unchanged
    error: Callable[[Any], float]  # of the result as NumPy arrays, against float64
    limit: float
    work: float  # how many of `unit` one repeat does
    unit: str
    repeats: int = 1  # how many times a call does the work
    facts: Row = dataclasses.field(default_factory=dict)  # they go into the row as they are
    notes: Callable[[Any], dict[str, Any]] | None = None
    peers: Callable[[Task], Sequence[Peer | Searched]] | None = None


def divisible(count: int, options: Options) -> int:
    """Returns `count`, rounded up so that each device gets an equal part."""
    return -(-count // options.devices) * options.devices


def suffix(options: Options) -> str:
    """Returns the end of a row's name: its settings, where they are not the usual ones."""
    return (
        f", {options.dtype}" * (options.dtype != "float32")
        + f", {options.precision} precision" * (options.precision != "highest")
        + f", {options.devices} devices" * (options.devices > 1)
    )


def inputs_of(case: Case, options: Options) -> tuple[Any, ...]:
    """Returns the inputs on their devices, in the dtype of `options`."""
    devices = jax.local_devices()[: options.devices]
    mesh = Mesh(np.array(devices), ("devices",), axis_types=(AxisType.Auto,))

    def put(tree: Any, *axes: str) -> Any:
        place = NamedSharding(mesh, PartitionSpec(*axes)) if len(devices) > 1 else devices[0]
        typed = jax.tree.map(lambda x: x.astype(options.dtype) if x.dtype.kind == "f" else x, tree)
        return jax.device_put(typed, place)

    return *put(case.split, "devices"), *put(case.shared)


def require_room(program: jax.stages.Compiled, options: Options) -> None:
    """Raises if a program cannot fit. A CPU would not refuse it, but end the process."""
    sharers = options.devices if jax.default_backend() == "cpu" else 1
    memory.require(sharers * 2**20 * (memory.compiled_mib(program) or 0), machine.device_bytes())


def _compiled(function: Callable[..., Any], arguments: tuple[Any, ...], options: Options) -> Any:
    program = jax.jit(function).lower(*arguments).compile()
    require_room(program, options)
    return program


def arguments_of(case: Case, options: Options) -> tuple[Any, ...]:
    """Returns the arguments of the timed function, once they are ready on the device."""
    arguments = inputs_of(case, options)
    if case.prepare is not _unchanged:
        arguments = _compiled(case.prepare, arguments, options)(*arguments)
    return jax.block_until_ready(arguments)


def measure(case: Case, options: Options) -> Row:
    """Returns the row of a case: inputs on the device, compilation apart, results awaited."""
    task = Task(arguments_of(case, options), lambda result: case.error(jax.device_get(result)))
    function = with_precision(case.function, options.precision)
    program, compile_seconds = clock(lambda: _compiled(function, task.arguments, options))
    row = race(
        case.name + suffix(options),
        lambda: program(*task.arguments),
        task.error,
        case.peers(task) if case.peers and options.peers else (),
        options=dataclasses.replace(options, memory=False),
        limit=case.limit,
        notes=case.notes,
        repeats=case.repeats,
    )
    return row | {
        "compile_seconds": compile_seconds,
        "peak_mib": memory.compiled_mib(program),
        "throughput": case.work / row["seconds"],
        "unit": case.unit,
        "dtype": options.dtype,
        "precision": options.precision,
        "devices": options.devices,
        **case.facts,
    }
