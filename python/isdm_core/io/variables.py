"""The common form to which a NetCDF file, a `DataArray` and a `Dataset` are converted before they are decoded."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array

Attributes: TypeAlias = Mapping[str, Any]
Index: TypeAlias = tuple[slice | int, ...]


@dataclass(frozen=True, eq=False)
class Variable:
    """An array with named dimensions, as the CF conventions describe one."""

    name: str
    sizes: dict[str, int]
    dtype: np.dtype[np.generic]
    attrs: Attributes
    read: Callable[[Index], Array]
    """Takes an entry for each dimension, and returns the numbers without applying any of `attrs`."""
    encoding: Attributes = field(default_factory=dict)
    """The attributes that xarray has applied already, and the type that the numbers had in their file."""
    is_in_file: bool = False
    is_read_later: bool = False
    """If this is set, the numbers are read only as they are needed, even if they are not in a file."""

    def reference(self, key: str) -> str:
        """Returns an attribute that names other variables, which xarray may have moved to the encoding."""
        return str(self.attrs.get(key) or self.encoding.get(key) or "").strip()

    def text(self, key: str) -> str:
        return str(self.attrs.get(key, "")).strip()


@dataclass(frozen=True, eq=False)
class Group:
    """The variables that one variable can refer to, and the global attributes that apply to it."""

    variables: dict[str, Variable]
    attrs: Attributes

    def find(self, reference: str) -> Variable | None:
        """Returns the variable with this name or path."""
        return self.variables.get(reference) or self.variables.get(reference.rpartition("/")[2])


def numbers_of(attribute: object) -> Array:
    """Returns an attribute's numbers, flat and in their own type.

    Text is parsed, and anything else gives no numbers.
    """
    if isinstance(attribute, bytes):
        attribute = attribute.decode(errors="replace")
    if isinstance(attribute, str):
        attribute = [word.rstrip("fF") for word in re.findall(r"[^\s,{}()\[\]]+", attribute)]
    values = np.ravel(np.asarray(attribute))
    if values.dtype.kind in "iuf":
        return values
    try:
        return np.array([float(value) for value in values if value is not None])
    except (TypeError, ValueError):
        return np.empty(0)
