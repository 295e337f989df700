export PYTHONDONTWRITEBYTECODE =
PYTHON ?= python3
BIN := .venv/bin
PORT ?= 8181

.PHONY: run quick test test-all lint programs client soak bench

run: .venv/.product
	$(BIN)/hz serve examples/chat --secure no --create-secret --console yes --port $(PORT)

# Many tests wait for other processes, so three at a time are what fills two cores.
PYTEST := $(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder
QUICK_TESTS := tests/rules tests/test_docs.py tests/api/test_atomic.py tests/engine/write \
	tests/engine/live/test_live_rules.py tests/engine/read/test_queries.py \
	tests/engine/read/test_filters.py tests/engine/read/test_withheld.py

quick: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(PYTEST) -q $(QUICK_TESTS)

test: programs lint
	$(PYTEST)

test-all: programs lint
	$(PYTEST) --all-stores

lint: .venv/.tools node_modules/.package-lock.json
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	npm run --silent check

programs:
	tests/install-programs

client: node_modules/.package-lock.json
	npm run --silent build

soak: .venv/.tools
	HZ_SOAK=1 $(BIN)/pytest tests/faults -s

bench: .venv/.tools node_modules/.package-lock.json
	$(BIN)/python -m bench --publish

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.tools: pyproject.toml requirements-dev.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --requirement requirements-dev.txt --editable .
	touch $@

node_modules/.package-lock.json: package-lock.json
	npm ci
