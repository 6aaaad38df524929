PYTHON ?= python3
BIN := .venv/bin
SIZE ?= quick

.PHONY: demo test test-long test-bounds test-warm-up lint docs bench study

demo: .venv/product
	$(BIN)/earmark demo --experiment --out demo

test: .venv/dev
	$(BIN)/pytest -q -n 2 -m "not long"

test-long: .venv/dev
	$(BIN)/pytest -q -n 2 -m long

test-bounds: .venv/dev
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -n 2 tests/test_crossing.py

test-warm-up: .venv/dev
	$(BIN)/pytest -q tests/runtime/check_warm_up.py

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/dev
	$(BIN)/mkdocs build --strict --quiet

bench: .venv/bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.cliffs
	$(BIN)/python -m benchmarks.release
	$(BIN)/python -m benchmarks.catalogs
	$(BIN)/python -m benchmarks.decisions
	$(BIN)/python -m benchmarks.live
	$(BIN)/python -m benchmarks.launches

study: .venv/bench
	$(BIN)/python -m benchmarks.study --size $(SIZE)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/dev .venv/bench: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[$(@F)]"
	touch $@
