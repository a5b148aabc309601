PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
READY = $(VENV)/.ready
NEWEST_PYTHON ?= python3.13
GPU_PYTHON ?= python3.12
OLDEST_PYTHON ?= $(PYTHON)
JAX ?= jax
PYTEST = $(BIN)/python -m pytest -q -n 2 --dist loadfile
# Neither autotuning without a card nor the assembler's optimisation changes a count.
GPU_FLAGS = --xla_gpu_autotune_level=0 --xla_gpu_disable_gpuasm_optimizations=true

.PHONY: test test-all test-rest test-plain test-optimised test-profiles test-newest
.PHONY: test-device test-oldest test-gpu-compile lint docs demo notebooks benchmark

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]" "$(JAX)"
	touch $@

# The tests fill the cores already, and the spare threads of NumPy's BLAS would spin.
test: export OPENBLAS_NUM_THREADS = 1
test-%: export OPENBLAS_NUM_THREADS = 1

test: $(READY)
	$(PYTEST) -m quick

test-all: test
	$(MAKE) --jobs=2 test-rest

# The longest comes first, so that the others fill the cores when it ends.
test-rest: test-plain test-optimised test-profiles test-oldest

test-plain: $(READY)
	$(PYTEST) -m "not quick and not optimised"

# The other tests turn the compiler's optimisation off, which can hide a fault and slows large solves.
test-optimised: $(READY)
	XLA_FLAGS= $(BIN)/python -m pytest -q -m optimised

# The newest JAX needs a newer Python than the oldest one that is supported.
test-newest:
	$(MAKE) test-all PYTHON=$(NEWEST_PYTHON) VENV=.venv-newest

# Every profile must be right on every device, so a CPU can test those of the others.
# The TPU's differs from the GPU's in only three sizes, so it gets fewer tests.
test-profiles: $(READY)
	$(BIN)/python -m pytest -q -m quick -k "not apps" --tuned-for gpu tests/invariances tests/sweep
	$(BIN)/python -m pytest -q -m quick -k "not gradient" --tuned-for tpu tests/sweep

# XLA's GPU compiler needs no GPU, but it takes 1.3 GB and a newer Python.
.venv-gpu/.ready: pyproject.toml
	$(GPU_PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --no-compile --editable ".[gpu-compile]"
	touch $@

test-gpu-compile: .venv-gpu/.ready
	JAX_PLATFORMS=cpu XLA_FLAGS="$(GPU_FLAGS)" .venv-gpu/bin/python -m pytest -q -n 2 \
		--dist loadgroup tests/gpu_compile

.venv-device/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-device
	.venv-device/bin/python -m pip install --quiet --no-compile --editable . pytest
	touch $@

# Only the JAX that you installed knows your accelerator. Without one, this tests the CPU.
test-device:
	@if $(PYTHON) -c "import jax" 2>/dev/null; then python=$(PYTHON); \
	else $(MAKE) .venv-device/.ready && python=.venv-device/bin/python; fi \
	&& $$python -c "import jax; print('Testing', jax.devices()[0].device_kind)" \
	&& XLA_FLAGS="$(XLA_FLAGS)" $$python -m pytest -q tests/device

# This runs every public function with only the core dependencies, on the CPU.
test-oldest:
	$(MAKE) .venv-device/.ready PYTHON=$(OLDEST_PYTHON)
	$(MAKE) test-device PYTHON=.venv-device/bin/python

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/mkdocs build --strict

# The demo needs few packages. Compiling their byte code would double the time to install them.
.venv-demo/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet --no-compile --editable ".[demo]"
	touch $@

demo: .venv-demo/.ready
	.venv-demo/bin/python -m benchmarks.demo

notebooks: $(READY)
	$(BIN)/python notebooks/run.py

benchmark: $(READY)
	$(BIN)/python -m pip install --quiet --editable ".[regot]"
	$(BIN)/python -m benchmarks
