PYTHON ?= python3
NEWEST_PYTHON ?= python3.14
BIN := .venv/bin
PARALLEL := -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-all test-lowest test-newest test-d3rlpy lint

demo: .venv/has-sb3
	$(BIN)/bm-env compare spain --agent ppo --agent model-based --set ppo.steps=300000

test: .venv/has-dev
	$(BIN)/pytest $(PARALLEL) -m "not slow"

test-slow: .venv/has-dev
	$(BIN)/pytest $(PARALLEL) -m slow

test-all: .venv/has-dev
	$(BIN)/pytest $(PARALLEL)

# The oldest libraries that pyproject.toml allows, without PyTorch or Dask. It needs Python 3.11.
test-lowest: .venv-lowest/ready
	.venv-lowest/bin/pytest $(PARALLEL)

# The newest Python that we support, with today's libraries.
test-newest:
	test -x .venv-newest/bin/pip || $(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install --quiet --upgrade --upgrade-strategy eager -e ".[dev]"
	.venv-newest/bin/pytest $(PARALLEL)

# The manual's example of an outside offline learner, which needs an environment of its own.
test-d3rlpy: .venv/has-dev
	test -x .venv-d3rlpy/bin/pip || $(PYTHON) -m venv .venv-d3rlpy
	.venv-d3rlpy/bin/pip install --quiet torch==2.13.0 d3rlpy==2.8.1 "minari[hdf5]==0.5.4" pillow
	D3RLPY_PYTHON=.venv-d3rlpy/bin/python $(BIN)/pytest tests/bm_env/logs -k d3rlpy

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
