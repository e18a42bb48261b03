"""The files that only a model with time leaves: its index, trend, centre of gravity and residuals."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..api.fit import Fit, unwrap_fit
from ..display.summary import index_as_text
from ..display.time_wording import series_rows, trend_with_caveat, why_no_trend
from ..display.units import index_name, total_name, usual_unit
from ..errors import InputError
from ..io.output import write_csv
from ..progress import ProgressOption
from .joining import residual_table

Options = Mapping[str, Mapping[str, Any]]


def series_of(fit: Fit, options: Options, progress: ProgressOption = False) -> dict[str, pd.DataFrame]:
    """Return the tables `index` and `trend`, as far as the fit has them. Their column `of` says what they measure."""
    surface, tables = unwrap_fit(fit).surface, dict[str, pd.DataFrame]()
    if surface.periods is None:
        return tables
    timeline, per = unwrap_fit(fit).timeline, usual_unit(surface, options.get("map", {}).get("per"))
    if timeline.why_no_index is None:
        index = timeline.index(per, progress)
        tables["index"] = index.iloc[:, :4].assign(surveyed=timeline.is_surveyed(index.index), of=index.columns.name)
    name = index_name(surface, None).partition(" (")[0]
    if given := options.get("trend"):
        trend = fit.trend(**{"start": timeline.ends[0], "end": timeline.ends[1], "progress": progress, **given})
        if "areas" in given:
            name, trend = total_name(surface), trend.rename_axis(["row", "quantity"])
    elif timeline.has_trend:
        trend = timeline.trend(progress)
    else:
        return tables
    tables["trend"] = trend.iloc[:, :6].assign(of=name.lower(), **trend.iloc[:, 6:])
    return tables


def write_series(
    fit: Fit, folder: Path, options: Options, progress: ProgressOption, say: Callable[[str], None]
) -> dict[str, pd.DataFrame]:
    """Write the results through time, and return the tables of `series_of`."""
    checked, tables = unwrap_fit(fit), series_of(fit, options, progress)
    timeline, rows, words = checked.timeline, [], why_no_trend(checked.timeline) or ""
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    if "index" in tables:
        per = usual_unit(checked.surface, options["map"].get("per"))
        rows = series_rows(timeline, tables["index"], index_name(checked.surface, per))
    if "trend" in tables and tables["trend"].index.nlevels == 1:
        words = trend_with_caveat(timeline, tables["trend"], options.get("trend", {}).get("level", 0.95))
    say(f"\n{index_as_text(rows, words)}")
    if timeline.has_centre:
        write_csv(timeline.centre(progress), folder / "centre.csv")
    try:
        if np.isfinite(fit.loglik):
            write_csv(residual_table(fit), folder / "residuals.csv")
    except InputError as error:
        say(f"There are no residuals, since {error}")
    return tables
