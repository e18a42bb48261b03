"""The model in which each site has one state, occupied or not, that its surveys share (Pacifici et al. 2017)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, offsets, sum_by
from ..errors import InputError, about, require_choice
from ..inference.estimates import Estimates
from ..inference.posterior import FieldPosterior
from ..progress import ProgressOption
from ..results.probability import ProbabilitySurface
from ..results.surface import Surface
from ..sources.base import Observations, Source, Survey
from ..sources.context import Context
from ..sources.outcomes import Forecast, Outcomes
from ..space.polygon_tables import loaded
from ..space.region import Region
from ..space.supports import Supports
from .base import Model
from .fields import CAR, Field
from .simulation import Draw
from .sites import SiteLayout, lay_out
from .syntax import parse
from .terms import INVERSE_LINKS, Block, Effects, Input


class OccupancyModel(Model):
    """Each site is occupied with probability link⁻¹(the formula's terms + a field).

    `RepeatVisits` find the species only at occupied sites. `Counts` have the mean
    effort · (occupied · exp(bias) + false_positive). `PresenceAbsence` sees the state itself. Give a source
    `spatial="correlated"` for its detection or abundance to have its own component of the field.

    Args:
        sites: A cell size or polygons. By default the cells of a `CAR` field, or else the surveys' own rows,
            where rows at the same place are one site. A layer is averaged over a site.
        link: `"logit"` or `"probit"`.
        sources, formula, region, field, fusion, priors, progress: As in `IntensityModel`. Under
            `"correlation"` a source of any kind has an intensity of its own.
    """

    _ROLE = "occupancy"

    def __init__(
        self,
        sources: Mapping[str, Source],
        formula: str = "~ 1",
        *,
        region: Region | None = None,
        field: Field | None = None,
        sites: Any = None,
        link: str = "logit",
        fusion: Mapping[str, str] | None = None,
        priors: Mapping[str, Any] | None = None,
        progress: ProgressOption = None,
    ) -> None:
        require_choice("link", link, INVERSE_LINKS)
        with about("sites"):
            self.sites, self._link = loaded(sites), link
        super().__init__(sources, formula, region=region, field=field, fusion=fusion, priors=priors, progress=progress)

    @property
    def link(self) -> str:
        assert self._link is not None
        return self._link

    @property
    def _options(self) -> dict[str, Any]:
        return {"sites": self.sites, "link": self.link}

    def _surface(self, estimates: Estimates, relative: str | None, field: FieldPosterior | None) -> Surface:
        return ProbabilitySurface(
            self.region, self._compiled.parameters.groups[self._main], estimates, None, field, self.link
        )

    def _prepare(self, contexts: Mapping[str, Context]) -> dict[str, Survey]:
        seen, surveys = {}, {}
        for name, context in contexts.items():
            with about(name):
                if name in self._fusion.correlated:
                    surveys[name] = context.source.survey(context)
                else:
                    seen[name] = context.source.observe(context)
        cells = self.field._cells if self.sites is None and isinstance(self.field, CAR) else self.sites
        layout = self._layout = lay_out(seen, contexts, cells, of_field=self.sites is None)
        # Counts come first, since the cubature gives most care to the first two predictors.
        names = sorted(seen, key=lambda name: not seen[name].words.startswith("counts"))
        context, site_count = contexts[next(iter(seen))], len(layout.surveyed)
        state = context.plain(
            self._main, layout.values, layout.labels[layout.surveyed].to_numpy(), layout.supports, context.shared
        )
        # The tilt is always 0. The likelihood's slope in it is the probability that the site is occupied.
        tilt = context.constant(Effects("occupancy.tilt", parse("~ 0")), site_count)
        inputs, data, predictors = [tilt, state], {"known": _known_states(seen, layout)}, {}
        detecting = [name for name in names if seen[name].effects is not None]
        for k, name in enumerate(detecting):
            own, site = seen[name], layout.of_rows[name][seen[name].row]
            predictors[name], order = _predictor(contexts[name], own, layout, site)
            sizes = np.bincount(site, minlength=site_count)
            inputs.append(predictors[name].grouped(offsets(sizes)))
            inputs += [extra[np.zeros(site_count, dtype=int)] for extra in own.extras]
            data |= _columns(k, sizes, [column[order] for column in own.data])
            predictors[name] = predictors[name][np.argsort(order)]
        options = [self.link, *(seen[name].words for name in detecting)]
        constant = sum(
            sum_by(layout.of_rows[name], np.broadcast_to(own.constant, len(own.rows)), site_count)
            for name, own in seen.items()
        )
        self._joint = Block("occupancy", inputs, data, options, constant, has_state=True)
        self._state = Block.poisson([state], 0, 1)

        for name, own in seen.items():
            probes = [Block.poisson([predictors[name]], 0, 1)] if name in predictors else []
            site = layout.of_rows[name]
            is_first = contexts[name] is context  # it holds the blocks that all of them share
            surveys[name] = Survey(
                contexts[name],
                [self._joint] if is_first else [],
                scale=None,
                description=own.description,
                observed=own.observed,
                simulate=partial(_redraw, own, site, probes),
                outcomes=self._outcomes(own, site, probes),
                coverage=own.coverage,
                probes=[*probes, self._state] if is_first else probes,
            )
        return {name: surveys[name] for name in contexts}

    def _outcomes(self, own: Observations, site: Ints, probes: list[Block]) -> Outcomes:
        """A source by itself, as if each of its rows were the only record of its site."""
        inputs, data = [each[site] for each in self._joint.inputs[:2]], {"known": own.proves.astype(float)}
        if probes:
            sizes, predictor = np.bincount(own.row), probes[0].inputs[0]
            start = predictor.start[offsets(sizes)[:-1]]
            inputs += [replace(predictor, start=start, end=start + sizes, each=True), *own.extras]
            data |= _columns(0, sizes, own.data)
        else:
            data["known"] = 2 * data["known"] - 1

        def forecast(draw: Draw) -> Forecast:
            chance = INVERSE_LINKS[self.link](draw.inputs(self._state))[site]
            return own.forecast(draw, chance, draw.inputs(probes[0]) if probes else np.empty(0))

        options = [self.link, own.words] if probes else [self.link]
        return own.outcomes(forecast, Block("occupancy", inputs, data, options, own.constant))

    def _places(self, name: str) -> Supports:
        """A site is held out whole, so its rows go by its place and not their own."""
        layout = self._layout
        return layout.supports[layout.of_rows[name]] if name in layout.of_rows else super()._places(name)

    def _kept_terms(self) -> dict[Block, Bools]:
        kept = np.ones(len(self._joint), dtype=bool)
        for name in self._left_out.keys() & self._layout.of_rows.keys():
            kept[self._layout.of_rows[name][self._left_out[name]]] = False
        return super()._kept_terms() | ({self._joint: kept} if self._left_out else {})

    def _draw_states(self, draw: Draw, surface: Surface) -> dict[str, pd.Series]:
        layout, chance = self._layout, np.full(len(self._layout.labels), np.nan)
        chance[layout.surveyed] = INVERSE_LINKS[self.link](draw.inputs(self._state))
        if surface.is_mappable and len(others := layout.unsurveyed):
            chance[others] = surface.probability(surface.each(*layout.nodes(others)))
        occupied = pd.Series(draw.rng.random(len(chance)) < chance, layout.labels, name="occupied")
        draw.states = occupied.to_numpy()[layout.surveyed]
        return {"occupancy": occupied[np.isfinite(chance)]}


def _columns(number: int, sizes: Ints, data: Sequence[Floats]) -> dict[str, Floats]:
    """One source's part of the family's data."""
    return {f"sizes{number}": sizes.astype(float), f"first{number}": data[0], f"second{number}": data[1]}


def _predictor(context: Context, own: Observations, layout: SiteLayout, site: Ints) -> tuple[Input, Ints]:
    """A source's predictor for each observation in the order of their sites, and that order."""
    assert own.effects is not None
    order = np.argsort(site, kind="stable")
    values, labels = {name: column[order] for name, column in own.values.items()}, own.rows.labels[own.row[order]]
    return context.plain(own.effects, values, labels, layout.supports[site[order]]), order


def _known_states(seen: Mapping[str, Observations], layout: SiteLayout) -> Floats:
    """1 for a site that must be occupied, −1 for one that must be empty, and otherwise 0."""
    occupied, empty = np.zeros((2, len(layout.surveyed)), dtype=bool)
    for name, own in seen.items():
        occupied[layout.of_rows[name][own.proves]] = True
    for name, own in seen.items():
        if own.effects is not None:
            continue
        site = layout.of_rows[name]
        denied = ~np.isin(site, site[own.proves])
        if (bad := denied & occupied[site]).any():
            raise InputError(
                f"{name}: the species is absent in {own.rows.named(bad)}, where another source found it. In an "
                "occupancy model PresenceAbsence never misses; give it as RepeatVisits with visits=1."
            )
        empty[site[denied]] = True
    return occupied - empty.astype(float)


def _redraw(own: Observations, site: Ints, probes: list[Block], draw: Draw) -> Source:
    assert draw.states is not None
    draw.occupancy = pd.Series(draw.states[site], own.labels, name="occupied")
    return own.simulate(draw, draw.states[site], draw.inputs(probes[0]) if probes else np.empty(0))
