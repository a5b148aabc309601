"""Run about `count` drawn problems from seed `first` on, and count the outcomes."""

import argparse
import collections
import sys
import time

import jax

import jaxscreen as js
from tests.sweep.kinds import KINDS, run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("--only", nargs="+", default=[""], help="beginnings of the kinds to run")
    parser.add_argument(
        "--part", type=int, nargs=2, default=[0, 1], help="K N: every Nth kind, from the Kth on"
    )
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--tuned-for", choices=["cpu", "gpu", "tpu"], default="cpu")
    args = parser.parse_args()
    with js.tuned_for(args.tuned_for):
        sweep(args)


def sweep(args):
    jax.config.update("jax_enable_x64", args.float64)
    rounds = -(-args.count // sum(often for *_, often in KINDS.values()))
    outcomes = collections.defaultdict(collections.Counter)
    for kind, (group, _, often) in list(KINDS.items())[args.part[0] :: args.part[1]]:
        if not kind.startswith(tuple(args.only)):
            continue
        start = time.monotonic()
        for seed in range(args.first, args.first + rounds * often):
            outcome = run(kind, seed)
            outcomes[group][outcome.split(":")[0]] += 1
            if outcome.startswith("WRONG"):
                print(f"run({kind!r}, {seed}): {outcome}", flush=True)
        jax.clear_caches()
        seconds = time.monotonic() - start
        print(f"{kind}: {seconds:.0f} s; so far {dict(outcomes[group])}", file=sys.stderr)
    for group, counts in outcomes.items():
        print(f"{group}: {dict(counts)}")
    print(sum(counts.total() for counts in outcomes.values()), "problems")


if __name__ == "__main__":
    main()
