"""Measure optimal transport on whichever device JAX has: time, memory, error and a roofline."""

import sys

import jax

from jaxscreen.bench import command, suite
from jaxscreen.bench.precision import PRECISIONS


def main(argv: list[str] | None = None) -> int:
    """Runs `jaxscreen-bench`, and returns its exit status."""
    parser = command.arguments("jaxscreen-bench", __doc__, suite.WORKLOADS)
    add = parser.add_argument
    add("--quick", action="store_true", help="one small row for each workload")
    add("--dtype", choices=command.DTYPES, nargs="+", help="the types to compute in")
    add("--precision", choices=PRECISIONS, nargs="+", help="the precisions of matrix products")
    add("--devices", type=command.positive, nargs="+", help="numbers of devices to shard over")
    args = command.parse(parser, argv, suite.WORKLOADS)
    if args.compare:
        return command.compare(parser, args)
    if args.devices and max(args.devices) > jax.local_device_count():
        parser.error(
            f"--devices asks for {max(args.devices)}, and JAX has {jax.local_device_count()}. "
            f"To emulate them on a CPU, set JAX_NUM_CPU_DEVICES={max(args.devices)}"
        )
    axes = {axis: getattr(args, axis) for axis in suite.AXES if getattr(args, axis)}
    options = command.options_of(args, quick=args.quick, peers=not args.no_peers)
    return command.run(parser, args, suite.jobs(args.workloads, options, axes))


if __name__ == "__main__":
    sys.exit(main())
