"""The variables of a NetCDF file, classic or NetCDF-4, in all its groups. Their numbers are read as they are needed."""

import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .cf import Contents
from .open_files import opened
from .rasters import Stamp
from .tables import existing
from .variables import Attributes, Group, Index, Variable

if TYPE_CHECKING:
    import netCDF4

NETCDF_SUFFIXES = frozenset({".nc", ".nc4", ".cdf", ".netcdf"})
_LIBRARY_LOCK = threading.RLock()
"""The NetCDF library is not safe to call from two threads."""


@contextmanager
def _opened(path: Path) -> Iterator["netCDF4.Dataset"]:
    import netCDF4

    try:
        with _LIBRARY_LOCK, netCDF4.Dataset(path) as file:
            yield file
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot read '{path}' as NetCDF: {error}") from error


@dataclass(frozen=True)
class _Stored:
    stamp: Stamp
    path: str

    def __call__(self, index: Index) -> Array:
        with opened(self.stamp.unchanged_path(), _opened) as file:
            variable = file[self.path]
            variable.set_auto_maskandscale(False)
            try:
                return np.asarray(variable[index])
            except (OSError, RuntimeError) as error:
                raise InputError(f"cannot read '{self.stamp.path}' as NetCDF: {error}") from error


def netcdf_contents(path: str | os.PathLike[str]) -> Contents:
    """Returns a file's variables by name. One whose name recurs in another group is called `group_name`."""
    stamp = Stamp.of(existing(path).resolve())
    variables: dict[PurePosixPath, Variable] = {}
    attrs: dict[PurePosixPath, Attributes] = {}
    dimension_groups: dict[PurePosixPath, set[PurePosixPath]] = {}
    with _opened(stamp.path) as file:
        for group in _groups(file):
            attrs[PurePosixPath(group.path)] = _attributes(group)
            for name, each in group.variables.items():
                place, sizes = PurePosixPath(group.path, name), dict(zip(each.dimensions, each.shape, strict=True))
                dtype = each.dtype if isinstance(each.dtype, np.dtype) else np.dtype(object)
                read: Callable[[Index], Array] = _Stored(stamp, str(place))
                # Axes are consulted several times, and opening a file of many variables is slow.
                if each.dimensions == (name,) and dtype.kind in "iuf":
                    each.set_auto_maskandscale(False)
                    read = np.asarray(each[:]).__getitem__
                variables[place] = Variable(name, sizes, dtype, _attributes(each), read, is_in_file=True)
                dimension_groups[place] = {PurePosixPath(dimension.group().path) for dimension in each.get_dims()}

    def seen_from(group: PurePosixPath) -> Group:
        """Returns the variables and attributes that a group can refer to (CF conventions, 2.7).

        A name means the nearest variable towards the root, or else one elsewhere that shares dimensions.
        """
        lineage = [*reversed(group.parents), group]
        visible = [place for place in variables if dimension_groups[place] and dimension_groups[place] <= set(lineage)]
        visible += [place for ancestor in lineage for place in variables if place.parent == ancestor]
        named = {place.name: variables[place] for place in visible}
        # Only scalars, such as grid mappings, can be borrowed by their path from a group with dimensions of its own.
        paths = {str(place): variables[place] for place in referred if not variables[place].sizes or place in visible}
        inherited = {key: value for ancestor in lineage for key, value in attrs[ancestor].items()}
        return Group(named | paths, inherited)

    referred = variables.keys() & {
        PurePosixPath(word.rstrip(":"))
        for each in variables.values()
        for key in ("grid_mapping", "coordinates", "bounds")
        for word in each.reference(key).split()
    }
    groups, uses = {group: seen_from(group) for group in attrs}, Counter(place.name for place in variables)
    return {
        place.name if uses[place.name] == 1 else "_".join(place.parts[1:]): (variable, groups[place.parent])
        for place, variable in variables.items()
    }


def _groups(group: "netCDF4.Dataset") -> Iterator["netCDF4.Dataset"]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def _attributes(holder: "netCDF4.Dataset | netCDF4.Variable[np.generic]") -> Attributes:
    return {key: holder.getncattr(key) for key in holder.ncattrs()}
