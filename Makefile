PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -n auto --dist worksteal

# The numerical core, which `test-ci` runs again with the compiler's optimizer on.
CORE = tests/linalg tests/kernel tests/transforms/test_theory.py \
	tests/localization/test_local_analysis.py
# What is likeliest to meet an older library: the core, a study, a tuning, files and plots.
SHORT = tests/kernel/test_analysis.py tests/kernel/test_without_x64.py \
	tests/transforms/test_check.py tests/localization/test_local_analysis.py \
	tests/studies/test_monte_carlo.py tests/tuning tests/files tests/plots tests/cli

.PHONY: demo test test-ci test-all test-oldest lint format docs benchmark papers h100

demo: $(VENV)/.with-cli
	$(BIN)/jaxsrf demo

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow and not long"

test-ci: $(VENV)/.with-test
	$(PYTEST) -m "not long"
	JAXSRF_OPTIMIZED=1 $(PYTEST) -m "not slow" $(CORE)

test-all: test-ci
	$(PYTEST) -m long

# These two need other versions of JAX, so each has an environment of its own.
test-oldest: .venv-oldest/.with-test
	.venv-oldest/bin/pytest -n auto --dist worksteal -m "not slow" $(SHORT)

h100: .venv-h100/.with-h100
	.venv-h100/bin/python -m benchmarks.h100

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

.venv-oldest/.with-test: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(PYTHON) .ci/lower_bounds.py > $(@D)/bounds.txt
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/bounds.txt --editable ".[test]"
	touch $@

.venv-h100/.with-h100: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".[h100]"
	touch $@
