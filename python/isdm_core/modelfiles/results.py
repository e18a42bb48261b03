"""The files that a fit of a model file leaves in its folder."""

import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import shapely

from ..api.fit import Fit, unwrap_fit
from ..api.projection import Projection
from ..display.summary import figures, overall
from ..errors import InputError, listing
from ..io.output import write_csv, write_geotiff
from ..prediction.surface import Surface
from ..progress import ProgressOption
from ..space.argument_types import AreasLike
from ..space.polygon_tables import loaded
from ..space.supports import Supports

OUTPUTS = ("params.csv", "effects.csv", "abundance.csv", "occupancy.csv", "map.tif", "report.html", "fit.isdm")


def require_free(out: Path, names: Collection[str], overwrite: bool) -> None:
    """Refuse, before the work is done, a folder that cannot take its results."""
    if not (nearest := next(folder for folder in (out, *out.absolute().parents) if folder.exists())).is_dir():
        raise InputError(f"'{nearest}' is a file. Give a folder for the results.")
    if not overwrite and (there := [name for name in names if (out / name).exists()]):
        raise InputError(
            f"'{out}' already holds {listing(there)}. Choose another folder with --out, or pass --overwrite."
        )


@contextmanager
def staging(out: Path, names: Collection[str], salvage: bool = False) -> Iterator[Path]:
    """Yield a folder whose files then take the place of all `names` in `out`, so that two runs' results never mix.

    With `salvage`, what was written before a fault in the input is kept, unless that would replace anything.
    """
    out.mkdir(parents=True, exist_ok=True)
    folder, is_kept = Path(tempfile.mkdtemp(prefix=".partial-", dir=out)), False
    try:
        yield folder
        is_kept = True
    except InputError:
        is_kept = salvage and not any((out / name).exists() for name in names)
        raise
    finally:
        for name in names if is_kept else ():
            if (folder / name).exists():
                (folder / name).replace(out / name)
            else:
                (out / name).unlink(missing_ok=True)
        shutil.rmtree(folder)


def write_results(
    fit: Fit, folder: Path, options: Mapping[str, dict[str, Any]], progress: ProgressOption, say: Callable[[str], None]
) -> None:
    """Write all of a fit's files. `options` holds the arguments of `map`, `abundance` and `report`."""
    from ..display.report import write_report
    from ..display.style import usual_unit

    surface, mapping, summing = unwrap_fit(fit).surface, options["map"], options["abundance"]
    write_csv(fit.params.assign(relative=True) if fit.relative else fit.params, folder / "params.csv")
    if surface.model.latent.random_effects:
        write_csv(fit.effects(), folder / "effects.csv")
    fit.save(folder / "fit.isdm")
    dataset, totals = None, None
    if surface.link:
        write_csv(_occupancy(fit, summing.get("areas")), folder / "occupancy.csv")
    elif surface.is_mappable or "areas" in summing:
        totals = write_totals(fit, surface, folder, {"progress": progress} | summing, say)
    if surface.is_mappable:
        write_geotiff(dataset := fit.map(**{"progress": progress} | mapping), folder / "map.tif")
    else:
        missing = "total or map" if totals is None and not surface.link else "map"
        say(f"\nThere is no {missing}, since {surface.why_unmapped}")
    if not (surface.variables or surface.has_field or surface.is_mappable):
        say(overall(unwrap_fit(fit), usual_unit(surface, mapping.get("per"))))
    per = usual_unit(surface, options["report"].get("per", mapping.get("per")))
    if dataset is not None and "resolution" in mapping:
        dataset = None  # the report's figure chooses its own resolution
    elif dataset is not None:
        dataset = (dataset * (surface.unit(per)[0] / surface.unit(mapping.get("per"))[0])).assign_attrs(dataset.attrs)
    if totals is not None and summing.get("level", 0.95) != 0.95:  # The report's intervals are all at 95%.
        totals = fit.abundance(**{"progress": progress} | summing | {"level": 0.95})
    write_report(unwrap_fit(fit), folder / "report.html", options["report"].get("title"), per, dataset, totals)


def _occupancy(fit: Fit, areas: AreasLike | None) -> pd.DataFrame:
    """Return the table of occupancy, with what it takes to join its rows to the user's own: labels and coordinates."""
    if areas is not None:
        return beside(areas := loaded(areas), fit.occupancy(areas))
    model, surface = unwrap_fit(fit).model, unwrap_fit(fit).surface
    assert model.states is not None
    layout, frame = model.states.layout, model.region.frame

    def placed(table: pd.DataFrame, supports: Supports) -> pd.DataFrame:
        if supports.place is not None:
            table[["x", "y"]] = frame.back(shapely.get_coordinates(supports.middles()), None)
        return table.rename_axis("site")

    if layout.polygons is not None and (surface.is_mappable or not len(layout.unsurveyed)):
        return placed(fit.occupancy(), Supports.of(layout.polygons))
    tables = {name: placed(fit.occupancy(name), model.surveys[name].outcomes.supports) for name in layout.of_rows}
    return pd.concat(tables, names=["source"]) if len(tables) > 1 else next(iter(tables.values()))


def beside(given: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Return the results, followed by the columns of the table that they are for."""
    carried = pd.DataFrame(given).select_dtypes(exclude="geometry")
    results = results.drop(columns="name", errors="ignore")
    carried = carried.rename(columns=lambda name: f"given_{name}" if name in (*results, "row") else name)
    return pd.concat([results, carried.set_axis(results.index)], axis=1).rename_axis("row")


def write_totals(
    fit: Projection, fitted: Surface, folder: Path, options: Mapping[str, Any], say: Callable[[str], None]
) -> pd.DataFrame:
    """Write and return the totals of a fit, or of a projection of it. `fitted` is the fit's own surface."""
    areas = loaded(options.get("areas"))
    totals = fit.abundance(**{**options, "areas": areas})
    written = totals.rename_axis("name") if areas is None else beside(areas, totals)
    written.insert(written.shape[1], "counts", fitted.counts, allow_duplicates=True)
    write_csv(written, folder / "abundance.csv")
    if areas is None:
        estimate, se, lower, upper, area = totals.iloc[0, :5]
        shown, level = figures(10 * se, estimate, se, lower, upper), options.get("level", 0.95)
        say(
            f"\n{'Relative total' if fit.relative else 'Total'} over {figures(area / 100, area)[0]} "
            f"{fitted.region.units}2: {shown[0]} (SE {shown[1]}; "
            f"{100 * level:g}% interval {shown[2]} to {shown[3]})" + f", counting {fitted.counts}" * (not fit.relative)
        )
    return totals
