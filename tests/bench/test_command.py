"""The command `jaxscreen-bench`: its flags, its files and its page."""

import json
import os
import re
import shutil
import subprocess
import tomllib
from html.parser import HTMLParser
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest

from jaxscreen.bench import results, suite
from jaxscreen.bench.__main__ import main

ROOT = Path(__file__).parents[2]
RELEASED = ROOT / "tests/benchmark_format_1.json"
LABEL = '</svg><script>alert("x")</script> & $\\no{$ Ω'


class Page(HTMLParser):
    """A page's elements, and its text by the element that holds it."""

    def __init__(self, source):
        super().__init__()
        self.elements, self.texts, self.open = [], [], []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        if tag != "meta":
            self.open.append(tag)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        self.texts.append((self.open[-1] if self.open else "", data))

    def text(self, tag):
        return "\n".join(data for holder, data in self.texts if holder == tag)

    def count(self, tag):
        return sum(name == tag for name, _ in self.elements)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One real run, and a copy from a device that is twice as fast and has awkward names."""
    folder = tmp_path_factory.mktemp("bench")
    flags = ["--output", folder / "a.json", "--report", folder / "a.html", "--trace", folder / "t"]
    assert main(["dense", "--quick", "--precision", "highest", "bfloat16", *map(str, flags)]) == 0
    run = results.load(folder / "a.json")
    run["environment"]["device"] = LABEL
    for row in run["rows"]:
        row |= {key: row[key] / 2 for key in ("least", "seconds", "most")}
    run["rows"] += [{"name": LABEL, "seconds": 1.0, "workload": LABEL, "notes": {LABEL: LABEL}}]
    results.save(folder / "b.json", run)
    return folder


def compare(folder, *files):
    report = folder / "both.html"
    flags = ["--report", report, "--plot", folder / "both.png"]
    assert main(["--compare", *map(str, [*files, *flags])]) == 0
    return report


@pytest.mark.quick
def test_the_installed_script_is_this_command():
    script = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["scripts"]
    assert EntryPoint("", script["jaxscreen-bench"], "").load() is main


@pytest.mark.quick
def test_a_run_has_a_page_and_a_trace_of_each_row(folder):
    run = results.load(folder / "a.json")
    page = Page((folder / "a.html").read_text("utf-8"))
    assert run["finished"] and not page.open and page.count("figure") == 2
    assert all(row["name"] in page.text("td") for row in run["rows"])
    assert page.text("td").count("WRONG") == 2
    assert len(re.findall(r"pairs/s: \d+% of what \w+ allows", page.text("td"))) == 1
    assert len(list(folder.glob("t/*/**/*.xplane.pb"))) == len(run["rows"]) == 7


@pytest.mark.quick
def test_runs_stand_side_by_side_with_their_names_as_text(folder, capsys):
    source = compare(folder, folder / "a.json", folder / "b.json", RELEASED).read_text("utf-8")
    printed = capsys.readouterr().out
    assert re.search(r"2\.00 +-  dense sweep, n = 128\n", printed)
    assert re.search(r"- +-  dense sweep, n = 128, bfloat16 precision \(error above", printed)
    page = Page(source)
    assert page.count("figure") == 4 and "colour, n = 200" in page.text("td")
    assert all(LABEL in page.text(tag) for tag in ("td", "h2", "text"))
    assert not page.count("script") and "url(" not in source and "@import" not in source
    assert not any(attributes.keys() & {"src", "href"} for _, attributes in page.elements)
    assert not re.search("target|missed", printed + source, re.IGNORECASE)


def test_a_browser_opens_the_page(folder):
    names = "chromium", "chromium-browser", "google-chrome"
    browser = next(filter(None, map(shutil.which, names)), None)
    if browser is None:
        pytest.skip("no Chromium on the PATH")
    flags = """--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom
        --disable-background-networking --disable-component-update""".split()  # noqa: SIM905
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    address = compare(folder, folder / "a.json", folder / "b.json").as_uri()
    command = [browser, *flags, f"--user-data-dir={folder / 'profile'}", address]
    page = Page(subprocess.run(command, capture_output=True, timeout=120).stdout.decode())
    assert LABEL in page.text("td") and page.count("circle") > 14 and not page.count("script")


def test_a_row_that_cannot_fit_fails_and_the_rest_go_on(tmp_path):
    output = tmp_path / "a.json"
    sizes = ["4000000", str(10**13), "128"]  # too large for the device, and for its inputs
    assert main(["dense", "--quick", "--size", *sizes, "--output", str(output)]) == 1
    *failed, last = (row for row in results.load(output)["rows"] if row["workload"] == "dense")
    assert [row["name"] for row in failed] == ["dense sweep, n = 4000000", f"dense, size {10**13}"]
    assert all(re.search("needs .* GiB", row["failed"]) for row in failed)
    assert results.is_timed_and_right(last)


def test_an_interrupted_run_keeps_its_rows(tmp_path, monkeypatch):
    output, report = tmp_path / "a.json", tmp_path / "a.html"

    def rows(workload, options):
        yield {"name": "the first row", "seconds": 1.0, "error": float("nan"), "limit": 1.0}
        assert len(results.load(output)["rows"]) == 1, "a kill at this point would lose nothing"
        raise KeyboardInterrupt

    monkeypatch.setattr(suite.Workload, "rows", rows)
    assert main(["--output", str(output), "--report", str(report)]) == 130
    run = results.load(output)
    assert not run["finished"] and [results.is_wrong(row) for row in run["rows"]] == [True]
    assert all(words in report.read_text("utf-8") for words in ("the first row", "did not finish"))
    assert sorted(tmp_path.iterdir()) == [report, output]


def changed(**fields):
    return json.dumps(json.loads(RELEASED.read_text()) | fields).encode()


NOT_RESULTS = {
    "empty": b"",
    "binary": b"\x89PNG\xff\x00",
    "nested": b"[" * 100_000,
    "cut short": RELEASED.read_bytes()[:500],
    "no environment": b'{"format": 1}',
    "rows": changed(rows={}),
    "row": changed(rows=[3]),
    "name": changed(rows=[{"name": ["a"]}]),
    "surrogate": changed(rows=[{"name": "\ud800"}]),
    "time as text": changed(rows=[{"name": "a", "seconds": "1"}]),
    "negative time": changed(rows=[{"name": "a", "seconds": -1}]),
    "no limit": changed(rows=[{"name": "a", "error": 1.0}]),
    "ratios": changed(rows=[{"name": "a", "ratios": {"b": None}}]),
    "finding": changed(rows=[{"name": "a", "field": "b", "measured": 1}]),
    "peer": changed(rows=[{"name": "a", "best_peer": 1}]),
}


@pytest.mark.parametrize("kind", NOT_RESULTS)
def test_a_file_that_holds_no_results_is_refused(tmp_path, capsys, kind):
    (bad := tmp_path / "bad.json").write_bytes(NOT_RESULTS[kind])
    with pytest.raises(SystemExit, match="2"):
        main(["--compare", str(RELEASED), str(bad)])
    assert "bad.json is not a file written by --output" in capsys.readouterr().err


def test_rows_without_times_still_compare(tmp_path):
    rows = [{"name": "a", "seconds": 0}, {"name": "a", "seconds": None}, {"name": "b"}]
    (odd := tmp_path / "odd.json").write_bytes(changed(rows=rows))
    assert Page(compare(tmp_path, odd, odd).read_text("utf-8")).text("td").count("odd (2)") == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("nothing", "unknown workload nothing; choose from"),
        ("dense --field stored", "belongs to the workload `crossovers`"),
        ("crossovers --field lanes", "invalid choice"),
        ("crossovers --size 8", "takes no --size"),
        ("--size 0", "must be at least 1"),
        ("--devices 999", "JAX_NUM_CPU_DEVICES=999"),
        ("--output .", "is a folder"),
        ("--output file/a.json", "cannot make a folder"),
        ("--plot a.text", "ends in one of"),
        ("--output a --report a", "a file of their own"),
        ("--compare file --report file", "a file of their own"),
        ("--compare file --output a.json", "runs nothing"),
        ("--compare absent.json", "absent.json is not a file written by --output"),
    ],
)
def test_a_mistaken_flag_is_refused_before_any_work(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    with pytest.raises(SystemExit, match="2"):
        main(flags.split())
    assert message in capsys.readouterr().err
