"""What a source is given to build its terms with: parameters, integrals and predictors."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..arrays import Array, Bools, Floats, Values, owners, sum_by
from ..errors import Cells, InputError, about, counted, rows_named, suggestion
from ..io.tables import PLACE_REMEDY
from ..model.latent import Latent
from ..model.syntax import parse
from ..model.terms import Effects, Input, Nodes, plain_cut
from ..space.basis import Located
from ..space.cover import GAP_REMEDY, Cover, cover, describe_filling, likely_other_unit, likely_sentinel
from ..space.divisions import Division
from ..space.quadrature import WHOLE, cut
from ..space.region import Region
from ..space.supports import Supports
from .base import Source
from .reader import Reader
from .rows import Rows

_SEARCHED = "the searched area"


@dataclass(frozen=True)
class Setting:
    """What the sources of one model have in common."""

    sources: Mapping[str, Source]
    region: Region
    intensity: Effects
    field: Latent | None
    effects: dict[str, Effects]
    """Those that several sources may share, by name."""
    correlated: Collection[str]
    """The sources that have an intensity of their own."""
    is_legacy: bool = False
    """As in `Reader`."""


class Context(Reader):
    """One source's view of the model. `Reader` has the methods that read its table."""

    def __init__(self, name: str, setting: Setting) -> None:
        source, field = setting.sources[name], setting.field
        with about(name):
            formulas = [setting.intensity.syntax, *source._formulas]
        super().__init__(name, source, setting.region, formulas, setting.is_legacy)
        self.sources, self.intensity, self.field = setting.sources, setting.intensity, field
        self._effects, self._correlated = setting.effects, setting.correlated
        self.owner = name
        """The source whose name its parameters bear."""
        self.shared: tuple[str, ...] = field.components[:1] if field else ()
        self.own: tuple[str, ...] = (name,) if source.spatial else ()
        """The components of the field that are part of intensity, and the source's own."""
        if name in setting.correlated:
            self.intensity, self.shared, self.own = Effects(f"{name}.intensity", setting.intensity.syntax), (name,), ()
        names = {*self.intensity.syntax.variables, *source._variables} - set(source.measured)
        self.needs_place = field is not None or bool(names & set(self.region.covariates))
        self.divisions = [field.basis.division] if field else []
        self.measured_in: dict[Effects, Values] = {}
        """For each formula that is integrated, the covariates that it took from the table."""

    def effects(self, role: str, formula: str, start: float = 0.0, **traits: Any) -> Effects:
        """The coefficients of a formula of the source's own. `traits` are further fields of `Effects`."""
        with about(role):
            return Effects(f"{self.owner}.{role}", parse(formula), start, **traits)

    def share_parameters_of(self, name: str) -> None:
        has_field = self.field is not None and name in self.field.components and name not in self._correlated
        self.owner, self.own = name, (name,) if has_field else ()

    def once(self, effects: Effects) -> Effects:
        """The model's one set of effects of that name."""
        return self._effects.setdefault(effects.name, effects)

    def lone(self, role: str, start: float, terms: int, **traits: Any) -> tuple[Effects, Input]:
        """A positive parameter, and its log as an input to every term."""
        effects = Effects(f"{self.name}.{role}", start=float(np.log(start)), lone=True, link="log", **traits)
        return effects, self.constant(effects, terms)

    def constant(self, effects: Effects, terms: int) -> Input:
        """A predictor with no covariates, which is the same for every term."""
        return self.plain(effects, {}, np.zeros(1))[np.zeros(terms, dtype=int)]

    def plain(
        self,
        effects: Effects,
        values: Values,
        labels: Array,
        at: Supports | None = None,
        components: tuple[str, ...] | None = None,
    ) -> Input:
        """A predictor with one term for each row of `values`, plus the field at the middle of `at`.

        By default that is the source's own component, if it has one.
        """
        components = self.own if components is None else components
        if at is None or not components:
            return Input.whole(Nodes([(effects, values)], plain_cut(len(labels)), labels))
        middles = cut(Supports.of(at.middles()), self.divisions)
        return Input.whole(Nodes([(effects, values)], middles, labels, components=components))

    def predictor(self, effects: Effects, rows: Rows, supports: Supports, spatial: bool = False) -> Input:
        """A predictor with one term for each row. With `spatial` it holds any field of the source's own."""
        values = self.row_values(effects.syntax.variables, effects, rows, supports)
        return self.plain(effects, values, rows.labels, supports if spatial else None)

    def row_values(self, names: Sequence[str], effects: Effects, rows: Rows, supports: Supports) -> Values:
        """Covariates with one value for each row: a layer's mean over the support, or its commonest class."""
        values, layers = self._split(names, effects, rows, supports)
        if layers:
            covered = self._cover(rows, supports, layers, WHOLE, reports=True)
            nodes, row = covered.cut, owners(covered.cut.node_offsets)
            total = sum_by(row, nodes.weight, len(rows))
            if (bad := total == 0).any():
                raise InputError(
                    f"{rows.named(bad)} lies wholly in gaps of the layers that '{effects.name}' needs. Remove it."
                )
            for name, column in covered.values.items():
                if column.dtype == object or self.is_class(name, effects):
                    shares = pd.Series(nodes.weight).groupby([row, column[nodes.patch]]).sum()
                    values[name] = np.array(
                        [level for _, level in shares.groupby(level=0).idxmax()], dtype=column.dtype
                    )
                else:
                    values[name] = sum_by(row, nodes.weight * column[nodes.patch], len(rows)) / total
        return values

    def integral(
        self,
        rows: Rows,
        supports: Supports,
        *,
        edges: Floats = WHOLE,
        bias: Effects | None = None,
        surveyed: bool = True,
        spatial: bool = False,
    ) -> Input:
        """Log ∫λ over each support, or log ∫ exp(bias) λ where the bias is a surface too.

        With `spatial`, any field of the source's own is under the integral. `edges` and `surveyed` are as in `cut`
        and `Nodes`.
        """
        parts = [self.intensity] + ([bias] if bias else [])
        own: Values = {}
        layers: list[str] = []
        for effects in parts:
            measured, mapped = self._split(effects.syntax.variables, effects, rows, supports)
            own, layers = own | measured, layers + mapped
            if surveyed:
                self.measured_in[effects] = measured
                for name in measured:
                    if name in self.region.covariates and supports.place is not None:
                        self.note(likely_other_unit(self.region, name, measured[name], supports.place))
        covered = self._cover(rows, supports, list(dict.fromkeys(layers)), edges, surveyed, self.divisions)
        values = covered.values | {name: column[owners(covered.cut.patches)] for name, column in own.items()}
        components = self.shared + self.own if spatial else self.shared
        predictors = [(effects, values) for effects in parts]
        return Input.whole(Nodes(predictors, covered.cut, rows.labels, surveyed, components))

    def integral_over_area(self, parts: Array, bias: Effects, in_region: bool) -> Input:
        """As `integral`, over the tiles of an area that is no row of a table."""
        names = list(dict.fromkeys(self.intensity.syntax.variables + bias.syntax.variables))
        supports = Supports.of(parts).on_ground(self.region._frame)
        covered = cover(self.region, supports, names, divisions=self.divisions, of_region=True)
        for name in covered.unfilled:
            raise InputError(f"covariate '{name}' has gaps more than two cells wide in the searched area. {GAP_REMEDY}")
        # The default boundary follows the layers' own edges, so any gap in it is rounding.
        self._report(replace(covered, filled={}) if in_region and self.region._drawn is None else covered, None)
        self.measured_in |= {self.intensity: {}, bias: {}}
        predictors, labels = [(self.intensity, covered.values), (bias, covered.values)], np.full(len(parts), _SEARCHED)
        return Input.whole(Nodes(predictors, covered.cut, labels, components=self.shared + self.own))

    def at_points(self, parts: Sequence[Effects], rows: Rows | None, xy: Floats) -> tuple[Values, Bools]:
        """Covariates at points, each of which belongs to one of `rows`, and whether there is habitat there."""
        names = list(dict.fromkeys(name for effects in parts for name in effects.syntax.variables))
        own = {name for effects in parts for name in self.measured_in[effects]}
        covered = cover(self.region, Supports.of(shapely.points(xy)), [name for name in names if name not in own])
        measured = {name: rows.covariate(name, self.is_class(name, *parts)) for name in own} if rows is not None else {}
        return covered.values | measured, np.diff(covered.cut.bins) > 0

    def is_class(self, name: str, *formulas: Effects) -> bool:
        """Whether a covariate's numbers are classes, in the region or in one of these formulas."""
        return name in self.region.categorical or any(name in each.syntax.classes for each in formulas)

    def is_in_table(self, name: str) -> bool:
        """Whether a covariate comes from the source's table rather than from a layer."""
        return name in self.source.table and (name in self.source.measured or name not in self.region.covariates)

    def require_area(self, rows: Rows, supports: Supports, remedy: str) -> None:
        if (bad := ~supports.is_areal).any():
            raise InputError(f"there is no area around {rows.named(bad)}. {remedy}")

    def require_habitat(self, rows: Rows, weights: Floats, observed: Array) -> None:
        if (bad := (weights <= 0) & (observed > 0)).any():
            raise InputError(
                f"something was recorded in {rows.named(bad)}, where the covariates have only gaps and so "
                'missing="empty" leaves no habitat. Check the coordinates, or use missing="nearest".'
            )

    def require_within_field(self, nodes: Nodes, located: Located) -> None:
        if not nodes.surveyed or not (beyond := located.beyond).any():
            return
        row, labels = pd.factorize(nodes.rows)
        row, weight = row[owners(nodes.cut.node_offsets)], nodes.cut.weight
        total, outside, near = (sum_by(row, weight * which, len(labels)) for which in (1, beyond, located.gap < 1))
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
        self, names: Sequence[str], effects: Effects, rows: Rows, supports: Supports
    ) -> tuple[Values, list[str]]:
        """The covariates that come from the table, and the names of those that come from layers."""
        values, layers = {}, []
        for name in names:
            if name in self.region.covariates and name not in self.source.measured:
                if supports.place is None:
                    remedy = f" Or take it from the table, with measured=['{name}']." if name in rows.table else ""
                    raise InputError(
                        f"covariate '{name}' is a layer, but the table has no coordinates. {PLACE_REMEDY}{remedy}"
                    )
                layers.append(name)
            elif name in rows.table:
                values[name] = rows.covariate(name, self.is_class(name, effects))
            else:
                raise InputError(
                    f"the formula {effects.syntax.text!r} uses '{name}', which is neither a covariate of the region "
                    f"nor a column{rows.of}. {suggestion(name, [*self.region.covariates, *rows.table.columns])}",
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
            if name in self.region._kriged:
                self.note(f"covariate '{name}' is kriged from points, and is then taken as known.", warns=False)
            self.note(likely_sentinel(name, column))
