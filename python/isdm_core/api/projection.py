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
from ..prediction.maps import build_map
from ..prediction.points import predict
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
    ) -> pd.DataFrame:
        """The expected number of animals in the region, or in the part of the region within each polygon.

        The columns are `estimate`, `se`, `lower`, `upper` and `area`, then `relative` if the totals are, and `name` if
        the polygons' table names them. The columns' heading, and `attrs["counts"]`, say what is counted.

        Args:
            method: `"simulation"` takes the SE and the interval from the totals at many `draws` of the parameters.
                That allows for the curve which `"delta"` leaves out. After MCMC, both use the chains' own draws.
        """
        require_choice("method", method, TOTAL_METHODS)
        surface = self._surface()
        if method == "simulation" and surface.posterior.sample is None:
            surface = replace(surface, posterior=surface.posterior.simulating(draws, generator(seed)))
        return abundance(surface, areas, level, progress)

    def predict(
        self,
        points: PointsLike | None = None,
        per: str | None = None,
        *,
        level: float = 0.95,
        measured: Sequence[str] = (),
        source: str | None = None,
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
        """
        return predict(self._surface(source), points, per, level, measured)

    def map(
        self,
        resolution: float | None = None,
        per: str | None = None,
        *,
        level: float = 0.95,
        progress: ProgressOption = None,
        source: str | None = None,
    ) -> "xr.Dataset":
        """Mean intensity in each cell of a grid over the region: `mean`, `sd`, `lower` and `upper`.

        Args:
            resolution: The cells' size, in the region's unit. By default that of the finest raster or lattice.
            per: A unit of area, such as `"ha"` or `"km2"`. By default the region's unit squared.
            level: The coverage of the interval.
            progress: As in `IntensityModel.fit`.
            source: A source with `fusion="correlation"`, whose own surface is then mapped in place of the model's.
        """
        normal_quantile(level)
        return build_map(self._surface(source), resolution, per, level, progress)

    def save_map(
        self,
        path: str | os.PathLike[str],
        resolution: float | None = None,
        per: str | None = None,
        *,
        level: float = 0.95,
        progress: ProgressOption = None,
        source: str | None = None,
    ) -> None:
        """Write `map` as GeoTIFF (`.tif`) or NetCDF (`.nc`), with its CRS, and NaN as nodata."""
        map_writer(path)(self.map(resolution, per, level=level, progress=progress, source=source), path)


def _unpickled(packed: bytes, region: StudyRegion) -> Projection:
    return Projection(unpack_fit(packed), region)
