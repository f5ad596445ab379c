PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Tests differ a thousandfold in length, so a worker that runs out takes some of the other's.
TWO_WORKERS := --numprocesses 2 --dist worksteal
# Each worker has one core, on which a second thread of BLAS would only spin.
test test-quick test-oldest: export OPENBLAS_NUM_THREADS = 1
# Freed arrays are kept for the next test, which would otherwise pay for their page faults anew.
test test-quick test-oldest: export MALLOC_TRIM_THRESHOLD_ = 134217728
test test-quick test-oldest: export MALLOC_MMAP_THRESHOLD_ = 33554432
# Without bytecode, every command and every Dask worker would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo exam test test-quick test-oldest fuzz lint bench reproduce solvers

demo: .venv/base.stamp
	$(BIN)/hydrodask demo --out out/demo

test: .venv/dev.stamp solvers
	$(BIN)/python -m pytest $(TWO_WORKERS)

test-quick: .venv/dev.stamp
	$(BIN)/python -m pytest $(TWO_WORKERS) -m "not slow"

# Damaged files for the parsers that are our own. It is too slow for CI.
fuzz: .venv/dev.stamp
	$(BIN)/python -m tests.readers.fuzz 20000

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The tests that need no MPI, on the oldest versions that pyproject.toml allows.
test-oldest: .venv/base.stamp
	$(INSTALL) uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python out/oldest
	$(BIN)/uv pip install --quiet --python out/oldest --resolution lowest-direct --editable ".[dev]"
	env -u CI NUMBA_CACHE_DIR="$(CURDIR)/out/oldest/numba" out/oldest/bin/python -m pytest $(TWO_WORKERS)

bench: .venv/bench.stamp solvers
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.responsiveness

exam: .venv/bench.stamp
	$(BIN)/python -m benchmarks.exam --peer

reproduce: .venv/base.stamp
	$(BIN)/python -m benchmarks.reproduce

# Tried on every call, since the system may have gained or lost packages.
solvers: .venv/base.stamp
	sh scripts/install-system-packages.sh
	sh scripts/install-dedalus.sh $(BIN)/python

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hydrodask needs Python 3.11 or newer. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/base.stamp: pyproject.toml | $(BIN)/python
	@echo "Installing hydrodask into .venv"
	$(INSTALL) --editable .
	touch $@

.venv/%.stamp: .venv/base.stamp
	@echo "Installing the $* extra into .venv"
	$(INSTALL) --editable ".[$*]"
	touch $@
