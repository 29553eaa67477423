# Each target sets up the environment that it needs, in $(VENV).
PYTHON ?= python3
# GenJAX and SimOpt, peers in the benchmarks, need Python 3.12 or later.
NEWER_PYTHON ?= $(shell .ci/newest-python)
VENV ?= .venv
BIN := $(VENV)/bin
# K/N runs every Nth of the slow tests or of the sweep's chunks, from the Kth.
PART ?= 0/1
PAGES := tests/end_to_end/test_docs.py tests/end_to_end/test_docstrings.py

.PHONY: demo test test-slow test-docs sweep lint docs installs bench fuzz

demo: $(VENV)/.has-demo
	$(BIN)/python -m examples.inventory

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto -m "not slow"

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto -m slow --part $(PART) \
		--ignore tests/sweep $(addprefix --ignore ,$(PAGES))

test-docs: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto -m slow $(PAGES)

sweep: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --part $(PART) tests/sweep

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

installs:
	PYTHON=$(PYTHON) .ci/installs

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

bench: $(VENV)/.has-bench
	-$(MAKE) .venv-genjax/.ready
	-$(MAKE) .venv-simopt/.ready
	GENJAX_PYTHON=$$(test -e .venv-genjax/.ready && echo .venv-genjax/bin/python) \
	SIMOPT_PYTHON=$$(test -e .venv-simopt/.ready && echo .venv-simopt/bin/python) \
		$(BIN)/python -m benchmarks $(SECTIONS)

.venv-genjax/.ready:
	$(NEWER_PYTHON) -m venv .venv-genjax
	.venv-genjax/bin/python -m pip install --quiet "genjax>=1"
	touch $@

.venv-simopt/.ready:
	$(NEWER_PYTHON) -m venv .venv-simopt
	.venv-simopt/bin/python -m pip install --quiet "simoptlib==1.2.4"
	touch $@

fuzz: $(VENV)/.has-test
	$(BIN)/python -m tests.fuzz.judge 0 500

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
