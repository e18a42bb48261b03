"""Occurrences that take their places and dates from an archive's core of sampling events."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import InputError
from .darwin_archive import PLACE, Part
from .download_columns import by_value, numbers_among, without_na

LINK = "_link"
_DATUM, _UNCERTAINTY = "geodeticDatum", "coordinateUncertaintyInMeters"
_DATE = ("eventDate", "year", "month", "day")


class Core:
    """The sampling events of an archive, each with what it inherits from its parent events. They are held in memory."""

    def __init__(self, parts: Sequence[Part], columns: Collection[str]) -> None:
        names = (*columns, "eventID", "parentEventID")
        chunks = [linked(chunk, part) for part in parts for chunk in part.file.chunks((*names, str(part.link)))]
        table = pd.concat(chunks, ignore_index=True) if chunks else pd.DataFrame(columns=[LINK])
        table = table[table[LINK].notna()].drop_duplicates().reset_index(drop=True)
        if len(repeated := table.loc[table[LINK].duplicated(), LINK]):
            raise InputError(
                f"'{parts[0].file.name}' has different rows with the identifier '{repeated.iloc[0]}', so the place of "
                "its occurrences is in doubt. Give each row an identifier of its own."
            )
        self._ids = pd.Index(table[LINK], dtype=object)
        parents = self._parents(table)
        self.is_sampled = ~np.isin(np.arange(len(table)), parents)
        """Whether each event has no child events, and so is one at which the species could be recorded."""
        self._table = stated = table[[name for name in table if name in columns]]
        ancestors = parents
        for _ in range(len(table) + 1):
            if (ancestors < 0).all():
                return
            self._table = _inherited(self._table, stated.drop(columns="eventID", errors="ignore"), ancestors)
            ancestors = np.where(ancestors < 0, -1, parents[ancestors])
            if (is_circular := ancestors == np.arange(len(table))).any():
                raise InputError(
                    f"the event '{self._ids[np.argmax(is_circular)]}' in '{parts[0].file.name}' is its own ancestor. "
                    "Correct its parentEventID."
                )

    def rows_of(self, occurrences: pd.DataFrame) -> Ints:
        """Returns the core's row for each occurrence, or -1 if it has none."""
        return self._ids.get_indexer(occurrences[LINK])

    def joined(self, occurrences: pd.DataFrame) -> pd.DataFrame:
        return _inherited(occurrences, self._table, self.rows_of(occurrences))

    def _parents(self, table: pd.DataFrame) -> Ints:
        """Returns the row of each event's parent, or -1.

        A parent is named by its eventID, which need not be the core's id.
        """
        if "parentEventID" not in table:
            return np.full(len(table), -1)
        rows = {name: row for row, name in enumerate(self._ids)}
        if "eventID" in table:
            rows |= {name: row for row, name in enumerate(_keys(table["eventID"])) if name is not None}
        parents = np.array([rows.get(name, -1) for name in _keys(table["parentEventID"])], dtype=np.int64)
        return np.where(parents == np.arange(len(table)), -1, parents)


def linked(chunk: pd.DataFrame, part: Part) -> pd.DataFrame:
    """Returns the chunk with the core's identifiers in the column `LINK`."""
    return without_na(chunk).assign(**{LINK: _keys(chunk[part.link])})


def _keys(cells: pd.Series) -> pd.Series:
    """Returns identifiers as text, without the `.0` that whole numbers gain if they were read as floats."""
    suffix = ".0" if cells.dtype.kind == "f" else ""
    return pd.Series(by_value(cells, lambda cell: cell.removesuffix(suffix), None), cells.index, dtype=object)


def _inherited(children: pd.DataFrame, parents: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    """Returns `children` with empty cells filled from those `rows` of `parents`.

    A place or a date is inherited only as a whole.
    """
    parent = parents.reindex(rows).set_axis(children.index)
    of_child, of_parent = (table.reindex(columns=[*PLACE, *_DATE]) for table in (children, parent))
    takes_place = of_child[list(PLACE)].isna().any(axis=1) & of_parent[list(PLACE)].notna().all(axis=1)
    is_same_place = np.all([numbers_among(of_child[name]) == numbers_among(of_parent[name]) for name in PLACE], axis=0)
    is_same_date = of_child[list(_DATE)].isna().all(axis=1) | (of_child["eventDate"] == of_parent["eventDate"])
    filled = {}
    for name in parent:
        cells = children[name] if name in children else parent[name].where(np.zeros(len(children), dtype=bool))
        if name in PLACE:
            takes = takes_place
        elif name == _DATUM:
            takes = cells.isna() | (takes_place & parent[name].notna())
        elif name == _UNCERTAINTY:
            takes = cells.isna() & (takes_place | is_same_place)
        else:
            takes = cells.isna() & is_same_date if name in _DATE else cells.isna()
        filled[name] = cells.astype(object).where(~takes, parent[name].astype(object)).infer_objects()
    return children.assign(**filled)
