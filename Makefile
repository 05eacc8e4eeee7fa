PYTHON ?= python3
BIN := .venv/bin
# make test TESTS=tests/io runs a part.
TESTS ?= tests --ignore=tests/deployment

.PHONY: install demo test lint wheel-test benchmark

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev,s3]"
	touch $@

demo: install
	$(BIN)/coreg-dask demo --out demo-output

# With these, glibc keeps freed arrays for the next job instead of asking the kernel for every page again.
test: install
	MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456 OPENBLAS_NUM_THREADS=1 \
		$(BIN)/pytest --numprocesses auto --dist worksteal $(TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-test: install
	tools/check_install.sh

benchmark: install
	$(BIN)/python -m benchmarks.full_scene

-include deploy/tests.mk
