"""Catches that are declared as sums over known fishing positions (Alglave et al. 2022, eq. 4 to 6)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from itertools import islice

import numpy as np
import pandas as pd
import shapely

from ..arrays import Floats, Ints, Values, offsets, owners, sum_by
from ..design.groups import Submodel
from ..errors import InputError, counted, quoted, suggestion
from ..io.columns import column_in
from ..io.tables import TableLike, as_table
from ..io.times import Spans
from ..space.region import StudyRegion
from ..space.supports import Supports
from .base import Column, Source, Survey, Tally
from .biomass import Biomass, Gear, biomass_in, check_family, gear_of, too_few
from .context import Context
from .coverage import Coverage
from .draw import Draw
from .outcomes import Forecast, Outcomes
from .rows import Rows
from .terms import Block
from .times import columns_of, spans_of
from .tweedie import TweedieGear

_MOST_POSITIONS = 2000
_CATCHES_DRAWN = 5_000_000
_NO_TWEEDIE_SUM = "a declaration is a sum of catches, and a sum of Tweedie catches with different means is not Tweedie."


@dataclass(frozen=True, eq=False, repr=False)
class Declarations(Source):
    """Each declaration is the sum of catches, as in `Biomass`, at positions that are known.

    Args:
        declarations: A table with a row for each declaration. Give each fleet as its own source, or name the
            fleet in `bias`.
        positions: A table with a point for each fishing position.
        on: The column, or columns, that say which declaration a row belongs to.
        catch: The declarations' column of weights.
        effort: The time fished at each position.
        bias: A formula for log catchability, which has one value for each declaration.
        family: `"lognormal"` or `"gamma"`, for a single catch and for the sum. A sum of Tweedie catches is not
            Tweedie, so `"tweedie"` needs `reallocate`.
        zero: A formula as in `Biomass`, which has one value for each declaration.
        reallocate: Share each catch among its positions in proportion to effort, and treat the shares as
            hauls. That is the usual practice, and it flattens habitat effects: use it only to compare.
        like: A `Biomass` source, or its name, that fishes the same way, as onboard observers do. Its
            observation parameters then serve for both.
        time: As for any source. A column may be of the positions or of the declarations, and the positions' is taken
            if both have it. A position with a span of time fishes its mean.
    """

    declarations: TableLike
    positions: TableLike
    _: KW_ONLY
    on: str | Sequence[str] | None = None
    catch: str = "catch"
    effort: Column = None
    bias: str = "~ 1"
    family: str = "lognormal"
    zero: str | None = None
    reallocate: bool = False
    like: str | Biomass | None = None

    def _check(self) -> None:
        check_family(self.family, self.zero)
        if self.on is None:
            raise InputError("give on, the column that says which declaration each position belongs to.")
        if not isinstance(self.reallocate, bool | np.bool_):
            raise InputError("reallocate must be True or False.")
        if self.family == "tweedie" and not self.reallocate:
            raise InputError(f'{_NO_TWEEDIE_SUM} Use family="gamma" or "lognormal".')
        if self.like is not None and self.spatial:
            raise InputError("with like, the other source's spatial serves for both. Leave it out here.")

    @property
    def _given_table(self) -> TableLike:
        return self.declarations

    @cached_property
    def places(self) -> pd.DataFrame:
        return as_table(self.positions)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {"declarations": self.table, "positions": self.places}

    def surveyed_times(self, region: StudyRegion, is_listed: bool = False) -> Spans:
        table = self.surveyed_places(region)
        if names := [name for name in columns_of(self.time, self.table, table) if name not in table]:
            assert self.on is not None
            rows = Rows.all(self.table, " of the declarations")
            owner = Rows.all(table, " of the positions").join(rows, self.on, "declaration")
            if len(names) == len(columns_of(self.time, self.table, table)):
                return spans_of(self.time, self.table.iloc[np.unique(owner)])
            table = table.assign(**{name: column_in(self.table, name).array[owner] for name in names})
        return spans_of(self.time, table)

    def survey(self, context: Context) -> Survey:
        gear = self._gear(context)
        rows, positions, owner, effort = self._read(context, gear.submodels)
        in_kg, supports = rows.factors.get(self.catch, 1), context.supports(positions)
        catch = rows.numbers(self.catch, "Catches") * in_kg
        if (bad := shapely.get_type_id(supports.geometry) != 0).any():
            raise InputError(
                f"the geometry in {positions.named(bad)} is not one point. Give each position its own row."
            )
        biomass = context.integral(positions, supports.times(effort))
        context.require_habitat(rows, sum_by(owner, biomass.weights(), len(rows)), catch)

        ends, total = offsets(np.bincount(owner)), sum_by(owner, effort, len(rows))
        timing = None if supports.timing is None else supports.timing.pooled(owner, len(rows), effort)
        middles = _central(supports, ends).during(timing)
        predictors = [
            context.plain(
                submodel,
                _declaration_covariates(context, submodel, positions, supports, middles, ends),
                positions.labels[ends[:-1]],
                middles,
                spatial=submodel is gear.bias,
            )
            for submodel in gear.submodels
        ]
        shares = (catch / total)[owner] * effort
        hauls = block = gear.block([each[owner] for each in predictors], biomass, shares)
        if self.reallocate:
            context.require_habitat(positions, biomass.weights(), shares)
            context.note("catches are reallocated, which flattens habitat effects and narrows intervals.", warns=False)
        else:
            block = gear.block(predictors, biomass.grouped(ends), catch)

        def simulate(draw: Draw) -> Source:
            drawn = sum_by(owner, next(gear.draws(draw.rng, draw.columns(hauls))), len(rows))
            table = rows.written(self.table, {self.catch: drawn / in_kg})
            return replace(self, declarations=table, positions=self.places, like=self.like and context.owner)

        forecast = partial(_forecast, gear, hauls, owner, catch)
        recorded = ("shares", shares) if self.reallocate else ("catches", None)
        size = f"{counted(len(rows), 'declaration')} over {counted(len(owner), 'position')}"
        return Survey(
            context,
            [block],
            scale=gear.scale(shares, effort) if self.reallocate else gear.scale(catch, total),
            description=f"{size}, {np.sum(catch == 0):,} empty",
            observed=int(np.sum(catch > 0)),
            simulate=simulate,
            outcomes=Outcomes(rows.table.index, middles, catch, "Declared catch", forecast, recorded, {hauls: owner}),
            coverage=Coverage(len(rows), supports, effort.sum(), context.unit_of_effort(positions, self.effort)),
            counts=biomass_in(rows, self.catch),
            probes=[hauls],
            tally=Tally(positions.labels, supports, shares, effort),
            doubt=None if self.like else too_few(catch, "declaration"),
        )

    def _read(self, context: Context, submodels: Sequence[Submodel]) -> tuple[Rows, Rows, Ints, Floats]:
        """Return the declarations, their positions in order, and each position's declaration and effort."""
        assert self.on is not None
        rows = replace(context.rows(self.places), of=" of the declarations")
        positions, catch = context.rows_of(self.places, " of the positions"), rows.numbers(self.catch, "Catches")
        owner = positions.join(rows, self.on, "declaration")
        sizes = np.bincount(owner, minlength=len(rows))
        if (bad := sizes == 0).any():
            raise InputError(
                f"the declaration {quoted(rows.keys(self.on)[bad])} in {rows.named(bad)} has no positions. "
                "Add them, or remove it."
            )
        if (bad := sizes > _MOST_POSITIONS).any():
            raise InputError(
                f"the declaration {quoted(rows.keys(self.on)[bad])} has {sizes.max():,} positions, and the limit is "
                f"{_MOST_POSITIONS:,}. Check the key, or merge nearby positions and add up their effort."
            )
        effort = context.effort_in(positions, self.effort)
        kept = context.surveyed(rows, sum_by(owner, effort, len(rows)), catch)
        if idle := int(np.sum((effort == 0) & kept[owner])):
            context.note(f"left out {counted(idle, 'position')} with effort 0.")
        order = np.flatnonzero(effort > 0)[np.argsort(owner[effort > 0], kind="stable")]
        positions, owner = positions[order], owner[order]
        # A covariate or a time of a declaration holds at each of its positions.
        names = {name for submodel in (context.intensity, *submodels) for name in submodel.variables}
        names |= set(columns_of(self.time, self.table, self.places))
        inherited = {
            name: rows.table[name].array[owner] for name in names if name in rows.table and name not in self.places
        }
        positions = replace(
            positions, table=positions.table.assign(**inherited), factors={**rows.factors, **positions.factors}
        )
        return rows[kept], positions, (np.cumsum(kept) - 1)[owner], effort[order]

    def _gear(self, context: Context) -> Gear | TweedieGear:
        if self.like is None:
            return gear_of(context, self.bias, self.family, self.zero)
        choices = {name: source for name, source in context.sources.items() if isinstance(source, Biomass)}
        name = self.like  # a source that was given as an object has by now been replaced by its name
        if not isinstance(name, str) or name not in choices:
            raise InputError(f"like must be one of the model's Biomass sources. {suggestion(name, choices)}")
        other = choices[name]
        if self.bias not in ("~ 1", other.bias) or self.family not in ("lognormal", other.family):
            raise InputError(f"with like, bias and family are those of '{name}'. Leave them out here.")
        if self.zero not in (None, other.zero):
            raise InputError(f"with like, zero is that of '{name}'. Leave it out here.")
        if other.family == "tweedie" and not self.reallocate:
            raise InputError(f'{_NO_TWEEDIE_SUM} Give \'{name}\' family="gamma" or "lognormal", or leave out like.')
        context.share_parameters_of(name)
        return gear_of(context, other.bias, other.family, other.zero)


def _declaration_covariates(
    context: Context, submodel: Submodel, positions: Rows, supports: Supports, middles: Supports, ends: Ints
) -> Values:
    """Return one value of each covariate for each declaration. A layer is averaged over its positions."""
    values, owner = Values(), owners(ends)
    what = "catchability" if submodel.role == "bias" else submodel.role
    if periods := [name for name in submodel.variables if context.region.is_period(name)]:
        values |= context.row_values(periods, submodel, positions[ends[:-1]], middles)
    names = [name for name in submodel.variables if name not in periods]
    for name, column in context.row_values(names, submodel, positions, supports).items():
        values[name] = column[ends[:-1]]
        if not (differs := column != values[name][owner]).any():
            continue
        if column.dtype == object or context.is_class(name, submodel):
            raise InputError(
                f"the class '{name}' changes within a declaration in {positions.named(differs)}, but {what} has "
                "one value for each. Make it the same throughout."
            )
        values[name] = np.add.reduceat(column, ends[:-1]) / np.diff(ends)
    return values


def _central(positions: Supports, ends: Ints) -> Supports:
    """Return each declaration's position that is nearest to the mean of its positions."""
    xy, owner = shapely.get_coordinates(positions.geometry), owners(ends)
    apart = np.hypot(*(xy - (np.add.reduceat(xy, ends[:-1]) / np.diff(ends)[:, None])[owner]).T)
    return positions[np.lexsort((apart, owner))[ends[:-1]]]


def _forecast(gear: Gear | TweedieGear, hauls: Block, owner: Ints, catch: Floats, draw: Draw) -> Forecast:
    """Return the distribution of each declared catch.

    A sum of catches has no closed form, so its quantile is its rank among simulated sums. That is exactly uniform.
    """
    each = gear.forecast(hauls, draw)

    def limits() -> tuple[Floats, Floats]:
        inputs, times = draw.columns(hauls), int(np.clip(_CATCHES_DRAWN / len(owner), 19, 1999))
        below, up_to = np.zeros(len(catch)), np.ones(len(catch))
        for drawn in (sum_by(owner, catches, len(catch)) for catches in islice(gear.draws(draw.rng, inputs), times)):
            below, up_to = below + (drawn < catch), up_to + (drawn <= catch)
        return below / (times + 1), up_to / (times + 1)

    absent = np.multiply.reduceat(each.absent, offsets(np.bincount(owner))[:-1])
    return Forecast(sum_by(owner, each.expected, len(catch)), absent, limits)
