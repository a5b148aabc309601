"""What a new user meets first: compilation, mixed sizes, and the overhead of a call."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec

from benchmarks import first_call
from jaxscreen.bench.harness import summary
from jaxscreen.bench.progress import progress

OTHERS = (
    "barycenter",
    "grid",
    "Screenkhorn scaling",
    "Screenkhorn lbfgsb",
    "Spar-Sink",
    "low rank",
    "wasserstein",
)


def fresh(case, n):
    """The measurements of one process, which may use no compilation cache."""
    progress(f"{case}, n = {n}")
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-P", first_call.__file__, case, str(n)]
    return json.loads(
        subprocess.run(command, env=environment, check=True, capture_output=True).stdout
    )


def against_ott(options, name, case, n, clock, turns=3):
    """A row whose ratio is OTT-JAX's median time over ours, taken in alternation."""
    cases = [case, f"OTT {case}"] if options.peers and find_spec("ott") else [case]
    runs = [[fresh(each, n) for each in cases] for _ in range(1 if options.quick else turns)]
    ours, *theirs = (summary([run[clock] for run in side]) for side in zip(*runs, strict=True))
    row = {
        "name": name,
        **ours,
        "notes": {"solver programs": runs[0][0]["solver programs"]} if case == "loop" else {},
    }
    if theirs:
        row |= {
            "best_peer": {"name": "OTT-JAX", **theirs[0]},
            "ratio": theirs[0]["seconds"] / ours["seconds"],
        }
    return row


def run(options):
    n, count = options.points(200, 200), options.members(60, 4)
    yield against_ott(
        options,
        f"first sinkhorn, n = {n}, processor time",
        "sinkhorn",
        n,
        "processor seconds",
    )
    yield against_ott(
        options,
        f"first sinkhorn inside jit, n = {n}, processor time",
        "sinkhorn in jit",
        n,
        "processor seconds",
    )
    yield against_ott(
        options,
        f"first gradient of the divergence, n = {n}, processor time",
        "gradient",
        n,
        "processor seconds",
    )
    yield against_ott(
        options,
        f"a loop over {count} problems of mixed sizes",
        "loop",
        count,
        "seconds",
        turns=1,
    )
    warm = fresh("warm sinkhorn", 8)["seconds"]
    yield {"name": "a warm plain call, n = 8", "seconds": warm}
    if options.quick:
        return
    for case in OTHERS:
        found = fresh(case, n)
        yield {
            "name": f"first call, {case}",
            "seconds": found["seconds"],
            "notes": {"processor seconds": found["processor seconds"]},
        }
    closed, passed = (
        fresh(case, 30_000)["seconds"] for case in ("y closed over", "y as an argument")
    )
    name = "compiling the divergence's gradient, n = 30000, y closed over"
    yield {
        "name": name,
        "seconds": closed,
        "notes": {"with y as an argument": passed},
    }
