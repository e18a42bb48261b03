"""One model's work, from building it to the bytes of its files. It runs in a worker, and never raises."""

import pickle
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..api.models import Model, packed, unwrap_model
from ..digests import digest, sharing_geometry
from ..errors import FitWarning, InputError, InputWarning
from ..modelfiles.reading import ModelFile
from ..modelfiles.results import write_results
from ..progress import using_threads
from ..saving.archive import model_part
from ..saving.fit import unpack_fit
from ..saving.model import pack_inputs

Maker = Model | Callable[[], Model | ModelFile]
"""A job is given its model, or a function that builds it."""
Record = dict[str, Any]
"""A record is what `done.json` says of one fit."""

_ALONE = threading.Lock()
"""Filters of warnings belong to the whole process, so a worker with several threads gives them all to one job."""


@dataclass(frozen=True)
class Job:
    name: str
    make: Maker | bytes
    """This is the model, or a function that builds it. It is pickled on its way to a worker."""
    options: dict[str, Any]
    finished: str | None
    """This is the fingerprint of any fit of this name that has been saved already."""
    is_whole: bool
    """If this is set, all the files of the saved fit are there."""
    overwrite: bool
    earlier_fit: bytes | None = None
    """This is the saved fit itself, if it is in an earlier format, whose fingerprints are not those of this one."""


@dataclass(frozen=True)
class Outcome:
    name: str
    record: Record | None = None
    """This is `None` after a failure, or where the saved fit is still valid."""
    files: dict[str, bytes] = field(default_factory=dict)
    failure: str | None = None


def run_job(job: Job, threads: int | None) -> Outcome:
    with _ALONE, warnings.catch_warnings(record=True) as caught, sharing_geometry():
        for category in (FitWarning, InputWarning):
            warnings.simplefilter("always", category)
        try:
            with using_threads(threads):
                outcome = _work(job)
        except Exception as error:  # the user's own function may raise anything
            return Outcome(job.name, failure=described(error))
    if outcome.record is not None:
        doubts = (str(each.message) for each in caught if issubclass(each.category, FitWarning | InputWarning))
        outcome.record["message"] = " ".join(dict.fromkeys(doubts))
    return outcome


def described(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _matches_earlier_fit(job: Job, model: Model, *settings: object) -> bool:
    """Say whether a fit that an earlier release saved had these settings, and this model's data and arguments."""
    if job.earlier_fit is None or digest(model_part(job.earlier_fit), *settings) != job.finished:
        return False
    return pack_inputs(unpack_fit(job.earlier_fit).model) == pack_inputs(unwrap_model(model))


def _work(job: Job) -> Outcome:
    started = time.monotonic()
    make = pickle.loads(job.make) if isinstance(job.make, bytes) else job.make
    made = make if isinstance(make, Model) else make()
    if isinstance(made, Model):
        model, options, outputs = made, job.options, None
    elif isinstance(made, ModelFile):
        model, options, outputs = made.model, made.fit | job.options, made.outputs
    else:
        raise InputError(f"the function must return a model, not {type(made).__name__}.")
    settled = {key: value for key, value in options.items() if key not in ("threads", "progress")}
    fingerprint = digest(packed(model), settled, outputs)
    if job.is_whole and (fingerprint == job.finished or _matches_earlier_fit(job, model, settled, outputs)):
        return Outcome(job.name)
    if job.finished not in (None, fingerprint) and not job.overwrite:
        raise InputError("its finished fit is of other data or settings. Choose another folder, or overwrite.")
    fit = model.fit(**options | {"progress": False})
    series = {}
    with tempfile.TemporaryDirectory() as scratch:
        if outputs is None:
            fit.save(Path(scratch, "fit.isdm"))
        else:
            series = write_results(fit, Path(scratch), outputs, False, lambda text: None)
        files = {path.name: path.read_bytes() for path in Path(scratch).iterdir()}
    record = {
        "fingerprint": fingerprint,
        "converged": fit.converged,
        "method": fit.method,
        "loglik": fit.loglik,
        "aic": fit.aic,
        "relative": fit.relative,
        "seconds": round(time.monotonic() - started, 2),
        "params": fit.params.to_dict("split"),
        "files": {name: digest(data) for name, data in files.items()},
    }
    if model.periods is not None:
        record["periods"] = f"{model.periods[0]} to {model.periods[-1]}"
    if series:
        record["series"] = {name: table.reset_index().to_dict("list") for name, table in series.items()}
    return Outcome(job.name, record, files)
