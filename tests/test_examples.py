"""The examples in the README and docs, and the demo."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
EXTRAS = "flax", "matplotlib", "mlxtend", "ot", "ott", "pandas", "PIL", "pydicom", "sklearn"


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [page.name for page in sorted(ROOT.glob("docs/*.md")) if examples(page)]


@pytest.mark.parametrize("page", PAGES)
def test_docs(page):
    for code in examples(ROOT / "docs" / page):
        exec(code, {})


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
