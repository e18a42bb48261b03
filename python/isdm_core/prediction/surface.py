"""A fitted predictor over a region: what maps, totals and predictions at points are made from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Values, owners
from ..compiler.kriging import Kriged
from ..compiler.model import CompiledModel
from ..compiler.placing import off_barriers
from ..design.groups import Submodel
from ..design.parameters import Coefficients
from ..design.predictor import Predictor
from ..errors import InputError, quoted, suggestion, warn
from ..sources.terms import plain_cut
from ..space.covariates import read_covariates
from ..space.cover import GAP_REMEDY, describe_filling, likely_sentinel, sample
from ..space.moving import moved
from ..space.periods import TIME_REMEDY, Periods
from ..space.quadrature import Cut
from ..space.region import StudyRegion
from ..space.timing import in_each_period
from .posterior import Posterior, Sums
from .unknown_levels import as_one_level

_MAX_NODES, _MAX_DESIGN_VALUES, _MAX_DRAWN_VALUES = 1_000_000, 30_000_000, 20_000_000
"""A tile holds at most this many nodes, entries of X, and nodes times draws, which keeps it to a few hundred MB."""


@dataclass(frozen=True)
class Surface:
    """The model's main predictor and its posterior, over the model's region or over another."""

    model: CompiledModel
    region: StudyRegion
    posterior: Posterior
    relative: str | None = None
    """These words say why intensity is only relative, if it is."""
    counts: str = "individuals"
    """Its totals are of these things."""
    own: Submodel | None = None
    """If this is set, the surface is this intensity of a correlated source's own."""
    has_one_level: bool = False
    """If this is set, a sum lies within one level of any grouping that it is not given, and not among many."""
    chosen: Sequence[int] | None = None
    """If this is set, results are wanted only for the periods at these positions."""

    @classmethod
    def exactly(cls, model: CompiledModel, parameters: Floats, latent: Floats) -> Self:
        """Make a surface with no uncertainty, at these values of the parameters and of the latent effects."""
        return cls(model, model.region, Posterior.exactly(parameters, model.latent, latent))

    @classmethod
    def blank(cls, model: CompiledModel) -> Self:
        """Make a surface on which to try the arguments of a map or a total before there is a fit."""
        return cls.exactly(model, np.zeros(len(model.parameters)), np.zeros(model.latent.size))

    @property
    def submodel(self) -> Submodel:
        return self.own or self.model.main

    @property
    def predictor(self) -> Predictor:
        return Predictor.of(self.submodel)

    @property
    def coefficients(self) -> Coefficients:
        return self.model.parameters.groups[self.submodel]

    @property
    def link(self) -> str | None:
        """Give the link, where the surface is a probability of occupancy and not an intensity."""
        return None if self.own else self.model.arguments.link

    @property
    def periods(self) -> Periods | None:
        return self.region.periods

    @property
    def positions(self) -> Sequence[int]:
        """List the positions of the periods that results are for. A model with no time has one, at 0.

        By default they are all of them, but for any that the formula takes as a class which its sources never saw.
        """
        if self.periods is None or self.chosen is not None:
            return self.chosen or [0]
        levels = self.coefficients.formula.levels
        known = next((levels[name] for name in self.periods.names if name in levels), None)
        return [k for k, number in enumerate(self.periods.numbers) if known is None or number in known]

    def require_periods(self, needed_by: str) -> Periods:
        if self.periods is None:
            raise InputError(f"{needed_by} needs a model with time. {TIME_REMEDY}")
        return self.periods

    def during(self, period: object) -> Self:
        """Return the surface in the period, or the list of periods, that a user names. `None` changes nothing."""
        return self if period is None else replace(self, chosen=self.require_periods("period").chosen(period))

    @property
    def changes(self) -> bool:
        """Say whether it can differ between periods. A random effect that it averages over cannot make it."""
        known, syntax = set(self.region.known_everywhere), self.submodel.syntax
        names = [*(syntax.fixed or syntax).variables, *syntax.classes]
        for each in self.submodel.latent:
            names += [*each.covariates, *(each.grouping if known.issuperset(each.grouping) else ())]
        return any(map(self.region.changes, names))

    @property
    def is_uniform(self) -> bool:
        """Say whether it is the same everywhere within a period."""
        return not self.has_field and all(map(self.region.is_period, self.variables))

    def stacked(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Join a table for each of `positions`, all with the same rows, under an index that starts with the period."""
        if self.periods is None:
            return tables[0]
        return pd.concat(tables).set_axis(in_each_period(self.periods.index[self.positions], tables[0].index))

    @property
    def variables(self) -> tuple[str, ...]:
        """List the covariates that it depends on. It averages over any grouping that has no layer."""
        averaged = set(self.submodel.averaged) - set(self.region.known_everywhere)
        return tuple(name for name in self.predictor.variables if name not in averaged)

    @property
    def quantities(self) -> frozenset[str]:
        """Give the covariates that must be numbers."""
        slopes = (self.model.latent[each.effect].slope(each.position) for each in self.submodel.latent)
        return self.submodel.syntax.quantities.union(*(slope.syntax.quantities for slope in slopes if slope))

    @property
    def has_field(self) -> bool:
        return bool(self.predictor.divisions)

    @property
    def nodes_at_once(self) -> int:
        if (sample := self.posterior.sample) is not None:
            return _MAX_DRAWN_VALUES // len(sample.kept)
        # Each entry of Z is held several times over, with its index.
        entries = sum(self.model.latent[each.effect].elements_per_node for each in self.submodel.latent)
        return min(_MAX_NODES, _MAX_DESIGN_VALUES // max(1, len(self.coefficients.formula.terms), 5 * entries))

    @property
    def is_mappable(self) -> bool:
        return self.why_unmapped is None

    @property
    def why_unmapped(self) -> str | None:
        """Say why there is no map, and no total of the region, and give the remedy."""
        if absent := [name for name in self.variables if name not in self.region.known_everywhere]:
            return (
                f"the region has no layer of {quoted(absent)}, so {'occupancy' if self.link else 'intensity'} is known "
                "only where the surveys were. Add it to the region's covariates, or use predict() with a table that "
                "has the column."
            )
        return None if self.region.has_extent else "there is no region. Give one, with a boundary or covariates."

    @property
    def cell_area(self) -> float:
        """Give the size of the smallest cells over which the surface is constant."""
        divisions = self.region.divisions_of(self.variables) + self.predictor.divisions
        return min((division.cell_area for division in divisions), default=np.inf)

    def require_layers(self) -> None:
        if not set(self.variables) <= set(self.region.known_everywhere):
            raise InputError(str(self.why_unmapped))

    def unit(self, per: str | None) -> tuple[float, str]:
        """Return the area that intensity is reported per, and its name."""
        if self.link:
            if per is not None:
                raise InputError("an occupancy model gives probabilities, which are not per any area. Leave per out.")
            return 1.0, "probability"
        name = per or f"{self.region.units}2"
        return self.region.frame.factor(name, 2), f"{'relative, ' if self.relative else ''}per {name}"

    def sums(self, nodes: Cut, values: Values, group: Ints, groups: int) -> Sums:
        """Sum over the nodes, each of which belongs to a `group`."""
        for doubt in filter(None, (likely_sentinel(name, values[name]) for name in self.variables if name in values)):
            warn(doubt)
        design = self.predictor.design(self.model.parameters, self.model.latent, nodes, values)
        design = as_one_level(design) if self.has_one_level else design
        return self.posterior.sums(self.predictor, design, group, groups, self.link)

    def each(self, nodes: Cut, values: Values) -> Sums:
        """Sum over each support."""
        return self.sums(nodes, values, owners(nodes.node_offsets), nodes.supports)

    def summary(self, sums: Sums, level: float) -> Floats:
        """Return rows of the estimate, SD and limits of each group's total. A probability's is times the weight."""
        rows = self.posterior.distribution(sums, self.link).summary(level)
        return rows * sums.weight if self.link else rows

    def occupancy(self, sums: Sums) -> Floats:
        """Return the probability that each group is occupied."""
        return self.posterior.distribution(sums, self.link).occupancy()

    def report_gaps(self, filled: set[str], unfilled: set[str], where: str) -> None:
        """Warn of the covariates whose gaps were filled, and refuse those whose gaps are too wide."""
        if self.region.drawn is None:  # The default boundary follows the layers' edges, so a gap is rounding.
            return
        for name in unfilled:
            raise InputError(f"covariate '{name}' has gaps more than two cells wide in {where}. {GAP_REMEDY}")
        if self.region.missing is None:
            for name in filled:
                warn(describe_filling(self.region, name, where))

    def marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """Mark a relative result as such in a column, which survives printing and saving."""
        table = table.assign(relative=True) if self.relative else table
        table.attrs["relative"] = bool(self.relative)
        return table


def with_covariates(surface: Surface, covariates: object, boundary: object) -> Surface:
    """Return the surface over other layers, or within another boundary."""
    used = surface.predictor.variables
    given = read_covariates(covariates, used)
    if not any(name in given for name in used) and (given or boundary is None):
        raise InputError(f"the model uses none of these covariates. {suggestion(next(iter(given), ''), used)}")
    for name in given:
        if name not in used:
            warn(f"the surface does not depend on '{name}', so that layer is not used. {suggestion(name, used)}")
    given = {name: covariate for name, covariate in given.items() if name in used}
    needed = [name for name in used if name in given or name in surface.variables]
    region = moved(surface.region, given, boundary, needed, surface.has_field, Kriged, surface.submodel.syntax.classes)
    for effect in (each for each in surface.model.latent.random_effects if each.targets[0] == surface.submodel.name):
        if given.keys() & set(effect.keys) and set(effect.keys) <= set(region.covariates):
            values = sample(region, effect.keys)
            if (effect.locate(plain_cut(len(values[effect.keys[0]])), values).index < 0).all():
                warn(
                    f"the new layers have none of the levels of {effect.name}, so all are new. Are the codes the same?"
                )
    return replace(surface, region=off_barriers(region, surface.model.latent))
