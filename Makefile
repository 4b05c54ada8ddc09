PYTHON ?= python3
BIN := .venv/bin
MARKS := not slow

.PHONY: demo test test-slow test-all pytest lint docs benchmarks

demo: .venv/.installed
	$(BIN)/ldmtorch demo --out runs/demo

test: .venv/.installed-dev
	$(MAKE) --jobs 2 lint pytest

test-slow: .venv/.installed-dev
	$(MAKE) pytest MARKS=slow

test-all: .venv/.installed-dev
	$(MAKE) --jobs 2 lint pytest MARKS=

pytest: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --dist loadfile -m '$(MARKS)'

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: .venv/.installed-dev
	$(BIN)/mkdocs build --strict

benchmarks: .venv/.installed-benchmarks
	$(BIN)/pip install --no-build-isolation 'philtorch>=0.7'
	$(BIN)/python -m benchmarks --write

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 14) and "Python 3.14 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable '.[$*]'
	touch $@ .venv/.installed
