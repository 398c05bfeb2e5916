PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKFLOWS := $(VENV)-workflows

.PHONY: demo test test-long servers lint docs benchmark clean

demo: $(VENV)/has-sipmreco
	$(BIN)/sipmreco demo

test: $(VENV)/has-test
	$(BIN)/pytest -n 2 --dist loadfile -m "not long"

test-long: $(VENV)/has-test $(WORKFLOWS)/complete
	SIPMRECO_WORKFLOW_PYTHON=$(WORKFLOWS)/bin/python $(BIN)/pytest -n 2 --dist loadfile -m long
	$(BIN)/python benchmarks/random_setups.py
	$(BIN)/python benchmarks/random_runs.py 0 40
	$(BIN)/python benchmarks/datasheet_bands.py

# What the tests of servers and batch systems need. On Debian, as root.
servers: $(VENV)/has-dask $(VENV)/has-remote
	sh .ci/install-servers
	sh .ci/install-htcondor
	$(BIN)/python -m pip install --quiet htcondor

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/docs
	cp build/docs/README.html build/docs/index.html

benchmark: $(VENV)/has-benchmark
	$(BIN)/python benchmarks/speed.py

clean:
	rm -rf $(VENV) $(WORKFLOWS) sipmreco-demo build/docs

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sipmreco needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-sipmreco: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# coffea and Snakemake bring pandas and pyarrow, which would hide a missing dependency from the tests.
$(WORKFLOWS)/complete: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv $(WORKFLOWS)
	$(WORKFLOWS)/bin/python -m pip install --quiet --editable '.[workflows]'
	touch $@

# Any extra of pyproject.toml.
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
