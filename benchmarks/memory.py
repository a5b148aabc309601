"""Peak memory, of one call and of the process."""

import sys
from collections.abc import Callable
from typing import Any

import jax


def program_mib(call: Callable[[], Any]) -> float | None:
    """The inputs, scratch memory and new outputs of `call`, compiled as one program."""
    traced = jax.make_jaxpr(call)()

    def run(inputs: list[jax.Array]) -> list[jax.Array]:
        outputs = jax.core.eval_jaxpr(traced.jaxpr, inputs)
        return [x for x in outputs if not any(x is given for given in inputs)]

    found = jax.jit(run).lower(list(traced.consts)).compile().memory_analysis()
    if found is None:
        return None
    sizes = found.argument_size_in_bytes, found.temp_size_in_bytes, found.output_size_in_bytes
    return sum(sizes) / 2**20


def process_peak_gib() -> float:
    """The most that the device, or else the process, has held; compilation included."""
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"] / 2**30
    import resource

    unit = 2**30 if sys.platform == "darwin" else 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
