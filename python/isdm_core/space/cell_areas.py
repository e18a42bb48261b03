"""A survey grid's column of the area of each cell, or of its part within the study."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError, rows_named, warn
from ..io.columns import column_in, numbers_in
from ..io.names import folded
from ..io.tables import matching
from .frame import Frame

CellArea: TypeAlias = str | Mapping[str, str] | Literal[False] | None
"""The `cell_area` of a `Region`."""

_USUAL_NAME = re.compile(
    r"(?:(?:cell|grid|shape)?area(?:insurvey)?|cell(?=km2|m2|ha))(?:in)?\(?(km2?|sqkm|m2|sqm|ha)?\)?"
)
_UNITS = {"km": "km2", "sqkm": "km2", "sqm": "m2"}
_MOST_CODES = 12
"""A column of whole numbers below this, few of them the greatest, may hold codes, such as those of management areas."""


@dataclass(frozen=True)
class AreaColumn:
    """A column of a survey grid that may hold the area of each cell."""

    name: str
    values: Floats
    unit: str | None = None
    """The unit of area that was declared, or that the column's name holds."""
    is_declared: bool = False
    """Whether the user named the column. One that was found by its name must also look like the cells' areas."""

    @classmethod
    def of(cls, table: pd.DataFrame, cell_area: CellArea) -> "AreaColumn | None":
        if cell_area is False:
            return None
        if cell_area is None:
            names = (name for name in table.select_dtypes("number") if _USUAL_NAME.fullmatch(folded(name)))
            name, unit = next(names, None), None
        else:
            name, unit = (cell_area, None) if isinstance(cell_area, str) else next(iter(cell_area.items()))
            column_in(table := matching(table, [name]), name)
        if name is None:
            return None
        values, named = numbers_in(table, name), _USUAL_NAME.fullmatch(folded(name))
        if (bad := ~(values >= 0) | np.isinf(values)).any():
            fault = f"column '{name}' is empty or negative in {rows_named(table.index[bad])}"
            if cell_area is not None:
                raise InputError(f"{fault}. Give every cell its area.")
            warn(f"{fault}, so it is not used for the cells' areas. Fill it in, or pass cell_area=False.")
            return None
        return cls(name, values, unit or (named and _UNITS.get(named[1], named[1])), cell_area is not None)

    @classmethod
    def others_in(cls, table: pd.DataFrame) -> list["AreaColumn"]:
        """Returns the columns that may hold the cells' areas under another name, or may be covariates."""
        names = (name for name in table.select_dtypes("number") if re.search("area|km2", folded(name)))
        return [
            cls(name, np.nan_to_num(numbers_in(table, name)))
            for name in names
            if not _USUAL_NAME.fullmatch(folded(name))
        ]

    def unit_for(self, stated: Floats, sizes: Floats, frame: Frame, is_regular: bool) -> str | None:
        """Returns the unit in which the `stated` areas suit cells of these `sizes`, or `None` if none does.

        The sizes are only rough unless the grid `is_regular`, so a wider mismatch is then allowed.
        """
        if self.unit is not None and self.is_declared:
            return self.unit
        least, most = (0.05 if self.is_declared or not is_regular else 0.2), (1.5 if is_regular else 5)
        ratio = _area_ratio(stated, sizes, 0.9 if is_regular else 0.5)
        units = ("km2", "ha", "m2") if self.unit is None else (self.unit,)
        return next((unit for unit in units if least < ratio * frame.factor(unit, 2) <= most), None)

    def checked_unit(self, stated: Floats, sizes: Floats, frame: Frame, is_regular: bool) -> str | None:
        """Returns the unit of the `stated` areas. It warns if none suits, or if the column may be something else.

        If the user named the column, a lack of any suitable unit is an error.
        """
        remedy = (
            f"Declare it, as in cell_area={{'{self.name}': 'km2'}}, or pass cell_area=False if it is something else."
        )
        if (unit := self.unit_for(stated, sizes, frame, is_regular)) is None:
            units = self.unit or "m2, ha or km2"
            fault = f"does not match the cells' size ({np.median(sizes):.4g} {frame.units}2) in {units}"
            if self.is_declared:
                raise InputError(f"the grid's column '{self.name}' {fault}. {remedy}")
            warn(f"the grid's column '{self.name}' is not used for areas, since it {fault}. {remedy}")
        elif is_regular and not (self.is_declared and self.unit):
            taken = f"the grid's column '{self.name}' is taken for its cells' areas in {unit}"
            is_coded = np.isin(stated, range(_MOST_CODES)).all() and np.mean(stated == stated.max()) < 0.45
            if _area_ratio(stated, sizes, 0.9) * frame.factor(unit, 2) < 0.7:
                warn(f"{taken}, though few cells are then nearly full. {remedy}")
            elif is_coded and not self.is_declared and self.unit is None:
                warn(f"{taken}, though its values could be codes. {remedy}")
        return unit

    def doubt_passing_over(self, stated: Floats, sizes: Floats, frame: Frame) -> None:
        """Warns if this unused column looks like areas: equal to the size of the fullest cells, and less in others."""
        fullest = _area_ratio(stated, sizes, 0.9)
        is_full = any(abs(fullest * frame.factor(unit, 2) - 1) < 0.1 for unit in ("km2", "ha", "m2"))
        if is_full and stated.sum() < 0.98 * fullest * sizes.sum():
            warn(
                f"the grid's column '{self.name}' looks like the area of each cell that counts, but every cell is "
                f"counted whole. Pass cell_area='{self.name}' to use it, or cell_area=False if it is a covariate."
            )


def _area_ratio(stated: Floats, sizes: Floats, quantile: float) -> float:
    """Returns a quantile of the ratio of the cells' stated areas to their geometric sizes."""
    return float(np.quantile(stated[sizes > 0] / sizes[sizes > 0], quantile))
