"""The notebooks run at a reduced size, and their stored outputs are fit to read."""

import json
import re
import warnings
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

FOLDER = Path(__file__).parent.parent / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_runs_and_draws(path, monkeypatch, capsys):
    monkeypatch.setenv("JAXSCREEN_QUICK", "1")
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(pyplot, "show", lambda: None)
    matplotlib.use("agg")
    names = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for cell in code_cells(path):
            exec(re.sub(r"^%.*", "", "".join(cell["source"]), flags=re.MULTILINE), names)
    printed, figures = capsys.readouterr().out, pyplot.get_fignums()
    pyplot.close("all")
    assert figures and printed and not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_is_stored_with_small_figures_and_no_warnings_or_paths(path):
    outputs = [output for cell in code_cells(path) for output in cell["outputs"]]
    assert any(kind.startswith("image/") for output in outputs for kind in output.get("data", ()))
    printed = "".join("".join(output.get("text", "")) for output in outputs)
    assert not re.search(r"Warning|Traceback|/\w+/\w+", printed)
    assert path.stat().st_size < 400_000
