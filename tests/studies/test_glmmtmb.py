"""Random effects by Laplace's approximation, against what `benches/peers/woodpecker.R` printed with glmmTMB 1.1.5."""

from dataclasses import dataclass

import isdm_core as isdm
import pandas as pd
import pytest
from pytest import approx


@dataclass(frozen=True)
class Printed:
    loglik: float
    coefficients: list[float]
    se: list[float]
    sds: list[float]
    """These are the SDs of the sites' intercepts, of any slopes, and of the years."""
    correlation: float | None = None
    dispersion: float | None = None


FORMULAS = {
    "crossed": "~ height + (1 | site) + (1 | year)",
    "correlated": "~ height + decade + (1 + decade | site) + (1 | year)",
    "independent": "~ height + decade + (1 | site) + (0 + decade | site) + (1 | year)",
}
GLMMTMB = {
    ("crossed", "poisson"): Printed(
        loglik=-7989.80079,
        coefficients=[-0.0418860951, -1.54327899],
        se=[0.219706682, 0.168462902],
        sds=[1.43176102, 0.312438181],
    ),
    ("crossed", "negative-binomial"): Printed(
        loglik=-7814.19409,
        coefficients=[-0.0379747305, -1.54260284],
        se=[0.220014572, 0.168729497],
        sds=[1.42945805, 0.313054158],
        dispersion=2.20474184,
    ),
    ("correlated", "poisson"): Printed(
        loglik=-7715.01305,
        coefficients=[-0.328347517, -1.52950564, 1.10383411],
        se=[0.22391453, 0.169087269, 0.230422132],
        sds=[1.54683983, 1.51700465, 0.276640929],
        correlation=-0.421500374,
    ),
    ("correlated", "negative-binomial"): Printed(
        loglik=-7622.92106,
        coefficients=[-0.310742664, -1.53202579, 1.09635245],
        se=[0.221882429, 0.168992299, 0.219330603],
        sds=[1.54169944, 1.47077384, 0.257015557],
        correlation=-0.421279249,
        dispersion=3.46181407,
    ),
    ("independent", "poisson"): Printed(
        loglik=-7724.47754,
        coefficients=[-0.233789644, -1.58140028, 0.810154746],
        se=[0.22670524, 0.17746938, 0.216703734],
        sds=[1.50391062, 1.45397074, 0.275819707],
    ),
    ("independent", "negative-binomial"): Printed(
        loglik=-7632.05618,
        coefficients=[-0.225036219, -1.57489194, 0.808200181],
        se=[0.224418465, 0.177019584, 0.204160513],
        sds=[1.49728235, 1.40356708, 0.255065387],
        dispersion=3.45186142,
    ),
}


@pytest.fixture(scope="module")
def woodpeckers(data):
    counts, sites = (pd.read_csv(data / "green_woodpecker" / name) for name in ("counts.csv", "sites.csv"))
    table = counts.merge(sites[["site", "elevation"]])
    return table.assign(height=table["elevation"] / 1000, decade=(table["year"] - 2010) / 10)


@pytest.mark.parametrize(("effects", "family"), GLMMTMB)
def test_laplace_gives_glmmtmbs_fit_of_the_woodpecker_counts(woodpeckers, effects, family):
    counts = isdm.Counts(woodpeckers, family=family, bias="~ 0", area=1)
    fit = isdm.IntensityModel({"counts": counts}, FORMULAS[effects]).fit("laplace")
    printed, estimate = GLMMTMB[effects, family], fit.params["estimate"]
    coefficients = fit.params.iloc[: len(printed.coefficients)]
    assert fit.converged
    assert fit.loglik == approx(printed.loglik, abs=0.01)
    assert coefficients["estimate"].tolist() == approx(printed.coefficients, abs=0.002)
    assert coefficients["se"].tolist() == approx(printed.se, rel=0.01)
    assert estimate.filter(like="sd(").tolist() == approx(printed.sds, rel=0.01)
    if printed.correlation is not None:
        assert estimate.filter(like="cor").item() == approx(printed.correlation, abs=0.005)
    if printed.dispersion is not None:
        assert estimate["counts.dispersion"] == approx(printed.dispersion, rel=0.01)
