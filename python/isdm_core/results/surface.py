"""The fitted intensity, summed over areas or read at points."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse, special

from ..arrays import Bools, Floats, Ints, Values, owners, sum_by
from ..errors import InputError, about, counted, is_number, quoted, warn
from ..inference.estimates import Estimates
from ..inference.posterior import FieldPosterior, beyond_linear
from ..io.tables import matching
from ..model.parameters import Coefficients
from ..progress import ProgressOption, reporting, using_threads
from ..sources.rows import Rows
from ..space.basis import Located
from ..space.cover import GAP_REMEDY, cover, describe_filling, likely_sentinel
from ..space.divisions import Division
from ..space.polygons import tiles
from ..space.quadrature import MOST_SUMMED, Cut, require_few_cells
from ..space.region import Region
from ..space.supports import Supports
from .places import Areas, cover_points, read_areas, read_points


@dataclass(frozen=True)
class Sums:
    """Expected numbers over some groups of nodes, with their gradients in the coefficients."""

    total: Floats
    gradient: Floats
    loads: sparse.csr_array
    """Each total's gradient in the field's latent variables."""
    coherent: Floats
    """The SD of the part of it that is not linear in the field, were the field one number throughout."""
    extent: Floats
    """Two rows: the nodes' weight, and that of those beyond the field."""
    simulated: Floats | float = 0.0
    """The totals at draws of the parameters, where those are asked for."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(ours + theirs for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def beyond(self) -> Floats:
        """The share of each group that lies beyond the field."""
        return self.extent[1] / np.where(self.extent[0] > 0, self.extent[0], 1)


def extent_of(nodes: Cut, beyond: Bools, group: Ints, groups: int) -> Floats:
    """For `Sums.extent`."""
    return np.array([sum_by(group, nodes.weight, groups), sum_by(group, nodes.weight * beyond, groups)])


def normal_quantile(level: float) -> float:
    if not is_number(level) or not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.ndtri(0.5 + level / 2))


def normal_mean(f: Callable[[Floats], Floats], mean: Floats, sd: Floats) -> Floats:
    """Of a smooth function of normal variables, by the trapezoid rule."""
    steps = np.linspace(-6, 6, 61)
    weights = np.exp(-(steps**2) / 2) / np.exp(-(steps**2) / 2).sum()
    return sum((weight * f(mean + step * sd) for step, weight in zip(steps, weights, strict=True)), np.zeros(len(sd)))


@dataclass(frozen=True)
class Surface:
    region: Region
    coefficients: Coefficients
    estimates: Estimates
    relative: str | None = None
    field: FieldPosterior | None = None
    link: str | None = None
    """Set where the surface is a probability of occupancy, not an intensity."""
    counts: str = "individuals"
    """What its totals are of."""

    @property
    def nodes_at_once(self) -> int:
        return min(1_000_000, 30_000_000 // max(1, len(self.coefficients.formula.terms)))

    @property
    def variables(self) -> tuple[str, ...]:
        return self.coefficients.formula.syntax.variables

    @property
    def is_mappable(self) -> bool:
        return self.why_unmapped is None

    @property
    def why_unmapped(self) -> str | None:
        """Why there is no map, and no total of the region, with the remedy."""
        if absent := [name for name in self.variables if name not in self.region.covariates]:
            return (
                f"the region has no layer of {quoted(absent)}, so {'occupancy' if self.link else 'intensity'} is known "
                "only where the surveys were. Add it to the region's covariates, or use predict() with a table that "
                "has the column."
            )
        return None if self.region._has_extent else "there is no region. Give one, with a boundary or covariates."

    @property
    def divisions(self) -> list[Division]:
        """Where supports must be cut, besides at the layers' edges."""
        return [self.field.latent.basis.division] if self.field else []

    @property
    def cell_area(self) -> float:
        """The size of the smallest cells over which the surface is constant."""
        divisions = [self.region._layers[name].division for name in self.variables] + self.divisions
        return min((division.cell_area for division in divisions), default=np.inf)

    def require_layers(self) -> None:
        if not set(self.variables) <= set(self.region.covariates):
            raise InputError(str(self.why_unmapped))

    def unit(self, per: str | None) -> tuple[float, str]:
        """The area that intensity is reported per, and its name."""
        if self.link:
            if per is not None:
                raise InputError("an occupancy model gives probabilities, which are not per any area. Leave per out.")
            return 1.0, "probability"
        name = per or f"{self.region.units}2"
        return self.region._frame.factor(name, 2), f"{'relative, ' if self.relative else ''}per {name}"

    def design(self, nodes: Cut, values: Values) -> Floats:
        """A row for each patch, and a column for each coefficient."""
        formula = self.coefficients.formula
        for doubt in filter(None, (likely_sentinel(name, values[name]) for name in self.variables)):
            warn(doubt)
        design = np.ones((nodes.patches[-1], len(formula.terms)), order="F")
        for term, column in zip(formula.columns, formula.design(values), strict=True):
            if not np.isfinite(column[nodes.patch]).all():
                raise InputError(f"the term '{term}' is not a finite number everywhere here. Leave those places out.")
            design[:, formula.terms.index(term)] = np.nan_to_num(column)
        return design

    def loads(self, located: Located, weight: Floats, group: Ints, groups: int) -> sparse.csr_array:
        """What takes the latent variables to each group's weighted sum of the field."""
        assert self.field is not None
        index = located.index * len(self.field.latent.components)
        entries = (weight[:, None] * located.share).ravel(), (np.repeat(group, index.shape[1]), index.ravel())
        return sparse.csr_array(entries, shape=(groups, len(self.field.mean)))

    def sums(self, nodes: Cut, values: Values, group: Ints, groups: int) -> Sums:
        """Sum over the nodes, each of which belongs to a `group`."""
        return self._sums(nodes, self.design(nodes, values), group, groups)

    def each(self, nodes: Cut, values: Values) -> Sums:
        """Sum over each support."""
        return self.sums(nodes, values, owners(nodes.node_offsets), nodes.supports)

    def _sums(self, nodes: Cut, design: Floats, group: Ints, groups: int) -> Sums:
        level = (design @ self.estimates.values[self.coefficients.places])[nodes.patch]
        loads, coherent, extent = sparse.csr_array((groups, 0)), np.zeros(groups), np.zeros((2, groups))
        if self.field is None:
            mass = nodes.weight * np.exp(level.clip(max=600))
        else:
            located = self.field.latent.basis.locate(nodes)
            mean, variance = self.field.at(located)
            mass = nodes.weight * np.exp((level + mean + variance / 2).clip(max=300))
            loads = self.loads(located, mass, group, groups)
            coherent = sum_by(group, mass * np.sqrt(beyond_linear(variance).clip(0)), groups)
            extent = extent_of(nodes, located.beyond, group, groups)
        slopes = np.array([sum_by(group, mass * column[nodes.patch], groups) for column in design.T])
        return Sums(sum_by(group, mass, groups), slopes.reshape(design.shape[1], groups).T, loads, coherent, extent)

    def mean_of(self, f: Callable[[Floats], Floats], sums: Sums) -> Floats:
        """The mean of a probability that depends on each total. Without a field, it is taken at the estimates."""
        if self.field is None:
            return f(sums.total)
        in_field, in_parameters = self.log_variances(sums)
        sd = np.sqrt(np.where(np.isfinite(in_parameters), in_field + in_parameters, np.nan))
        return normal_mean(lambda x: f(sums.total * np.exp(x.clip(max=300))), -in_field / 2, sd).clip(0, 1)

    def probability(self, sums: Sums) -> Floats:
        """That each group is occupied."""
        return self.mean_of(lambda total: -np.expm1(-total), sums)

    def log_variances(self, sums: Sums) -> tuple[Floats, Floats]:
        """Of each total, taken as lognormal: from the field, and by the delta method from the parameters."""
        scale = 1 / np.where(sums.total > 1e-300, sums.total, 1)
        gradient, places = sums.gradient * scale[:, None], self.coefficients.places
        if self.field is None or self.field.gaussian is None:
            return np.zeros(len(scale)), self.estimates.variance(gradient, places)
        shares = sparse.csr_array(sparse.diags_array(scale) @ sums.loads)
        in_field = np.log1p(self.field.squared_cv(shares, np.square(sums.coherent * scale)))
        return in_field, self.estimates.variance(gradient, places, shares @ self.field.shifts)

    def summarise(self, sums: Sums, level: float) -> Floats:
        """Rows of mean, SD and limits."""
        total, z, (in_field, in_parameters) = sums.total, normal_quantile(level), self.log_variances(sums)
        reach = z * np.sqrt(in_field + in_parameters)
        with np.errstate(over="ignore", invalid="ignore"):
            cv = np.sqrt(np.expm1(in_field) + np.exp(in_field) * in_parameters)
            return total * np.array([np.ones(len(cv)), cv, np.exp(-in_field / 2 - reach), np.exp(reach - in_field / 2)])

    def report_gaps(self, filled: set[str], unfilled: set[str], where: str) -> None:
        if self.region._drawn is None:  # the default boundary follows the layers' edges, so a gap is rounding
            return
        for name in unfilled:
            raise InputError(f"covariate '{name}' has gaps more than two cells wide in {where}. {GAP_REMEDY}")
        if self.region.missing is None:
            for name in filled:
                warn(describe_filling(self.region, name, where))

    def abundance(self, areas: Any = None, level: float = 0.95, progress: ProgressOption = None) -> pd.DataFrame:
        if self.link:
            raise InputError("an occupancy model does not count animals. Use occupancy(), or an IntensityModel.")
        normal_quantile(level)
        sums, areas = self.sums_over(areas, progress)
        with using_threads():
            table = pd.DataFrame(self.summarise(sums, level).T, areas.labels, ["estimate", "se", "lower", "upper"])
        table = areas.with_names(self._marked(table.assign(area=areas.region._areas_of(areas.polygons))))
        table.attrs |= {"counts": self.counts, "area_units": f"{self.region.units}2"}
        return table.rename_axis(columns=self.counts)

    def sums_over(self, given: Any, progress: ProgressOption) -> tuple[Sums, Areas]:
        """By default the one area is the region."""
        self.require_layers()
        areas = read_areas(self, given)
        polygons = areas.polygons
        require_few_cells("the total covers", shapely.area(polygons).sum() / self.cell_area, MOST_SUMMED)
        parts, owner = tiles(polygons, self.nodes_at_once / 4 * self.cell_area)
        batch = (np.cumsum(1 + shapely.area(parts) / self.cell_area) // self.nodes_at_once).astype(int)
        sums, filled, unfilled = None, set[str](), set[str]()
        with using_threads(), reporting(progress) as report:
            for number in np.unique(batch):
                report(f"Summing over the region: {number / (batch[-1] + 1):.0%}")
                supports = Supports.of(parts[batch == number]).on_ground(areas.region._frame)
                covered = cover(self.region, supports, self.variables, divisions=self.divisions, of_region=True)
                group = owner[batch == number][owners(covered.cut.node_offsets)]
                part = self.sums(covered.cut, covered.values, group, len(polygons))
                sums = part if sums is None else sums + part
                filled, unfilled = filled | set(covered.filled), unfilled | set(covered.unfilled)
        self.report_gaps(filled, unfilled, "the region" if given is None else "the areas")
        assert sums is not None
        if (lost := sums.beyond > 0.999).any():
            raise InputError(f"the field does not reach {areas.named(lost)}. Extend its mesh or cells.")
        if (partly := sums.beyond > 1e-3).any():
            warn(
                f"up to {sums.beyond.max():.1%} of {areas.named(partly)} lies beyond the field's cells "
                "or mesh, and takes the nearest value. Extend them to be sure of the total."
            )
        return sums, areas

    def predict(self, points: Any, per: str | None, level: float, measured: Any) -> pd.DataFrame:
        area, units = self.unit(per)
        with about("points"):
            rows = Rows.all(matching(read_points(self, points), self.variables))
            rows = replace(rows, quantities=self.coefficients.formula.syntax.quantities)
            covered = cover_points(self, rows, [measured] if isinstance(measured, str) else measured)
            sums = self.each(covered.cut, covered.values)
        with using_threads():
            results = area * self.summarise(sums, level)
        if (beyond := sums.beyond > 0).any():
            results[:, beyond] = np.nan
            warn(f"the field does not reach {rows.named(beyond)}, so the predictions there are missing.")
        for name, which in covered.unfilled.items():
            results[:, which] = np.nan
            warn(f"covariate '{name}' has no value at {rows.named(which)}, so the predictions there are missing.")
        for name, which in covered.filled.items():
            if self.region.missing is None and (near := len(np.setdiff1d(which, covered.unfilled.get(name, [])))):
                warn(describe_filling(self.region, name, counted(near, "point")))
        table = self._marked(pd.DataFrame(results.T, rows.table.index, ["mean", "sd", "lower", "upper"]))
        table.attrs["units"] = units
        return table

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """A relative result says so in a column, which survives printing and saving."""
        table = table.assign(relative=True) if self.relative else table
        table.attrs["relative"] = bool(self.relative)
        return table
