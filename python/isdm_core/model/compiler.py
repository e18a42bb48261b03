"""From the blocks that sources give to one native problem."""

from collections.abc import Iterator, Mapping, Sequence
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import linalg

from .. import _native
from ..arrays import Array, Bools, Floats, Ints, Values, floats
from ..errors import InputError, about, rows_named
from ..sources.base import Survey
from ..space.cover import likely_sentinel, sample
from ..space.region import Region
from .formula import Formula, learn, thinned
from .latent import Latent
from .parameters import Coefficients, Parameters, standardise
from .terms import Block, Effects, Input, Nodes


class Compiled:
    """A model's parameters and native blocks. `formulas` gives what an earlier model has already learnt."""

    def __init__(
        self,
        surveys: Mapping[str, Survey],
        intensity: Effects,
        region: Region,
        formulas: Mapping[str, Formula],
        field: Latent | None,
    ) -> None:
        sources = {nodes: name for name, survey in surveys.items() for nodes in _nodes_in(survey.all_blocks)}
        uses: dict[Effects, list[tuple[Nodes, Values]]] = {intensity: []}
        for nodes in sources:
            for effects, values in nodes.parts:
                uses.setdefault(effects, []).append((nodes, values))
        if field and not formulas:  # a simulated or saved model keeps the basis that it had
            field = field.covering(nodes.cut for nodes in sources if nodes.components)
        self.field = field
        uses |= {effects: [] for effects in (field.parameters if field else ())}

        groups: dict[Effects, Coefficients] = {}
        designs: dict[tuple[Nodes, Effects], list[Floats]] = {}
        for effects, used in uses.items():
            with about(effects.name):
                formula = formulas.get(effects.name) or _learn(effects, used, surveys, region)
            for nodes, values in used:
                with about(sources[nodes]):
                    designs[nodes, effects] = _finite_design(formula, nodes, values)
                context = surveys[sources[nodes]].context
                for name in formula.syntax.variables:  # a layer's own cells have been looked at
                    if name not in region.covariates or name in context.source.measured:
                        context.note(likely_sentinel(name, values[name]))
            first = sum(len(group.formula.terms) for group in groups.values())
            surveyed = [designs[nodes, effects] for nodes, _ in used if nodes.surveyed]
            groups[effects] = standardise(effects, formula, first, surveyed)
        self.parameters = Parameters(groups)
        if len(set(self.parameters.names)) < len(self.parameters):
            raise InputError("two parameters would have the same name. Rename a source or a covariate.")

        self.surveyed = _surveyed(groups[intensity].formula, uses[intensity])
        """A sample of the main formula's covariates under the surveys, with their extremes and all their levels."""
        self._nodes: dict[Nodes, _native.Nodes] = {}
        for nodes in sources:
            loadings = None
            if self.field is not None and nodes.components:
                located = self.field.basis.locate(nodes.cut)
                with about(sources[nodes]):
                    surveys[sources[nodes]].context.require_within_field(nodes, located)
                loadings = self.field.loadings(located, nodes.components)
            self._nodes[nodes] = _native_nodes(nodes, groups, designs, loadings)
            nodes.release()
        self._blocks = WeakKeyDictionary[Block, _native.Block]()

    @property
    def formulas(self) -> dict[str, Formula]:
        return {effects.name: group.formula for effects, group in self.parameters.groups.items()}

    def block(self, block: Block) -> _native.Block:
        """Any block over the surveys' nodes."""
        if block not in self._blocks:
            self._blocks[block] = _native_block(block, self._nodes)
        return self._blocks[block]

    def problem(self, blocks: Sequence[Block]) -> _native.Problem:
        return _native.Problem([self.block(block) for block in blocks], len(self.parameters))

    def likelihood(self, blocks: Sequence[Block], kept: Mapping[Block, Bools]) -> _native.Problem:
        """For an engine, which needs only the sum. `kept` says which terms count, for blocks that are not whole."""
        native = []
        for block in blocks:
            terms, kinds = np.flatnonzero(kept.get(block, np.full(len(block), True))), self._kinds(block)
            is_whole = kinds is None and len(terms) == len(block)
            native.append(self.block(block) if is_whole else self.block(block).keeping(terms, kinds))
        return _native.Problem(native, len(self.parameters))

    def _kinds(self, block: Block) -> Ints | None:
        """Which terms have the same observations, where there are more than cells and so some may be merged."""
        if self.field is None or self.field.basis.corners > 1 or len(block) < 1.5 * len(self.field.basis.areas):
            return None
        if block.has_state or not all(len(column) == len(block) for column in block.data.values()):
            return None
        return pd.DataFrame(block.data).groupby(list(block.data), sort=False, dropna=False).ngroup().to_numpy()


def _surveyed(formula: Formula, used: list[tuple[Nodes, Values]]) -> Values:
    names, tables = formula.syntax.variables, [values for nodes, values in used if nodes.surveyed]
    return thinned(tables, names, formula.levels, 2000) if names else {}


def _nodes_in(blocks: Sequence[Block]) -> Iterator[Nodes]:
    for each in (each for block in blocks for each in block.inputs):
        yield each.nodes
        yield from (argument.nodes for argument in (each.detection.arguments if each.detection else ()))


def _learn(
    effects: Effects, used: list[tuple[Nodes, Values]], surveys: Mapping[str, Survey], region: Region
) -> Formula:
    """Transforms of a surface's layers learn from the region, and those of table columns from the rows."""
    references = []
    stateful = {name for variables in effects.syntax.stateful.values() for name in variables}
    readers = [
        survey.context.measured_in[effects] for survey in surveys.values() if effects in survey.context.measured_in
    ]
    if stateful and readers:
        from_tables = [name for name in stateful if all(name in columns for columns in readers)]
        references.append({name: np.concatenate([columns[name] for columns in readers]) for name in from_tables})
        if from_layers := [name for name in region.covariates if name in stateful and name not in from_tables]:
            references.append(sample(region, from_layers))
            for name, column in references[-1].items():
                next(iter(surveys.values())).context.note(likely_sentinel(name, column))
    return learn(effects.syntax, [values for nodes, values in used if nodes.surveyed], references, region.categorical)


def _finite_design(formula: Formula, nodes: Nodes, values: Values) -> list[Floats]:
    design = formula.design(values)
    for term, column in zip(formula.columns, design, strict=True):
        if not np.isfinite(column).all():
            rows = nodes.rows[np.unique(nodes.cut.supports_of(np.flatnonzero(~np.isfinite(column))))]
            raise InputError(
                f"the term '{term}' is not a finite number in {rows_named(rows)}. The usual causes are the log or root "
                "of a value that is too small, and scaling a covariate that is constant. Change the formula."
            )
    return design


def _native_nodes(
    nodes: Nodes,
    groups: Mapping[Effects, Coefficients],
    designs: Mapping[tuple[Nodes, Effects], list[Floats]],
    loadings: tuple[int, Array, Floats] | None,
) -> _native.Nodes:
    parts = [groups[effects] for effects, _ in nodes.parts]
    design = (
        [column for part in parts for column in designs[nodes, part.effects]],
        np.concatenate([part.centre for part in parts]),
        floats(linalg.block_diag(*(part.transform for part in parts))),
        [place for part in parts for place in part.columns],
        [place for part in parts for place in part.intercepts],
    )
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
