# Every target sets up its own environment: a fresh clone needs only Python 3.11+ and make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NOTEBOOKS_TO ?= --inplace
BENCHMARKS := speed models gradients cleaning width devices evaluations scaling paper workers noise fronts games
# The tests of a file share compiled programs, so a file stays with one worker.
PYTEST := pytest -n 2 --dist loadfile
# The last minor version under the cap. Without it, an older Python would test an older JAX unseen.
NEWEST_JAX = jax>=0.$(shell awk -F'<0[.]' '/"jax>=/ { print $$2 - 1 }' pyproject.toml)

.PHONY: demo test test-slow test-all test-oldest test-newest lint bench bench-quick notebooks

demo: $(VENV)/.has-package
	$(BIN)/python benchmarks/demo.py

test: $(VENV)/.has-dev
	$(BIN)/python -m $(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-dev
	$(BIN)/python -m $(PYTEST) -m slow

test-all: test test-slow

# Each builds an environment of its own. The newest JAX needs a PYTHON of 3.12 or later.
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	grep -oE '[a-z]+>=[0-9.]+' pyproject.toml | grep -v setuptools | sed 's/>=/==/' > build/oldest.txt
	build/oldest/bin/python -m pip install --quiet --no-compile --constraint build/oldest.txt --editable ".[test]"
	build/oldest/bin/python -m $(PYTEST) $(TESTS)

test-newest:
	$(PYTHON) -m venv --clear build/newest
	build/newest/bin/python -m pip install --quiet --no-compile --editable ".[test]" "$(NEWEST_JAX)"
	build/newest/bin/python -m $(PYTEST) $(TESTS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-dev
	set -e; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py; done

bench-quick: $(VENV)/.has-dev
	set -e; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py --quick; done

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python -m nbconvert --to notebook --execute $(NOTEBOOKS_TO) \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.has-dev $(VENV)/.has-notebooks: $(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	touch $@
