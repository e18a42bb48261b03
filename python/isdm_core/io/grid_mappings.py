"""Converts coordinate reference systems to and from CF grid mappings (CF conventions, 5.6 and appendix F)."""

import json
import math
import re
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from pyproj.exceptions import CRSError
from rasterio.transform import Affine

from ..errors import InputError
from .names import folded
from .variables import Attributes, numbers_of

WGS84 = pyproj.CRS("EPSG:4326")

_WKT_KEYS = ("crs_wkt", "spatial_ref", "esri_pe_string")
_CODE_KEYS = ("epsg_code", "epsg", "EPSG_code", "EPSG", "crs")
_PROJ_KEYS = ("proj4", "proj4_string", "proj4string", "proj4text", "proj4_params", "proj_params", "pyproj_srs")
_SYNONYMS = (
    ("longitude_of_central_meridian", "longitude_of_projection_origin", "straight_vertical_longitude_from_pole"),
    ("scale_factor_at_central_meridian", "scale_factor_at_projection_origin"),
)
"""Files and versions of CF use the names in each group for one parameter. pyproj silently takes a default for a name
that it does not find, so it is given them all."""

_FARTHEST_ORIGIN = 1e8
"""No false origin lies more metres away than this. The largest in use, with a zone's number in front, is 6e7."""

_US_FOOT = 1200 / 3937
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"kms?|kilomet(er|re)s?": 1000.0,
    r"cm|centimet(er|re)s?": 0.01,
    r"ft|foot|feet|international(foot|feet)": 0.3048,
    r"us(survey)?(ft|foot|feet)|(ft|foot|feet)us": _US_FOOT,
    r"yd|yards?": 0.9144,
    r"mi|miles?": 1609.344,
    r"nmi|nauticalmiles?": 1852.0,
}


def metres_in(units: str) -> float | None:
    """Returns the metres in a unit of length, such as `km` or `1000 m`, or `None` if the text is not one."""
    number, word = re.findall(r"^\s*(\d+\.?\d*(?:[eE][+-]?\d+)?)?[\s*]*(.*)", units)[0]
    word = re.sub(r"(east|north)(ing)?$", "", folded(word))
    size = next((size for pattern, size in _METRES.items() if re.fullmatch(pattern, word)), None)
    return None if size is None else size * float(number or 1)


def metres_in_unit(crs: pyproj.CRS) -> float:
    """Returns the metres in one unit of a CRS that is not geographic."""
    return crs.axis_info[0].unit_conversion_factor if crs.axis_info else 1.0


def conversion(metres: float, into: float) -> float:
    """Returns the factor from a unit of so many `metres` to one of `into` metres.

    It is 1 between the international and the US survey foot, since files write `ft` for both.
    """
    return 1.0 if math.isclose(metres, into, rel_tol=1e-5) else metres / into


def defined(crs: pyproj.CRS) -> pyproj.CRS | None:
    """Returns the CRS, or `None` if it is a placeholder for no CRS, as a GeoPackage's systems -1, 0 and 99999 are."""
    name = folded(crs.name)
    if crs.is_engineering:
        return None if not name or name.startswith(("undefined", "unknown", "unnamed")) else crs
    return None if "undefinedgeographic" in name else crs


def describes_crs(attrs: Attributes) -> bool:
    return any(_is_given(attrs.get(key)) for key in ("grid_mapping_name", *_WKT_KEYS, *_CODE_KEYS, *_PROJ_KEYS))


def crs_in(attrs: Attributes, metres: float | None) -> pyproj.CRS | None:
    """Returns the CRS that attributes describe, if they describe one. `metres` is the size of the axes' unit."""
    faults = []
    for key in (*_WKT_KEYS, *_CODE_KEYS, "grid_mapping_name", *_PROJ_KEYS):
        if not _is_given(value := attrs.get(key)):
            continue
        try:
            if key == "grid_mapping_name":
                return _from_parameters(json.dumps(_parameters(attrs, metres or 1.0)))
            if isinstance(value, str):
                value = re.sub(r"^\+init=(epsg:\d+)$", r"\1", value.strip(), flags=re.I)
            return defined(pyproj.CRS.from_user_input(value.item() if isinstance(value, np.generic) else value))
        except KeyError as error:
            faults.append(f"the grid mapping {value!r} lacks {error}")
        except (CRSError, TypeError, ValueError):
            faults.append(f"{key}={str(value)[:80]!r} is not a coordinate system that can be read")
    if faults:
        raise InputError(f"{faults[0]}. Correct it, or give the variable an attribute such as crs='EPSG:32614'.")
    return None


def transform_in(attrs: Attributes) -> Affine | None:
    """Returns the affine transform in GDAL's `GeoTransform` attribute or in rasterio's `transform`, if there is one."""
    for key in ("GeoTransform", "geotransform", "transform"):
        value = attrs.get(key)
        entries = numbers_of(tuple(value)[:6] if isinstance(value, Affine) else value).astype(float).tolist()
        if len(entries) in (6, 9):
            transform = Affine(*entries[:6]) if key == "transform" else Affine.from_gdal(*entries[:6])
            return transform if np.isfinite(entries).all() and transform.determinant else None
    return None


def grid_mapping_of(crs: pyproj.CRS) -> dict[str, object]:
    """Returns the CF attributes of a CRS, with angles in degrees and the false origin in the unit of the axes."""
    flat = crs.sub_crs_list[0] if crs.is_compound else crs
    flat = flat.source_crs if flat.is_bound and flat.source_crs else flat
    described: dict[str, Any] = {}
    if flat.is_projected:
        # pyproj copies each parameter's number whatever its unit, so the units are first converted to CF's.
        definition = flat.to_json_dict()
        for parameter in definition["conversion"].get("parameters", []):
            unit = parameter.get("unit")
            unit = {"type": "LinearUnit", "conversion_factor": 1.0} if unit == "metre" else unit
            if isinstance(unit, dict) and unit["type"] == "AngularUnit":
                parameter.update(value=math.degrees(parameter["value"] * unit["conversion_factor"]), unit="degree")
            elif isinstance(unit, dict) and unit["type"] == "LinearUnit":
                parameter["value"] *= unit["conversion_factor"] / metres_in_unit(flat)
        with suppress(KeyError):
            described = pyproj.CRS.from_json_dict(definition).to_cf()
        if "standard_parallel" in described and described["grid_mapping_name"] == "lambert_conformal_conic":
            described.setdefault("latitude_of_projection_origin", described["standard_parallel"])
    elif flat.is_geographic:
        described = flat.to_cf()
    return described | {"crs_wkt": crs.to_wkt()}


def _is_given(value: object) -> bool:
    return value is not None and not (isinstance(value, str) and not value.strip())


def _parameters(attrs: Attributes, metres: float) -> dict[str, Any]:
    """Returns a grid mapping's parameters, in the form that pyproj reads rightly."""
    given: dict[str, Any] = {}
    for key, value in attrs.items():
        if key.endswith("_name"):
            given[key] = str(value).strip()
        elif key not in _WKT_KEYS and len(found := [float(str(number)) for number in numbers_of(value)]):
            given[key] = found[0] if len(found) == 1 else found
        elif key.endswith("_angle_axis"):
            given[key] = str(value)
    for names in _SYNONYMS:
        if (value := next((given[name] for name in names if name in given), None)) is not None:
            given = dict.fromkeys(names, value) | given

    # CF has the false origin in the unit of the axes, but some files with axes in km leave it in metres.
    origin: dict[str, float] = {key: given[key] * metres for key in ("false_easting", "false_northing") if key in given}
    if all(abs(value) < _FARTHEST_ORIGIN for value in origin.values()):
        given |= origin
    # A radius of the earth between 6000 and 7000 was written in km.
    for key in ("earth_radius", "semi_major_axis", "semi_minor_axis"):
        if 6000 < given.get(key, 0) < 7000:
            given[key] *= 1000
    if "semi_major_axis" in given and not given.get("inverse_flattening") and "semi_minor_axis" not in given:
        given["earth_radius"] = given.pop("semi_major_axis")
        given.pop("inverse_flattening", None)

    name, parallel = given["grid_mapping_name"], given.get("standard_parallel")
    if isinstance(parallel, float):
        latitude = given.get("latitude_of_projection_origin", parallel)
        # With one standard parallel, pyproj ignores a Lambert cone's origin and cuts Albers's cone at the equator.
        if name == "albers_conical_equal_area" or (name == "lambert_conformal_conic" and latitude != parallel):
            given["standard_parallel"] = [parallel, parallel]
        elif name == "polar_stereographic":
            given["standard_parallel"] = math.copysign(parallel, latitude)
    return given


@lru_cache(maxsize=32)
def _from_parameters(parameters: str) -> pyproj.CRS:
    """Returns the CRS of a grid mapping. It takes JSON so that it can be cached, as PROJ is slow to find a datum."""
    given = json.loads(parameters)
    names_earth = any(re.search("radius|semi_m|datum|ellipsoid|crs_name|prime_meridian", key) for key in given)
    if given["grid_mapping_name"] == "latitude_longitude" and not names_earth:
        return WGS84
    return pyproj.CRS(pyproj.CRS.from_cf(given).to_wkt())
