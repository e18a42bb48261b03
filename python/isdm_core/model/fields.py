"""The kinds of spatial field that a model can have."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from ..arrays import Floats, Ints
from ..errors import InputError, about, listing, require_choice, require_positive
from ..io.tables import as_table
from ..space.basis import Basis, require_few_vertices
from ..space.frame import FARTHEST, likely_cause
from ..space.lattice import Districts, Lattice, touching
from ..space.layers import division_of
from ..space.mesh import Mesh, mesh_around
from ..space.polygon_tables import loaded, project_polygons, read_polygons
from ..space.region import Region
from .priors import Prior
from .terms import Effects

_USUAL_VERTICES = 4000
"""About how many an automatic mesh has within the study."""
_MOST_SPACINGS = 10_000
_VERTEX_AREA = np.sqrt(3) / 2
"""The area for each vertex of equilateral triangles of side 1."""


@dataclass(frozen=True)
class Study:
    """Where a field is needed."""

    region: Region
    tables: list[pd.DataFrame]

    @cached_property
    def surveys(self) -> list[Floats]:
        """The points of each source's geometry, in working coordinates."""
        frame = self.region._frame
        each = (frame.points(shapely.get_coordinates(own.geometry.to_numpy()), own.crs) for own in self.tables)
        return [xy[(np.abs(xy) < FARTHEST).all(axis=1)] for xy in each]

    def outline(self, reaching: bool = False) -> shapely.Geometry:
        """The region, or failing that the surveys' hull. With `reaching`, also that of any survey that leaves it."""
        needed = self.surveys if reaching or not self.region._has_extent else []
        hulls = [shapely.linestrings(np.vstack([xy, xy[:1]])).convex_hull for xy in needed if len(xy)]
        if not self.region._has_extent:
            hull = shapely.union_all(hulls).convex_hull
            if not hull.length > 0:
                raise InputError("a field needs surveys at more than one place, with their coordinates.")
            return hull if hull.area > 1e-4 * hull.length**2 else hull.buffer(hull.length / 100)
        outline = self.region._outline
        near = outline.convex_hull.buffer(np.sqrt(outline.area) / 20)
        # A survey that misses the region altogether is in the wrong place, and is refused with the likely cause.
        beyond = [hull.buffer(hull.length / 200) for hull in hulls if hull.intersects(near) and not near.covers(hull)]
        return shapely.union_all([outline, *beyond]) if beyond else outline

    def require_near(self, what: str, placed: Floats, given: Floats, crs: pyproj.CRS | None) -> None:
        """`placed` is the points `given`, in working coordinates."""
        outline, box = self.outline(), shapely.box(*placed.min(axis=0), *placed.max(axis=0))
        if not shapely.intersection(box, outline.envelope).area > 1e-4 * outline.area:
            cause = likely_cause(given, crs, self.region._frame, outline.bounds)
            raise InputError(f"{what} misses the study, or nearly all of it. {cause}")

    @property
    def width(self) -> float:
        """The diagonal of the outline's bounds."""
        west, south, east, north = self.outline().bounds
        return float(np.hypot(east - west, north - south))


class Field(ABC):
    @abstractmethod
    def _basis(self, study: Study) -> Basis: ...

    @abstractmethod
    def _own_parameter(self, study: Study, basis: Basis) -> tuple[Effects, Prior]:
        """The parameter that sets how far the field is correlated, and its default prior."""


@dataclass(frozen=True, eq=False)
class CAR(Field):
    """A conditional autoregression, constant within each cell, of precision (M − ρA)/σ².

    Args:
        cells: A cell size, counted from the south-west corner of the region's bounds, or a polygon layer.
        neighbours: `"rook"` for cells that share a side, `"queen"` for those that share any point, or for a
            polygon layer an n-by-2 array of row positions, counted from 0.
    """

    cells: Any
    _: KW_ONLY
    neighbours: Any = "rook"

    def __post_init__(self) -> None:
        if self._is_regular:
            require_positive("cells", self.cells)
        if self._is_regular and not isinstance(self.neighbours, str):
            raise InputError('with a cell size, neighbours must be "rook" or "queen". Pairs go with a polygon layer.')
        if isinstance(self.neighbours, str):
            require_choice("neighbours", self.neighbours, ("rook", "queen"))

    @property
    def _is_regular(self) -> bool:
        return self.cells is None or isinstance(self.cells, int | float | np.number)

    @cached_property
    def _cells(self) -> Any:
        return loaded(self.cells)

    @cached_property
    def _neighbours(self) -> Any:
        return self.neighbours if isinstance(self.neighbours, str) else loaded(self.neighbours)

    def __repr__(self) -> str:
        neighbours = repr(self.neighbours) if isinstance(self.neighbours, str) else "<pairs>"
        return f"CAR({self.cells if self._is_regular else '<polygons>'}, neighbours={neighbours})"

    def _basis(self, study: Study) -> Basis:
        if self._is_regular:
            outline, size = study.outline(), float(self.cells)
            require_few_vertices((outline.area / size + outline.length / 2) / size, "cells", size, study.region.units)
            lattice = Lattice.over(outline, size, self.neighbours == "queen")
            if len(lattice.keys) < 2:
                raise InputError(
                    f"one cell of {size:g} {study.region.units} covers the whole region. Use smaller ones."
                )
            return lattice
        with about("cells"):
            given, crs, labels = read_polygons(self._cells)
            polygons = project_polygons(given, crs, study.region._frame)
            if (flat := ~(shapely.area(polygons) > 0)).any():
                raise InputError(f"the polygon in row {listing(np.asarray(labels)[flat])} has no area. Remove it.")
            study.require_near("the layer", shapely.get_coordinates(polygons), shapely.get_coordinates(given), crs)
            division = division_of(polygons, np.asarray(labels), study.region._layers.values())
        if isinstance(self.neighbours, str):
            return Districts(polygons, division, touching(polygons, self.neighbours == "queen"))
        with about("neighbours"):
            return Districts(polygons, division, _read_pairs(self._neighbours, len(polygons)))

    def _own_parameter(self, study: Study, basis: Basis) -> tuple[Effects, Prior]:
        limit = "neighbouring cells are not correlated"
        effects = Effects("field.rho", start=3.0, lone=True, link="logit", limit=limit)
        # Correlation reaches about 1/√(1 − ρ) cells.
        return effects, Prior("normal", location=0.5 * float(np.log(len(basis.areas))), scale=2.5, on_link=True)


def _read_pairs(given: Any, cells: int) -> Ints:
    try:
        table = given if isinstance(given, np.ndarray | list | tuple) else pd.DataFrame(as_table(given))
        pairs = np.array(table, float)
    except (TypeError, ValueError):
        pairs = np.full(1, np.nan)
    pairs = pairs.reshape(-1, 2) if not pairs.size else pairs
    if pairs.ndim != 2 or pairs.shape[1] != 2 or (pairs != np.rint(pairs)).any():
        raise InputError('expected "rook", "queen", or two columns of whole numbers with a row for each pair.')
    if ((pairs < 0) | (pairs >= cells)).any():
        hint = " They seem to be counted from 1; subtract 1." if pairs.max() == cells and pairs.min() > 0 else ""
        raise InputError(f"row positions must be from 0 to {cells - 1}, not {pairs.min():g} to {pairs.max():g}.{hint}")
    if (own := pairs[:, 0] == pairs[:, 1]).any():
        raise InputError(f"cell {listing(pairs[own, 0].astype(int))} is given as its own neighbour. Remove that pair.")
    return pairs.astype(np.int64)


@dataclass(frozen=True, eq=False)
class Matern(Field):
    """A Matérn field of smoothness 1, with SD `field.sigma`. Its correlation is 0.14 at `field.range`.

    Args:
        mesh: By default one is built: fine over the region and the surveys, with a coarse buffer around them.
        spacing: The distance between that mesh's inner vertices. By default it has about 4,000 of them.
    """

    mesh: Mesh | None = None
    _: KW_ONLY
    spacing: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.mesh, Mesh | None):
            raise InputError("mesh must be an isdm.Mesh(vertices, triangles). For a distance, use spacing=...")
        if self.spacing is not None:
            require_positive("spacing", self.spacing)
            if self.mesh is not None:
                raise InputError("give mesh or spacing, not both.")

    def _basis(self, study: Study) -> Basis:
        if self.mesh is not None:
            elements = self.mesh._placed(study.region._frame)
            study.require_near("the mesh", elements.vertices, self.mesh.vertices, self.mesh.crs)
            return elements
        outline = study.outline(reaching=True)
        # A thin or scattered outline is thickened by the mesh, which would otherwise be far too fine.
        area = max(outline.area, outline.convex_hull.area / 10) / _VERTEX_AREA
        spacing = self.spacing or float(np.sqrt(area / _USUAL_VERTICES))
        vertices = (outline.area / _VERTEX_AREA / spacing + 2 * outline.length) / spacing
        require_few_vertices(vertices, "spacing", spacing, study.region.units)
        if spacing > study.width:
            raise InputError(f"spacing={spacing:g} is wider than the whole study. It is in {study.region.units}.")
        if study.width > _MOST_SPACINGS * spacing:
            raise InputError(
                f"the study is {study.width / spacing:.1e} times as wide as spacing={spacing:g}, and the limit is "
                f"{_MOST_SPACINGS:.0e}. It is in {study.region.units}; use a larger one."
            )
        return mesh_around(outline, spacing, study.width / 3)

    def _own_parameter(self, study: Study, basis: Basis) -> tuple[Effects, Prior]:
        start = float(np.log(max(study.width / 8, 3 * basis.spacing)))
        prior = Prior("normal", location=float(np.log(study.width / 6)), scale=1.25, on_link=True)
        return Effects("field.range", start=start, lone=True, link="log"), prior
