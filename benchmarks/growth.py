"""Plot time against n from saved runs of the growth workloads: `python -m benchmarks.growth`."""

import argparse
import json
from collections import defaultdict
from pathlib import Path

from matplotlib.figure import Figure


def curves(paths: list[Path]) -> dict[str, dict[int, float]]:
    """For each kind of data, the seconds at each n."""
    found: dict[str, dict[int, float]] = defaultdict(dict)
    for path in paths:
        for row in json.loads(path.read_text())["rows"]:
            if row["workload"].endswith("_growth") and "failed" not in row:
                found[row["kind"]][row["n"]] = row["seconds"]
    return found


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+", help="files from `benchmarks --output`")
    parser.add_argument("--output", type=Path, default=Path("out/growth.png"))
    args = parser.parse_args(argv)
    found = curves(args.runs)
    if not found:
        parser.error("these runs have no row of colour_growth, patch_growth or token_growth")

    figure = Figure(figsize=(7, 4.4), layout="constrained")
    panel = figure.subplots()
    for kind, seconds in found.items():
        panel.loglog(*zip(*sorted(seconds.items()), strict=True), "o-", label=kind)
    sizes = sorted(set().union(*found.values()))
    lowest = min(min(seconds.values()) for seconds in found.values())
    square = [lowest / 2 * (n / sizes[0]) ** 2 for n in sizes]
    panel.loglog(sizes, square, ":", color="grey", label="slope of n²")
    panel.set_xticks(sizes[::2], [f"{n:,}" for n in sizes[::2]])
    panel.set_xticks([], minor=True)
    panel.set(xlabel="points a side, n", ylabel="seconds")
    panel.grid(alpha=0.3)
    panel.legend()
    args.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output, dpi=90)


if __name__ == "__main__":
    main()
