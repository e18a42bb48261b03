"""`Region` and `sum_into_blocks`."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace

import geopandas as gpd
import pyproj
import shapely

from ..compiler.kriging import Kriged
from ..errors import InputError, require_choice, suggestion
from ..io.tables import TableLike, parse_crs
from ..space.argument_types import CellsLike, CovariatesLike, PolygonsLike
from ..space.blocks import summed_into_blocks
from ..space.cell_areas import CellArea
from ..space.covariates import read_covariates
from ..space.region import StudyRegion
from ..space.region_building import empty_region, filled_region


class Region:
    """The study area, its covariates, and the unit of every length.

    Args:
        boundary: Polygons (a path, a `GeoDataFrame` or a shapely geometry) within which maps, totals and
            presence-only records lie. It does not clip surveys. By default, where all covariates have values.
        covariates: A mapping from name to a raster (a path or a `DataArray`), a polygon layer with a column of
            that name, or a table of points with that column. One table or `Dataset` may stand for all its
            columns. Layers may differ in CRS, extent and resolution; none is resampled. Points on a grid
            are the centres of its cells, and scattered ones are kriged. A layer changes through time if it has a
            time axis, dated bands or a `period` column, or if it is a mapping from periods to layers.
        crs: The CRS of bare `x` and `y`, and of results. By default the boundary's, or else the first layer's.
            One that is not true to scale over the region is replaced, for measuring and for maps, by an
            equal-area projection.
        units: `"m"` or `"km"`. Lengths are in this unit, and intensity is per its square.
        categorical: The covariates whose numbers are classes.
        missing: What a gap in a covariate means. By default it takes the value of a cell at most two cells
            away, with a warning, and a wider gap is an error. `"nearest"` fills gaps of any width, and
            `"empty"` says that there is no habitat in them.
        cell_area: With a grid of points and no boundary, the column of each cell's area within the study, or that
            column and its unit, as in `{"wet": "km2"}`. By default it is any column called `area` or the like.
            `False` counts every cell whole.
    """

    def __init__(
        self,
        boundary: PolygonsLike | None = None,
        covariates: CovariatesLike = None,
        *,
        crs: object = None,
        units: str = "m",
        categorical: Iterable[str] = (),
        missing: str | None = None,
        cell_area: CellArea = None,
    ) -> None:
        require_choice("units", units, ("m", "km"))
        require_choice("missing", missing, (None, "nearest", "empty"))
        is_pair = isinstance(cell_area, Mapping) and len(cell_area) == 1
        if not (is_pair or isinstance(cell_area, str | None) or cell_area is False):
            raise InputError("cell_area must be a column's name, a name and a unit as in {'area': 'km2'}, or False.")
        categorical = () if categorical is None else categorical
        if not isinstance(categorical, Iterable):
            raise InputError("categorical must be a list of covariates' names.")
        classes = frozenset([categorical] if isinstance(categorical, str) else categorical)
        given = read_covariates(covariates, classes)
        for name in classes - set(given):
            raise InputError(f"categorical names '{name}', which is not a covariate. {suggestion(name, given)}")
        empty = replace(empty_region(units, parse_crs(crs), missing), categorical=classes)
        self._region = filled_region(empty, given, boundary, Kriged, cell_area=cell_area)

    @property
    def units(self) -> str:
        return self._region.units

    @property
    def crs(self) -> pyproj.CRS | None:
        """The CRS in which lengths are measured and maps are drawn."""
        return self._region.crs

    @property
    def covariates(self) -> tuple[str, ...]:
        return self._region.covariates

    @property
    def categorical(self) -> frozenset[str]:
        return self._region.categorical

    @categorical.setter
    def categorical(self, names: Iterable[str]) -> None:
        self._region = replace(self._region, categorical=frozenset(names))

    @property
    def missing(self) -> str | None:
        return self._region.missing

    @missing.setter
    def missing(self, rule: str | None) -> None:
        require_choice("missing", rule, (None, "nearest", "empty"))
        self._region = replace(self._region, missing=rule)

    @property
    def boundary(self) -> shapely.Geometry:
        """The boundary, in the coordinates of `crs`."""
        return shapely.transform(self._region.outline, lambda xy: xy / self._region.frame.scale)

    @property
    def area(self) -> float:
        """The area within the boundary, in `units` squared."""
        return self._region.area

    def __repr__(self) -> str:
        return f"Region({self._region.frame.description}, units={self.units!r}, covariates={list(self.covariates)})"


def unwrap_region(region: Region) -> StudyRegion:
    """Return the value that the lower layers work with."""
    return region._region  # noqa: SLF001


def wrap_region(study_region: StudyRegion, like: Region | None = None) -> Region:
    """Return a `Region` that holds a value of the lower layers. It is `like` itself if that fits, or else its copy."""
    if like is not None and unwrap_region(like) is study_region:
        return like
    region = object.__new__(Region) if like is None else copy(like)
    region._region = study_region  # noqa: SLF001
    return region


def sum_into_blocks(
    records: TableLike,
    blocks: CellsLike,
    columns: str | Sequence[str] = (),
    *,
    region: Region | None = None,
    missing: str | Mapping[str, float] | None = None,
    time: str | None = None,
    periods: str | None = None,
) -> gpd.GeoDataFrame:
    """Sum point records into blocks, for `Counts`.

    The result has a row for every block, with its own columns, the number of `records` in it and each sum. A
    record on a shared edge counts once, and a warning counts those outside every block.

    Args:
        records: A table with a point for each record.
        blocks: A polygon layer, or the size of square cells over `region`. The cells are those of `CAR(size)`,
            cut to the region's boundary.
        columns: The columns to sum, such as a count and an effort.
        region: It gives the cells their extent and unit, and bare `x` and `y` their CRS.
        missing: What to do about an empty cell or an `X` in those columns, which by default is an error.
            `"drop"` leaves out the whole record, effort included. `{"count": 1}` gives the value to use.
        time: The column of the records' dates or years. Every block then has a row for each period, named in the
            column `period`.
        periods: `"year"`, the default, or `"quarter"`, `"month"`, `"week"` or `"day"`.
    """
    if not isinstance(region, Region | None):
        raise InputError("region must be an isdm.Region.")
    return summed_into_blocks(
        records, blocks, columns, None if region is None else unwrap_region(region), missing, time, periods
    )
