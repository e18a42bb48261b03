"""The arguments of a distance survey."""

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import InputError, is_number, require_choice, require_positive
from ...io.names import folded, match
from ...io.tables import TableLike, as_table
from ..base import Column, Source, Survey
from ..context import Context
from ..rows import ROUNDING
from .likelihood import distance_survey
from .records import read_records

_MOST_BANDS = 200


@dataclass(frozen=True, eq=False, repr=False)
class DistanceSampling(Source):
    """Animals seen from lines or points, less often the farther away they are.

    Args:
        transects: A table with a row for each line or point. With neither `sightings` nor `counts`, it has
            a row for each sighting instead, and a row with an empty distance for a transect with none.
        sightings: A table with a row for each animal or group seen.
        on: The column, or columns, that say which transect a row belongs to.
        distance: The column of perpendicular or radial distances. With `breaks`, the columns `distbegin` and
            `distend` serve in its place.
        truncation: The greatest distance used. By default the last of `breaks`.
        breaks: The edges of distance bands, which are closed on the right. Distances are binned into them.
        counts: The columns of `transects` that hold each band's count, in place of sightings.
        key: `"half-normal"`, `"hazard-rate"`, `"exponential"` or `"uniform"`.
        detection: A formula for the log of the key's scale, in covariates of the transects.
        location: What is known of where an animal was: its `"distance"`, its `"exact"` coordinates, or only
            its `"transect"`.
        error: `"normal"` or `"laplace"` error in the distances, with a variance that grows in proportion to them.
        effort: How many times each transect was surveyed.
        shape: `"line"` or `"point"`, where the geometry does not tell.
        length: Each line's length, where there is no line to measure.
    """

    transects: TableLike
    sightings: TableLike | None = None
    _: KW_ONLY
    on: str | Sequence[str] | None = None
    distance: str = "distance"
    truncation: float | None = None
    breaks: Sequence[float] | None = None
    counts: Sequence[str] | None = None
    key: str = "half-normal"
    detection: str = "~ 1"
    location: str = "distance"
    error: str | None = None
    effort: Column = None
    shape: str | None = None
    length: Column = None

    def _check(self) -> None:
        require_choice("key", self.key, ("half-normal", "hazard-rate", "exponential", "uniform"))
        require_choice("location", self.location, ("distance", "exact", "transect"))
        require_choice("error", self.error, (None, "normal", "laplace"))
        require_choice("shape", self.shape, (None, "line", "point"))
        _ = self.band_edges  # checks breaks and truncation
        if self.counts is not None:
            if self.breaks is None or isinstance(self.counts, str) or len(self.counts) != len(self.breaks) - 1:
                raise InputError("counts must list a column for each band, and breaks the bands' edges: one more.")
            if self.sightings is not None:
                raise InputError("give sightings or counts, not both.")
        elif self.on is None:
            raise InputError("give on, the column that says which transect each sighting was made from.")
        if self.breaks is not None and self.location == "exact":
            raise InputError('location="exact" cannot go with breaks. Leave one of them out.')
        if self.error is not None and (self.breaks is not None or self.location != "distance"):
            raise InputError('error is for recorded distances: it needs location="distance", and no breaks.')
        if self.location == "exact" and self.sightings is None:
            raise InputError('location="exact" needs a table of sightings with their own coordinates.')
        if self.key == "uniform" and self.detection.replace(" ", "") not in ("~1", "1"):
            raise InputError("the uniform key has no scale for the detection formula to describe. Choose another key.")
        if self.spatial and self.key == "uniform":
            raise InputError("spatial moves the key's scale. It cannot go with the uniform key, which has none.")
        if self.shape == "point" and self.length is not None:
            raise InputError("a point transect has no length. For the number of visits, use effort.")

    @property
    def band_edges(self) -> Floats:
        """Give the breaks up to the truncation, or just 0 and the truncation."""
        if self.breaks is None:
            if self.truncation is None:
                raise InputError("give truncation, the greatest distance to use, or breaks.")
            return np.array([0, require_positive("truncation", self.truncation)])
        numeric = hasattr(self.breaks, "__len__") and len(self.breaks) > 1 and all(map(is_number, self.breaks))
        if not numeric or min(self.breaks) < 0 or (np.diff(self.breaks) <= 0).any():
            raise InputError(f"breaks must be two or more rising distances, such as [0, 50, 100], not {self.breaks!r}.")
        if len(edges := np.array(self.breaks, dtype=float)) > _MOST_BANDS + 1:
            raise InputError(
                f"breaks gives {len(edges) - 1:,} bands, and the limit is {_MOST_BANDS}. Leave breaks out."
            )
        if self.truncation is None:
            return edges
        if not is_number(self.truncation) or not np.isclose(edges[1:], self.truncation, rtol=ROUNDING, atol=0).any():
            raise InputError(
                f"truncation ({self.truncation!r}) must be one of the breaks. Leave it out to use the last."
            )
        return edges[edges <= self.truncation * (1 + ROUNDING)]

    @property
    def _given_table(self) -> TableLike:
        return self.transects

    @cached_property
    def sightings_table(self) -> pd.DataFrame | None:
        """Give the sightings, as read."""
        return None if self.sightings is None else as_table(self.sightings, [self.distance])

    @property
    def tables(self) -> dict[str, Any]:
        return {"transects": self.table, "sightings": self.sightings_table}

    @property
    def key_columns(self) -> list[str]:
        """Give the columns that identify a transect.

        They are `on`, and in a flat file of the Distance package also the stratum, since labels may recur.
        """
        keys = [self.on] if isinstance(self.on, str) else list(self.on or ())
        is_flat = self.sightings is None and list(map(folded, keys)) == ["samplelabel"]
        stratum = match("Region.Label", self.table.columns) if is_flat else None
        return keys if stratum is None else [stratum, *keys]

    def with_headers_matched(self, covariates: Sequence[str], layers: Collection[str]) -> Self:
        """Match the headers, and add the stratum to `on` if the tables have one and a label recurs in several."""
        source = super().with_headers_matched(covariates, layers)
        tables = [table for table in source.tables.values() if table is not None]
        keys, stratum = source.key_columns, match("Region.Label", source.table.columns)
        if not keys or stratum in (None, *keys) or not set(keys) <= set(source.table):
            return source
        pairs = pd.DataFrame(source.table)[[stratum, *keys]].dropna().drop_duplicates()
        if not pairs.duplicated(keys).any() or any(match(stratum, table.columns) is None for table in tables):
            return source
        return replace(source, **source.tables, on=[stratum, *keys]).with_headers_matched(covariates, layers)

    def survey(self, context: Context) -> Survey:
        return distance_survey(self, context, read_records(self, context))
