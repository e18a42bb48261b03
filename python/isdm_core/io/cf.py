"""The decoder for gridded variables in the CF conventions, whether they come from a NetCDF file or from xarray."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
from rasterio.transform import Affine

from ..arrays import Array, Floats, Ints
from ..errors import InputError, counted, quoted, suggestion, warn
from .axes import arranged, grid_of
from .coordinates import Pair, axes_of, dimensions_by_name, is_layer, mappings_of, positions_of, role_of
from .grid_mappings import WGS84, conversion, crs_in, describes_crs, metres_in, metres_in_unit, transform_in
from .names import folded, match
from .packing import Packing, coordinates_in, packing_of
from .rasters import Raster, from_values
from .variables import Attributes, Group, Index, Variable, numbers_of

Contents: TypeAlias = dict[str, tuple[Variable, Group]]
"""The variables of a file or a `Dataset`, by the names that they would have as covariates."""

_KEEP_MAPPING = "Give the Dataset, or open the file with decode_coords='all', which keeps the mapping with each array."
_NO_UNIT = ("", "1", "none", "unknown", "unitless", "na", "n/a")


def layers_in(contents: Contents) -> list[str]:
    """Returns the names of the variables that are data on a grid."""
    if names := [name for name, (variable, group) in contents.items() if is_layer(variable, group)]:
        return names
    raise InputError(
        f"none of its variables ({quoted(contents)}) is on a grid. A grid needs x and y, or lon and lat, with "
        "coordinates."
    )


def choose(contents: Contents, name: str) -> tuple[Variable, Group]:
    """Returns the variable called `name`, or else the only one on a grid."""
    planes = [each for each, (variable, _) in contents.items() if len(variable.sizes) >= 2]
    if (chosen := match(name, planes, "variables")) is not None:
        return contents[chosen]
    layers = layers_in(contents)
    layers = [each for each in layers if role_of(contents[each][0]) is None] or layers
    # rioxarray and GDAL number a file's bands, and keep each one's description as its long name.
    described = [each for each in layers if folded(contents[each][0].text("long_name")) == folded(name)]
    layers = described if len(described) == 1 else layers
    if len(layers) > 1:
        raise InputError(
            f"there are several variables, and none is called '{name}'. Name the covariate as the one to use. "
            + suggestion(name, layers)
        )
    return contents[layers[0]]


def decode(variable: Variable, group: Group, name: str) -> Raster | gpd.GeoDataFrame:
    """Returns a variable as a raster. A curvilinear grid comes as points, with the values in the column `name`."""
    if variable.dtype.kind not in "biuf":
        raise InputError("the array is not numeric. Code its classes as numbers and list it in categorical.")
    pairs = axes_of(variable, group)
    axes = pairs[0] if pairs else None
    try:
        crs, fault = _crs_of(variable, group, axes), None
    except InputError as error:
        crs, fault = None, error

    # Without both axes and their CRS, the cells are placed by longitude and latitude, or by an affine transform.
    if crs is None or axes is None:
        if geographic := next((pair for pair in pairs if pair.kind == "geographic"), None):
            if fault is None or geographic is not axes or _are_degrees(geographic):
                return _on_axes(variable, group, geographic, WGS84)
        elif axes is None and fault is None and (transformed := _on_transform(variable, group, crs)) is not None:
            return transformed
        elif (axes is None or fault or not _are_usable_without_crs(variable, group, axes)) and (
            positions := positions_of(variable, group, "geographic")
        ):
            return _on_positions(variable, positions, name)
    if fault is not None:
        raise fault
    if axes is None:
        raise InputError(
            f"the array has the dimensions {quoted(variable.sizes)}. It needs x and y, or lon and lat, with "
            "coordinates."
        )
    if axes.kind == "rotated" and not (crs is not None and crs.is_derived):
        raise InputError(f"its axes are about a rotated pole, but no grid mapping says where that is. {_KEEP_MAPPING}")
    if crs is None:
        _warn_of_lost_mapping(variable, group, axes)
    return _on_axes(variable, group, axes, crs)


@dataclass(frozen=True, eq=False)
class _Window:
    """Reads a variable's values by rows and columns. `rows` and `columns` index the stored array, with -1 for a gap."""

    read: Callable[[Index], Array]
    dimensions: tuple[str, ...]
    x: str
    y: str
    rows: Ints
    columns: Ints
    packing: Packing

    def __call__(self, rows: slice, columns: slice) -> Floats:
        down, across = self.rows[rows], self.columns[columns]
        if not (down >= 0).any() or not (across >= 0).any():
            return np.full((len(down), len(across)), np.nan)
        spans = [slice(int(wanted[wanted >= 0].min()), int(wanted.max()) + 1) for wanted in (down, across)]
        values = self.packing(self.stored(*spans))
        for axis, (wanted, span) in enumerate(zip((down, across), spans, strict=True)):
            if not np.array_equal(wanted, np.arange(span.start, span.stop)):
                values = values.take((wanted - span.start).clip(0), axis)
                np.moveaxis(values, axis, 0)[wanted < 0] = np.nan
        return values

    def stored(self, rows: slice, columns: slice) -> Array:
        numbers = self.read(tuple({self.y: rows, self.x: columns}.get(name, 0) for name in self.dimensions))
        return numbers if self.dimensions.index(self.y) < self.dimensions.index(self.x) else numbers.T


def _window(variable: Variable, x: str, y: str, rows: Ints | None = None, columns: Ints | None = None) -> _Window:
    for dimension, size in variable.sizes.items():
        if size != 1 and dimension not in (x, y):
            raise InputError(
                f"'{variable.name}' has {size} steps of '{dimension}' among its dimensions. Choose or average them "
                "with xarray, and give the result. If they are times, give them a coordinate called 'time' or 'year'."
            )
    rows = np.arange(variable.sizes[y]) if rows is None else rows
    columns = np.arange(variable.sizes[x]) if columns is None else columns
    window = _Window(variable.read, tuple(variable.sizes), x, y, rows, columns, Packing())
    some_rows = slice(None, None, max(1, variable.sizes[y] // 16))
    return replace(window, packing=packing_of(variable, lambda: window.stored(some_rows, slice(None))))


def _raster(variable: Variable, window: _Window, transform: Affine, crs: pyproj.CRS | None) -> Raster:
    """Returns a raster that reads a file on demand, or that copies an array so that later edits do not reach it."""
    if variable.is_in_file or variable.is_read_later:
        return Raster((len(window.rows), len(window.columns)), transform, crs, window)
    return from_values(window(slice(None), slice(None)), transform, crs)


def reading_from(raster: Raster, read: Callable[[Index], Array]) -> Raster:
    """Returns a decoded raster that is read on demand, with the numbers of another step of its variable."""
    assert isinstance(raster.window, _Window)
    return replace(raster, window=replace(raster.window, read=read))


def _georeferencing_attributes(variable: Variable, group: Group, axes: Pair | None) -> list[Attributes]:
    """Returns the sets of attributes that may hold a variable's CRS and transform, with the most specific first."""
    named = [found for name in mappings_of(variable, axes) if (found := group.find(name))]
    usual = [found for name in ("spatial_ref", "crs") if (found := group.find(name)) and len(found.sizes) < 2]
    others = [each for each in dict.fromkeys(group.variables.values()) if not each.sizes and describes_crs(each.attrs)]
    if named or len(others) > 1:
        others = []
    # Some files copy the mapping's name to their variables, without the parameters.
    of_variable = {key: value for key, value in variable.attrs.items() if key != "grid_mapping_name"}
    return [*(each.attrs for each in named), of_variable, *(each.attrs for each in usual + others), group.attrs]


def _crs_of(variable: Variable, group: Group, axes: Pair | None) -> pyproj.CRS | None:
    metres = None if axes is None else metres_in(axes.x.text("units"))
    crs, faults = None, []
    for attrs in _georeferencing_attributes(variable, group, axes):
        try:
            crs = crs_in(attrs, metres)
        except InputError as error:
            faults.append(error)
        if crs is not None:
            break
    # A geographic CRS elsewhere in the file does not stand in for a projection that could not be read.
    if faults and (crs is None or crs.is_geographic):
        raise faults[0]
    if crs is None or axes is None:
        return crs
    if crs.is_geographic and metres is not None and not _are_degrees(axes):
        raise InputError(
            f"its axes are in '{axes.x.text('units')}', but its CRS, {crs.name}, is in degrees. Give it the CRS of "
            "its projection."
        )
    # A regridded file may keep the mapping of the grid that it came from.
    if axes.kind == "geographic" and _are_degrees(axes):
        is_rotated = crs.is_geographic and crs.is_derived
        if crs.is_projected or (is_rotated and axes.x.text("standard_name") == "longitude"):
            return WGS84
    return crs


def _are_usable_without_crs(variable: Variable, group: Group, axes: Pair) -> bool:
    """Returns whether axes with no CRS are coordinates: they neither number the cells nor need a lost mapping."""
    if axes.kind == "rotated" or any(group.find(name) is None for name in mappings_of(variable, axes)):
        return False
    count_cells = all((np.abs(np.diff(coordinates_in(axis))) == 1).all() for axis in (axes.x, axes.y))
    return metres_in(axes.x.text("units")) is not None or not count_cells


def _are_degrees(axes: Pair) -> bool:
    x, y = (np.abs(coordinates_in(axis)).max(initial=0) for axis in (axes.x, axes.y))
    return bool(x <= 720 and y <= 90.5)


def _stated_transform(variable: Variable, group: Group, axes: Pair | None) -> Affine | None:
    return next(filter(None, map(transform_in, _georeferencing_attributes(variable, group, axes))), None)


def _warn_of_lost_mapping(variable: Variable, group: Group, axes: Pair | None) -> None:
    for name in mappings_of(variable, axes):
        if group.find(name) is None:
            warn(
                f"'{variable.name}' names the grid mapping '{name}', which is not with it, so it has no CRS of its "
                f"own. {_KEEP_MAPPING}"
            )


def _on_axes(variable: Variable, group: Group, axes: Pair, crs: pyproj.CRS | None) -> Raster:
    """Returns the raster of a variable that has a coordinate for each column and each row."""
    (x,), (y,) = axes.x.sizes, axes.y.sizes
    degrees, stated = crs is not None and crs.is_geographic, _stated_transform(variable, group, axes)
    columns, across, x_bounds = arranged(*_centres(axes.x, group, degrees), is_longitude=degrees)
    rows, down, y_bounds = arranged(*_centres(axes.y, group, degrees), is_longitude=False)
    window = _window(variable, x, y, rows, columns)
    if stated is not None and (stated.b or stated.d):
        if _is_last_row_first(stated, across, down):
            window = replace(window, rows=rows[::-1])
        return _raster(variable, window, stated, crs)

    # A stated transform goes stale when an array is cut, so it only gives the size of a lone row or column.
    if stated is not None and len(across) == 1 and x_bounds is None:
        x_bounds = across[:, None] + np.array([-0.5, 0.5]) * stated.a
    if stated is not None and len(down) == 1 and y_bounds is None:
        y_bounds = down[:, None] + np.array([-0.5, 0.5]) * stated.e
    transform, edges = grid_of(across, down, x_bounds, y_bounds, degrees=degrees)
    if len(down) == 1 and stated is not None and stated.e < 0 < transform.e:
        transform = Affine(transform.a, 0, transform.c, 0, -transform.e, transform.f + transform.e)

    metres = [None, None] if degrees else _units(variable, group, axes, crs)
    unit = metres[0] if crs is None else metres_in_unit(crs)
    # terra labels the axes of every projection as metres. Its transform, in the CRS's unit, then has the same step.
    if metres[0] == 1 and stated is not None and np.isclose(abs(stated.a), abs(transform.a), rtol=1e-3):
        metres = metres if crs is None else [None, None]
    wide, high = (1.0 if each is None or unit is None else conversion(each, unit) for each in metres)
    transform = Affine(transform.a * wide, 0, transform.c * wide, 0, transform.e * high, transform.f * high)
    return replace(_raster(variable, window, transform, crs), edges=edges, unit=unit if crs is None else None)


def _centres(axis: Variable, group: Group, degrees: bool) -> tuple[Floats, Floats | None]:
    """Returns an axis's coordinates, and its cells' bounds if it has them."""
    factor = 180 / np.pi if degrees and _is_in_radians(axis) else 1.0
    (dimension, size), bounds = *axis.sizes.items(), group.find(axis.reference("bounds"))
    if bounds is None or bounds.sizes.get(dimension) != size or sorted(bounds.sizes.values()) != sorted((size, 2)):
        return coordinates_in(axis) * factor, None
    ends = coordinates_in(bounds) * factor
    return coordinates_in(axis) * factor, ends if next(iter(bounds.sizes)) == dimension else ends.T


def _is_in_radians(axis: Variable) -> bool:
    return folded(axis.text("units")) in ("rad", "radian", "radians")


def _units(variable: Variable, group: Group, axes: Pair, crs: pyproj.CRS | None) -> list[float | None]:
    """Returns the metres in one unit of x and of y, or `None` if unknown. An axis with no unit takes the other's."""
    found = []
    for axis in (axes.x, axes.y):
        units = axis.text("units")
        metres = metres_in(units)
        if _is_in_radians(axis):
            # A geostationary satellite's scanning angles become its projection's coordinates through its height.
            heights = (
                attrs.get("perspective_point_height") for attrs in _georeferencing_attributes(variable, group, axes)
            )
            metres = next((float(height) for each in heights for height in numbers_of(each)), None)
        if metres is None and crs is not None and units.lower() not in _NO_UNIT and not units.startswith("degree"):
            warn(f"the axis '{axis.name}' is in '{units}', which is not a known length. It is taken in its CRS's unit.")
        found.append(metres)
    return [found[0] or found[1], found[1] or found[0]]


def _is_last_row_first(stated: Affine, x: Floats, y: Floats) -> bool:
    """Returns whether a rotated grid is stored in reverse order of rows, and raises if it no longer fits its transform.

    Axes cannot describe a rotated grid, so they serve only for this check.
    """

    def agrees(centres: Floats, start: float, step: float, shear: float) -> bool:
        ticks = np.arange(len(centres))
        choices = (ticks, ticks + 0.5, start + step * (ticks + 0.5), start + step * (ticks + 0.5) + shear / 2)
        return any(np.allclose(centres, choice, rtol=0, atol=0.01 * np.hypot(step, shear)) for choice in choices)

    for is_reversed, rows in ((False, y), (True, y[::-1])):
        if agrees(x, stated.c, stated.a, stated.b) and agrees(rows, stated.f, stated.e, stated.d):
            return is_reversed
    raise InputError(
        "its GeoTransform is rotated, and its coordinates do not match it. Give the file that it came from, or warp "
        "it to a north-up grid."
    )


def _on_transform(variable: Variable, group: Group, crs: pyproj.CRS | None) -> Raster | None:
    """Returns the raster of a variable that has no axes but an affine transform, as a rotated grid does, or `None`."""
    stated, dimensions = _stated_transform(variable, group, None), dimensions_by_name(variable)
    if (positions := positions_of(variable, group, "plain")) is not None and (crs is not None or stated is not None):
        y, x = _plane_dimensions(positions)
        fitted = _affine_through(_plane(positions.x, x, y), _plane(positions.y, x, y), stated)
        if fitted is None:
            return None
        metres = metres_in(positions.x.text("units"))
        factor = conversion(metres, metres_in_unit(crs)) if metres and crs is not None and crs.is_projected else 1.0
        return _raster(variable, _window(variable, x, y), Affine(*(factor * each for each in fitted[:6])), crs)
    if stated is None or dimensions is None or positions_of(variable, group, "geographic") is not None:
        return None
    rows = np.arange(variable.sizes[dimensions[1]])
    if crs is None:
        _warn_of_lost_mapping(variable, group, None)
    # GDAL writes its last row first, and signs its files with a global attribute.
    return _raster(variable, _window(variable, *dimensions, rows[::-1] if "GDAL" in group.attrs else rows), stated, crs)


def _affine_through(x: Floats, y: Floats, stated: Affine | None) -> Affine | None:
    """Returns the transform that puts the cells' centres at these positions, if there is one."""
    if min(x.shape) < 2 and stated is None:
        return None
    steps = stated or Affine.identity()
    rows, columns = np.arange(x.shape[0])[:, None], np.arange(x.shape[1])
    entries: list[float] = []
    misses: list[float] = []
    for plane, across, down in ((x, steps.a, steps.b), (y, steps.d, steps.e)):
        across = (plane[0, -1] - plane[0, 0]) / columns.max() if len(columns) > 1 else across
        down = (plane[-1, 0] - plane[0, 0]) / rows.max() if len(rows) > 1 else down
        entries += [across, down, plane[0, 0] - (across + down) / 2]
        misses.append(np.abs(plane[0, 0] + across * columns + down * rows - plane).max())
    transform = Affine(*entries)
    return transform if np.max(misses) < 0.01 * np.sqrt(abs(transform.determinant)) else None


def _plane_dimensions(positions: Pair) -> list[str]:
    """Returns the last two dimensions of two-dimensional coordinates, besides any of size 1 such as a time."""
    sizes = positions.x.sizes
    kept = sorted(sizes, key=lambda name: sizes[name] > 1)[-2:]
    return [name for name in sizes if name in kept]


def _plane(coordinate: Variable, x: str, y: str) -> Floats:
    values, order = coordinates_in(coordinate), list(coordinate.sizes)
    values = values[tuple(slice(None) if name in (x, y) else 0 for name in order)]
    return values if order.index(y) < order.index(x) else values.T


def _on_positions(variable: Variable, positions: Pair, name: str) -> Raster | gpd.GeoDataFrame:
    """Places a variable that has a longitude and a latitude for every cell.

    Returns a raster if they only repeat two axes, and otherwise the cells' centres as points.
    """
    y, x = _plane_dimensions(positions)
    lon, lat = (_plane(each, x, y) * (180 / np.pi if _is_in_radians(each) else 1) for each in positions[:2])
    for across, down, lons, lats in ((x, y, lon, lat), (y, x, lon.T, lat.T)):
        if (lons == lons[:1]).all() and (lats == lats[:, :1]).all():
            columns, centres_x, _ = arranged(lons[0], None, is_longitude=True)
            rows, centres_y, _ = arranged(lats[:, 0], None, is_longitude=False)
            transform, edges = grid_of(centres_x, centres_y, degrees=True)
            window = _window(variable, across, down, rows, columns)
            return replace(_raster(variable, window, transform, WGS84), edges=edges)

    values = _window(variable, x, y)(slice(None), slice(None))
    is_placed = (np.abs(lon) <= 720) & (np.abs(lat) <= 90)
    if not is_placed.any():
        raise InputError(f"'{positions.x.name}' and '{positions.y.name}' are not in degrees. Correct them.")
    if lost := int(np.count_nonzero(~is_placed & ~np.isnan(values))):
        warn(f"'{variable.name}' has values but no longitude and latitude in {counted(lost, 'cell')}, left out here.")
    lon = lon[is_placed]
    cells = pd.DataFrame(
        {
            "lon": np.where(np.abs(lon) > 180, (lon + 180) % 360 - 180, lon),
            "lat": lat[is_placed],
            "z": values[is_placed],
        }
    )
    # Ocean models repeat cells along their seams, and may leave the copies empty.
    cells = cells.sort_values("z", key=pd.isna, kind="stable").drop_duplicates(["lon", "lat"]).sort_index()
    points = gpd.points_from_xy(cells["lon"], cells["lat"], crs=WGS84)
    return gpd.GeoDataFrame({name: cells["z"].to_numpy()}, geometry=points)
