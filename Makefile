PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint notebooks bench

demo: $(VENV)/.with-base
	$(BIN)/stjax demo

test: $(VENV)/.with-test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.with-test
	$(BIN)/pytest -n 2 --dist loadfile -m slow

notebooks: $(VENV)/.with-test
	$(BIN)/jupyter-execute notebooks/*.ipynb

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python stjax

bench: $(VENV)/.with-bench
	$(BIN)/python -m bench.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
