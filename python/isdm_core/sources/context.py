"""What a source is given to build its terms with: parameters, integrals and predictors."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import numpy as np
import pandas as pd
import shapely

from ..arrays import Array, Floats, Values, owners, sum_by
from ..design.formula_effects import components_of
from ..design.groups import Component, ParameterGroup, ScalarParameter, Submodel
from ..design.latent import LatentDesign, LatentModel
from ..design.predictor import Predictor
from ..design.syntax import parse
from ..errors import Cells, InputError, about, counted, rows_named, suggestion
from ..io.tables import PLACE_REMEDY
from ..space.cover import GAP_REMEDY, Cover, cover, describe_filling, likely_other_unit, likely_sentinel
from ..space.divisions import Division
from ..space.periods import PERIOD, TIME_REMEDY
from ..space.quadrature import WHOLE, Cut, cut
from ..space.region import StudyRegion
from ..space.supports import Supports
from ..space.timing import Timing
from .base import Source
from .reader import Reader
from .rows import Rows
from .terms import Input, Nodes, plain_cut
from .times import ends_of

_SEARCHED = "the searched area"
_Group = TypeVar("_Group", bound=ParameterGroup)


@dataclass(frozen=True)
class Setting:
    """What the sources of one model have in common."""

    sources: Mapping[str, Source]
    region: StudyRegion
    main: Submodel
    """This is the submodel of intensity, or of occupancy."""
    latent: LatentModel
    correlated: Collection[str] = ()
    """These sources have an intensity of their own."""
    is_legacy: bool = False
    """`Reader.is_legacy` says what this means."""
    shared_groups: dict[str, ParameterGroup] = field(default_factory=dict)
    """The parameters that several sources may share are entered here by name, as the sources ask for them."""


def own_field_of(source: str) -> str:
    """Return the target, as in `Effect.targets`, of the field that `spatial` gives a source."""
    return f"{source}.field"


def own_intensity_of(source: str) -> str:
    """Return the name of the submodel of intensity that a source has under fusion by correlation."""
    return f"{source}.intensity"


class Context(Reader):
    """One source's view of the model. `Reader` has the methods that read its table."""

    def __init__(self, name: str, setting: Setting) -> None:
        source = setting.sources[name]
        with about(name):
            formulas = [setting.main.syntax, *source.formulas]
        slopes = (setting.latent[each.effect].slope(each.position) for each in setting.main.latent if each.divisions)
        formulas += [slope.syntax for slope in slopes if slope]
        super().__init__(name, source, setting.region, formulas, setting.is_legacy)
        self.sources, self._latent, self._shared_groups = setting.sources, setting.latent, setting.shared_groups
        self.owner = name
        """The source's parameters are named after this source: itself, unless it shares another's."""
        self.intensity = setting.main
        if name in setting.correlated:
            submodel_name = own_intensity_of(name)
            self.intensity = Submodel(
                submodel_name,
                setting.main.syntax,
                role="intensity",
                source=name,
                latent=components_of(submodel_name, setting.main.syntax, setting.latent),
            )
        names = {*self.intensity.variables, *source.variables} - set(source.measured)
        has_field = any(each.divisions for each in (*self.intensity.latent, *self.own_field))
        self.needs_place = has_field or bool(self.region.layers_among(names))
        self.measured_in: dict[ParameterGroup, Values] = {}
        """This holds, for each submodel under an integral, the covariates that it took from the table."""

    @property
    def own_field(self) -> tuple[Component, ...]:
        """Give the field that `spatial` adds. Each source decides which of its inputs holds that."""
        return self._latent.added_to(own_field_of(self.owner))

    @property
    def _own_field_covariates(self) -> tuple[str, ...]:
        return tuple(name for component in self.own_field for name in (*component.covariates, *component.grouping))

    def submodel(
        self, role: str, formula: str, start: float = 0.0, *, max_se: float = np.inf, is_probability: bool = False
    ) -> Submodel:
        """Return a submodel of the source's own, with any latent effects that the model adds to it."""
        name = f"{self.owner}.{role}"
        with about(role):
            syntax = parse(formula)
        return Submodel(
            name,
            syntax,
            role=role,
            source=self.owner,
            start=start,
            max_se=max_se,
            is_probability=is_probability,
            latent=components_of(name, syntax, self._latent),
            also_reads=self._own_field_covariates,
        )

    def share_parameters_of(self, name: str) -> None:
        """Give its parameters the names of another source's, and take that source's own field."""
        self.owner = name

    def once(self, group: _Group) -> _Group:
        """Return the model's group of parameters with this group's name, which becomes this group if it is new."""
        return cast(_Group, self._shared_groups.setdefault(group.name, group))

    def positive_scalar(
        self,
        role: str,
        start: float,
        terms: int,
        *,
        max_se: float = np.inf,
        limit: str | None = None,
        limit_is_upper: bool = False,
    ) -> tuple[ScalarParameter, Input]:
        """Return a positive parameter, and its log as an input to every term."""
        parameter = ScalarParameter(
            f"{self.name}.{role}",
            role=role,
            source=self.name,
            start=float(np.log(start)),
            link="log",
            max_se=max_se,
            limit=limit,
            limit_is_upper=limit_is_upper,
        )
        return parameter, self.constant(parameter, terms)

    def constant(self, group: ParameterGroup, terms: int) -> Input:
        """Return a predictor with no covariates, which is the same for every term."""
        return Input.whole(Nodes(Predictor.of(group), {}, plain_cut(1), np.zeros(1)))[np.zeros(terms, dtype=int)]

    def plain(self, submodel: Submodel, values: Values, labels: Array, at: Supports, spatial: bool = False) -> Input:
        """Return a predictor with one term for each row of `values`. Any field is taken at the middle of `at`.

        With `spatial` it holds any field of the source's own.
        """
        predictor = Predictor.of(submodel, plus=self.own_field if spatial else ())
        return Input.whole(Nodes(predictor, values, middle_nodes(at, predictor), labels))

    def predictor(self, submodel: Submodel, rows: Rows, supports: Supports, spatial: bool = False) -> Input:
        """Return a predictor with one term for each row, whose covariates are those of `row_values`."""
        values = self.row_values(submodel.variables, submodel, rows, supports)
        return self.plain(submodel, values, rows.labels, supports, spatial)

    def row_values(self, names: Sequence[str], group: ParameterGroup, rows: Rows, supports: Supports) -> Values:
        """Return covariates with one value for each row: a layer's mean over the support, or its commonest class."""
        values, mapped = self._split(names, group, rows, supports)
        if supports.timing is not None:
            values |= {
                name: self._one_period(name, supports.timing, group) for name in filter(self.region.is_period, mapped)
            }
        if layers := self.region.layers_among(mapped):
            covered = self._cover(rows, supports, layers, WHOLE, reports=True)
            nodes, row = covered.cut, owners(covered.cut.node_offsets)
            total = sum_by(row, nodes.weight, len(rows))
            if (bad := total == 0).any():
                raise InputError(
                    f"{rows.named(bad)} lies wholly in gaps of the layers that '{group.name}' needs. Remove it."
                )
            for name, column in covered.values.items():
                if column.dtype == object or self.is_class(name, group):
                    shares = pd.Series(nodes.weight).groupby([row, column[nodes.patch]]).sum()
                    values[name] = np.array(
                        [level for _, level in shares.groupby(level=0).idxmax()], dtype=column.dtype
                    )
                else:
                    values[name] = sum_by(row, nodes.weight * column[nodes.patch], len(rows)) / total
        return values

    def _one_period(self, name: str, timing: Timing, group: ParameterGroup) -> Floats:
        """Return one value of `period` for each row: its mean, or where that must be a period, the middle one."""
        if not self.is_class(name, group) and name not in (*group.grouping, *group.also_reads):
            return timing.mean_number
        if count := int(timing.spans_several.sum()):
            self.note(
                f"{group.name} has one period a row, so takes the middle one of {counted(count, 'row')} with several."
            )
        return timing.periods.numbers[timing.middle]

    def integral(
        self,
        rows: Rows,
        supports: Supports,
        *,
        edges: Floats = WHOLE,
        bias: Submodel | None = None,
        surveyed: bool = True,
        spatial: bool = False,
    ) -> Input:
        """Return log ∫λ over each support, or log ∫ exp(bias) λ where the bias is a surface too.

        With `spatial`, any field of the source's own is under the integral. `edges` and `surveyed` are as in `cut`
        and `Nodes`.
        """
        predictor = self.surface(bias, spatial)
        from_table: Values = {}
        layers: list[str] = []
        for group in predictor.groups:
            names = dict.fromkeys(group.variables + self._own_field_covariates * spatial)
            measured, mapped = self._split(list(names), group, rows, supports)
            from_table, layers = from_table | measured, layers + mapped
            if surveyed:
                self.measured_in[group] = measured
                for name in measured:
                    if name in self.region.covariates and supports.place is not None:
                        self.note(likely_other_unit(self.region, name, measured[name], supports.place, supports.timing))
        covered = self._cover(rows, supports, list(dict.fromkeys(layers)), edges, surveyed, predictor.divisions)
        values = covered.values | {name: column[owners(covered.cut.patches)] for name, column in from_table.items()}
        return Input.whole(Nodes(predictor, values, covered.cut, rows.labels, surveyed))

    def surface(self, bias: Submodel | None = None, spatial: bool = False) -> Predictor:
        """Return the predictor that `integral` integrates."""
        return Predictor.of(self.intensity, *([bias] if bias else []), plus=self.own_field if spatial else ())

    def integral_over_area(self, parts: Supports, predictor: Predictor, in_region: bool) -> Input:
        """Return the log integral of exp(predictor) over the tiles of an area that is no row of a table."""
        supports = parts.on_ground(self.region.frame)
        covered = cover(self.region, supports, predictor.variables, divisions=predictor.divisions, of_region=True)
        for name in covered.unfilled:
            raise InputError(f"covariate '{name}' has gaps more than two cells wide in the searched area. {GAP_REMEDY}")
        # The default boundary follows the layers' own edges, so any gap in it is rounding.
        self._report(replace(covered, filled={}) if in_region and self.region.drawn is None else covered, None)
        self.measured_in |= {group: {} for group in predictor.groups}
        return Input.whole(Nodes(predictor, covered.values, covered.cut, np.full(len(parts), _SEARCHED)))

    def at_points(self, predictor: Predictor, rows: Rows | None, xy: Floats, timing: Timing | None) -> Cover:
        """Return nodes at points, with the predictor's covariates. Each point belongs to one of `rows`."""
        from_table = {name for group in predictor.groups for name in self.measured_in[group]}
        layers = [name for name in predictor.variables if name not in from_table]
        points = Supports.of(shapely.points(xy)).during(timing)
        covered = cover(self.region, points, layers, divisions=predictor.divisions)
        if rows is not None:
            covered.values.update(
                {name: rows.covariate(name, self.is_class(name, *predictor.groups)) for name in from_table}
            )
        return covered

    def is_class(self, name: str, *groups: ParameterGroup) -> bool:
        """Say whether a covariate's numbers are classes, in the region or in one of these submodels."""
        return name in self.region.categorical or any(name in (*each.syntax.classes, *each.averaged) for each in groups)

    def is_in_table(self, name: str) -> bool:
        """Say whether a covariate comes from the source's table rather than from a layer."""
        is_wanted = name in self.source.measured or name not in self.region.covariates
        return name in self.source.table and is_wanted and not self.region.is_period(name)

    def require_area(self, rows: Rows, supports: Supports, remedy: str) -> None:
        if (bad := ~supports.is_areal).any():
            raise InputError(f"there is no area around {rows.named(bad)}. {remedy}")

    def require_habitat(self, rows: Rows, weights: Floats, observed: Array) -> None:
        if (bad := (weights <= 0) & (observed > 0)).any():
            raise InputError(
                f"something was recorded in {rows.named(bad)}, where the covariates have only gaps and so "
                'missing="empty" leaves no habitat. Check the coordinates, or use missing="nearest".'
            )

    def require_within_field(self, nodes: Nodes, design: LatentDesign) -> None:
        """Refuse rows that lie wholly beyond a field's cells or mesh, and note those that lie partly beyond."""
        if not nodes.surveyed or not (beyond := design.beyond).any():
            return
        row, labels = pd.factorize(nodes.rows)
        row, weight = row[owners(nodes.cut.node_offsets)], nodes.cut.weight
        total, outside, near = (sum_by(row, weight * which, len(labels)) for which in (1, beyond, design.gap < 1))
        is_area = str(labels[0]) == _SEARCHED
        if (lost := (near == 0) & (total > 0)).any():
            raise InputError(
                f"the field does not reach {_SEARCHED if is_area else rows_named(labels[lost])}. Extend its mesh or "
                "its cells, or check the coordinates and CRS of both."
            )
        if count := int(np.sum(outside > 1e-4 * total)):
            where = _SEARCHED if is_area else counted(count, "row")
            self.note(f"the field's cells or mesh do not cover all of {where}. The rest takes the nearest value.")

    def _split(
        self, names: Sequence[str], group: ParameterGroup, rows: Rows, supports: Supports
    ) -> tuple[Values, list[str]]:
        """Return the covariates that come from the table, and the names of those that come from layers."""
        values, layers = {}, []
        for name in names:
            if self.region.is_period(name):
                if (
                    name == PERIOD
                    and name in (*rows.table, *self.region.layers)
                    and name not in ends_of(self.source.time)
                ):
                    self.note(f"in formulas '{name}' is the model's period, and not the column or layer of that name.")
                layers.append(name)
            elif name in self.region.covariates and name not in self.source.measured:
                if supports.place is None:
                    remedy = f" Or take it from the table, with measured=['{name}']." if name in rows.table else ""
                    raise InputError(
                        f"covariate '{name}' is a layer, but the table has no coordinates. {PLACE_REMEDY}{remedy}"
                    )
                layers.append(name)
            elif name in rows.table:
                values[name] = rows.covariate(name, self.is_class(name, group))
            else:
                user = (
                    f"the formula {group.syntax.text!r} uses"
                    if name in group.syntax.variables
                    else "a field multiplies"
                )
                hint = suggestion(name, [*self.region.known_everywhere, *rows.table.columns])
                raise InputError(
                    f"{user} '{name}', which is neither a covariate of the region nor a column{rows.of}. "
                    f"{TIME_REMEDY if name == PERIOD else hint}",
                    Cells([name], of="formula"),
                )
        return values, layers

    def _cover(
        self,
        rows: Rows,
        supports: Supports,
        layers: Sequence[str],
        edges: Floats,
        reports: bool,
        divisions: Sequence[Division] = (),
    ) -> Cover:
        covered = cover(self.region, supports, layers, edges, divisions)
        for name, which in covered.unfilled.items():
            cause = f" {self.cause(rows[which])}" if len(which) > len(rows) / 2 else ""
            cause += f" Or take it from the table, with measured=['{name}']." * (name in rows.table)
            raise InputError(
                f"covariate '{name}' has no value under {rows.named(which)}, nor within two cells. {GAP_REMEDY}{cause}",
                rows.cells(which),
            )
        if reports:
            self._report(covered, "row")
        return covered

    def _report(self, covered: Cover, noun: str | None) -> None:
        for name, which in covered.filled.items():
            where = counted(len(which), noun) if noun else _SEARCHED
            self.note(describe_filling(self.region, name, where), warns=self.region.missing is None)
        for name, column in covered.values.items():
            if name in self.region.kriged:
                self.note(f"covariate '{name}' is kriged from points, and is then taken as known.", warns=False)
            self.note(likely_sentinel(name, column))


def middle_nodes(supports: Supports, predictor: Predictor) -> Cut:
    """Return one node of weight 1 for each support. It lies at the middle, if the predictor depends on place."""
    if not predictor.divisions:
        return plain_cut(len(supports))
    return cut(Supports.of(supports.middles()), predictor.divisions)
