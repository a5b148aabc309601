"""What `jaxscreen-bench` prints on a terminal and into a pipe. The workloads here are stubs."""

import io
import json
import os
import sys
from pathlib import Path

import pytest

from jaxscreen.bench import command, machine, progress, results, suite, text
from jaxscreen.bench.__main__ import main
from jaxscreen.bench.harness import Options

pytestmark = pytest.mark.quick

RELEASED = Path(__file__).parents[1] / "benchmark_format_1.json"
RIGHT = {"name": "a right row", "seconds": 1.0, "error": 0.0, "limit": 1.0}
WRONG = RIGHT | {"name": "a wrong row", "error": 2.0}
FAILED = {"name": "a failed row", "failed": "no memory"}
FINDING = {"name": "a finding", "field": "stored", "measured": "above 8", "agrees": False}


class Stream(io.TextIOWrapper):
    """Standard output and error together, as a terminal or `2>&1` joins them. It is ASCII only."""

    def __init__(self, terminal):
        super().__init__(io.BytesIO(), encoding="ascii", newline="\n", write_through=True)
        self.terminal = terminal

    def isatty(self):
        return self.terminal

    def text(self):
        return self.buffer.getvalue().decode()


@pytest.fixture
def printed(monkeypatch, tmp_path):
    """Returns a function that runs the command on some rows, and returns all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command.jax, "clear_caches", lambda: None)  # other tests reuse programs

    def run(rows, *flags, terminal=False, status=0):
        def stub(options):
            for row in rows:
                if row is KeyboardInterrupt:
                    raise row
                progress.progress(row["name"])  # as a real workload does
                yield row

        stream = Stream(terminal)
        with monkeypatch.context() as patch:
            patch.setattr(suite, "jobs", lambda *_: [command.Job("stub", "stub", stub, Options())])
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream)
            assert main(list(flags)) == status
        return stream.text()

    return run


def test_a_run_ends_with_its_verdict_and_its_files(printed):
    rows = [
        RIGHT | {"ratios": {"POT": 4.0}},
        RIGHT | {"ratios": {"POT": 0.5}},
        WRONG | {"precision": "bfloat16", "ratios": {"POT": 9.0}},
        FINDING,
    ]
    output = printed(rows, "--output", "a.json", "--report", "a.html", "--trace", "unused")
    assert output.splitlines()[-6:] == [
        "Verdict: every row ran, and none is wrong at full precision.",
        "3 rows: 2 right; 1 wrong at a lower precision, as is usual.",
        "Against POT: jaxscreen is faster in 1 of 2 rows, at 0.5x to 4x the speed.",
        "The profile suits this device in 0 of 1 field, does not in 1, and is undecided in 0.",
        "Wrote a.json",
        "Wrote a.html",
    ]
    assert printed([], "--compare", "a.json", "--report", "b.html").endswith("\nWrote b.html\n")


@pytest.mark.parametrize(
    ("rows", "status", "verdict"),
    [
        ([RIGHT, WRONG], 0, "1 row gave a WRONG answer at full precision"),
        ([FAILED, FAILED], 1, "2 rows FAILED"),
        ([FAILED, KeyboardInterrupt], 130, "the run was interrupted, and 1 row FAILED"),
        ([KeyboardInterrupt], 130, "the run was interrupted"),
    ],
)
def test_the_verdict_says_what_went_wrong(printed, rows, status, verdict):
    output = printed(rows, status=status)
    assert f"\nVerdict: {verdict}.\n" in output
    assert output.splitlines()[-1].startswith("No file was written")


def test_it_counts_the_cores_that_it_may_use(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {5}, raising=False)
    assert "; 1 core of " in text.describe(machine.environment())
    monkeypatch.delattr(os, "sched_getaffinity")
    assert "; 64 cores of " in text.describe(machine.environment())


@pytest.mark.parametrize(
    ("share", "bound", "reason"),
    [(1.5, "bandwidth", "cache"), (1.5, "arithmetic", "device's peak"), (1.004, "bandwidth", "")],
)
def test_a_share_above_the_roof_is_explained_wherever_it_shows(printed, share, bound, reason):
    row = RIGHT | {"throughput": 1.0, "roof_share": share, "bound": bound}
    output = printed([row], "--report", "a.html", terminal=True)
    report = Path("a.html").read_text("utf-8")
    assert output.count("above the roof") == (2 if reason else 0)  # its line, and the table
    assert report.count("above the roof") == (3 if reason else 0)  # summary, plot and table
    assert reason in output


def test_a_pipe_gets_each_row_once_and_no_bar(printed):
    output = printed([RIGHT, WRONG, FAILED], status=1)
    assert [output.count(row["name"]) for row in (RIGHT, WRONG, FAILED)] == [1, 1, 1]
    assert "[1/1] stub\n" in output and "\r" not in output


def test_a_terminal_gets_a_bar_and_a_table(printed):
    output = printed([RIGHT], terminal=True)
    assert "\r0/1 jobs |" in output and "\n| a right row | 1 |" in output


def test_an_ascii_locale_shows_other_characters_as_escapes(printed):
    undecoded = "Ω.json".encode().decode("ascii", "surrogateescape")  # as such a locale passes it
    output = printed([RIGHT | {"name": "256²"}], "--output", undecoded, "--report", "a.html")
    assert "256\\xb2\n" in output and "Wrote \\u03a9.json\n" in output
    assert results.load(Path(undecoded))["rows"][0]["name"] == "256²"
    assert "<th>Ω</th>" in Path("a.html").read_text("utf-8")
    assert "256\\xb2\n" in printed([], "--compare", undecoded)


def test_names_from_a_file_cannot_control_a_terminal(printed):
    name = "a\x1b[2J\x07\r\nb\x9b\u202e"
    run = json.loads(RELEASED.read_bytes())
    run["environment"] |= {"device": name, "processor": name, "versions": {name: name}}
    run["options"]["dtype"] = name
    run["rows"] = [RIGHT | {"name": name}, FINDING | {"field": name, "measured": name}]
    results.save(Path("a.json"), run)
    output = printed([], "--compare", "a.json", terminal=True)
    assert output.count(r"a\x1b[2J\x07\r\nb\x9b\u202e") == 8
    assert output.replace("\n", "").isprintable() and output.count("\n") == 4
    assert text.printable(name + "Ω").endswith(r"\x9b\u202eΩ")
