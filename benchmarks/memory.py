"""Peak memory, as `jaxscreen-bench` measures it."""

from jaxscreen.bench.memory import process_peak_gib, program_mib

__all__ = ["process_peak_gib", "program_mib"]
