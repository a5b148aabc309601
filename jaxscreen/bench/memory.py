"""Peak memory, of one call and of the process."""

import sys
from collections.abc import Callable
from typing import Any

import jax


def require(needed: float, available: float) -> None:
    """Raises if `needed` bytes leave the rest of the process less than a fifth of `available`."""
    if needed > 0.8 * available:
        raise MemoryError(f"it needs {needed / 2**30:.3g} GiB of {available / 2**30:.3g} GiB")


def compiled_mib(program: jax.stages.Compiled) -> float | None:
    """The inputs, scratch memory and outputs of a program on one device, if the compiler says."""
    found: Any = program.memory_analysis()
    if found is None:
        return None
    sizes = found.argument_size_in_bytes, found.temp_size_in_bytes, found.output_size_in_bytes
    return sum(sizes) / 2**20


def program_mib(call: Callable[[], Any]) -> float | None:
    """The inputs, scratch memory and new outputs of `call`, compiled as one program."""
    traced = jax.make_jaxpr(call)()

    def run(inputs: list[jax.Array]) -> list[jax.Array]:
        outputs = jax.core.eval_jaxpr(traced.jaxpr, inputs)
        return [x for x in outputs if not any(x is given for given in inputs)]

    return compiled_mib(jax.jit(run).lower(list(traced.consts)).compile())


def process_peak_gib() -> float:
    """The most that the device, or else the process, has held; compilation included."""
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"] / 2**30
    import resource

    unit = 2**30 if sys.platform == "darwin" else 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
