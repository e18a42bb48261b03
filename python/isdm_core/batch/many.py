"""`fit_many`, and what it returns."""

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import closing
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..api.fit import Fit
from ..api.models import Model, require_options
from ..errors import FitWarning, InputError, listing, quoted, require_whole, warn
from ..io.output import PathLike
from ..modelfiles.folders import require_free
from ..modelfiles.reading import read_model_file
from ..modelfiles.time_results import series_of
from ..progress import ProgressOption, reporting
from ..space.periods import PERIOD
from . import runners
from .job import Job, Maker, Record
from .store import InFolder, InMemory

if TYPE_CHECKING:
    from distributed import Client

_COLUMNS = ["status", "converged", "method", "loglik", "aic", "relative", "seconds", "message"]


class Batch(Mapping[Any, Fit]):
    """The fits by name. Each is opened when it is asked for.

    Attributes:
        failures: Why each model that has no fit has none.
        summary: A row for each model: its `status` (`"fitted"`, `"resumed"` or `"failed"`), whether it `converged`,
            its `loglik` and `aic`, and any `message`. If any model has time, `periods` gives each one's first and last.
    """

    def __init__(self, records: Mapping[Hashable, Record], store: InFolder | InMemory) -> None:
        self._records, self._store = {name: record for name, record in records.items() if "params" in record}, store
        self.failures: dict[Hashable, str] = {
            name: record["message"] for name, record in records.items() if "params" not in record
        }
        columns = _COLUMNS + ["periods"] * any("periods" in record for record in records.values())
        self.summary = pd.DataFrame(list(records.values()), list(records), columns).rename_axis("name")

    @property
    def params(self) -> pd.DataFrame:
        """Every fit's `params`, by name and parameter, with whether the fit `converged` and is `relative`."""
        tables = {
            name: pd.DataFrame(**record["params"]).assign(converged=record["converged"], relative=record["relative"])
            for name, record in self._records.items()
        }
        return pd.concat(tables, names=["name", "parameter"]) if tables else pd.DataFrame()

    @property
    def index(self) -> pd.DataFrame:
        """The index of every fit with time, by name and period, with whether the fit `converged`."""
        return self._stacked("index", PERIOD)

    @property
    def trend(self) -> pd.DataFrame:
        """The trend of every fit that has one, from its first surveyed period to its last, by name and quantity."""
        return self._stacked("trend", "quantity")

    @cached_property
    def _series(self) -> dict[Hashable, dict[str, pd.DataFrame]]:
        """Give each fit's index and trend. Those of a model file are on record, and others are worked out now."""
        return {
            name: {kind: pd.DataFrame(columns) for kind, columns in record["series"].items()}
            if "series" in record
            else {kind: table.reset_index() for kind, table in series_of(self[name], {}).items()}
            for name, record in self._records.items()
            if "periods" in record
        }

    def _stacked(self, kind: str, key: str) -> pd.DataFrame:
        tables = {
            name: series[kind]
            .set_index(key)
            .rename(columns={"name": "area"})
            .assign(converged=self._records[name]["converged"])
            for name, series in self._series.items()
            if kind in series
        }
        return pd.concat(tables, names=["name", key]) if tables else pd.DataFrame()

    def __getitem__(self, name: Hashable) -> Fit:
        if name not in self._records:
            raise KeyError(f"{name!r} has no fit: {self.failures[name]}" if name in self.failures else name)
        return self._store.fit(str(name))

    def __contains__(self, name: object) -> bool:
        return name in self._records

    def __iter__(self) -> Iterator[Any]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        return repr(self.summary)


def fit_many(
    models: Any,
    names: Iterable[Hashable] | None = None,
    *,
    out: PathLike | None = None,
    workers: int | None = None,
    client: "Client | str | None" = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: ProgressOption = None,
    **options: object,
) -> Batch:
    """Fit many models. One that fails does not stop the others, and the results do not depend on where they run.

    Args:
        models: A mapping or a list of models, model files, or functions that return a model. Or one function, which
            is given each of `names`. Functions run in the workers, each of which prepares shared geometry once.
        out: A folder in which each fit is saved as it ends. A rerun resumes: it fits only what is not there.
        workers: How many local processes. By default one for each core; with 1, all runs in this process.
        client, scheduler: A Dask client, or a scheduler's address, to run on instead. Its workers need this release
            of isdm-core, and any files that the models name, at the same paths.
        overwrite: Refit a model whose data or settings differ from its saved fit's. Otherwise it is a failure.
        progress, options: As in `model.fit`.
    """
    makers = _makers(models, names)
    require_options(options, fit_many)
    if sum(each is not None for each in (workers, client, scheduler)) > 1:
        raise InputError("give only one of workers, client and scheduler.")
    store = InMemory() if out is None else _in_folder(Path(out).expanduser(), makers)
    before = {name: store.finished(name) or {"fingerprint": None, "is_whole": False} for name in map(str, makers)}
    each = zip(before.items(), makers.values(), strict=True)
    jobs = (
        Job(
            name,
            make,
            options,
            old["fingerprint"],
            old["is_whole"],
            overwrite,
            store.earlier_fit(name) if old["is_whole"] else None,
        )
        for (name, old), make in each
    )

    records = {}
    with reporting(progress) as report, closing(_run(jobs, len(makers), workers, client or scheduler)) as outcomes:
        for outcome in outcomes:
            if outcome.failure is not None:
                record = {"status": "failed", "converged": False, "message": outcome.failure}
            elif outcome.record is None:
                record = before[outcome.name] | {"status": "resumed"}
            else:
                store.keep(outcome)
                record = outcome.record | {"status": "fitted"}
            records[outcome.name] = record
            report(f"{len(records)} of {len(makers)}: {outcome.name} {record['status']}")
    batch = Batch({name: records[str(name)] for name in makers}, store)
    _warn_of(batch)
    return batch


def _makers(models: Any, names: Iterable[Hashable] | None) -> dict[Hashable, Maker]:
    if callable(models) != (names is not None) or isinstance(names, str):
        raise InputError("give a function together with a list of the names to call it with, or else models alone.")
    pairs: list[tuple[Hashable, Any]]
    if names is not None:
        pairs = [(name, partial(models, name)) for name in names]
    elif isinstance(models, Mapping):
        pairs = list(models.items())
    elif isinstance(models, Iterable) and not isinstance(models, str):
        pairs = list(enumerate(models))
    else:
        raise InputError("expected several models, as in fit_many({'wren': model, 'robin': other}).")
    if not pairs or len({str(name) for name, _ in pairs}) < len(pairs):
        raise InputError("there must be at least one model, and no two with the same name.")
    makers = {}
    for name, given in pairs:
        is_file = isinstance(given, str | os.PathLike)
        if not (is_file or isinstance(given, Model) or callable(given)):
            raise InputError(f"{name}: expected a model, a model file or a function, not {type(given).__name__}.")
        makers[name] = partial(read_model_file, Path(given).expanduser().resolve(), False) if is_file else given
    return makers


def _in_folder(out: Path, names: Iterable[Hashable]) -> InFolder:
    require_free(out, (), False)
    store, seen = InFolder(out.resolve()), dict[str, Hashable]()
    for name in names:
        if (other := seen.setdefault(store.folder(str(name)).name.casefold(), name)) is not name:
            raise InputError(f"'{name}' and '{other}' differ only in case, so their folders could clash. Rename one.")
    out.mkdir(parents=True, exist_ok=True)
    return store


def _run(jobs: Iterator[Job], count: int, workers: int | None, client: "Client | str | None") -> runners.Outcomes:
    if client is not None:
        return runners.on_cluster(jobs, client)
    import loky

    cores = loky.cpu_count()
    workers = min(count, cores if workers is None else require_whole("workers", workers, 1))
    return runners.here(jobs) if workers == 1 else runners.locally(jobs, workers, max(1, cores // workers))


def _warn_of(batch: Batch) -> None:
    if batch.failures:
        reasons = listing((f"{name} ({why})" for name, why in batch.failures.items()), 3)
        warn(f"there is no fit of {reasons}. The batch's failures has them all.", FitWarning)
    summary = batch.summary[batch.summary["status"] != "failed"]
    if len(unsettled := summary.index[~summary["converged"]]):
        warn(f"{quoted(unsettled)} did not converge. The batch's summary says why.", FitWarning)
    if len(doubted := summary.index[summary["converged"] & (summary["message"] != "")]):
        warn(f"there were warnings about {quoted(doubted)}. The batch's summary has them.", FitWarning)
