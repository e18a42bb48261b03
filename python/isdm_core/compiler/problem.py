"""From the blocks that sources give to one native problem."""

from collections.abc import Iterator, Mapping, Sequence
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import linalg

from .. import _native
from ..arrays import Array, Bools, Floats, Ints, Values, floats
from ..design.formula import Formula, learn, thinned
from ..design.groups import ParameterGroup, Submodel
from ..design.latent import LatentDesign, LatentModel
from ..design.parameters import Coefficients, Parameters, standardise
from ..errors import InputError, about, rows_named
from ..sources.base import Survey
from ..sources.context import Context
from ..sources.terms import Block, Input, Nodes
from ..space.cover import likely_sentinel
from ..space.region import StudyRegion
from .learning import learnt_from

_SAME_NAME = "two parameters would have the same name. Rename a source or a covariate."
_MIN_TERMS_PER_ELEMENT = 1.5
"""Like terms are sought only in a block with this many terms for each latent element, since elsewhere few are alike."""

_Columns = dict[ParameterGroup, list[Floats]]


class CompiledProblem:
    """A model's parameters and native blocks. `formulas` gives what an earlier model has already learnt."""

    def __init__(
        self,
        surveys: Mapping[str, Survey],
        main: Submodel,
        region: StudyRegion,
        formulas: Mapping[str, Formula],
        latent: LatentModel,
    ) -> None:
        contexts = {nodes: survey.context for survey in surveys.values() for nodes in _nodes_in(survey.all_blocks)}
        uses: dict[ParameterGroup, list[Nodes]] = {main: []}
        for nodes in contexts:
            for group in nodes.predictor.groups:
                uses.setdefault(group, []).append(nodes)
        if not formulas:  # A simulated or saved model keeps the knots, levels and cells that it had.
            formulas, latent = learnt_from(list(contexts), uses, surveys, region, latent)
        self.latent = latent
        uses |= {each: [] for each in latent.hyperparameters}
        learnt = {group.name: formulas.get(group.name) or learn(group.syntax, [], [], ()) for group in uses}
        if len(learnt) < len(uses):
            raise InputError(_SAME_NAME)
        columns = {nodes: _checked_columns(nodes, learnt, context) for nodes, context in contexts.items()}
        groups: dict[ParameterGroup, Coefficients] = {}
        for group, used in uses.items():
            first = sum(len(each.formula.terms) for each in groups.values())
            surveyed = [columns[nodes][group] for nodes in used if nodes.surveyed]
            groups[group] = standardise(group, learnt[group.name], first, surveyed)
        self.parameters = Parameters(groups)
        if len(set(self.parameters.names)) < len(self.parameters):
            raise InputError(_SAME_NAME)

        self.surveyed = _surveyed(main, learnt[main.name], uses[main])
        """This samples the main formula's covariates under the surveys, with their extremes and all their levels."""
        self.nodes: dict[Nodes, _native.Nodes] = {}
        for nodes, context in contexts.items():
            with about(context.name):
                design = nodes.predictor.latent_design(latent, nodes.cut, nodes.values)
                _require_known(nodes, design)
                context.require_within_field(nodes, design)
            self.nodes[nodes] = _native_nodes(nodes, self.parameters, columns.pop(nodes), design)
            nodes.release()
        self._blocks = WeakKeyDictionary[Block, _native.Block]()

    def block(self, block: Block) -> _native.Block:
        """Return the native form of any block over the surveys' nodes."""
        if block not in self._blocks:
            self._blocks[block] = _native_block(block, self.nodes)
        return self._blocks[block]

    def problem(self, blocks: Sequence[Block]) -> _native.Problem:
        return _native.Problem([self.block(block) for block in blocks], len(self.parameters))

    def likelihood(self, blocks: Sequence[Block], kept: Mapping[Block, Bools]) -> _native.Problem:
        """Return a problem for an engine, in which like terms are merged. `kept` says which terms of a fold count."""
        native = []
        for block in blocks:
            terms, kinds = np.flatnonzero(kept.get(block, np.full(len(block), True))), self._kinds(block)
            is_whole = kinds is None and len(terms) == len(block)
            native.append(self.block(block) if is_whole else self.block(block).keeping(terms, kinds))
        return _native.Problem(native, len(self.parameters))

    def _kinds(self, block: Block) -> Ints | None:
        """Number the terms so that equal observations have equal numbers, if some terms are likely to be alike."""
        effects = self.latent.effects
        if not effects or any(effect.elements_per_node > 1 for effect in effects):
            return None
        if len(block) < _MIN_TERMS_PER_ELEMENT * max(effect.size // len(effect.targets) for effect in effects):
            return None
        if block.has_state or not all(len(column) == len(block) for column in block.data.values()):
            return None
        return pd.DataFrame(block.data).groupby(list(block.data), sort=False, dropna=False).ngroup().to_numpy()


def _surveyed(main: Submodel, formula: Formula, used: Sequence[Nodes]) -> Values:
    names = [name for name in main.variables if name not in main.averaged]
    tables = [nodes.values for nodes in used if nodes.surveyed]
    return thinned(tables, names, formula.levels, 2000) if names else {}


def _nodes_in(blocks: Sequence[Block]) -> Iterator[Nodes]:
    for each in (each for block in blocks for each in block.inputs):
        yield each.nodes
        yield from (argument.nodes for argument in (each.detection.arguments if each.detection else ()))


def _checked_columns(nodes: Nodes, formulas: Mapping[str, Formula], context: Context) -> _Columns:
    """Return the nodes' columns of X. A value that is not finite is refused, and one that looks like nodata noted."""
    with about(context.name):
        columns = nodes.predictor.fixed_columns(formulas, nodes.values)
        for group, design in columns.items():
            for term, column in zip(formulas[group.name].columns, design, strict=True):
                _require_finite(term, nodes, np.flatnonzero(~np.isfinite(column)))
    for name in (name for group in columns for name in group.variables if name not in group.averaged):
        # A layer's own cells have been looked at already.
        if name not in context.region.known_everywhere or name in context.source.measured:
            context.note(likely_sentinel(name, nodes.values[name]))
    return columns


def _require_finite(term: str, nodes: Nodes, patches: Array) -> None:
    """Refuse a term, if there are any patches at which it is not finite."""
    if len(patches):
        rows = nodes.rows[np.unique(nodes.cut.supports_of(patches))]
        raise InputError(
            f"the term '{term}' is not a finite number in {rows_named(rows)}. The usual causes are the log or root of "
            "a value that is too small, and scaling a covariate that is constant. Change the formula."
        )


def _require_known(nodes: Nodes, design: LatentDesign) -> None:
    """Refuse nodes at which a latent effect has no level, or no finite weight."""
    for component, (entries, _) in design.scaled.items():
        _require_finite(component.effect, nodes, nodes.cut.patch[~np.isfinite(design.weight[:, entries]).all(axis=1)])
    for unknown in design.unknown:
        rows = nodes.rows[np.unique(nodes.cut.supports_of(nodes.cut.patch[unknown.weights.any(axis=1)]))]
        raise InputError(f"{unknown.covariance.sds[0].name} is of levels other than that of {rows_named(rows)}.")


def _native_nodes(nodes: Nodes, parameters: Parameters, columns: _Columns, latent: LatentDesign) -> _native.Nodes:
    parts = [parameters.groups[group] for group in columns]
    design = (
        [column for each in columns.values() for column in each],
        np.concatenate([part.centre for part in parts]),
        floats(linalg.block_diag(*(part.transform for part in parts))),
        [index for part in parts for index in part.columns],
        [index for part in parts for index in part.intercepts],
    )
    loadings = None
    if width := latent.index.shape[1]:
        weights = np.empty(0) if (latent.weight == 1).all() else floats(latent.weight)
        loadings = width, latent.index.astype(np.uint32).ravel(), weights
    return _native.Nodes(design, nodes.cut.patch, nodes.cut.weight, nodes.cut.tilt, nodes.cut.bins, loadings)


def _native_block(block: Block, native: Mapping[Nodes, _native.Nodes]) -> _native.Block:
    def convert(each: Input) -> _native.Input:
        detection, arguments = None, []
        if key := each.detection:
            detection = _native.Detection(key.key, key.edges, key.radial, key.error, floats(key.recorded))
            arguments = [convert(argument) for argument in key.arguments]
        return _native.Input(native[each.nodes], each.start, each.end, each.each, detection, arguments)

    data = {name: floats(column) for name, column in block.data.items()}
    return _native.Block(block.family, list(block.options), data, [convert(each) for each in block.inputs])
