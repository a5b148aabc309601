PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
READY = $(VENV)/.ready
NEWEST_PYTHON ?= python3.13
GPU_PYTHON ?= python3.12
PYTEST = $(BIN)/python -m pytest -q -n 2 --dist loadfile
OPTIMISED = tests/validation/test_hard_inputs.py

.PHONY: test test-quick test-slow test-optimised test-newest lint docs demo notebooks benchmark
.PHONY: test-device test-gpu-compile test-profiles

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

test: $(READY)
	$(MAKE) --jobs=2 test-optimised test-quick

test-quick: $(READY)
	$(PYTEST) -m "not slow" $(addprefix --ignore=,$(OPTIMISED))

test-slow: $(READY)
	$(PYTEST) -m slow

# The suite turns the compiler's optimisation off for speed, which can hide a fault.
test-optimised: $(READY)
	XLA_FLAGS= $(BIN)/python -m pytest -q -m "not slow" $(OPTIMISED)

# The newest JAX needs a newer Python than the oldest one that is supported.
test-newest:
	$(MAKE) test PYTHON=$(NEWEST_PYTHON) VENV=.venv-newest

# Every profile must be right on every device, so a CPU can test those of the others.
test-profiles: $(READY)
	$(MAKE) --jobs=2 test-tuned-for-gpu test-tuned-for-tpu

test-tuned-for-%: $(READY)
	$(BIN)/python -m pytest -q -m "not slow" --tuned-for $* tests/invariances tests/sweep/test_trials.py

# XLA's GPU compiler needs no GPU, but it takes 1.3 GB and a newer Python.
.venv-gpu/.ready: pyproject.toml
	$(GPU_PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --no-compile --editable ".[gpu-compile]"
	touch $@

test-gpu-compile: .venv-gpu/.ready
	JAX_PLATFORMS=cpu XLA_FLAGS= .venv-gpu/bin/python -m pytest -q -n 2 --dist loadgroup tests/gpu_compile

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
