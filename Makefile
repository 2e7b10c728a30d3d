PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint format docs benchmark papers

demo: $(VENV)/.with-cli
	$(BIN)/jaxsrf demo

test: $(VENV)/.with-test
	$(BIN)/pytest -n auto --dist worksteal

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.with-lint
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.with-peers
	$(BIN)/python -m benchmarks.speed

papers: $(VENV)/.with-cli
	$(BIN)/python -m benchmarks.papers

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each target installs only the extra that it needs.
$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
