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

.PHONY: demo test lint python-tests long-chains rust-tests python-lint types rust-lint rust-format extension build bench packages lowest

demo: build
	$(BIN)/isdm demo

# Rust's checks run beside Python's, so that neither core idles while the other installs or links.
# With nothing built yet, Clippy runs within the two compilations and shares their dependencies. It would miss a crate that
# Cargo need not compile, hence the cleaning. On Windows, Cargo cannot start the script.
test:
ifeq ($(wildcard target)$(filter Windows_NT,$(OS)),)
	cargo clean --release --locked --quiet --package isdm-core
	RUSTC_WORKSPACE_WRAPPER="$(CURDIR)/tools/lint-and-compile.sh" $(MAKE) --no-print-directory -j2 rust-format python-tests rust-tests
else
	$(MAKE) --no-print-directory -j2 rust-lint python-tests rust-tests
endif

lint: python-lint rust-lint

# Collecting the tests once writes the bytecode that both workers would otherwise compile at the same time.
python-tests: python-lint
	$(BIN)/pytest -qqq --collect-only
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not long_chains"

long-chains: build
	$(BIN)/pytest -q -n 2 -m long_chains

# The tests share the extension's dependencies. What is compiled for them alone is optimised only as far as repays the time.
rust-tests: build
	cargo test --release --locked --quiet --lib \
		$(foreach setting,opt-level codegen-units,--config profile.release.package.isdm-core.$(setting)=1) \
		$(foreach crate,numpy proptest pyo3 regex-syntax,--config profile.release.package.$(crate).opt-level=0)

python-lint: build types
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/lint-imports --no-cache

types: .venv/dependencies
	$(BIN)/mypy

rust-format:
	cargo fmt --check

rust-lint: rust-format .venv/pyvenv.cfg
	cargo clippy --locked --quiet --all-targets --features python -- -D warnings

bench: build
	$(BIN)/python benches/transects.py
	$(BIN)/python benches/atlas.py
	$(BIN)/python benches/atlas_coverage.py
	$(BIN)/python benches/mixed_coverage.py
	$(BIN)/python benches/time_coverage.py
	$(BIN)/python benches/fishery.py
	$(BIN)/python benches/trawl.py
	$(BIN)/python benches/crossed.py
	$(BIN)/python benches/agreement.py
	$(BIN)/python benches/mcmc.py
	$(BIN)/python benches/statewide.py
	$(BIN)/python benches/floor.py
	$(BIN)/python benches/ebird.py

# The wheel, the sdist and the last commit, each installed by itself.
packages: .venv/installed
	bash tools/packages.sh

# The tests, with each dependency at the lowest version that pyproject.toml allows.
lowest: build
	uv venv --quiet --clear target/lowest
	uv pip install --quiet --python target/lowest --resolution lowest-direct --requirement pyproject.toml --extra dev
	PYTHONPATH=$(CURDIR)/python target/lowest/bin/pytest -q -n 2

build: extension .venv/installed

extension: .venv/tools
	$(BIN)/maturin develop --quiet --release --locked --skip-install

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/tools: | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet "maturin>=1.9.4,<2" uv
	touch $@

# The dependencies are installed apart from the package, so that they and mypy need not wait while Rust compiles.
# uv is several times faster than pip, but does not read pip's settings, which some networks need.
.venv/dependencies: pyproject.toml | .venv/tools
	$(BIN)/python -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
		print(*p['dependencies'], *p['optional-dependencies']['dev'], sep='\n')" > .venv/requirements.txt
	$(BIN)/uv pip install --quiet --requirement .venv/requirements.txt \
		|| $(BIN)/pip install --quiet --no-compile --requirement .venv/requirements.txt
	touch $@

.venv/installed: .venv/dependencies | extension
	$(BIN)/pip install --quiet --no-compile --no-build-isolation --no-deps --editable .
	touch $@
