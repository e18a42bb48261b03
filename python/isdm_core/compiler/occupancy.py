"""An occupancy model, in which each site has one state that its surveys share (Pacifici et al. 2017).

A source gives the same terms here as in an intensity model, but with Λ = 1, so they describe its records at occupied
sites. Those terms are then joined into one term for each site, in which the state is summed out.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Bools, Floats, Ints, floats, offsets, sum_by
from ..design.groups import Submodel
from ..design.latent import LatentModel
from ..design.links import INVERSE_LINKS
from ..design.predictor import Predictor
from ..design.syntax import parse
from ..errors import InputError, about
from ..sources.base import Survey, log_rate, poisson_constant
from ..sources.context import Context, Setting, middle_nodes
from ..sources.draw import Draw
from ..sources.outcomes import Forecast, Outcomes
from ..sources.rows import Rows
from ..sources.terms import Block, Input, Nodes
from ..space.supports import Supports
from .sites import SiteLayout, lay_out, sites_of
from .specification import Arguments


class StateContext(Context):
    """The view of a source whose rows share the sites' states."""

    def __init__(self, name: str, setting: Setting) -> None:
        super().__init__(name, setting)
        if not self.source.can_share_states:
            raise InputError(
                f"{name}: {type(self.source).__name__} cannot share a site's state. Give it fusion "
                '"correlation" or "covariate", or use an IntensityModel.'
            )

    def zero(self, terms: int) -> Input:
        """Return an input that is 0 in every term."""
        return self.constant(self.once(Submodel("occupancy.tilt", parse("~ 0"), role="tilt")), terms)

    def integral(self, rows: Rows, supports: Supports, **options: object) -> Input:
        """Return log Λ = 0 for each row. Any field of the source's own is added when the sites are joined."""
        return self.zero(len(rows))


@dataclass(frozen=True)
class SiteStates:
    """The sites of an occupancy model, and the terms that describe their states."""

    layout: SiteLayout
    link: str
    joint: Block
    """This holds the likelihood of all the records of each surveyed site."""
    predictor: Block
    """The one input of this block is each surveyed site's linear predictor of occupancy."""

    def chance(self, draw: Draw) -> Floats:
        """Return the probability that each surveyed site is occupied, before its records are seen."""
        return INVERSE_LINKS[self.link](draw.inputs(self.predictor))

    def kept_sites(self, left_out: Mapping[str, Bools]) -> Bools:
        """Say which sites have none of these rows."""
        kept = np.ones(len(self.joint), dtype=bool)
        for name in left_out.keys() & self.layout.of_rows.keys():
            kept[self.layout.of_rows[name][left_out[name]]] = False
        return kept


@dataclass(frozen=True)
class _Detections:
    """A source's imperfect records of the states, as `rust/src/family/occupancy/` takes them."""

    option: str
    submodel: Submodel
    predictor: Input
    """Each row's term has one input for each of its observations: a count, or a group of like visits."""
    data: tuple[Floats, Floats]
    """Both have a value for each observation: its count and log effort, or its detections and misses."""
    scalars: Sequence[Input]
    constant: Floats
    has_false_positives: bool = False

    @property
    def sizes(self) -> Ints:
        """Give each row's number of observations."""
        return self.predictor.end - self.predictor.start


def _detections_of(survey: Survey) -> _Detections | None:
    """Restate a survey's block for the joint family. Presence-absence has no such part, since it never errs."""
    block = survey.blocks[0]
    _, predictor, *scalars = block.inputs
    predictor, (submodel,) = replace(predictor, each=True), predictor.nodes.predictor.groups
    assert isinstance(submodel, Submodel)
    if block.family == "visits":
        data = block.data["detections"], block.data["misses"]
        return _Detections(" ".join(["visits", *block.options]), submodel, predictor, data, (), block.constants)
    if block.family == "presence":
        if len(submodel.syntax.parsed) or submodel.latent or survey.context.source.spatial:
            raise InputError(
                "in an occupancy model PresenceAbsence sees the state itself, so it has no bias or field. "
                "If it can miss the species, give it as RepeatVisits with visits=1."
            )
        return None
    count = block.data["count"]
    log_effort = np.log(block.data["exposure"]) if block.family == "poisson" else block.data["log_effort"]
    # The rate starts at that of the rows which found the species.
    effort = np.exp(log_effort)
    submodel = replace(submodel, start=log_rate(count.sum(), effort[count > 0].sum() or effort.sum()))
    option, has_false_positives = " ".join(["counts", *block.options]), "false-positive" in block.options
    data, constant = (count, log_effort), poisson_constant(count)
    return _Detections(option, submodel, predictor, data, scalars, constant, has_false_positives)


def joined_by_states(
    surveys: Mapping[str, Survey], arguments: Arguments, latent: LatentModel
) -> tuple[dict[str, Survey], SiteStates]:
    """Lay out the sites, and return the surveys with one joint block in place of those that share the states."""
    assert arguments.link is not None
    sharing = {name: survey for name, survey in surveys.items() if isinstance(survey.context, StateContext)}
    parts, proves = dict[str, _Detections](), dict[str, Bools]()
    for name, survey in sharing.items():
        with about(name):
            part = _detections_of(survey)
        proves[name] = (survey.outcomes.observed > 0) & (part is None or not part.has_false_positives)
        parts |= {} if part is None else {name: part}
    is_on_field = arguments.sites is None and arguments.site_cells is not None
    layout = lay_out(sharing, arguments.site_cells, latent.fields[0].basis if is_on_field else None)

    first, count = next(iter(sharing)), len(layout.surveyed)
    context = sharing[first].context
    assert isinstance(context, StateContext)
    state = context.plain(context.intensity, layout.values, layout.labels[layout.surveyed].to_numpy(), layout.supports)
    # The first input is always 0. The likelihood's derivative in it is the probability that the site is occupied.
    inputs, data = [context.zero(count), state], {"known": _known_states(sharing, proves, parts, layout)}
    options, constant, probes = [arguments.link], np.zeros(count), {}
    # Counts come first, since the cubature gives most care to the first two predictors.
    for number, name in enumerate(sorted(parts, key=lambda name: not parts[name].option.startswith("counts"))):
        part = parts[name]
        site = np.repeat(layout.of_rows[name], part.sizes)
        order, sizes = np.argsort(site, kind="stable"), np.bincount(site, minlength=count)
        predictor = _in_site_order(part, sharing[name].context, layout.supports[site], order)
        inputs += [predictor.grouped(offsets(sizes)), *(each[np.zeros(count, dtype=int)] for each in part.scalars)]
        data |= _columns(number, sizes, [column[order] for column in part.data])
        options.append(part.option)
        constant += sum_by(layout.of_rows[name], part.constant, count)
        probes[name] = [Block.poisson([predictor], 0, 1)]
    joint = Block("occupancy", inputs, data, options, constant, has_state=True)
    states = SiteStates(layout, arguments.link, joint, Block.poisson([state], 0, 1))

    joined = dict(surveys)
    for name, survey in sharing.items():
        outcomes = _outcomes(survey.outcomes, states, layout.of_rows[name], proves[name], parts.get(name))
        # The first source holds the blocks that all of them share.
        blocks, shared_probes = ([joint], [states.predictor]) if name == first else ([], [])
        others = [*shared_probes, *probes.get(name, []), *survey.all_blocks]
        joined[name] = replace(survey, blocks=blocks, scale=None, outcomes=outcomes, probes=others, tally=None)
    return joined, states


def _in_site_order(part: _Detections, context: Context, sites: Supports, order: Ints) -> Input:
    """Return a source's predictor with its observations in `order`, and with any field taken at their `sites`.

    The source's own nodes, from which it simulates and forecasts, are moved to the sites too.
    """
    nodes, predictor = part.predictor.nodes, Predictor.of(part.submodel, plus=context.own_field)
    nodes.predictor, nodes.cut, nodes.surveyed = predictor, middle_nodes(sites, predictor), False
    values = {name: column[order] for name, column in nodes.values.items()}
    return Input.whole(Nodes(predictor, values, middle_nodes(sites[order], predictor), nodes.rows[order]))


def _columns(number: int, sizes: Ints, data: Sequence[Floats]) -> dict[str, Floats]:
    """Return one source's part of the joint family's data."""
    return {f"sizes{number}": sizes.astype(float), f"first{number}": data[0], f"second{number}": data[1]}


def _outcomes(given: Outcomes, states: SiteStates, site: Ints, proves: Bools, part: _Detections | None) -> Outcomes:
    """Return a source's outcomes by themselves, as if each of its rows were the only record of its site."""
    inputs = [each[site] for each in states.joint.inputs[:2]]
    if part is None:
        alone = Block("occupancy", inputs, {"known": floats(2 * proves - 1)}, [states.link])
    else:
        data = {"known": proves.astype(float)} | _columns(0, part.sizes, part.data)
        inputs += [part.predictor, *part.scalars]
        alone = Block("occupancy", inputs, data, [states.link, part.option], part.constant)

    def forecast(draw: Draw) -> Forecast:
        return given.forecast(replace(draw, occupied=states.chance(draw)[site]))

    return replace(given, forecast=forecast, alone=alone)


def _known_states(
    surveys: Mapping[str, Survey], proves: Mapping[str, Bools], imperfect: Collection[str], layout: SiteLayout
) -> Floats:
    """Return 1 for a site that must be occupied, −1 for one that must be empty, and otherwise 0."""
    occupied, empty = np.zeros((2, len(layout.surveyed)), dtype=bool)
    for name, rows in proves.items():
        occupied[layout.of_rows[name][rows]] = True
    for name in (name for name in surveys if name not in imperfect):
        site = layout.of_rows[name]
        denied = ~np.isin(site, site[proves[name]])
        if (bad := denied & occupied[site]).any():
            raise InputError(
                f"{name}: the species is absent in {sites_of(surveys[name]).rows.named(bad)}, where another source "
                "found it. In an occupancy model PresenceAbsence never misses; give it as RepeatVisits with visits=1."
            )
        empty[site[denied]] = True
    return occupied - empty.astype(float)
