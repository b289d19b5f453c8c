PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CONDA_TOOL ?= $(firstword $(foreach name,micromamba mamba conda,$(shell command -v $(name) 2>/dev/null)))
MICROPYTHON := $(VENV)/micropython/bin/micropython
HOME_ASSISTANT := $(VENV)/home-assistant
# Each release of this test harness brings one release of Home Assistant: this one, 2026.10.4.
HARNESS := 0.13.375
HOME_ASSISTANT_READY := $(HOME_ASSISTANT)/.installed-$(HARNESS)

.PHONY: demo test lint check clean micropython
.PHONY: home-assistant test-home-assistant lint-home-assistant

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

home-assistant: $(HOME_ASSISTANT_READY)

test-home-assistant: $(VENV)/.installed $(HOME_ASSISTANT_READY)
	FEEDERSAFE_PYTHON="$(abspath $(BIN))/python" $(HOME_ASSISTANT)/bin/python -m pytest \
		-c tests/home_assistant/pytest.ini tests/home_assistant $(PYTEST_ARGS)

lint-home-assistant: $(HOME_ASSISTANT_READY)
	$(HOME_ASSISTANT)/bin/python -m mypy --config-file device/home_assistant/mypy.ini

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

# Home Assistant needs Python 3.14, and pins all that it uses, so it cannot share the environment.
$(HOME_ASSISTANT)/bin/python: | $(BIN)/python
ifeq ($(CONDA_TOOL),)
	python3.14 -m venv $(HOME_ASSISTANT) \
		|| { echo 'Home Assistant needs python3.14, or micromamba, mamba or conda to install it'; false; }
else
	$(CONDA_TOOL) create --yes --quiet --prefix "$(abspath $(HOME_ASSISTANT))" \
		--override-channels --channel conda-forge 'python=3.14' pip \
		|| { rm -rf $(HOME_ASSISTANT); false; }
endif

$(HOME_ASSISTANT_READY): | $(HOME_ASSISTANT)/bin/python
	$(HOME_ASSISTANT)/bin/python -m pip install --quiet \
		'pytest-homeassistant-custom-component==$(HARNESS)' 'mypy~=2.5.0'
	touch $@

# MicroPython's stubs replace the standard library's, so they cannot share the environment.
.stubs/.installed: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --upgrade --target .stubs 'micropython-esp32-stubs==1.29.*'
	touch $@
