"""The areas at which a user asks for results, checked and placed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ..arrays import Array, Bools
from ..compiler.placing import land_of
from ..errors import InputError, about, counted, quoted, warn
from ..io.names import folded
from ..space.argument_types import AreasLike
from ..space.frame import likely_cause
from ..space.planes import degrees_of, points_over
from ..space.polygon_tables import loaded, project_polygons, read_polygons
from ..space.polygons import clipped, polygons_only
from ..space.region import StudyRegion
from ..space.region_building import placed_around
from .surface import Surface

_NAME_COLUMNS = ("name", "regionlabel", "stratum", "strata", "label")
_CODE_COLUMNS = ("zone", "region", "district", "code", "id")


@dataclass(frozen=True)
class Areas:
    region: StudyRegion
    polygons: Array
    """These are the areas' parts of the region, in its working coordinates."""
    labels: pd.Index
    names: Array | None = None
    """Their table calls them by these names, if that is not by their labels."""

    def named(self, which: Bools) -> str:
        return quoted(np.asarray(self.labels if self.names is None else self.names)[which])

    def with_names(self, results: pd.DataFrame) -> pd.DataFrame:
        return results if self.names is None else results.assign(name=self.names)


def names_of(areas: object) -> Array | None:
    """Return the column called `name` or the like, or else the first column of text that tells all the rows apart."""
    if not isinstance(areas, pd.DataFrame) or pd.api.types.is_string_dtype(areas.index):
        return None
    texts = [name for name, column in areas.items() if pd.api.types.is_string_dtype(column.astype(object).dropna())]
    known = [name for usual in _NAME_COLUMNS for name in areas if folded(name) == usual]
    unique = [name for name in texts if areas[name].is_unique and areas[name].notna().all()]
    codes = [name for usual in _CODE_COLUMNS for name in areas if folded(name) == usual and areas[name].is_unique]
    named = [name for name in unique if "name" in folded(name)]
    choices = [*(name for name in known if name in texts), *named, *known, *unique, *codes]
    return next((areas[name].to_numpy(dtype=object) for name in choices), None)


def _off_land(areas: Areas, land: shapely.Geometry | None) -> Areas:
    """Return the areas without the ground on a barrier, where there is no region that leaves it out."""
    if land is None:
        return areas
    water = polygons_only(shapely.difference(areas.polygons, land))
    if (is_covered := shapely.is_empty(water)).any():
        raise InputError(f"the barrier covers {areas.named(is_covered)}. Leave that out.")
    if (is_cut := shapely.area(water) < 0.999 * shapely.area(areas.polygons)).any():
        warn(f"part of {areas.named(is_cut)} lies on the barrier, and is not counted.")
    return replace(areas, polygons=water)


def read_areas(surface: Surface, given: AreasLike | None) -> Areas:
    region = surface.region
    if given is None:
        return Areas(region, np.array([region.outline]), pd.Index(["region"]))
    with about("areas"):
        given = loaded(
            gpd.GeoSeries(given)
            if isinstance(given, Mapping) and shapely.is_geometry(list(given.values())).all()
            else given
        )
        drawn, crs, labels = read_polygons(given)
        if not region.has_extent and region.frame.plane is not None:
            outline = points_over(drawn, crs or region.frame.given)
            if not region.frame.holds(degrees_of(outline, crs or region.frame.given)).all():
                if surface.has_field:
                    raise InputError("they go far beyond the surveys, where the field does not reach. Use nearer ones.")
                # The surface is the same everywhere, so any plane will do.
                region = placed_around(region, [(outline, crs)], region.frame.given)
        areas = Areas(region, project_polygons(drawn, crs, region.frame, region.has_extent), labels, names_of(given))
        whole = shapely.area(areas.polygons)
        # A polygon that was cut away as far from the study still has an area of its own.
        is_far = shapely.is_empty(areas.polygons) & (shapely.area(drawn) > 0) & region.has_extent
        if (flat := ~(whole > 0) & ~is_far).any():
            raise InputError(f"the polygon {areas.named(flat)} has no area. Redraw it.")
        if not region.has_extent:
            return _off_land(areas, land_of(surface.model.latent))
        areas = replace(areas, polygons=clipped(areas.polygons, region.outline))
        if (missed := shapely.is_empty(areas.polygons)).all() or (surface.link and missed.any()):
            cause = likely_cause(shapely.get_coordinates(drawn[missed]), crs, region.frame, region.outline.bounds)
            raise InputError(f"there is nothing of the region in {areas.named(missed)}. {cause}")
    if missed.any():
        warn(f"there is nothing of the region in {areas.named(missed)}, so the total there is 0.")
    if (crossing := (shapely.area(areas.polygons) < 0.999 * whole) & ~missed).any():
        warn(
            f"{counted(crossing.sum(), 'area')} crossed the region's boundary ({areas.named(crossing)}). Only the part "
            "within it is counted."
        )
    return areas
