"""How far each source is trusted: shared, correlated, or turned into covariates (Pacifici et al. 2017, 2019)."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import special

from ..arrays import Array, Floats, Ints, sum_by
from ..errors import InputError, about, require_choice, suggestion
from ..sources.base import Source, Tally
from ..sources.context import Context, Setting
from ..sources.coverage import Totals
from ..sources.reader import Note
from ..space.covariates import kriged_raster
from ..space.lattice import Lattice
from ..space.layers import Layer, PolygonLayer, RasterLayer, division_of
from ..space.region import Region
from .latent import Latent
from .placing import study_of
from .terms import Effects

_STRATEGIES = ("shared", "correlation", "covariate", "covariate-count", "covariate-smooth")


@dataclass(frozen=True)
class Fusion:
    correlated: tuple[str, ...]
    smoothed: dict[str, bool]
    """The sources that become covariates, and whether each is smoothed."""

    @classmethod
    def of(cls, given: Any, sources: Mapping[str, Source], has_field: bool, smooth: bool) -> "Fusion":
        """`smooth` is what plain `"covariate"` means."""
        if not isinstance(given, Mapping | None):
            raise InputError("fusion must map a source's name to a strategy, as in {'ebird': 'correlation'}.")
        for name, strategy in (given or {}).items():
            if name not in sources:
                raise InputError(f"fusion names '{name}', which is not a source. {suggestion(name, sources)}")
            require_choice(f"fusion['{name}']", strategy, _STRATEGIES)
        chosen = dict.fromkeys(sources, "shared") | dict(given or {})
        if "shared" not in chosen.values():
            raise InputError(
                'fusion leaves no source to describe the species itself. Make the most trusted one "shared".'
            )
        smoothed = {
            name: smooth if each == "covariate" else each.endswith("smooth")
            for name, each in chosen.items()
            if each.startswith("covariate")
        }
        fusion = cls(tuple(name for name, strategy in chosen.items() if strategy == "correlation"), smoothed)
        if not has_field and (name := next(iter(fusion.components(sources)), None)):
            needs = 'fusion="correlation"' if name in fusion.correlated else "spatial"
            raise InputError(f"{name}: {needs} needs the model to have a field. Add one, such as field=isdm.Matern().")
        return fusion

    def fitted(self, sources: Mapping[str, Source]) -> dict[str, Source]:
        """The sources that stay in the likelihood."""
        return {name: source for name, source in sources.items() if name not in self.smoothed}

    def components(self, sources: Mapping[str, Source]) -> dict[str, str]:
        """The sources that have a component of the field, and whether it is correlated with the others."""
        kinds = {
            name: "correlated" if name in self.correlated else source.spatial
            for name, source in self.fitted(sources).items()
        }
        return {name: kind for name, kind in kinds.items() if kind}

    def covariates(
        self, sources: Mapping[str, Source], region: Region, field: Latent | None
    ) -> tuple[Region, list[str], list[Note], dict[str, Totals]]:
        """The region with the layers that the other sources become, their terms, notes on them, and their sizes."""
        if not self.smoothed:
            return region, [], [], {}
        study = study_of(region, sources, 'fusion="covariate"')
        alone = {name: replace(source, spatial=None) if source.spatial else source for name, source in sources.items()}
        layers: dict[str, Layer] = {}
        totals: dict[str, Totals] = {}
        notes: list[Note] = []
        for name, is_smoothed in self.smoothed.items():
            with about(name):
                context = Context(name, Setting(alone, region, Effects("intensity"), None, {}, ()))
                survey = alone[name].survey(context)
                tally, totals[name] = survey.tally, survey.coverage.totals
                assert tally is not None
                size = field.basis.spacing if field and isinstance(field.basis, Lattice) else study.width / 30
                reach = study.outline(reaching=True)
                cells = _in_cells(tally, reach, size, is_smoothed)
                known = [*region._layers.values(), *layers.values(), *([field.basis] if field else [])]
                own = _smoothed(name, cells, reach, region) if is_smoothed else _counted(name, cells, known)
                if taken := [each for each in own if each in region.covariates]:
                    raise InputError(
                        f"it would become the covariate '{taken[0]}', which the region already has. Rename one."
                    )
            how = "smoothed into" if is_smoothed else "log(count + 1), or 0 where it has no row, is"
            context.note(f"{how} the covariate {', '.join(own)}, whose own uncertainty is not carried on.", warns=False)
            layers, notes = layers | own, notes + context.notes
        if layers:
            outline = region._outline if region._has_extent else study.outline()
            region = copy.copy(region)
            region._origin = region._origin if region._has_extent else "the convex hull of the surveys"
            region._layers, region._outline = region._layers | layers, outline
        return region, [name if name.isidentifier() else f"`{name}`" for name in layers], notes, totals


@dataclass(frozen=True)
class _Cells:
    """A source's rows, summed by place."""

    places: Array
    labels: Array
    count: Floats
    effort: Floats
    found: Floats
    """The share of the rows that found the species."""


def _in_cells(tally: Tally, outline: shapely.Geometry, size: float, keeps_points: bool) -> _Cells:
    """Polygons stay as they are. Other rows are summed into square cells, if they must have an area or lack zeros."""
    places, labels = tally.supports.place, tally.labels
    assert places is not None
    has_zeros = tally.effort is not None
    if not (has_zeros and (keeps_points or (shapely.get_dimensions(places) == 2).all())):
        corner = np.array(outline.bounds[:2])
        low = corner + size * np.floor((shapely.get_coordinates(tally.supports.middles()) - corner) / size)
        if not has_zeros:  # records alone: every cell of the study counts as searched once
            every = shapely.bounds(Lattice.over(outline, size, False).polygons)[:, :2]
            low = np.vstack([low, corner + size * np.round((every - corner) / size)])
        places, labels = shapely.box(*low.T, *(low + size).T), np.resize(labels, len(low))
    group: Ints = pd.factorize(shapely.to_wkb(places))[0]
    first, counts = np.unique(group, return_index=True)[1], np.pad(tally.count, (0, len(group) - len(tally.count)))
    count = sum_by(group, counts, len(first))
    if tally.effort is None:
        return _Cells(places[first], labels[first], count, np.ones(len(first)), (count > 0).astype(float))
    found = sum_by(group, counts > 0, len(first)) / np.bincount(group)
    return _Cells(places[first], labels[first], count, sum_by(group, tally.effort, len(first)), found)


def _counted(name: str, cells: _Cells, known: list[Any]) -> dict[str, Layer]:
    division = division_of(cells.places, cells.labels, known)
    return {name: PolygonLayer(cells.places, division, np.log1p(cells.count), elsewhere=0.0)}


def _smoothed(name: str, cells: _Cells, outline: shapely.Geometry, region: Region) -> dict[str, Layer]:
    """With the constants of Pacifici et al. (2017). The rate is smoothed as its root, to steady its variance."""
    parts: dict[str, tuple[Floats, Callable[[Floats], Floats]]] = {
        "abundance": (np.sqrt(cells.count / cells.effort), lambda root: np.log(root.clip(0) ** 2 + 0.1)),
        "occupancy": (cells.found, lambda share: special.ndtri(0.01 + 0.98 * share.clip(0, 1))),
        "effort": (np.log(cells.effort), lambda log_effort: log_effort),
    }
    xy, frame = shapely.get_coordinates(shapely.point_on_surface(cells.places)), region._frame
    area = outline.buffer(np.sqrt(outline.area) / 10)
    if not cells.count.any():
        raise InputError("it never recorded the species, so it makes no covariate. Leave it out.")
    return {
        f"{name}_{part}": RasterLayer(kriged_raster(f"{name}_{part}", xy, values, frame, area, finish), frame)
        for part, (values, finish) in parts.items()
        if np.ptp(values) > 1e-9
    }
