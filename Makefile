PYTHON ?= python3
BIN := .venv/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Tests start many processes, which would each compile Python's libraries again without bytecode.
# They also make many large arrays, for which glibc is told to keep its memory.
QUICK_PYTHON := PYTHONDONTWRITEBYTECODE= MALLOC_MMAP_THRESHOLD_=268435456 MALLOC_TRIM_THRESHOLD_=536870912
PYTEST := $(ONE_THREAD) $(QUICK_PYTHON) $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: run test lint test-quick test-slow test-seeds test-nengo bench yardstick

# At 8 Hz the data sheet's weights fail on every chip, so the comparison owes nothing to luck.
run: .venv/installed
	$(BIN)/calib run oscillator,frequency=8 --method nominal --method identified

test: .venv/installed-dev
	$(MAKE) --no-print-directory --jobs 2 lint test-quick

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

test-quick: .venv/installed-dev
	$(PYTEST) -m "not slow"

test-slow: .venv/installed-dev
	$(PYTEST) -m slow

# Every test, with other chips, noise and probes each time.
test-seeds: .venv/installed-dev
	for shift in 1 2 3 4 5 6 7 8; do SEED_SHIFT=$$shift $(PYTEST) || exit 1; done

# Nengo's own tests, on calib.Simulator. tests/nengo_suite/unsupported.toml lists those left out.
NENGO_TESTS := simulator probe ensemble connection node network
test-nengo: .venv/installed-dev
	PYTHONPATH=. $(PYTEST) -c /dev/null -p no:nengo -p no:cacheprovider -p tests.nengo_suite.plugin \
		-W ignore --pyargs $(NENGO_TESTS:%=nengo.tests.test_%) nengo.networks.tests

# All sections, or some: make bench SECTION="speed paper"
bench: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/python -m benchmarks $(SECTION)

# Some draws, paired with another commit's: make yardstick DRAWS=0-23 AGAINST=HEAD
yardstick: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/python -m benchmarks.yardstick $(DRAWS) $(if $(AGAINST),--against "$(AGAINST)")

# For the tests of --via, which skip without it.
.venv/python38: | $(BIN)/python
	micromamba create --quiet --yes --prefix "$(CURDIR)/$@" --channel conda-forge python=3.8 numpy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev,pynn]"
	touch $@ .venv/installed
