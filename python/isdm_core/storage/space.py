"""Regions and fields as plain values. What was worked out for them, such as a mesh, is kept and not redone."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import shapely
from rasterio.transform import Affine

from ..arrays import Array, Bounds, Floats
from ..errors import InputError
from ..io.rasters import Raster
from ..model.latent import Latent
from ..model.priors import Prior
from ..model.terms import Effects
from ..space.basis import Basis
from ..space.divisions import Grid, Triangles
from ..space.frame import Frame
from ..space.lattice import Districts, Lattice
from ..space.layers import WINDOW, Layer, PolygonLayer, RasterLayer, division_of
from ..space.mesh import Elements
from ..space.planes import Plane
from ..space.region import Region
from .archive import MOST_BYTES

_PLANE = ("study", "length_error", "seam", "why_replaced")


def pack_region(region: Region, used: Collection[str], reach: Bounds | None) -> dict[str, Any]:
    """`reach` holds all the ground on which the layers in `used` are needed."""
    frame = region._frame
    return {
        "crs": frame.crs,
        "given_crs": frame.given,
        "units": frame.units,
        "scale": frame.scale,
        "plane": frame.plane and {name: getattr(frame.plane, name) for name in _PLANE},
        "origin": region._origin,
        "notes": region._notes,
        "shares": region._shares and _pack_layer("cell_area", region._shares, True, reach),
        "missing": region.missing,
        "categorical": region.categorical,
        "is_drawn": region._drawn is not None,
        "outline": region._outline if region._has_extent else None,
        "layers": {name: _pack_layer(name, layer, name in used, reach) for name, layer in region._layers.items()},
    }


def unpack_region(packed: dict[str, Any]) -> Region:
    region = Region(units=packed["units"], missing=packed["missing"])
    plane = packed["plane"] and Plane(packed["crs"], **packed["plane"] | {"study": tuple(packed["plane"]["study"])})
    region._frame = Frame(packed["crs"], packed["given_crs"], packed["units"], float(packed["scale"]), plane)
    region._origin, region._notes = packed["origin"], packed["notes"]
    region._crs, region.categorical = packed["given_crs"], frozenset(packed["categorical"])
    if (outline := packed["outline"]) is not None:
        shapely.prepare(outline)
        region._drawn, vars(region)["_outline"] = outline if packed["is_drawn"] else None, outline
    for name, own in packed["layers"].items():
        region._layers[name] = _unpack_layer(name, own, region)
    region._shares = packed["shares"] and _unpack_layer("cell_area", packed["shares"], region)
    return region


@dataclass(frozen=True)
class _Stored:
    """The part of a raster that was saved, from its first row and column. The rest is nodata."""

    name: str
    values: Array | None
    top: int
    left: int

    def __call__(self, rows: slice, columns: slice) -> Floats:
        if self.values is None:
            raise InputError(f"the fit did not use '{self.name}', so it was not saved. Make a new Region to use it.")
        window, ours, theirs = np.full((rows.stop - rows.start, columns.stop - columns.start), np.nan), [], []
        for asked, first, size in zip((rows, columns), (self.top, self.left), self.values.shape, strict=True):
            start = max(asked.start, first)
            stop = max(start, min(asked.stop, first + size))
            ours.append(slice(start - first, stop - first))
            theirs.append(slice(start - asked.start, stop - asked.start))
        window[*theirs] = self.values[*ours]
        return window


def _pack_layer(name: str, layer: Layer, is_used: bool, reach: Bounds | None) -> dict[str, Any]:
    if isinstance(layer, PolygonLayer):
        own = {"polygons": layer.polygons, "values": layer.column, "elsewhere": layer.elsewhere}
        return {"type": "polygons", "labels": layer.labels} | own
    assert isinstance(layer, RasterLayer) and reach is not None
    raster, (rows, columns) = layer.raster, layer.window_over(reach)
    return {
        "type": "raster",
        "labels": layer.labels,
        "shape": raster.shape,
        "transform": raster.transform[:6],
        "crs": raster.crs,
        "edges": raster.edges,
        "is_kriged": raster.interpolated,
        "corner": (rows.start, columns.start),
        "values": _cells(name, layer, rows, columns) if is_used else None,
    }


def _cells(name: str, layer: RasterLayer, rows: slice, columns: slice) -> Array:
    """In single precision, unless that would change them."""
    height, width = rows.stop - rows.start, columns.stop - columns.start
    if 4 * height * width > MOST_BYTES:
        raise InputError(f"the {height * width:.1e} cells of '{name}' in the region are too many to save. Coarsen it.")
    values, step = np.empty((height, width), np.float32), max(1, WINDOW // max(1, width))
    for top in range(0, height, step):
        band = layer.window(slice(rows.start + top, min(rows.stop, rows.start + top + step)), columns)
        with np.errstate(over="ignore"):
            if values.itemsize == 4 and not np.array_equal(band.astype(np.float32), band, equal_nan=True):
                values = np.concatenate([values[:top], np.empty((height - top, width))])
        values[top : top + step] = band
    return values


def _unpack_layer(name: str, packed: dict[str, Any], region: Region) -> Layer:
    if packed["type"] == "raster":
        window, (height, width) = _Stored(name, packed["values"], *packed["corner"]), packed["shape"]
        raster = Raster(
            (height, width),
            Affine(*packed["transform"]),
            packed["crs"],
            window,
            packed["is_kriged"],
            tuple(packed["edges"]),
        )
        return RasterLayer(raster, region._frame, packed["labels"])
    polygons = packed["polygons"]
    return PolygonLayer(polygons, _division(polygons, region), packed["values"], packed["labels"], packed["elsewhere"])


def _division(polygons: Array, region: Region) -> Triangles:
    return division_of(polygons, np.arange(len(polygons)), region._layers.values())


def pack_latent(latent: Latent) -> dict[str, Any]:
    parameters = [
        {
            "name": effects.name,
            "start": effects.start,
            "link": effects.link,
            "limit": effects.limit,
            "prior": asdict(prior),
        }
        for effects, prior in latent.parameters.items()
    ]
    shape = {"components": latent.components, "pairs": latent.pairs, "width": latent.width}
    return shape | {"parameters": parameters, "basis": _pack_basis(latent.basis)}


def unpack_latent(packed: dict[str, Any], region: Region) -> Latent:
    parameters = {
        Effects(own["name"], start=own["start"], lone=True, link=own["link"], limit=own["limit"]): Prior(**own["prior"])
        for own in packed["parameters"]
    }
    pairs = tuple((first, second) for first, second in packed["pairs"])
    return Latent(
        _unpack_basis(packed["basis"], region), tuple(packed["components"]), pairs, parameters, packed["width"]
    )


def _pack_basis(basis: Basis) -> dict[str, Any]:
    if isinstance(basis, Lattice):
        return {
            "type": "lattice",
            "transform": basis.division.transform[:6],
            "keys": basis.keys,
            "queen": basis.diagonals,
        }
    if isinstance(basis, Districts):
        return {"type": "polygons", "polygons": basis.polygons, "neighbours": basis.neighbours}
    assert isinstance(basis, Elements)
    return {"type": "mesh", "vertices": basis.vertices, "triangles": basis.triangles}


def _unpack_basis(packed: dict[str, Any], region: Region) -> Basis:
    if packed["type"] == "lattice":
        return Lattice(Grid(Affine(*packed["transform"])), packed["keys"], packed["queen"])
    if packed["type"] == "polygons":
        polygons = packed["polygons"]
        return Districts(polygons, _division(polygons, region), packed["neighbours"])
    return Elements(packed["vertices"], packed["triangles"])
