"""`isdm fit` and `isdm predict`."""

from collections.abc import Sequence
from pathlib import Path

from ..api.fit import unwrap_fit
from ..api.loading import load
from ..errors import InputError, listing
from ..io.output import write_csv, write_geotiff
from ..io.tables import as_table
from ..modelfiles.reading import read_model_file
from ..modelfiles.results import OUTPUTS, beside, require_free, staging, write_results, write_totals
from ..progress import using_threads

_PREDICTIONS = ("abundance.csv", "map.tif", "predictions.csv")


def fit_file(
    path: Path, out: Path, *, overwrite: bool = False, threads: int | None = None, quiet: bool = False
) -> bool:
    """Fit a model file, write its results, and return whether the fit converged."""
    require_free(out, OUTPUTS, overwrite)
    say = (lambda text: None) if quiet else print
    progress = False if quiet else None
    with using_threads(threads):
        asked = read_model_file(path, progress)
        fit = asked.model.fit(**{"progress": progress} | asked.fit | ({"threads": threads} if threads else {}))
        say(fit)
        with staging(out, OUTPUTS, salvage=True) as folder:
            write_results(fit, folder, asked.outputs, progress, say)
    say(f"Wrote {listing(name for name in OUTPUTS if (out / name).exists())} to {out}")
    return fit.converged


def predict_file(
    path: Path,
    layers: Sequence[str],
    out: Path,
    *,
    boundary: Path | None,
    areas: Path | None,
    points: Path | None,
    per: str | None,
    resolution: float | None,
    overwrite: bool,
) -> bool:
    """Write predictions from a saved fit, and return whether that fit had converged."""
    require_free(out, _PREDICTIONS, overwrite)
    if (out / "params.csv").exists():
        raise InputError(f"'{out}' holds a fit's own results. Give predictions a folder of their own, with --out.")
    fit, covariates = load(path), _named(layers)
    applied = fit.with_covariates(covariates, boundary) if covariates or boundary else fit
    has_totals = unwrap_fit(fit).surface.link is None
    if areas and not has_totals:
        raise InputError("an occupancy model has no totals. Leave --areas out.")
    for check in unwrap_fit(fit).checks:
        if check.fatal:
            print(f"WARNING: {check.problem}")
    with staging(out, _PREDICTIONS) as folder:
        if points:
            table = as_table(points)
            write_csv(beside(table, applied.predict(table, per)), folder / "predictions.csv")
        if not has_totals and not points:
            print("There is no total, since an occupancy model does not count animals.")
        if has_totals and (areas or not points):
            write_totals(applied, unwrap_fit(fit).surface, folder, {"areas": areas}, print)
        if not points:
            write_geotiff(applied.map(resolution, per), folder / "map.tif")
    print(f"Wrote {listing(name for name in _PREDICTIONS if (out / name).exists())} to {out}")
    return fit.converged


def _named(layers: Sequence[str]) -> dict[str, str]:
    """Return the files by covariate. Each is given as `name=path`, or as a bare path whose stem is the name."""
    files = {}
    for given in layers:
        is_bare = "=" not in given or Path(given).exists()
        name, file = (Path(given).stem, given) if is_bare else given.split("=", 1)
        if name in files:
            raise InputError(f"two layers are given for '{name}'. Name each, as in elevation=new.tif.")
        files[name] = file
    return files
