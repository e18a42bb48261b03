"""The sites of an occupancy model, and which of them each survey's rows belong to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..arrays import Array, Ints, Values, sum_by
from ..errors import InputError, about, suggestion
from ..sources.base import Observations
from ..sources.context import Context
from ..sources.rows import Rows
from ..space.lattice import Districts, Lattice
from ..space.quadrature import Cut, cut
from ..space.region import read_polygons
from ..space.supports import Supports, clipped
from .fields import CAR
from .placing import study_of


@dataclass(frozen=True)
class SiteLayout:
    context: Context
    labels: pd.Index
    """Of all the sites, surveyed or not."""
    polygons: Array | None
    """The same, where the sites are cells."""
    surveyed: Ints
    supports: Supports
    values: Values
    """The surveyed sites' supports and covariates."""
    of_rows: dict[str, Ints]
    """For each source's rows, the place of the site among those surveyed."""

    @property
    def unsurveyed(self) -> Ints:
        return np.setdiff1d(np.arange(len(self.labels)), self.surveyed)

    def nodes(self, unsurveyed: Ints | None = None) -> tuple[Cut, Values]:
        """One node for each surveyed site, or for each of some others, with their covariates."""
        supports, values, context = self.supports, self.values, self.context
        if unsurveyed is not None and self.polygons is not None:
            supports = Supports.of(self.polygons[unsurveyed])
            rows = Rows.all(pd.DataFrame(index=self.labels[unsurveyed]))
            with about("sites"):
                values = context.row_values(list(self.values), context.intensity, rows, supports)
        middles = supports.middles() if context.divisions else np.full(len(supports), shapely.Point(0, 0))
        return cut(Supports.of(middles), context.divisions), values


def lay_out(
    seen: Mapping[str, Observations], contexts: Mapping[str, Context], cells: Any, of_field: bool
) -> SiteLayout:
    """`cells` is a size or polygons, or `None` for the rows' own places. With `of_field` they are the field's."""
    context = contexts[next(iter(seen))]
    if cells is None:
        site, supports = _own_sites(seen)
        polygons, labels = None, seen[context.name].labels
        if len(seen) > 1 or len(labels) != len(supports):
            labels = pd.RangeIndex(len(supports))
    else:
        site, polygons, labels = _cell_sites(seen, contexts, cells, of_field)
    surveyed = np.unique(np.concatenate(list(site.values())))
    of_rows = {name: np.searchsorted(surveyed, own).astype(np.int64) for name, own in site.items()}
    supports = supports if polygons is None else Supports.of(polygons[surveyed])

    names = context.intensity.syntax.variables
    tabled = [name for name in names if any(contexts[source].is_in_table(name) for source in seen)]
    values = {name: _from_tables(name, seen, of_rows, context, len(surveyed)) for name in tabled}
    layers = [name for name in names if name not in tabled]
    known = [*context.region.covariates, *(column for own in seen.values() for column in own.rows.table.columns)]
    for name in layers:
        if name not in context.region.covariates:
            raise InputError(
                f"the formula uses '{name}', which is neither a covariate of the region nor a column. "
                f"{suggestion(name, known)}"
            )
    with about(context.name if polygons is None else "sites"):
        rows = Rows.all(pd.DataFrame(index=labels[surveyed]))
        values |= context.row_values(layers, context.intensity, rows, supports)
    return SiteLayout(context, labels, polygons, surveyed, supports, values, of_rows)


def _own_sites(seen: Mapping[str, Observations]) -> tuple[dict[str, Ints], Supports]:
    supports = Supports.joined([own.supports for own in seen.values()])
    keys = [
        np.full(len(own.rows), None) if own.supports.drawn else shapely.to_wkb(own.supports.geometry)
        for own in seen.values()
    ]
    site, places = pd.factorize(np.concatenate(keys))
    site[site < 0] = len(places) + np.arange(np.sum(site < 0))
    each = np.split(site.astype(np.int64), np.cumsum([len(own) for own in keys])[:-1])
    return dict(zip(seen, each, strict=True)), supports[np.unique(site, return_index=True)[1]]


def _cell_sites(
    seen: Mapping[str, Observations], contexts: Mapping[str, Context], cells: Any, of_field: bool
) -> tuple[dict[str, Ints], Array, pd.Index]:
    context = contexts[next(iter(seen))]
    study = study_of(context.region, {name: contexts[name].source for name in seen}, "a model with sites")
    with about("sites"):
        basis = context.field.basis if of_field and context.field else CAR(cells)._basis(study)
    middles = {
        name: cut(Supports.of(own.supports.middles()), [basis.division], centroids=True) for name, own in seen.items()
    }
    basis, site = basis.covering(middles.values()), {}
    assert isinstance(basis, Lattice | Districts)
    for name, own in seen.items():
        located = basis.locate(middles[name])
        site[name] = located.index[:, 0]
        if (bad := located.gap > 0.5).any():
            raise InputError(
                f"{name}: there is no site at {own.rows.named(bad)}. Extend the sites, or remove the rows."
            )
        if (bad := own.supports.is_areal & (own.supports.sizes() > 1.5 * basis.areas[site[name]])).any():
            raise InputError(
                f"{name}: the support in {own.rows.named(bad)} covers several sites, and so has no one state to share. "
                f'Use larger sites, or fusion={{"{name}": "correlation"}} or "covariate", or an IntensityModel.'
            )
    polygons = basis.polygons
    if isinstance(basis, Districts):
        return site, polygons, pd.Index(read_polygons(cells)[2])
    if context.region._has_extent:  # a cell on the edge takes its covariates from its part of the region
        inside = clipped(polygons, context.region._outline)
        polygons = np.where(shapely.area(inside) > 1e-6 * basis.spacing**2, inside, polygons)
    return site, polygons, pd.RangeIndex(len(polygons))


def _from_tables(
    name: str, seen: Mapping[str, Observations], of_rows: Mapping[str, Ints], context: Context, sites: int
) -> Array:
    """The mean over the rows at each site. A class must be the same in all of them."""
    is_class, columns, places = context.is_class(name, context.intensity), [], []
    for source, own in seen.items():
        if name in own.rows.table:
            with about(source):
                columns.append(own.rows.covariate(name, is_class))
            places.append(of_rows[source])
    column, site = np.concatenate(columns), np.concatenate(places)
    for source, own in seen.items():
        if (bad := ~np.isin(of_rows[source], site)).any():
            raise InputError(
                f"{source}: the site of {own.rows.named(bad)} has no value of '{name}'. Add that column, or give it as "
                "a layer."
            )
    if column.dtype != object and not is_class:
        return sum_by(site, column, sites) / np.bincount(site)
    first = column[np.unique(site, return_index=True)[1]]
    if (first[site] != column).any():
        raise InputError(
            f"the class '{name}' differs between rows of one site. Make it the same, or give it as a layer."
        )
    return first
