"""A covariate between scattered points: the mean of a Matérn field that the points measure with normal error."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from scipy import special

from ..arrays import Floats
from ..errors import FitWarning, warn
from ..io.tables import TableLike
from ..sources.base import Source, Survey
from ..sources.context import Context
from ..sources.coverage import Coverage
from ..sources.outcomes import Forecast, Outcomes
from ..space.divisions import Grid
from ..space.quadrature import cut
from ..space.region import Region
from ..space.supports import Supports
from .fields import Matern
from .intensity import IntensityModel
from .priors import named_distribution
from .simulation import Draw
from .terms import Block, Scale


@dataclass(frozen=True, eq=False, repr=False)
class _Measurements(Source):
    data: TableLike

    def survey(self, context: Context) -> Survey:
        rows = context.rows()
        supports, measured = context.supports(rows), rows.covariate("value")
        inputs = [context.integral(rows, supports), context.lone("sigma", 0.5, len(rows))[1]]
        block = Block("normal", inputs, {"measured": measured})

        def forecast(draw: Draw) -> Forecast:
            mean, log_sd = draw.columns(block)
            quantile = special.ndtr((measured - mean) / np.exp(log_sd))
            return Forecast(mean, np.zeros(len(mean)), lambda: (quantile, quantile))

        outcomes = Outcomes(rows.table.index, supports, measured, "Value", forecast, ())
        return Survey(
            context,
            [block],
            scale=Scale("absolute", 0.0),
            description="",
            observed=len(rows),
            simulate=lambda draw: self,
            outcomes=outcomes,
            coverage=Coverage(len(rows), supports),
        )


@dataclass(frozen=True, eq=False)
class Kriged:
    """A raster's `window`, in working coordinates. It is fitted when it is first read."""

    name: str
    xy: Floats
    values: Floats
    area: shapely.Geometry
    grid: Grid
    shape: tuple[int, int]
    finish: Callable[[Floats], Floats] | None = None

    def __call__(self, rows: slice, columns: slice) -> Floats:
        return self._raster[rows, columns]

    @cached_property
    def _raster(self) -> Floats:
        centres = self.grid.place(np.indices(self.shape, np.float64)[::-1].reshape(2, -1).T + 0.5)
        inside = shapely.contains_xy(self.area.buffer(np.sqrt(self.grid.cell_area)), *centres.T)
        raster = np.where(inside, self.values.mean(), np.nan)
        if np.ptp(self.values) > 0:
            raster[inside] += self.values.std() * self._standardised(centres[inside])
        return (self.finish(raster) if self.finish else raster).reshape(self.shape)

    def _standardised(self, xy: Floats) -> Floats:
        scores = (self.values - self.values.mean()) / self.values.std()
        table = pd.DataFrame({"x": self.xy[:, 0], "y": self.xy[:, 1], "value": scores})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            fit = IntensityModel(
                {"points": _Measurements(table)},
                region=Region(self.area),
                field=Matern(spacing=2 * np.sqrt(self.grid.cell_area)),
                # Without these, exact values of a smooth surface would take its error to 0 and its range to infinity.
                priors={
                    "points.sigma": named_distribution("invgamma", a=1, scale=0.005 * len(scores)),
                    "field.sigma": named_distribution("expon"),
                    "field.range": named_distribution("lognorm", s=1.25, scale=np.sqrt(self.area.area) / 4),
                },
                progress=False,
            ).fit("laplace", progress=False)
        field = fit._optimum.field
        assert field is not None
        located = field.latent.basis.locate(cut(Supports.of(shapely.points(xy)), [field.latent.basis.division]))
        kriged = fit.params["estimate"]["intensity.Intercept"] + located.of(field.mean)
        if not fit.converged:
            warn(f"the kriging of covariate '{self.name}' did not converge. Check its map, or give a raster.")
        elif kriged.std() < 0.3 and not self.finish:
            warn(f"covariate '{self.name}' shows little spatial pattern, so between its points it is nearly constant.")
        return kriged
