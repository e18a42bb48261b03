"""`compare`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..assessment.comparison import ranking
from ..errors import InputError
from .fit import Fit, unwrap_fit


def compare(*fits: Fit | Mapping[str, Fit] | Sequence[Fit], criterion: str | None = None, **named: Fit) -> pd.DataFrame:
    """Rank fits of the same records, best first. Give them in a list, by name in a mapping, or one by one.

    The table has the criterion, on the scale of deviance; its `delta` from the best; Akaike's `weight`; and the
    number of `parameters`. After MCMC that is the effective number, there are both `loo` and `waic`, `delta_se` is
    the standard error of `delta`, and `unreliable` counts the rows that leaving out would change too much to tell.

    Args:
        criterion: `"aic"`, or after MCMC `"loo"` (the default) or `"waic"`.
    """
    return ranking({name: unwrap_fit(fit) for name, fit in _by_name(fits, named).items()}, criterion)


def _by_name(fits: Sequence[Fit | Mapping[str, Fit] | Sequence[Fit]], named: Mapping[str, Fit]) -> dict[str, Fit]:
    listed = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    given: dict[Any, Fit] = (
        dict(listed) if isinstance(listed, Mapping) else {k + 1: fit for k, fit in enumerate(listed)}
    )
    if not all(isinstance(fit, Fit) for fit in [*given.values(), *named.values()]) or not (given or named):
        raise InputError("compare takes fits, as in compare({'plain': model.fit(), 'spatial': other.fit()}).")
    if not isinstance(listed, Mapping):
        given = {f"{number}: {fit.model.formula.strip()}": fit for number, fit in given.items()}
    for name in given.keys() & named.keys():
        raise InputError(f"two fits are called '{name}'. Rename one.")
    return given | dict(named)
