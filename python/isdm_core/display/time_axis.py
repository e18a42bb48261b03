"""Periods along the horizontal axis of a figure."""

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..space.periods import Periods

_INCHES_FOR_A_LETTER = 0.1
"""A tick's label takes about this much room for each letter, with the space beside it."""


def moments(periods: Periods, numbers: ArrayLike | None = None) -> Floats:
    """Return where values of the covariate `period` lie on the axis. By default they are the periods' own.

    Years and whole numbers stand for themselves. A shorter period is at its middle, in Matplotlib's days.
    """
    values = periods.numbers if numbers is None else np.asarray(numbers, float)
    if periods.unit == "year" or (days := periods.days) is None:
        return values
    first, after = (dates.date2num(each) for each in days)  # type: ignore[no-untyped-call]
    return np.interp(values, periods.numbers, (first + after) / 2)


def label_time(axes: Axes, periods: Periods, inches: float) -> None:
    """Give axes that are about this wide the ticks, limits and title of all the periods."""
    places, labels = moments(periods), list(map(str, periods.labels))
    is_dated = periods.unit not in (None, "year")
    step = np.ptp(places) / np.ptp(periods.numbers) if len(periods) > 1 else 1.0
    room = max(3, int(inches / (_INCHES_FOR_A_LETTER * (len(labels[-1]) + 1))))
    if np.ptp(periods.numbers) < room:
        axes.set_xticks(places, labels)
    elif is_dated:
        locator = dates.AutoDateLocator(minticks=3, maxticks=max(6, int(1.3 * inches)))  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(room, integer=True, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter("{x:.0f}")
    margin = max(0.6 * step, 0.01 * np.ptp(places))
    axes.set(xlim=(places[0] - margin, places[-1] + margin), xlabel=periods.noun.capitalize())
