"""Finds which variables are the x and y of another, and which are data (CF conventions, chapters 4 and 5)."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

from ..errors import InputError, quoted
from .grid_mappings import describes_crs, metres_in, transform_in
from .names import folded
from .tables import LATITUDES, LONGITUDES
from .variables import Group, Variable

Direction = Literal["x", "y"]
Kind = Literal["geographic", "rotated", "plain"]


class Role(NamedTuple):
    direction: Direction
    kind: Kind


class Pair(NamedTuple):
    x: Variable
    y: Variable
    kind: Kind


_NAMES = {
    Role("x", "geographic"): "|".join([*LONGITUDES, r"(nav|x|t|u|geo)long?|lon(gitude)?(s|\d+|rho|psi|u|v|t)"]),
    Role("y", "geographic"): "|".join([*LATITUDES, r"(nav|x|t|u|geo)lat|lat(itude)?(s|\d+|rho|psi|u|v|t)"]),
    Role("x", "rotated"): "rlon|gridlongitude",
    Role("y", "rotated"): "rlat|gridlatitude",
    Role("x", "plain"): "x|xc|xdim|eastings?|projectionx(angular)?coordinate",
    Role("y", "plain"): "y|yc|ydim|northings?|projectiony(angular)?coordinate",
}
_UNITS = {Role("x", "geographic"): "degrees?e(ast)?", Role("y", "geographic"): "degrees?n(orth)?"}
_AXES = {"x": Role("x", "plain"), "y": Role("y", "plain")}


def role_of(variable: Variable) -> Role | None:
    """Returns the direction and kind that a variable would have as a coordinate. Its attributes outrank its name."""
    texts = map(variable.text, ("standard_name", "units", "axis"))
    return _role(variable.name, *texts, variable.text("long_name") if len(variable.sizes) == 1 else "")


@lru_cache(maxsize=4096)
def _role(name: str, standard_name: str, units: str, axis: str, long_name: str) -> Role | None:
    clues = [
        _matching(_NAMES, standard_name),
        _matching(_UNITS, units),
        _AXES.get(axis.lower()),
        _matching(_NAMES, name),
        _matching(_NAMES, long_name),
    ]
    if (first := next(filter(None, clues), None)) is None:
        return None
    kinds = {clue.kind for clue in clues if clue and clue.direction == first.direction}
    if metres_in(units) is not None or clues[0] == (first.direction, "plain"):
        return Role(first.direction, "plain")
    return Role(
        first.direction, "rotated" if "rotated" in kinds else "geographic" if "geographic" in kinds else "plain"
    )


def axes_of(variable: Variable, group: Group) -> list[Pair]:
    """Returns the pairs of one-dimensional coordinates along two of a variable's dimensions.

    Coordinates that are named after their dimension come first.
    """
    along = [each for each in _coordinates(variable, group) if len(each.sizes) == 1]
    along.sort(key=lambda each: each.name not in each.sizes)
    pairs = [pair for pair in _pairs(along) if pair.x.sizes.keys() != pair.y.sizes.keys()]
    # Only the dimensions' own coordinates may differ in kind, as `x` beside `lat` does.
    return [p for p in pairs if _kind(p.x) == _kind(p.y) or (p.x.name in p.x.sizes and p.y.name in p.y.sizes)]


def positions_of(variable: Variable, group: Group, kind: Kind) -> Pair | None:
    """Returns the pair of two-dimensional coordinates of this kind that places each cell, if there is one."""
    planes = [each for each in _coordinates(variable, group) if len(each.sizes) >= 2 and _kind(each) == kind]
    pairs = [pair for pair in _pairs(planes) if pair.x.sizes.keys() == pair.y.sizes.keys()]
    listed = [name.rpartition("/")[2] for name in variable.reference("coordinates").split()]
    return next((pair for pair in pairs if pair.x.name in listed and pair.y.name in listed), None) or _only(pairs)


def mappings_of(variable: Variable, axes: Pair | None) -> list[str]:
    """Returns the names of a variable's grid mappings.

    Of the extended form, `osgb: x y wgs84: lat lon`, it returns only those that apply to `axes`.
    """
    reference = variable.reference("grid_mapping")
    if ":" not in reference:
        return [reference] if reference else []
    listed = {name: served.split() for name, served in re.findall(r"(\S+?)\s*:(.*?)(?=\S+\s*:|$)", reference)}
    return [name for name, served in listed.items() if axes is None or not served or axes.x.name in served]


def is_layer(variable: Variable, group: Group) -> bool:
    """Returns whether a variable is data on a grid, and not a coordinate, its bounds, or a table of something else."""
    referred = {
        name.rpartition("/")[2]
        for other in group.variables.values()
        for key in ("coordinates", "bounds")
        for name in other.reference(key).split()
    }
    if len(variable.sizes) < 2 or variable.name in referred | set(str(group.attrs.get("coordinates", "")).split()):
        return False
    planes = [each for each in _coordinates(variable, group) if len(each.sizes) >= 2]
    described = [variable.attrs, group.attrs, *(each.attrs for each in group.variables.values() if not each.sizes)]
    axes = axes_of(variable, group)
    # Longitude and latitude are covariates like any other if the grid can be placed without them.
    if any(variable in pair[:2] for pair in _pairs([variable, *planes])):
        return bool(axes) and (axes[0].kind == "geographic" or any(map(describes_crs, described)))
    is_placed = dimensions_by_name(variable) is not None and any(map(transform_in, described))
    return bool(axes or _pairs(planes) or is_placed)


def dimensions_by_name(variable: Variable) -> tuple[str, str] | None:
    """Returns a variable's x and y dimensions as told by their names alone, for a grid that has no coordinates."""
    named = {role.direction: name for name in variable.sizes if (role := _matching(_NAMES, name))}
    return (named["x"], named["y"]) if len(named) == 2 else None


def _coordinates(variable: Variable, group: Group) -> list[Variable]:
    return [
        other
        for other in dict.fromkeys(group.variables.values())
        if other is not variable
        and other.dtype.kind in "iuf"
        and all(variable.sizes.get(name) == size for name, size in other.sizes.items())
        and role_of(other)
    ]


def _pairs(coordinates: list[Variable]) -> list[Pair]:
    roles = [(each, role) for each in coordinates if (role := role_of(each))]
    return [
        Pair(x, y, across.kind)
        for x, across in roles
        for y, up in roles
        if (across.direction, up.direction) == ("x", "y")
    ]


def _only(pairs: list[Pair]) -> Pair | None:
    if len(pairs) > 1:
        names = dict.fromkeys(each.name for pair in pairs for each in (pair.x, pair.y))
        raise InputError(
            f"its cells could be placed by any of {quoted(names)}. Name the two in its 'coordinates' attribute."
        )
    return pairs[0] if pairs else None


def _kind(variable: Variable) -> Kind | None:
    return role.kind if (role := role_of(variable)) else None


def _matching(patterns: dict[Role, str], text: str) -> Role | None:
    text = folded(text)
    return next((role for role, pattern in patterns.items() if re.fullmatch(pattern, text)), None)
