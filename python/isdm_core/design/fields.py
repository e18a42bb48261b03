"""The kinds of spatial field that a model can have."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import combinations
from typing import cast

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from ..arrays import Ints
from ..errors import InputError, about, listing, require_choice, require_positive
from ..io.tables import TableLike, as_table
from ..space.argument_types import CellsLike
from ..space.basis import MOST_VERTICES, Basis, require_few_vertices
from ..space.lattice import Districts, Lattice, touching
from ..space.layers import division_of
from ..space.mesh import Mesh, mesh_around, placed_mesh
from ..space.polygon_tables import loaded, project_polygons, read_polygons
from .densities import Prior
from .effects import SpatialField, structure_on
from .groups import Hyperparameter
from .precisions import Unstructured
from .study import Study

_MOST_COMPONENTS = 16
_NO_FIELD = "the data show no such field"
_FURTHER_LOG_SD = -0.5
"""The log SD of a source's own component starts here, below the shared one's, which then takes any common pattern."""
_USUAL_VERTICES = 4000
"""An automatic mesh has about this many vertices within the study."""
_MOST_SPACINGS = 10_000
_VERTEX_AREA = np.sqrt(3) / 2
"""Among equilateral triangles of side 1, each vertex stands for this area."""


@dataclass(frozen=True)
class FieldComponent:
    """One of the surfaces that share a field's basis and its range or ρ. `Effect` describes labels and targets."""

    label: str
    target: str
    is_correlated: bool = True


class Field(ABC):
    """The `field` argument of a model, before it is laid over a study."""

    @abstractmethod
    def basis(self, study: Study) -> Basis:
        """Return the cells or the mesh on which its values lie."""

    @abstractmethod
    def _dependence(self, name: str, study: Study, basis: Basis) -> Hyperparameter:
        """Return the hyperparameter that sets how far the field is correlated: its ρ or its range."""

    def effect(self, name: str, study: Study, components: Sequence[FieldComponent]) -> SpatialField:
        """Lay the field over a study. The first component's SD is `<name>.sigma`."""
        basis, labels = self.basis(study), tuple(each.label for each in components)
        if len(components) > _MOST_COMPONENTS:
            raise InputError(f"at most {_MOST_COMPONENTS - 1} sources can have a field of their own.")
        if (size := len(basis.areas) * len(components)) > MOST_VERTICES:
            raise InputError(
                f"its components have {size:.1e} values in all, and the limit is {MOST_VERTICES:.0e}. Coarsen it."
            )
        sds = [Hyperparameter.sd(f"{name}.sigma", 0.0, _NO_FIELD)]
        sds += [Hyperparameter.sd(f"{label}.{name}.sigma", _FURTHER_LOG_SD, _NO_FIELD) for label in labels[1:]]
        pairs = list(combinations([position for position, each in enumerate(components) if each.is_correlated], 2))
        correlations = (Hyperparameter.correlation(f"{name}.correlation[{labels[a]},{labels[b]}]") for a, b in pairs)
        return SpatialField(
            name=name,
            structure=structure_on(basis, self._dependence(name, study, basis)),
            covariance=Unstructured(
                len(sds), tuple(sds), np.array(pairs, np.int64).reshape(-1, 2), tuple(correlations)
            ),
            labels=labels,
            targets=tuple(each.target for each in components),
            basis=basis,
            study_width=study.width,
        )


@dataclass(frozen=True, eq=False)
class CAR(Field):
    """A conditional autoregression, constant within each cell, of precision (M − ρA)/σ².

    Args:
        cells: A cell size, counted from the south-west corner of the region's bounds, or a polygon layer.
        neighbours: `"rook"` for cells that share a side, `"queen"` for those that share any point, or for a
            polygon layer an n-by-2 array of row positions, counted from 0.
    """

    cells: CellsLike
    _: KW_ONLY
    neighbours: TableLike | ArrayLike = "rook"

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
    def loaded_cells(self) -> CellsLike:
        """Give `cells`, with any file read."""
        return loaded(self.cells)

    @cached_property
    def loaded_neighbours(self) -> TableLike | ArrayLike:
        """Give `neighbours`, with any file read."""
        return self.neighbours if isinstance(self.neighbours, str) else loaded(self.neighbours)

    def __repr__(self) -> str:
        neighbours = repr(self.neighbours) if isinstance(self.neighbours, str) else "<pairs>"
        return f"CAR({self.cells if self._is_regular else '<polygons>'}, neighbours={neighbours})"

    def basis(self, study: Study) -> Basis:
        if self._is_regular:
            outline, size = study.outline(), float(cast(float, self.cells))
            require_few_vertices((outline.area / size + outline.length / 2) / size, "cells", size, study.region.units)
            lattice = Lattice.over(outline, size, self.neighbours == "queen")
            if len(lattice.keys) < 2:
                raise InputError(
                    f"one cell of {size:g} {study.region.units} covers the whole region. Use smaller ones."
                )
            return lattice
        with about("cells"):
            given, crs, labels = read_polygons(self.loaded_cells)
            polygons = project_polygons(given, crs, study.region.frame)
            if (flat := ~(shapely.area(polygons) > 0)).any():
                raise InputError(f"the polygon in row {listing(np.asarray(labels)[flat])} has no area. Remove it.")
            study.require_near("the layer", shapely.get_coordinates(polygons), shapely.get_coordinates(given), crs)
            division = division_of(polygons, np.asarray(labels), study.region.layers.values())
        if isinstance(self.neighbours, str):
            return Districts(polygons, division, touching(polygons, self.neighbours == "queen"))
        with about("neighbours"):
            return Districts(polygons, division, _read_pairs(self.loaded_neighbours, len(polygons)))

    def _dependence(self, name: str, study: Study, basis: Basis) -> Hyperparameter:
        # Correlation reaches about 1/√(1 − ρ) cells, so this prior's median reach is the root of the lattice's side.
        prior = Prior("normal", location=0.5 * float(np.log(len(basis.areas))), scale=2.5, on_link=True)
        limit = "neighbouring cells are not correlated"
        return Hyperparameter(f"{name}.rho", role="dependence", start=3.0, link="logit", limit=limit, prior=prior)


def _read_pairs(given: TableLike | ArrayLike, cells: int) -> Ints:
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
    if (is_self := pairs[:, 0] == pairs[:, 1]).any():
        raise InputError(
            f"cell {listing(pairs[is_self, 0].astype(int))} is given as its own neighbour. Remove that pair."
        )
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

    def basis(self, study: Study) -> Basis:
        if self.mesh is not None:
            elements = placed_mesh(self.mesh, study.region.frame)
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

    def _dependence(self, name: str, study: Study, basis: Basis) -> Hyperparameter:
        start = float(np.log(max(study.width / 8, 3 * basis.spacing)))
        prior = Prior("normal", location=float(np.log(study.width / 6)), scale=1.25, on_link=True)
        return Hyperparameter(f"{name}.range", role="range", start=start, link="log", prior=prior)
