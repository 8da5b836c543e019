# `make demo` and `make test` need only Python 3.11 or later; they set up .venv on first use.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo install test lint benchmark reference

demo: install
	$(BIN)/dcf run pipelines/demo.toml

install: .venv/installed

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 3 --dist loadfile --no-loadscope-reorder

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/installed-dev
	$(BIN)/python -m benchmarks.speed

reference: .venv/installed
	$(BIN)/python docs/make_reference.py > docs/reference.md

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# Only the CRDs of dask-kubernetes are used, to validate cluster/; its own pins are not wanted.
.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	$(BIN)/pip install --quiet --no-deps dask-kubernetes
	touch $@ .venv/installed
