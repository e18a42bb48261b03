"""Reads a gridded covariate that may change through time, from a time axis or from dated bands."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError
from .cf import choose, decode
from .dated_bands import steps_named, steps_written, variables_dated
from .gridded import Gridded, is_gdal_file, names_in, variable_in
from .names import folded, match
from .netcdf import NETCDF_SUFFIXES, netcdf_contents
from .rasters import BandLabels, Raster, band_labels, described_bands, from_bands, from_file
from .steps import Stack, Steps
from .time_axes import band_steps_of, days_in, days_since, stacked, steps_of, time_axis_of
from .time_cells import SECONDS_IN_DAY
from .variables import Group, Variable

_TIME_TAGS = ("period", "date", "datetime", "time", "timestamp", "stdtime", "acquisitiondate", "year")


def dated_names_in(source: Gridded) -> dict[str, list[str]]:
    """Return the covariates that a source stands for alone, each with the descriptions of any dated bands in it."""
    names = names_in(source)
    if is_gdal_file(source) and len(names) > 1 and (variables := variables_dated(names)):
        # A variable with a single band, beside others with several, is a layer that does not change.
        return {
            (variable or Path(source).stem) if len(times) > 1 else names[min(times)]: [names[k] for k in times]
            * (len(times) > 1)
            for variable, times in variables.items()
        }
    return {name: [] for name in names}


def read_layer(source: Gridded, name: str) -> Raster | pd.DataFrame | Stack:
    """Return the layer called `name`, or the only one, as a stack if it has steps in time."""
    if is_gdal_file(source):
        return _of_bands(source, name) or from_file(source, name)
    variable, group = variable_in(source, name)
    if (dated := band_steps_of(variable, group, name)) is not None:
        return stacked(variable, group, name, "band", *dated)
    if (axis := time_axis_of(variable, group)) is None:
        return decode(variable, group, name)
    ((dimension, size),) = axis.sizes.items()
    if size > 1:
        return stacked(variable, group, name, dimension, list(range(size)), _steps(variable, axis, group))
    only = decode(variable, group, name)
    # Many layers that never change have one step, whose date means nothing and may be unreadable.
    with suppress(InputError):
        return Stack(_steps(variable, axis, group), [only], alone=[name])
    return only


def _steps(variable: Variable, axis: Variable, group: Group) -> Steps:
    """Return an axis's steps. xarray leaves their bounds behind in the file when one array is taken from a Dataset."""
    source = Path(str(variable.encoding.get("source") or axis.encoding.get("source") or ""))
    is_lost = axis.reference("bounds") and group.find(axis.reference("bounds")) is None
    if is_lost and source.suffix.lower() in NETCDF_SUFFIXES and source.is_file():
        with suppress(InputError):
            whole, original = choose(netcdf_contents(source), variable.name)
            if (in_file := time_axis_of(whole, original)) is not None:
                ours, theirs = days_in(axis, axis), days_in(in_file, in_file)
                if ours is not None and theirs is not None and (known := pd.Index(theirs.round(3))).is_unique:
                    positions = known.get_indexer(ours.round(3))
                    # Means over longer times keep the attribute, and may keep some of the dates too.
                    if (positions >= 0).all() and "units" in axis.encoding:
                        return steps_of(in_file, original)[positions]
    return steps_of(axis, group)


def _of_bands(path: str | os.PathLike[str], name: str) -> Stack | None:
    """Return a file's bands as a stack if their descriptions or their tags date them, unless `name` picks one."""
    labels = band_labels(path)
    if len(labels.descriptions) == 1 or match(name, described_bands(path), "bands") is not None:
        return None
    descriptions = list(labels.descriptions.values())
    if (dated := steps_named(descriptions, name)) is None:
        positions = [k for k, text in enumerate(descriptions) if folded(text) == folded(name)]
        if not positions and len(set(descriptions)) in (1, len(descriptions)):
            positions = list(range(len(descriptions)))
        if len(positions) < 2 or (steps := _tagged(labels, positions)) is None:
            return None
        dated = positions, steps
    bands = list(labels.descriptions)
    return Stack(dated[1], from_bands(path, [bands[k] for k in dated[0]]))


def _tagged(labels: BandLabels, positions: list[int]) -> Steps | None:
    """Return the steps of some bands, if a tag gives each a time of its own."""
    tags = [{folded(key): text for key, text in labels.tags[k].items()} for k in positions]
    of_file = {key.casefold(): text for key, text in labels.of_file.items()}

    def texts(key: str) -> list[str] | None:
        found = [each[key] for each in tags if key in each]
        return found if len(set(found)) == len(tags) else None

    # GDAL keeps a NetCDF file's time axis, and a GRIB message's seconds since 1970, under these names.
    with suppress(ValueError):
        if (found := texts("netcdfdimtime")) and " since " in of_file.get("time#units", ""):
            return Steps.stamped(
                days_since(np.array(found, float), of_file["time#units"], of_file.get("time#calendar", ""))
            )
        if found := texts("gribvalidtime"):
            return Steps.stamped(np.array([text.split()[0] for text in found], float) / SECONDS_IN_DAY)
    return next((steps_written(found) for key in (*_TIME_TAGS, "netcdfdimyear") if (found := texts(key))), None)
