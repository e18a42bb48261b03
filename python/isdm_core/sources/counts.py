"""Counts over any support, with effort and reporting bias (Pacifici et al. 2019, eq. 6)."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from ..arrays import Bools, Floats
from ..errors import InputError, counted, require_choice
from ..io.tables import TableLike
from ..model.simulation import Draw
from ..model.terms import Block, Effects, Input, Scale
from ..space.supports import Supports
from .base import Column, Observations, Sites, Source, Survey, Tally, log_rate, poisson_constant
from .context import Context
from .coverage import Coverage
from .outcomes import Forecast, Outcomes
from .rows import Rows

_Extras = dict[str, tuple[Effects, Input]]
"""The lone parameters, by the word that asks the family for each."""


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
            extras["false-positive"] = context.lone(
                "false_positive", rate, len(count), limit="the data show no false positives"
            )
        if self.family == "negative-binomial":
            limit = "the counts vary no more than Poisson ones"
            extras[self.family] = context.lone("dispersion", 2.0, len(count), limit=limit, upwards=True)
        return extras

    def _distribution(self, draw: Draw, log_rate: Floats, extras: _Extras) -> tuple[Floats, float]:
        """The log rate with any false positives, and the dispersion."""
        if self.false_positive:
            log_rate = np.logaddexp(log_rate, np.log(max(1e-300, draw.value(extras["false-positive"][0]))))
        return log_rate, draw.value(extras[self.family][0]) if self.family in extras else np.inf

    def _redrawn(self, draw: Draw, rows: Rows, effort: Floats, log_rate: Floats, extras: _Extras) -> Source:
        log_rate, dispersion = self._distribution(draw, log_rate, extras)
        if dispersion < np.inf:
            log_rate = log_rate + np.log(draw.rng.gamma(dispersion, 1 / dispersion, len(rows)) + 1e-300)
        return replace(self, data=rows.written(self.table, {self.count: draw.poisson(log_rate + np.log(effort))}))

    def _forecast(self, draw: Draw, count: Floats, effort: Floats, log_rate: Floats, extras: _Extras) -> Forecast:
        log_rate, dispersion = self._distribution(draw, log_rate, extras)
        return Forecast.of_counts(count, log_rate + np.log(effort), dispersion)

    def _coverage(self, context: Context, rows: Rows, supports: Supports, effort: Floats) -> Coverage:
        return Coverage(
            len(rows), supports, effort.sum(), context.unit_of_effort(rows, self.effort), self.area is not None
        )

    def survey(self, context: Context) -> Survey:
        rows, effort, count = context.rows_with_effort(self.effort, self.count, "Counts", whole=True)
        supports = context.supports(rows, self.radius, self.area)
        is_areal, is_mean = self.area is not None or supports.is_areal.all(), self.aggregate == "mean"
        bias, extras = context.effects("bias", self.bias), self._extras(context, count, effort)
        total = context.integral(rows, supports.times(1 / supports.measure()) if is_mean else supports, spatial=True)
        inputs = [total, context.predictor(bias, rows, supports), *(extra for _, extra in extras.values())]
        if not self.false_positive:
            context.require_habitat(rows, total.weights(), count)
        block = Block.poisson(inputs, count, effort, poisson_constant(count, effort))
        if extras:
            data = {"count": count, "log_effort": np.log(effort)}
            block = Block("counts", inputs, data, list(extras), poisson_constant(count))

        def simulate(draw: Draw) -> Source:
            return self._redrawn(draw, rows, effort, draw.columns(block)[:2].sum(axis=0), extras)

        def forecast(draw: Draw) -> Forecast:
            return self._forecast(draw, count, effort, draw.columns(block)[:2].sum(axis=0), extras)

        start = log_rate(count.sum(), effort @ total.weights())
        return Survey(
            context,
            [block],
            scale=Scale("absolute" if is_areal and not is_mean else "nominal", start, bias),
            description=_described(count),
            observed=count.sum(),
            simulate=simulate,
            outcomes=Outcomes(rows.table.index, supports, count, "Count", forecast, ("counts", rows.geometry)),
            coverage=self._coverage(context, rows, supports, effort),
            sites=Sites(rows, supports, rows.table.index) if is_areal else None,
            tally=Tally(rows.labels, supports, count, effort),
        )

    def observe(self, context: Context) -> Observations:
        rows, effort, count = context.rows_with_effort(self.effort, self.count, "Counts", whole=True)
        supports = context.supports(rows, self.radius, self.area)
        start = log_rate(count.sum(), effort[count > 0].sum() or effort.sum())
        bias, extras = context.effects("bias", self.bias, start), self._extras(context, count, effort)

        def simulate(draw: Draw, occupied: Bools, predictor: Floats) -> Source:
            return self._redrawn(draw, rows, effort, np.where(occupied, predictor, -np.inf), extras)

        def forecast(draw: Draw, chance: Floats, predictor: Floats) -> Forecast:
            empty = self._forecast(draw, count, effort, np.full(len(count), -np.inf), extras)
            return self._forecast(draw, count, effort, predictor, extras).mixed(chance, empty)

        return Observations(
            rows=rows,
            supports=supports,
            labels=rows.table.index,
            proves=(count > 0) & (not self.false_positive),
            description=_described(count),
            observed=count.sum(),
            coverage=self._coverage(context, rows, supports, effort),
            simulate=simulate,
            forecast=forecast,
            outcome=count,
            noun="Count",
            recorded=("counts",),
            effects=bias,
            row=np.arange(len(rows)),
            values=context.row_values(bias.syntax.variables, bias, rows, supports),
            words=" ".join(["counts", *extras]),
            data=(count, np.log(effort)),
            extras=[extra for _, extra in extras.values()],
            constant=poisson_constant(count),
        )


def _described(count: Floats) -> str:
    return f"{counted(len(count), 'count')}, {count.sum():,.0f} in all"
