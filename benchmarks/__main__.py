"""Time jaxscreen on whichever device JAX has, beside POT and OTT-JAX if they are installed."""

import argparse
import dataclasses
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax

from benchmarks import report
from benchmarks.harness import Options, failure_of, progress
from benchmarks.workloads import HEADLINE, WORKLOADS

QUICK = "a few workloads at full size and without peers; or those that are named, at small sizes"


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; default all")
    add("--quick", action="store_true", help=QUICK)
    add("--no-peers", action="store_true", help="time jaxscreen alone")
    add("--size", type=positive, nargs="+", help="points per side, in place of the workload's")
    add("--batch", type=positive, nargs="+", help="members per batch, in place of the workload's")
    add("--dtype", choices=["float32", "float64"], default="float32")
    add("--output", type=Path, help="write the results to this JSON file")
    add("--plot", type=Path, help="draw the times to this image file")
    add("--compare", type=Path, nargs=2, metavar="JSON", help="compare two files, and run nothing")
    return parser


def rows_of(name: str, options: Options) -> Iterator[dict[str, Any]]:
    """A workload's rows. If it breaks, the last row says why, and the run goes on."""
    try:
        yield from WORKLOADS[name](options)
    except Exception as error:
        cure = "; install the `data` extra" if isinstance(error, ModuleNotFoundError) else ""
        yield {"name": name, "failed": failure_of(error) + cure}
    jax.clear_caches()


def measure(args: argparse.Namespace) -> list[dict[str, Any]]:
    missing = [
        name for name, module in (("POT", "ot"), ("OTT-JAX", "ott")) if not find_spec(module)
    ]
    headline = args.quick and not args.workloads
    with_peers = not (args.no_peers or headline)
    if missing and with_peers:
        progress(f"running without {' and '.join(missing)}; install the `peers` extra to compare")
    small, raced = args.quick and not headline, with_peers and "POT" not in missing
    base = Options(small, raced, args.dtype, memory=not headline)
    settings = dataclasses.asdict(base) | {"size": args.size, "batch": args.batch}
    jobs = [
        (name, dataclasses.replace(base, size=size, batch=batch))
        for name in args.workloads or (HEADLINE if headline else WORKLOADS)
        for size in args.size or [None]
        for batch in args.batch or [None]
    ]
    print(report.describe(report.environment()))
    rows = []
    with jax.enable_x64(args.dtype == "float64"):
        for number, (name, options) in enumerate(jobs, 1):
            progress(f"[{number}/{len(jobs)}] {name}")
            for row in rows_of(name, options):
                rows.append(row | {"workload": name})
                print(report.line(row), flush=True)
                if args.output:
                    report.save(args.output, settings, rows)
    return rows


def main(argv: list[str] | None = None) -> int:
    parser = arguments()
    args = parser.parse_args(argv)
    if unknown := set(args.workloads) - set(WORKLOADS):
        parser.error(f"unknown workload {', '.join(unknown)}; choose from {', '.join(WORKLOADS)}")
    if args.plot and not find_spec("matplotlib"):
        parser.error("--plot needs matplotlib; install the `plot` extra")
    if args.compare:
        try:
            first, second = map(report.load, args.compare)
        except ValueError as error:
            parser.error(str(error))
        print(report.comparison(first, second))
        runs = {"first": first["rows"], "second": second["rows"]}
    else:
        runs = {"jaxscreen": measure(args)}
        print(f"\n{report.table(runs['jaxscreen'])}")
    if args.plot:
        from benchmarks.plots import draw

        draw(args.plot, runs)
    return int(any("failed" in row for row in runs.get("jaxscreen", ())))


if __name__ == "__main__":
    sys.exit(main())
