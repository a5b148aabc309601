"""Give one photograph the colours of another with each solver: `python -m benchmarks.demo`."""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import jaxscreen as js
from benchmarks import data
from benchmarks.harness import clock

SOLVERS = {
    "sinkhorn": js.sinkhorn,
    "screenkhorn": js.screenkhorn,
    "spar_sink": functools.partial(js.spar_sink, key=jax.random.key(0)),
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, default=2000, help="sampled from each photograph")
    parser.add_argument("--epsilon", type=float, default=0.03)
    parser.add_argument("--output", type=Path, default=Path("out/demo.png"))
    args = parser.parse_args(argv)

    if not jax.config.jax_compilation_cache_dir:  # so that a second run compiles nothing
        jax.config.update("jax_compilation_cache_dir", str(args.output.parent / "compiled"))
    source, target = data.photographs()
    x, y = data.colours(args.pixels)
    nearest = KDTree(x).query(source)[1]
    pictures = {"source": source, "colours to take": target}
    print(f"{'solver':12}{'first call':>12}{'time':>10}{'cost':>9}{'marginal error':>16}  status")
    for name, solver in SOLVERS.items():
        solve = functools.partial(solver, js.PointCloud(x, y), epsilon=args.epsilon)
        (_, first), (sol, seconds) = clock(solve), clock(solve)
        print(
            f"{name:12}{first:10.1f} s{1e3 * seconds:7.0f} ms{sol.transport_cost:9.4f}"
            f"{sol.marginal_error:16.1e}  {js.Status(int(sol.status)).name}"
        )
        moved = np.asarray(sol.plan.project(y)) - x
        pictures[f"{name}, marginal error {sol.marginal_error:.0e}"] = source + moved[nearest]

    figure = Figure(figsize=(13, 6), layout="constrained")
    for place, (title, picture) in zip((1, 2, 4, 5, 6), pictures.items(), strict=True):
        axes = figure.add_subplot(2, 3, place, title=title)
        axes.imshow(np.clip(picture, 0, 1))
        axes.set_axis_off()
    args.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output, dpi=90)
    print(f"saved {args.output}")


if __name__ == "__main__":
    main()
