"""The results through time that the summary, the figures, the report and the files share. Each is worked out once."""

from dataclasses import dataclass, field

import pandas as pd

from ..progress import ProgressOption
from ..space.periods import Label, Periods
from .linear import COLUMNS
from .series import centre, index, trend, why_no_index
from .surface import Surface

_QUICK_SHARE_OF_A_TILE = 1 / 8
"""Sums over this share of a tile's nodes take a second or two."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """A surface with time. The intervals of its tables are at 95%."""

    surface: Surface
    periods: Periods
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def surveyed(self) -> list[int]:
        """List the positions of the periods that have both results and surveys."""
        held = self.surface.model.surveyed_periods
        return [position for position in self.surface.positions if position in held]

    @property
    def ends(self) -> tuple[Label, Label]:
        """Give the first and the last surveyed period. A trend between them rests on no forecast."""
        surveyed = self.surveyed
        return self.periods.labels[surveyed[0]], self.periods.labels[surveyed[-1]]

    @property
    def why_unchanging(self) -> str | None:
        """Say why no change can be seen, if none can."""
        if len(self.surveyed) < 2:
            return f"only one {self.periods.noun} was surveyed."
        return None if self.surface.changes else "nothing in the model can change with time."

    @property
    def why_no_index(self) -> str | None:
        return why_no_index(self.surface)

    @property
    def has_trend(self) -> bool:
        return self.why_unchanging is None and self.why_no_index is None

    @property
    def has_centre(self) -> bool:
        surface = self.surface
        return self.why_unchanging is None and surface.is_mappable and not (surface.link or surface.is_uniform)

    def is_quick(self, periods: int) -> bool:
        """Say whether summing this many periods is quick enough for a summary to wait for it."""
        surface = self.surface
        if surface.model.states is not None:
            nodes = float(len(surface.model.states.layout.places))
        else:
            nodes = surface.region.outline.area / surface.cell_area if surface.is_mappable else 1.0
        return nodes * periods <= _QUICK_SHARE_OF_A_TILE * surface.nodes_at_once

    def index(self, per: str | None = None, progress: ProgressOption = None) -> pd.DataFrame:
        """Return the table of `Fit.index`. Only an index of density is `per` an area."""
        if "index" not in self._tables:
            self._tables["index"] = index(self.surface, None, 0.95, progress)
        table = self._tables["index"].copy()
        if table.attrs["kind"] == "density":
            area, table.attrs["units"] = self.surface.unit(per)
            table[list(COLUMNS)] *= area
            table.columns.name = f"{self.surface.counts} {table.attrs['units'].removeprefix('relative, ')}"
        return table

    def trend(self, progress: ProgressOption = None) -> pd.DataFrame:
        """Return the table of `Fit.trend`, between `ends`."""
        if "trend" not in self._tables:
            self._tables["trend"] = trend(self.surface, *self.ends, None, 0.95, progress)
        return self._tables["trend"]

    def centre(self, progress: ProgressOption = None) -> pd.DataFrame:
        if "centre" not in self._tables:
            self._tables["centre"] = centre(self.surface, None, 0.95, progress)
        return self._tables["centre"]

    def is_surveyed(self, labels: pd.Index) -> pd.Series:
        """Say whether a survey covers each of some periods."""
        return pd.Series(labels.isin(self.periods.index[self.surveyed]), labels)
