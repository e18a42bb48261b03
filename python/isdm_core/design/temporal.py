"""How a field's surfaces are tied together through time, and how large such a field can be."""

from typing import Literal

import numpy as np

from ..errors import InputError
from ..space.basis import MOST_VERTICES, Basis
from ..space.periods import TIME_REMEDY, Periods
from .densities import Prior
from .groups import Hyperparameter
from .precisions import AR1, IID, Precision, RandomWalk

TimeKind = Literal["iid", "ar1", "rw"]

_FIRST_PHI = 0.5
_ATANH_PHI_SD = 1.0
"""The default prior of atanh φ is normal with this SD, which is nearly flat in φ and keeps it from ±1."""
_MOST_FACTOR_ENTRIES, _BYTES_PER_ENTRY = 2.5e8, 32
"""A fit takes this many bytes for each entry of its Cholesky factor. At the limit that is 8 GB, and hours."""


def temporal_precision(name: str, kind: TimeKind, periods: Periods | None) -> Precision:
    """Return the precision over the periods of the field called `name`."""
    if periods is None:
        raise InputError(f'time="{kind}" needs a model with periods. {TIME_REMEDY}')
    if kind == "iid":
        return IID(len(periods))
    if kind == "rw":
        return RandomWalk(len(periods), np.array(periods.ordinals))
    if len(periods) < 2:
        raise InputError(f'time="ar1" needs two periods or more, and the model has {periods.describe()}.')
    prior = Prior("normal", scale=_ATANH_PHI_SD, on_link=True)
    phi = Hyperparameter(
        f"{name}.phi", role="dependence", start=float(np.arctanh(_FIRST_PHI)), link="atanh", prior=prior
    )
    return AR1(len(periods), np.array(periods.ordinals), phi)


def require_few_values(basis: Basis, kind: TimeKind, periods: Periods, components: int) -> None:
    """Refuse a field whose Cholesky factor would not fit in memory, before any work is done on it."""
    vertices, count = len(basis.areas), len(periods)
    values = vertices * count * components
    # These are upper bounds on measured factors. Nested dissection in space and time fills as it does in three
    # dimensions, unless whole periods are cheaper cuts. Independent periods fill as planes do (George 1973).
    entries = min(30 * values ** (4 / 3), 1.5 * values * vertices * components)
    entries = min(entries, 30 * values * components * np.log2(vertices + 1)) if kind == "iid" else entries
    entries /= 3 if basis.corners == 1 else 1
    if entries > _MOST_FACTOR_ENTRIES or values > MOST_VERTICES:
        coarser = "larger cells" if basis.corners == 1 else "a coarser mesh"
        raise InputError(
            f"the field is too large for its periods: {vertices:,} values in each of {periods.describe()} would take "
            f"about {_BYTES_PER_ENTRY * entries / 2**30:,.0f} GB to fit. Use {coarser}, or fewer and longer periods."
        )
