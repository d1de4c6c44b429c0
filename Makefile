PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest lint

demo: .venv/has-sb3
	$(BIN)/bm-env compare spain --agent ppo --agent lspi --set ppo.steps=300000

test: .venv/has-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# The oldest libraries that pyproject.toml allows, without PyTorch or Dask.
test-lowest: .venv-lowest/ready
	.venv-lowest/bin/pytest -n auto --maxprocesses 4 --dist worksteal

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

.venv-lowest/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/versions.txt
	.venv-lowest/bin/pip install --quiet -r .venv-lowest/versions.txt -e . hypothesis mpmath pytest pytest-xdist
	touch $@
