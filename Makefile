PYTHON ?= python3
# One environment for each interpreter, so that switching needs no clean-up.
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN := $(VENV)/bin

.PHONY: demo test test-thorough test-slow lint docs pictures bench bench-papers soak limits mutants clean

demo: $(VENV)/with-core
	$(BIN)/python examples/demo.py

test: $(VENV)/with-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

test-thorough: $(VENV)/with-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "thorough and not slow"

test-slow: $(VENV)/with-test
	$(BIN)/python -m pytest -q -m slow

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/with-docs
	$(BIN)/python -m sphinx -q --fail-on-warning --fresh-env -d build/doctrees docs build/docs

pictures: $(VENV)/with-test
	$(BIN)/python -m tests.pages

bench: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.run $(ARGS)

bench-papers: $(VENV)/with-core
	$(BIN)/python -m benchmarks.papers

soak: $(VENV)/with-test
	$(BIN)/python -m tests.soak $(ARGS)

limits: $(VENV)/with-test
	$(BIN)/python -m tests.limits $(ARGS)

mutants: $(VENV)/with-test
	$(BIN)/python -m tests.mutants $(ARGS)

clean:
	rm -rf .venv-* build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".$(if $(filter core,$*),,[$*])"
	touch $@
