"""What model files and saved fits call each kind of source, model and field."""

import re
from typing import Any

import isdm_core as isdm

from .errors import InputError, require_choice, suggestion

SOURCES = {
    "distance-sampling": "DistanceSampling",
    "captures": "Captures",
    "counts": "Counts",
    "repeat-visits": "RepeatVisits",
    "presence-absence": "PresenceAbsence",
    "presence-only": "PresenceOnly",
    "biomass": "Biomass",
    "declarations": "Declarations",
}
MODELS = {"intensity": "IntensityModel", "occupancy": "OccupancyModel"}
FIELDS = {"car": "CAR", "matern": "Matern"}


def class_of(kind: Any, kinds: dict[str, str]) -> Any:
    if kind is None:
        raise InputError(f"it needs a type. {suggestion('', kinds)}")
    kind = re.sub(r"[ _]", "-", kind.strip().casefold()) if isinstance(kind, str) else kind
    require_choice("type", kind, kinds)
    return getattr(isdm, kinds[kind])


def kind_of(value: Any, kinds: dict[str, str]) -> str:
    for kind, name in kinds.items():
        if type(value) is getattr(isdm, name):
            return kind
    raise InputError(f"{type(value).__name__} is not one of isdm-core's own classes, so it cannot be saved.")
