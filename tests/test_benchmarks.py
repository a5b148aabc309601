"""The benchmark's command line, its files, and its fairness to peers."""

import json
from pathlib import Path

import pytest

from benchmarks import __main__ as command
from jaxscreen.bench import text
from jaxscreen.bench.harness import Options, Peer, race
from jaxscreen.bench.results import load


def test_a_run_is_saved_drawn_and_compared(tmp_path, capsys):
    first, second, picture = (tmp_path / name for name in ("a.json", "b.json", "plot.png"))
    assert command.main(["unregularised", "--quick", "--output", str(first)]) == 0
    results = json.loads(first.read_text())
    (row,) = results["rows"]
    assert results["format"] == 1 and results["environment"]["versions"]["jax"]
    assert row["least"] <= row["seconds"] <= row["most"] and row["ratio"] > 0
    assert row["notes"]["lower"] <= row["notes"]["exact"] <= row["notes"]["upper"]

    row |= {key: row[key] / 4 for key in ("least", "seconds", "most")}
    results["rows"].append({"name": "only here", "seconds": 1.0})
    second.write_text(json.dumps(results), encoding="utf-16")
    command.main(["--compare", str(first), str(second), "--plot", str(picture)])
    printed = capsys.readouterr().out
    assert "4.00  unregularised" in printed and "-  only here" in printed
    assert picture.stat().st_size > 5000

    for content, message in ((results | {"format": 2}, "has format 2"), ([], "is not a file")):
        second.write_text(json.dumps(content))
        with pytest.raises(SystemExit):
            command.main(["--compare", str(first), str(second)])
        assert message in capsys.readouterr().err


def test_a_released_file_opens_whole(tmp_path, capsys):
    """Commit 4719a6b wrote it, with `--quick exact batch`."""
    old, picture = Path(__file__).with_name("benchmark_format_1.json"), tmp_path / "plot.png"
    content = load(old)
    assert content == json.loads(old.read_text())
    assert command.main(["--compare", str(old), str(old), "--plot", str(picture)]) == 0
    printed, table = capsys.readouterr().out, text.table(content["rows"])
    timed = [row["name"] for row in content["rows"] if "seconds" in row]
    assert len(timed) == 5 and all(f"1.00  {name}" in printed and name in table for name in timed)
    assert picture.stat().st_size > 5000


def test_it_runs_without_peers_and_past_a_broken_workload(monkeypatch, capsys):
    monkeypatch.setattr(command, "find_spec", lambda _: None)
    monkeypatch.setitem(command.WORKLOADS, "exact", lambda options: 1 / 0)
    monkeypatch.setitem(command.WORKLOADS, "batch", lambda options: [{"name": repr(options)}])
    assert command.main(["exact", "batch", "--batch", "2", "4"]) == 1
    printed = capsys.readouterr()
    assert "without POT and OTT-JAX" in printed.err and "[4/4]" in printed.err
    assert "FAILED: ZeroDivisionError" in printed.out
    assert "peers=False, dtype='float32', size=None, batch=4" in printed.out


def test_a_peer_that_fails_is_never_the_fastest():
    def returning(name, error):
        return Peer(name, lambda *_: lambda: error, float)

    broken = [returning("wrong", 1.0), returning("nan", "nan"), Peer("crash", None, float)]
    row = race("test", lambda: 0.0, float, broken, options=Options(quick=True))
    assert all("failed" in peer for peer in row["peers"]) and "ratio" not in row
    row = race(
        "test", lambda: 0.0, float, [*broken, returning("right", 0.0)], options=Options(True)
    )
    assert row["best_peer"]["name"] == "right"
