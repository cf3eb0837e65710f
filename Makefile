PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
UV ?= uv
VENVS ?= .venvs
LOWEST_PYTHON ?= 3.11
NEWEST_PYTHON ?= 3.13
TESTS ?= -n 2 --dist loadfile -m "not slow"

.PHONY: demo test test-slow test-lowest test-newest lint docs notebooks bench

demo: $(VENV)/.with-base
	$(BIN)/stjax demo

test: $(VENV)/.with-test
	$(BIN)/pytest $(TESTS)

test-slow: $(VENV)/.with-test
	$(BIN)/pytest -n 2 --dist loadfile -m slow

test-lowest: PICK = --resolution lowest-direct
test-lowest: WITH = $(LOWEST_PYTHON)
test-newest: PICK = --resolution highest
test-newest: WITH = $(NEWEST_PYTHON)
test-lowest test-newest: test-%:
	$(UV) venv --quiet --clear --python $(WITH) $(VENVS)/venv-$*
	$(UV) pip install --quiet --python $(VENVS)/venv-$* $(PICK) --editable ".[test]"
	$(VENVS)/venv-$*/bin/pytest $(TESTS)

notebooks: $(VENV)/.with-test
	$(BIN)/jupyter-execute notebooks/*.ipynb

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python stjax

# Any warning, such as a broken link or anchor, fails the build.
docs: $(VENV)/.with-docs
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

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
