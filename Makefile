PYTHON ?= python3
VENV ?= .venv
PEERS ?= .venv-bench
OLDEST ?= .venv-oldest
BIN := $(VENV)/bin
PLUGINS := $(patsubst %/pyproject.toml,%,$(wildcard plugins/*/pyproject.toml))
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test floors lint docs bench clean

demo: $(VENV)/.demo
	$(BIN)/python docs/examples/eight_schools.py

# Each plugin gets processes of its own, as PyTensor changes JAX's global settings.
test: $(VENV)/.dev
	$(PYTEST) tests
	for plugin in $(PLUGINS); do $(PYTEST) --dist loadfile $$plugin/tests || exit; done

# Every `>=` of pyproject.toml becomes `==`.
floors:
	rm -rf $(OLDEST) && $(PYTHON) -m venv $(OLDEST)
	grep -oE '[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(OLDEST)/floors.txt
	$(OLDEST)/bin/python -m pip install -q -c $(OLDEST)/floors.txt -e ".[all]" astropy pandas pytest-xdist
	$(OLDEST)/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal tests

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# Rewrites docs/benchmarks/. `make bench ONLY="core graphical"` runs some of them.
bench: $(PEERS)/.peers
	$(PEERS)/bin/python -m tests.benchmarks $(ONLY)

clean:
	rm -rf $(VENV) $(PEERS) $(OLDEST) .venv-newest .venv-pythons build dist site

$(BIN)/python $(PEERS)/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mcframe needs Python 3.11 or newer: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(patsubst %/bin,%,$(@D))

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[plot]"
	touch $@

$(VENV)/.dev: pyproject.toml $(PLUGINS:%=%/pyproject.toml) | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[all,dev]" $(PLUGINS:%=-e %)
	touch $@

$(PEERS)/.peers: Makefile pyproject.toml $(PLUGINS:%=%/pyproject.toml) tests/benchmarks/requirements.txt | $(PEERS)/bin/python
	$(PEERS)/bin/python -m pip install -q -e ".[all]" -e plugins/mcframe-numpyro -e plugins/mcframe-particles -r tests/benchmarks/requirements.txt
	touch $@
