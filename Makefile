PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test evidence coverage lint bench accuracy cells docs soak sweep mutants vm-test

# Two workers fill the cores, and a BLAS thread would then spend most of its time spinning for another.
test evidence coverage: export OPENBLAS_NUM_THREADS := 1

install: .venv/installed

demo: .venv/installed
	$(BIN)/bmsd demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" $(PYTEST_FLAGS)

evidence: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow $(PYTEST_FLAGS)

coverage: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" tests/plausibility tests/protection tests/control/contactors \
		--interpret=bmsd.protection --interpret=bmsd.plausibility \
		--cov-branch --cov-fail-under=100 --cov-report=term-missing:skip-covered --cov=bmsd/protection --cov=bmsd/plausibility \
		--cov=bmsd/control/contactors

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev
	$(BIN)/python tools/bench.py $(BENCH_FLAGS)

accuracy: .venv/installed-dev
	$(BIN)/python -m tools.compare
	$(BIN)/python -m tools.compare_pack

docs: .venv/installed-dev
	$(BIN)/python -m tools.pages
	$(BIN)/python -m tools.make_dbc

cells: .venv/installed-dev
	$(BIN)/python -m tools.fit_cells
	$(BIN)/python -m tools.generic_cells

soak: .venv/installed-dev
	$(BIN)/python -m tools.soak

sweep: .venv/installed-dev
	$(BIN)/python -m tools.sweep

mutants: .venv/installed-dev
	$(BIN)/python -m tools.mutants $(MUTANT_FLAGS)

vm-test: .venv/installed-dev
	$(BIN)/python -m tools.vm

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
