"""What `jaxscreen-bench` and `python -m benchmarks` share: the flags, the run and its files."""

import argparse
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxscreen.bench import machine, page, plots, results, roofline, text
from jaxscreen.bench.harness import Options, failure_of
from jaxscreen.bench.progress import BAR, progress
from jaxscreen.bench.results import Row, Run

DTYPES = "float32", "float64"
_INTERRUPTED = 130  # the shell's status after Ctrl-C


class Job(NamedTuple):
    """A workload at one setting."""

    workload: str
    label: str  # for the progress bar, and for the row that records a failure
    rows: Callable[[Options], Iterable[Row]]
    options: Options


def positive(word: str) -> int:
    if int(word) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(word)


def arguments(
    name: str, description: str | None, workloads: Collection[str], default: str = "all"
) -> argparse.ArgumentParser:
    """Returns a parser of the flags that mean the same in both commands."""
    parser = argparse.ArgumentParser(prog=name, description=description)
    add = parser.add_argument
    add("workloads", nargs="*", help=f"any of {', '.join(workloads)}; default {default}")
    add("--output", type=Path, metavar="JSON", help="write the results to this file")
    add("--report", type=Path, metavar="HTML", help="write a page of tables and plots")
    add("--plot", type=Path, metavar="IMAGE", help="draw the times; needs the `plot` extra")
    add("--trace", type=Path, metavar="DIR", help="write a profiler trace of each row")
    add("--compare", type=Path, nargs="+", metavar="JSON", help="show saved runs, and run nothing")
    add("--no-peers", action="store_true", help="time jaxscreen alone")
    add("--size", type=positive, nargs="+", help="points per side, in place of the workload's")
    add("--batch", type=positive, nargs="+", help="members per batch, in place of the workload's")
    return parser


def parse(
    parser: argparse.ArgumentParser, argv: Sequence[str] | None, workloads: Collection[str]
) -> argparse.Namespace:
    """Returns the flags. A mistake in them ends the command before any work."""
    args = parser.parse_args(argv)
    if unknown := [name for name in args.workloads if name not in workloads]:
        parser.error(f"unknown workload {', '.join(unknown)}; choose from {', '.join(workloads)}")
    if args.plot and not find_spec("matplotlib"):
        parser.error("--plot needs matplotlib; install the `plot` extra")
    if args.plot and args.plot.suffix[1:].lower() not in ("", *plots.formats()):
        parser.error(f"--plot needs a file that ends in one of {', '.join(plots.formats())}")
    if args.compare and (args.output or args.trace):
        parser.error("--compare runs nothing, so it takes no --output or --trace")
    written = [path.resolve() for path in (args.output, args.report, args.plot) if path]
    read = {path.resolve() for path in args.compare or ()}
    if len(set(written) - read) < len(written):
        parser.error("--output, --report and --plot each need a file of their own")
    for path in filter(Path.is_dir, written):
        parser.error(f"{path} is a folder; give the name of a file")
    try:
        for folder in filter(None, [args.trace, *(path.parent for path in written)]):
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make a folder for the results ({error})")
    return args


def options_of(args: argparse.Namespace, **fields: Any) -> Options:
    return Options(trace=args.trace and str(args.trace), **fields)


def compare(parser: argparse.ArgumentParser, args: argparse.Namespace) -> int:
    """Shows the saved runs side by side."""
    try:
        runs = [results.load(path) for path in args.compare]
    except ValueError as error:
        parser.error(str(error))
    print(text.comparison(*runs))
    labelled = dict(zip(_labels(args.compare), runs, strict=True))
    try:
        if args.report:
            results.write(args.report, page.render(labelled))
        if args.plot:
            plots.draw(args.plot, labelled)
    except OSError as error:
        parser.error(f"cannot write the results ({error})")
    return 0


def _labels(paths: Sequence[Path]) -> list[str]:
    """Returns the shortest names that tell the files apart."""
    for labels in ([path.stem for path in paths], [str(path) for path in paths]):
        if len(set(labels)) == len(paths):
            return labels
    return [f"{path.stem} ({number})" for number, path in enumerate(paths, 1)]


def _rows_of(job: Job) -> Iterator[Row]:
    """Yields a job's rows. If it breaks, the last row says why, and the run goes on."""
    try:
        with jax.enable_x64(job.options.dtype == "float64"):
            yield from job.rows(job.options)
    except Exception as error:
        cure = "; install the `data` extra" if isinstance(error, ModuleNotFoundError) else ""
        yield {"name": job.label, "failed": failure_of(error) + cure}
    jax.clear_caches()


def _settings(args: argparse.Namespace, jobs: Sequence[Job]) -> dict[str, Any]:
    def used(field: str) -> list[Any]:
        return list(dict.fromkeys(getattr(job.options, field) for job in jobs))

    return {
        **{field: any(used(field)) for field in ("quick", "peers", "memory")},
        "dtype": ", ".join(used("dtype")),
        "size": args.size,
        "batch": args.batch,
        "precision": used("precision"),
        "devices": used("devices"),
    }


def run(parser: argparse.ArgumentParser, args: argparse.Namespace, jobs: Sequence[Job]) -> int:
    """Runs the jobs, and saves after every row. Returns 1 if a row failed."""
    content: Run = results.start(machine.environment(), _settings(args, jobs))
    rows = content["rows"]
    labelled = {args.output.stem if args.output else "jaxscreen": content}

    def save() -> None:
        try:
            if args.output:
                results.save(args.output, content)
            if args.report:
                results.write(args.report, page.render(labelled))
        except OSError as error:
            parser.error(f"cannot write the results ({error})")

    save()  # a file that cannot be written shows now, and not after the run
    print(text.describe(content["environment"]), flush=True)
    try:
        for job in BAR.track(jobs):
            progress(job.label)
            for row in _rows_of(job):
                row = results.plain(row | {"workload": job.workload})
                rows.append(row | roofline.place(row, rows))
                save()
                BAR.clear()
                print(text.line(rows[-1]), flush=True)
        content["finished"] = True
    except KeyboardInterrupt:
        BAR.clear()
        print(f"\nInterrupted after {len(rows)} rows.")
    save()
    print(f"\n{text.table(rows)}")
    if args.plot:
        plots.draw(args.plot, labelled)
    return int(any("failed" in row for row in rows)) if content["finished"] else _INTERRUPTED
