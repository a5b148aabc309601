"""What `jaxscreen-bench` and `python -m benchmarks` share: the flags, the run and its files."""

import argparse
import contextlib
import os
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxscreen.bench import machine, page, plots, results, roofline, text, verdict
from jaxscreen.bench.harness import Options, failure_of
from jaxscreen.bench.progress import job_counter, show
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
        parser.error(text.printable(str(error)))
    show(text.comparison(*runs))
    labelled = dict(zip(_labels(args.compare), runs, strict=True))
    with _writing(parser):
        if args.report:
            results.write(args.report, page.render(labelled))
        picture = plots.draw(args.plot, labelled) if args.plot else None
    _show_written([args.report, picture])
    return 0


@contextlib.contextmanager
def _writing(parser: argparse.ArgumentParser) -> Iterator[None]:
    """Ends the command with a message if a file cannot be written."""
    try:
        yield
    except OSError as error:
        parser.error(f"cannot write the results ({error})")


def _show_written(paths: Sequence[Path | None]) -> None:
    for path in filter(None, paths):
        show(f"Wrote {text.printable(_readable(path))}")


def _readable(name: Path | str) -> str:
    """Returns a file's name as text. An ASCII locale leaves its other bytes undecoded."""
    return os.fsencode(name).decode("utf-8", "replace")


def _labels(paths: Sequence[Path]) -> list[str]:
    """Returns the shortest names that tell the files apart."""
    stems = [_readable(path.stem) for path in paths]
    for labels in (stems, [_readable(path) for path in paths]):
        if len(set(labels)) == len(paths):
            return labels
    return [f"{stem} ({number})" for number, stem in enumerate(stems, 1)]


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


def _measure(jobs: Sequence[Job], rows: list[Row], save: Callable[[], None]) -> None:
    """Runs the jobs. Each row is added to `rows`, saved and printed as soon as it is finished."""
    with job_counter(len(jobs)) as start:
        for done, job in enumerate(jobs):
            start(done, job.label)
            for row in _rows_of(job):
                row = results.plain(row | {"workload": job.workload})
                rows.append(row | roofline.place(row, rows))
                save()
                show(text.line(rows[-1]))


def _show_verdict(content: Run) -> None:
    """Prints the verdict. A terminal first gets the rows again as a table; a pipe has them once."""
    if sys.stdout.isatty():
        show(f"\n{text.table(content['rows'])}")
    show("\n" + "\n".join(verdict.lines(content)))


def run(parser: argparse.ArgumentParser, args: argparse.Namespace, jobs: Sequence[Job]) -> int:
    """Runs the jobs, and ends with a verdict and the names of the files that it wrote.

    Returns the exit status: 130 after Ctrl-C, 1 if a row failed, and otherwise 0.
    """
    content: Run = results.start(machine.environment(), _settings(args, jobs))
    labelled = {_readable(args.output.stem) if args.output else "jaxscreen": content}

    def save() -> None:
        with _writing(parser):
            if args.output:
                results.save(args.output, content)
            if args.report:
                results.write(args.report, page.render(labelled))

    save()  # a file that cannot be written shows now, and not after the run
    show(text.describe(content["environment"]))
    with contextlib.suppress(KeyboardInterrupt):
        _measure(jobs, content["rows"], save)
        content["finished"] = True
    save()
    _show_verdict(content)

    with _writing(parser):
        picture = plots.draw(args.plot, labelled) if args.plot else None
    traces = args.trace if args.trace and any(args.trace.iterdir()) else None
    written = [args.output, args.report, picture, traces]
    _show_written(written)
    if not any(written):
        show("No file was written. To keep the results, give --output or --report.")

    if not content["finished"]:
        return _INTERRUPTED
    return int(any("failed" in row for row in content["rows"]))
