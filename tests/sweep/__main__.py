"""Run about `count` drawn problems from seed `first` on, and count the outcomes."""

import argparse
import collections
import sys
import time

import jax

from tests.sweep.trials import KINDS, run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("--only", nargs="+", default=[""], help="beginnings of the kinds to run")
    parser.add_argument("--float64", action="store_true")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", args.float64)
    rounds = -(-args.count // sum(often for *_, often in KINDS.values()))
    start = time.monotonic()
    outcomes = collections.defaultdict(collections.Counter)
    for kind, (group, _, often) in KINDS.items():
        for seed in range(
            args.first, args.first + rounds * often * kind.startswith(tuple(args.only))
        ):
            outcome = run(kind, seed)
            outcomes[group][outcome.split(":")[0]] += 1
            if outcome.startswith("WRONG"):
                print(f"run({kind!r}, {seed}): {outcome}", flush=True)
        jax.clear_caches()
        print(f"{kind}: done after {time.monotonic() - start:.0f} s", file=sys.stderr, flush=True)
    for group, counts in outcomes.items():
        if counts:
            print(f"{group}: {dict(counts)}")
    print(sum(counts.total() for counts in outcomes.values()), "problems")


if __name__ == "__main__":
    main()
