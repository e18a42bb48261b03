"""`isdm demo`: it writes one of the simulated studies, and fits it."""

import hashlib
import json
from pathlib import Path

from ..errors import InputError, listing, require_choice
from ..modelfiles.folders import OUTPUTS, TIME_OUTPUTS
from . import demo, demo_fisheries
from .run import fit_file

_STUDIES = {"grassland": demo, "fisheries": demo_fisheries}
"""Each module has `INPUTS`, `write_project` and `beside_truth`."""
_RECORD = ".isdm-demo.json"


def run_demo(folder: Path, overwrite: bool, name: str = "grassland") -> bool:
    require_choice("--study", name, _STUDIES)
    study = _STUDIES[name]
    files = [*study.INPUTS, *(f"results/{each}" for each in (*OUTPUTS, *TIME_OUTPUTS))]
    try:
        ours = dict(json.loads((folder / _RECORD).read_text()))
    except (OSError, ValueError, TypeError):
        ours = {}
    # The demo may replace what it wrote itself, but nothing that anyone has changed since.
    changed = [file for file, digest in _digests(folder, files).items() if ours.get(file) != digest]
    if changed and not overwrite:
        raise InputError(f"'{folder}' already holds {listing(changed)}. Choose another folder, or pass --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        total = study.write_project(folder)
        print(f"Wrote a simulated project to {folder}. Fitting {folder / 'model.toml'}:\n")
        converged = fit_file(folder / "model.toml", folder / "results", overwrite=True)
    finally:
        (folder / _RECORD).write_text(json.dumps(ours | _digests(folder, files)))
    print("\n".join(["", *study.beside_truth(folder / "results", total)]))
    return converged


def _digests(folder: Path, files: list[str]) -> dict[str, str]:
    return {
        name: hashlib.sha256((folder / name).read_bytes()).hexdigest() for name in files if (folder / name).is_file()
    }
