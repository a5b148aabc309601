"""Race jaxscreen against POT and OTT-JAX, if they are installed, on whichever device JAX has."""

import argparse
import dataclasses
import sys
from importlib.util import find_spec

from benchmarks.workloads import HEADLINE, WORKLOADS
from jaxscreen.bench import command
from jaxscreen.bench.progress import notice

QUICK = "a few workloads at full size and without peers; or those that are named, at small sizes"
NO_MEMORY = "leave out peak memory, for which each program is compiled again"


def jobs(args: argparse.Namespace) -> list[command.Job]:
    missing = [
        name for name, module in (("POT", "ot"), ("OTT-JAX", "ott")) if not find_spec(module)
    ]
    headline = args.quick and not args.workloads
    with_peers = not (args.no_peers or headline)
    if missing and with_peers:
        notice(f"running without {' and '.join(missing)}; install the `peers` extra to compare")
    base = command.options_of(
        args,
        quick=args.quick and not headline,
        peers=with_peers and "POT" not in missing,
        dtype=args.dtype,
        memory=not (args.no_memory or headline),
    )
    return [
        command.Job(name, name, WORKLOADS[name], dataclasses.replace(base, size=size, batch=batch))
        for name in args.workloads or (HEADLINE if headline else WORKLOADS)
        for size in args.size or [None]
        for batch in args.batch or [None]
    ]


def main(argv: list[str] | None = None) -> int:
    parser = command.arguments("python -m benchmarks", __doc__, WORKLOADS)
    parser.add_argument("--quick", action="store_true", help=QUICK)
    parser.add_argument("--no-memory", action="store_true", help=NO_MEMORY)
    parser.add_argument("--dtype", choices=command.DTYPES, default="float32")
    args = command.parse(parser, argv, WORKLOADS)
    return command.compare(parser, args) if args.compare else command.run(parser, args, jobs(args))


if __name__ == "__main__":
    sys.exit(main())
