"""Integrated species distribution models: several surveys, each over its true support, tied to one surface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._native import __version__
from .errors import FitWarning, InputError, InputWarning

if TYPE_CHECKING:
    from .assessment.comparison import compare
    from .assessment.validation import cross_validate
    from .batch.many import fit_many
    from .io.ebird import read_ebird
    from .io.gbif import read_gbif
    from .io.tables import read
    from .model.fields import CAR, Matern
    from .model.intensity import IntensityModel
    from .model.occupancy import OccupancyModel
    from .model.priors import pc_prior
    from .results.fit import Fit
    from .sources.biomass import Biomass
    from .sources.captures import Captures
    from .sources.counts import Counts
    from .sources.declarations import Declarations
    from .sources.distance import DistanceSampling
    from .sources.presence_absence import PresenceAbsence
    from .sources.presence_only import PresenceOnly
    from .sources.visits import RepeatVisits
    from .space.blocks import sum_into_blocks
    from .space.mesh import Mesh
    from .space.region import Region
    from .storage.fit import load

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
    "CAR": "model.fields",
    "Biomass": "sources.biomass",
    "Captures": "sources.captures",
    "Counts": "sources.counts",
    "Declarations": "sources.declarations",
    "DistanceSampling": "sources.distance",
    "Fit": "results.fit",
    "IntensityModel": "model.intensity",
    "Matern": "model.fields",
    "Mesh": "space.mesh",
    "OccupancyModel": "model.occupancy",
    "PresenceAbsence": "sources.presence_absence",
    "PresenceOnly": "sources.presence_only",
    "Region": "space.region",
    "RepeatVisits": "sources.visits",
    "compare": "assessment.comparison",
    "cross_validate": "assessment.validation",
    "fit_many": "batch.many",
    "load": "storage.fit",
    "pc_prior": "model.priors",
    "read": "io.tables",
    "read_ebird": "io.ebird",
    "read_gbif": "io.gbif",
    "sum_into_blocks": "space.blocks",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'isdm_core' has no attribute {name!r}")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
