"""Integrated species distribution models: several surveys, each over its true support, tied to one surface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._native import __version__
from .errors import FitWarning, InputError, InputWarning

if TYPE_CHECKING:
    from .api.comparison import compare
    from .api.fit import Fit
    from .api.loading import load
    from .api.models import IntensityModel, OccupancyModel
    from .api.region import Region, sum_into_blocks
    from .batch.many import fit_many
    from .batch.validation import cross_validate
    from .design.car import CAR
    from .design.densities import pc_prior
    from .design.matern import Matern
    from .io.ebird import read_ebird
    from .io.gbif import read_gbif
    from .io.tables import read
    from .sources.biomass import Biomass
    from .sources.captures import Captures
    from .sources.counts import Counts
    from .sources.declarations import Declarations
    from .sources.distance import DistanceSampling
    from .sources.presence_absence import PresenceAbsence
    from .sources.presence_only import PresenceOnly
    from .sources.visits import RepeatVisits
    from .space.mesh import Mesh

__all__ = [
    "CAR",
    "Biomass",
    "Captures",
    "Counts",
    "Declarations",
    "DistanceSampling",
    "Fit",
    "FitWarning",
    "InputError",
    "InputWarning",
    "IntensityModel",
    "Matern",
    "Mesh",
    "OccupancyModel",
    "PresenceAbsence",
    "PresenceOnly",
    "Region",
    "RepeatVisits",
    "__version__",
    "compare",
    "cross_validate",
    "fit_many",
    "load",
    "pc_prior",
    "read",
    "read_ebird",
    "read_gbif",
    "sum_into_blocks",
]

# Loaded on first use: the geospatial stack takes a second to import, which `isdm --help` should not pay.
_HOMES = {
    "CAR": "design.car",
    "Biomass": "sources.biomass",
    "Captures": "sources.captures",
    "Counts": "sources.counts",
    "Declarations": "sources.declarations",
    "DistanceSampling": "sources.distance",
    "Fit": "api.fit",
    "IntensityModel": "api.models",
    "Matern": "design.matern",
    "Mesh": "space.mesh",
    "OccupancyModel": "api.models",
    "PresenceAbsence": "sources.presence_absence",
    "PresenceOnly": "sources.presence_only",
    "Region": "api.region",
    "RepeatVisits": "sources.visits",
    "compare": "api.comparison",
    "cross_validate": "batch.validation",
    "fit_many": "batch.many",
    "load": "api.loading",
    "pc_prior": "design.densities",
    "read": "io.tables",
    "read_ebird": "io.ebird",
    "read_gbif": "io.gbif",
    "sum_into_blocks": "api.region",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'isdm_core' has no attribute {name!r}")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
