PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
READY = $(VENV)/.ready
NEWEST_PYTHON ?= python3.13
PYTEST = $(BIN)/python -m pytest -q -n 2 --dist loadfile
OPTIMISED = tests/validation/test_hard_inputs.py

.PHONY: test test-quick test-slow test-optimised test-newest lint docs demo notebooks benchmark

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
