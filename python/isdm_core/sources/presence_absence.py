"""Sites at which the species was found or not."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from ..arrays import Floats
from ..errors import counted
from ..io.tables import TableLike
from .base import Column, Sites, Source, Survey, Tally, log_rate_of_presence
from .context import Context
from .coverage import Coverage
from .draw import Draw
from .outcomes import Forecast, Outcomes
from .terms import Block, Scale


@dataclass(frozen=True, eq=False, repr=False)
class PresenceAbsence(Source):
    """The species is present with probability 1 − exp(−exp(bias) · Λ), where Λ is the number in the support.

    Args:
        data: A table with a row for each site.
        present: The column of 0 and 1.
        bias: A formula for the log of the share of animals that are noticed. By default all are.
        radius, area: The support around each point or line.
    """

    can_share_states = True

    data: TableLike
    present: str = "present"
    _: KW_ONLY
    bias: str = "~ 0"
    radius: Column = None
    area: Column = None

    def survey(self, context: Context) -> Survey:
        rows = context.rows()
        present, supports = rows.flags(self.present), context.supports(rows, self.radius, self.area)
        total, bias = context.integral(rows, supports, spatial=True), context.submodel("bias", self.bias)
        context.require_habitat(rows, total.weights(), present)
        block = Block("presence", [total, context.predictor(bias, rows, supports)], {"present": present})

        def simulate(draw: Draw) -> Source:
            found = draw.presence(draw.columns(block).sum(axis=0))
            return replace(self, data=rows.written(self.table, {self.present: found}))

        def forecast(draw: Draw) -> Forecast:
            return Forecast.of_presence(present, draw.chance_of_presence(draw.columns(block).sum(axis=0)))

        # Occupancy is of Λ alone, without the source's own field.
        number = Block.poisson([context.integral(rows, supports) if self.spatial else total], 0, 1)

        def given_data(at: Draw) -> Callable[[Floats], Floats]:
            missed = -np.expm1((at.columns(block).sum(axis=0) - at.inputs(number)).clip(max=0))
            return lambda animals: np.where(present > 0, 1.0, -np.expm1(-animals * missed))

        has_area = self.area is not None or supports.is_areal.all()
        start = log_rate_of_presence(present.mean(), total.weights().mean())
        return Survey(
            context,
            [block],
            scale=Scale("absolute" if has_area else "nominal", start, bias),
            description=f"{counted(len(present), 'site')}, present at {present.sum():,.0f}",
            observed=present.sum(),
            simulate=simulate,
            outcomes=Outcomes(rows.table.index, supports, present, "Present", forecast, ("presence", rows.geometry)),
            coverage=Coverage(len(rows), supports, has_area=self.area is not None),
            probes=[number],
            sites=Sites(rows, supports, rows.table.index, given_data=given_data),
            tally=Tally(rows.labels, supports, present, np.ones(len(rows))),
        )
