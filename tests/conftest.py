import contextlib
import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxscreen as js

# The test problems are tiny, so nearly all of the time goes to LLVM. These flags cut it by 5.
# The tests marked `optimised` run without them, and so do the examples in the README.
QUICK_COMPILATION = (
    "--xla_backend_optimization_level=0",
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
)
MOST_MAPS = 25_000  # Linux allows 65,530


def is_known(flags):
    """XLA aborts on a flag that it no longer knows."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    trial = subprocess.run(command, env={**os.environ, "XLA_FLAGS": flags}, capture_output=True)
    return not trial.returncode


def pytest_addoption(parser):
    parser.addoption("--tuned-for", choices=["cpu", "gpu", "tpu"], help="run under this profile")


@pytest.fixture(scope="session", autouse=True)
def chosen_profile(request):
    device = request.config.getoption("--tuned-for")
    with js.tuned_for(device) if device else contextlib.nullcontext():
        yield


def pytest_configure():
    gc.disable()  # tracing makes millions of objects, and `release_programs` collects them
    jax.config.update("jax_include_full_tracebacks_in_locations", False)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if "XLA_FLAGS" not in os.environ:
        flags = " ".join(QUICK_COMPILATION)
        known = flags if is_known(flags) else " ".join(filter(is_known, QUICK_COMPILATION))
        os.environ["XLA_FLAGS"] = known


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Compiling takes most of the suite's time, so the workers of one run share their programs."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
    if not jax.config.jax_compilation_cache_dir:
        base = tmp_path_factory.getbasetemp()
        shared = base.parent if base.name.startswith("popen-") else base
        jax.config.update("jax_compilation_cache_dir", str(shared / "compiled"))


@pytest.fixture(scope="module", autouse=True)
def release_programs():
    """Each compiled program holds memory maps, of which a process has a limited number."""
    yield
    gc.collect(0)  # with the collector off, this generation holds all that the module made
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_text().count("\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
