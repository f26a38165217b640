# PYTHON makes the environment, and VENV says where it lives.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The work is many small matrices, which BLAS threads only slow down.
export OMP_NUM_THREADS ?= 1

.PHONY: demo test lint pytest test-long test-slow notebooks docs signatures benchmarks

demo: $(VENV)/.package
	$(BIN)/bayesmeta analyze --dataset bcg --seed 1 --out demo-output

test: lint pytest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

# The tests that take longest, most of which compile PyMC models. CI runs them too.
test-long: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile -m "long and not slow"

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m slow

# Runs the notebooks. With SAVE=--save, their outputs are replaced.
notebooks: $(VENV)/.dev
	$(BIN)/python -m tools.run_notebooks $(SAVE)

# Builds the site in build/docs. A warning is an error.
docs: $(VENV)/.docs
	rm -rf build/docs docs/reference/api
	$(BIN)/python -m sphinx -q -W --keep-going -d build/docs/.doctrees docs build/docs

# Adds new public names to the list of those that are promised.
signatures: $(VENV)/.dev
	$(BIN)/python -m tools.public_signatures

benchmarks: $(VENV)/.dev
	$(BIN)/python -m benchmarks.waiting
	$(BIN)/python -m benchmarks.samplers

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ $(VENV)/.package

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@ $(VENV)/.package
