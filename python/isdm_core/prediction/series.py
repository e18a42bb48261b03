"""Results through time: the index of each period, the trend and the centre of gravity."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..arrays import Floats
from ..errors import FitWarning, InputError, about, warn
from ..io.grid_mappings import WGS84
from ..progress import ProgressOption, using_threads
from ..sources.terms import plain_cut
from ..space.argument_types import AreasLike
from .areas import Areas
from .change import Amounts, ratio
from .distributions import Sampled, normal_quantile
from .linear import COLUMNS
from .posterior import Sums
from .surface import Surface
from .totals import abundance, origin, sums_over


def why_no_index(surface: Surface) -> str | None:
    """Say why a surface with time has no one number for each period, and give the remedy."""
    if surface.link:
        is_fitted = surface.region is surface.model.region or surface.region.layers is surface.model.region.layers
        return None if is_fitted else "the share of sites that are occupied is known only for the fit's own region."
    return None if surface.is_uniform else surface.why_unmapped


def index(surface: Surface, per: str | None, level: float, progress: ProgressOption) -> pd.DataFrame:
    """Return the table of `Fit.index`."""
    periods, (area, units) = surface.require_periods("an index"), surface.unit(per)
    normal_quantile(level)
    if reason := why_no_index(surface):
        raise InputError(reason)
    if surface.is_mappable and not surface.link:
        if per is not None:
            raise InputError("the index is the total of the region, which is not per any area. Leave per out.")
        table = abundance(surface, None, level, progress)
        table.attrs["kind"] = "total"
        return table
    with using_threads():
        if surface.link:
            shares = _shares_occupied(surface)
            positions, rows = list(shares), [each.as_share(level) for each in shares.values()]
            kind, heading = "occupancy", "share of sites occupied"
        else:
            positions, rows = (
                list(surface.positions),
                [area * surface.summary(each, level) for each in _densities(surface)],
            )
            kind, heading = "density", f"{surface.counts} {units.removeprefix('relative, ')}"
    table = surface.marked(pd.DataFrame(np.hstack(rows).T, periods.index[positions], COLUMNS))
    table.attrs |= {"kind": kind, "counts": surface.counts, "units": units}
    return table.rename_axis(columns=heading)


def _densities(surface: Surface) -> list[Sums]:
    """Return the intensity in each period, of a surface that is the same everywhere."""
    assert surface.periods is not None
    return [surface.each(plain_cut(1), surface.periods.values(np.array([k]))) for k in surface.positions]


def _knows_all_sites(surface: Surface) -> bool:
    assert surface.model.states is not None
    layout = surface.model.states.layout
    return layout.lasting is not None and (layout.polygons is None or surface.is_mappable)


def doubt_of_shares(surface: Surface) -> str | None:
    """Say why the shares of sites that are occupied in different periods cannot be compared, if they cannot."""
    if surface.model.states is None or _knows_all_sites(surface) or surface.is_uniform:
        return None
    layout = surface.model.states.layout
    period, place = np.divmod(layout.surveyed, len(layout.places))
    if len({place[period == position].tobytes() for position in surface.positions if position in period}) < 2:
        return None
    return (
        "each period's share is of the sites that were surveyed in it, since only the surveys tell their "
        "covariates. Those are not known to be the same sites, so a change may be one of which were surveyed."
    )


def _shares_occupied(surface: Surface) -> dict[int, Amounts]:
    """Return the mean probability of occupancy over the sites, by the position of the period.

    Where only the surveys tell the sites' covariates, a period's sites are those that were surveyed in it.
    """
    assert surface.model.states is not None and surface.link is not None
    layout, shares = surface.model.states.layout, {}
    others = layout.unsurveyed_in(surface.positions if _knows_all_sites(surface) else [])
    if doubt := doubt_of_shares(surface):
        warn(doubt, FitWarning)
    for position in surface.positions:
        parts = [sites[sites // len(layout.places) == position] for sites in (layout.surveyed, others)]
        if count := len(parts[0]) + len(parts[1]):
            first, second = (
                surface.sums(*layout.nodes(sites), start + np.arange(len(sites)), count) if len(sites) else None
                for sites, start in zip(parts, (0, len(parts[0])), strict=True)
            )
            sums = first + second if first and second else first or second
            assert sums is not None
            shares[position] = Amounts.of_probabilities(surface.posterior, sums, surface.link, pooled=True)
    return shares


def between(surface: Surface, start: object, end: object, needed_by: str) -> Surface:
    """Return the surface in the two periods that a change is between, which by default are the first and the last."""
    periods = surface.require_periods(needed_by)
    if not surface.changes:
        raise InputError(
            "nothing in this model can change between periods, so it cannot tell a change from none. Add C(period) or "
            'a trend to the formula, or a field such as Matern(time="ar1").'
        )
    first = surface.positions[0] if start is None else periods.position(start, "start")
    last = surface.positions[-1] if end is None else periods.position(end, "end")
    if first >= last:
        raise InputError(f"start ({periods.labels[first]}) must be before end ({periods.labels[last]}).")
    return replace(surface, chosen=[first, last])


def trend(
    surface: Surface, start: object, end: object, areas: AreasLike | None, level: float, progress: ProgressOption
) -> pd.DataFrame:
    """Return the table of `Fit.trend`."""
    normal_quantile(level)
    surface, periods = between(surface, start, end, "a trend"), surface.require_periods("a trend")
    first, last = surface.positions
    with using_threads():
        (before, after), placed = _amounts(surface, areas, progress)
        rate = ratio(after, before, level, 1 / (periods.ordinals[last] - periods.ordinals[first]))
        rows = np.stack([rate - np.c_[[1, 0, 1, 1]], ratio(after, before, level)], axis=2).reshape(4, -1)
    labels = pd.Index(["change", "ratio"], name="quantity")
    table = pd.DataFrame(rows.T, columns=COLUMNS).assign(start=periods.labels[first], end=periods.labels[last])
    if placed is None or areas is None:
        return table.set_axis(labels)
    table = table if placed.names is None else table.assign(name=np.repeat(placed.names, 2))
    return table.set_axis(pd.MultiIndex.from_product([placed.labels.to_flat_index(), labels]))


def _amounts(surface: Surface, areas: AreasLike | None, progress: ProgressOption) -> tuple[list[Amounts], Areas | None]:
    """Return what a trend is of, in each of the surface's periods."""
    if areas is not None and surface.link:
        raise InputError("an occupancy model's trend is of all its sites. For parts, use occupancy() or plot.change().")
    if areas is None and (reason := why_no_index(surface)):
        raise InputError(reason)
    if surface.link:
        if len(shares := _shares_occupied(surface)) < len(surface.positions):
            raise InputError("no site's covariates are known in one of those periods. Give a surveyed start and end.")
        return list(shares.values()), None
    sums, placed = (
        (_densities(surface), None) if areas is None and surface.is_uniform else sums_over(surface, areas, progress)
    )
    return [Amounts.of_totals(surface.posterior, each) for each in sums], placed


def centre(surface: Surface, areas: AreasLike | None, level: float, progress: ProgressOption) -> pd.DataFrame:
    """Return the table of `Fit.centre`."""
    normal_quantile(level)
    if surface.link:
        raise InputError(
            "an occupancy model does not count animals, so has no centre of gravity. Use an IntensityModel."
        )
    sums, placed = sums_over(surface, areas, progress, moments=True)
    frame, corner, count, tables = placed.region.frame, origin(placed), len(placed.polygons), []
    for each in sums:
        with using_threads():
            rows = (
                _mean_coordinates(surface, each, level).reshape(4, 2, count)
                + np.multiply.outer([1, 0, 1, 1], corner)[..., None]
            )
        columns = {
            f"{axis}{part}": rows[k, number] / frame.scale
            for number, axis in enumerate("xy")
            for k, part in enumerate(("", "_se", "_lower", "_upper"))
        }
        if frame.crs is not None and frame.crs.geodetic_crs is not None:
            with about("centre"):
                columns["lon"], columns["lat"] = frame.back(rows[0].T, WGS84).T
        tables.append(placed.with_names(pd.DataFrame(columns, placed.labels)))
    table = surface.stacked(tables)
    return table.droplevel(-1) if surface.periods and areas is None else table


def _mean_coordinates(surface: Surface, sums: Sums, level: float) -> Floats:
    """Return rows of the estimate, SE and limits of each area's x and then y, from its total and its two moments."""
    posterior, count = surface.posterior, len(sums.total) // 3
    total = np.tile(np.arange(count), 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        if posterior.sample is not None:
            return Sampled(sums.draws[count:] / sums.draws[total], is_probability=False).summary(level)
        mean, each = sums.total[count:] / sums.total[total], sparse.eye_array(3 * count, format="csr")
    # A coordinate is a moment over a total, so its log is the difference of theirs.
    expansion = posterior.expansion(sums, None).combined(each[count:] - each[total])
    variance = np.add(*posterior.variances(expansion, sums.indices))
    if posterior.latent is not None and posterior.latent.covariance is not None:
        variance += posterior.latent.nonlinear_variance_of(expansion.latent, sums.predictor.components)
    se = mean * np.sqrt(variance)
    return np.array([mean, se, *(mean + np.outer([-1, 1], normal_quantile(level) * se))])
