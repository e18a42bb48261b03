# Every target does its own set-up, from Python 3.11+ and Rust 1.89+ alone.
PYTHON ?= python3
export VIRTUAL_ENV := $(CURDIR)/.venv
# Many tests start a new Python, which would otherwise compile SciPy and the rest again each time.
unexport PYTHONDONTWRITEBYTECODE
ifeq ($(OS),Windows_NT)
BIN := .venv/Scripts
export PATH := $(CURDIR)/$(BIN);$(PATH)
else
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)
endif

.PHONY: demo test lint python-tests long-chains rust-tests python-lint rust-lint build bench packages lowest

demo: build
	$(BIN)/isdm demo

# Rust's checks run beside Python's, so that neither core idles while the other installs or links.
test:
	$(MAKE) --no-print-directory -j2 python-tests rust-tests

lint: python-lint rust-lint

python-tests: python-lint
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not long_chains"

long-chains: build
	$(BIN)/pytest -q -n 2 -m long_chains

rust-tests: rust-lint build
	cargo test --release --locked --quiet --lib

python-lint: build
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

rust-lint: .venv/pyvenv.cfg
	cargo fmt --check
	cargo clippy --locked --quiet --all-targets --features python -- -D warnings

bench: build
	$(BIN)/python benches/transects.py
	$(BIN)/python benches/atlas.py
	$(BIN)/python benches/atlas_coverage.py
	$(BIN)/python benches/mixed_coverage.py
	$(BIN)/python benches/time_coverage.py
	$(BIN)/python benches/fishery.py
	$(BIN)/python benches/crossed.py
	$(BIN)/python benches/agreement.py
	$(BIN)/python benches/mcmc.py
	$(BIN)/python benches/statewide.py
	$(BIN)/python benches/floor.py
	$(BIN)/python benches/ebird.py

# The wheel, the sdist and the last commit, each installed by itself.
packages: .venv/installed
	$(BIN)/pip install --quiet uv
	bash tools/packages.sh

# The tests, with each dependency at the lowest version that pyproject.toml allows.
lowest: build
	$(BIN)/pip install --quiet uv
	uv venv --quiet --clear target/lowest
	uv pip install --quiet --python target/lowest --resolution lowest-direct --requirement pyproject.toml --extra dev
	PYTHONPATH=$(CURDIR)/python target/lowest/bin/pytest -q -n 2

build: .venv/installed
	$(BIN)/maturin develop --quiet --release --locked --skip-install

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet "maturin>=1.9.4,<2"
	$(BIN)/pip install --quiet --no-compile --no-build-isolation --editable ".[dev]"
	touch $@
