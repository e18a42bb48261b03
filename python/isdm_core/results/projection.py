"""Maps, totals and predictions from a fit, on its own layers or on others."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..arrays import Values
from ..assessment.review import extrapolation
from ..errors import FitWarning, InputError, require_choice, suggestion, warn
from ..io.output import map_writer
from ..model.simulation import generator
from ..progress import ProgressOption
from ..space.covariates import read_covariates
from ..space.moving import moved
from .maps import build_map
from .simulated import SimulatedSurface
from .surface import Surface, normal_quantile

if TYPE_CHECKING:
    import xarray as xr

TOTAL_METHODS = ("delta", "simulation")


class Projection:
    """A fitted surface over a region. `Fit.with_covariates` gives one for other layers."""

    def __init__(self, surface: Surface) -> None:
        self._surface, self.relative = surface, surface.relative is not None

    def abundance(
        self,
        areas: Any = None,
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
        surface = self._surface
        if method == "simulation" and type(surface) is Surface:
            surface = SimulatedSurface.of(surface, draws, generator(seed))
        return surface.abundance(areas, level, progress)

    def predict(
        self, points: Any = None, per: str | None = None, *, level: float = 0.95, measured: Sequence[str] = ()
    ) -> pd.DataFrame:
        """Intensity or occupancy at points: `mean`, `sd`, `lower` and `upper`, and `relative` if it is.

        Args:
            points: A table with coordinates, or with the covariates themselves, or an array of x and y.
                A model with no covariates needs none.
            per: A unit of area, such as `"ha"` or `"km2"`. By default the region's unit squared.
            level: The coverage of the interval.
            measured: Covariates to take from the table although the region has a layer of them.
        """
        return self._surface.predict(points, per, level, measured)

    def map(
        self,
        resolution: float | None = None,
        per: str | None = None,
        *,
        level: float = 0.95,
        progress: ProgressOption = None,
    ) -> "xr.Dataset":
        """Mean intensity in each cell of a grid over the region: `mean`, `sd`, `lower` and `upper`.

        Args:
            resolution: The cells' size, in the region's unit. By default that of the finest raster or lattice.
            per: A unit of area, such as `"ha"` or `"km2"`. By default the region's unit squared.
            level: The coverage of the interval.
            progress: As in `IntensityModel.fit`.
        """
        normal_quantile(level)
        return build_map(self._surface, resolution, per, level, progress)

    def save_map(
        self,
        path: str | os.PathLike[str],
        resolution: float | None = None,
        per: str | None = None,
        *,
        level: float = 0.95,
        progress: ProgressOption = None,
    ) -> None:
        """Write `map` as GeoTIFF (`.tif`) or NetCDF (`.nc`), with its CRS, and NaN as nodata."""
        map_writer(path)(self.map(resolution, per, level=level, progress=progress), path)


def projected(surface: Surface, surveyed: Values, covariates: Any, boundary: Any) -> Projection:
    given = read_covariates(covariates)
    if not any(name in given for name in surface.variables) and (given or boundary is None):
        raise InputError(
            f"the model uses none of these covariates. {suggestion(next(iter(given), ''), surface.variables)}"
        )
    for name in given:
        if name not in surface.variables:
            hint = suggestion(name, surface.variables)
            warn(f"the surface does not depend on '{name}', so that layer is not used. {hint}")
    given = {name: covariate for name, covariate in given.items() if name in surface.variables}
    region = moved(surface.region, given, boundary, surface.variables, has_field=surface.field is not None)
    surface = replace(surface, region=region)
    if not (check := extrapolation(surface, surveyed)).passed:
        warn(
            f"{check.problem} Results there rest on the formula alone. Are the units those that were fitted?",
            FitWarning,
        )
    return Projection(surface)
