"""`CAR`, a field that is constant within cells."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from ..arrays import Ints
from ..errors import InputError, about, listing, require_choice, require_positive
from ..io.tables import TableLike, as_table
from ..space.argument_types import CellsLike
from ..space.basis import Basis, require_few_vertices
from ..space.lattice import Districts, Lattice, touching
from ..space.layers import division_of
from ..space.polygon_tables import loaded, project_polygons, read_polygons
from .densities import Prior
from .effects import structure_on
from .fields import Field
from .groups import Hyperparameter
from .precisions import Precision
from .study import Study


@dataclass(frozen=True, eq=False)
class CAR(Field):
    """A conditional autoregression, constant within each cell, of precision (M − ρA)/σ².

    Args:
        cells: A cell size, counted from the south-west corner of the region's bounds, or a polygon layer.
        neighbours: `"rook"` for cells that share a side, `"queen"` for those that share any point, or for a
            polygon layer an n-by-2 array of row positions, counted from 0.
    """

    cells: CellsLike | None = None
    _: KW_ONLY
    neighbours: TableLike | ArrayLike = "rook"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._is_regular and self.like is None:
            require_positive("cells", self.cells)
        if self._is_regular and not isinstance(self.neighbours, str):
            raise InputError('with a cell size, neighbours must be "rook" or "queen". Pairs go with a polygon layer.')
        if isinstance(self.neighbours, str):
            require_choice("neighbours", self.neighbours, ("rook", "queen"))

    @property
    def _is_regular(self) -> bool:
        return self.cells is None or isinstance(self.cells, int | float | np.number)

    @cached_property
    def loaded_cells(self) -> Any:
        """Give `cells`, with any file read."""
        return loaded(self.cells)

    @cached_property
    def loaded_neighbours(self) -> TableLike | ArrayLike:
        """Give `neighbours`, with any file read."""
        return self.neighbours if isinstance(self.neighbours, str) else loaded(self.neighbours)

    @property
    def arguments(self) -> dict[str, Any]:
        return {"cells": self.loaded_cells, "neighbours": self.loaded_neighbours}

    def __repr__(self) -> str:
        neighbours = repr(self.neighbours) if isinstance(self.neighbours, str) else "<pairs>"
        own = f"{self.cells if self._is_regular else '<polygons>'}, neighbours={neighbours}"
        common = "".join(f", {name}={value!r}" for name, value in self.given.items() if name in ("by", "time"))
        return f"CAR({own if self.like is None else f'like={self.like!r}'}{common})"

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

    def structure(self, name: str, study: Study, basis: Basis) -> Precision:
        # Correlation reaches about 1/√(1 − ρ) cells, so this prior's median reach is the root of the lattice's side.
        prior = Prior("normal", location=0.5 * float(np.log(len(basis.areas))), scale=2.5, on_link=True)
        limit = "neighbouring cells are not correlated"
        rho = Hyperparameter(f"{name}.rho", role="dependence", start=3.0, link="logit", limit=limit, prior=prior)
        return structure_on(basis, rho)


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
