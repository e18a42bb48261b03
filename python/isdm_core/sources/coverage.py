"""What was understood of a source: its rows, sites, effort and ground."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely

from ..arrays import Ints
from ..space.supports import Shape, Supports


@dataclass(frozen=True)
class Totals:
    rows: int
    sites: int
    effort: float | None
    effort_unit: str
    ground: float
    """This is the summed size of the distinct supports. Where they overlap, the ground counts twice."""
    dimension: int
    """This is 2 if `ground` is an area, 1 if it is a length, and 0 if the supports are bare points."""


@dataclass(frozen=True)
class Coverage:
    rows: int
    """This many rows of the source's tables were read as data."""
    supports: Supports
    effort: float | None = None
    effort_unit: str = ""
    has_area: bool = False
    """If this is set, each support stands for an area, though it may be a point or a line."""
    sites: int | None = None
    """The source's keys declare this many sites. Without keys, sites are told apart by place."""
    searched: float | None = None
    """This is the area that was searched, where that is not the area of the supports."""

    def distinct(self, by_period: bool = False) -> Ints:
        """Return the index of the first support at each distinct place, or at each distinct place and time."""
        if (places := self.supports.place) is None:
            return np.arange(len(self.supports))
        marks = shapely.bounds(places) if (shapely.get_type_id(places) == 0).all() else shapely.to_wkb(places)
        times = self.supports.timing.codes if by_period and self.supports.timing is not None else 0
        return np.flatnonzero(~pd.DataFrame(marks).assign(time=times).duplicated())

    @cached_property
    def totals(self) -> Totals:
        supports = self.supports[self.distinct()]
        is_areal = self.has_area or self.searched is not None or supports.is_areal.all()
        dimension = 2 if is_areal else int((supports.shape == Shape.LINE).all())
        ground = float(supports.measure().sum()) if self.searched is None else self.searched
        return Totals(self.rows, self.sites or len(supports), self.effort, self.effort_unit, ground, dimension)
