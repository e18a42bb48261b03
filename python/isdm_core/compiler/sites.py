"""The sites of an occupancy model, and which of them each survey's rows belong to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
import shapely

from ..arrays import Array, Ints, Values, sum_by
from ..design.car import CAR
from ..errors import InputError, about, counted, quoted, suggestion
from ..io.names import match
from ..io.tables import matching
from ..sources.base import Sites, Survey
from ..sources.context import Context, middle_nodes
from ..sources.rows import ROUNDING, Rows
from ..space.argument_types import CellsLike
from ..space.basis import Basis
from ..space.lattice import Districts, Lattice
from ..space.periods import PERIOD, TIME_REMEDY, Periods
from ..space.polygon_tables import read_polygons
from ..space.polygons import clipped
from ..space.quadrature import Cut, cut
from ..space.supports import Supports
from ..space.timing import Timing, in_each_period
from .placing import study_of


@dataclass(frozen=True)
class SiteLayout:
    """The sites of an occupancy model, with the context through which their covariates are read.

    In a model with time, each place is a site anew in every period. The sites of one period follow those of another.
    """

    context: Context
    labels: pd.Index
    """These label all the sites, surveyed or not."""
    polygons: Array | None
    """Where the sites are cells, these are the polygons of all their places."""
    places: Supports
    lasting: Values | None
    """These are all the places, and their covariates from the tables, if those are known to last."""
    surveyed: Ints
    supports: Supports
    values: Values
    """These are the surveyed sites' supports and covariates."""
    of_rows: dict[str, Ints]
    """This gives, for each source's rows, the position of the site among those surveyed."""

    @property
    def unsurveyed(self) -> Ints:
        """Give the other sites, unless nothing can tell their covariates."""
        return np.setdiff1d(np.arange(0 if self.lasting is None else len(self.labels)), self.surveyed)

    def unsurveyed_in(self, positions: Sequence[int]) -> Ints:
        """Return those of the other sites that are in the periods at these positions."""
        return (sites := self.unsurveyed)[np.isin(sites // len(self.places), positions)]

    def nodes(self, sites: Ints) -> tuple[Cut, Values]:
        """Return a node and the covariates for each of some sites, which are all surveyed or all unsurveyed."""
        context = self.context
        supports = _supports_of(sites, self.places, context.region.periods)
        if np.isin(sites, self.surveyed).all():
            values = {name: column[np.searchsorted(self.surveyed, sites)] for name, column in self.values.items()}
        else:
            assert self.lasting is not None
            rows = Rows.all(pd.DataFrame(index=self.labels[sites]))
            with about("sites"):
                unmapped = set(context.intensity.averaged) - set(context.region.known_everywhere)
                names = [name for name in self.values if name not in unmapped and name not in self.lasting]
                values = context.row_values(names, context.intensity, rows, supports)
            values |= {name: column[sites % len(self.places)] for name, column in self.lasting.items()}
        return middle_nodes(supports, context.surface()), values


def _supports_of(sites: Ints, places: Supports, periods: Periods | None) -> Supports:
    period, place = np.divmod(sites, len(places))
    return places[place].during(None if periods is None else Timing.at(periods, period))


def _period_of_rows(name: str, given: Sites) -> Ints:
    """Return the position of each row's one period, which is 0 in a model with no time."""
    if (timing := given.supports.timing) is None:
        return np.zeros(len(given.supports), np.int64)
    if (bad := timing.spans_several).any():
        raise InputError(
            f"{name}: the time in {given.rows.named(bad)} spans several periods, and so has no one state to share. Use "
            f'longer periods, or fusion={{"{name}": "correlation"}} or "covariate", or an IntensityModel.'
        )
    return timing.first


def sites_of(survey: Survey) -> Sites:
    """Return the sites of a survey that can share states."""
    assert survey.sites is not None
    return survey.sites


def lay_out(surveys: Mapping[str, Survey], cells: CellsLike | None, basis: Basis | None) -> SiteLayout:
    """Find each row's site. `cells` is a size or polygons, or `None` for the rows' own places.

    Where the cells are those of a field, `basis` is that field's.
    """
    seen = {name: sites_of(survey) for name, survey in surveys.items()}
    contexts = {name: survey.context for name, survey in surveys.items()}
    context = contexts[next(iter(seen))]
    periods, period = context.region.periods, {name: _period_of_rows(name, given) for name, given in seen.items()}
    if cells is None:
        place, places = _own_places(seen, contexts, period)
        polygons, labels = None, seen[context.name].labels
        if periods is not None and len(seen) == 1 and seen[context.name].keys:
            labels = labels[np.unique(place[context.name], return_index=True)[1]]
        if len(seen) > 1 or len(labels) != len(places) or (periods is not None and not labels.is_unique):
            labels = pd.RangeIndex(len(places))
    else:
        place, polygons, labels = _cell_sites(seen, contexts, cells, basis)
        places = Supports.of(polygons)
    site = {name: period[name] * len(places) + place[name] for name in seen}
    labels = labels if periods is None else in_each_period(periods.index, labels)
    for name, survey in surveys.items():
        _note_shared_states(survey, site[name], is_cells=cells is not None)
    surveyed = np.unique(np.concatenate(list(site.values())))
    of_rows = {name: np.searchsorted(surveyed, each).astype(np.int64) for name, each in site.items()}
    supports = _supports_of(surveyed, places, periods)

    names = context.intensity.variables
    tabled = [name for name in names if any(contexts[source].is_in_table(name) for source in seen)]
    values = {name: _from_tables(name, seen, of_rows, context, len(surveyed)) for name in tabled}
    lasting = {} if polygons is not None else _lasting(values, surveyed % len(places), places.drawn)
    layers = [name for name in names if name not in tabled]
    known = [
        *context.region.known_everywhere,
        *(column for given in seen.values() for column in given.rows.table.columns),
    ]
    for name in layers:
        if name not in context.region.known_everywhere:
            raise InputError(
                f"the formula uses '{name}', which is neither a covariate of the region nor a column. "
                f"{TIME_REMEDY if name == PERIOD else suggestion(name, known)}"
            )
    with about(context.name if polygons is None else "sites"):
        rows = Rows.all(pd.DataFrame(index=labels[surveyed]))
        values |= context.row_values(layers, context.intensity, rows, supports)
    return SiteLayout(context, labels, polygons, places, lasting, surveyed, supports, values, of_rows)


def _lasting(values: Values, place: Ints, is_unplaced: bool) -> Values | None:
    """Return each place's covariates from the tables, if revisits show that they are the same in every period.

    Where few places are revisited, nothing shows that. Rows with neither coordinates nor keys never are.
    """
    _, first, visits = np.unique(place, return_index=True, return_counts=True)
    if (values or is_unplaced) and np.mean(visits > 1) < 0.5:
        return None
    are_same = (
        np.allclose(column[first][place], column, ROUNDING, 0)
        if column.dtype.kind == "f"
        else (column[first][place] == column).all()
        for column in values.values()
    )
    return {name: column[first] for name, column in values.items()} if all(are_same) else None


def _own_places(
    seen: Mapping[str, Sites], contexts: Mapping[str, Context], period: Mapping[str, Ints]
) -> tuple[dict[str, Ints], Supports]:
    """Return each row's place, and the places' supports. Rows with one geometry share it, unless a key parts them."""
    supports = Supports.joined([given.supports.during(None) for given in seen.values()])
    marks = [_marks(name, given) for name, given in seen.items()]
    place, distinct = pd.factorize(np.concatenate(marks))
    place[place < 0] = len(distinct) + np.arange(np.sum(place < 0))
    ends = np.cumsum([len(each) for each in marks])[:-1]
    if not contexts[next(iter(seen))].is_legacy:
        _note_unjoined_keys(seen, contexts)
        place = _parted_by_keys(seen, contexts, dict(zip(seen, np.split(place, ends), strict=True)), period)
    each = np.split(place.astype(np.int64), ends)
    return dict(zip(seen, each, strict=True)), supports[np.unique(place, return_index=True)[1]]


def _marks(name: str, given: Sites) -> Array:
    """Return what tells each row's place: its geometry, or with none its key through time, or else nothing."""
    if not given.supports.drawn:
        return shapely.to_wkb(given.supports.geometry)
    if given.supports.timing is None or not given.keys:
        return np.full(len(given.rows), None)
    return (f"{name}: " + given.rows.keys(given.keys)).to_numpy(object)


def _parted_by_keys(
    seen: Mapping[str, Sites], contexts: Mapping[str, Context], place: Mapping[str, Ints], period: Mapping[str, Ints]
) -> Ints:
    """Return the rows' places, parted by any key that varies at one place and time, or that composite keys share."""
    declared = [name for name, given in seen.items() if given.keys]
    composite = [set(seen[name].keys) for name in declared if len(seen[name].keys) > 1]
    columns = set.intersection(*composite) if len(composite) > 1 else set()
    for name in declared:
        for column in seen[name].keys:
            if pd.Series(seen[name].rows.keys(column)).groupby([place[name], period[name]]).nunique().max() > 1:
                columns.add(column)
    if not columns:
        return np.concatenate(list(place.values()))
    parts = {}
    for name, given in seen.items():
        with about(name):
            has_key = all(match(column, given.rows.table.columns) for column in columns)
            rows = replace(given.rows, table=matching(given.rows.table, columns))
            parts[name] = pd.DataFrame(
                {"place": place[name], "key": rows.loose_keys(sorted(columns)) if has_key else None}
            )
    keyed = pd.concat(parts.values()).dropna().drop_duplicates()
    only = keyed.drop_duplicates("place", keep=False).set_index("place")["key"]
    for name, part in parts.items():
        if part["key"].isna().all():
            part["key"] = part["place"].map(only).astype(object)
            if unsure := int(np.sum(part["key"].isna() & part["place"].isin(keyed["place"]))):
                contexts[name].note(
                    f"{counted(unsure, 'row')} lie where another source has several sites, and share no state with "
                    f"those. Add the column {quoted(sorted(columns))}, which tells them apart."
                )
    return pd.concat(parts.values()).fillna("").groupby(["place", "key"], sort=False).ngroup().to_numpy()


def _note_unjoined_keys(seen: Mapping[str, Sites], contexts: Mapping[str, Context]) -> None:
    """Warn of sources whose sites share keys but lack coordinates. Keys may agree by chance, so they join none."""
    for (first, ours), (second, theirs) in combinations(seen.items(), 2):
        is_unplaced = ours.supports.drawn or theirs.supports.drawn
        if is_unplaced and ours.keys and ours.keys == theirs.keys and (common := ours.labels.isin(theirs.labels).sum()):
            contexts[second].note(
                f"{counted(common, 'site')} have the same {quoted(ours.keys)} in '{first}', but with no coordinates "
                "they are taken as other sites. If they are the same, give both tables coordinates."
            )


def _note_shared_states(survey: Survey, site: Ints, is_cells: bool) -> None:
    """Note rows of one source that share a site, and warn unless they are repeated counts or points in a cell."""
    if (sites := len(np.unique(site))) == len(site):
        return
    context, places, given = survey.context, len(survey.coverage.distinct(by_period=True)), sites_of(survey)
    text = f"its {len(site):,} {'sites' if given.keys else 'rows'} share the states of {counted(sites, 'site')}"
    if places == len(site) or given.may_repeat:
        context.note(f"{text}.", warns=False)
        return
    remedy = "fit them apart, or leave out sites and the CAR field" if is_cells else "give RepeatVisits a key in site"
    remedy = f"give the sources their time, or {remedy}" if context.region.periods is None else "use shorter periods"
    context.note(f"{text}, since some lie at the same place. If those are of different seasons, {remedy}.")


def _cell_sites(
    seen: Mapping[str, Sites], contexts: Mapping[str, Context], cells: CellsLike, basis: Basis | None
) -> tuple[dict[str, Ints], Array, pd.Index]:
    context = contexts[next(iter(seen))]
    study = study_of(
        context.region, {name: contexts[name].source for name in seen}, "a model with sites", context.is_legacy
    )
    with about("sites"):
        basis = basis or CAR(cells).basis(study)
    middles = {
        name: cut(Supports.of(given.supports.middles()), [basis.division], centroids=True)
        for name, given in seen.items()
    }
    basis, site = basis.covering(middles.values()), {}
    assert isinstance(basis, Lattice | Districts)
    for name, given in seen.items():
        located = basis.locate(middles[name])
        site[name] = located.index[:, 0]
        if (bad := located.gap > 0.5).any():
            raise InputError(
                f"{name}: there is no site at {given.rows.named(bad)}. Extend the sites, or remove the rows."
            )
        if (bad := given.supports.is_areal & (given.supports.sizes() > 1.5 * basis.areas[site[name]])).any():
            raise InputError(
                f"{name}: the support in {given.rows.named(bad)} covers several sites, and so has no one state to "
                f'share. Use larger sites, or fusion={{"{name}": "correlation"}} or "covariate", or an IntensityModel.'
            )
    polygons = basis.polygons
    if isinstance(basis, Districts):
        return site, polygons, pd.Index(read_polygons(cells)[2])
    if context.region.has_extent:  # a cell on the edge takes its covariates from its part of the region
        inside = clipped(polygons, context.region.outline)
        polygons = np.where(shapely.area(inside) > 1e-6 * basis.spacing**2, inside, polygons)
    return site, polygons, pd.RangeIndex(len(polygons))


def _from_tables(
    name: str, seen: Mapping[str, Sites], of_rows: Mapping[str, Ints], context: Context, sites: int
) -> Array:
    """Return a covariate's mean over the rows at each site. A class must be the same in all of them."""
    is_class, columns, places = context.is_class(name, context.intensity), [], []
    for source, given in seen.items():
        if name in given.rows.table:
            with about(source):
                columns.append(given.rows.covariate(name, is_class))
            places.append(of_rows[source])
    column, site = np.concatenate(columns), np.concatenate(places)
    for source, given in seen.items():
        if (bad := ~np.isin(of_rows[source], site)).any():
            raise InputError(
                f"{source}: the site of {given.rows.named(bad)} has no value of '{name}'. Add that column, or give "
                "it as a layer."
            )
    if column.dtype != object and not is_class:
        return sum_by(site, column, sites) / np.bincount(site)
    first = column[np.unique(site, return_index=True)[1]]
    if (first[site] != column).any():
        raise InputError(
            f"the class '{name}' differs between rows of one site. Make it the same, or give it as a layer."
        )
    return first
