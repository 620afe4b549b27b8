PYTHON ?= python3
BIN := .venv/bin

.PHONY: plan test test-long lint benchmark

plan: .venv/installed
	@$(BIN)/caretwin plan breast-clinic

test: .venv/installed-test
	$(BIN)/pytest -n auto -m "not long"

test-long: .venv/installed-test
	$(BIN)/pytest -n auto -m long

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed-benchmark
	$(BIN)/python -u benchmarks/run.py $(PARTS)

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-%: .venv/installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
