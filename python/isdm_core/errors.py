"""Errors and warnings, and the phrases that their messages share."""

import difflib
import math
import numbers
import os
import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeGuard, TypeVar

_Choice = TypeVar("_Choice")


class Cells(NamedTuple):
    """Where in a table a fault lies: in the geometry if no column is named, and in a missing column if no rows are."""

    columns: Sequence[Hashable]
    rows: Collection[Hashable] | None = None
    of: str = ""
    """These words name the table, where a source has several. They are `"formula"` for a missing covariate."""

    @property
    def missing_column(self) -> Hashable:
        return self.columns[0] if self.rows is None else None


class InputError(ValueError):
    """A fault in the data or the model. The message names the source, the rows and the remedy."""

    def __init__(self, message: str = "", cells: Cells | None = None) -> None:
        super().__init__(message)
        self.cells = cells
        """The fault lies in these cells of a table, if that is known."""
        self.subjects: tuple[str, ...] = ()
        """The message starts with these names, such as that of the source, from the outermost to the innermost."""


class InputWarning(UserWarning):
    """Data were filled in or left out, or look wrong, but the model can still be fitted."""


class FitWarning(UserWarning):
    """A doubt about a fit. `fit.check()` lists them all."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn at the user's own line, however deep the cause."""
    import inspect

    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put `subject` in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        error.args, error.subjects = (f"{subject}: {error}",), (subject, *error.subjects)
        raise
    except Exception as error:
        if type(error).__name__ != "GEOSException":  # by name, since `isdm --help` must not import Shapely
            raise
        raise InputError(f"{subject}: the geometry is too degenerate to work with ({error}). Redraw it.") from error


class Faults(list[str]):
    """Messages that are gathered, to be reported together."""

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """Record any `InputError` raised inside, and put `subject` in front of all the faults added there."""
        first = len(self)
        try:
            yield
        except InputError as error:
            self.append(str(error))
        self[first:] = [f"{subject}: {fault}" for fault in self[first:]]


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items as `a, b and c`, or as `a, b and 40 more` if there are over `most`."""
    items = list(items)
    words = [str(item) for item in items[:most]] + ([f"{len(items) - most:,} more"] if len(items) > most else [])
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def quoted(items: Iterable[object], most: int = 8) -> str:
    return listing((f"'{item}'" for item in items), most)


def rows_named(labels: Iterable[object]) -> str:
    distinct = list(dict.fromkeys(labels))
    return f"row{'s' * (len(distinct) > 1)} {listing(distinct)}"


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def nearest(word: object, choices: Iterable[_Choice]) -> _Choice | None:
    """Return the choice that `word` is most likely a slip for, if there is one."""
    known = {str(choice).casefold(): choice for choice in choices}
    return next((known[key] for key in difflib.get_close_matches(str(word).casefold(), known, n=1, cutoff=0.7)), None)


def suggestion(word: object, choices: Iterable[object]) -> str:
    """Return a sentence that offers the nearest of `choices`, or else lists them."""
    known = list(dict.fromkeys(choices))
    if (close := nearest(word, known)) is not None:
        return f"Did you mean '{close}'?"
    return f"The choices are {quoted(known, 20)}." if known else "There are none to choose from."


def require_choice(argument: str, value: object, choices: Iterable[str | None]) -> None:
    choices = list(choices)
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise InputError(f"{argument}={value!r} is not known. {suggestion(value, choices)}")


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def require_positive(argument: str, value: object) -> float:
    if not is_number(value) or value <= 0:
        raise InputError(f"{argument} must be a number above 0, not {value!r}.")
    if not 1e-12 < value < 1e12:
        raise InputError(f"{argument}={value:g} is too far from 1 to be meant. Check its unit.")
    return float(value)


def require_whole(argument: str, value: object, least: int) -> int:
    if not is_number(value) or value != int(value) or value < least:
        raise InputError(f"{argument} must be a whole number of {least} or more, not {value!r}.")
    return int(value)
