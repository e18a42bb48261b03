"""A model's periods, its index and its trend, in words and in rows of text."""

import numpy as np
import pandas as pd

from ..compiler.model import CompiledModel
from ..errors import listing
from ..prediction.linear import COLUMNS
from ..prediction.series import doubt_of_shares
from ..prediction.timeline import Timeline
from .numbers import figures
from .units import index_name

Row = tuple[str, ...]


def period_lines(model: CompiledModel) -> list[str]:
    """Describe the periods of a model, if it has time, and say which have no survey."""
    if (periods := model.region.periods) is None:
        return []
    text = f"Periods: {periods.describe()}"
    if gaps := periods.ordinals[-1] - periods.ordinals[0] + 1 - len(periods):
        text += f", leaving out {gaps:,} between them"
    absent = periods.index.delete(list(model.surveyed_periods)).tolist()
    return [f"{text}." + (f" No survey covers {listing(absent, 8)}." if absent else "")]


def span_of(model: CompiledModel, source: str) -> str:
    """Return the first and the last period of a source, and how many it covers."""
    if source not in model.surveys or (timing := model.surveys[source].outcomes.supports.timing) is None:
        return "all together"
    first, last = (timing.periods.labels[position] for position in timing.held[[0, -1]])
    return str(first) if first == last else f"{first} to {last} ({len(timing.held):,})"


def in_round_units(table: pd.DataFrame, name: str) -> tuple[pd.DataFrame, str]:
    """Return a table of large totals in millions, billions or trillions, with a name that says so."""
    usual = table["estimate"].median()
    for size, word in ((1e13, "trillions"), (1e10, "billions"), (1e8, "millions")):
        if usual >= size:
            factor = 1000 ** (int(np.log10(size)) // 3)
            return table.assign(**{column: table[column] / factor for column in COLUMNS}), f"{name}, in {word}"
    return table, name


def series_rows(timeline: Timeline, table: pd.DataFrame, name: str) -> list[Row]:
    """Return a heading, and a row for each period of an index. All are rounded alike, so that they line up."""
    table, name = in_round_units(table, name)
    errors = table["se"][np.isfinite(table["se"]) & (table["se"] > 0)]
    se, is_surveyed = 10 * errors.median(), timeline.is_surveyed(table.index)
    rows: list[Row] = [(timeline.periods.noun.capitalize(), name, "SE", "95% lower", "95% upper", "")]
    for (label, values), surveyed in zip(table.iloc[:, :4].iterrows(), is_surveyed, strict=True):
        cells = figures(se, *values) if np.isfinite(values).all() else [*figures(se, values.iloc[0]), "unknown", "", ""]
        rows.append((str(label), *cells, "" if surveyed else "no survey"))
    return [row[:-1] if is_surveyed.all() else row for row in rows]


def trend_in_words(timeline: Timeline, table: pd.DataFrame, level: float = 0.95) -> str:
    """Put a table of `Fit.trend` into sentences."""
    subject = index_name(timeline.surface, None).partition(" (")[0].lower()
    subject = f"the {subject}" if subject.startswith(("share", "relative total")) else subject
    change, ratio = (table.loc[name, ["estimate", "lower", "upper"]].astype(float) for name in ("change", "ratio"))
    start, end, interval = table["start"].iloc[0], table["end"].iloc[0], f"{100 * level:g}% interval"
    start = f"periods {start}" if timeline.periods.unit is None else start
    if not np.isfinite([*change, *ratio]).all():
        return f"The data do not tell how {subject} changed between {start} and {end}."
    sign = 1 if ratio["lower"] > 1 else -1 if ratio["upper"] < 1 else 0

    def amount(shares: pd.Series, per: str) -> str:
        values = (sign or 1) * shares.to_numpy()
        estimate, lower, upper = (_percent(each, is_signed=not sign) for each in (values[0], *sorted(values[1:])))
        return f"{estimate}{per} ({interval} {lower} to {upper})"

    verb = {1: "rose by", -1: "fell by", 0: "showed no clear change:"}[sign]
    text = f"Between {start} and {end}, {subject} {verb} {amount(ratio - 1, '')}"
    if np.isclose(ratio["estimate"] - 1, change["estimate"], rtol=1e-9, atol=0):  # The two are one period apart.
        return f"{text}."
    return f"{text}, or on average {amount(change, f' a {timeline.periods.noun}')}."


def trend_with_caveat(timeline: Timeline, table: pd.DataFrame, level: float = 0.95) -> str:
    return f"{trend_in_words(timeline, table, level)} {ends_caveat(timeline)}"


def ends_caveat(timeline: Timeline) -> str:
    text = f"This compares those two {timeline.periods.noun}s, and is not a line through all of them."
    doubt = doubt_of_shares(timeline.surface)
    return text if doubt is None else f"{text} {doubt[0].upper()}{doubt[1:]}"


def _percent(share: float, is_signed: bool) -> str:
    sign = "+" * is_signed
    return f"{share:{sign},.0%}" if abs(share) >= 0.0995 else f"{100 * share:{sign}.2g}%"


def why_no_trend(timeline: Timeline) -> str | None:
    """Return a sentence that says why there is no trend, if there is none."""
    if timeline.why_unchanging is not None:
        remedy = "" if len(timeline.surveyed) < 2 else " To see one, add C(period) or period to the formula."
        return f"There is no trend, since {timeline.why_unchanging}{remedy}"
    return None if timeline.why_no_index is None else f"There is no index or trend, since {timeline.why_no_index}"
