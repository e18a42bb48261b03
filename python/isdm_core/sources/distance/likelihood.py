"""The terms of a distance survey: −effort·∫λq over each strip, and one for each sighting or band."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy import optimize

from ...arrays import Array, Floats, Ints
from ...errors import counted
from ...space.supports import Shape, Supports
from ..base import Survey, Tally, log_rate, poisson_constant
from ..context import Context
from ..coverage import Coverage
from ..draw import Draw
from ..outcomes import Forecast, Outcomes
from ..terms import Block, Detection, Input, Scale
from .distribution import DistanceDistribution
from .records import Records
from .simulation import DistanceModel, detection_probability, simulate

if TYPE_CHECKING:
    from .source import DistanceSampling

_SLICES = 32
"""This many slices give a relative error below 1e-4 down to a scale of a twentieth of the truncation.
The hazard rate's shoulder and the density of an error are sharper, and get more."""


def distance_survey(source: "DistanceSampling", context: Context, records: Records) -> Survey:
    transects, effort, breaks = records.transects, records.effort, source.band_edges
    edges = slice_edges(breaks, _SLICES * (3 if source.error else 2 if source.key == "hazard-rate" else 1))
    strips = context.integral(transects, records.strips, edges=edges / edges[-1])
    slices = len(edges) - 1
    start, mean_detection = _starting_scale(source, records)

    arguments, shape, error = [], None, None
    if source.key != "uniform":
        # Without distances, only the habitat within the strips speaks to the scale, and barely.
        max_se = 0.1 if source.location == "transect" else 0.7
        key_scale = context.submodel("detection", source.detection, np.log(start), max_se=max_se)
        arguments.append(context.predictor(key_scale, transects, records.strips, spatial=True))
    if source.key == "hazard-rate":
        shape, extra = context.positive_scalar("shape", 2.5, len(transects), max_se=0.7)
        arguments.append(extra)

    def thinned(transect: Ints, first: Array | int = 0, end: Array | int = slices) -> Input:
        """Return log ∫λq over some slices of these transects."""
        detection = Detection(source.key, edges, records.radial, [argument[transect] for argument in arguments])
        return Input(strips.nodes, strips.start[transect] + first, strips.start[transect] + end, detection=detection)

    def poisson(
        transect: Ints,
        count: Array | int,
        constant: Floats | float,
        first: Array | int = 0,
        end: Array | int = slices,
        is_exposed: bool = True,
    ) -> Block:
        """Return terms for the counts in some slices. Unless it `is_exposed`, another term holds their mean."""
        return Block.poisson([thinned(transect, first, end)], count, effort[transect] * is_exposed, constant)

    seen, everywhere = records.bands.sum(axis=1), np.arange(len(transects))
    if source.location == "transect":
        context.require_habitat(transects, strips.weights(), seen)
        transect, blocks = everywhere, [poisson(everywhere, seen, seen * np.log(effort))]
    elif source.breaks is not None:
        transect, band = np.divmod(np.arange(records.bands.size), len(breaks) - 1)
        limits, count = np.searchsorted(edges, breaks), records.bands.ravel()
        blocks = [poisson(transect, count, poisson_constant(count, effort[transect]), limits[band], limits[band + 1])]
        context.require_habitat(transects[transect], blocks[0].inputs[0].weights(), count)
    else:
        assert records.transect is not None and records.distance is not None and records.sightings is not None
        transect, constant = records.transect, np.log(effort[records.transect])
        blocks = [poisson(everywhere, 0, 0.0)]
        if source.error:
            error, extra = context.positive_scalar(
                "error", start / 50, len(transect), limit="the distances show no sign of error"
            )
            whole = thinned(transect)
            assert whole.detection is not None
            with_error = [*whole.detection.arguments, extra]
            blurred = replace(whole.detection, arguments=with_error, error=source.error, recorded=records.distance)
            context.require_habitat(transects, strips.weights(), seen)
            blocks.append(Block.poisson([replace(whole, detection=blurred)], 1, 0, constant))
        else:
            # Covariates come from the transect's row, but faults are the sighting's.
            rows = replace(transects[transect], of=records.sightings.of)
            rows = replace(rows, table=rows.table.set_axis(records.sightings.table.index))
            where = context.integral(rows, _whereabouts(records), surveyed=False)
            context.require_habitat(rows, where.weights(), np.ones(len(rows)))
            inputs = [where, *(argument[transect] for argument in arguments)]
            blocks.append(Block("sighting", inputs, {"distance": records.distance}, [source.key], constant))

    terms, detail = {blocks[-1]: transect}, list[object]()
    if (unmeasured := records.unmeasured) is not None:  # These are known only by their transects.
        on = np.flatnonzero(unmeasured)
        context.require_habitat(transects, strips.weights(), unmeasured)
        blocks.append(poisson(on, unmeasured[on], unmeasured[on] * np.log(effort[on]), is_exposed=False))
        seen, terms, detail = seen + np.rint(unmeasured), terms | {blocks[-1]: on}, [unmeasured]

    scale = Scale("absolute", log_rate(seen.sum(), mean_detection * effort @ strips.weights()))
    description = f"{counted(len(transects), 'point' if records.radial else 'line')}, {counted(seen.sum(), 'sighting')}"
    probe = Block.poisson([strips, *arguments[:1]], 0, 1)
    design = DistanceModel(source, context, records, probe, shape, error)
    missed, areas = poisson(everywhere, 0, 0.0), records.strips.measure()

    def forecast(draw: Draw) -> Forecast:
        return Forecast.of_counts(seen, np.log(1e-300 - draw.terms(missed)))

    def in_slices(draw: Draw, transect: Ints) -> Floats:
        which, first = np.repeat(transect, slices), np.tile(np.arange(slices), len(transect))
        return -draw.terms(poisson(which, 0, 0.0, first, first + 1)).reshape(-1, slices)

    # A density of distances, or of places, is per unit of length.
    exact = records.distance is not None and source.breaks is None and source.location != "transect"
    detail += [records.distance, context.region.units] if exact else [records.bands]
    recorded = (source.location, breaks, *detail, transects.geometry)
    labels = (
        transects.table.index if source.counts is not None or source.on is None else transects.keys(source.key_columns)
    )
    outcomes = Outcomes(labels, records.strips, seen, "Sightings", forecast, recorded, terms)
    return Survey(
        context,
        blocks,
        scale=scale,
        description=description,
        observed=seen.sum(),
        simulate=partial(simulate, design),
        outcomes=outcomes,
        coverage=_coverage(source, context, records),
        counts="groups" if records.are_groups else "individuals",
        probes=[probe],
        distances=None if source.location == "transect" else DistanceDistribution(design, edges, in_slices),
        tally=Tally(transects.labels, records.strips, seen, effort * areas / areas.mean()),
    )


def _coverage(source: "DistanceSampling", context: Context, records: Records) -> Coverage:
    strips, others = records.strips, source.sightings_table
    rows = len(source.table) + (0 if others is None else len(others))
    if records.radial:
        return Coverage(rows, strips, records.effort.sum(), "visits", sites=len(strips))
    length = float(records.effort @ (strips.lengths() * strips.factor))
    return Coverage(rows, strips, length, f"{context.region.units} of line", sites=len(strips))


def slice_edges(breaks: Floats, slices: int) -> Floats:
    """Return edges that include the breaks, and crowd towards distance 0, where a narrow key changes fastest."""
    graded = (breaks / breaks[-1]) ** (2 / 3)
    parts = [
        np.linspace(near, far, 1 + max(2, int(np.ceil(slices * (far - near) - 1e-9))))[1:-1] ** 1.5 * breaks[-1]
        for near, far in pairwise(graded)
    ]
    return np.sort(np.concatenate([breaks, *parts]))


def _whereabouts(records: Records) -> Supports:
    """Return where each animal may have been: its point, its two parallel lines, or its circle."""
    assert records.transect is not None and records.distance is not None
    strips, distance = records.strips[records.transect], records.distance
    if records.points is not None:
        return Supports.of(records.points).during(strips.timing)
    # A circle of radius 0 has no length. Its factor 2πd holds no parameter, so it is left out.
    circles = np.where(distance > 0, Shape.CIRCLES, Shape.POINTS)
    shape = circles if records.radial else np.full(len(strips), Shape.PARALLELS)
    return replace(strips, shape=shape.astype(np.uint8), radius=distance)


def _starting_scale(source: "DistanceSampling", records: Records) -> tuple[float, float]:
    """Return the scale at which the key gives the mean distance seen, and the share of animals that it then detects."""
    breaks = source.band_edges
    grid = np.linspace(breaks[0], breaks[-1], 401)[1:]
    area = grid if records.radial else np.ones(len(grid))

    def density(log_scale: float) -> Floats:
        return area * detection_probability(source.key, grid, np.exp(log_scale), 2.5) + 1e-300

    log_scale, seen = np.log(breaks[-1] / 2), records.bands.sum(axis=0)
    if source.location != "transect" and seen.sum() > 0:
        mean_of_bands = seen @ (breaks[1:] + breaks[:-1]) / 2 / seen.sum()
        mean = mean_of_bands if records.distance is None else records.distance.mean()
        bounds = np.log(breaks[-1] * np.array([0.003, 1.5]))
        log_scale = optimize.minimize_scalar(
            lambda s: (np.average(grid, weights=density(s)) - mean) ** 2, bounds=bounds, options={"xatol": 0.02}
        ).x
    return float(np.exp(log_scale)), float(density(log_scale).sum() / area.sum())
