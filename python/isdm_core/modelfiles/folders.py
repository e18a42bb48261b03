"""The names of a fit's files, and how they take their place in a folder without mixing with an earlier run's."""

import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError, listing

OUTPUTS = ("params.csv", "effects.csv", "abundance.csv", "occupancy.csv", "map.tif", "report.html", "fit.isdm")
TIME_OUTPUTS = {
    "index.csv": "period,estimate,se,lower,upper,surveyed,",
    "trend.csv": "quantity,estimate,se,lower,upper,start,end,of",
    "centre.csv": "period,x,x_se,x_lower,x_upper,",
    "residuals.csv": "source,row,period,observed,expected,",
}
"""Only a model with time writes these files. Each name maps to some words of the file's header."""


def time_outputs_in(out: Path, has_time: bool, names: Iterable[str] = TIME_OUTPUTS) -> list[str]:
    """List the files of results through time that a run into this folder replaces.

    A run without time clears those that an earlier one wrote, and spares a user's own files of the same names.
    """

    def is_ours(name: str) -> bool:
        try:
            with (out / name).open("rb") as file:
                return TIME_OUTPUTS[name].encode() in file.readline(1000)
        except OSError:
            return False

    return [name for name in names if has_time or is_ours(name)]


def outputs_in(out: Path, has_time: bool) -> list[str]:
    """List all the files that a fit into this folder replaces."""
    return [*OUTPUTS, *time_outputs_in(out, has_time)]


def require_free(out: Path, names: Collection[str], overwrite: bool) -> None:
    """Refuse, before the work is done, a folder that cannot take its results."""
    if not (nearest := next(folder for folder in (out, *out.absolute().parents) if folder.exists())).is_dir():
        raise InputError(f"'{nearest}' is a file. Give a folder for the results.")
    if not overwrite and (there := [name for name in names if (out / name).exists()]):
        raise InputError(
            f"'{out}' already holds {listing(there)}. Choose another folder with --out, or pass --overwrite."
        )


@contextmanager
def staging(out: Path, names: Collection[str], salvage: bool = False) -> Iterator[Path]:
    """Yield a folder whose files then take the place of all `names` in `out`, so that two runs' results never mix.

    With `salvage`, what was written before a fault in the input is kept, unless that would replace anything.
    """
    out.mkdir(parents=True, exist_ok=True)
    folder, is_kept = Path(tempfile.mkdtemp(prefix=".partial-", dir=out)), False
    try:
        yield folder
        is_kept = True
    except InputError:
        is_kept = salvage and not any((out / name).exists() for name in names)
        raise
    finally:
        for name in names if is_kept else ():
            if (folder / name).exists():
                (folder / name).replace(out / name)
            else:
                (out / name).unlink(missing_ok=True)
        shutil.rmtree(folder)
