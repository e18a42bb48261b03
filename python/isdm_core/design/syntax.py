"""Parsing formulas. formulaic evaluates its factors as Python, so each must first pass an allow-list."""

import ast
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache

import formulaic

from ..errors import InputError, listing
from .term_syntax import GroupTerm, SmoothTerm, split_terms

STATEFUL = ("scale", "center", "poly", "bs", "cr")
FUNCTIONS = (*STATEFUL, "C", "I", "log", "sqrt", "exp")

_KEYWORDS = {
    *("center", "scale", "ddof", "degree", "raw", "df", "knots", "include_intercept"),
    *("lower_bound", "upper_bound", "extrapolation", "constraints", "levels"),
}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv, ast.BitAnd, ast.BitOr)
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)
_LONGEST, _MOST_TERMS, _LARGEST_ARGUMENT = 10_000, 2_000, 200


@dataclass(frozen=True)
class Syntax:
    text: str
    parsed: formulaic.SimpleFormula
    """This holds the terms other than random effects and smooths."""
    variables: tuple[str, ...]
    classes: frozenset[str]
    """These variables stand alone inside `C()`, or are the classes of a smooth."""
    stateful: dict[str, frozenset[str]]
    """This gives the variables of each factor that learns from data, such as `scale(x)` or a spline."""
    plain: bool
    """If this is set, every term is the intercept or one bare variable."""
    quantities: frozenset[str]
    """These variables must be numbers, since arithmetic or a transform is applied to them."""
    groups: tuple[GroupTerm, ...] = ()
    smooths: tuple[SmoothTerm, ...] = ()
    fixed: "Syntax | None" = None
    """Where there are random effects or smooths, this is the formula without them."""


def parse(text: object) -> Syntax:
    """Check a formula, and find its variables."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f'a formula must be text, such as "~ elevation" or "~ 1", not {text!r}.')
    return _parsed(text)


@lru_cache(maxsize=256)
def _parsed(text: str) -> Syntax:
    with _reading(text):
        if len(text) > _LONGEST:
            raise InputError(f"it is longer than {_LONGEST:,} characters.")
        rest, groups, smooths = split_terms(text)
        fixed = replace(_fixed(rest), text=text)
        if not groups and not smooths:
            return fixed
        inner = [_expression(each.expression) for each in smooths]
        with_lines = (each for each, term in zip(inner, smooths, strict=True) if not term.is_cyclic)
        if lines := [each.text for each in with_lines if each.parsed[0] in list(fixed.parsed)]:
            raise InputError(f"s({lines[0]}) includes a straight line. Leave out the plain term '{lines[0]}'.")
        inner += [_expression(slope) for each in groups for slope in each.slopes if slope is not None]
    classes = [each.by for each in smooths if each.by is not None]
    names = [name for each in (fixed, *inner) for name in each.variables]
    return replace(
        fixed,
        variables=tuple(dict.fromkeys([*names, *classes, *(name for each in groups for name in each.grouping)])),
        classes=fixed.classes.union(classes),
        stateful={key: value for each in (fixed, *inner) for key, value in each.stateful.items()},
        quantities=fixed.quantities.union(*(each.quantities for each in inner)),
        groups=tuple(groups),
        smooths=tuple(smooths),
        fixed=fixed,
    )


@lru_cache(maxsize=256)
def parse_expression(text: str) -> Syntax:
    """Check an expression that must give one number at each place, such as `depth` or `log(depth)`."""
    with _reading(text):
        return _expression(text)


def _expression(text: str) -> Syntax:
    syntax = _fixed(f"~ 0 + {text}")
    if len(syntax.parsed) != 1 or not syntax.variables or re.search(r"\b(C|poly|bs|cr)\(", text):
        raise InputError(f"'{text}' must be one covariate, or one number worked out from some, such as log(depth).")
    bare = (factor.expr for factor in syntax.parsed[0].factors if factor.eval_method.value == "lookup")
    return replace(syntax, text=text, quantities=syntax.quantities.union(bare))


@contextmanager
def _reading(text: str) -> Iterator[None]:
    """Put any failure down to the formula with this text."""
    try:
        yield
    except InputError as error:
        raise InputError(f"the formula {text[:200]!r} cannot be used: {error}") from None
    except Exception as error:  # the parser's own kinds, SyntaxError, and RecursionError for deep nesting
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(f'the formula {text[:200]!r} cannot be read: {reason} Write it like "~ a + log(b)".') from None


def _fixed(text: str) -> Syntax:
    """Check a formula that has neither random effects nor smooths."""
    _size(formulaic.parser.DefaultFormulaParser().get_ast(text))
    parsed = formulaic.Formula(text)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError("it must have one part, and nothing before the ~: each source names its own response.")
    variables: list[str] = []
    classes: set[str] = set()
    quantities: set[str] = set()
    stateful = {}
    for factor in (factor for term in parsed for factor in term.factors):
        if factor.eval_method.value == "lookup":
            variables.append(factor.expr)
        elif factor.eval_method.value == "python":
            checked = _Factor(factor.expr)
            variables += checked.variables
            classes |= checked.classes
            quantities |= checked.quantities
            if checked.stateful:
                stateful[factor.expr] = frozenset(checked.variables)
    plain = all(str(term) == "1" or [f.eval_method.value for f in term.factors] == ["lookup"] for term in parsed)
    names = tuple(dict.fromkeys(variables))
    return Syntax(text, parsed, names, frozenset(classes), stateful, plain, frozenset(quantities))


def _size(node: formulaic.parser.types.ASTNode | formulaic.parser.types.Token) -> float:
    """Return an upper bound on the number of terms that a node of the formula's tree expands to."""
    if not hasattr(node, "args"):
        return 1
    sizes, symbol = [_size(each) for each in node.args], node.operator.symbol
    if symbol in ("**", "^"):
        power = float(str(node.args[1])) if str(node.args[1]).isdecimal() else math.inf
        size = sizes[0] ** power if power <= 20 else math.inf
    else:
        size = math.prod(sizes) if symbol == ":" else sum(sizes) + (symbol == "*") * math.prod(sizes)
    if size > _MOST_TERMS:
        raise InputError(f"it expands to more than {_MOST_TERMS:,} terms.")
    return size


class _Factor:
    """One factor of a formula, checked against the allow-list, with the variables that it uses."""

    def __init__(self, expression: str) -> None:
        self.variables: list[str] = []
        self.classes: set[str] = set()
        self.quantities: set[str] = set()
        self.stateful = False
        self._quoted: dict[str, str] = {}
        if re.search(r"""["'][^"']*`|\\""", expression):
            raise InputError("a backslash, or a backtick after a quotation mark, is not allowed within a term.")
        self._value(ast.parse(re.sub("`([^`]*)`", self._alias, expression).strip(), mode="eval").body)
        if not self.variables:
            raise InputError(f"'{expression}' uses no covariate.")

    def _alias(self, match: re.Match[str]) -> str:
        alias = f"__quoted{len(self._quoted)}"
        self._quoted[alias] = match[1]
        return f" {alias} "

    def _number(self, node: ast.expr) -> bool:
        """Check an expression that must be numeric, and say whether it involves a variable."""
        varies = self._value(node)
        if isinstance(node, ast.Name):
            self.quantities.add(self.variables[-1])
        return varies

    def _value(self, node: ast.expr) -> bool:
        """Check an expression, and say whether it involves a variable."""
        match node:
            case ast.Name(name) if name in self._quoted or not name.startswith("__"):
                self.variables.append(self._quoted.get(name, name))
                return True
            case ast.Constant(int() | float()):
                return False
            case ast.UnaryOp(ast.UAdd() | ast.USub() | ast.Invert(), operand):
                return self._number(operand)
            case ast.BinOp(left, operator, right) if isinstance(operator, _OPERATORS):
                varies = [self._number(left), self._number(right)]
                small = all(
                    isinstance(side, ast.Constant) and abs(ast.literal_eval(side)) <= 100 for side in (left, right)
                )
                if isinstance(operator, ast.Pow) and not any(varies) and not small:
                    raise InputError(f"write '{ast.unparse(node)}' as a plain number.")
                return any(varies)
            case ast.Compare(left, [operator], [right]) if isinstance(operator, _COMPARISONS):
                sides = [side for side in (left, right) if not isinstance(side, ast.Constant)]
                return any([self._value(side) for side in sides])
            case ast.Call(ast.Name(function), [first, *others], keywords) if function in FUNCTIONS:
                for keyword in keywords:
                    if keyword.arg not in _KEYWORDS:
                        raise InputError(f"{function}() has no argument '{keyword.arg}'.")
                for other in others:
                    self._setting(function, None, other)
                for keyword in keywords:
                    self._setting(function, keyword.arg, keyword.value)
                varies_inside = self._value(first) if function in ("C", "I") else self._number(first)
                self.stateful |= function in STATEFUL
                if function == "C" and isinstance(first, ast.Name):
                    self.classes.add(self.variables[-1])
                return varies_inside
        hint = " Put a name with a dot or a space in backticks." if isinstance(node, ast.Attribute) else ""
        hint = " For a power, write **." if isinstance(getattr(node, "op", None), ast.BitXor) else hint
        raise InputError(
            f"'{ast.unparse(node)}' is not allowed. A formula may hold covariates, numbers, arithmetic and the "
            f"functions {listing(FUNCTIONS, 20)}, and terms like s(x) and (1 | g).{hint}"
        )

    @staticmethod
    def _setting(function: str, keyword: str | None, node: ast.expr) -> None:
        if not all(
            isinstance(part, ast.Constant | ast.List | ast.Tuple | ast.UnaryOp | ast.USub | ast.Load)
            for part in ast.walk(node)
        ):
            raise InputError(
                f"'{ast.unparse(node)}' is not allowed: the settings of {function}() must be plain values."
            )
        value = ast.literal_eval(node)
        is_size = function in ("poly", "bs", "cr") and keyword in (None, "df", "degree")
        if is_size and isinstance(value, int | float) and value > _LARGEST_ARGUMENT:
            raise InputError(f"{function}() is limited to {_LARGEST_ARGUMENT} columns.")
