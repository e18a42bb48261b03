"""Every kind of source with random effects and smooths, in its own formula and in that of intensity."""

from dataclasses import replace

import isdm_core as isdm
import numpy as np
import shapely
from catalogue import INTENSITY, SOURCES
from scenes import ACCESS, ELEVATION, Raster, layer, sites

ZONE = Raster(np.arange(16).reshape(4, 4), 500)


def zoned_region():
    layers = {"elevation": ELEVATION.array(), "access": ACCESS.array(), "zone": ZONE.array()}
    return isdm.Region(layer([shapely.box(0, 0, 2000, 2000)]), layers)


def mixed_study(kind, **options):
    """The source beside a census, with true values for every parameter."""
    make, own = SOURCES[kind]
    source = make()
    role = next((name for name in ("bias", "detection", "capture") if name in vars(source)), None)
    if role and getattr(source, "key", None) != "uniform":
        terms = " + s(access, k=5) + (1 | zone)" if "access" not in getattr(source, role) else " + (1 | zone)"
        if not isinstance(source, isdm.PresenceOnly):
            source = source.with_tables(
                lambda table: table.assign(crew=np.arange(len(table)) % 10) if table is source.table else table
            )
            terms = terms.replace("zone", "crew")
        source = replace(source, **source.tables, **{role: getattr(source, role) + terms})
    sources = {"survey": source, "census": isdm.Counts(sites(120, seed=5, count=0), radius=40, bias="~ 0")}
    model = isdm.IntensityModel(sources, "~ s(elevation, k=6) + (1 | zone)", region=zoned_region(), **options)
    truth = {"intensity.Intercept": INTENSITY["intensity.Intercept"], "intensity.s(elevation)": 0.6}
    truth |= {f"survey.{name}": value for name, value in own.items()}
    return model, {name: truth.get(name, 0.3 if ".sd(" in name else 0.1) for name in model.parameters}
