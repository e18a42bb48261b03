"""Sources that are turned into covariates (Pacifici et al. 2017, 2019)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely
from scipy import special

from ..arrays import Array, Floats, Ints, sum_by
from ..design.groups import Submodel
from ..design.latent import LatentModel
from ..errors import InputError, about
from ..sources.base import Source, Tally
from ..sources.context import Context, Setting
from ..sources.coverage import Totals
from ..sources.reader import Note
from ..space.basis import Basis
from ..space.covariates import kriged_raster
from ..space.lattice import Lattice
from ..space.layers import Layer, PolygonLayer, RasterLayer, division_of
from ..space.region import StudyRegion
from .fusion import Fusion
from .kriging import Kriged
from .periods import through_time
from .placing import study_of
from .specification import MadeCovariates

_CELLS_ACROSS = 30
"""Without a lattice, points are summed into cells of which this many span the study's diagonal."""


def with_made_covariates(
    fusion: Fusion, sources: Mapping[str, Source], region: StudyRegion, latent: LatentModel
) -> tuple[StudyRegion, MadeCovariates]:
    """Return the region with the layers that some sources become, and the record of those layers."""
    if not fusion.smoothed:
        return region, MadeCovariates()
    study = study_of(region, sources, 'fusion="covariate"')
    alone = {name: replace(source, spatial=None) if source.spatial else source for name, source in sources.items()}
    bases = [field.basis for field in latent.fields]
    size = next((basis.spacing for basis in bases if isinstance(basis, Lattice)), study.width / _CELLS_ACROSS)
    layers: dict[str, Layer] = {}
    totals: dict[str, Totals] = {}
    notes: list[Note] = []
    for name, is_smoothed in fusion.smoothed.items():
        with about(name):
            own = through_time(region, {name: alone[name]}, region.periods.unit if region.periods else None)
            context = Context(name, Setting(alone, own, Submodel("intensity", role="intensity"), LatentModel()))
            survey = alone[name].survey(context)
            tally, totals[name] = survey.tally, survey.coverage.totals
            assert tally is not None
            reach = study.outline(reaching=True)
            cells = _in_cells(tally, reach, size, is_smoothed)
            if is_smoothed:
                made = _smoothed(name, cells, reach, region)
            else:
                made = _counted(name, cells, [*region.layers.values(), *layers.values(), *bases])
            if taken := [each for each in made if each in region.covariates]:
                raise InputError(
                    f"it would become the covariate '{taken[0]}', which the region already has. Rename one."
                )
        how = "smoothed into" if is_smoothed else "log(count + 1), or 0 where it has no row, is"
        how = how if region.periods is None else f"over all its periods together, {how}"
        context.note(f"{how} the covariate {', '.join(made)}, whose own uncertainty is not carried on.", warns=False)
        layers, notes = layers | made, notes + context.notes
    if layers:
        region = replace(
            region,
            layers={**region.layers, **layers},
            known_outline=region.outline if region.has_extent else study.outline(),
            origin=region.origin if region.has_extent else "the convex hull of the surveys",
        )
    return region, MadeCovariates(list(layers), notes, totals)


@dataclass(frozen=True)
class _Cells:
    """A source's rows, summed by place."""

    places: Array
    labels: Array
    count: Floats
    effort: Floats
    found: Floats
    """This share of the rows found the species."""


def _in_cells(tally: Tally, outline: shapely.Geometry, size: float, keeps_points: bool) -> _Cells:
    """Sum a source's rows by place.

    Polygons stay as they are, and so do other rows with `keeps_points`. The rest, and any records that come with no
    zeros, are summed into square cells.
    """
    places, labels = tally.supports.place, tally.labels
    assert places is not None
    has_zeros = tally.effort is not None
    if not (has_zeros and (keeps_points or (shapely.get_dimensions(places) == 2).all())):
        corner = np.array(outline.bounds[:2])
        low = corner + size * np.floor((shapely.get_coordinates(tally.supports.middles()) - corner) / size)
        if not has_zeros:  # records alone: every cell of the study counts as searched once
            every = shapely.bounds(Lattice.over(outline, size, False).polygons)[:, :2]
            low = np.vstack([low, corner + size * np.round((every - corner) / size)])
        places, labels = shapely.box(*low.T, *(low + size).T), np.resize(labels, len(low))
    group: Ints = pd.factorize(shapely.to_wkb(places))[0]
    first, counts = np.unique(group, return_index=True)[1], np.pad(tally.count, (0, len(group) - len(tally.count)))
    count = sum_by(group, counts, len(first))
    if tally.effort is None:
        return _Cells(places[first], labels[first], count, np.ones(len(first)), (count > 0).astype(float))
    found = sum_by(group, counts > 0, len(first)) / np.bincount(group)
    return _Cells(places[first], labels[first], count, sum_by(group, tally.effort, len(first)), found)


def _counted(name: str, cells: _Cells, known: list[Layer | Basis]) -> dict[str, Layer]:
    division = division_of(cells.places, cells.labels, known)
    return {name: PolygonLayer(cells.places, division, np.log1p(cells.count), elsewhere=0.0)}


def _smoothed(name: str, cells: _Cells, outline: shapely.Geometry, region: StudyRegion) -> dict[str, Layer]:
    """Make the three covariates of Pacifici et al. (2017). The rate is smoothed as its root, to steady its variance."""
    parts: dict[str, tuple[Floats, Callable[[Floats], Floats]]] = {
        "abundance": (np.sqrt(cells.count / cells.effort), lambda root: np.log(root.clip(0) ** 2 + 0.1)),
        "occupancy": (cells.found, lambda share: special.ndtri(0.01 + 0.98 * share.clip(0, 1))),
        "effort": (np.log(cells.effort), lambda log_effort: log_effort),
    }
    xy, frame = shapely.get_coordinates(shapely.point_on_surface(cells.places)), region.frame
    area = outline.buffer(np.sqrt(outline.area) / 10)
    if not cells.count.any():
        raise InputError("it never recorded the species, so it makes no covariate. Leave it out.")
    return {
        f"{name}_{part}": RasterLayer(kriged_raster(f"{name}_{part}", xy, values, frame, area, Kriged, finish), frame)
        for part, (values, finish) in parts.items()
        if np.ptp(values) > 1e-9
    }
