"""The three layouts of distance data, read into one: counts in bands, a flat file, or two tables."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely

from ...arrays import Array, Floats, Ints, floats
from ...design.syntax import parse
from ...errors import InputError, counted, rows_named
from ...space.periods import meet
from ...space.supports import Shape, Supports
from ...space.timing import Timing
from ..context import Context
from ..rows import ROUNDING, Rows
from ..times import columns_of, spans_of
from .conventions import (
    are_groups,
    bin_columns,
    distinct_detections,
    doubt_effort,
    flat_sightings,
    recorded_distances,
    without_sighting_positions,
)

if TYPE_CHECKING:
    from .source import DistanceSampling


@dataclass(frozen=True)
class Records:
    """Transects that were surveyed, and what was seen from them within the truncation."""

    transects: Rows
    strips: Supports
    effort: Floats
    bands: Floats
    """This is the count in each band of each transect. Without breaks there is one band."""
    sightings: Rows | None = None
    transect: Ints | None = None
    distance: Floats | None = None
    points: Array | None = None
    unmeasured: Floats | None = None
    """This is the expected number of each transect's sightings with no distance that lie within the truncation."""
    are_groups: bool = False

    @property
    def radial(self) -> bool:
        return bool(self.strips.shape[0] == Shape.DISCS)


def read_records(source: "DistanceSampling", context: Context) -> Records:
    edges, table = source.band_edges, source.sightings_table
    transects = context.rows(*([] if table is None else [table]))
    timing = _timing(source, context, transects)
    if source.counts is not None:
        columns = source.counts[: len(edges) - 1]
        seen = np.nansum([transects.numbers(name, "Counts", empty=True) for name in columns], axis=0)
        transects, strips, effort, _ = _surveyed(source, context, transects, seen, timing)
        bands = np.column_stack([transects.numbers(name, "Counts", whole=True) for name in columns])
        return Records(transects, strips, effort, bands)

    assert source.on is not None
    names = [*context.intensity.variables, *parse(source.detection).variables]
    flat_distance = None
    if table is None:
        group = _walks(source, context, transects, timing)
        timing = None if timing is None else timing.pooled(group, int(group.max()) + 1)
        recorded = recorded_distances(source, context, transects, empty=True)
        is_sighting = flat_sightings(context, transects, recorded, group)
        transects = without_sighting_positions(context, transects, group, is_sighting)
        sightings, flat_distance = transects[is_sighting], recorded[is_sighting]
        covariates = [name for name in names if context.is_in_table(name)]
        transects = transects.first_of_each(group, [source.effort, source.length, *covariates], "transect")
        transect = group[sightings.positions]
    else:
        for name in names:
            if name in table and name not in transects.table and name not in context.region.known_everywhere:
                raise InputError(
                    f"'{name}' is a column of the sightings only. A covariate must be known on every transect, also "
                    "where nothing was seen. Put it in the transects' table, splitting a transect where it changes."
                )
        sightings, transects = context.rows_of(table, " of the sightings"), replace(transects, of=" of the transects")
        transect = _transect_of(source, context, sightings, transects)
    seen = np.bincount(transect, minlength=len(transects))
    transects, strips, effort, kept = _surveyed(source, context, transects, seen, timing)
    transect = (np.cumsum(kept) - 1)[transect]

    points = None
    if source.location == "exact":
        points = context.geometry(sightings)
        if points is None or (shapely.get_type_id(points) != shapely.GeometryType.POINT).any():
            raise InputError('location="exact" needs a point for each sighting: geometry, x and y, or lon and lat.')
    distance = (
        _distances(source, context, sightings, strips[transect], points) if flat_distance is None else flat_distance
    )
    if source.location == "transect":
        # Distances then serve only to truncate, so a sighting that has none is put at the truncation and kept.
        distance = np.nan_to_num(distance, nan=edges[-1])
    is_counted = distinct_detections(context, sightings, transect, distance)
    unmeasured, kept = sightings[is_counted & np.isnan(distance)], is_counted & ~np.isnan(distance)
    unmeasured_on = np.bincount(transect[is_counted & ~kept], minlength=len(transects))
    sightings, transect, distance = sightings[kept], transect[kept], distance[kept]
    points = None if points is None else points[kept]
    # Rounding, in a change of unit or in single precision, must not move a distance on an edge into the next band.
    slack = 1 + (1e-12 if context.is_legacy else ROUNDING)
    band = np.searchsorted(edges[1:] * slack, distance, side="left")
    within = (band < len(edges) - 1) & ((distance > edges[0] * slack) | (edges[0] == 0))
    if not within.all():
        where = f"beyond the truncation of {edges[-1]:g}" if edges[0] == 0 else f"outside {edges[0]:g} to {edges[-1]:g}"
        doubt = " Are the distances in another unit? Declare it in units." if within.mean() < 0.5 else ""
        context.note(
            f"left out {counted((~within).sum(), 'sighting')} {where} {context.region.units}.{doubt}", warns=bool(doubt)
        )
    if source.location != "transect" and within.sum() >= 5 and distance[within].max() < edges[-1] / 100:
        context.note(
            "every distance is under a hundredth of the truncation. If they are in another unit, declare it in units."
        )
    share = float(within.mean()) if len(within) else 1.0
    if len(unmeasured):
        context.note(
            f"there is no distance for {counted(len(unmeasured), 'sighting')} ({rows_named(unmeasured.labels)}). They "
            f"count towards density, with {share:.0%} within the truncation like the rest, but not towards detection."
        )
    bands = np.zeros((len(transects), len(edges) - 1))
    np.add.at(bands, (transect[within], band[within]), 1)
    points = None if points is None else points[within]
    measured = sightings[within], transect[within], distance[within].clip(max=edges[-1]), points
    unmeasured_within = floats(share * unmeasured_on) if len(unmeasured) else None
    return Records(
        transects, strips, effort, bands, *measured, unmeasured_within, are_groups(context, sightings[within])
    )


def _timing(source: "DistanceSampling", context: Context, transects: Rows) -> Timing | None:
    """Return each row's periods. A row that was not surveyed needs no time, and has another's until it is dropped."""
    if context.region.periods is None:
        return None
    is_surveyed = source.has_effort(transects.table)
    if not is_surveyed.any() or (timing := context.timing(transects[is_surveyed])) is None:
        return None
    return timing[(np.cumsum(is_surveyed) - 1).clip(0)]


def _walks(source: "DistanceSampling", context: Context, rows: Rows, timing: Timing | None) -> Ints:
    """Number the rows of a flat file by their transect, and in a model with time by when it was surveyed."""
    in_periods = rows.groups(source.key_columns, timing)
    if timing is None:
        return in_periods
    is_surveyed, ends = source.has_effort(rows.table), np.zeros((2, len(rows)), np.int64)
    spans = spans_of(source.time, rows.table[is_surveyed])
    ends[:, is_surveyed] = spans.first, spans.last
    walks = pd.MultiIndex.from_arrays([in_periods, *ends]).factorize()[0]
    if (count := len(np.unique(walks[is_surveyed]))) > rows[is_surveyed].keys(source.key_columns).nunique():
        is_within = count > len(np.unique(in_periods[is_surveyed]))
        context.note(
            f"a transect's rows at different times are separate surveys of its whole length, {count:,} in all."
            + " If one survey took several days, give all its rows one date." * is_within,
            warns=is_within,
        )
    return walks


def _transect_of(source: "DistanceSampling", context: Context, sightings: Rows, transects: Rows) -> Ints:
    """Return each sighting's transect. Where a key recurs, any time that both tables have is part of it."""
    keys, times = source.key_columns, columns_of(source.time, transects.table)
    is_dated = context.region.periods is not None and times and all(name in sightings.table for name in times)
    if not is_dated or set(times) <= set(keys) or transects.keys(keys).is_unique:
        transect = sightings.join(transects, keys if len(keys) > 1 else keys[0], "transect")
        if is_dated:
            _doubt_times(source, context, sightings, transects[transect], times)
        return transect
    # The times are read together, since the two tables may spell them differently.
    spans = spans_of(source.time, pd.concat([each.table[times] for each in (transects, sightings)]))
    ends = np.array([spans.first, spans.last], int if spans.unit is None else "M8[D]").astype(str)
    when = np.split(
        np.where(ends[0] == ends[1], ends[0], np.char.add(np.char.add(ends[0], " to "), ends[1])), [len(transects)]
    )
    parents, children = (
        replace(rows, table=rows.table.assign(**{times[0]: each}))
        for rows, each in zip((transects, sightings), when, strict=True)
    )
    return children.join(parents, list(dict.fromkeys([*keys, times[0]])), "transect")


def _doubt_times(
    source: "DistanceSampling", context: Context, sightings: Rows, transects: Rows, times: list[str]
) -> None:
    """Warn of sightings whose own time lies in another period than their transect's, which is the one that is used."""
    assert context.region.periods is not None
    try:
        ours, theirs = (
            context.region.periods.whole(spans_of(source.time, each.table[times])) for each in (sightings, transects)
        )
    except InputError:  # The sightings' column is not needed, and may hold something else, such as the time of day.
        return
    if (bad := ~meet(ours, theirs)).any():
        context.note(f"the time in {sightings.named(bad)} is in another period than its transect's, which is used.")


def _surveyed(
    source: "DistanceSampling", context: Context, transects: Rows, seen: Array, timing: Timing | None
) -> tuple[Rows, Supports, Floats, Array]:
    """Return the transects that were surveyed, their strips and effort, and the mask that selects them."""
    effort = transects.amount("effort", source.effort, zero=True)
    if context.declared(source.effort):
        raise InputError(f"effort is the number of times surveyed, and has no unit. Pass '{source.effort}' as length.")
    length = transects.amount("length", source.length, zero=True) * context.unit(source.length)
    kept = context.surveyed(transects, effort * length, seen, "effort" if source.length is None else "effort or length")
    transects, effort, length = transects[kept], effort[kept], length[kept]
    strips, line_lengths = _strips(source, context, transects, length)
    if isinstance(source.effort, str) and source.length is None and line_lengths is not None:
        ratio = effort / line_lengths
        if np.ptp(effort) > 0 and ratio.std() < 0.1 * effort.std() / effort.mean() * ratio.mean():
            context.note(
                "effort follows the lines' lengths. It should be the times surveyed; length is already counted."
            )
    doubt_effort(source, context, transects, line_lengths)
    context.doubt_size(
        f"a disc of the truncation's radius, {strips.radius[0]:g} {context.region.units},",
        np.pi * strips.radius[0] ** 2,
    )
    return transects, strips.during(None if timing is None else timing[kept]), effort, kept


def _strips(
    source: "DistanceSampling", context: Context, transects: Rows, length: Floats
) -> tuple[Supports, Floats | None]:
    """Return the strip or disc that each transect covers, and for lines the length of each one's geometry."""
    truncation, geometry = source.band_edges[-1], context.geometry(transects)
    dimensions = set() if geometry is None else set(shapely.get_dimensions(geometry))
    if len(dimensions) > 1 or 2 in dimensions:
        raise InputError("the transects must be all lines or all points. Give each kind as its own source.")
    has_length = 1 in dimensions or source.length is not None
    shape = source.shape or ("line" if has_length else "point" if dimensions else None)
    if shape is None or (shape == "line" and not has_length):
        raise InputError('the transects have no lines to measure. Give shape="point", or shape="line" with length.')
    if shape == "point":
        if 1 in dimensions:
            raise InputError('shape is "point", but the transects are lines. Leave shape out.')
        if geometry is not None:
            return Supports.of(geometry, Shape.DISCS, truncation).on_ground(context.region.frame), None
        origins = np.full(len(transects), shapely.Point(0, 0))
        return replace(Supports.of(origins, Shape.DISCS, truncation), drawn=True), None

    if geometry is not None and 1 in dimensions:
        strips = Supports.of(geometry, Shape.STRIP, truncation).on_ground(context.region.frame)
        line_lengths = strips.lengths()
        if source.length is not None:
            strips = strips.times(length / line_lengths)
            if not 0.5 < np.median(strips.factor) < 2:
                context.note(
                    f"length is {np.median(strips.factor):.3g} times that of the lines. Declare its unit in units."
                )
    else:
        ends = np.zeros((len(transects), 2, 2))
        ends[:, 1, 0] = length
        anchor = None if geometry is None else shapely.centroid(geometry)
        strips = replace(Supports.of(shapely.linestrings(ends), Shape.STRIP, truncation), drawn=True, anchor=anchor)
        line_lengths = strips.lengths()
    if (typical := np.median(line_lengths * strips.factor)) < truncation / 10:
        context.note(
            f"the lines are typically {typical:.3g} {context.region.units} long, which is implausible beside a "
            f"truncation of {truncation:g}. If they are in another unit, declare it, as in units={{'length': 'km'}}."
        )
    return strips, line_lengths


def _distances(
    source: "DistanceSampling", context: Context, sightings: Rows, strips: Supports, points: Array | None
) -> Floats:
    """Return the distance of each row in a table of sightings. Only `location="transect"` allows one to be NaN."""
    recorded = source.distance in sightings.table or bin_columns(source, context, sightings) is not None
    if source.location == "transect":
        return (
            recorded_distances(source, context, sightings, empty=True) if recorded else np.full(len(sightings), np.nan)
        )
    if points is None or strips.drawn:
        return recorded_distances(source, context, sightings, empty=False)
    measured = strips.distances_to(points)
    if not recorded:
        return measured
    distance = recorded_distances(source, context, sightings, empty=False)
    if (apart := np.abs(distance - measured) > 0.1 * source.band_edges[-1]).any():
        context.note(
            f"in {sightings.named(apart)}, the distance is far from what the coordinates give. The recorded one "
            'is used. If the coordinates are the observer\'s, use location="distance".'
        )
    return distance
