"""The files that a fit of a model file leaves in its folder."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ..api.fit import Fit, unwrap_fit
from ..api.projection import Projection
from ..display.numbers import figures
from ..display.summary import overall
from ..display.units import usual_unit
from ..io.output import write_csv, write_geotiff
from ..prediction.surface import Surface
from ..progress import ProgressOption
from ..space.polygon_tables import loaded
from .joining import beside, occupancy_table
from .time_results import write_series


def write_results(
    fit: Fit, folder: Path, options: Mapping[str, dict[str, Any]], progress: ProgressOption, say: Callable[[str], None]
) -> dict[str, pd.DataFrame]:
    """Write all of a fit's files, and return any index and trend. `options` is a model file's `outputs`."""
    from ..display.report import write_report

    surface, mapping, summing = unwrap_fit(fit).surface, options["map"], options["abundance"]
    write_csv(fit.params.assign(relative=True) if fit.relative else fit.params, folder / "params.csv")
    if surface.model.latent.random_effects:
        write_csv(fit.effects(), folder / "effects.csv")
    fit.save(folder / "fit.isdm")
    dataset, totals = None, None
    series = {} if surface.periods is None else write_series(fit, folder, options, progress, say)
    if surface.link:
        write_csv(occupancy_table(fit, summing.get("areas")), folder / "occupancy.csv")
    elif surface.is_mappable and series and not summing:
        write_csv(_counted(totals := unwrap_fit(fit).timeline.index(), surface), folder / "abundance.csv")
    elif surface.is_mappable or "areas" in summing:
        totals = write_totals(fit, surface, folder, {"progress": progress} | summing, say)
    if surface.is_mappable:
        write_geotiff(dataset := fit.map(**{"progress": progress} | mapping), folder / "map.tif")
    else:
        missing = "total or map" if totals is None and not surface.link else "map"
        say(f"\nThere is no {missing}, since {surface.why_unmapped}")
    if not (surface.variables or surface.has_field or surface.is_mappable or series):
        say(overall(unwrap_fit(fit), usual_unit(surface, mapping.get("per"))))
    per = usual_unit(surface, options["report"].get("per", mapping.get("per")))
    if dataset is not None and ("resolution" in mapping or "period" in mapping):
        dataset = None  # The report's figures choose their own resolution and periods.
    elif dataset is not None:
        dataset = (dataset * (surface.unit(per)[0] / surface.unit(mapping.get("per"))[0])).assign_attrs(dataset.attrs)
    if totals is not None and (summing.get("level", 0.95) != 0.95 or "period" in summing):
        # The report shows every period, and its intervals are all at 95%.
        totals = fit.abundance(**{"progress": progress} | summing | {"level": 0.95, "period": None})
    write_report(unwrap_fit(fit), folder / "report.html", options["report"].get("title"), per, dataset, totals)
    return series


def write_totals(
    fit: Projection, fitted: Surface, folder: Path, options: Mapping[str, Any], say: Callable[[str], None]
) -> pd.DataFrame:
    """Write and return the totals of a fit, or of a projection of it. `fitted` is the fit's own surface."""
    areas = loaded(options.get("areas"))
    totals = fit.abundance(**{**options, "areas": areas})
    is_one = areas is None and fitted.periods is None
    written = totals.rename_axis("name") if is_one else totals if areas is None else beside(areas, totals)
    write_csv(_counted(written, fitted), folder / "abundance.csv")
    if is_one:
        estimate, se, lower, upper, area = totals.iloc[0, :5]
        shown, level = figures(10 * se, estimate, se, lower, upper), options.get("level", 0.95)
        say(
            f"\n{'Relative total' if fit.relative else 'Total'} over {figures(area / 100, area)[0]} "
            f"{fitted.region.units}2: {shown[0]} (SE {shown[1]}; "
            f"{100 * level:g}% interval {shown[2]} to {shown[3]})" + f", counting {fitted.counts}" * (not fit.relative)
        )
    return totals


def _counted(totals: pd.DataFrame, fitted: Surface) -> pd.DataFrame:
    """Return the totals with a last column that says what they count."""
    totals = totals.copy()
    totals.insert(totals.shape[1], "counts", fitted.counts, allow_duplicates=True)
    return totals
