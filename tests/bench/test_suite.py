"""The workloads of `jaxscreen-bench`: their answers, their settings and their roofline."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from jaxscreen.bench import case, data, machine, reference, roofline, solves, suite
from jaxscreen.bench.harness import Options
from jaxscreen.bench.precision import with_precision
from jaxscreen.bench.results import is_wrong
from jaxscreen.bench.search import Task

ROOT = Path(__file__).parents[2]
EXTRAS = "flax", "matplotlib", "mlxtend", "ot", "ott", "pandas", "PIL", "pydicom", "sklearn"
QUICK = Options(quick=True, peers=False)


def test_every_workload_is_right_on_four_devices_without_any_extra(tmp_path):
    code = f"""
import sys
sys.modules.update(dict.fromkeys({(*EXTRAS, "benchmarks")}))
import jaxscreen
assert "jaxscreen.bench" not in sys.modules
from jaxscreen.bench.__main__ import main
sys.exit(main("--quick --devices 4 --output a.json --report a.html".split()))
"""
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "4",
        "PYTHONPATH": str(ROOT),
    }
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    saved, page = ((tmp_path / name).read_text("utf-8") for name in ("a.json", "a.html"))
    rows = json.loads(saved)["rows"]
    assert {row["workload"] for row in rows} == suite.WORKLOADS.keys() - suite.REAL_DATA.keys()
    for row in rows:
        assert row["devices"] == 4 and row["error"] <= row["limit"], row
        assert 0 < row["least"] <= row["seconds"] <= row["most"]
        assert min(row["compile_seconds"], row["peak_mib"], row["throughput"]) > 0
        assert ("roof_share" in row) == (row["workload"] in suite.SWEEPS)
        assert row["name"] in page
        if row["workload"] in ("sinkhorn", "batch", "barycenters", "training"):
            assert list(row["ratios"]) == ["plain loop"]
            assert row["best_peer"]["error"] <= row["limit"]
    (dense,) = (row for row in rows if row["workload"] == "dense")
    assert dense["peak_mib"] < 0.5 * 128**2 * 4 / 2**20, "a device holds only its rows"
    assert "Roofline" in page
    assert not re.search("target|missed", run.stdout + run.stderr + saved + page, re.IGNORECASE)


@pytest.mark.parametrize("name", [name for name in suite.WORKLOADS if name not in suite.REAL_DATA])
def test_it_lowers_for_accelerators(name):
    """The workloads on real data have the programs of `sinkhorn` and `barycenters`."""
    for each in suite.WORKLOADS[name].cases(QUICK):

        def whole(*inputs, each=each):
            return with_precision(each.function, "bfloat16")(*each.prepare(*inputs))

        export = jax.export.export(jax.jit(whole), platforms=["cuda", "tpu"])
        program = export(*case.inputs_of(each, QUICK)).mlir_module()
        assert "f64" not in program and "callback" not in program
        if name not in suite.SWEEPS:  # their `prepare` is not timed, and keeps its precision
            assert "HIGHEST" not in program


@pytest.mark.parametrize("name", ["arithmetic", "dense", "low_rank", "grid", "streamed"])
def test_a_product_in_bfloat16_shows_as_wrong(name):
    (row,) = suite.WORKLOADS[name].rows(Options(quick=True, precision="bfloat16"))
    assert is_wrong(row) and row["error"] < 0.02 and row["name"].endswith("bfloat16 precision")


def test_bfloat16_runs_on_a_grid_that_is_summed_by_matrix_products():
    (row,) = suite.WORKLOADS["grid"].rows(Options(quick=True, size=80**2, precision="bfloat16"))
    assert is_wrong(row) and row["error"] < 0.02


def test_a_streamed_kernel_is_computed_inside_the_loop():
    (each,) = suite.WORKLOADS["streamed"].cases(QUICK)
    arguments = jax.jit(each.prepare)(*case.inputs_of(each, QUICK))
    program = jax.jit(each.function).lower(*arguments).compile().as_text()
    assert "[128,128]" in program and not re.search(r"\[128,128\].* while\(", program)


def test_float64_has_the_error_of_float64(x64):
    (row,) = suite.WORKLOADS["dense"].rows(Options(quick=True, dtype="float64"))
    assert row["error"] < 1e-12 and row["bytes"] == 2 * 128**2 * 8


def test_a_precision_reaches_into_loops_and_branches_and_leaves_integers():
    matrix = np.full((2, 2), 1 + 2**-10, np.float32)  # bfloat16 rounds it to 1

    def function(matrix, counts):
        def product(x):
            return jnp.matmul(x, jnp.eye(2), precision="highest")

        def step(_, x):
            return jax.lax.cond(x[0, 0] > 0, jax.jit(product), jnp.negative, x)

        return {"floats": jax.lax.fori_loop(0, counts[0], step, matrix), "count": counts @ counts}

    counts = np.array([1, 1001], np.int32)
    found = jax.jit(with_precision(function, "bfloat16"))(matrix, counts)
    assert (found["floats"] == 1).all() and found["count"] == 1 + 1001**2
    assert (function(matrix, counts)["floats"] == matrix).all()


@pytest.mark.filterwarnings("ignore:Bottleneck")
def test_the_references_agree_with_pot():
    ot = pytest.importorskip("ot")
    x, y = data.clouds(40, 3)
    weights = np.full(40, 1 / 40)
    problem = weights, weights, ot.dist(x.astype(float), y.astype(float)), 0.1
    kernel = reference.gibbs(x, y, 0.1)
    assert_allclose(reference.sinkhorn(kernel), ot.sinkhorn(*problem), atol=1e-8)
    screened = ot.bregman.screenkhorn(*problem, 10, 10, uniform=True)
    assert np.abs(reference.screenkhorn(kernel, 10) - screened).sum() < 1e-3
    images = data.blobs(3, 10)
    histogram = ot.bregman.convolutional_barycenter2d(images, 0.02, numItermax=500, warn=False)
    assert_allclose(reference.barycenter(images, 0.02), histogram, atol=1e-6)


def test_real_data_and_peers_join_in():
    assert {job.workload for job in suite.jobs([], QUICK, {})} == suite.WORKLOADS.keys()
    (colours,) = solves.colours(QUICK)
    task = Task((), float)
    assert {peer.name.split()[0] for peer in colours.peers(task)} == {"plain", "POT", "OTT"}


@pytest.mark.parametrize(
    ("platform", "gib", "largest"),
    [("cpu", 512, 8192), ("cpu", 1, 2048), ("gpu", 12, 8192), ("gpu", 60, 32768), ("tpu", 0, 512)],
)
def test_the_sizes_follow_the_memory(monkeypatch, platform, gib, largest):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    monkeypatch.setattr(jax, "local_device_count", lambda: 6)
    monkeypatch.setattr(machine, "device_bytes", lambda: gib * 2**30)
    with js.tuned_for(platform):
        jobs = suite.jobs(["dense"], Options(), {})
    settings = [job.options for job in jobs if job.workload == "dense"]
    assert max(options.size for options in settings) == largest
    assert {options.devices for options in settings} == {1, 2, 4, 6}
    assert any(options.dtype == "float64" for options in settings) == (platform != "tpu")
    assert any(options.precision == "default" for options in settings) == (platform == "gpu")


def test_a_default_run_has_each_row_once_and_races_the_uses_at_every_size(monkeypatch):
    monkeypatch.setattr(machine, "device_bytes", lambda: 60 * 2**30)
    with js.tuned_for("gpu"):
        jobs = suite.jobs([], Options(), {})
    assert len({job.label for job in jobs}) == len(jobs)
    raced = {job.label for job in jobs if job.options.peers}
    largest = "sinkhorn, size 8192", "barycenters, batch 1024", "training, size 4096"
    assert raced >= {*largest, "batch, batch 4096", "colours, size 512", "digits, batch 32"}
    assert not any("precision" in label or "sweep" in label for label in raced)
    assert not any(job.options.peers for job in suite.jobs([], Options(peers=False), {}))


def test_flags_give_every_combination_that_a_workload_takes():
    axes = {"size": [10, 20], "batch": [2, 3, 4], "dtype": ["float32", "float64"]}
    names = [job.workload for job in suite.jobs(["dense", "batch"], Options(), axes)]
    assert names == ["bandwidth"] + ["arithmetic"] * 2 + ["dense"] * 4 + ["batch"] * 12


def test_a_kernel_is_placed_under_the_roof_of_its_own_setting():
    def row(flops, size, seconds, **more):
        setting = {"dtype": "float32", "precision": "highest", "devices": 1}
        return {"flops": flops, "bytes": size, "seconds": seconds} | setting | more

    probes = [
        row(1, 100, 2, probe="bandwidth"),
        row(1, 100, 1, probe="bandwidth"),
        row(1, 900, 1, probe="bandwidth", devices=4),
        row(1000, 1, 1, probe="arithmetic"),
        row(9000, 1, 1, probe="arithmetic", precision="bfloat16"),
    ]
    assert roofline.place(row(100, 200, 4), probes) == {"bound": "bandwidth", "roof_share": 0.5}
    assert roofline.place(row(2000, 10, 8), probes) == {"bound": "arithmetic", "roof_share": 0.25}
    assert roofline.place(row(2000, 10, 8, dtype="float64"), probes) == {}
