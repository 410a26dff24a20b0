# Every target sets up its own environment: a fresh clone needs only Python 3.11+ and make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NOTEBOOKS_TO ?= --inplace
BENCHMARKS := speed devices evaluations scaling paper

.PHONY: demo test lint bench bench-quick notebooks

demo: $(VENV)/.has-package
	$(BIN)/python benchmarks/demo.py

test: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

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
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
