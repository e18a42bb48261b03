"""`isdm fit` and `isdm predict`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError, listing
from ..io.model_file import read_model_file
from ..io.output import write_csv, write_geotiff
from ..io.results import OUTPUTS, beside, require_free, staging, write_results, write_totals
from ..io.tables import as_table
from ..progress import using_threads
from ..storage.fit import load

_PREDICTIONS = ("abundance.csv", "map.tif", "predictions.csv")


def fit_file(
    path: Path, out: Path, *, overwrite: bool = False, threads: int | None = None, quiet: bool = False
) -> bool:
    """Returns whether the fit converged."""
    require_free(out, OUTPUTS, overwrite)
    say, progress = (lambda text: None) if quiet else print, False if quiet else None
    with using_threads(threads):
        asked = read_model_file(path, progress)
        fit = asked.model.fit(**{"progress": progress} | asked.fit | ({"threads": threads} if threads else {}))
        say(fit)
        with staging(out, OUTPUTS, salvage=True) as folder:
            write_results(fit, folder, asked.outputs, progress, say)
    say(f"Wrote {listing(name for name in OUTPUTS if (out / name).exists())} to {out}")
    return fit.converged


def predict_file(
    path: Path, layers: Sequence[str], out: Path, places: dict[str, Path | None], overwrite: bool, **mapping: Any
) -> bool:
    """`places` holds the boundary, the areas and the points. Returns whether the saved fit had converged."""
    require_free(out, _PREDICTIONS, overwrite)
    if (out / "params.csv").exists():
        raise InputError(f"'{out}' holds a fit's own results. Give predictions a folder of their own, with --out.")
    fit = load(path)
    covariates = {}
    for given in layers:
        name, _, file = (
            (Path(given).stem, "", given) if Path(given).exists() or "=" not in given else given.partition("=")
        )
        if name in covariates:
            raise InputError(f"two layers are given for '{name}'. Name each, as in elevation=new.tif.")
        covariates[name] = file
    applied = fit.with_covariates(covariates, places["boundary"]) if covariates or places["boundary"] else fit
    if places["areas"] is not None and fit._surface.link:
        raise InputError("an occupancy model has no totals. Leave --areas out.")
    for check in (check for check in fit._checks if check.fatal):
        print(f"WARNING: {check.problem}")
    with staging(out, _PREDICTIONS) as folder:
        if places["points"] is not None:
            points = as_table(places["points"])
            write_csv(beside(points, applied.predict(points, mapping["per"])), folder / "predictions.csv")
        if not fit._surface.link and (places["points"] is None or places["areas"] is not None):
            write_totals(applied, folder, {"areas": places["areas"]}, print)
        if places["points"] is None:
            write_geotiff(applied.map(**mapping), folder / "map.tif")
    print(f"Wrote {listing(name for name in _PREDICTIONS if (out / name).exists())} to {out}")
    return fit.converged
