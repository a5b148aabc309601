"""The workload `crossovers`: it forces what it compares, and reads the times rightly."""

import dataclasses
import math
from pathlib import Path

import jax
import pytest

import jaxscreen as js
from jaxscreen.bench import case, machine, results, suite
from jaxscreen.bench.__main__ import main
from jaxscreen.bench.crossovers import fields, findings, problems, timing
from jaxscreen.bench.harness import Options
from jaxscreen.core.dense import Dense
from jaxscreen.device import PROFILES, profile, with_settings
from jaxscreen.numerics import memory
from jaxscreen.scale.choose import as_kernel

RELEASED = Path(__file__).parents[1] / "benchmark_format_1.json"
QUICK = Options(quick=True, peers=False)


def fields_for(device):
    with js.tuned_for(device):
        return fields.measurable()


def timed(**seconds):
    return {label: {"seconds": time, "error": 0, "limit": 1} for label, time in seconds.items()}


@pytest.mark.parametrize(
    ("device", "name"), [("cpu", "pass_rows"), *(("gpu", name) for name in fields_for("gpu"))]
)
def test_the_settings_of_a_field_give_different_programs(device, name):
    with js.tuned_for(device):
        field = fields.measurable()[name]
        ((size, profiles),) = field.contests(quick=True)
    job = field.problem(size)
    arguments = case.arguments_of(job, QUICK)
    programs = {timing.lowered(job, arguments, each).as_text() for each in profiles.values()}
    assert len(programs) == len(profiles) == 2


def test_settings_that_change_nothing_are_not_compared():
    idle = dataclasses.replace(fields_for("cpu")["both_layouts"], name="draws")
    failed, finding = timing.rows_of(idle, QUICK)
    assert "the same program" in failed["failed"]
    assert finding["measured"].startswith("nothing") and finding["agrees"] is None


def test_a_run_is_checked_saved_and_shown_beside_an_old_one(tmp_path, capsys):
    output, report = tmp_path / "new.json", tmp_path / "both.html"
    with js.tuned_for("gpu"):
        flags = ["--quick", "--field", "steps_per_wait", "--output", str(output)]
        assert main(["crossovers", *flags]) == 0
    run = results.load(output)
    *rows, finding = run["rows"]
    assert run["environment"]["profile"] == "gpu" and len(rows) == 2
    assert all(map(results.is_timed_and_right, rows))
    assert (finding["field"], finding["held"]) == ("steps_per_wait", "4")
    assert f"holds 4; measured {finding['measured']};" in capsys.readouterr().out

    flags = [RELEASED, output, "--report", report, "--plot", tmp_path / "both.png"]
    assert main(["--compare", *map(str, flags)]) == 0
    for shown in (capsys.readouterr().out, report.read_text("utf-8")):
        assert finding["measured"] in shown and rows[0]["name"] in shown and "gpu" in shown


def test_a_changed_profile_is_recorded_as_it_is():
    with with_settings(profile=dataclasses.replace(profile(), stored=5)):
        found = machine.environment()
    assert found["profile"] == "custom" and found["profile_fields"]["stored"] == 5


def test_it_runs_only_when_it_is_named():
    assert suite.CROSSOVERS not in {job.workload for job in suite.jobs([], Options(), {})}


@pytest.mark.parametrize("device", PROFILES)
@pytest.mark.parametrize("gib", [2, 60])
def test_the_sizes_surround_the_value_as_far_as_they_can_be_stored(monkeypatch, device, gib):
    monkeypatch.setattr(memory, "device_bytes", lambda: gib * 2**30)
    with js.tuned_for(device):
        contests = {name: each.contests(False) for name, each in fields.measurable().items()}
        sizes = {name: [each.size for each in found] for name, found in contests.items()}
        largest, profiles = contests["stored"][-1]
        points = jax.ShapeDtypeStruct((math.isqrt(largest), 6), "float32")
        with with_settings(profile=profiles["stored"]):
            kernel = jax.eval_shape(lambda x: as_kernel(js.PointCloud(x, x)), points)
        assert isinstance(kernel, Dense)
        assert gib < 60 or fields.shown(profile().group) in contests["group"][0].profiles
        for name in ("tiled", "small_grid", "whole_lines"):
            assert sizes[name][0] <= getattr(profile(), name) < sizes[name][-1]
    assert sum(len(each.profiles) for found in contests.values() for each in found) <= 51


def test_the_checks_tell_right_potentials_from_those_a_little_off():
    matrix, grid = problems.matrix(2**8), problems.grid(2**8, axes=2)
    for job in (matrix, grid):
        f, g, sweeps = jax.device_get(job.function(*case.arguments_of(job, QUICK)))
        assert job.error((f, g, sweeps)) <= job.limit < job.error((f + 1e-5, g, sweeps))


@pytest.mark.parametrize(
    ("streamed", "measured", "agrees"),
    [
        ((2, 0.5), "between 2**25 and 2**29:", True),
        ((2, 2), "above 2**29, outside the sizes tried", False),
        ((0.5, 0.5), "below 2**25, outside the sizes tried", False),
        ((2, 1.05), "above 2**25:", True),
        ((1.05, 0.95), "no clear difference from 2**25 to 2**29", None),
        ((0.5, 2), "no single crossover", None),
    ],
)
def test_a_crossover_is_read_from_the_winners(streamed, measured, agrees):
    sizes = zip((2**25, 2**29), streamed, strict=True)
    found = {size: timed(stored=1, streamed=seconds) for size, seconds in sizes}
    with with_settings(profile=dataclasses.replace(profile(), stored=2**27)):
        row = findings.row_of(fields.measurable()["stored"], found)
    assert row["measured"].startswith(measured) and row["agrees"] is agrees


def test_the_best_value_is_the_fastest_with_a_right_answer():
    rows = timed(**{"1": 2, "4": 1, "16": 0.1})
    with js.tuned_for("gpu"):
        field = fields.measurable()["steps_per_wait"]
        edge = findings.row_of(field, {1: rows})
        rows["16"]["error"] = 2
        inner = findings.row_of(field, {1: rows})
    assert "outside the values tried" in edge["measured"] and edge["agrees"] is False
    assert inner["measured"].startswith("4 is the fastest of 1, 4") and inner["agrees"]
