"""New distance data: animals are placed in each strip, and then seen or missed."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import stats

from ...arrays import Floats, Ints, sum_by
from ...design.groups import ScalarParameter
from ..context import Context
from ..draw import Draw
from ..terms import Block
from ..times import columns_of
from .records import Records

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

    from .source import DistanceSampling


@dataclass(frozen=True)
class DistanceModel:
    """What is needed to simulate a distance survey, or to find the distribution of its distances."""

    source: "DistanceSampling"
    context: Context
    records: Records
    whole: Block
    """Its inputs are, for each transect, log ∫λ over the strip, and the log of the key's scale if it has one."""
    shape: ScalarParameter | None
    error: ScalarParameter | None


def detection_probability(key: str, distance: Floats, scale: Floats | float, shape: float) -> Floats:
    ratio = distance / scale
    if key == "hazard-rate":
        with np.errstate(divide="ignore", over="ignore"):
            return -np.expm1(-(ratio**-shape))
    return {"half-normal": np.exp(-0.5 * ratio**2), "exponential": np.exp(-ratio), "uniform": np.ones_like(ratio)}[key]


def simulate(design: DistanceModel, draw: Draw) -> "DistanceSampling":
    source, context, records = design.source, design.context, design.records
    strips, breaks = records.strips, source.band_edges
    peaks, scale = draw.peaks(design.whole), np.exp(draw.columns(design.whole)[-1])
    shape = draw.value(design.shape) if design.shape else 1.0
    batches = []
    for transect in draw.candidates(peaks + np.log(records.effort * strips.measure())):
        xy, distance = _scatter(records, transect, draw.rng)
        seen = draw.rng.random(len(xy)) < detection_probability(source.key, distance, scale[transect], shape)
        seen &= distance >= breaks[0]
        transect, xy, distance = transect[seen], xy[seen], distance[seen]
        if strips.anchor is not None:
            xy = shapely.get_coordinates(strips.anchor[transect])
        timing = None if strips.timing is None else strips.timing[transect].drawn(draw.rng)
        points = context.at_points(context.surface(), records.transects[transect], xy, timing)
        level = draw.at_points(context.surface(), points)
        there = draw.rng.exponential(size=len(xy)) > peaks[transect] - level
        batches.append((transect[there], xy[there], distance[there]))
    transect, xy, distance = (np.concatenate(parts) for parts in zip(*batches, strict=True))
    if design.error and len(distance):
        distance = _misjudged(distance, draw.value(design.error), source.error == "normal", breaks[-1], draw.rng)

    if source.counts is not None:
        band = np.searchsorted(breaks[1:], distance)
        counts = {
            name: np.bincount(transect[band == k], minlength=len(strips))
            for k, name in enumerate(source.counts[: len(breaks) - 1])
        }
        return replace(source, transects=records.transects.written(source.table, counts))
    keys = source.key_columns
    copied = list(dict.fromkeys([*keys, *columns_of(source.time, source.table)]))
    sightings = pd.DataFrame(records.transects.table[copied]).iloc[transect].reset_index(drop=True)
    sightings[source.distance] = distance / context.unit(source.distance)
    if source.location == "exact":
        sightings = gpd.GeoDataFrame(
            sightings, geometry=shapely.points(xy / context.region.frame.scale), crs=context.region.crs
        )
    flat = records.transects.table.drop(columns=source.distance, errors="ignore")
    transects = source.table if source.sightings is not None else flat
    units = {name: unit for name, unit in (source.units or {}).items() if name in transects or name in sightings}
    return replace(source, transects=transects, sightings=sightings, on=keys, units=units)


def _scatter(records: Records, transect: Ints, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw a uniform point in the strip or disc of each of these transects, and its distance."""
    parts, owner = shapely.get_parts(records.strips.geometry, return_index=True)
    vertices, part = shapely.get_coordinates(parts, return_index=True)
    start, step, owner = vertices @ [1, 1j], np.zeros(len(vertices), complex), owner[part]
    size = np.ones(len(vertices))
    if not records.radial:
        step[:-1] = np.diff(start) * (np.diff(part) == 0)
        # Steps are taken on the ground, and brought back into the plane at the end.
        step = records.strips.steps_on_ground(vertices, np.column_stack([step.real, step.imag])) @ np.array([1, 1j])
        size = np.abs(step)
    # The segments of transect k fill the interval from k to k + 1, in proportion to their lengths.
    ends = np.cumsum(size / sum_by(owner, size, len(records.strips))[owner])
    piece = np.searchsorted(ends, transect + rng.uniform(1e-9, 1 - 1e-9, len(transect)))
    along, across, truncation = rng.random(len(piece)), rng.random(len(piece)), records.strips.radius[transect]
    if records.radial:
        distance = truncation * np.sqrt(across)
        offset = distance * np.exp(2j * np.pi * along)
    else:
        distance = truncation * np.abs(2 * across - 1)
        offset = step[piece] * (along + 1j * truncation * (2 * across - 1) / size[piece])
    steps = records.strips.steps_in_plane(vertices[piece], np.column_stack([offset.real, offset.imag]))
    return vertices[piece] + steps, distance


def misjudgement(distance: Floats, error: float, normal: bool) -> "rv_frozen":
    """Return the distribution of a recorded distance, before it is truncated to the strip."""
    sd = np.sqrt(error * distance).clip(1e-100)
    return stats.norm(distance, sd) if normal else stats.laplace(distance, sd / np.sqrt(2))


def _misjudged(distance: Floats, error: float, normal: bool, truncation: float, rng: np.random.Generator) -> Floats:
    law = misjudgement(distance, error, normal)
    return law.ppf(rng.uniform(law.cdf(0), law.cdf(truncation))).clip(0, truncation)
