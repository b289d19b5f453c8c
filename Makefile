PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CONDA_TOOL ?= $(firstword $(foreach name,micromamba mamba conda,$(shell command -v $(name) 2>/dev/null)))
MICROPYTHON := $(VENV)/micropython/bin/micropython

.PHONY: demo test lint check clean micropython

demo: $(VENV)/.installed
	$(BIN)/feedersafe demo

test: $(VENV)/.installed-dev micropython
	$(BIN)/pytest -n 2 --dist loadgroup $(PYTEST_ARGS)

lint: $(VENV)/.installed-dev .stubs/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --config-file device/mypy.ini
	$(BIN)/lint-imports

check: lint test

micropython: $(MICROPYTHON)

clean:
	rm -rf $(VENV) .stubs .mypy_cache .pytest_cache .ruff_cache .import_linter_cache demo-run

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

# Without conda-forge the tests look on the PATH, and skip those that need it if it is not there.
$(MICROPYTHON): | $(BIN)/python
ifeq ($(CONDA_TOOL),)
	@echo 'There is no micromamba, mamba or conda to install MicroPython with'
else
	$(CONDA_TOOL) create --yes --quiet --prefix "$(abspath $(VENV))/micropython" \
		--override-channels --channel conda-forge 'micropython=1.29' \
		|| { rm -rf $(VENV)/micropython; echo 'MicroPython could not be installed from conda-forge'; }
endif

# MicroPython's stubs replace the standard library's, so they cannot share the environment.
.stubs/.installed: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --upgrade --target .stubs 'micropython-esp32-stubs==1.29.*'
	touch $@
