"""The draws of an MCMC fit: their table, their Dataset, and their checks."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ..errors import counted, listing
from ..inference.task import Sample
from ..model.parameters import Parameters, natural
from .check import Check
from .surface import normal_quantile

_MOST_R_HAT = 1.05
_LEAST_ESS = 100
_MOST_DIVERGENT = 0.01
_MOST_LOG_SIGMA = 8.0
"""The sampler stops at 9, so chains that pass this have part of their posterior cut off."""


def as_dataset(sample: Sample, parameters: Parameters, held: Collection[int]) -> Any:
    import xarray as xr

    each = enumerate(zip(parameters.names, parameters.links, strict=True))
    draws = {
        name: (("chain", "draw"), natural(sample.draws[..., place], link))
        for place, (name, link) in each
        if place not in held
    }
    coords = {"chain": np.arange(sample.draws.shape[0]), "draw": np.arange(sample.draws.shape[1])}
    return xr.Dataset(draws, coords, {"divergences": sample.divergences})


def summarise_draws(posterior: Any, sample: Sample, parameters: Parameters, level: float) -> pd.DataFrame:
    normal_quantile(level)
    rows = {}
    for name, draws in posterior.items():
        place, values = parameters.names.index(name), draws.to_numpy().ravel()
        sd = values.std(ddof=1) if np.isfinite(sample.ess[place]) else 0.0
        limits = np.quantile(values, [0.5 - level / 2, 0.5 + level / 2])
        rows[name] = values.mean(), sd, *limits, sample.r_hat[place], sample.ess[place]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "se", "lower", "upper", "r_hat", "ess"])


def chain_checks(sample: Sample, parameters: Parameters) -> list[Check]:
    names, problems = np.array(parameters.names), []
    if (apart := sample.r_hat > _MOST_R_HAT).any():
        problems.append(f"the chains disagree on {listing(names[apart])} (R-hat up to {np.nanmax(sample.r_hat):.2f})")
    if (few := sample.ess < _LEAST_ESS).any():
        problems.append(f"there are as few as {np.nanmin(sample.ess):.0f} effective draws of {listing(names[few])}")
    is_sd = np.char.endswith(names, "field.sigma") & np.isfinite(sample.ess)
    if (endless := is_sd & (sample.draws.max(axis=(0, 1)) > _MOST_LOG_SIGMA)).any():
        problems.append(
            f"neither the data nor the prior keep {listing(names[endless])} from running into the thousands"
        )
    mixing = f"The fit did not converge: {', and '.join(problems)}." if problems else ""
    total = sample.draws.shape[0] * sample.draws.shape[1]
    diverged = f"{counted(sample.divergences, 'draw')} of {total:,} diverged, so part of the posterior may be missed."
    stopped = f"Sampling was interrupted after {counted(sample.draws.shape[1], 'draw')} in each chain."
    return [
        Check.of("convergence", bool(problems), mixing, "Raise draws and warmup, or give firmer priors.", fatal=True),
        Check.of(
            "divergences",
            sample.divergences > total / 1000,
            diverged,
            "Give firmer priors, with no hard limit where the posterior has weight.",
            sample.divergences > _MOST_DIVERGENT * total,
        ),
        Check.of("complete", sample.was_interrupted, stopped, "The results are from those draws."),
    ]
