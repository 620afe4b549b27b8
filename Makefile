PYTHON ?= python3
BIN := .venv/bin
# There is a worker on every core, so threads for linear algebra would only wait for each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto

.PHONY: plan test test-long lint benchmark

plan: .venv/installed
	@$(BIN)/caretwin plan breast-clinic

test: .venv/installed-test
	$(PYTEST) -m "not long"

test-long: .venv/installed-test
	$(PYTEST) -m long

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
