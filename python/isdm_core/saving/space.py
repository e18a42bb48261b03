"""Regions and fields' bases as plain values. What was worked out for them, such as a mesh, is kept and not redone."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import get_args

import numpy as np
import shapely
from rasterio.transform import Affine

from ..arrays import Array, Bounds, Floats
from ..errors import InputError, require_choice
from ..io.rasters import Raster
from ..io.steps import Steps
from ..io.times import Unit
from ..space.barrier_mesh import BarrierElements
from ..space.basis import Basis
from ..space.changing_layers import ChangingLayer, steps_of
from ..space.divisions import Grid, Triangles
from ..space.frame import Frame
from ..space.lattice import Districts, Lattice
from ..space.layers import WINDOW, Layer, PolygonLayer, RasterLayer, division_of
from ..space.mesh import Elements
from ..space.periods import Periods
from ..space.planes import Plane
from ..space.region import StudyRegion
from ..space.step_means import cells_key
from .archive import MOST_BYTES, Tree

_PLANE = ("study", "length_error", "seam", "why_replaced")


def pack_region(region: StudyRegion, used: Collection[str], reach: Bounds | None) -> Tree:
    """Return a region as plain values. `reach` holds all the ground on which the layers in `used` are needed."""
    frame = region.frame
    return {
        "crs": frame.crs,
        "given_crs": frame.given,
        "units": frame.units,
        "scale": frame.scale,
        "plane": frame.plane and {name: getattr(frame.plane, name) for name in _PLANE},
        "origin": region.origin,
        "notes": region.all_notes,
        "periods": region.periods and asdict(region.periods),
        "shares": region.shares and _pack_layer("cell_area", region.shares, True, reach),
        "missing": region.missing,
        "categorical": region.categorical,
        "is_drawn": region.drawn is not None,
        "outline": region.outline if region.has_extent else None,
        "layers": {
            name: _pack_changing(region, layer, name in used, reach)
            if isinstance(layer, ChangingLayer)
            else _pack_layer(name, layer, name in used, reach)
            for name, layer in region.layers.items()
        },
    }


def unpack_region(packed: Tree) -> StudyRegion:
    plane = packed["plane"] and Plane(packed["crs"], **packed["plane"] | {"study": tuple(packed["plane"]["study"])})
    frame = Frame(packed["crs"], packed["given_crs"], packed["units"], float(packed["scale"]), plane)
    require_choice("units", packed["units"], ("m", "km"))
    require_choice("missing", packed["missing"], (None, "nearest", "empty"))
    periods, layers = _unpack_periods(packed.get("periods")), dict[str, Layer]()
    for name, layer in packed["layers"].items():
        if layer["type"] == "changing":
            layers[name] = _unpack_changing(name, layer, frame, layers, periods)
        else:
            layers[name] = _unpack_layer(name, layer, frame, layers)
    if (outline := packed["outline"]) is not None:
        shapely.prepare(outline)
    return StudyRegion(
        frame,
        packed["given_crs"],
        packed["missing"],
        frozenset(packed["categorical"]),
        layers,
        drawn=outline if packed["is_drawn"] else None,
        known_outline=outline,
        shares=packed["shares"] and _unpack_layer("cell_area", packed["shares"], frame, layers),
        origin=packed["origin"],
        notes=packed["notes"],
        periods=periods,
    )


def _unpack_periods(packed: Tree | None) -> Periods | None:
    if packed is None:
        return None
    require_choice("unit", packed["unit"], (None, *get_args(Unit)))
    return Periods(packed["unit"], tuple(map(int, packed["ordinals"])), tuple(packed["aliases"]))


def _pack_changing(region: StudyRegion, layer: ChangingLayer, is_used: bool, reach: Bounds | None) -> Tree:
    """Return a layer as it is in each of the model's periods. What periods share is kept once."""
    if not is_used or region.periods is None or region.is_period(layer.name):
        return {"type": "changing", "grids": [_pack_layer(layer.name, layer.finest, False, reach)], "maps": None}
    in_periods = [region.layer_during(layer.name, position) for position in range(len(region.periods))]
    numbers = {each: number for number, each in enumerate(dict.fromkeys(in_periods))}
    grids: dict[Hashable, tuple[int, Tree]] = {}
    maps, size = [], 0
    for each in numbers:
        packed = _pack_layer(layer.name, each, True, reach)
        if (size := size + packed["values"].nbytes) > MOST_BYTES:
            raise InputError(f"the {len(numbers):,} periods of '{layer.name}' have too many cells to save. Coarsen it.")
        grid, _ = grids.setdefault(cells_key(each), (len(grids), packed | {"values": None}))
        maps.append({"grid": grid, "values": packed["values"]})
    return {
        "type": "changing",
        "grids": [packed for _, packed in grids.values()],
        "maps": maps,
        "of_periods": [numbers[each] for each in in_periods],
    }


def _unpack_changing(
    name: str, packed: Tree, frame: Frame, known: Mapping[str, Layer], periods: Periods | None
) -> ChangingLayer:
    grids = [_unpack_layer(name, each, frame, known) for each in packed["grids"]]
    if packed["maps"] is None or periods is None:
        fault = "the fit did not use it, so it was not saved. Make a new Region to use it."
        return ChangingLayer(name, Steps.unknown(1), grids, fault=fault, is_saved=True)
    maps: list[Layer] = []
    for each in packed["maps"]:
        if isinstance(grid := grids[each["grid"]], PolygonLayer):
            maps.append(replace(grid, column=each["values"]))
        else:
            maps.append(_unpack_layer(name, packed["grids"][each["grid"]] | {"values": each["values"]}, frame, known))
    return ChangingLayer(name, steps_of(periods), [maps[number] for number in packed["of_periods"]], is_saved=True)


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


def _pack_layer(name: str, layer: Layer, is_used: bool, reach: Bounds | None) -> Tree:
    if isinstance(layer, PolygonLayer):
        parts = {"polygons": layer.polygons, "values": layer.column, "elsewhere": layer.elsewhere}
        return {"type": "polygons", "labels": layer.labels} | parts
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
    """Return a raster's cells in single precision, unless that would change them."""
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


def _unpack_layer(name: str, packed: Tree, frame: Frame, known: Mapping[str, Layer]) -> Layer:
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
        return RasterLayer(raster, frame, packed["labels"])
    polygons = packed["polygons"]
    return PolygonLayer(polygons, _division(polygons, known), packed["values"], packed["labels"], packed["elsewhere"])


def _division(polygons: Array, known: Mapping[str, Layer]) -> Triangles:
    return division_of(polygons, np.arange(len(polygons)), known.values())


def pack_basis(basis: Basis) -> Tree:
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
    mesh: Tree = {"type": "mesh", "vertices": basis.vertices, "triangles": basis.triangles}
    if isinstance(basis, BarrierElements):
        mesh |= {"type": "barrier", "fractions": basis.fractions, "land": basis.land, "spacing": basis.water_spacing}
    return mesh


def unpack_basis(packed: Tree, region: StudyRegion) -> Basis:
    if packed["type"] == "lattice":
        return Lattice(Grid(Affine(*packed["transform"])), packed["keys"], packed["queen"])
    if packed["type"] == "polygons":
        polygons = packed["polygons"]
        return Districts(polygons, _division(polygons, region.layers), packed["neighbours"])
    if packed["type"] == "barrier":
        return BarrierElements(*(packed[name] for name in ("vertices", "triangles", "fractions", "land", "spacing")))
    return Elements(packed["vertices"], packed["triangles"])
