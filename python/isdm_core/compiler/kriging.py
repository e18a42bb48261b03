"""A covariate between scattered points: the mean of a Matérn field that the points measure with normal error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from scipy import special

from ..arrays import Floats
from ..design.densities import named_distribution
from ..design.fields import FieldComponent
from ..design.latent import LatentModel
from ..design.matern import Matern
from ..design.predictor import Predictor
from ..design.syntax import parse
from ..errors import warn
from ..inference.mode import fit_latent
from ..io.tables import TableLike
from ..progress import using_threads
from ..sources.base import Source, Survey
from ..sources.context import Context
from ..sources.coverage import Coverage
from ..sources.draw import Draw
from ..sources.outcomes import Forecast, Outcomes
from ..sources.terms import Block, Scale
from ..space.covariates import ScatteredValues
from ..space.quadrature import cut
from ..space.region_building import empty_region, filled_region
from ..space.supports import Supports
from .fitting import task_of
from .model import CompiledModel, build
from .placing import study_of
from .specification import Arguments, Specification


@dataclass(frozen=True, eq=False, repr=False)
class _Measurements(Source):
    """Values of the linear predictor at points, with normal error."""

    data: TableLike

    def survey(self, context: Context) -> Survey:
        rows = context.rows()
        supports, measured = context.supports(rows), rows.covariate("value")
        inputs = [context.integral(rows, supports), context.positive_scalar("sigma", 0.5, len(rows))[1]]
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


_MIN_PATTERN = 0.3
"""A kriged surface whose SD is below this share of the points' own is nearly constant."""


@dataclass(frozen=True, eq=False)
class Kriged:
    """A raster's `window`, in working coordinates. It is fitted when it is first read."""

    points: ScatteredValues

    def __call__(self, rows: slice, columns: slice) -> Floats:
        return self._raster[rows, columns]

    @cached_property
    def _raster(self) -> Floats:
        points, values = self.points, self.points.values
        centres = points.grid.place(np.indices(points.shape, np.float64)[::-1].reshape(2, -1).T + 0.5)
        inside = shapely.contains_xy(points.area.buffer(np.sqrt(points.grid.cell_area)), *centres.T)
        raster = np.where(inside, values.mean(), np.nan)
        if np.ptp(values) > 0:
            raster[inside] += values.std() * self._standardised(centres[inside])
        return (points.transform(raster) if points.transform else raster).reshape(points.shape)

    def _model(self) -> CompiledModel:
        """Build the model of the standardised values."""
        points, values = self.points, self.points.values
        table = pd.DataFrame(
            {"x": points.xy[:, 0], "y": points.xy[:, 1], "value": (values - values.mean()) / values.std()}
        )
        sources, region = {"points": _Measurements(table)}, filled_region(empty_region(), {}, points.area, Kriged)
        # Without these, exact values of a smooth surface would take its error to 0 and its range to infinity.
        priors = {
            "points.sigma": named_distribution("invgamma", a=1, scale=0.005 * len(table)),
            "field.sigma": named_distribution("expon"),
            "field.range": named_distribution("lognorm", s=1.25, scale=np.sqrt(points.area.area) / 4),
        }
        field = Matern(spacing=2 * np.sqrt(points.grid.cell_area))
        effect = field.effect("field", study_of(region, sources, "kriging"), [FieldComponent("intensity", "intensity")])
        arguments = Arguments("intensity", field=field, priors=priors)
        return build(Specification(arguments, sources, region, LatentModel((effect,)), parse("~ 1")), progress=False)

    def _standardised(self, xy: Floats) -> Floats:
        """Return the kriged values at points, in SDs of the measured ones about their mean."""
        with using_threads():
            model = self._model()
            optimum = fit_latent(task_of(model, "laplace", {}, 200, lambda step: None), "laplace")
        assert optimum.latent is not None
        predictor = Predictor.of(model.main)
        nodes = cut(Supports.of(shapely.points(xy)), predictor.divisions)
        design = predictor.design(model.parameters, model.latent, nodes, {})
        kriged = design.value(optimum.estimates.values, optimum.latent.mean)
        if optimum.failure or optimum.estimates.unidentified.any():
            warn(f"the kriging of covariate '{self.points.name}' did not converge. Check its map, or give a raster.")
        elif kriged.std() < _MIN_PATTERN and not self.points.transform:
            warn(
                f"covariate '{self.points.name}' shows little spatial pattern, so between its points it is nearly "
                "constant."
            )
        return kriged
