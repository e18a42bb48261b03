"""What a new model learns from its surveys: its formulas' transforms, its groupings' levels and its fields' cells."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..arrays import Values
from ..design.effects import Effect
from ..design.formula import Formula
from ..design.formula_effects import Evidence, effects_of, with_slope_learnt
from ..design.groups import ParameterGroup
from ..design.latent import LatentModel
from ..design.smooths import learn_formula, with_periods_named
from ..design.syntax import Syntax
from ..errors import InputError, about, listing, quoted, warn
from ..sources.base import Survey
from ..sources.terms import Nodes
from ..space.cover import likely_sentinel, sample
from ..space.periods import Periods
from ..space.region import StudyRegion


def learnt_from(
    nodes: Sequence[Nodes],
    uses: Mapping[ParameterGroup, Sequence[Nodes]],
    surveys: Mapping[str, Survey],
    region: StudyRegion,
    latent: LatentModel,
) -> tuple[dict[str, Formula], LatentModel]:
    """Return each group's formula by name, and the latent model with the effects that those formulas ask for.

    `uses` gives, for each group, those of the `nodes` at which it is evaluated.
    """
    formulas, effects = {}, list[Effect]()
    for each in nodes:
        _check_layers(each, region)
    for effect in latent.covering([(each.predictor.components, each.cut) for each in nodes]).effects:
        if slope := effect.slope(0):
            used: Sequence[Nodes] = [each for each in nodes if effect.component(0) in each.predictor.components]
            with about(effect.name):
                effect = with_slope_learnt(
                    effect, _evidence(used[0].predictor.groups[0], slope.syntax, used, surveys, region)
                )
        effects.append(effect)
    for group, used in uses.items():
        with about(group.name):
            evidence = _evidence(group, group.syntax, used, surveys, region)
            formula = learn_formula(group.syntax, evidence.surveyed, evidence.references, region.categorical)
            if region.periods is not None and any(map(region.is_period, formula.levels)):
                if group.role in ("intensity", "occupancy") and group.source is None:
                    _require_surveyed(region.periods, surveys)
                formula = with_periods_named(formula, region.periods)
            formulas[group.name] = formula
            effects += effects_of(group, formula, evidence)
    return formulas, LatentModel(tuple(effects))


def _require_surveyed(periods: Periods, surveys: Mapping[str, Survey]) -> None:
    """Refuse periods with no survey, where the formula has a coefficient for each."""
    timings = (survey.outcomes.supports.timing for survey in surveys.values())
    held = {position for timing in timings if timing is not None for position in timing.held}
    if absent := [label for position, label in enumerate(periods.labels) if position not in held]:
        raise InputError(
            f"no survey covers the period {listing(absent)}, so as a class it has no coefficient. To fill a gap or to "
            "forecast, write (1 | period), with any trend, in place of C(period)."
        )


def _check_layers(nodes: Nodes, region: StudyRegion) -> None:
    """Refuse layers of classes that a latent effect takes as numbers, and doubt those of numbers that it groups by."""
    for component in nodes.predictor.components:
        if classes := sorted(region.categorical.intersection(component.covariates)):
            raise InputError(
                f"{component.effect} takes {quoted(classes)} as a number, but the region calls it categorical. Use it "
                "as classes, or as the grouping of a random effect."
            )
        for name in region.layers_among(component.grouping):
            if (column := nodes.values[name]).dtype.kind != "f" or not (column % 1 > 0).any():
                continue
            fault = f"{component.effect} has a level for each value of the layer '{name}', which are not whole numbers"
            if name in region.kriged:
                raise InputError(f"{fault}, since it is kriged from points. Give it as polygons, or as a column.")
            warn(f"{fault}. If it is a measurement, use s({name}) instead.")


def _evidence(
    group: ParameterGroup, syntax: Syntax, used: Sequence[Nodes], surveys: Mapping[str, Survey], region: StudyRegion
) -> Evidence:
    """Gather what a formula learns from. Transforms of a surface's layers learn from the region, others from rows."""
    references: list[Values] = []
    stateful = {name for variables in syntax.stateful.values() for name in variables}
    readers = [survey.context.measured_in[group] for survey in surveys.values() if group in survey.context.measured_in]
    if stateful and readers:
        from_tables = [name for name in stateful if all(name in columns for columns in readers)]
        references.append({name: np.concatenate([columns[name] for columns in readers]) for name in from_tables})
        if from_layers := [
            name for name in region.layers_among(region.covariates) if name in stateful and name not in from_tables
        ]:
            references.append(sample(region, from_layers))
            for name, column in references[-1].items():
                next(iter(surveys.values())).context.note(likely_sentinel(name, column))
    is_surface = group.role in ("intensity", "occupancy")
    mapped = _mapped_levels(region, [name for name in region.known_everywhere if name in group.grouping and is_surface])
    surveyed, others = ([nodes.values for nodes in used if nodes.surveyed == is_so] for is_so in (True, False))
    return Evidence(surveyed, references, others, mapped)


def _mapped_levels(region: StudyRegion, names: Sequence[str]) -> Values | None:
    """Return the values that some groupings take over the region, in every period."""
    values = sample(region, layers) if (layers := region.layers_among(names)) else {}
    if region.periods is None or not any(map(region.is_period, names)):
        return values or None
    periods = pd.DataFrame(region.periods.values(np.arange(len(region.periods))))
    table = pd.DataFrame(values).drop_duplicates().merge(periods, how="cross") if values else periods
    return {str(name): column.to_numpy() for name, column in table.items()}
