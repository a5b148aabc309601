"""XLA's GPU compiler, aimed at an H100 from a machine without one, and counts from its output.

Nothing runs and nothing is autotuned, so these are counts and never times.
"""

import functools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
from jax.experimental import topologies

import jaxscreen as js

MEMORY = 84_929_347_584
USABLE = 0.75 * MEMORY  # the share that JAX takes
CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "shared_memory_per_block": 49_152,
    "shared_memory_per_block_optin": 232_448,
    "shared_memory_per_core": 233_472,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65_535,
    "block_dim_limit_z": 65_535,
    "registers_per_core_limit": 65_536,
    "registers_per_block_limit": 65_536,
    "cuda_compute_capability": "{ major: 9 }",
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 52_428_800,
    "clock_rate_ghz": 1.98,
    "device_memory_size": MEMORY,
}
PLATFORM = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 7 }
runtime_version { major: 12 minor: 9 }
"""
LINE = re.compile(r"^ +(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w\-]+)\((.*?)\)(.*)", re.M)
# These only name or order buffers.
WITHOUT_LAUNCH = "parameter constant tuple get-tuple-element bitcast opt-barrier add-dependency"
MOST_TILED = 2**26  # bytes of terms; the autotuner's tiles grow with them


@functools.cache
def card():
    fields = " ".join(f"{name}: {value}" for name, value in CARD.items())
    config = f"gpu_device_info {{ {fields} }} {PLATFORM}"
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def lower(function, *shapes):
    """Returns `function` of float32 arrays, lowered for the card under the GPU's profile."""
    arguments = [jax.ShapeDtypeStruct(shape, "float32", sharding=card()) for shape in shapes]
    with js.tuned_for("gpu"):
        return jax.jit(function).lower(*arguments)


def for_a_tpu(function, *shapes):
    """Returns the text of the same trace, lowered for a TPU."""
    arguments = [jax.ShapeDtypeStruct(shape, "float32", sharding=card()) for shape in shapes]
    with js.tuned_for("gpu"):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()


def compiled(function, *shapes):
    """Returns the card's program, which must have full precision, and no float64 or callback."""
    lowered = lower(function, *shapes)
    products = re.findall(r"stablehlo\.dot_general.*", lowered.as_text())
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    program = lowered.compile()
    assert not re.search(r"f64\[|callback", program.as_text().split("\nStackFrames")[-1])
    return program


class Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: list[str]
    attributes: str

    @property
    def arrays(self):
        """The bytes of each array that it gives."""
        found = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", self.shape)
        sizes = ((int(bits or 8) // 8, re.findall(r"\d+", axes)) for bits, axes in found)
        return [width * math.prod(map(int, axes)) for width, axes in sizes]

    def callee(self, role):
        return re.search(rf"{role}=%([\w.\-]+)", self.attributes)[1]


class Launch(NamedTuple):
    name: str
    arrays: list[int]  # the bytes of its operands and results, even where it reads only a slice


@dataclass
class Region:
    """The program, a branch, or one turn of a loop after which the host waits for a flag.

    A loop of fixed length needs no wait, so it counts as written out.
    """

    kind: str
    repeats: int = 1  # how often one run of the region around it reaches it
    launches: list[Launch] = field(default_factory=list)
    inner: list["Region"] = field(default_factory=list)

    @property
    def moved(self):
        return sum(sum(launch.arrays) for launch in self.launches)

    def passes(self, size):
        """Returns how often it reads or writes an array of at least `size` bytes."""
        return sum(array >= size for launch in self.launches for array in launch.arrays)

    def loops(self) -> Iterator["Region"]:
        """Yields the waiting loops at any depth, once for each time that they are reached."""
        for region in self.inner:
            own = [region] * (region.kind == "loop")
            yield from region.repeats * [*own, *region.loops()]

    def lines(self, depth=0):
        counts = f"{len(self.launches)} launches, {self.moved / 2**20:.1f} MiB"
        yield f"{'  ' * depth}{self.repeats} x {self.kind}: {counts}"
        for region in self.inner:
            yield from region.lines(depth + 1)

    def __str__(self):
        return "\n".join(self.lines())


def computations(text):
    """Returns the instructions of each computation. That of the whole program is under None."""
    found = {}
    for entry, name, body in re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S):
        found[None if entry else name] = [
            Instruction(result, shape, operation, re.findall(r"%([\w.\-]+)", operands), rest)
            for result, shape, operation, operands, rest in LINE.findall(body)
        ]
    return found


def regions(compiled):
    """Returns a compiled program as the tree of its waiting loops and its branches."""
    program = computations(compiled.as_text())

    def visit(region, name, repeats=1):
        arrays = {step.name: step.arrays for step in program[name]}
        for step in program[name]:
            length = re.search(r'"known_trip_count":\{"n":"(\d+)"', step.attributes)
            callees = [x for x in re.findall(r"%([\w.\-]+)", step.attributes) if x in program]
            if step.operation == "while" and length:
                visit(region, step.callee("body"), repeats * int(length[1]))
            elif step.operation == "while":
                loop = visit(Region("loop", repeats), step.callee("condition"))
                region.inner.append(visit(loop, step.callee("body")))
            elif step.operation == "conditional":
                region.inner += [visit(Region("branch", repeats), callee) for callee in callees]
            elif step.operation == "call":
                visit(region, callees[0], repeats)
            elif step.operation not in WITHOUT_LAUNCH.split():
                read = [size for operand in set(step.operands) for size in arrays[operand]]
                region.launches += repeats * [Launch(step.name, read + step.arrays)]
        return region

    return visit(Region("program"), None)


def fusions(program):
    """Returns the fusions in all of a program's `computations`."""
    return [step for body in program.values() for step in body if step.operation == "fusion"]


def kernels(compiled):
    """Returns how many kernels XLA had to compile. Equal fusions share one, which it names."""
    steps = fusions(computations(compiled.as_text()))
    shared = [re.search(r'deduplicated_name="(.*?)"', step.attributes) for step in steps]
    return shared.count(None) + len({name[1] for name in shared if name})


def slow_to_autotune(compiled):
    """Returns the reductions that XLA can tile, and whose terms far outnumber what they read.

    On a card, the autotuner can take minutes to compile each of them.
    """
    program = computations(compiled.as_text())
    found = []
    for fusion in fusions(program):
        steps = {step.name: step for step in program[fusion.callee("calls")]}
        if any(step.operation == "reverse" for step in steps.values()):
            continue
        read = [size for x in steps.values() if x.operation == "parameter" for size in x.arrays]
        for step in steps.values():
            if step.operation == "reduce" and len(step.arrays) == 1:
                terms = steps[step.operands[0]]
                if terms.arrays[0] >= max(MOST_TILED, 16 * max(read, default=0)):
                    found.append(f"{terms.shape} {step.attributes}")
    return found


def scratch(compiled):
    """Returns the bytes of a compiled program's temporary arrays."""
    return compiled.memory_analysis().temp_size_in_bytes
