"""Run the benchmarks: `python -m benchmarks [workload ...]`."""

import argparse
import dataclasses
from importlib.util import find_spec
from pathlib import Path

import jax

from benchmarks import report
from benchmarks.harness import Options, progress
from benchmarks.workloads import WORKLOADS


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that all runs")
    parser.add_argument("--no-peers", action="store_true", help="time jaxscreen alone")
    parser.add_argument("--size", type=int, help="points per side, in place of the workload's")
    parser.add_argument("--batch", type=int, help="members per batch, in place of the workload's")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--output", type=Path, help="write the results to this JSON file")
    args = parser.parse_args(argv)
    if unknown := set(args.workloads) - set(WORKLOADS):
        parser.error(f"unknown workload {', '.join(unknown)}; choose from {', '.join(WORKLOADS)}")
    peers = not args.no_peers and all(map(find_spec, ("ot", "ott")))
    if not peers and not args.no_peers:
        progress("POT or OTT-JAX is missing, so jaxscreen runs alone; install the `peers` extra")
    options = Options(args.quick, peers, args.dtype, args.size, args.batch)

    print(report.environment())
    rows = []
    with jax.enable_x64(args.dtype == "float64"):
        for name in args.workloads or WORKLOADS:
            for row in WORKLOADS[name](options):
                rows.append(row | {"workload": name})
                print(report.line(row), flush=True)
                if args.output:
                    report.save(args.output, dataclasses.asdict(options), rows)


if __name__ == "__main__":
    main()
