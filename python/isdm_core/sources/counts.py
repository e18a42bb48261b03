"""Counts over any support, with effort and reporting bias (Pacifici et al. 2019, eq. 6)."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from ..errors import InputError, counted, require_choice
from ..io.tables import TableLike
from ..model.simulation import Draw
from ..model.terms import Block, Scale
from .base import Column, Sites, Source, Survey, log_rate, poisson_constant
from .context import Context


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

    def survey(self, context: Context) -> Survey:
        rows = context.rows()
        effort = rows.amount("effort", self.effort, zero=True)
        kept = context.surveyed(rows, effort, rows.numbers(self.count, "Counts", whole=True, empty=True))
        rows, effort = rows[kept], effort[kept]
        count = rows.numbers(self.count, "Counts", whole=True)
        supports = context.supports(rows, self.radius, self.area)
        has_area = self.aggregate == "sum" and (self.area is not None or supports.is_areal.all())

        bias = context.effects("bias", self.bias)
        total = context.integral(
            rows, supports.times(1 / supports.measure()) if self.aggregate == "mean" else supports, spatial=True
        )
        inputs, constant = [total, context.predictor(bias, rows, supports)], poisson_constant(count, effort)
        false_positive = dispersion = None
        if self.false_positive:
            rate = 0.1 * max(count.sum(), 0.5) / effort.sum()
            false_positive, extra = context.lone(
                "false_positive", rate, len(rows), limit="the data show no false positives"
            )
            inputs.append(extra)
        else:
            context.require_habitat(rows, total.weights(), count)
        if self.family == "negative-binomial":
            dispersion, extra = context.lone(
                "dispersion", 2.0, len(rows), limit="the counts vary no more than Poisson ones", upwards=True
            )
            inputs.append(extra)
        block = Block.poisson(inputs, count, effort, constant)
        if false_positive or dispersion:
            options = [self.family] + ["false-positive"] * bool(self.false_positive)
            data = {"count": count, "log_effort": np.log(effort)}
            block = Block("counts", inputs, data, options, poisson_constant(count, np.ones(len(rows))))

        def simulate(draw: Draw) -> Source:
            log_rate = draw.columns(block)[:2].sum(axis=0)
            if false_positive:
                log_rate = np.logaddexp(log_rate, np.log(draw.value(false_positive)))
            if dispersion:
                log_rate += np.log(
                    draw.rng.gamma(draw.value(dispersion), 1 / draw.value(dispersion), len(rows)) + 1e-300
                )
            return replace(self, data=rows.written(self.table, {self.count: draw.poisson(log_rate + np.log(effort))}))

        sites = Sites(rows, supports, rows.table.index) if self.area is not None or supports.is_areal.all() else None
        scale = Scale("absolute" if has_area else "nominal", log_rate(count.sum(), effort @ total.weights()), bias)
        description = f"{counted(len(rows), 'count')}, {count.sum():,.0f} in all"
        return Survey(context, [block], scale, description, count.sum(), simulate, sites=sites)
