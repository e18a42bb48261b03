"""`isdm fit` and `isdm predict`."""

from collections.abc import Sequence
from pathlib import Path

from ..api.fit import unwrap_fit
from ..api.loading import load
from ..display.summary import index_as_text, summarise
from ..display.time_wording import series_rows
from ..display.units import total_name
from ..errors import InputError, listing
from ..io.output import write_csv, write_geotiff
from ..io.tables import as_table
from ..modelfiles.folders import outputs_in, require_free, staging
from ..modelfiles.joining import beside
from ..modelfiles.reading import read_model_file
from ..modelfiles.results import write_results, write_totals
from ..prediction.surface import Surface
from ..progress import using_threads
from ..space.periods import Label

_PREDICTIONS = ("abundance.csv", "map.tif", "predictions.csv")


def fit_file(
    path: Path, out: Path, *, overwrite: bool = False, threads: int | None = None, quiet: bool = False
) -> bool:
    """Fit a model file, write its results, and return whether the fit converged."""
    require_free(out, outputs_in(out, has_time=False), overwrite)
    say = (lambda text: None) if quiet else print
    progress = False if quiet else None
    with using_threads(threads):
        asked = read_model_file(path, progress)
        require_free(out, names := outputs_in(out, has_time=asked.model.periods is not None), overwrite)
        fit = asked.model.fit(**{"progress": progress} | asked.fit | ({"threads": threads} if threads else {}))
        if not quiet:
            print(summarise(unwrap_fit(fit), with_index=False))  # The index is printed once it has been written.
        with staging(out, names, salvage=True) as folder:
            write_results(fit, folder, asked.outputs, progress, say)
    say(f"Wrote {listing((name for name in names if (out / name).exists()), len(names))} to {out}")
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
    periods: Sequence[str] = (),
) -> bool:
    """Write predictions from a saved fit, and return whether that fit had converged."""
    require_free(out, _PREDICTIONS, overwrite)
    if (out / "params.csv").exists():
        raise InputError(f"'{out}' holds a fit's own results. Give predictions a folder of their own, with --out.")
    fit, covariates = load(path), _named(layers)
    period = _periods(unwrap_fit(fit).surface, periods)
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
            write_csv(beside(table, applied.predict(table, per, period=period)), folder / "predictions.csv")
        if not has_totals and not points:
            print("There is no total, since an occupancy model does not count animals.")
        if has_totals and (areas or not points):
            totals = write_totals(applied, unwrap_fit(fit).surface, folder, {"areas": areas, "period": period}, print)
            if fit.model.periods is not None and areas is None:
                rows = series_rows(unwrap_fit(fit).timeline, totals, total_name(unwrap_fit(fit).surface))
                print(index_as_text(rows, ""))
        if not points:
            write_geotiff(applied.map(resolution, per, period=period), folder / "map.tif")
    print(f"Wrote {listing(name for name in _PREDICTIONS if (out / name).exists())} to {out}")
    return fit.converged


def _periods(surface: Surface, given: Sequence[str]) -> list[Label] | None:
    """Return the labels of the periods that were asked for. Each value may be several, with commas between them."""
    if not given:
        return None
    periods = surface.require_periods("--period")
    positions = periods.chosen([each.strip() for value in given for each in value.split(",") if each.strip()])
    return [periods.labels[position] for position in positions]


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
