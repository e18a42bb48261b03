"""A model's sources as they were given: checked, and with their tables' headers matched."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from ..errors import InputError, about
from ..io.tables import has_geometry
from ..sources.base import Source
from ..sources.units import with_coordinates_converted
from ..space.region import StudyRegion


def require_sources(sources: object) -> None:
    if not isinstance(sources, Mapping) or not sources:
        raise InputError("sources must map at least one name to a survey, as in {'nets': isdm.Captures(...)}.")
    for name, source in sources.items():
        if not isinstance(name, str) or not name or name in ("intensity", "occupancy", "field"):
            raise InputError(f"a source cannot be called {name!r}, since its name starts its parameters' names.")
        if not isinstance(source, Source):
            raise InputError(f"{name}: expected a survey such as isdm.Counts(...), not {type(source).__name__}.")


def matched(sources: Mapping[str, Source], covariates: Sequence[str], region: StudyRegion) -> dict[str, Source]:
    """Return the sources with their headers matched to the names asked for, and their coordinates converted."""
    found: dict[str, Source] = {}
    for name, source in sources.items():
        with about(name):
            found[name] = source.with_headers_matched(covariates, region.covariates)
    stated_crs = (source.places.crs for source in found.values() if has_geometry(source.places) and source.places.crs)
    crs = region.given_crs or (None if region.has_extent else next(stated_crs, None))
    names = {id(source): name for name, source in sources.items()}
    for name, source in found.items():
        with about(name):
            converted = source.with_tables(
                partial(with_coordinates_converted, units=source.units, crs=crs, region_units=region.units)
            )
        # A source that names another by the object would lose it if that one were replaced.
        like = names.get(id(getattr(converted, "like", None)))
        found[name] = replace(converted, **converted.tables | {"like": like}) if like else converted
    return found
