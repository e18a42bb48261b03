"""Finding the random effects `(1 | g)` and the smooths `s(x)` in a formula's text, which formulaic does not know."""

import ast
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ..errors import InputError, is_number, suggestion

USUAL_BASIS_SIZE, MOST_BASIS_SIZE = 10, 100
LEAST_BASIS_SIZE = 4
"""A cubic spline has at least this many B-splines."""
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_SMOOTH_ARGUMENTS = ("k", "bs", "by", "period")


@dataclass(frozen=True)
class GroupTerm:
    """Random effects for each level of a grouping. If there are several, they are correlated."""

    grouping: tuple[str, ...]
    """A level is a combination of these covariates' values."""
    slopes: tuple[str | None, ...]
    """Each effect multiplies this expression, or with `None` is an intercept."""

    @property
    def label(self) -> str:
        """Give the term as it is usually written."""
        sides = ["1" if slope is None else slope for slope in self.slopes]
        return f"({'0 + ' * (None not in self.slopes)}{' + '.join(sides)} | {':'.join(self.grouping)})"

    def label_of(self, *slopes: str | None) -> str:
        """Return what parameters' names call some of its effects, such as `g` or `x | g`."""
        named = ", ".join(slope for slope in slopes if slope is not None)
        return f"{named} | " * bool(named) + ":".join(self.grouping)


@dataclass(frozen=True)
class SmoothTerm:
    """A penalised spline of an expression, with `k` basis functions."""

    expression: str
    k: int | None
    is_cyclic: bool
    by: str | None
    """There is a curve for each class of this covariate."""
    period: float | None
    """A cyclic curve repeats after this length, if it is given."""
    label: str


def split_terms(text: str) -> tuple[str, list[GroupTerm], list[SmoothTerm]]:
    """Return a formula's fixed part as text, its random effects and its smooths."""
    response, tilde, terms = text.partition("~") if "~" in _outline(text) else ("", "~", text)
    kept, groups, smooths = [], list[GroupTerm](), list[SmoothTerm]()
    for sign, term in _signed(terms):
        outline = _outline(term)
        is_group = re.fullmatch(r"\( *\)", outline) and "|" in _outline(term[1:-1])
        is_smooth = re.fullmatch(r"s *\( *\)", outline)
        if sign == "-" and (is_group or is_smooth):
            raise InputError(f"'{term}' cannot be subtracted. Leave it out.")
        if is_group:
            groups += _group_terms(term)
        elif is_smooth:
            smooths.append(_smooth_term(term))
        else:
            _refuse_nested(term)
            kept.append(f"{sign} {term}")
    # Where one covariate has several smooths, each that has classes is named for them.
    repeated = {label for label, count in Counter(each.label for each in smooths).items() if count > 1}
    smooths = [
        replace(each, label=f"{each.label}:{each.by}") if each.by and each.label in repeated else each
        for each in smooths
    ]
    labels = [term.label_of(slope) for term in groups for slope in term.slopes] + [each.label for each in smooths]
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"it has the effect '{twice[0]}' twice. Leave one out.")
    return (" ".join([response, tilde, "1", *kept]) if labels else text), groups, smooths


def _masked(text: str) -> str:
    """Return the text with all that is in quotes or backticks replaced by underscores."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _outline(text: str) -> str:
    """Return `_masked` text with all that is within brackets replaced by spaces."""
    depth, characters = 0, []
    for character in _masked(text):
        depth -= character in ")]}"
        characters.append(" " if depth > 0 or character.isspace() else character)
        depth += character in "([{"
    return "".join(characters)


def _split(text: str, separator: str) -> list[str]:
    """Split text wherever the regular expression matches outside brackets and quotes."""
    found = list(re.finditer(separator, _outline(text)))
    starts, ends = [0, *(each.end() for each in found)], [*(each.start() for each in found), len(text)]
    return [text[start:end].strip() for start, end in zip(starts, ends, strict=True)]


def _signed(text: str) -> Iterator[tuple[str, str]]:
    """Yield each term of a sum, with its sign. Only a sign at the start may have no term before it."""
    signs = ["+", *re.findall("[+-]", _outline(text))]
    for position, (sign, term) in enumerate(zip(signs, _split(text, "[+-]"), strict=True)):
        if term or position:
            yield sign, term


def _refuse_nested(term: str) -> None:
    """Refuse a smooth or a random effect that is part of a larger term."""
    if re.search(r"(?<![\w.])s *\(", _masked(term)):
        raise InputError(f"s() must be a term by itself, not part of '{term}'. For a curve by class, use s(x, by=g).")
    if "|" in _outline(term) or re.search(r"(?<![\w(])\( *[01][^()]*\|", _masked(term)):
        raise InputError(f"a random effect must be a term by itself, in brackets, like (1 | g), and not '{term}'.")


def _name(text: str, term: str) -> str:
    """Return the covariate that stands, alone, where a grouping or a class is expected."""
    text = re.sub(r"^C\((.*)\)$", r"\1", text.strip()).strip()
    if not re.fullmatch(r"`[^`]+`|[^\W\d][\w.]*", text):
        raise InputError(
            f"'{term}' needs the name of a covariate where it has '{text}'. Put a name with spaces in backticks."
        )
    return text.strip("`")


def _group_terms(term: str) -> list[GroupTerm]:
    """Read a term as lme4 does: `a/b` is `a` and `a:b`, and `||` makes the effects independent."""
    if len(sides := _split(term[1:-1], r"\|\|?")) != 2 or not all(sides):
        raise InputError(f"write '{term}' like (1 | g) or (0 + x | g).")
    has_intercept, slopes = True, list[str | None]()
    for sign, each in _signed(sides[0]):
        if each in ("0", "1"):
            has_intercept = (each == "1") == (sign == "+")
        elif sign == "-" or not each:
            raise InputError(f"write '{term}' like (1 | g) or (0 + x | g).")
        else:
            _refuse_nested(each)
            slopes.append(each)
    if not (slopes := [None, *slopes] if has_intercept else slopes):
        raise InputError(f"'{term}' has neither an intercept nor a slope.")
    sets = [(slope,) for slope in slopes] if "||" in _outline(term[1:-1]) else [tuple(slopes)]
    terms, grouping = [], tuple[str, ...]()
    for nested in _split(sides[1], "/"):
        grouping = tuple(dict.fromkeys([*grouping, *(_name(each, term) for each in _split(nested, ":"))]))
        terms += [GroupTerm(grouping, each) for each in sets]
    return terms


def _smooth_term(term: str) -> SmoothTerm:
    expression, *arguments = _split(term[term.index("(") + 1 : -1], ",")
    given: dict[str, str] = {}
    for name, *value in (_split(each, "=") for each in arguments):
        if len(value) != 1:
            raise InputError(f"'{term}' may smooth only one covariate. For a surface in space, use a field.")
        if name not in _SMOOTH_ARGUMENTS or name in given:
            raise InputError(f"s() has no argument '{name}', or has it twice. {suggestion(name, _SMOOTH_ARGUMENTS)}")
        given[name] = value[0]
    if not expression or len(_split(expression, "=")) > 1:
        raise InputError(f"'{term}' must start with the covariate to smooth, as in s(depth).")
    _refuse_nested(expression)
    k, basis, period = (_literal(given.get(name, "None"), term) for name in ("k", "bs", "period"))
    if k is not None and (not isinstance(k, int) or not LEAST_BASIS_SIZE <= k <= MOST_BASIS_SIZE):
        raise InputError(f"k in '{term}' must be a whole number from {LEAST_BASIS_SIZE} to {MOST_BASIS_SIZE}.")
    if basis not in (None, "ps", "cc"):
        raise InputError(f"bs in '{term}' must be \"cc\", for a cyclic curve, or else be left out.")
    by = _name(given["by"], term) if "by" in given else None
    label = f"s({expression.strip('`') if re.fullmatch('`[^`]+`', expression) else expression})"
    return SmoothTerm(expression, k, basis == "cc", by, _period(period, basis == "cc", term), label)


def _literal(text: str, term: str) -> object:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        raise InputError(f"the settings in '{term}' must be plain values, with text in quotes, not {text}.") from None


def _period(given: Any, is_cyclic: bool, term: str) -> float | None:
    if given is not None and not (is_cyclic and is_number(given) and given > 0):
        raise InputError(f"period in '{term}' goes with bs=\"cc\", and is the length of the cycle, such as 24.")
    return None if given is None else float(given)
