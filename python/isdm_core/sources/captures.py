"""Animals caught in traps or nets (Mohankumar et al. 2023)."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import counted
from ..io.tables import TableLike
from .base import Column, Sites, Source, Survey, Tally, log_rate, poisson_constant
from .context import Context
from .coverage import Coverage
from .draw import Draw
from .outcomes import Forecast, Outcomes
from .terms import Block, Scale


@dataclass(frozen=True, eq=False, repr=False)
class Captures(Source):
    """Each animal within `radius` of a trap is caught with a probability θ: Poisson(effort · θ · Λ).

    Args:
        data: A table with a row for each trap.
        count: The column of animals caught.
        radius: How far a trap draws animals from. Leave it out if the rows are polygons.
        capture: A formula for logit θ.
        effort: How many times, or for how long, each trap was open.
    """

    data: TableLike
    count: str = "count"
    _: KW_ONLY
    radius: Column = None
    capture: str = "~ 1"
    effort: Column = None

    def survey(self, context: Context) -> Survey:
        rows, effort, count = context.rows_with_effort(self.effort, self.count, "Counts", whole=True)
        supports = context.supports(rows, self.radius)
        context.require_area(rows, supports, "Give radius, the distance from which a trap draws animals.")

        total, capture = (
            context.integral(rows, supports),
            context.submodel("capture", self.capture, is_probability=True),
        )
        context.require_habitat(rows, total.weights(), count)
        inputs = [total, context.predictor(capture, rows, supports, spatial=True)]
        constant = poisson_constant(count, effort)
        block = Block("captures", inputs, {"count": count, "exposure": effort}, constant=constant)
        # A probability cannot be held at 1 on the logit scale. Relative to an unknown level it is log-linear.
        relative = Block.poisson(inputs, count, effort, constant)

        def log_mean(draw: Draw) -> Floats:
            log_total, predictor = draw.columns(block)
            return log_total + (predictor if capture in draw.held else special.log_expit(predictor)) + np.log(effort)

        def simulate(draw: Draw) -> Source:
            return replace(self, data=rows.written(self.table, {self.count: draw.poisson(log_mean(draw))}))

        def forecast(draw: Draw) -> Forecast:
            return Forecast.of_counts(count, log_mean(draw))

        start = log_rate(count.sum(), effort @ total.weights())
        return Survey(
            context,
            [block],
            scale=Scale("absolute", start, capture, probability=True, when_held=[relative]),
            description=f"{counted(len(rows), 'trap')}, {counted(count.sum(), 'capture')}",
            observed=count.sum(),
            simulate=simulate,
            outcomes=Outcomes(rows.table.index, supports, count, "Captures", forecast, ("counts", rows.geometry)),
            coverage=Coverage(len(rows), supports, effort.sum(), context.unit_of_effort(rows, self.effort)),
            sites=Sites(rows, supports, rows.table.index),
            tally=Tally(rows.labels, supports, count, effort),
        )
