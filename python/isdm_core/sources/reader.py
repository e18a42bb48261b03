"""A source's table as checked rows, geometry and supports, with notes on what was done to it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely

from ..arrays import Array, Bools, Floats, Ints
from ..errors import Cells, InputError, counted, suggestion
from ..io.names import folded, match
from ..space.frame import FARTHEST, METRES, NO_CAUSE, likely_cause
from ..space.region import Region
from ..space.supports import Shape, Supports, repaired
from .base import Column, Source
from .rows import Rows

_STRAY = 10
"""A row is taken to be misplaced if it is this many times the region's width from it."""


@dataclass(frozen=True)
class Note:
    text: str
    warns: bool


class Reader:
    def __init__(self, name: str, source: Source, region: Region) -> None:
        self.name, self.source, self.region = name, source, region
        self.notes: list[Note] = []
        self.needs_place = True
        """Whether a layer or a field is looked up where the rows are."""

    def note(self, text: str | None, *, warns: bool = True) -> None:
        """Something the user should know. It goes in the summary, and is raised as a warning if it `warns`."""
        if text is not None and (note := Note(f"{self.name}: {text}", warns)) not in self.notes:
            self.notes.append(note)

    def rows(self, *other_tables: pd.DataFrame, empty: bool = False) -> Rows:
        """The source's table, once the arguments that every source has are checked against it."""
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
        return Rows.all(table)

    def rows_with_effort(self, effort: Column, column: str, what: str, whole: bool) -> tuple[Rows, Floats, Floats]:
        """The rows that were surveyed, with their effort and their `numbers` in `column`."""
        rows = self.rows()
        amount = rows.amount("effort", effort, zero=True)
        kept = self.surveyed(rows, amount, rows.numbers(column, what, whole=whole, empty=True))
        rows = rows[kept]
        return rows, amount[kept], rows.numbers(column, what, whole=whole)

    def surveyed(self, rows: Rows, effort: Floats, observed: Floats, argument: str = "effort") -> Bools:
        """Which rows to keep: those with no effort are dropped, provided that nothing was seen in them."""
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
        """A column's unit, if it has been given one."""
        if not isinstance(column, str):
            return None
        units = self.source.units or {}
        # Darwin Core names a length with its unit.
        return units.get(match(column, units, "keys of units"), "m" if folded(column).endswith("inmeters") else None)

    def unit(self, column: Column, power: int = 1) -> float:
        """What turns a column of lengths, or of areas, into the region's unit."""
        return 1.0 if (unit := self.declared(column)) is None else self.region._frame.factor(unit, power)

    def any_unit(self, column: Column) -> float:
        """As `unit`, for a column that may be a length or an area."""
        return self.unit(column, 1 if self.declared(column) in list(METRES) else 2)

    def geometry(self, rows: Rows, may_stray: bool = False) -> Array | None:
        """The rows' geometry in working coordinates, or `None` if the table has none."""
        if (given := rows.geometry) is None:
            return None
        if (bad := shapely.is_missing(given) | shapely.is_empty(given)).any():
            raise InputError(
                f"there are no coordinates in {rows.named(bad)}. Fill them in or remove the rows.", rows.cells(bad)
            )
        geometry = self.region._frame.project(given, rows.crs)
        xy, owner = shapely.get_coordinates(geometry, return_index=True)
        if not (is_place := np.abs(xy) < FARTHEST).all():
            which = np.unique(owner[~is_place.all(axis=1)])
            raise InputError(
                f"the coordinates in {rows.named(which)} are not valid in their CRS. {self.cause(rows[which])}",
                rows.cells(which),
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

    def _require_near(self, rows: Rows, xy: Floats, owner: Ints, may_stray: bool) -> None:
        """Rows far from the region, or with no region far from the other rows, have most likely been mistyped."""
        has_extent = self.region._has_extent
        low, high = np.reshape(self.region._reach, (2, 2)) if has_extent else np.quantile(xy, [0.1, 0.9], axis=0)
        if all(low[k] <= xy[:, k].min() and xy[:, k].max() <= high[k] for k in (0, 1)):
            return
        apart, width = np.hypot(*np.maximum(low - xy, xy - high).clip(0).T), float(np.hypot(*(high - low)))
        all_miss = has_extent and bool((xy.min(axis=0) > high).any() or (xy.max(axis=0) < low).any())
        is_far = (apart > _STRAY * width * (1 if has_extent else 10)) & (width > 0 and not may_stray)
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
        """Why rows might miss the region."""
        if not self.region._has_extent or rows.geometry is None:
            return NO_CAUSE
        return likely_cause(shapely.get_coordinates(rows.geometry), rows.crs, self.region._frame, self.region._reach)

    def supports(self, rows: Rows, radius: Column = None, area: Column = None) -> Supports:
        """Each row's polygon; or a disc or strip of `radius`; or `area` at its point; or the bare point or line."""
        if radius is not None and area is not None:
            raise InputError("give radius or area, not both.")
        geometry = self.geometry(rows)
        supports = Supports.of(geometry if geometry is not None else np.full(len(rows), shapely.Point(0, 0)))
        supports = replace(supports, drawn=geometry is None)
        if radius is not None:
            if (bad := supports.shape == Shape.POLYGON).any():
                raise InputError(f"radius is given, but {rows.named(bad)} already has a polygon. Leave radius out.")
            shape = np.where(supports.shape == Shape.LINE, Shape.STRIP, Shape.DISCS).astype(np.uint8)
            reach = rows.amount("radius", radius) * self.unit(radius)
            if self.region._drawn is not None and np.pi * np.median(reach) ** 2 > self.region.area:
                self.note(
                    f"a disc of radius {np.median(reach):g} {self.region.units} is larger than the region. "
                    "Check its unit."
                )
            return replace(supports, shape=shape, radius=reach)
        if area is not None:
            return supports.times(rows.amount("area", area) * self.unit(area, 2) / supports.measure())
        if supports.is_areal.any() and not supports.is_areal.all():
            raise InputError(
                f"the table mixes polygons with points or lines ({rows.named(~supports.is_areal)}), which have no "
                "area. Give every row an area, or split it into two sources."
            )
        return supports
