# Every target makes the virtual environment first; all it needs is Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint experiments experiments-quick

demo: $(VENV)/installed
	$(BIN)/sdpflow solve ieee123-sop

test: $(VENV)/installed-dev
	$(BIN)/pytest -q -n 2

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

experiments: $(VENV)/installed-dev
	$(BIN)/python -m experiments $(if $(FEEDERS),--feeders "$(FEEDERS)")

experiments-quick: $(VENV)/installed-dev
	$(BIN)/python -m experiments --quick --out build/results

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
