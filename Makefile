PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
LOWEST ?= build/lowest

.PHONY: install demo test test-lowest lint docs check-install check-gpu

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/python -m benchmarks.demo demo

test: $(INSTALLED)
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

# The dependencies at their lower bounds, and then the newest tools that those allow.
# fsspec is not ours to pin, and each release of datasets refuses later ones.
test-lowest: $(INSTALLED)
	$(BIN)/uv venv --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --no-emit-package fsspec pyproject.toml -o $(LOWEST)/pins.txt
	$(BIN)/uv pip install --python $(LOWEST) --constraints $(LOWEST)/pins.txt --editable ".[dev]"
	$(LOWEST)/bin/python -m pytest --numprocesses 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(INSTALLED)
	$(BIN)/python docs/make_reference.py

check-install: $(INSTALLED)
	$(BIN)/python -m benchmarks.installs

check-gpu: $(INSTALLED)
	@$(BIN)/python -m benchmarks.check_gpu
