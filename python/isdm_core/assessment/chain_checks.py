"""The checks of a fit by MCMC."""

import numpy as np

from ..design.groups import Hyperparameter
from ..design.parameters import Parameters
from ..errors import counted, listing
from ..inference.task import Sample
from .check import Check

_MAX_R_HAT = 1.05
_MIN_ESS = 100
_MAX_DIVERGENT_SHARE = 0.001
_FATAL_DIVERGENT_SHARE = 0.01
"""Above the first share of divergent draws the check fails, and above the second the fit has not converged."""
_MAX_LOG_SD = 8.0
"""The sampler holds log σ below 9, so chains that pass this have part of their posterior cut off."""


def chain_checks(sample: Sample, parameters: Parameters) -> list[Check]:
    names, problems = np.array(parameters.names), []
    if (apart := sample.r_hat > _MAX_R_HAT).any():
        problems.append(f"the chains disagree on {listing(names[apart])} (R-hat up to {np.nanmax(sample.r_hat):.2f})")
    if (few := sample.ess < _MIN_ESS).any():
        problems.append(f"there are as few as {np.nanmin(sample.ess):.0f} effective draws of {listing(names[few])}")
    is_sd = np.array([isinstance(each, Hyperparameter) and each.role == "sd" for each in parameters.owners])
    is_sd &= np.isfinite(sample.ess)
    if (endless := is_sd & (sample.draws.max(axis=(0, 1)) > _MAX_LOG_SD)).any():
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
            sample.divergences > _MAX_DIVERGENT_SHARE * total,
            diverged,
            "Give firmer priors, with no hard limit where the posterior has weight.",
            sample.divergences > _FATAL_DIVERGENT_SHARE * total,
        ),
        Check.of("complete", sample.was_interrupted, stopped, "The results are from those draws."),
    ]
