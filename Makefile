# Every target makes the virtual environment first; all it needs is Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# The matrices are small, and the tests run in two processes, so threads inside BLAS only get in each other's way.
test test-numpy coverage lowest: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-numpy coverage lowest lint docs experiments experiments-quick

demo: $(VENV)/installed
	$(BIN)/sdpflow solve ieee123-sop

test: $(VENV)/installed-dev
	$(BIN)/pytest -q -n 2

# A quick subset on the solver's NumPy algebra, which is what an install with no C compiler runs.
test-numpy: $(VENV)/installed-dev
	SDPFLOW_NO_KERNEL=1 $(BIN)/pytest -q -n 2 tests/papers/test_li.py -k "built-in or inexact or infeasible or independent"

coverage: $(VENV)/installed-dev
	$(BIN)/pytest -q -n 2 --cov --cov-report=term

# The tests at the lowest version of each dependency that pyproject.toml allows. The test tools stay current.
lowest: $(VENV)/installed
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest --resolution lowest-direct -e ".[dask,ipopt,pandapower]"
	$(BIN)/uv pip install --quiet --python build/lowest -e ".[test]"
	build/lowest/bin/pytest -q -n 2

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict

experiments: $(VENV)/installed-dev
	$(BIN)/python -m experiments $(if $(FEEDERS),--feeders "$(FEEDERS)")

experiments-quick: $(VENV)/installed-dev
	$(BIN)/python -m experiments --quick --out build/results

$(VENV)/installed: pyproject.toml $(wildcard sdpflow/conic/native/kernel/*.[ch])
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
