"""The study area and its covariates, once they have been read and placed."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyproj
import shapely

from ..arrays import Array, Bounds, Floats, Ints, sum_by
from ..errors import InputError, quoted
from .changing_layers import ChangingLayer, grids_of
from .divisions import Division
from .frame import Frame
from .layers import Layer, RasterLayer, values_at
from .periods import Periods
from .polygons import common_part
from .quadrature import cut
from .supports import Supports

_MOST_PERIODS_AVERAGED = 25
"""A layer's typical value at a point is its mean over at most so many periods, evenly spread."""


def where_valued(names: Collection[str]) -> str:
    """Return the words that describe the default boundary of these layers."""
    return f"where {quoted(names, 4)} {'has' if len(names) == 1 else 'all have'} values"


@dataclass(frozen=True, eq=False)
class StudyRegion:
    """What `isdm.Region` holds. Its geometry is in the working coordinates of `frame`."""

    frame: Frame
    given_crs: pyproj.CRS | None = None
    """Bare coordinates are in this CRS."""
    missing: str | None = None
    categorical: frozenset[str] = frozenset()
    layers: Mapping[str, Layer] = field(default_factory=dict)
    drawn: shapely.Geometry | None = None
    """This is the boundary, unless the region is simply where its layers have values."""
    known_outline: shapely.Geometry | None = None
    """This outline was worked out earlier, and holds whatever the layers now are."""
    shares: Layer | None = None
    """Where a grid states its cells' areas, this layer gives the share of the ground that counts in totals."""
    origin: str = ""
    """These words tell the summary where the outline came from."""
    notes: Sequence[str] = ()
    """These sentences tell the summary what was made of the layers."""
    periods: Periods | None = None
    """The region of a model with time has these."""
    set_aside: Mapping[str, ChangingLayer] = field(default_factory=dict)
    """In a model with no time, other layers or none have taken the place of these."""
    unused: frozenset[str] = frozenset()
    """No formula uses these changing layers, so their gaps in some periods take nothing from the default boundary."""

    @property
    def units(self) -> str:
        return self.frame.units

    @property
    def crs(self) -> pyproj.CRS | None:
        return self.frame.crs

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(self.layers)

    @property
    def known_everywhere(self) -> tuple[str, ...]:
        """List the covariates that need no column of a table: the layers, and in a model with time the period."""
        return self.covariates if self.periods is None else tuple(dict.fromkeys([*self.layers, *self.periods.names]))

    def is_period(self, name: str) -> bool:
        return self.periods is not None and name in self.periods.names

    def layers_among(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in self.layers and not self.is_period(name)]

    def changes(self, name: str) -> bool:
        """Say whether a covariate differs between the periods."""
        return self.is_period(name) or (self.periods is not None and isinstance(self.layers.get(name), ChangingLayer))

    def layer_during(self, name: str, position: int) -> Layer:
        """Return a layer as it is in the period at this position."""
        layer = self.layers[name]
        if not isinstance(layer, ChangingLayer):
            return layer
        if self.periods is None:
            raise layer.needs_time
        return layer.during(self.periods, position, name in self.categorical)

    def values_at(self, name: str, points: Array, positions: Ints | None = None) -> Floats:
        """Return a layer's values at points, in the periods at these positions or else as a mean over the periods."""
        if not self.changes(name) or self.periods is None:
            return values_at(self.layer_during(name, 0), points)
        if positions is None:
            some = np.unique(np.linspace(0, len(self.periods) - 1, _MOST_PERIODS_AVERAGED).astype(int))
            return pd.DataFrame([values_at(self.layer_during(name, k), points) for k in some]).mean().to_numpy()
        values = np.empty(len(points))
        for position, rows in pd.Series(positions).groupby(positions).indices.items():
            values[rows] = values_at(self.layer_during(name, int(position)), points[rows])
        return values

    @property
    def all_notes(self) -> list[str]:
        """List the `notes`, and those on what was made of the layers that change."""
        notes = [*self.notes, *(each.without_time and each.without_time.note for each in self.set_aside.values())]
        for name, layer in self.layers.items():
            if self.periods is not None and isinstance(layer, ChangingLayer):
                notes.append(layer.note(self.periods, name in self.categorical))
        return [note for note in notes if note]

    def divisions_of(self, names: Iterable[str]) -> list[Division]:
        """List the cells of these covariates' layers, in every period."""
        layers = (
            self.layer_during(name, position)
            for name in self.layers_among(names)
            for position in range(len(self.periods) if self.periods and self.changes(name) else 1)
        )
        return list(dict.fromkeys(layer.division for layer in layers))

    @property
    def has_extent(self) -> bool:
        return self.drawn is not None or bool(self.layers)

    @property
    def kriged(self) -> list[str]:
        """List the covariates that were given at scattered points."""
        return [
            name
            for name, layer in self.layers.items()
            if any(isinstance(each, RasterLayer) and each.raster.interpolated for each in grids_of(layer))
        ]

    def _footprint(self, name: str) -> shapely.Geometry:
        """Return where a layer has values in every period, or in any if it is unused or its gaps hold no habitat."""
        if self.periods is None or not isinstance(layer := self.layers[name], ChangingLayer):
            return self.layers[name].footprint()
        found = layer.footprints(self.periods, name in self.categorical)
        return found.in_any if self.missing == "empty" or name in self.unused else found.in_all

    @cached_property
    def outline(self) -> shapely.Geometry:
        """Give the boundary, or else the ground on which all the layers have values."""
        outline = self.drawn if self.known_outline is None else self.known_outline
        if outline is None:
            if not self.layers:
                raise InputError("this needs a region with a boundary or covariates. Pass region=isdm.Region(...).")
            outline, *others = map(self._footprint, self.layers)
            for footprint in others:
                if not shapely.equals_exact(outline, footprint):
                    outline = common_part(outline, footprint)
        if outline.is_empty:
            always = " in every period" * any(map(self.changes, self.layers))
            raise InputError(f"there is no place where all of {quoted(self.layers)} have values{always}.")
        shapely.prepare(outline)
        return outline

    @property
    def reach(self) -> Bounds:
        """Give bounds that hold the boundary and every layer."""
        boxes = np.array([layer.bounds for layer in self.layers.values()] + [shapely.bounds(self.drawn)])
        (west, south), (east, north) = np.nanmin(boxes[:, :2], axis=0), np.nanmax(boxes[:, 2:], axis=0)
        return west, south, east, north

    @property
    def area(self) -> float:
        return float(self.areas_of(np.array([self.outline]))[0])

    def areas_of(self, polygons: Array) -> Floats:
        """Return the area of the ground that counts within each polygon."""
        if self.shares is None:
            return self.frame.areas(polygons)
        nodes = cut(Supports.of(polygons), [self.shares.division])
        weight = nodes.weight * self.share_of(nodes.cells[self.shares.division])[nodes.patch]
        return sum_by(nodes.supports_of(nodes.patch), weight, len(polygons))

    def shares_at(self, xy: Floats) -> Floats:
        """Return the share of the ground that counts around each point."""
        if self.shares is None:
            return np.ones(len(xy))
        return np.nan_to_num(values_at(self.shares, shapely.points(xy)), nan=1.0)

    @property
    def greatest_share(self) -> float:
        if self.shares is None:
            return 1.0
        nodes = cut(Supports.of(np.array([self.outline])), [self.shares.division])
        return float(self.share_of(nodes.cells[self.shares.division]).max(initial=1))

    def share_of(self, cells: Array) -> Floats:
        """Return the share of the ground that counts in some cells of the layer `shares`."""
        assert self.shares is not None
        return np.nan_to_num(self.shares.values(cells), nan=1.0)
