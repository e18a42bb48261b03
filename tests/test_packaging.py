"""What an installed copy depends on. `make packages` and `make lowest` go further, and take longer."""

import os
import subprocess
import sys

import notices
import numpy as np
import portable


def test_the_path_without_vector_instructions_gives_the_same_fit():
    run = subprocess.run(
        [sys.executable, portable.__file__], env=os.environ | {"ISDM_PORTABLE": "1"}, check=True, capture_output=True
    )
    np.testing.assert_allclose(np.array(run.stdout.split(), float), portable.numbers(), rtol=1e-5)


def test_help_loads_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "isdm_core", "--help"], check=True, capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "typer" in loaded and not loaded & {"numpy", "pandas", "scipy", "shapely", "matplotlib"}
    assert all(command in run.stdout for command in ("fit", "check", "predict", "batch", "demo"))


def test_the_notices_name_every_crate_that_is_linked():
    text = (notices.ROOT / "THIRD-PARTY-NOTICES").read_text("utf-8")
    host = subprocess.run(["rustc", "--print", "host-tuple"], check=True, capture_output=True, text=True).stdout
    crates = notices.crates("--filter-platform", host.strip())
    assert len(crates) > 20 and not [
        crate["name"] for crate in crates if f"\n{crate['name']} {crate['version']} (" not in text
    ]
