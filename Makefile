# Each target sets up the environment that it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench fuzz

demo: $(VENV)/.has-demo
	$(BIN)/python -m examples.inventory

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.inventory
	$(BIN)/python -m benchmarks.methods

fuzz: $(VENV)/.has-test
	$(BIN)/python -m tests.fuzz.judge 0 1000

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
