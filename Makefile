PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -n auto --dist worksteal

# The numerical kernel, which `test-ci` runs again without the compiled core, and with XLA's
# optimizer on.
KERNEL = tests/linalg tests/kernel tests/transforms/test_theory.py \
	tests/localization/test_local_analysis.py
# What an older library could change: calls into the core, the kernel, a study, a tuning, files
# and plots.
SHORT = tests/core/test_library.py tests/core/test_transformations.py \
	tests/kernel/test_analysis.py tests/kernel/test_without_x64.py \
	tests/studies/test_monte_carlo.py tests/tuning/test_tune.py tests/files tests/plots tests/cli

CPP = $(wildcard core/*.h core/*.cc)
# An install builds the core, so it is repeated when any of these changes.
BUILD = pyproject.toml core/CMakeLists.txt $(CPP)
SANITIZERS = -g -fsanitize=address,undefined -fno-sanitize-recover=all

.PHONY: demo test test-ci test-all test-oldest test-sanitized lint format docs benchmark papers h100

demo: $(VENV)/.with-cli
	$(BIN)/jaxsrf demo

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow and not long"

test-ci: $(VENV)/.with-test $(VENV)/.with-companions
	$(PYTEST) -m "not long"
	JAXSRF_CORE=off JAXSRF_OPTIMIZED=1 $(PYTEST) -m "not slow" $(KERNEL)

test-all: test-ci
	$(PYTEST) -m long

# These need another JAX or another build of the core, so each has an environment of its own.
test-oldest: .venv-oldest/.with-test
	.venv-oldest/bin/pytest -n auto --dist worksteal -m "not slow" $(SHORT)

test-sanitized: .venv-sanitized/.with-test
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 .venv-sanitized/bin/pytest -n auto -m "not long" tests/core

h100: .venv-h100/.with-h100
	.venv-h100/bin/python -m benchmarks.h100

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	$(BIN)/clang-tidy --quiet core/kernels.cc -- -std=c++17 -Wall -Wextra \
		-isystem "$$($(BIN)/python -c 'import jax; print(jax.ffi.include_dir())')"

format: $(VENV)/.with-lint
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/clang-format -i $(CPP)

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.with-peers
	$(BIN)/python -m benchmarks.speed

papers: $(VENV)/.with-cli
	$(BIN)/python -m benchmarks.papers

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each target installs only the extra that it needs.
$(VENV)/.with-%: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.venv-oldest/.with-test: $(BUILD)
	$(PYTHON) -m venv $(@D)
	$(PYTHON) .ci/lower_bounds.py > $(@D)/bounds.txt
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/bounds.txt --editable ".[test]"
	touch $@

.venv-sanitized/.with-test: $(BUILD)
	$(PYTHON) -m venv $(@D)
	CXXFLAGS="$(SANITIZERS)" SKBUILD_INSTALL_STRIP=false \
		$(@D)/bin/python -m pip install --quiet --editable ".[test]"
	touch $@

.venv-h100/.with-h100: pyproject.toml
	$(PYTHON) -m venv $(@D)
	SKBUILD_WHEEL_CMAKE=false $(@D)/bin/python -m pip install --quiet --editable ".[h100]"
	touch $@
