"""Where a model's surveys lie."""

from collections.abc import Mapping

import shapely

from ..errors import InputError, about
from ..io.tables import PLACE_REMEDY, has_geometry
from ..sources.base import Source
from ..space.region import Region
from .fields import Study


def study_of(region: Region, sources: Mapping[str, Source], needed_by: str) -> Study:
    for name, source in sources.items():
        if not has_geometry(source.places):
            raise InputError(f"{name}: the table has no coordinates, which {needed_by} needs. {PLACE_REMEDY}")
    return Study(region, [source.places for source in sources.values()])


def framed(region: Region, sources: Mapping[str, Source]) -> Region:
    """The region, with a frame taken from the surveys if it has nothing of its own to place."""
    placed = []
    for name, source in sources.items():
        with about(name):
            table = source.places
        if has_geometry(table):
            xy = shapely.get_coordinates(table.geometry.to_numpy()[:: 1 + len(table) // 1000])
            if len(xy):
                placed.append((name, xy, table.crs))
    known = [entry for entry in placed if entry[2] is not None]
    if region._has_extent:
        if region.crs is None and any(crs.is_geographic or crs != known[0][2] for _, _, crs in known):
            raise InputError(
                f"{known[-1][0]}: its coordinates need converting, but the region has no CRS. Give it crs=..."
            )
        return region
    if not placed:
        return region
    name, xy, crs = (known or placed)[0]
    with about(name):
        return region._placed_around(xy, crs)
