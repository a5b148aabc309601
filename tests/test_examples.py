"""The examples in the README and docs, and the demo."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxscreen as js

ROOT = Path(__file__).parent.parent
EXTRAS = "flax", "matplotlib", "mlxtend", "ot", "ott", "pandas", "PIL", "pydicom", "sklearn"


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [page.name for page in sorted(ROOT.glob("docs/*.md")) if examples(page)]


@pytest.mark.parametrize("page", PAGES)
def test_docs(page, tmp_path, monkeypatch):
    """The blocks of a tutorial continue one another. Any other block must run on its own."""
    monkeypatch.chdir(tmp_path)  # the tutorials save their pictures
    shared = {}
    for code in examples(ROOT / "docs" / page):
        exec(code, shared if page.startswith("tutorial-") else {})


def public_calls():
    """Yields the name and value of each public function, and of each class that users build."""
    for module in js, js.costs, js.gaussians, js.soft, js.apps:
        prefix = "" if module is js else module.__name__.rpartition(".")[2] + "."
        for name in module.__all__:
            value = getattr(module, name)
            is_function = callable(value) and not inspect.isclass(value)
            if is_function or value in (js.PointCloud, js.Grid, js.Factored):
                yield prefix + name, value


def parameters(function):
    return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]


@pytest.mark.quick
def test_the_api_page_gives_every_signature_with_its_defaults():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    written = dict(re.findall(r"^\| `([\w.]+)\(([^`]*)\)` \|", page, re.MULTILINE))
    for name, function in public_calls():
        assert name in written, f"docs/api.md has no row for {name}"
        documented = eval(f"lambda {written[name]}: None", dict(vars(js)))
        assert parameters(documented) == parameters(function), name


@pytest.mark.quick
def test_the_readmes_training_example():
    (code,) = (code for code in examples(ROOT / "README.md") if "flax" in code)
    exec(code, {})


@pytest.mark.quick
def test_the_readme_needs_no_other_extra_and_runs_with_default_compiler_flags():
    blocked = f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))\n"
    code = blocked + "\n".join(x for x in examples(ROOT / "README.md") if "flax" not in x)
    environment = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0 and run.stdout.count("True") == 2, run.stderr


def test_demo(tmp_path, capsys):
    from benchmarks import demo

    before = jax.config.jax_compilation_cache_dir
    demo.main(["--pixels", "100", "--output", str(tmp_path / "demo.png")])
    printed = capsys.readouterr().out
    assert re.search(r"sinkhorn.*CONVERGED\n.*barycenters.*CONVERGED\n", printed)
    errors = [abs(float(x)) for x in re.findall(r"cost (\S+)%", printed)]
    assert len(errors) == 3 and max(errors) < 5
    assert jax.config.jax_compilation_cache_dir == before
    assert (tmp_path / "demo.png").stat().st_size > 10_000
