"""Maps of the mean and of its uncertainty, with the surveys on top."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import shapely
from matplotlib import colors, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..arrays import Array, Floats
from ..assessment.checked import CheckedFit
from ..prediction.maps import build_map, usual_resolution
from ..prediction.surface import Surface
from ..space.region import StudyRegion
from .style import COLOURS, PLAIN, WIDTH, literal, quantity

if TYPE_CHECKING:
    import xarray as xr

_PIXELS = 700
_MOST_SHOWN = 10_000
_GREYS = colors.LinearSegmentedColormap.from_list("uncertainty", ["0.94", "0.25"])
_MARKERS = "o^sDvP"


def placing(dataset: "xr.Dataset", region: StudyRegion) -> tuple[Floats, str, float]:
    """Return a map's west, east, south and north, the unit in which to show them, and the factor to that unit."""
    width, _, west, _, height, north = np.array(dataset.attrs["transform"]) * region.frame.scale
    box = np.array([west, west + width * dataset.sizes["x"], north + height * dataset.sizes["y"], north])
    return (box, "km", 1e-3) if region.units == "m" and box[1] - box[0] > 3000 else (box, region.units, 1.0)


def picture_of(surface: Surface, per: str | None) -> "xr.Dataset":
    """Return a map with no more cells than a figure can show."""
    surface.require_layers()
    west, south, east, north = surface.region.outline.bounds
    least = max(east - west, north - south) / _PIXELS
    return build_map(surface, least if usual_resolution(surface) < least else None, per, 0.95, None)


def draw_maps(
    figure: Figure, fit: CheckedFit, surface: Surface, dataset: "xr.Dataset", per: str | None, surveys: bool
) -> None:
    region = surface.region
    step = 1 + max(dataset.sizes.values()) // (2 * _PIXELS)
    mean, sd = (dataset[name].to_numpy()[::step, ::step] for name in ("mean", "sd"))
    box, unit, factor = placing(dataset, region)

    tall = (box[3] - box[2]) / (box[1] - box[0])
    is_wide = tall < 0.45
    figure.set_size_inches(WIDTH, 2 * (7.6 * max(tall, 0.15) + 0.8) + 0.4 if is_wide else 4.4 * min(tall, 1.7) + 2.1)
    figure.set_layout_engine("compressed", h_pad=0.08)
    shape = (2, 1) if is_wide else (1, 2)
    both: list[Axes] = list(figure.subplots(*shape, sharex=True, sharey=True, squeeze=False).flat)
    spread = (sd, "Standard error") if surface.link else (100 * sd / mean, "Coefficient of variation (%)")
    panels: list[tuple[str, Floats, str, str | colors.Colormap]] = [
        ("Estimate", mean, quantity(surface, per), "viridis"),
        ("Uncertainty", *spread, _GREYS),
    ]
    for axes, (title, values, label, palette) in zip(both, panels, strict=True):
        scale, extend = (colors.Normalize(0, 1), "neither") if surface.link and values is mean else _scale(values)
        image = axes.imshow(values, palette, scale, extent=tuple(box * factor), interpolation="nearest")
        bar = figure.colorbar(image, location="right" if is_wide else "bottom", label=label, extend=extend, shrink=0.85)
        _plain_ticks(bar.long_axis, scale)
        axes.add_collection(LineCollection(_paths(np.array([region.outline]), factor), colors="0.3", linewidths=0.6))
        axes.set(title=title, xlabel=f"Easting ({unit})", ylabel=f"Northing ({unit})")
        axes.locator_params(nbins=5)
        axes.label_outer()
        if not np.isfinite(values).any():
            axes.text(0.5, 0.5, "not known", ha="center", transform=axes.transAxes)
    if surveys:
        handles = _draw_surveys(both, fit, factor)
        labels = [handle.get_gid() or "" for handle in handles]
        figure.legend(handles, labels, loc="outside lower center", ncols=min(4, len(handles) or 1))
    margin = 0.02 * (box[1] - box[0]) * np.array([-1, 1])
    both[0].set(xlim=(box[:2] + margin) * factor, ylim=(box[2:] + margin) * factor)


def _scale(values: Floats) -> tuple[colors.Normalize, Literal["neither", "both", "max"]]:
    """Return a colour scale that ignores a few extreme cells, and the ends at which the colour bar is extended.

    The scale is logarithmic if the values span orders of magnitude.
    """
    known = values[np.isfinite(values) & (values > 0)]
    if not len(known):
        return colors.Normalize(0, 1), "neither"
    low, middle, high = np.quantile(known, [0.005, 0.5, 0.998])
    if high < 1.001 * low:
        return colors.Normalize(0, 2 * high), "neither"
    if high > 10 * middle:
        return colors.LogNorm(max(low, high / 1000), high), "both"
    return colors.Normalize(low if low > high / 10 else 0, high), "max"


def _plain_ticks(axis: Axis, scale: colors.Normalize) -> None:
    if isinstance(scale, colors.LogNorm):
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        axis.set_major_locator(ticker.MaxNLocator(5))
    axis.set_major_formatter(PLAIN)


def _paths(geometry: Array, factor: float) -> list[Floats]:
    lines = shapely.get_parts(np.where(shapely.get_dimensions(geometry) == 2, shapely.boundary(geometry), geometry))
    xy, owner = shapely.get_coordinates(lines, return_index=True)
    return np.split(xy * factor, np.flatnonzero(np.diff(owner)) + 1)


def _draw_surveys(both: Sequence[Axes], fit: CheckedFit, factor: float) -> list[Line2D]:
    """Draw the surveys faintly over the estimate, and in colour over the uncertainty. Return the legend's keys."""
    handles, halo = [], [patheffects.withStroke(linewidth=1.9, foreground="white", alpha=0.8)]
    for k, (name, survey) in enumerate(fit.model.surveys.items()):
        places = (survey.tally or survey.outcomes).supports.place
        if places is None or not len(places):
            continue
        label, colour, marker = literal(name), COLOURS[k % len(COLOURS)], _MARKERS[k % len(_MARKERS)]
        if len(places) > _MOST_SHOWN:
            label += f" ({_MOST_SHOWN:,} of {len(places):,} shown)"
            places = np.random.default_rng(0).choice(places, _MOST_SHOWN, replace=False)
        dimension, is_few = shapely.get_dimensions(places).max(), len(places) < 400
        if dimension == 0:
            (x, y), size = shapely.get_coordinates(places).T * factor, float(np.clip(2000 / len(places), 1.2, 12))
            both[0].scatter(
                x, y, size / 3, "white", marker=marker, linewidths=0, alpha=0.6 if is_few else 0.3, zorder=4
            )
            both[1].scatter(x, y, size, colour, marker=marker, edgecolors="white", linewidths=0.4 * is_few, zorder=4)
        else:
            paths, weight = _paths(places, factor), (1.1 if dimension == 1 else 0.5) * (1 if is_few else 0.6)
            both[0].add_collection(
                LineCollection(paths, colors="white", linewidths=weight / 2, alpha=0.6 if dimension == 1 else 0.2)
            )
            effects = halo if dimension == 1 else []
            both[1].add_collection(
                LineCollection(paths, colors=colour, linewidths=weight, path_effects=effects, zorder=4 - dimension)
            )
        look: Any = ({"marker": marker, "ls": ""}, {}, {"marker": "s", "ls": "", "mfc": "none", "ms": 9})[dimension]
        handles.append(Line2D([], [], color=colour, gid=label, **look))
    return handles
