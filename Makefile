PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test bounds lint bench reference install bundle other-packages demo-kernels

install: $(VENV)/.installed

PIP_INSTALL = $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

# Byte-compiling every module takes longer than all the rest of the demo, so Python does it for those that are used.
# It must be free to keep the result, which many containers forbid: each start would then take three times as long.
QUICK_INSTALL = $(PIP_INSTALL) --no-compile
unexport PYTHONDONTWRITEBYTECODE

$(VENV)/.runnable: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(QUICK_INSTALL) numba scipy pydantic PyYAML typer
	@$(MAKE) --no-print-directory --jobs 2 other-packages demo-kernels
	touch $@

other-packages:
	$(QUICK_INSTALL) --editable .

# A head start on the second core. If it fails for a package that has yet to come, the demo compiles the rest.
demo-kernels:
	@PYTHONPATH=agent:kernels $(BIN)/python -m offnominal compile config/decanter.yaml 2>/dev/null || true

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP_INSTALL) --editable '.[dev]'
	touch $(VENV)/.runnable $@

# What only the benchmarks compare with.
$(VENV)/.baselines: $(VENV)/.installed
	$(PIP_INSTALL) --editable '.[dev,bench]'
	touch $@

# Without the development tools.
demo: $(VENV)/.runnable
	$(BIN)/offnominal demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

# Kernels don't check their indices. Compiled with the checks, they turn a stray one into an IndexError.
bounds: install
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup tests/blocks/test_contract.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# `make bench ONLY=kalman` runs one of them.
bench: $(VENV)/.baselines
	$(BIN)/python -m benchmarks $(ONLY)

reference: install
	$(BIN)/python -m offnominal.config.reference config/schema.json docs/configuration.md

# dist/offnominal-bundle.tar.gz, which installs with no network.
bundle:
	systemd/bundle.sh $(PYTHON) dist
