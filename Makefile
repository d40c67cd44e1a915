PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install
# The demo and the web page need the file readers; the tests need every extra.
CORE := .venv/.core
DEV := .venv/.dev

.PHONY: demo test test-slow lint bench tables pins

demo: $(CORE)
	$(BIN)/lrcore demo

# Idle BLAS threads spin, and would take the cores from the other tests. Many tests wait on
# processes, so two cores keep three of them busy.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist loadgroup

test: $(DEV)
	$(PYTEST) -m 'not slow' $(ARGS)

test-slow: $(DEV)
	$(PYTEST) -m slow $(ARGS)

lint: $(DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(DEV)
	$(BIN)/python -m benchmarks $(ARGS)

tables: $(DEV)
	$(BIN)/python -m benchmarks.paper_tables

pins:
	$(BIN)/pip freeze --exclude-editable > constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "lrcore needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

$(CORE): pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --quiet --constraint constraints.txt --editable '.[convert]'
	@touch $@

$(DEV): pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@ $(CORE)
