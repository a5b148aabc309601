"""The harness of `jaxscreen-bench`, which the workloads here use too."""

from jaxscreen.bench.harness import Options, Peer, clock, failure_of, race, summary
from jaxscreen.bench.progress import progress

__all__ = ["Options", "Peer", "clock", "failure_of", "progress", "race", "summary"]
