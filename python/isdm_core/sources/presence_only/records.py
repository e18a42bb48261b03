"""The area that was searched, and the records that lie within it."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely

from ...arrays import Floats
from ...errors import InputError, about, counted
from ...io.conventions import column_called
from ...io.tables import PLACE_REMEDY
from ...space.polygon_tables import project_polygons, read_polygons
from ...space.polygons import common_part, polygons_only
from ...space.supports import Shape, Supports
from ..reader import Reader
from ..rows import Rows

if TYPE_CHECKING:
    from .source import PresenceOnly

_LEAST_IN_A_HEAP = 5
"""This many records at one position are a heap. Heaps are warned of if they hold a twentieth of the records, or if
one is ten times as large."""


def searched_area(source: "PresenceOnly", context: Reader) -> shapely.Geometry:
    if source.within is None:
        return context.region.outline
    with about("within"):
        polygons, crs, _ = read_polygons(source.loaded_within)
        searched = shapely.union_all(
            project_polygons(polygons, crs, context.region.frame, context.region.drawn is not None)
        )
    if context.region.drawn is not None:
        searched = common_part(searched, context.region.drawn)
    if searched.is_empty:
        raise InputError("within has no area inside the region's boundary. Check its coordinates and CRS.")
    shapely.prepare(searched)
    return searched


def read_records(source: "PresenceOnly", context: Reader, searched: shapely.Geometry) -> tuple[Rows, Floats, Supports]:
    """Return the records within the searched area, their radii, and supports that give the mean over each."""
    rows, unprojected, projected = _presences(context), 0, None
    if source.outside == "drop" and rows.geometry is not None:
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
    if source.radius is not None:
        radius = rows.amount("radius", source.radius, zero=True, empty=True) * context.unit(source.radius)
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
    if not inside.all() and (source.outside == "error" or not inside.any()):
        cause = f" {context.cause(rows[~inside])}" if inside.mean() < 0.5 else ""
        drop = ', or pass outside="drop" to leave them out' * (source.outside == "error")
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
