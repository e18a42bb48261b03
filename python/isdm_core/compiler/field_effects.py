"""Laying a model's fields, and its sources' own, over the study."""

from collections.abc import Mapping
from dataclasses import replace

from ..design.effects import SpatialField
from ..design.fields import Field, FieldComponent, main_field, named_fields, root_of
from ..design.latent import LatentModel
from ..errors import InputError, about, quoted
from ..sources.base import Source
from ..sources.context import own_field_of
from ..space.region import StudyRegion
from .fusion import Fusion
from .placing import study_of
from .specification import Arguments


def laid_out(arguments: Arguments, sources: Mapping[str, Source], region: StudyRegion, fusion: Fusion) -> LatentModel:
    """Return the fields as latent effects, with the main one first."""
    fields, fitted = named_fields(arguments.field), fusion.fitted(sources)
    if both := sorted(fields.keys() & sources.keys()):
        raise InputError(f"a field and a source are both called {quoted(both)}. Rename one.")
    components = {name: [FieldComponent(arguments.kind, arguments.kind)] for name in fields}
    if main_field(arguments.field) is not None:
        main, *others = fields
        components[main] += fusion.components(sources)
        # A correlated source tells of change through time only if it has a part in the fields that change.
        for name in (name for name in others if fields[name].time and fields[name].by is None):
            components[name] += [each for each in fusion.components(sources) if each.label in fusion.correlated]
    studies = dict.fromkeys(fields, study_of(region, fitted, "a model with a field")) if fields else {}
    for owner, source in fitted.items():
        if isinstance(source.spatial, Field):
            if owner in fusion.correlated:
                raise InputError(f'{owner}: fusion="correlation" gives it a field already. Leave spatial out.')
            name = own_field_of(owner)
            users = {key: each for key, each in fitted.items() if owner in (key, getattr(each, "like", None))}
            fields[name], components[name] = source.spatial, [FieldComponent(owner, name)]
            studies[name] = study_of(region, users, "a field of its own")
    effects: dict[str, SpatialField] = {}
    for name in sorted(fields, key=lambda name: fields[name].like is not None):
        with about(name):
            like, study = effects.get(root_of(name, fields)), studies[name]
            if region.periods and any(each.time and root_of(key, fields) == name for key, each in fields.items()):
                study = replace(study, surfaces=len(region.periods))
            effects[name] = fields[name].effect(name, study, components[name], like)
    return LatentModel(tuple(effects[name] for name in fields))
