"""The files that a fit of a model file leaves in its folder."""

import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import pandas as pd

from ..errors import InputError, listing
from ..progress import ProgressOption
from ..results.fit import Fit
from ..results.projection import Projection
from ..results.summary import figures
from .output import write_csv, write_geotiff

OUTPUTS = ("params.csv", "abundance.csv", "occupancy.csv", "map.tif", "report.html", "fit.isdm")


def require_free(out: Path, names: Collection[str], overwrite: bool) -> None:
    """Refuse, before the work is done, a folder that cannot take its results."""
    if not (nearest := next(folder for folder in (out, *out.absolute().parents) if folder.exists())).is_dir():
        raise InputError(f"'{nearest}' is a file. Give a folder for the results.")
    if not overwrite and (there := [name for name in names if (out / name).exists()]):
        raise InputError(
            f"'{out}' already holds {listing(there)}. Choose another folder with --out, or pass --overwrite."
        )


@contextmanager
def staging(out: Path, names: Collection[str]) -> Iterator[Path]:
    """A folder whose files then take the place of all `names` in `out`, so that two runs' results are never mixed.

    If a fault in the input stops the writing, what was written is still kept, unless that would replace anything.
    """
    out.mkdir(parents=True, exist_ok=True)
    folder, is_kept = Path(tempfile.mkdtemp(prefix=".partial-", dir=out)), False
    try:
        yield folder
        is_kept = True
    except InputError:
        is_kept = not any((out / name).exists() for name in names)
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
    """`options` holds the arguments of `map`, `abundance` and `report`."""
    from ..display.report import write_report
    from ..display.style import usual_unit

    surface, mapping, summing = fit._surface, options["map"], options["abundance"]
    write_csv(fit.params.assign(relative=True) if fit.relative else fit.params, folder / "params.csv")
    fit.save(folder / "fit.isdm")
    dataset, totals = None, None
    if surface.link:
        whole = surface.is_mappable or not len(cast(Any, fit.model)._layout.unsurveyed)
        table = fit.occupancy(summing.get("areas", None if whole else next(iter(fit.model._surveys))))
        write_csv(table.rename_axis("site"), folder / "occupancy.csv")
    elif surface.is_mappable or summing:
        totals = write_totals(fit, folder, {"progress": progress} | summing, say)
    if surface.is_mappable or mapping:
        write_geotiff(dataset := fit.map(**{"progress": progress} | mapping), folder / "map.tif")
    else:
        say("\nThere is no total or map, since the region does not hold the whole surface: a boundary or layers.")
    per = usual_unit(surface, options["report"].get("per", mapping.get("per")))
    if dataset is not None and "resolution" in mapping:
        dataset = None  # the figure has its own
    elif dataset is not None:
        dataset = (dataset * (surface.unit(per)[0] / surface.unit(mapping.get("per"))[0])).assign_attrs(dataset.attrs)
    totals = totals if summing.get("level", 0.95) == 0.95 else None
    write_report(fit, folder / "report.html", options["report"].get("title"), per, dataset, totals)


def write_totals(fit: Projection, folder: Path, options: Mapping[str, Any], say: Callable[[str], None]) -> pd.DataFrame:
    totals = fit.abundance(**options).rename_axis("name")
    write_csv(totals, folder / "abundance.csv")
    if options.get("areas") is None:
        estimate, se, lower, upper, area = totals.iloc[0, :5]
        shown, level = figures(10 * se, estimate, se, lower, upper), options.get("level", 0.95)
        say(
            f"\n{'Relative total' if fit.relative else 'Total'} over {figures(area / 100, area)[0]} "
            f"{fit._surface.region.units}2: {shown[0]} (SE {shown[1]}; "
            f"{100 * level:g}% interval {shown[2]} to {shown[3]})"
        )
    return totals
