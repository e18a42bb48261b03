"""Fitting a model file and writing its results."""

from pathlib import Path
from typing import Any, cast

import pandas as pd

from ..errors import InputError, listing
from ..io.model_file import read_model_file
from ..io.output import replacing, write_geotiff
from ..progress import using_threads
from ..results.summary import figures

OUTPUTS = ("params.csv", "abundance.csv", "occupancy.csv", "map.tif")


def fit_file(
    path: Path, out: Path, *, overwrite: bool = False, threads: int | None = None, quiet: bool = False
) -> bool:
    """Returns whether the fit converged."""
    if out.exists() and not out.is_dir():
        raise InputError(f"'{out}' is a file. Give --out a folder.")
    if not overwrite and (there := [name for name in OUTPUTS if (out / name).exists()]):
        raise InputError(
            f"'{out}' already holds {listing(there)}. Choose another folder with --out, or pass --overwrite."
        )
    say, progress = (lambda text: None) if quiet else print, {"progress": False if quiet else None}
    with using_threads(threads):
        asked = read_model_file(path, **progress)
        fit = asked.model.fit(**progress | asked.fit | ({"threads": threads} if threads else {}))
        say(fit)
        out.mkdir(parents=True, exist_ok=True)
        # An earlier run's map must not outlive it beside this run's estimates.
        for name in OUTPUTS[1:]:
            (out / name).unlink(missing_ok=True)
        _write_csv(fit.params.assign(relative=True) if fit.relative else fit.params, out / "params.csv")
        if fit._surface.link:
            whole = fit._surface.is_mappable or not len(cast(Any, fit.model)._layout.unsurveyed)
            table = fit.occupancy(asked.abundance.get("areas", None if whole else next(iter(fit.model._surveys))))
            _write_csv(table.rename_axis("site"), out / "occupancy.csv")
            if fit._surface.is_mappable or asked.map:
                write_geotiff(fit.map(**progress | asked.map), out / "map.tif")
        elif fit._surface.is_mappable or asked.abundance or asked.map:
            totals = fit.abundance(**progress | asked.abundance).rename_axis("name")
            _write_csv(totals, out / "abundance.csv")
            if "areas" not in asked.abundance:
                estimate, se, lower, upper, area = totals.iloc[0, :5]
                shown, level = figures(10 * se, estimate, se, lower, upper), asked.abundance.get("level", 0.95)
                say(
                    f"\n{'Relative total' if fit.relative else 'Total'} over {figures(area / 100, area)[0]} "
                    f"{fit.model.region.units}2: "
                    f"{shown[0]} (SE {shown[1]}; {100 * level:g}% interval {shown[2]} to {shown[3]})"
                )
            write_geotiff(fit.map(**progress | asked.map), out / "map.tif")
        else:
            say("\nThere is no total or map, since the region does not hold the whole surface: a boundary or layers.")
    say(f"Wrote {listing(name for name in OUTPUTS if (out / name).exists())} to {out}")
    return fit.converged


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as partial:
        table.to_csv(partial)
