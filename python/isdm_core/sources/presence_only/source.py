"""The arguments of presence-only records, their Poisson process, and its simulation."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ...arrays import Array, Floats, Ints, sum_by
from ...errors import InputError, about, counted, quoted, require_choice, suggestion
from ...io.tables import TableLike
from ...io.times import Spans
from ...space.argument_types import PolygonsLike
from ...space.periods import PERIOD, TIME_REMEDY
from ...space.polygon_tables import loaded, read_polygons
from ...space.polygons import tiles
from ...space.quadrature import MOST_NODES, require_few_cells
from ...space.region import StudyRegion
from ...space.supports import Supports
from ..base import Column, Source, Survey, Tally, log_rate
from ..context import Context
from ..coverage import Coverage
from ..draw import Draw
from ..outcomes import Forecast, Outcomes
from ..reader import Reader
from ..terms import Block, Scale
from ..times import TimeLike, checked_time, columns_of, spans_of
from .records import read_records, searched_area
from .search_time import SearchTime, given_search, overall, search_time

_CELLS_IN_A_TILE = 10_000
_PLOTS = 200
"""Residuals and scores are of the records in at least this many plots of the searched area."""


@dataclass(frozen=True, eq=False, repr=False)
class PresenceOnly(Source):
    """A Poisson process of intensity exp(bias) · λ over the searched area.

    Args:
        data: A table with a point for each record.
        bias: A formula for the log of the share of animals reported, in the region's covariates.
        within: The searched area, as polygons. By default the region.
        radius: How far each record may be from its point. It then counts as the mean over that disc,
            or over the part of the disc that was searched.
        outside: `"drop"` leaves out, and counts, the records beyond the searched area.
        span: The (start, end) of the search, where `time` is a column. By default it runs over whole periods, from
            that of the first record to that of the last. The intensity of records is then per period.
    """

    data: TableLike
    _: KW_ONLY
    bias: str = "~ 1"
    within: PolygonsLike | None = None
    radius: Column = None
    outside: str = "error"
    span: TimeLike = None

    def _check(self) -> None:
        object.__setattr__(self, "span", checked_time("span", self.span))
        if names := columns_of(self.span):
            raise InputError(f"span must be whole numbers or dates, not {quoted(names)}.")
        if self.span is not None and self.time is None:
            raise InputError("span goes with a column in time. For records with no dates, give it as time instead.")
        require_choice("outside", self.outside, ("error", "drop"))
        if self.measured:
            raise InputError("PresenceOnly cannot take measured: it needs each covariate over the whole searched area.")

    @cached_property
    def loaded_within(self) -> PolygonsLike | None:
        """Give `within`, with any file read."""
        return loaded(self.within)

    @property
    def tables(self) -> dict[str, Any]:
        return {"data": self.table, "within": self.loaded_within}

    def surveyed_places(self, region: StudyRegion) -> pd.DataFrame:
        """Return the searched area, where it may reach beyond the region. No record that is used lies elsewhere."""
        if self.within is None or region.drawn is not None:
            return self.table[:0] if region.has_extent else self.table
        with about("within"):
            polygons, crs, _ = read_polygons(self.loaded_within)
        return gpd.GeoDataFrame(geometry=polygons, crs=crs)

    def surveyed_times(self, region: StudyRegion, is_listed: bool = False) -> Spans:
        """Return the one span of the whole search, which holds any periods with no record.

        Where the periods are listed, the search is of those alone, and only the records must lie in them.
        """
        is_dated = bool(columns_of(self.time, self.table))
        if not is_dated or (self.span is not None and not is_listed):
            return given_search(self)
        reader = Reader("", self, region, [], is_legacy=False)
        if not len(rows := read_records(self, reader, searched_area(self, reader))[0]):
            return given_search(self)
        spans = spans_of(self.time, rows.table)
        return spans if is_listed else overall(spans)

    def survey(self, context: Context) -> Survey:
        region, bias = context.region, context.submodel("bias", self.bias)
        reported = context.surface(bias, spatial=True)
        names = set(reported.variables)
        for name in names - set(region.known_everywhere):
            raise InputError(
                f"'{name}' is not a covariate of the region. Presence-only records need each covariate over the whole "
                f"searched area, not just at the records. "
                f"{TIME_REMEDY if name == PERIOD else suggestion(name, region.known_everywhere)}"
            )
        searched = searched_area(self, context)
        rows, radius, records = read_records(self, context, searched)
        search, timing = search_time(self, context, rows)
        records = records.during(timing)

        # The integral is linear, so it can be split into tiles for threads to share.
        divisions = region.divisions_of(names) + reported.divisions
        cell_area = min([each.cell_area for each in divisions], default=np.inf)
        require_few_cells("the searched area covers", searched.area / cell_area, MOST_NODES)
        plots, _ = tiles(np.array([searched]), searched.area / _PLOTS)
        parts, plot_of_part = tiles(plots, _CELLS_IN_A_TILE * cell_area)
        stretch, part = np.divmod(np.arange(len(search) * len(parts)), len(parts))
        if any(map(region.changes, names)):
            searched_parts = Supports.of(parts[part]).during(search.repeated(len(parts)))
            area = context.integral_over_area(searched_parts, reported, in_region=self.within is None)
        else:
            area = context.integral_over_area(Supports.of(parts), reported, in_region=self.within is None)[part]
        seen = context.integral(rows, records, bias=bias, surveyed=False, spatial=True)
        context.require_habitat(rows, seen.weights(), np.ones(len(rows)))
        blocks = [Block.poisson([area], 0, search.exposure[stretch]), Block.poisson([seen], 1, 0)]

        def simulate(draw: Draw) -> Source:
            boxes, peaks = shapely.bounds(parts)[part], draw.peaks(blocks[0]) + np.log(region.greatest_share)
            sizes, found = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1) * search.exposure[stretch], []
            for tile in draw.candidates(peaks + np.log(sizes)):
                xy = draw.rng.uniform(boxes[tile, :2], boxes[tile, 2:])
                inside = shapely.contains_xy(parts[part[tile]], *xy.T)
                xy, tile = xy[inside], tile[inside]
                timing = None if search.timing is None else search.timing[stretch[tile]].drawn(draw.rng)
                level = draw.at_points(reported, context.at_points(reported, None, xy, timing))
                level += np.log(region.shares_at(xy).clip(1e-300))
                there = draw.rng.exponential(size=len(xy)) > peaks[tile] - level
                found.append((xy[there], (tile if timing is None else timing.first)[there]))
            xy, positions = (np.concatenate(each) for each in zip(*found, strict=True))
            return self._with_records(context, draw, (xy, positions), radius, records, search)

        plot = _plot_of(records.middles(), plots) + len(plots) * search.of_records
        plot_of_term = plot_of_part[part] + len(plots) * stretch
        count = np.bincount(plot, minlength=len(plots) * len(search)).astype(float)

        def forecast(draw: Draw) -> Forecast:
            return Forecast.of_counts(count, np.log(sum_by(plot_of_term, -draw.terms(blocks[0]), len(count)) + 1e-300))

        recorded, terms = ("records", rows.geometry, context.region.units), {blocks[0]: plot_of_term, blocks[1]: plot}
        labels = pd.Index(np.tile(np.arange(len(plots)), len(search)), name="plot")
        supports = Supports.of(plots[labels]).during(search.repeated(len(plots)))
        outcomes = Outcomes(labels, supports, count, "Records in the plot", forecast, recorded, terms)
        return Survey(
            context,
            blocks,
            scale=Scale("absolute", log_rate(len(rows), area.weights() @ search.exposure[stretch]), bias),
            description=counted(len(rows), "record"),
            observed=len(rows),
            simulate=simulate,
            outcomes=outcomes,
            coverage=Coverage(len(rows), records, searched=float(region.areas_of(np.array([searched]))[0])),
            counts="records",
            assumes_even_effort=timing is not None and len(np.unique(timing.codes)) > 1,
            tally=Tally(rows.labels, records, np.ones(len(rows)), None),
        )

    def _with_records(
        self,
        context: Context,
        draw: Draw,
        animals: tuple[Floats, Ints],
        radius: Floats,
        records: Supports,
        search: SearchTime,
    ) -> Source:
        """Return the source with records of animals, given by their places and periods, blurred as its own are."""
        xy, positions = animals
        region, one_radius = context.region, 0.0 if isinstance(self.radius, str | None) else float(self.radius)
        blur = draw.rng.choice(radius, len(xy)) if len(radius) else np.full(len(xy), one_radius)
        offset = blur * np.sqrt(draw.rng.random(len(xy))) * np.exp(2j * np.pi * draw.rng.random(len(xy)))
        moved = xy + records.steps_in_plane(xy, np.column_stack([offset.real, offset.imag]))
        columns = {self.radius: blur / context.unit(self.radius)} if isinstance(self.radius, str) else {}
        units = {name: unit for name, unit in (self.units or {}).items() if name in columns}
        table = gpd.GeoDataFrame(
            pd.DataFrame(columns), geometry=shapely.points(moved / region.frame.scale), crs=region.crs
        )
        if region.periods is None or search.timing is None or not (times := columns_of(self.time, self.table)):
            return replace(self, data=table, units=units)
        span = self.span or tuple(region.periods.index[search.timing.held[[0, -1]]])
        table[times[0]] = region.periods.index[positions]
        return replace(self, data=table, units=units, time=times[0], span=span)


def _plot_of(points: Array, plots: Array) -> Ints:
    plot = np.full(len(points), -1)
    owner, point = shapely.STRtree(points).query(plots, predicate="intersects")
    plot[point] = owner
    plot[plot < 0] = shapely.STRtree(plots).nearest(points[plot < 0])
    return plot
