"""The figures of docs/choosing.md.

`python -m benchmarks.choosing` plots error against time for every solver, on colours.
With `--dimensions` it prints the errors of the approximations in 3, 48 and 784 dimensions.
"""

import argparse
import functools
import statistics
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxscreen as js
from benchmarks import data
from jaxscreen.bench.harness import clock
from jaxscreen.bench.reference import squared_distances

EPSILONS = (1e-1, 1e-2, 1e-3)


def settings(n):
    """For each solver, the values of the option that trades time for accuracy."""
    key = jax.random.key(0)
    sketch = functools.partial(js.spar_sink, key=key, sampling="importance")
    return {
        "sinkhorn": (js.sinkhorn, "tol", (1e-1, 1e-2, 1e-3, 1e-4)),
        "greenkhorn": (js.greenkhorn, "tol", (1e-1,)),
        "screenkhorn": (functools.partial(js.screenkhorn, method="scaling"), "budget", (0.1, 0.5)),
        "spar_sink": (sketch, "samples", (16 * n, 64 * n)),
        "spar_sink adaptive": (
            functools.partial(sketch, sampling="adaptive"),
            "samples",
            (32 * n,),
        ),
        "nys_sink": (functools.partial(js.nys_sink, key=key), "rank", (30, 120)),
        "low_rank": (
            lambda cost, epsilon, rank: js.low_rank(cost, key=key, rank=rank),
            "rank",
            (10, 50),
        ),
    }


def measure(solve, exact):
    sol, first = clock(solve)
    seconds = statistics.median(
        clock(solve)[1] for _ in range(3 if first < 1 or sol.n_iter < 5 else 1)
    )
    return seconds, abs(float(sol.transport_cost) / exact - 1), js.Status(int(sol.status))


def approximations(n):
    """Each approximation, at the most accurate of the settings that the plot tries."""
    return {
        name: functools.partial(solver, **{option: values[-1]})
        for name, (solver, option, values) in settings(n).items()
        if name not in ("sinkhorn", "greenkhorn")
    }


def describe(sol, exact):
    """The relative error of the transport cost, with the status if the solve failed."""
    error = f"{100 * abs(float(sol.transport_cost) / exact - 1):.3g}%"
    status = js.Status(int(sol.status))
    return f"{error}, {status.name}" if status > js.Status.APPROXIMATE else error


def print_errors_by_dimension(n):
    """Prints a table of errors, beside that of the independent plan, which ignores the cost."""
    solvers = approximations(n)
    clouds = {"colours": data.colours(n), "patches": data.patches(n), "MNIST": data.digits(n)}
    print("data", "epsilon", *solvers, "independent plan", sep=" | ")
    for name, points in clouds.items():
        x, y = data.unit_scale(*points)
        cloud = js.PointCloud(jnp.asarray(x), jnp.asarray(y))
        mean_cost = np.mean(squared_distances(x, y))
        for epsilon in EPSILONS:
            exact = float(js.sinkhorn(cloud, epsilon=epsilon, tol=1e-5).transport_cost)
            with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
                errors = [describe(f(cloud, epsilon=epsilon), exact) for f in solvers.values()]
            errors.append(f"{100 * (mean_cost / exact - 1):.3g}%")
            print(f"{name}, {x.shape[1]}-D", epsilon, *errors, sep=" | ", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4000, help="points per side")
    parser.add_argument("--dimensions", action="store_true", help="print errors, and plot nothing")
    parser.add_argument("--output", type=Path, default=Path("out/choosing.png"))
    args = parser.parse_args(argv)
    if args.dimensions:
        print_errors_by_dimension(args.size)
        return

    cloud = js.PointCloud(*map(jnp.asarray, data.unit_scale(*data.colours(args.size))))
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    panels = figure.subplots(1, len(EPSILONS), sharex=True, sharey=True)
    for panel, epsilon in zip(panels, EPSILONS, strict=True):
        exact = float(js.sinkhorn(cloud, epsilon=epsilon, tol=3e-6).transport_cost)
        for name, (solver, option, values) in settings(args.size).items():
            runs = [
                measure(functools.partial(solver, cloud, epsilon=epsilon, **{option: v}), exact)
                for v in values
            ]
            points = [(seconds, min(max(error, 1e-6), 10)) for seconds, error, _ in runs]
            (line,) = panel.loglog(*zip(*points, strict=True), "o-", label=name)
            for value, point, (seconds, error, status) in zip(values, points, runs, strict=True):
                print(f"epsilon {epsilon:g}  {name:19}{option} {value:<8g}", end="")
                print(f"{seconds:8.3f} s  error {error:.1e}  {status.name}", flush=True)
                if status > js.Status.APPROXIMATE:
                    panel.plot(*point, "x", color=line.get_color(), markersize=13)
        panel.set(title=f"epsilon = {epsilon:g} of the largest cost", xlabel="seconds")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("relative error of the transport cost")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    args.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output, dpi=80)


if __name__ == "__main__":
    main()
