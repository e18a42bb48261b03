"""The simulated designs of Pacifici et al. (2017, 2019), on a 20 by 20 grid."""

from typing import Any

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import shapely
from scipy import stats

REGION = isdm.Region(shapely.box(0, 0, 20, 20))


def squares(size: int, **columns: Any) -> gpd.GeoDataFrame:
    y, x = size * np.indices((20 // size,) * 2).reshape(2, -1)
    return gpd.GeoDataFrame(geometry=shapely.box(x, y, x + size, y + size)).assign(**columns)


def model_2019(fusion: str, seed: int = 1, block: int = 2, own_priors: bool = False) -> isdm.IntensityModel:
    """Data from the shared model, with p = 0.2 and ρ = 0.99, and counts summed over blocks.

    With `own_priors` it has the paper's priors.
    """
    sources = {
        "atlas": isdm.RepeatVisits(squares(1, detected=0), visits=5),
        "ebird": isdm.Counts(squares(block, count=0), effort=10),
    }
    truth = {"intensity.Intercept": 0, "atlas.detection.Intercept": np.log(0.2 / 0.8), "ebird.bias.Intercept": 0}
    model = isdm.IntensityModel(sources, region=REGION, field=isdm.CAR(1))
    sources = model.simulate(truth | {"field.sigma": 1, "field.rho": 0.99}, seed).sources
    priors = {"intensity.Intercept": stats.norm(0, 10**0.5), "atlas.detection.Intercept": stats.logistic()}
    priors |= {"field.variance": stats.invgamma(0.1, scale=0.1), "field.rho": stats.beta(10, 1)}
    return isdm.IntensityModel(
        sources, region=REGION, field=isdm.CAR(1), fusion={"ebird": fusion}, priors=priors if own_priors else None
    )


def model_2017(fusion: str, seed: int = 1) -> isdm.OccupancyModel:
    """Data from the shared model, with high detection and correlations of 0.8, and visits to half the cells."""
    visited = squares(1, detected=0).sample(200, random_state=seed)
    sources = {
        "bbs": isdm.RepeatVisits(visited, visits=5, link="probit", spatial="correlated"),
        "ebird": isdm.Counts(squares(1, count=0), effort=10, spatial="correlated"),
    }
    options = {"region": REGION, "field": isdm.CAR(1), "link": "probit"}
    model = isdm.OccupancyModel(sources, **options)
    truth = {"occupancy.Intercept": 0, "bbs.detection.Intercept": 0, "ebird.bias.Intercept": -1, "field.rho": 0.95}
    truth |= {"field.sigma": 2, "bbs.field.sigma": 0.2, "ebird.field.sigma": 2}
    truth |= {name: 0.8 for name in model.parameters if "correlation" in name}
    return isdm.OccupancyModel(model.simulate(truth, seed).sources, fusion={"ebird": fusion}, **options)
