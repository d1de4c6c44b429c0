PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/has-sb3
	$(BIN)/bm-env compare spain --agent ppo --agent lspi

test: .venv/has-dev
	$(BIN)/pytest -n auto --maxprocesses 4

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Installs the package with the extra %.
.venv/has-%: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
