"""What a user should know of a model's periods, and of what its trend rests on."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..design.groups import Submodel
from ..errors import quoted
from ..sources.base import Survey
from ..sources.reader import Note
from ..space.periods import Periods
from ..space.region import StudyRegion

_LONG_GAP = 20
"""A gap of more years than this, which is also three times as long as the rest of the study, is likely a slip."""


def time_notes(region: StudyRegion, main: Submodel, surveys: Mapping[str, Survey]) -> Iterator[Note]:
    if (periods := region.periods) is None or len(periods) < 2:
        return
    yield from _long_gap(periods)
    if not any(map(region.changes, main.variables)):
        yield Note(f"nothing in the {main.name} depends on time, so it is the same in every {periods.noun}.", False)
    if any(map(region.is_period, main.variables)):
        yield from _averaged_out(region, main)
        for name, survey in surveys.items():
            has_own_trend = any(map(region.is_period, survey.context.source.variables))
            if survey.assumes_even_effort and survey.context.intensity is main and not has_own_trend:
                text = (
                    f"{name}: any change in how much people recorded is taken for a change in the species. If another "
                    'source measures the trend, give this one bias="~ C(period)".'
                )
                yield Note(text, warns=True)


def _long_gap(periods: Periods) -> Iterator[Note]:
    gaps = np.diff(periods.ordinals)
    if periods.unit in (None, "year") and len(gaps) > 2 and gaps.max() > max(_LONG_GAP, 3 * (gaps.sum() - gaps.max())):
        before, after = periods.labels[gaps.argmax() : gaps.argmax() + 2]
        yield Note(f"the periods jump from {before} to {after}. Correct any slip, and write years in full.", warns=True)


def _averaged_out(region: StudyRegion, main: Submodel) -> Iterator[Note]:
    """Warn of a random effect of the period and a column, where nothing else can carry the change between periods."""
    known = set(region.known_everywhere)
    carried = [
        *(main.syntax.fixed or main.syntax).variables,
        *(name for each in main.latent for name in each.covariates),
    ]
    carried += [name for each in main.latent if known.issuperset(each.grouping) for name in each.grouping]
    for each in () if any(map(region.is_period, carried)) else main.latent:
        if any(map(region.is_period, each.grouping)):
            unknown = quoted(name for name in each.grouping if name not in known)
            text = f"{each.effect} is averaged out of totals and trends, since there is no layer of {unknown}."
            yield Note(f"{text} Add C(period) or (1 | period) for the change between periods.", warns=True)
