"""The fitted intensity, summed over the region or over areas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from ..arrays import Floats, owners
from ..errors import InputError, warn
from ..progress import ProgressOption, reporting, using_threads
from ..space.argument_types import AreasLike
from ..space.cover import cover_by_period
from ..space.divisions import Grid
from ..space.polygons import tiles
from ..space.quadrature import MOST_SUMMED, Cut, require_few_cells
from ..space.supports import Supports
from .areas import Areas, read_areas
from .distributions import normal_quantile
from .linear import COLUMNS
from .posterior import Sums
from .surface import Surface

TOTAL_METHODS = ("delta", "simulation")
_INDEX_CELLS = 10_000


def abundance(
    surface: Surface, areas: AreasLike | None = None, level: float = 0.95, progress: ProgressOption = None
) -> pd.DataFrame:
    """Return the table of `Fit.abundance`."""
    if surface.link:
        raise InputError("an occupancy model does not count animals. Use occupancy(), or an IntensityModel.")
    normal_quantile(level)
    sums, placed = sums_over(surface, areas, progress)
    sizes = placed.region.areas_of(placed.polygons)
    with using_threads():
        tables = [pd.DataFrame(surface.summary(each, level).T, placed.labels, COLUMNS) for each in sums]
    table = surface.stacked([placed.with_names(surface.marked(each.assign(area=sizes))) for each in tables])
    table = table.droplevel(-1) if surface.periods and areas is None else table
    table.attrs |= {
        "relative": bool(surface.relative),
        "counts": surface.counts,
        "area_units": f"{surface.region.units}2",
    }
    return table.rename_axis(columns=surface.counts)


def sums_over(
    surface: Surface, given: AreasLike | None, progress: ProgressOption, moments: bool = False
) -> tuple[list[Sums], Areas]:
    """Sum the surface over each of the given areas, or else over the region, in each of its periods.

    With `moments`, two more groups for each area follow. Their nodes are weighted by how far east, and how far north,
    they are of `origin`.
    """
    surface.require_layers()
    areas = read_areas(surface, given)
    polygons, divisions = areas.polygons, [*surface.predictor.divisions, *_index_grid(surface, areas)]
    require_few_cells("the total covers", shapely.area(polygons).sum() / surface.cell_area, MOST_SUMMED)
    parts, owner = tiles(polygons, surface.nodes_at_once / 4 * surface.cell_area)
    copies = 3 if moments else 1
    batch = (np.cumsum(1 + shapely.area(parts) / surface.cell_area) * copies // surface.nodes_at_once).astype(int)
    positions = surface.positions if surface.changes else surface.positions[:1]
    # Far from any data the epsilon method's mean is too low, so a period with no survey takes the exact one.
    surveyed = surface.model.surveyed_periods
    by_epsilon = replace(surface, posterior=replace(surface.posterior, by_epsilon=True))
    sums, filled, unfilled = dict[int, Sums](), set[str](), set[str]()
    with using_threads(), reporting(progress) as report:
        for number in np.unique(batch):
            supports = Supports.of(parts[batch == number]).on_ground(areas.region.frame)
            covers = cover_by_period(surface.region, supports, surface.variables, positions, divisions, moments, True)
            for k, covered in enumerate(covers):
                report(f"Summing over the region: {(number + k / len(positions)) / (batch[-1] + 1):.0%}")
                nodes, group = covered.cut, owner[batch == number][owners(covered.cut.node_offsets)]
                if moments:
                    nodes, group = _with_moments(nodes, origin(areas)), (group + len(polygons) * np.c_[:3]).ravel()
                summed = by_epsilon if positions[k] in surveyed else surface
                part = summed.sums(nodes, covered.values, group, len(polygons) * copies)
                sums[k] = sums[k] + part if k in sums else part
                filled, unfilled = filled | set(covered.filled), unfilled | set(covered.unfilled)
    surface.report_gaps(filled, unfilled, "the region" if given is None else "the areas")
    beyond = sums[0].beyond[: len(polygons)]
    if (lost := beyond > 0.999).any():
        raise InputError(f"the field does not reach {areas.named(lost)}. Extend its mesh or cells.")
    if (partly := beyond > 1e-3).any():
        warn(
            f"up to {beyond.max():.1%} of {areas.named(partly)} lies beyond the field's cells "
            "or mesh, and takes the nearest value. Extend them to be sure of the total."
        )
    return [sums[k if surface.changes else 0] for k in range(len(surface.positions))], areas


def _index_grid(surface: Surface, areas: Areas) -> list[Grid]:
    """Return a fine grid for the epsilon method to sum over, as it does in TMB, unless the layers are finer still.

    On a coarse mesh, the pieces of the triangles alone miss a few per cent of a rough field's total.
    """
    latent, size = surface.posterior.latent, shapely.area(areas.polygons).sum() / _INDEX_CELLS
    if latent is None or latent.mode_to_mean is None or surface.cell_area < size:
        return []
    (west, south), has_mesh = origin(areas), any(each.elements_per_node > 1 for each in latent.model.fields)
    return [Grid.square(west, south, np.sqrt(size))] if has_mesh else []


def origin(areas: Areas) -> Floats:
    """Return the south-west corner of the areas, from which every node's distances are positive."""
    return shapely.total_bounds(areas.polygons)[:2]


def _with_moments(nodes: Cut, corner: Floats) -> Cut:
    """Return the nodes three times over: as they are, and weighted by each of their coordinates from a corner."""
    weight = nodes.weight * np.vstack([np.ones(len(nodes.weight)), (nodes.centroid - corner).clip(0).T])
    return replace(
        nodes, patch=np.tile(nodes.patch, 3), weight=weight.ravel(), centroid=np.tile(nodes.centroid, (3, 1))
    )
