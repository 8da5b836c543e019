# `make demo` and `make test` need only Python 3.11 or later; they set up .venv on first use.
PYTHON ?= python3
BIN := .venv/bin
AT_FLOORS := build/floors/bin/pip install --quiet --no-compile --constraint build/floors/floors.txt

.PHONY: demo install test test-quick test-floors lint benchmark reference

demo: install
	$(BIN)/dcf run pipelines/demo.toml

install: .venv/installed

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 3 --dist loadfile --no-loadscope-reorder

# The files that are marked quick: some of every package, in about a minute on two cores.
test-quick: .venv/installed-dev
	$(BIN)/python -m pytest -m quick -n 2 --dist loadfile --no-loadscope-reorder

# The oldest release of each library that pyproject.toml allows, in an environment of its own.
test-floors: build/floors/installed
	build/floors/bin/python -m pytest $(or $(TESTS),-n 3 --dist loadfile --no-loadscope-reorder)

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

# boto is settled first, and moto comes without its other services, or pip searches for many minutes.
build/floors/installed: pyproject.toml
	$(PYTHON) -m venv --clear build/floors
	sed -nE '/^dependencies/,/^\[project.scripts/p' pyproject.toml | grep -oE '"[^"]+>=[0-9.]+"' \
		| sed -E 's/"//g; s/\[.*\]//; s/>=(.*)/==\1.*/' > build/floors/floors.txt
	$(AT_FLOORS) s3fs 'aiobotocore[boto3]<3'
	build/floors/bin/pip freeze | grep boto >> build/floors/floors.txt
	$(AT_FLOORS) --editable '.[s3,slurm,notebooks,spss,delta]' \
		hypothesis jsonschema 'moto[s3]' flask flask-cors polars pytest pytest-xdist pyyaml
	touch $@
