"""Counts over any support, with effort and reporting bias (Pacifici et al. 2019, eq. 6)."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from ..arrays import Floats
from ..design.groups import ScalarParameter
from ..errors import InputError, counted, require_choice
from ..io.tables import TableLike
from .base import Column, Sites, Source, Survey, Tally, log_rate, poisson_constant
from .context import Context
from .coverage import Coverage
from .draw import Draw
from .outcomes import Forecast, Outcomes
from .terms import Block, Input, Scale

_Extras = dict[str, tuple[ScalarParameter, Input]]
"""Each scalar parameter, with its input, is keyed by the option that switches it on in the native family."""


@dataclass(frozen=True, eq=False, repr=False)
class Counts(Source):
    """Counts with mean effort · (false_positive + exp(bias) · Λ), where Λ is the number in the support.

    Args:
        data: A table with a row for each count.
        count: The column of counts.
        effort: Hours, checklists or another measure of effort.
        bias: A formula for the log of the share counted. `"~ 0"` says that the counts are complete.
        family: `"poisson"`, or `"negative-binomial"` with variance mean + mean² / dispersion.
        false_positive: Whether to estimate a rate of false records for each unit of effort.
        aggregate: `"mean"` puts the mean intensity over the support in place of Λ, for counts whose
            size depends on effort and not on the size of the area.
        radius, area: The support around each point or line.
    """

    can_share_states = True

    data: TableLike
    count: str = "count"
    _: KW_ONLY
    effort: Column = None
    bias: str = "~ 1"
    family: str = "poisson"
    false_positive: bool = False
    aggregate: str = "sum"
    radius: Column = None
    area: Column = None

    def _check(self) -> None:
        require_choice("family", self.family, ("poisson", "negative-binomial"))
        require_choice("aggregate", self.aggregate, ("sum", "mean"))
        if not isinstance(self.false_positive, bool | np.bool_):
            raise InputError("false_positive must be True or False. To set its rate, pass it to fit() in fixed.")

    def _extras(self, context: Context, count: Floats, effort: Floats) -> _Extras:
        extras, rate = {}, 0.1 * max(count.sum(), 0.5) / effort.sum()
        if self.false_positive:
            extras["false-positive"] = context.positive_scalar(
                "false_positive", rate, len(count), limit="the data show no false positives"
            )
        if self.family == "negative-binomial":
            limit = "the counts vary no more than Poisson ones"
            extras[self.family] = context.positive_scalar(
                "dispersion", 2.0, len(count), limit=limit, limit_is_upper=True
            )
        return extras

    def _distribution(self, draw: Draw, log_rate: Floats, extras: _Extras) -> tuple[Floats, float]:
        """Return the log rate with any false positives, and the dispersion."""
        if self.false_positive:
            log_rate = np.logaddexp(log_rate, np.log(max(1e-300, draw.value(extras["false-positive"][0]))))
        return log_rate, draw.value(extras[self.family][0]) if self.family in extras else np.inf

    def survey(self, context: Context) -> Survey:
        rows, effort, count = context.rows_with_effort(self.effort, self.count, "Counts", whole=True)
        supports = context.supports(rows, self.radius, self.area)
        is_areal, is_mean = self.area is not None or supports.is_areal.all(), self.aggregate == "mean"
        bias, extras = context.submodel("bias", self.bias), self._extras(context, count, effort)
        total = context.integral(rows, supports.times(1 / supports.measure()) if is_mean else supports, spatial=True)
        inputs = [total, context.predictor(bias, rows, supports), *(extra for _, extra in extras.values())]
        if not self.false_positive:
            context.require_habitat(rows, total.weights(), count)
        block = Block.poisson(inputs, count, effort, poisson_constant(count, effort))
        if extras:
            data = {"count": count, "log_effort": np.log(effort)}
            block = Block("counts", inputs, data, list(extras), poisson_constant(count))

        def simulate(draw: Draw) -> Source:
            log_true = draw.columns(block)[:2].sum(axis=0)
            log_true = log_true if draw.occupied is None else np.where(draw.occupied, log_true, -np.inf)
            rate, dispersion = self._distribution(draw, log_true, extras)
            if dispersion < np.inf:
                rate = rate + np.log(draw.rng.gamma(dispersion, 1 / dispersion, len(rows)) + 1e-300)
            return replace(self, data=rows.written(self.table, {self.count: draw.poisson(rate + np.log(effort))}))

        def forecast(draw: Draw) -> Forecast:
            def given(log_true: Floats) -> Forecast:
                rate, dispersion = self._distribution(draw, log_true, extras)
                return Forecast.of_counts(count, rate + np.log(effort), dispersion)

            if_occupied = given(draw.columns(block)[:2].sum(axis=0))
            if draw.occupied is None:
                return if_occupied
            return if_occupied.mixed(draw.occupied, given(np.full(len(count), -np.inf)))

        start = log_rate(count.sum(), effort @ total.weights())
        return Survey(
            context,
            [block],
            scale=Scale("absolute" if is_areal and not is_mean else "nominal", start, bias),
            description=f"{counted(len(count), 'count')}, {count.sum():,.0f} in all",
            observed=count.sum(),
            simulate=simulate,
            outcomes=Outcomes(rows.table.index, supports, count, "Count", forecast, ("counts", rows.geometry)),
            coverage=Coverage(
                len(rows), supports, effort.sum(), context.unit_of_effort(rows, self.effort), self.area is not None
            ),
            sites=Sites(rows, supports, rows.table.index, may_repeat=True, has_abundance=bool(is_areal)),
            tally=Tally(rows.labels, supports, count, effort),
        )
