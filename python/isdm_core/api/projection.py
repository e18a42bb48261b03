"""Maps, totals and predictions from a fit, on its own layers or on others."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from ..assessment.checked import CheckedFit
from ..errors import require_choice
from ..io.output import map_writer
from ..prediction.distributions import normal_quantile
from ..prediction.maps import build_map, change_map, picked
from ..prediction.points import predict
from ..prediction.series import between, centre, index, trend
from ..prediction.surface import Surface
from ..prediction.totals import TOTAL_METHODS, abundance
from ..progress import ProgressOption
from ..saving.fit import pack_fit, unpack_fit
from ..sources.draw import generator
from ..space.argument_types import AreasLike, PointsLike
from ..space.region import StudyRegion

if TYPE_CHECKING:
    import xarray as xr


class Projection:
    """A fitted surface over a region. `Fit.with_covariates` gives one for other layers."""

    def __init__(self, fit: CheckedFit, region: StudyRegion) -> None:
        self._fitted, self._region, self.relative = fit, region, fit.surface.relative is not None

    def _surface(self, source: str | None = None) -> Surface:
        return replace(self._fitted.surface_of(source), region=self._region)

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (pack_fit(self._fitted), self._region)

    def abundance(
        self,
        areas: AreasLike | None = None,
        *,
        level: float = 0.95,
        method: str = "delta",
        draws: int = 1000,
        seed: int | None = 0,
        progress: ProgressOption = None,
        period: object = None,
    ) -> pd.DataFrame:
        """The expected number of animals in the region, or in the part of the region within each polygon.

        The columns are `estimate`, `se`, `lower`, `upper` and `area`, then `relative` if the totals are, and `name` if
        the polygons' table names them. The columns' heading, and `attrs["counts"]`, say what is counted. In a
        model with time there is a row for each period and area, and the index starts with `period`.

        Args:
            method: `"simulation"` takes the SE and the interval from the totals at many `draws` of the parameters.
                That allows for the curve which `"delta"` leaves out. After MCMC, both use the chains' own draws.
            period: One period, or a list of some. By default all of them.
        """
        require_choice("method", method, TOTAL_METHODS)
        surface = self._surface().during(period)
        if method == "simulation" and surface.posterior.sample is None:
            surface = replace(surface, posterior=surface.posterior.simulating(draws, generator(seed)))
        return abundance(surface, areas, level, progress)

    def index(self, per: str | None = None, *, level: float = 0.95, progress: ProgressOption = None) -> pd.DataFrame:
        """One number for each period: `estimate`, `se`, `lower` and `upper`. The columns' heading says what it is.

        It is the total of the region, as in `abundance`. With no region it is the density `per` an area, if that
        depends on the period alone. For an occupancy model it is the mean probability of occupancy over the sites.
        """
        return index(self._surface(), per, level, progress)

    def trend(
        self,
        start: object = None,
        end: object = None,
        areas: AreasLike | None = None,
        *,
        level: float = 0.95,
        progress: ProgressOption = None,
    ) -> pd.DataFrame:
        """How `index` changed between two periods: `estimate`, `se`, `lower`, `upper`, `start` and `end`.

        The row `ratio` is the end over the start. The row `change` is the geometric mean change per period, as a
        share, so −0.03 is a fall of 3% a period. Intervals allow for the covariance of the two periods.

        Args:
            start, end: By default the first period and the last.
            areas: As in `abundance`. Each area then has those two rows.
        """
        return trend(self._surface(), start, end, areas, level, progress)

    def centre(
        self, areas: AreasLike | None = None, *, level: float = 0.95, progress: ProgressOption = None
    ) -> pd.DataFrame:
        """The centre of gravity of the region, or of each area, in each period.

        `x` and `y` are in the coordinates of `map`, and each has its `_se`, `_lower` and `_upper`. `lon` and `lat`
        follow if the region has a CRS.
        """
        return centre(self._surface(), areas, level, progress)

    def change(
        self,
        start: object = None,
        end: object = None,
        resolution: float | None = None,
        *,
        level: float = 0.95,
        progress: ProgressOption = None,
    ) -> "xr.Dataset":
        """The ratio of the end to the start in each cell, laid out as `map` is. The periods are as in `trend`."""
        normal_quantile(level)
        return change_map(between(self._surface(), start, end, "a map of change"), resolution, level, progress)

    def predict(
        self,
        points: PointsLike | None = None,
        per: str | None = None,
        *,
        level: float = 0.95,
        measured: Sequence[str] = (),
        source: str | None = None,
        period: object = None,
    ) -> pd.DataFrame:
        """Intensity or occupancy at points: `mean`, `sd`, `lower` and `upper`, and `relative` if it is.

        Args:
            points: A table with coordinates, or with the covariates themselves, or an array of x and y.
                A model with no covariates needs none. A random effect takes the level in the table, and is
                averaged over where there is no such column or the level is new.
            per: A unit of area, such as `"ha"` or `"km2"`. By default the region's unit squared.
            level: The coverage of the interval.
            measured: Covariates to take from the table although the region has a layer of them.
            source: As in `map`.
            period: As in `abundance`, for a table with no column `period`. Each point then has a row for each period,
                and the index starts with `period`.
        """
        return predict(self._surface(source).during(period), points, per, level, measured)

    def map(
        self,
        resolution: float | None = None,
        per: str | None = None,
        *,
        level: float = 0.95,
        progress: ProgressOption = None,
        source: str | None = None,
        period: object = None,
    ) -> "xr.Dataset":
        """Mean intensity in each cell of a grid over the region: `mean`, `sd`, `lower` and `upper`.

        Args:
            resolution: The cells' size, in the region's unit. By default that of the finest raster or lattice.
            per: A unit of area, such as `"ha"` or `"km2"`. By default the region's unit squared.
            level: The coverage of the interval.
            progress: As in `IntensityModel.fit`.
            source: A source with `fusion="correlation"`, whose own surface is then mapped in place of the model's.
            period: In a model with time the map has a `period` dimension. A list picks some periods, and one period
                gives a map without that dimension.
        """
        normal_quantile(level)
        return picked(build_map(self._surface(source).during(period), resolution, per, level, progress), period)

    def save_map(
        self,
        path: str | os.PathLike[str],
        resolution: float | None = None,
        per: str | None = None,
        *,
        level: float = 0.95,
        progress: ProgressOption = None,
        source: str | None = None,
        period: object = None,
    ) -> None:
        """Write `map` as GeoTIFF (`.tif`) or NetCDF (`.nc`), with its CRS, and NaN as nodata."""
        map_writer(path)(self.map(resolution, per, level=level, progress=progress, source=source, period=period), path)


def _unpickled(packed: bytes, region: StudyRegion) -> Projection:
    return Projection(unpack_fit(packed), region)
