"""Where a model's surveys lie."""

from collections.abc import Mapping
from dataclasses import replace
from typing import get_args

import numpy as np
import shapely

from ..design.latent import LatentModel
from ..design.study import Study
from ..errors import InputError, about, listing
from ..io.tables import PLACE_REMEDY, has_geometry
from ..sources.base import Source
from ..sources.reader import Note
from ..space.barrier_mesh import BarrierElements
from ..space.earth import length_errors
from ..space.planes import TRUE_TO_SCALE, points_over, spanning
from ..space.polygons import polygons_only
from ..space.region import StudyRegion
from ..space.region_building import placed_around
from .specification import ModelKind

_FIELD_DISTORTION = 0.1
"""A range that errs by less than this share is well within its usual interval."""


def study_of(region: StudyRegion, sources: Mapping[str, Source], needed_by: str, is_legacy: bool = False) -> Study:
    """Return the ground that the sources cover. A legacy model was laid out even over the rows that it left out."""
    tables = []
    for name, source in sources.items():
        with about(name):
            if not has_geometry(source.places):
                raise InputError(f"the table has no coordinates, which {needed_by} needs. {PLACE_REMEDY}")
            tables.append(source.places if is_legacy else source.surveyed_places(region))
    return Study(region, tables, list(sources))


def framed(region: StudyRegion, sources: Mapping[str, Source]) -> StudyRegion:
    """Return the region, with a frame taken from the surveys if it has nothing of its own to place."""
    known = [
        (name, source.places.crs)
        for name, source in sources.items()
        if has_geometry(source.places) and source.places.crs
    ]
    if region.has_extent:
        if region.crs is None and any(crs.is_geographic or crs != known[0][1] for _, crs in known):
            raise InputError(
                f"{known[-1][0]}: its coordinates need converting, but the region has no CRS. Give it crs=..."
            )
        return region
    crs, outlines = region.given_crs or (known[0][1] if known else None), {}
    for name, source in sources.items():
        with about(name):
            table = source.surveyed_places(region)
            if has_geometry(table) and len(xy := points_over(table.geometry.to_numpy(), table.crs or crs)):
                outlines[name] = xy, table.crs
    if not outlines:
        return region
    with about(listing(outlines)):
        return placed_around(region, list(outlines.values()), crs)


def land_of(latent: LatentModel) -> shapely.Geometry | None:
    """Return the barriers of the fields in the mapped surface. That of a source's own field says nothing of habitat."""
    bases = dict.fromkeys(field.basis for field in latent.fields if field.targets[0] in get_args(ModelKind))
    barriers = [basis.land for basis in bases if isinstance(basis, BarrierElements)]
    return shapely.union_all(barriers) if barriers else None


def off_barriers(region: StudyRegion, latent: LatentModel) -> StudyRegion:
    """Return the region without the ground on a barrier, which is not habitat."""
    if (land := land_of(latent)) is None or not region.has_extent:
        return region
    water = polygons_only(np.array([shapely.difference(region.outline, land)]))[0]
    if water.is_empty:
        raise InputError("the boundary lies wholly on the barrier. Give one that holds some water.")
    if (share := 1 - water.area / region.outline.area) < 1e-9:
        return region
    note = f"{share:.1%} of the region lies on the barrier, and is left out of maps and totals."
    drawn = None if region.drawn is None else water
    return replace(region, drawn=drawn, known_outline=water, notes=[*region.notes, note])


def _by(error: float) -> str:
    return f"by up to {error:.0%}" if error < 2 else "many times over towards the poles"


def scale_notes(region: StudyRegion, latent: LatentModel) -> list[Note]:
    """Return notes on what was made of the region's layers, and on any uncorrected distortion of its plane."""
    frame, notes = region.frame, [Note(text, warns=False) for text in region.all_notes]
    if frame.plane is not None and latent.fields and frame.plane.length_error > _FIELD_DISTORTION:
        text = (
            f"no one plane keeps distances true over so wide a study. Supports and totals are corrected, but the "
            f"field's distances are those of {frame.description}, and err {_by(frame.plane.length_error)}."
        )
        notes.append(Note(text, warns=True))
    if frame.plane is None and frame.crs is not None and frame.crs.is_projected and region.has_extent:
        xy = spanning(shapely.get_coordinates(region.outline), 64)
        if (error := length_errors(frame.indicatrices(xy)).max()) > TRUE_TO_SCALE:
            text = (
                f"this region was saved by an earlier release, which took {frame.description} as true to scale. "
                f"Lengths in it err by up to {error:.1%}. Build the region and the model again to correct them."
            )
            notes.append(Note(text, warns=True))
    return notes
