"""What model files and saved fits call each kind of source and field."""

import re
from collections.abc import Mapping
from typing import TypeVar

from ..design.car import CAR
from ..design.fields import Field
from ..design.matern import Matern
from ..errors import InputError, require_choice, suggestion
from ..sources.base import Source
from ..sources.biomass import Biomass
from ..sources.captures import Captures
from ..sources.counts import Counts
from ..sources.declarations import Declarations
from ..sources.distance import DistanceSampling
from ..sources.presence_absence import PresenceAbsence
from ..sources.presence_only import PresenceOnly
from ..sources.visits import RepeatVisits

_Kind = TypeVar("_Kind")

SOURCES: dict[str, type[Source]] = {
    "distance-sampling": DistanceSampling,
    "captures": Captures,
    "counts": Counts,
    "repeat-visits": RepeatVisits,
    "presence-absence": PresenceAbsence,
    "presence-only": PresenceOnly,
    "biomass": Biomass,
    "declarations": Declarations,
}
FIELDS: dict[str, type[Field]] = {"car": CAR, "matern": Matern}


def class_of(kind: object, kinds: Mapping[str, _Kind]) -> _Kind:
    """Return the class that a file names, however it spaces or capitalises the name."""
    if kind is None:
        raise InputError(f"it needs a type. {suggestion('', kinds)}")
    kind = re.sub(r"[ _]", "-", kind.strip().casefold()) if isinstance(kind, str) else kind
    require_choice("type", kind, kinds)
    return kinds[str(kind)]


def kind_of(value: object, kinds: Mapping[str, type]) -> str:
    for kind, each in kinds.items():
        if type(value) is each:
            return kind
    raise InputError(f"{type(value).__name__} is not one of isdm-core's own classes, so it cannot be saved.")
