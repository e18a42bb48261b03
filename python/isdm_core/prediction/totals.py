"""The fitted intensity, summed over the region or over areas."""

import numpy as np
import pandas as pd
import shapely

from ..arrays import owners
from ..errors import InputError, warn
from ..progress import ProgressOption, reporting, using_threads
from ..space.argument_types import AreasLike
from ..space.cover import cover
from ..space.polygons import tiles
from ..space.quadrature import MOST_SUMMED, require_few_cells
from ..space.supports import Supports
from .areas import Areas, read_areas
from .distributions import normal_quantile
from .posterior import Sums
from .surface import Surface

TOTAL_METHODS = ("delta", "simulation")


def abundance(
    surface: Surface, areas: AreasLike | None = None, level: float = 0.95, progress: ProgressOption = None
) -> pd.DataFrame:
    """Return the table of `Fit.abundance`."""
    if surface.link:
        raise InputError("an occupancy model does not count animals. Use occupancy(), or an IntensityModel.")
    normal_quantile(level)
    sums, placed = sums_over(surface, areas, progress)
    with using_threads():
        table = pd.DataFrame(surface.summary(sums, level).T, placed.labels, ["estimate", "se", "lower", "upper"])
    table = placed.with_names(surface.marked(table.assign(area=placed.region.areas_of(placed.polygons))))
    table.attrs |= {"counts": surface.counts, "area_units": f"{surface.region.units}2"}
    return table.rename_axis(columns=surface.counts)


def sums_over(surface: Surface, given: AreasLike | None, progress: ProgressOption) -> tuple[Sums, Areas]:
    """Sum the surface over each of the given areas, or else over the region, a tile at a time."""
    surface.require_layers()
    areas = read_areas(surface, given)
    polygons = areas.polygons
    require_few_cells("the total covers", shapely.area(polygons).sum() / surface.cell_area, MOST_SUMMED)
    parts, owner = tiles(polygons, surface.nodes_at_once / 4 * surface.cell_area)
    batch = (np.cumsum(1 + shapely.area(parts) / surface.cell_area) // surface.nodes_at_once).astype(int)
    sums, filled, unfilled = None, set[str](), set[str]()
    with using_threads(), reporting(progress) as report:
        for number in np.unique(batch):
            report(f"Summing over the region: {number / (batch[-1] + 1):.0%}")
            supports = Supports.of(parts[batch == number]).on_ground(areas.region.frame)
            covered = cover(
                surface.region, supports, surface.variables, divisions=surface.predictor.divisions, of_region=True
            )
            group = owner[batch == number][owners(covered.cut.node_offsets)]
            part = surface.sums(covered.cut, covered.values, group, len(polygons))
            sums = part if sums is None else sums + part
            filled, unfilled = filled | set(covered.filled), unfilled | set(covered.unfilled)
    surface.report_gaps(filled, unfilled, "the region" if given is None else "the areas")
    assert sums is not None
    if (lost := sums.beyond > 0.999).any():
        raise InputError(f"the field does not reach {areas.named(lost)}. Extend its mesh or cells.")
    if (partly := sums.beyond > 1e-3).any():
        warn(
            f"up to {sums.beyond.max():.1%} of {areas.named(partly)} lies beyond the field's cells "
            "or mesh, and takes the nearest value. Extend them to be sure of the total."
        )
    return sums, areas
