"""`load`."""

from ..io.output import PathLike
from ..saving.fit import read_fit, unpack_fit
from .fit import Fit
from .models import wrap_model


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` or the command line wrote. It needs no other file, and runs no code from this one."""
    fit = read_fit(path)
    return Fit(wrap_model(fit.model), fit)


def unpickled_fit(packed: bytes) -> Fit:
    fit = unpack_fit(packed)
    return Fit(wrap_model(fit.model), fit)
