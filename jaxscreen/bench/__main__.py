"""Measure optimal transport on whichever device JAX has: time, memory, error and a roofline."""

import argparse
import sys
from typing import Any

import jax

from jaxscreen.bench import command, suite
from jaxscreen.bench.crossovers.fields import measurable
from jaxscreen.bench.precision import PRECISIONS


def _jobs(args: argparse.Namespace, axes: dict[str, list[Any]]) -> list[command.Job]:
    options = command.options_of(args, quick=args.quick, peers=not args.no_peers)
    if suite.CROSSOVERS not in args.workloads:
        return suite.jobs(args.workloads, options, axes)
    others = [name for name in args.workloads if name != suite.CROSSOVERS]
    first = suite.jobs(others, options, axes) if others else []
    return first + suite.crossovers(options, args.field or ())


def main(argv: list[str] | None = None) -> int:
    """Runs `jaxscreen-bench`, and returns its exit status."""
    parser = command.arguments("jaxscreen-bench", __doc__, suite.NAMES, "all but crossovers")
    add = parser.add_argument
    add("--quick", action="store_true", help="one small row for each workload")
    add("--dtype", choices=command.DTYPES, nargs="+", help="the types to compute in")
    add("--precision", choices=PRECISIONS, nargs="+", help="the precisions of matrix products")
    add("--devices", type=command.positive, nargs="+", help="numbers of devices to shard over")
    add("--field", choices=measurable(), nargs="+", help="what `crossovers` measures; default all")
    args = command.parse(parser, argv, suite.NAMES)
    if args.compare:
        return command.compare(parser, args)
    if args.devices and max(args.devices) > jax.local_device_count():
        parser.error(
            f"--devices asks for {max(args.devices)}, and JAX has {jax.local_device_count()}. "
            f"To emulate them on a CPU, set JAX_NUM_CPU_DEVICES={max(args.devices)}"
        )
    if args.field and suite.CROSSOVERS not in args.workloads:
        parser.error("--field belongs to the workload `crossovers`")
    axes = {axis: getattr(args, axis) for axis in suite.AXES if getattr(args, axis)}
    if axes and set(args.workloads) == {suite.CROSSOVERS}:
        parser.error(f"`crossovers` chooses its own settings, so it takes no --{next(iter(axes))}")
    return command.run(parser, args, _jobs(args, axes))


if __name__ == "__main__":
    sys.exit(main())
