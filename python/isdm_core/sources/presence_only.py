"""Records of the species with no record of where people looked and found nothing."""

from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ..arrays import Array, Floats, Ints, sum_by
from ..errors import InputError, about, counted, quoted, require_choice, suggestion
from ..io.conventions import column_called
from ..io.tables import PLACE_REMEDY, TableLike
from ..io.times import Spans
from ..space.argument_types import PolygonsLike
from ..space.periods import PERIOD, TIME_REMEDY, clipped_to, meet
from ..space.polygon_tables import loaded, project_polygons, read_polygons
from ..space.polygons import common_part, polygons_only, tiles
from ..space.quadrature import MOST_NODES, require_few_cells
from ..space.region import StudyRegion
from ..space.supports import Shape, Supports
from ..space.timing import Timing
from .base import Column, Source, Survey, Tally, log_rate
from .context import Context
from .coverage import Coverage
from .draw import Draw
from .outcomes import Forecast, Outcomes
from .reader import Reader
from .rows import Rows
from .search_time import SearchTime, overall
from .terms import Block, Scale
from .times import TimeLike, checked_time, columns_of, spans_of

_CELLS_IN_A_TILE = 10_000
_PLOTS = 200
"""Residuals and scores are of the records in at least this many plots of the searched area."""
_LEAST_IN_A_HEAP = 5
"""This many records at one position are a heap. Heaps are warned of if they hold a twentieth of the records, or if
one is ten times as large."""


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
    def _within(self) -> PolygonsLike | None:
        return loaded(self.within)

    @property
    def tables(self) -> dict[str, Any]:
        return {"data": self.table, "within": self._within}

    def surveyed_places(self, region: StudyRegion) -> pd.DataFrame:
        """Return the searched area, where it may reach beyond the region. No record that is used lies elsewhere."""
        if self.within is None or region.drawn is not None:
            return self.table[:0] if region.has_extent else self.table
        with about("within"):
            polygons, crs, _ = read_polygons(self._within)
        return gpd.GeoDataFrame(geometry=polygons, crs=crs)

    def surveyed_times(self, region: StudyRegion, is_listed: bool = False) -> Spans:
        """Return the one span of the whole search, which holds any periods with no record.

        Where the periods are listed, the search is of those alone, and only the records must lie in them.
        """
        is_dated = bool(columns_of(self.time, self.table))
        if not is_dated or (self.span is not None and not is_listed):
            return self._given_search
        reader = Reader("", self, region, [], is_legacy=False)
        if not len(rows := self._records(reader, self._searched(reader))[0]):
            return self._given_search
        spans = spans_of(self.time, rows.table)
        return spans if is_listed else overall(spans)

    @property
    def _given_search(self) -> Spans:
        if self.span is None and columns_of(self.time, self.table):
            raise InputError("there is no record to tell when the search was. Give span=(start, end).")
        with about("span") if self.span is not None else nullcontext():
            return spans_of(self.time if self.span is None else self.span, pd.DataFrame(index=[0]))

    def _search_time(self, context: Context, rows: Rows) -> tuple[SearchTime, Timing | None]:
        """Return the time that was searched, and the records' own."""
        if (periods := context.region.periods) is None:
            return SearchTime.timeless(len(rows)), None
        if not len(rows):
            records = Timing.at(periods, [])
            return SearchTime.of(self._given_search, periods, records, bool(columns_of(self.time, self.table))), records
        spans, is_dated = spans_of(self.time, rows.table), bool(columns_of(self.time, self.table))
        context.note(spans.note, warns=False)
        if self.span is None and is_dated:
            search = periods.whole(overall(spans))
            context.note(
                f"the search is taken to be even through all of {Timing.of(periods, search).labels[0]}. If it began or "
                f"ended within a {periods.noun}, give span.",
                warns=False,
            )
        elif (bad := ~meet(spans, search := self._given_search)).any():
            raise InputError(
                f"the records in {rows.named(bad)} are from outside span. Widen it, or remove them.", rows.cells(bad)
            )
        records = Timing.of(periods, clipped_to(spans, search))
        return SearchTime.of(search, periods, records, is_dated), records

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
        searched = self._searched(context)
        rows, radius, records = self._records(context, searched)
        search, timing = self._search_time(context, rows)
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
            assumes_even_effort=len(search) > 1,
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

    def _searched(self, context: Reader) -> shapely.Geometry:
        if self.within is None:
            return context.region.outline
        with about("within"):
            polygons, crs, _ = read_polygons(self._within)
            searched = shapely.union_all(
                project_polygons(polygons, crs, context.region.frame, context.region.drawn is not None)
            )
        if context.region.drawn is not None:
            searched = common_part(searched, context.region.drawn)
        if searched.is_empty:
            raise InputError("within has no area inside the region's boundary. Check its coordinates and CRS.")
        shapely.prepare(searched)
        return searched

    def _records(self, context: Reader, searched: shapely.Geometry) -> tuple[Rows, Floats, Supports]:
        """Return the records within the searched area, their radii, and supports that give the mean over each."""
        rows, unprojected, projected = _presences(context), 0, None
        if self.outside == "drop" and rows.geometry is not None:
            projected = context.region.frame.project(rows.geometry, rows.crs)
            is_far = np.isinf(shapely.bounds(projected)).any(axis=1)
            is_far[is_far] = context.are_places(rows[is_far])
            if not is_far.all():
                rows, unprojected, projected = rows[~is_far], int(is_far.sum()), projected[~is_far]
        points = context.geometry(rows, may_stray=True, projected=projected)
        if points is None:
            raise InputError(f"the table has no coordinates. {PLACE_REMEDY}")
        if (bad := shapely.get_type_id(points) != 0).any():
            raise InputError(
                f"the geometry in {rows.named(bad)} is not one point. Give a point, and a radius for its doubt."
            )
        radius = np.zeros(len(rows))
        if self.radius is not None:
            radius = rows.amount("radius", self.radius, zero=True, empty=True) * context.unit(self.radius)
        radius[unknown := np.isnan(radius)] = 0

        supports = Supports.of(points.copy(), np.where(radius > 0, Shape.DISCS, Shape.POINTS), radius)
        supports = supports.on_ground(context.region.frame)
        edge = searched.boundary
        shapely.prepare(edge)
        clipped = np.flatnonzero(radius > 0)
        reach = radius[clipped] if supports.frame is None else np.hypot(*supports[clipped].reaches().T)
        clipped = clipped[shapely.dwithin(edge, points[clipped], reach)]
        discs = supports[clipped].outlines(quad_segs=64)
        supports.geometry[clipped] = polygons_only(shapely.intersection(discs, searched))
        supports.shape[clipped], supports.radius[clipped] = Shape.POLYGON, 0
        # The tolerance keeps records on the boundary itself, whatever reprojection did to the last digits.
        inside = shapely.dwithin(searched, points, 1e-9 * np.sqrt(searched.area))
        inside[clipped] = ~shapely.is_empty(supports.geometry[clipped])
        if not inside.all() and (self.outside == "error" or not inside.any()):
            cause = f" {context.cause(rows[~inside])}" if inside.mean() < 0.5 else ""
            drop = ', or pass outside="drop" to leave them out' * (self.outside == "error")
            raise InputError(
                f"the records in {rows.named(~inside)} are outside the searched area, which is `within`, or the "
                f"region's boundary, or where all covariates have values. Widen that area{drop}.{cause}"
            )
        if beyond := unprojected + int(np.sum(~inside)):
            context.note(f"left out {counted(beyond, 'record')} beyond the searched area.", warns=False)
        if (unknown := unknown & inside).any():
            context.note(f"took {counted(unknown.sum(), 'record')} with no radius as exactly placed.")
        context.note(_heaps(rows[inside & (radius == 0)], int(inside.sum())))
        supports = supports[inside]
        return rows[inside], radius[inside], supports.times(1 / supports.measure())


def _presences(context: Reader) -> Rows:
    """Return the rows, without those that a column of a known format marks as absences."""
    column = column_called(context.source.table, "present", "presence", "detected", "occurrencestatus")
    context.used.add(column)
    rows = context.rows(empty=True)
    if context.is_legacy or not len(rows):
        return rows
    if column is not None and (is_absent := rows.says_no(column)).any():
        context.note(
            f"left out {counted(is_absent.sum(), 'row')} in which '{column}' says that the species was not found. "
            "PresenceAbsence can use them."
        )
        rows = rows[~is_absent]
    count = column_called(rows.table, "count", "individualcount")
    if count is not None and (zeros := int(np.sum(pd.to_numeric(rows.table[count], errors="coerce") == 0))):
        context.note(
            f"'{count}' is 0 in {counted(zeros, 'row')}, yet each row counts as one record. Remove any absences."
        )
    return rows


def _heaps(rows: Rows, records: int) -> str | None:
    """Return a warning if many records lie at one exact position, which a point process never gives."""
    places, sizes = np.unique(shapely.get_coordinates(rows.geometry) @ [1, 1j], return_counts=True)
    heaps = sizes[sizes >= _LEAST_IN_A_HEAP]
    if not len(heaps) or (heaps.sum() < 0.05 * records and heaps.max() < 10 * _LEAST_IN_A_HEAP):
        return None
    largest = places[sizes.argmax()]
    return (
        f"{heaps.sum():,} of the {records:,} records lie in heaps at {counted(len(heaps), 'position')}, with "
        f"{heaps.max():,} at ({largest.real:.8g}, {largest.imag:.8g}). Such a position is often a hotspot or the "
        "centre of a district, and pulls the habitat effects. Thin those records, or give them a radius."
    )


def _plot_of(points: Array, plots: Array) -> Ints:
    plot = np.full(len(points), -1)
    owner, point = shapely.STRtree(points).query(plots, predicate="intersects")
    plot[point] = owner
    plot[plot < 0] = shapely.STRtree(plots).nearest(points[plot < 0])
    return plot
