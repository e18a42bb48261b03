"""A source's table as checked rows, geometry and supports, with notes on what was done to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import pandas as pd
import shapely

from ..arrays import Array, Bools, Floats, Ints
from ..design.syntax import Syntax
from ..errors import Cells, InputError, counted, suggestion
from ..io.columns import dates_in, holds_durations
from ..io.conventions import doubts_about, unused_column
from ..io.names import folded, match
from ..space.covariates import is_numeric
from ..space.earth import is_on_earth
from ..space.frame import NO_CAUSE, likely_cause
from ..space.planes import FARTHEST
from ..space.polygons import repaired
from ..space.region import StudyRegion
from ..space.supports import Shape, Supports
from ..space.timing import Timing
from .base import Column, Source
from .rows import Rows
from .times import spans_of
from .units import conversion, unit_of_layer

_MOST_WIDTHS_AWAY = 10
"""A row is taken to be misplaced if it is this many times the region's width from it."""


@dataclass(frozen=True)
class Note:
    text: str
    warns: bool


class Reader:
    """The reader of one source's tables."""

    def __init__(
        self, name: str, source: Source, region: StudyRegion, formulas: Sequence[Syntax], is_legacy: bool
    ) -> None:
        """Prepare to read a source. `formulas` are all those that are evaluated on its rows."""
        self.name, self.source, self.region = name, source, region
        self.is_legacy = is_legacy
        """A model that was saved in format 1 or 2 is legacy, and must read its tables as it did when it was fitted."""
        self.converted: dict[str, float] = {}
        """This gives the factor for each covariate that was converted from its declared unit."""
        lists = getattr(source, "visit_covariates", None) or {}
        self._covariates = [
            column for each in formulas for name in each.variables for column in lists.get(name, [name])
        ]
        self._quantities = {
            column for each in formulas for name in each.quantities for column in lists.get(name, [name])
        }
        self._groupings = {name for each in formulas for term in each.groups for name in term.grouping}
        self.used = {*source.columns_named(), *self._covariates}
        """The model names these columns."""
        self.notes: list[Note] = []
        self.needs_place = True
        """If this is set, a layer or a field is looked up where the rows are."""

    def note(self, text: str | None, *, warns: bool = True) -> None:
        """Record something that the user should know. It goes in the summary, and is raised too if it `warns`."""
        if text is not None and (note := Note(f"{self.name}: {text}", warns)) not in self.notes:
            self.notes.append(note)

    def rows(self, *other_tables: pd.DataFrame, empty: bool = False) -> Rows:
        """Return the rows of the source's first table, having checked that `measured` and `units` name columns."""
        table = self.source.table
        if not len(table) and not empty:
            raise InputError("the table has no rows.")
        columns = [column for each in (table, *other_tables) for column in each.columns]
        for argument, names in (("measured", self.source.measured), ("units", self.source.units or ())):
            for name in names:
                if name not in columns:
                    raise InputError(
                        f"{argument} names '{name}', which is not a column. {suggestion(name, columns)}", Cells([name])
                    )
        return self.rows_of(table)

    def rows_of(self, table: pd.DataFrame, of: str = "") -> Rows:
        """Return the rows of any of the source's tables, with their declared units, and note any doubtful columns."""
        rows, factors = replace(Rows.all(table, of), quantities=self._quantities, groupings=self._groupings), {}
        if self.is_legacy:
            return rows
        for doubt in doubts_about(table, self.used):
            self.note(doubt)
        for name in (name for name in table if name in self.used or name in (self.source.units or ())):
            if holds_durations(table[name]):
                self.note(f"the durations in '{name}' are taken in hours.", warns=False)
            elif name in self._quantities and not is_numeric(table[name]) and dates_in(table[name]) is not None:
                self.note(f"the dates in '{name}' are taken as days since 1970.", warns=False)
            elif name in (self.source.units or ()):
                if name in self.source.recorded_columns:
                    raise InputError(f"units names '{name}', which holds counts or detections. Leave it out.")
                factors[name], unit = conversion(self.declared(name), self.region.frame)
                if name == getattr(self.source, "catch", None) and unit != "kg":
                    raise InputError(f"'{self.declared(name)}' is not a unit of weight, as that of '{name}' must be.")
                if name in self.source.measured and name in self.region.covariates:
                    factors[name], unit = unit_of_layer(self.region, name, rows, str(self.declared(name)))
                if name in self._covariates and factors[name] != 1:
                    self.converted[name] = factors[name]
                    self.note(f"covariate '{name}' is converted from {self.declared(name)} to {unit}.", warns=False)
        return replace(rows, factors=factors)

    def rows_with_effort(self, effort: Column, column: str, what: str, whole: bool) -> tuple[Rows, Floats, Floats]:
        """Return the rows that were surveyed, their effort, and their values in `column`."""
        rows = self.rows()
        amount = self.effort_in(rows, effort, was_converted=not whole)
        kept = self.surveyed(rows, amount, rows.numbers(column, what, whole=whole, empty=True))
        rows = rows[kept]
        return rows, amount[kept], rows.numbers(column, what, whole=whole) * rows.factors.get(column, 1)

    def effort_in(self, rows: Rows, effort: Column, was_converted: bool = True) -> Floats:
        """Return each row's effort, converted from any declared unit.

        A legacy model converts it only if `was_converted` says that formats 1 and 2 did.
        """
        amount = rows.amount("effort", effort, zero=True)
        name = unused_column(rows.table, self.used, "effort") if effort is None else None
        if name is not None and pd.api.types.is_numeric_dtype(rows.table[name]) and (rows.table[name] != 1).any():
            self.note(f"the column '{name}' is not used, so every row has an effort of 1. Pass effort='{name}'.")
        unit = self.declared(effort)
        if unit is None or holds_durations(rows.table[effort]) or (self.is_legacy and not was_converted):
            return amount
        return amount * conversion(unit, self.region.frame)[0]

    def unit_of_effort(self, rows: Rows, effort: Column) -> str:
        """Return the unit of effort in words, for the summary."""
        if isinstance(effort, timedelta | np.timedelta64) or (
            isinstance(effort, str) and holds_durations(rows.table[effort])
        ):
            return "h"
        if (unit := self.declared(effort)) is not None and not self.is_legacy:
            return conversion(unit, self.region.frame)[1]
        return (
            f"in the unit of '{effort}'" if isinstance(effort, str) else f"({1 if effort is None else effort:g} a row)"
        )

    def surveyed(self, rows: Rows, effort: Floats, observed: Floats, argument: str = "effort") -> Bools:
        """Return which rows have any effort. It is an error if something was recorded in one that has none."""
        idle = effort == 0
        if (bad := idle & (observed > 0)).any():
            raise InputError(
                f"{argument} is 0 in {rows.named(bad)}, yet something was recorded there. Correct one of them.",
                rows.cells(bad, getattr(self.source, "effort", None), getattr(self.source, "length", None)),
            )
        if idle.all():
            raise InputError(f"{argument} is 0 in every row, so nothing was surveyed.")
        if idle.any():
            self.note(f"left out {counted(idle.sum(), 'row')} with {argument} 0 and nothing recorded.")
        return ~idle

    def declared(self, column: Column) -> str | None:
        """Return a column's unit, if it has been given one."""
        if not isinstance(column, str):
            return None
        units = self.source.units or {}
        # Darwin Core names a length with its unit.
        return units.get(match(column, units, "keys of units"), "m" if folded(column).endswith("inmeters") else None)

    def unit(self, column: Column, power: int = 1) -> float:
        """Return the factor that takes a column of lengths, or with `power=2` of areas, to the region's unit."""
        return 1.0 if (unit := self.declared(column)) is None else self.region.frame.factor(unit, power)

    def geometry(self, rows: Rows, may_stray: bool = False, projected: Array | None = None) -> Array | None:
        """Return the rows' geometry in working coordinates, if they have any. `projected` is that, if it is known."""
        if (given := rows.geometry) is None:
            return None
        if (bad := shapely.is_missing(given) | shapely.is_empty(given)).any():
            raise InputError(
                f"there are no coordinates in {rows.named(bad)}. Fill them in or remove the rows.", rows.cells(bad)
            )
        geometry = self.region.frame.project(given, rows.crs) if projected is None else projected
        xy, owner = shapely.get_coordinates(geometry, return_index=True)
        if not (is_place := np.abs(xy) < FARTHEST).all():
            which = np.unique(owner[~is_place.all(axis=1)])
            fault = "are not valid in their CRS"
            if self.are_places(rows[which]).all():
                fault = f"lie so far from the region that {self.region.frame.description} cannot hold them"
            raise InputError(
                f"the coordinates in {rows.named(which)} {fault}. {self.cause(rows[which])}", rows.cells(which)
            )
        if len(xy):
            self._require_near(rows, xy, owner, may_stray)
        geometry = repaired(geometry)
        dimension = shapely.get_dimensions(geometry)
        if (bad := shapely.is_empty(geometry) | ((dimension == 1) & (shapely.length(geometry) == 0))).any():
            raise InputError(
                f"the geometry in {rows.named(bad)} has no length or area. Redraw it or remove the rows.",
                rows.cells(bad),
            )
        return geometry

    def are_places(self, rows: Rows) -> Bools:
        """Say whether each row's coordinates are somewhere on the earth, however far away."""
        xy, owner = shapely.get_coordinates(rows.geometry, return_index=True)
        crs = rows.crs or self.region.frame.given
        is_wrong = np.ones(len(xy), dtype=bool) if crs is None else ~is_on_earth(xy, crs)
        return np.bincount(owner[is_wrong], minlength=len(rows)) == 0

    def _require_near(self, rows: Rows, xy: Floats, owner: Ints, may_stray: bool) -> None:
        """Refuse or warn of rows far from the region, or with no region from the other rows, as likely typos."""
        has_extent = self.region.has_extent
        low, high = np.reshape(self.region.reach, (2, 2)) if has_extent else np.quantile(xy, [0.1, 0.9], axis=0)
        if all(low[k] <= xy[:, k].min() and xy[:, k].max() <= high[k] for k in (0, 1)):
            return
        apart, width = np.hypot(*np.maximum(low - xy, xy - high).clip(0).T), float(np.hypot(*(high - low)))
        all_miss = has_extent and bool((xy.min(axis=0) > high).any() or (xy.max(axis=0) < low).any())
        is_far = (apart > _MOST_WIDTHS_AWAY * width * (1 if has_extent else 10)) & (width > 0 and not may_stray)
        if not all_miss and not is_far.any():
            return
        which = np.unique(owner if all_miss else owner[is_far])
        fault = f"the coordinates in {rows.named(which)} are"
        if all_miss:
            fault = f"all the rows{rows.of} miss the region ({rows.named(which)}), and lie"
        where = f"up to {apart.max():,.0f} {self.region.units} from the {'region' if has_extent else 'other rows'}"
        cause = self.cause(rows[which])
        if has_extent and (self.needs_place or may_stray or cause != NO_CAUSE):
            remedy = " If they are right, widen the region and its layers to hold them." * (cause == NO_CAUSE)
            raise InputError(f"{fault} {where}. {cause}{remedy}", rows.cells(which))
        self.note(f"{fault} {where}. They are used. If that is not meant, check their coordinates and CRS.")

    def cause(self, rows: Rows) -> str:
        """Return the likely reason why these rows miss the region."""
        if not self.region.has_extent or rows.geometry is None:
            return NO_CAUSE
        return likely_cause(shapely.get_coordinates(rows.geometry), rows.crs, self.region.frame, self.region.reach)

    def doubt_size(self, what: str, area: float) -> None:
        """Warn if one row's area exceeds the region's, which suggests a length or coordinates in another unit."""
        if not self.region.has_extent:
            return
        if self.region.drawn is not None:
            most = self.region.area
        else:  # The layers' boxes serve, since tracing their outline would read them whole.
            most = min(shapely.box(*layer.bounds).area for layer in self.region.layers.values())
        if area > most * (1 + 1e-6):
            self.note(
                f"{what} is larger than the region ({most:.4g} {self.region.units}2). Check its unit, and that of the "
                "coordinates."
            )

    def timing(self, rows: Rows) -> Timing | None:
        """Return the periods in which the rows were surveyed, in a model with time.

        Give it all the rows at once, since it may take all their dates to tell days from months.
        """
        if (periods := self.region.periods) is None:
            return None
        spans = spans_of(self.source.time, rows.table)
        self.note(spans.note, warns=False)
        return Timing.of(periods, spans)

    def supports(self, rows: Rows, radius: Column = None, area: Column = None) -> Supports:
        """Return each row's `ground`, during its time."""
        return self.ground(rows, radius, area).during(self.timing(rows))

    def ground(self, rows: Rows, radius: Column = None, area: Column = None) -> Supports:
        """Return each row's polygon, a disc or strip of `radius`, an `area`, or its point or line."""
        if radius is not None and area is not None:
            raise InputError("give radius or area, not both.")
        geometry = self.geometry(rows)
        supports = Supports.of(geometry if geometry is not None else np.full(len(rows), shapely.Point(0, 0)))
        supports = replace(supports, drawn=geometry is None).on_ground(self.region.frame)
        if radius is not None:
            if (bad := supports.shape == Shape.POLYGON).any():
                raise InputError(f"radius is given, but {rows.named(bad)} already has a polygon. Leave radius out.")
            shape = np.where(supports.shape == Shape.LINE, Shape.STRIP, Shape.DISCS).astype(np.uint8)
            reach = rows.amount("radius", radius) * self.unit(radius)
            self.doubt_size(f"a disc of radius {np.median(reach):g} {self.region.units}", np.pi * np.median(reach) ** 2)
            return replace(supports, shape=shape, radius=reach)
        if area is not None:
            areas = rows.amount("area", area) * self.unit(area, 2)
            self.doubt_size(f"a row's area of {np.median(areas):g} {self.region.units}2", float(np.median(areas)))
            return supports.times(areas / supports.measure())
        if supports.is_areal.any() and not supports.is_areal.all():
            raise InputError(
                f"the table mixes polygons with points or lines ({rows.named(~supports.is_areal)}), which have no "
                "area. Give every row an area, or split it into two sources."
            )
        return supports
