"""The ground over which a field, or an occupancy model's cells, must be laid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyproj
import shapely

from ..arrays import Floats
from ..errors import InputError
from ..space.frame import likely_cause
from ..space.planes import FARTHEST
from ..space.region import StudyRegion


@dataclass(frozen=True)
class Study:
    """The region and the surveys' tables, over both of which a field is needed."""

    region: StudyRegion
    tables: list[pd.DataFrame]
    names: list[str]
    """The tables are those of the sources with these names."""
    surfaces: int = 1
    """A field's mesh must be coarse enough for this many surfaces, which is one for each period if it changes."""

    @cached_property
    def surveys(self) -> list[Floats]:
        """Give the points of each source's geometry, in working coordinates."""
        frame = self.region.frame
        projected = (
            frame.points(shapely.get_coordinates(table.geometry.to_numpy()), table.crs) for table in self.tables
        )
        return [xy[(np.abs(xy) < FARTHEST).all(axis=1)] for xy in projected]

    def outline(self, reaching: bool = False) -> shapely.Geometry:
        """Return the region, or else the surveys' hull. `reaching` adds the hull of any survey that leaves it."""
        needed = self.surveys if reaching or not self.region.has_extent else []
        hulls = [shapely.linestrings(np.vstack([xy, xy[:1]])).convex_hull for xy in needed if len(xy)]
        if not self.region.has_extent:
            hull = shapely.union_all(hulls).convex_hull
            if not hull.length > 0:
                raise InputError("a field needs surveys at more than one place, with their coordinates.")
            return hull if hull.area > 1e-4 * hull.length**2 else hull.buffer(hull.length / 100)
        outline = self.region.outline
        near = outline.convex_hull.buffer(np.sqrt(outline.area) / 20)
        # A survey that misses the region altogether is in the wrong place, and is refused with the likely cause.
        beyond = [hull.buffer(hull.length / 200) for hull in hulls if hull.intersects(near) and not near.covers(hull)]
        return shapely.union_all([outline, *beyond]) if beyond else outline

    def require_near(self, what: str, placed: Floats, given: Floats, crs: pyproj.CRS | None) -> None:
        """Refuse cells or a mesh that miss the study. `placed` holds the `given` points in working coordinates."""
        outline, box = self.outline(), shapely.box(*placed.min(axis=0), *placed.max(axis=0))
        if not shapely.intersection(box, outline.envelope).area > 1e-4 * outline.area:
            cause = likely_cause(given, crs, self.region.frame, outline.bounds)
            raise InputError(f"{what} misses the study, or nearly all of it. {cause}")

    @cached_property
    def width(self) -> float:
        """Give the diagonal of the outline's bounds."""
        west, south, east, north = self.outline().bounds
        return float(np.hypot(east - west, north - south))
