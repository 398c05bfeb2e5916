PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long lint docs benchmark clean

demo: $(VENV)/has-sipmreco
	$(BIN)/sipmreco demo

test: $(VENV)/has-test
	$(BIN)/pytest -n 2 --dist loadfile -m "not long"

test-long: $(VENV)/has-test
	$(BIN)/pytest -n 2 --dist loadfile -m long
	$(BIN)/python benchmarks/random_setups.py
	$(BIN)/python benchmarks/random_runs.py 0 40
	$(BIN)/python benchmarks/datasheet_bands.py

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
	rm -rf $(VENV) sipmreco-demo build/docs

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sipmreco needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-sipmreco: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Any extra of pyproject.toml.
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
