PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST ?= .venv-lowest

.PHONY: demo docs test test-all test-lowest

demo: $(VENV)/installed
	$(BIN)/arc2lake demo

docs: $(VENV)/installed-docs
	rm -rf docs/_build
	$(BIN)/arc2lake compile
	$(BIN)/sphinx-build -q --fail-on-warning -c docs -d docs/_build/doctrees . docs/_build/html

test: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/arc2lake compile
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not schedulers and not slow"

test-all: test docs
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# The quick tests, with every dependency at the lower bound that pyproject.toml gives it.
test-lowest: | $(BIN)/uv
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -oE '"[a-z][^" ]*>=[0-9.]+"' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' > $(LOWEST)/lowest.txt
	$(BIN)/uv pip install -q --compile-bytecode --python $(LOWEST)/bin/python -c $(LOWEST)/lowest.txt -e ".[test]"
	$(LOWEST)/bin/arc2lake compile
	$(LOWEST)/bin/pytest -q -n 2 --dist worksteal -m "not schedulers and not slow" -k "not linters"

# uv installs the same packages as pip, several times sooner. pip stands in where only it knows the site's index.
install = $(BIN)/uv pip install -q --compile-bytecode --python $(BIN)/python -e $(1) || $(BIN)/pip install -q -e $(1)

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q uv

$(VENV)/installed: pyproject.toml | $(BIN)/uv
	$(call install,.)
	touch $@

$(VENV)/installed-test: pyproject.toml | $(BIN)/uv
	$(call install,".[test]")
	touch $@

$(VENV)/installed-docs: pyproject.toml | $(BIN)/uv
	$(call install,".[docs]")
	touch $@
