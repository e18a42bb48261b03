"""The columns that the Distance and mrds packages define: `distbegin`, `object`, `detected`, `size` and `Effort`."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely

from ...arrays import Bools, Floats, Ints
from ...errors import InputError, counted, listing
from ...io.columns import numbers_in
from ...io.conventions import column_called, unused_column
from ...io.names import folded
from ...io.tables import coordinate_columns
from ...space.frame import METRES
from ..context import Context
from ..rows import ROUNDING, Rows

if TYPE_CHECKING:
    from .source import DistanceSampling


def bin_columns(source: "DistanceSampling", context: Context, rows: Rows) -> tuple[str, str] | None:
    """Return the columns of each sighting's band, if they stand in place of its distance."""
    begin, end = (column_called(rows.table, name) for name in ("distbegin", "distend"))
    if begin is None or end is None or context.is_legacy:
        return None
    is_empty = source.distance not in rows.table or rows.table[source.distance].isna().all()
    return (
        (begin, end)
        if source.distance in (begin, end) or (is_empty and folded(source.distance) == "distance")
        else None
    )


def recorded_distances(source: "DistanceSampling", context: Context, rows: Rows, empty: bool) -> Floats:
    """Return the recorded distances in the region's unit. A sighting known only by its band is put at its middle."""
    if (columns := bin_columns(source, context, rows)) is None:
        return rows.numbers(source.distance, "Distances", empty=empty) * context.unit(source.distance)
    unit = context.unit(next((name for name in (*columns, source.distance) if context.declared(name)), None))
    near, far = (rows.numbers(name, "Distances", empty=empty) * unit for name in columns)
    if (bad := (np.isnan(near) != np.isnan(far)) | (far <= near)).any():
        rows.refuse(columns[1], f"is not beyond '{columns[0]}'", bad, "Give each sighting both edges of its band.")
    edges, known = source.band_edges, ~np.isnan(near)
    straddles = np.searchsorted(edges, near * (1 + ROUNDING), "right") < np.searchsorted(edges, far * (1 - ROUNDING))
    if straddles.any() or (source.breaks is None and source.location != "transect"):
        recorded_edges = listing((f"{edge:g}" for edge in np.union1d(near[known], far[known])), 20).replace(
            " and ", ", "
        )
        fault = (
            f"that of {rows.named(straddles)} crosses a break or the truncation"
            if straddles.any()
            else "there are no breaks"
        )
        raise InputError(
            f"the distances are bands from '{columns[0]}' to '{columns[1]}', but {fault}. Give breaks at the bands' "
            f"edges, which in {context.region.units} are [{recorded_edges}], with any band in which nothing was seen."
        )
    return (near + far) / 2


def flat_sightings(context: Context, rows: Rows, distance: Floats, transect: Ints) -> Bools:
    """Return which rows of a flat file are sightings. The others stand for transects on which nothing was seen."""
    if context.is_legacy or not (empty := np.isnan(distance)).any():
        return ~np.isnan(distance)
    marks = [name for each in ("object", "size") if (name := column_called(rows.table, each))]
    is_marked = np.zeros(len(rows), dtype=bool)
    for name in marks:
        is_marked |= (rows.table[name].notna() & ~rows.table[name].isin([0, "0", ""])).to_numpy()
    is_shared = empty & (np.bincount(transect)[transect] > 1)
    # Some files number or fill every row, so marks show a sighting only if rows with no distance are not all alone.
    if (is_shared & is_marked).any() or (empty & ~is_marked).any():
        unmeasured = empty & is_marked
    else:
        unmeasured = np.zeros(len(rows), dtype=bool)
        context.note(
            f"{rows.named(empty)} has no distance, and is taken for a transect with no sighting, though "
            f"{listing(f'{name!r}' for name in marks)} is filled in there. If it is a sighting, give it a distance."
        )
    if (ignored := is_shared & ~is_marked).any():
        context.note(
            f"there is no distance in {counted(ignored.sum(), 'row')} on transects that have other rows "
            f"({rows.named(ignored)}). They do not count as sightings. If they are, give them an 'object' number.",
            warns=not marks,
        )
    return ~empty | unmeasured


def without_sighting_positions(context: Context, rows: Rows, transect: Ints, is_sighting: Bools) -> Rows:
    """Return a flat file without its coordinates, if they are each sighting's and not the transect's."""
    if (points := rows.geometry) is None or (shapely.get_dimensions(points) > 0).any():
        return rows
    is_placed = ~shapely.is_missing(points) & ~shapely.is_empty(points)
    places = pd.DataFrame(shapely.bounds(points[is_placed])).assign(transect=transect[is_placed]).drop_duplicates()
    # A few positions that many rows share are those of transects whose key recurs.
    do_vary = places["transect"].duplicated().any() and len(places) > is_placed.sum() / 2
    if not do_vary and (is_placed.all() or not np.array_equal(is_placed, is_sighting)):
        return rows
    if context.needs_place:
        raise InputError(
            "the coordinates are those of the sightings, so the table does not say where the transects lie, which the "
            "layers or the field need. Give the transects as a table of their own, and this one as sightings."
        )
    context.note("the coordinates are those of the sightings, and are not used.", warns=False)
    columns = [rows.table.active_geometry_name, *(name for pair in coordinate_columns(rows.table) for name in pair[:2])]
    return replace(
        rows, table=pd.DataFrame(rows.table).drop(columns=[name for name in columns if name not in context.used])
    )


def distinct_detections(context: Context, sightings: Rows, transect: Ints, distance: Floats) -> Bools:
    """Return which rows to count: one for each object that some observer detected."""
    kept, table = np.ones(len(sightings), dtype=bool), sightings.table
    if context.is_legacy:
        return kept
    if (detected := column_called(table, "detected")) is not None:
        kept = sightings.flags(detected, empty=True) != 0
        if not kept.all():
            context.note(f"left out {counted((~kept).sum(), 'row')}{sightings.of} in which '{detected}' is 0.")
    if (key := column_called(table, "object")) is None:
        return kept
    marks = pd.DataFrame({"transect": transect, "object": table[key].to_numpy()})
    marks = marks[kept & marks["object"].notna()]
    repeats = marks.index[marks.duplicated()].to_numpy()
    # Numbers may start again at each visit, so a repeat is the same object only by another observer or at one distance.
    is_same = marks.assign(distance=distance[marks.index]).duplicated()
    if (observer := column_called(table, "observer")) is not None and detected is not None:
        is_same |= marks.duplicated() & ~marks.assign(observer=table[observer].to_numpy()[marks.index]).duplicated()
    if len(copies := marks.index[is_same].to_numpy()):
        kept[copies] = False
        context.note(
            f"counted each '{key}' once, and left out {counted(len(copies), 'repeated row')} "
            f"({sightings.named(copies)}). With two observers, a sighting is whatever either of them detected."
        )
    if len(others := np.setdiff1d(repeats, copies)):
        context.note(
            f"'{key}' repeats on one transect at another distance, in {sightings.named(others)}. Each row counts as a "
            "sighting; if they are the same object, keep one."
        )
    return kept


def are_groups(context: Context, sightings: Rows) -> bool:
    """Return whether some sightings are of several animals."""
    size = column_called(sightings.table, "size", "groupsize", "clustersize")
    if size is None or not (sizes := pd.to_numeric(sightings.table[size], errors="coerce")).gt(1).any():
        return False
    context.note(
        f"the column '{size}' is not used, so densities and totals are of groups, of mean size {sizes.mean():.3g}."
    )
    return True


def doubt_effort(source: "DistanceSampling", context: Context, transects: Rows, lengths: Floats | None) -> None:
    """Warn of a column `Effort` that is not used, unless it only repeats the `lengths` of the lines."""
    name = unused_column(transects.table, context.used, "effort")
    if name is None or source.effort is not None or not pd.api.types.is_numeric_dtype(transects.table[name]):
        return
    effort = numbers_in(transects.table, name)
    if lengths is not None:
        ratio = np.nansum(effort) / lengths.sum() / METRES[context.region.units]
        if source.length is not None or any(abs(ratio * metres - 1) < 0.1 for metres in METRES.values()):
            return
    if (effort != 1).any():
        as_length = f", or length='{name}' if it is the length travelled" * (lengths is not None)
        context.note(
            f"the column '{name}' is not used, so each transect counts as surveyed once. Pass effort='{name}' if it is "
            f"the number of visits{as_length}."
        )
