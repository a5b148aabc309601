"""Workloads by name. Each takes `Options` and yields rows of results."""

from benchmarks.workloads import (
    accuracy,
    applications,
    bandwidth,
    batches,
    exact,
    first_calls,
    images,
    low_rank,
    scale,
    screenkhorn,
    sketch,
    streamed,
    unregularised,
)

WORKLOADS = {
    "bandwidth": bandwidth.run,
    "first": first_calls.run,
    "exact": exact.run,
    "screenkhorn": screenkhorn.run,
    "spar_sink": sketch.run,
    "batch": batches.clouds,
    "shared": batches.shared,
    "divergence": batches.divergence,
    "barycenters": images.barycenters,
    "wfr": applications.echo,
    "wda": applications.wda,
    "adaptation": applications.adaptation,
    "low_rank": low_rank.run,
    "baselines": low_rank.baselines,
    "streamed": streamed.sweep,
    "screened": streamed.screened,
    "scale": scale.run,
    "unregularised": unregularised.run,
    "accuracy": accuracy.run,
}
