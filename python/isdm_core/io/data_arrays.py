"""The variables of an xarray `Dataset` or `DataArray`, whether or not xarray has decoded them."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError
from .cf import Contents
from .coordinates import axes_of
from .grid_mappings import describes_crs
from .names import match
from .netcdf import NETCDF_SUFFIXES, netcdf_contents
from .packing import coordinates_in
from .variables import Group, Index, Variable, numbers_of

if TYPE_CHECKING:
    import xarray as xr


def dataset_contents(dataset: "xr.Dataset") -> Contents:
    variables = {str(name): _variable(str(name), each) for name, each in dataset.variables.items()}
    group = Group(variables, {**dataset.attrs, "coordinates": " ".join(map(str, dataset.coords))})
    return {name: (variable, group) for name, variable in variables.items()}


def array_contents(array: "xr.DataArray", name: str, dataset: "xr.Dataset | None" = None) -> tuple[Variable, Group]:
    """Returns an array as a variable, and the group of its coordinates and of any `dataset` that it belongs to.

    Of several bands, the one called `name` is taken.
    """
    array = _as_numbers(_one_band(array, name))
    # Steps in time are read later, so they are copied against edits. Copying leaves a lazy array in its file.
    held = array.variable.copy(deep=True) if sum(size > 1 for size in array.shape) > 2 else array.variable
    variable = _variable(str(array.name or name), held)
    beside = {} if dataset is None else {key: each for key, each in dataset.variables.items() if key != array.name}
    beside |= {key: each.variable for key, each in array.coords.items()}
    variables = {str(key): _variable(str(key), each) for key, each in beside.items()}
    group = Group(variables, {} if dataset is None else dataset.attrs)
    return variable, _with_file_metadata(variable, group)


@dataclass(frozen=True, eq=False)
class _Held:
    variable: "xr.Variable"

    def __call__(self, index: Index) -> Array:
        return np.asarray(self.variable[index].values)


def _variable(name: str, held: "xr.Variable") -> Variable:
    if isinstance(held.dtype, pd.DatetimeTZDtype) and held.ndim == 1:  # xarray would give the dates in UTC.
        local = held.to_index().tz_localize(None).to_numpy()
        return Variable(name, {str(held.dims[0]): len(local)}, local.dtype, held.attrs, local.__getitem__)
    sizes = {str(dimension): size for dimension, size in held.sizes.items()}
    dtype = held.dtype if isinstance(held.dtype, np.dtype) else np.dtype(object)
    return Variable(name, sizes, dtype, held.attrs, _Held(held), held.encoding)


def _one_band(array: "xr.DataArray", name: str) -> "xr.DataArray":
    """Returns the band called `name`, or the only band, with its scale, offset and nodata as attributes.

    rioxarray stacks a file's bands along `band`, and lists those values for all of them in attributes. The array comes
    back unchanged if no one band can be chosen.
    """
    if "band" not in array.coords:
        return array
    bands, described = np.ravel(array["band"].values), array.attrs.get("long_name")
    labels = [str(band) for band in bands]
    if isinstance(described, tuple | list) and bands.dtype.kind in "iu" and bands.max(initial=0) <= len(described):
        labels = [described[band - 1] for band in bands]
    if len(bands) > 1 and "band" in array.dims and (found := match(name, filter(None, labels), "bands")) is not None:
        array, bands = array.isel(band=labels.index(found)), bands[[labels.index(found)]]
    if len(bands) != 1:
        return array

    array = array.copy(deep=False)
    for listed, key in (("scales", "scale_factor"), ("offsets", "add_offset"), ("nodatavals", "nodatavals")):
        values = numbers_of(array.attrs.get(listed))
        if len(values) and (key == listed or key not in {**array.attrs, **array.encoding}):
            is_numbered = bands.dtype.kind in "iu" and 1 <= bands[0] <= len(values)
            array.attrs[key] = values[bands[0] - 1] if is_numbered else np.unique(values)
    return array


def _as_numbers(array: "xr.DataArray") -> "xr.DataArray":
    """Returns the array as numbers where it can. xarray may have decoded a number of days as a duration."""
    if array.dtype.kind == "m" and "units" in array.encoding:
        return array.copy(data=array.values / pd.Timedelta(f"1 {array.encoding['units']}").to_timedelta64())
    if array.dtype.kind in "mM":
        raise InputError("the array holds dates or durations. Convert them to numbers, such as days.")
    if array.dtype.kind in "OUS":
        with suppress(TypeError, ValueError):
            return array.astype(float)
    return array


def _with_file_metadata(variable: Variable, group: Group) -> Group:
    """Returns the group with the grid mapping, cell bounds and global attributes of the array's source file.

    xarray leaves them behind when one array is taken from a `Dataset`. They are used only if the array's coordinates
    are still among the file's.
    """
    if not (pairs := axes_of(variable, group)):
        return group
    axes = pairs[0][:2]
    source = Path(str(variable.encoding.get("source") or axes[0].encoding.get("source") or ""))
    if source.suffix.lower() not in NETCDF_SUFFIXES or "rasterio_dtype" in variable.encoding or not source.is_file():
        return group
    try:
        contents = netcdf_contents(source)
    except InputError:
        return group
    if variable.name not in contents:
        return group
    original, restored = contents[variable.name][1], {}
    for axis in axes:
        in_file = original.find(axis.name)
        if in_file is None or len(in_file.sizes) != 1 or in_file.text("units") != axis.text("units"):
            return group
        known = pd.Index(coordinates_in(in_file))
        if not known.is_unique or ((positions := known.get_indexer(coordinates_in(axis))) < 0).any():
            return group
        bounds = original.find(axis.reference("bounds"))
        if bounds is not None and list(bounds.sizes.items()) == [*in_file.sizes.items(), (list(bounds.sizes)[-1], 2)]:
            ends = coordinates_in(bounds)[positions]
            sizes = dict(zip([*axis.sizes, "ends"], ends.shape, strict=True))
            restored[bounds.name] = Variable(bounds.name, sizes, ends.dtype, {}, ends.__getitem__)
    scalars = {name: each for name, each in original.variables.items() if set(each.sizes.values()) <= {1}}
    # A CRS that was given to the array since it was read wins over the file's.
    if variable.text("crs") != contents[variable.name][0].text("crs") or any(
        describes_crs(each.attrs) for each in group.variables.values() if not each.sizes
    ):
        scalars = {}
    return Group(scalars | restored | group.variables, {**original.attrs, **group.attrs})
