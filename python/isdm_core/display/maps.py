"""Maps of the mean and of its uncertainty, with the surveys on top."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import shapely
from matplotlib import colors, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from ..arrays import Array, Floats
from ..assessment.checked import CheckedFit
from ..prediction.maps import build_map, usual_resolution
from ..prediction.surface import Surface
from ..space.region import StudyRegion
from .style import COLOURS, PLAIN, WIDTH, literal
from .units import quantity

if TYPE_CHECKING:
    import xarray as xr

Extend = Literal["neither", "both", "max"]

PIXELS = 700
_MOST_SHOWN = 10_000
_GREYS = colors.LinearSegmentedColormap.from_list("uncertainty", ["0.94", "0.25"])
_MARKERS = "o^sDvP"


def length_unit(region: StudyRegion, width: float) -> tuple[str, float]:
    """Return the unit in which to show a map of this width, and the factor from the region's unit to it."""
    return ("km", 1e-3) if region.units == "m" and width > 3000 else (region.units, 1.0)


def placing(dataset: "xr.Dataset", region: StudyRegion) -> tuple[Floats, str, float]:
    """Return a map's west, east, south and north, the unit in which to show them, and the factor to that unit."""
    width, _, west, _, height, north = np.array(dataset.attrs["transform"]) * region.frame.scale
    box = np.array([west, west + width * dataset.sizes["x"], north + height * dataset.sizes["y"], north])
    return box, *length_unit(region, box[1] - box[0])


def resolution_for(surface: Surface, pixels: int) -> float | None:
    """Return the resolution that gives a map this many cells along its longer side, unless it has fewer by default."""
    surface.require_layers()
    west, south, east, north = surface.region.outline.bounds
    least = max(east - west, north - south) / pixels
    return least if usual_resolution(surface) < least else None


def picture_of(surface: Surface, per: str | None, pixels: int = PIXELS) -> "xr.Dataset":
    """Return a map with no more cells than a figure can show."""
    return build_map(surface, resolution_for(surface, pixels), per, 0.95, None)


@dataclass(frozen=True)
class MapPair:
    """Two panels over one map's ground: side by side, or one above the other if that is wide."""

    figure: Figure
    both: list[Axes]
    region: StudyRegion
    dataset: "xr.Dataset"
    is_wide: bool

    @classmethod
    def of(cls, figure: Figure, region: StudyRegion, dataset: "xr.Dataset") -> Self:
        box, _, factor = placing(dataset, region)
        tall = (box[3] - box[2]) / (box[1] - box[0])
        is_wide = bool(tall < 0.45)
        height = 2 * (7.6 * max(tall, 0.15) + 0.8) + 0.4 if is_wide else 4.4 * min(tall, 1.7) + 2.1
        figure.set_size_inches(WIDTH, height)
        figure.set_layout_engine("compressed", h_pad=0.08)
        shape = (2, 1) if is_wide else (1, 2)
        both: list[Axes] = list(figure.subplots(*shape, sharex=True, sharey=True, squeeze=False).flat)
        margin = 0.02 * (box[1] - box[0]) * np.array([-1, 1])
        both[0].set(xlim=(box[:2] + margin) * factor, ylim=(box[2:] + margin) * factor)
        return cls(figure, both, region, dataset, is_wide)

    def values(self, name: str) -> Floats:
        """Return a variable of the map, in its first period if it has any, with no more cells than can be shown."""
        grid = self.dataset[name].to_numpy()
        step = 1 + max(grid.shape[-2:]) // (2 * PIXELS)
        return (grid[0] if grid.ndim == 3 else grid)[::step, ::step]

    def show(
        self, panel: int, title: str, values: Floats, palette: str | colors.Colormap, scale: colors.Normalize
    ) -> AxesImage:
        axes, (box, unit, factor) = self.both[panel], placing(self.dataset, self.region)
        image = axes.imshow(values, palette, scale, extent=tuple(box * factor), interpolation="nearest")
        draw_outline(axes, self.region, factor)
        axes.set(title=title, xlabel=f"Easting ({unit})", ylabel=f"Northing ({unit})")
        axes.locator_params(nbins=5)
        axes.ticklabel_format(style="plain")
        axes.label_outer()
        if not np.isfinite(values).any():
            axes.text(0.5, 0.5, "not known", ha="center", transform=axes.transAxes)
        return image

    def colour_bar(self, image: AxesImage, label: str, extend: Extend) -> Colorbar:
        location = "right" if self.is_wide else "bottom"
        return self.figure.colorbar(image, location=location, label=label, extend=extend, shrink=0.85)


def draw_maps(
    figure: Figure, fit: CheckedFit, surface: Surface, dataset: "xr.Dataset", per: str | None, surveys: bool
) -> None:
    """Draw a map of one period, or of a surface that is the same in all of them."""
    pair, when, position = MapPair.of(figure, surface.region, dataset), "", None
    if (periods := surface.periods) is not None and surface.chosen is not None:
        position = surface.chosen[0]
        when = f" for {periods.labels[position]}" + ", which has no survey" * (position not in fit.timeline.surveyed)
    elif periods is not None:
        when = f" for every {periods.noun}" if len(periods) > 1 else f" for {periods.labels[0]}"
    mean, sd = pair.values("mean"), pair.values("sd")
    spread = (sd, "Standard error") if surface.link else (100 * sd / mean, "Coefficient of variation (%)")
    panels: list[tuple[str, Floats, str, str | colors.Colormap]] = [
        (f"Estimate{when}", mean, quantity(surface, per), "viridis"),
        ("Uncertainty", *spread, _GREYS),
    ]
    for k, (title, values, label, palette) in enumerate(panels):
        scale, extend = colour_scale(values, is_probability=bool(surface.link) and values is mean)
        plain_ticks(pair.colour_bar(pair.show(k, title, values, palette, scale), label, extend).long_axis, scale)
    if surveys:
        survey_legend(
            figure, draw_surveys(pair.both[0], pair.both[1], fit, placing(dataset, surface.region)[2], position)
        )


def survey_legend(figure: Figure, handles: Sequence[Line2D]) -> None:
    keys = {handle.get_gid() or "": handle for handle in handles}
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=min(4, len(keys) or 1))


def draw_outline(axes: Axes, region: StudyRegion, factor: float, weight: float = 0.6) -> None:
    axes.add_collection(LineCollection(_paths(np.array([region.outline]), factor), colors="0.3", linewidths=weight))


def colour_scale(values: Floats, is_probability: bool) -> tuple[colors.Normalize, Extend]:
    """Return a colour scale that ignores a few extreme cells, and the ends at which the colour bar is extended.

    The scale is logarithmic if the values span orders of magnitude.
    """
    known = values[np.isfinite(values) & (values > 0)]
    if is_probability or not len(known):
        return colors.Normalize(0, 1), "neither"
    low, middle, high = np.quantile(known, [0.005, 0.5, 0.998])
    if high < 1.001 * low:
        return colors.Normalize(0, 2 * high), "neither"
    if high > 10 * middle:
        return colors.LogNorm(max(low, high / 1000), high), "both"
    return colors.Normalize(low if low > high / 10 else 0, high), "max"


def plain_ticks(axis: Axis, scale: colors.Normalize) -> None:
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


def draw_surveys(
    faint: Axes | None, bold: Axes, fit: CheckedFit, factor: float, position: int | None, shrink: float = 1.0
) -> list[Line2D]:
    """Draw the surveys faintly on some axes and in colour on others, and return the legend's keys.

    With a `position`, they are only the rows whose time touches that period.
    """
    handles, halo = [], [patheffects.withStroke(linewidth=1.9, foreground="white", alpha=0.8)]
    for k, (name, survey) in enumerate(fit.model.surveys.items()):
        supports = (survey.tally or survey.outcomes).supports
        places = supports.place
        if places is not None and position is not None and (timing := supports.timing) is not None:
            places = places[(timing.first <= position) & (position <= timing.last)]
        if places is None or not len(places):
            continue
        label, colour, marker = literal(name), COLOURS[k % len(COLOURS)], _MARKERS[k % len(_MARKERS)]
        if len(places) > _MOST_SHOWN:
            label += f" ({_MOST_SHOWN:,} of {len(places):,} shown)"
            places = np.random.default_rng(0).choice(places, _MOST_SHOWN, replace=False)
        dimension, is_few = shapely.get_dimensions(places).max(), len(places) < 400
        if dimension == 0:
            (x, y), size = (
                shapely.get_coordinates(places).T * factor,
                shrink * float(np.clip(2000 / len(places), 1.2, 12)),
            )
            if faint is not None:
                alpha = 0.6 if is_few else 0.3
                faint.scatter(x, y, size / 3, "white", marker=marker, linewidths=0, alpha=alpha, zorder=4)
            bold.scatter(x, y, size, colour, marker=marker, edgecolors="white", linewidths=0.4 * is_few, zorder=4)
        else:
            paths, weight = _paths(places, factor), (1.1 if dimension == 1 else 0.5) * (1 if is_few else 0.6)
            if faint is not None:
                alpha = 0.6 if dimension == 1 else 0.2
                faint.add_collection(LineCollection(paths, colors="white", linewidths=weight / 2, alpha=alpha))
            effects = halo if dimension == 1 else []
            bold.add_collection(
                LineCollection(paths, colors=colour, linewidths=weight, path_effects=effects, zorder=4 - dimension)
            )
        look: Any = ({"marker": marker, "ls": ""}, {}, {"marker": "s", "ls": "", "mfc": "none", "ms": 9})[dimension]
        handles.append(Line2D([], [], color=colour, gid=label, **look))
    return handles
