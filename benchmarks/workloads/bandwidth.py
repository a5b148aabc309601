"""How fast each stored kernel is read, beside the device's own bandwidth."""

import dataclasses

import jax

from jaxscreen.bench import probes, sweeps
from jaxscreen.bench.case import measure


def operator_of(plan):
    """The operator that the loop sweeps with."""
    return jax.jit(lambda plan: plan.kernel.frozen().absorb(plan.at))(plan)


def run(options):
    probing = dataclasses.replace(options, size=None)
    for probe in (probes.bandwidth, probes.arithmetic):
        yield from (measure(case, probing) for case in probe(probing))
    for sweep in (sweeps.dense, sweeps.sparse, sweeps.low_rank, sweeps.grid):
        for case in sweep(options):
            row = measure(case, options)
            row["notes"]["GB/s"] = row["bytes"] / row["seconds"] / 1e9
            yield row
