"""Sites visited several times, so that a miss can be told from an absence (Pacifici et al. 2019, eq. 2, 3)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Floats, Ints, Values, offsets, sum_by
from ..design.groups import Submodel
from ..design.links import INVERSE_LINKS
from ..errors import InputError, counted, require_choice
from ..io.tables import TableLike
from ..space.region import StudyRegion
from ..space.timing import Timing
from .base import Column, Sites, Source, Survey, Tally, log_rate_of_presence
from .context import Context
from .coverage import Coverage
from .draw import Draw
from .outcomes import Forecast, Outcomes
from .rows import Rows
from .terms import Block, Scale
from .times import ends_of


@dataclass(frozen=True)
class _Visits:
    """Groups of like visits, in the order of their sites. Each comes from one cell of the table."""

    sites: Rows
    site: Ints
    detections: Floats
    trials: Floats
    values: Values
    """These are the detection covariates that vary within a site."""
    position: Ints
    column: Ints
    """Each group's cell is in this row of the table, and in this one of the detected columns."""
    timing: Timing | None
    """In a model with time, a site counts anew in each period, and this says in which."""

    @property
    def log_binomial_coefficients(self) -> Floats:
        """Give each site's part of the log-likelihood that no parameter touches."""
        ways = special.gammaln([self.trials + 1, self.detections + 1, self.trials - self.detections + 1])
        return sum_by(self.site, ways[0] - ways[1] - ways[2], len(self.sites))


@dataclass(frozen=True, eq=False, repr=False)
class RepeatVisits(Source):
    """A site is occupied with probability 1 − exp(−Λ), and each visit then finds the species with probability p.

    Args:
        data: A table with a row for each site, or with `site` a row for each visit.
        detected: A column of how many of the `visits` found the species; or a list of 0/1 columns, one for
            each visit; or one 0/1 column, with `site`. An empty cell is a visit that was not made.
        visits: How many visits each row stands for.
        site: The column, or columns, that say which site a row is of. Sites at one place stay apart. In a
            model with time, a site is occupied or not anew in each period.
        detection: A formula for p on the scale of `link`.
        visit_covariates: With a list of columns, each covariate's own list, as in `{"day": ["day1", "day2"]}`.
        link: `"logit"` or `"probit"`.
        radius, area: The support around each point or line.
    """

    can_share_states = True

    data: TableLike
    detected: str | Sequence[str] = "detected"
    _: KW_ONLY
    visits: Column = None
    site: str | Sequence[str] | None = None
    detection: str = "~ 1"
    visit_covariates: Mapping[str, Sequence[str]] | None = None
    link: str = "logit"
    radius: Column = None
    area: Column = None

    def _check(self) -> None:
        require_choice("link", self.link, INVERSE_LINKS)
        if isinstance(self.detected, str):
            if self.visits is None and self.site is None:
                raise InputError(
                    "with one detected column, give visits (how many it sums) or site (for a row a visit)."
                )
            if self.visit_covariates:
                raise InputError(
                    "visit_covariates goes with a list of detected columns. Otherwise use columns of the table."
                )
            return
        if (
            not hasattr(self.detected, "__len__")
            or not len(self.detected)
            or len(set(self.detected)) < len(self.detected)
        ):
            raise InputError("detected must be a column's name, or a list of different columns.")
        if self.visits is not None:
            raise InputError("with a list of detected columns, each column is a visit: leave out visits.")
        for name, columns in (self.visit_covariates or {}).items():
            if isinstance(columns, str) or len(columns) != len(self.detected):
                raise InputError(
                    f"visit_covariates['{name}'] must list {len(self.detected)} columns, one for each visit."
                )

    @property
    def _columns(self) -> list[str]:
        return [self.detected] if isinstance(self.detected, str) else list(self.detected)

    def surveyed_places(self, region: StudyRegion) -> pd.DataFrame:
        table = super().surveyed_places(region)
        return table.dropna(how="all", subset=self._columns) if set(self._columns) <= set(table) else table

    def survey(self, context: Context) -> Survey:
        rows, detection = context.rows(), context.submodel("detection", self.detection, is_probability=True)
        visits = self._read(context, rows, detection)
        sites, supports = visits.sites, context.ground(visits.sites, self.radius, self.area).during(visits.timing)
        found, trials = (sum_by(visits.site, each, len(sites)) for each in (visits.detections, visits.trials))
        rate = np.clip(found.sum() / max(1, trials[found > 0].sum()), 0.1, 0.8)
        detection = replace(detection, start=float((special.logit if self.link == "logit" else special.ndtri)(rate)))
        site_names = [name for name in detection.variables if name not in visits.values]
        values = context.row_values(site_names, detection, sites, supports)
        # With nothing to tell a site's visits apart, they are one group.
        group = np.arange(len(visits.site)) if visits.values else visits.site
        site = visits.site if visits.values else np.arange(len(sites))
        detections, tries = (sum_by(group, each, len(site)) for each in (visits.detections, visits.trials))

        total, ends = context.integral(sites, supports), offsets(np.bincount(site))
        context.require_habitat(sites, total.weights(), found)
        values = {name: column[site] for name, column in values.items()} | visits.values
        predictor = context.plain(detection, values, sites.labels[site], supports[site], spatial=True)
        data = {"groups": np.diff(ends).astype(float), "detections": detections, "misses": tries - detections}
        block = Block("visits", [total, predictor.grouped(ends)], data, [self.link], visits.log_binomial_coefficients)
        labels = sites.keys(self.site) if self.site else sites.table.index

        def inputs(draw: Draw) -> tuple[Floats, Floats]:
            """Return each site's log Λ, and each group's predictor of detection."""
            flat, firsts = draw.inputs(block), ends[:-1] + np.arange(len(sites))
            return flat[firsts], np.delete(flat, firsts)

        def given_data(draw: Draw) -> Callable[[Floats], Floats]:
            log_miss = (special.log_expit if self.link == "logit" else special.log_ndtr)(-inputs(draw)[1])
            log_missed = sum_by(site, data["misses"] * log_miss, len(sites))

            def occupied(number: Floats) -> Floats:
                with np.errstate(divide="ignore"):
                    return np.where(found > 0, 1.0, special.expit(number + np.log(-np.expm1(-number)) + log_missed))

            return occupied

        def simulate(draw: Draw) -> Source:
            log_number, linear = inputs(draw)
            occupied = draw.presence(log_number)
            draw.drawn_states = pd.Series(occupied, supports.labelled(labels), name="occupied")
            chance = INVERSE_LINKS[self.link](linear)[group] * occupied[visits.site]
            drawn, table = draw.rng.binomial(visits.trials.astype(np.int64), chance), self.table
            for k, name in enumerate(self._columns):
                table = rows[visits.position[visits.column == k]].written(table, {name: drawn[visits.column == k]})
            return replace(self, data=table)

        def forecast(draw: Draw) -> Forecast:
            log_number, linear = inputs(draw)
            if_occupied = Forecast.of_detections(site, detections, tries, INVERSE_LINKS[self.link](linear))
            return if_occupied.mixed(draw.chance_of_presence(log_number), Forecast.of_counts(found, -np.inf))

        share = float(np.mean(found > 0) / np.mean(1 - (1 - rate) ** trials))
        has_area = self.area is not None or supports.is_areal.all()
        recorded = ("visits", visits.detections, visits.trials, sites.geometry)
        keys = [self.site] if isinstance(self.site, str) else self.site or ()
        keys = [key for key in keys if key not in ends_of(self.time)] or keys
        noun = "site" if supports.timing is None else f"site-{supports.timing.periods.noun}"
        return Survey(
            context,
            [block],
            scale=Scale("absolute" if has_area else "nominal", log_rate_of_presence(share, total.weights().mean())),
            description=(
                f"{counted(len(sites), noun)}, {counted(trials.sum(), 'visit')}, found at {(found > 0).sum():,}"
            ),
            observed=found.sum(),
            simulate=simulate,
            outcomes=Outcomes(labels, supports, found, "Visits that found the species", forecast, recorded),
            coverage=Coverage(
                len(np.unique(visits.position)),
                supports,
                trials.sum(),
                "visits",
                self.area is not None,
                labels.nunique() if self.site else None,
            ),
            sites=Sites(sites, supports, labels, given_data=given_data, keys=keys),
            tally=Tally(sites.labels, supports, found, trials),
        )

    def _read(self, context: Context, rows: Rows, detection: Submodel) -> _Visits:
        if self.visits is None:
            detections = np.column_stack([rows.flags(name, empty=True) for name in self._columns])
            trials = np.ones_like(detections)
        else:
            name = self._columns[0]
            detections = rows.numbers(name, "Detections", whole=True, empty=True)[:, None]
            trials = rows.amount("visits", self.visits, zero=True, whole=True)[:, None]
            if (bad := (detections > trials)[:, 0]).any():
                rows.refuse(name, "is more than the visits", bad, "It counts the visits that found the species.")
            if (bad := (np.isnan(detections) & (trials > 0))[:, 0]).any():
                rows.refuse(name, "is empty", bad, "Write 0 if nothing was found, or 0 visits if none was made.")
        position, column = np.nonzero(~np.isnan(detections) & (trials > 0))
        if not len(position):
            raise InputError("no visit was made: every detection is empty.")

        values, timing = Values(), context.timing(rows[position])
        if self.site is None:
            used, site = np.unique(position, return_inverse=True)
            timing = None if timing is None else timing.pooled(site, len(used))
            sites, unvisited = rows[used], len(rows) - len(used)
        else:
            in_table = [name for name in context.intensity.variables if context.is_in_table(name)]
            site = rows[position].groups(self.site, timing)
            sites = rows[position].first_of_each(site, [self.radius, self.area, *in_table], "site")
            timing = None if timing is None else timing.pooled(site, len(sites))
            unvisited = rows.keys(self.site).nunique() - sites.keys(self.site).nunique()
            order = np.argsort(site, kind="stable")
            position, column, site = position[order], column[order], site[order]
            for name in filter(context.is_in_table, detection.variables):
                values[name] = rows[position].covariate(name, context.is_class(name, detection))
        for name, columns in (self.visit_covariates or {}).items():
            if name in detection.variables:
                is_class, by_site = context.is_class(name, detection), np.argsort(np.argsort(column, kind="stable"))
                parts = [rows[position[column == k]].covariate(each, is_class) for k, each in enumerate(columns)]
                values[name] = np.concatenate([part for part in parts if len(part)])[by_site]
        if unvisited:
            context.note(f"left out {counted(unvisited, 'site')} with no visit.")
        made = position, column
        return _Visits(sites, site, detections[made], trials[made], values, position, column, timing)
