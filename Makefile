PYTHON ?= python3
OLDEST_PYTHON ?= 3.11
NEWEST_PYTHON ?= 3.13
BIN := .venv/bin
# make test TESTS=tests/io runs a part.
TESTS ?= tests --ignore=tests/deployment --ignore=tests/image

.PHONY: install demo test test-slow test-oldest test-newest lint docs wheel-test check-all benchmark

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev,s3]"
	touch $@

demo: install
	$(BIN)/coreg-dask demo --out demo-output

# With these, glibc keeps freed arrays for the next job instead of asking the kernel for every page again.
TEST_ENV := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456 OPENBLAS_NUM_THREADS=1
PYTEST := pytest --numprocesses auto --dist worksteal $(TESTS)

test: install
	$(TEST_ENV) $(BIN)/$(PYTEST) -m "not slow"

test-slow: install
	$(TEST_ENV) $(BIN)/$(PYTEST) -m slow

# Both ends of what pyproject.toml allows. Each has its own compiled kernels, or it would displace those of `make test`.
APART = $(TEST_ENV) PYTHONDONTWRITEBYTECODE= NUMBA_CACHE_DIR="$(CURDIR)/.venv/kernels/$@"

test-oldest: install
	tools/make_environment.sh .venv/oldest $(OLDEST_PYTHON) lowest-direct
	$(APART) .venv/oldest/bin/$(PYTEST)

test-newest: install
	tools/make_environment.sh .venv/newest $(NEWEST_PYTHON) highest
	$(APART) .venv/newest/bin/$(PYTEST)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Not with --quiet, under which --strict counts no warning.
docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

wheel-test: install
	tools/check_install.sh

# With .ci/run, this is every check that there is.
check-all: install-deployment
	tools/slow_checks.sh

benchmark: install
	$(BIN)/python -m benchmarks.full_scene

-include deploy/tests.mk
