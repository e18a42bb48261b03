# Every target does its own set-up, from Python 3.11+ and Rust 1.89+ alone.
PYTHON ?= python3
export VIRTUAL_ENV := $(CURDIR)/.venv
export PATH := $(VIRTUAL_ENV)/bin:$(PATH)

.PHONY: demo test lint build bench packages lowest

demo: build
	.venv/bin/isdm demo

test: lint
	cargo test --release --locked --quiet
	.venv/bin/pytest -q -n 2

lint: build
	.venv/bin/ruff format --check
	.venv/bin/ruff check
	.venv/bin/mypy
	cargo fmt --check
	cargo clippy --locked --quiet --all-targets --features python -- -D warnings

bench: build
	.venv/bin/python benches/transects.py
	.venv/bin/python benches/atlas.py
	.venv/bin/python benches/atlas_coverage.py
	.venv/bin/python benches/fishery.py
	.venv/bin/python benches/agreement.py
	.venv/bin/python benches/mcmc.py
	.venv/bin/python benches/statewide.py
	.venv/bin/python benches/floor.py
	.venv/bin/python benches/ebird.py

# The wheel, the sdist and the last commit, each installed by itself.
packages: .venv/installed
	.venv/bin/pip install --quiet uv
	bash tools/packages.sh

# The tests, with each dependency at the lowest version that pyproject.toml allows.
lowest: build
	.venv/bin/pip install --quiet uv
	uv venv --quiet --clear target/lowest
	uv pip install --quiet --python target/lowest --resolution lowest-direct --requirement pyproject.toml --extra dev
	PYTHONPATH=$(CURDIR)/python target/lowest/bin/pytest -q -n 2

build: .venv/installed
	.venv/bin/maturin develop --quiet --release --locked --skip-install

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet "maturin>=1.9.4,<2"
	.venv/bin/pip install --quiet --no-build-isolation --editable ".[dev]"
	touch $@
