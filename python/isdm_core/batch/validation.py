"""Cross-validation on spatial blocks, or on the future."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..api.fit import Fit, unwrap_fit
from ..api.models import Model, derived, require_options, unwrap_model
from ..assessment.scores import held_out_scores
from ..compiler.model import CompiledModel
from ..compiler.specifying import without_source
from ..errors import FitWarning, InputError, InputWarning, about, listing, warn
from ..progress import ProgressOption, Report, reporting, using_threads
from ..sources.draw import Seed, generator
from .many import fit_many

if TYPE_CHECKING:
    from distributed import Client


def cross_validate(
    model: Model | Fit | Mapping[str, Fit],
    folds: int = 5,
    *,
    block: float | None = None,
    future: bool = False,
    leave_out: bool = False,
    by_row: bool = False,
    seed: int | None = 0,
    workers: int | None = None,
    client: "Client | str | None" = None,
    progress: ProgressOption = None,
    **options: Any,
) -> pd.DataFrame:
    """How well each source is predicted on ground, or in periods, that the fit has not seen.

    The table has a row for each source: its `rows`; their mean `log_score`, which is the log of the predicted
    probability or density of what was recorded (higher is better), with its `se`; the `brier` score for recording
    anything at all (lower is better); the `deviance`, −2 times the summed log score; and whether all the fits
    `converged`.

    Args:
        model: A model; a fit, whose method and fixed values are used; or the fits of `model.folds()` by name.
        folds, block, future, seed: As in `model.folds`.
        leave_out: Also refit without each source in turn. The column `gain[a]` then says how much having source `a`
            adds to the mean log score, and `gain_se[a]` gives its standard error.
        by_row: Give each row's `fold`, `observed` and `expected` value and scores instead.
        workers, client: To fit the folds as `fit_many` does. By default they are fitted here, one after another.
        progress, options: As in `model.fit`.
    """
    require_options(options, cross_validate)
    if isinstance(model, Fit):
        names = [model.model.parameters[index] for index in unwrap_fit(model).fixed]
        fixed = {name: model.params["estimate"][name] for name in names}
        options, model = {"method": model.method, "fixed": fixed} | options, model.model
    with reporting(progress) as report:
        if isinstance(model, Mapping):
            if leave_out:
                raise InputError("leave_out needs the model itself, since it fits further ones.")
            rows = _scored(model, seed, report)
        elif isinstance(model, Model):
            split = model.folds(folds, block=block, seed=seed, future=future)

            def scored(models: Mapping[str, Model], fixed: Mapping[str, float] | None) -> pd.DataFrame:
                return _scored(
                    _fitted(models, options | {"seed": seed, "fixed": fixed}, workers, client, report), seed, report
                )

            rows = scored(split, options.get("fixed"))
            for name in model.sources if leave_out else ():
                if (reduced := _reduced(model, name)) is not None:
                    given, names = options.get("fixed") or {}, list(reduced.parameters.names)
                    held_out = {key: _like(reduced, unwrap_model(fold)) for key, fold in split.items()}
                    without = scored(
                        {key: derived(model, fold) for key, fold in held_out.items()},
                        {key: value for key, value in given.items() if key in names},
                    )
                    rows[f"gain[{name}]"] = rows["log_score"] - without["log_score"]
                    rows["converged"] &= without["converged"].reindex(rows.index, fill_value=True)
        else:
            raise InputError(f"expected a model, a fit, or the fits of model.folds(), not {type(model).__name__}.")
    if failed := list(rows["fold"][~rows["converged"]].unique()):
        warn(f"a fit did not converge in {listing(failed)}, so these scores are in doubt.", FitWarning)
    return rows.droplevel("position").set_index("row", append=True) if by_row else _summed(rows)


def _like(model: CompiledModel, fold: CompiledModel) -> CompiledModel:
    return model.holding_out(fold.left_out, fold.specification.forecast)


def _reduced(model: Model, name: str) -> CompiledModel | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # they were all given when the whole model was built
            return without_source(unwrap_model(model), name)
    except InputError as error:
        warn(f"the model cannot do without '{name}', so its gain is not known: {error}")
        return None


def _fitted(
    models: Mapping[str, Model],
    options: dict[str, Any],
    workers: int | None,
    client: "Client | str | None",
    report: Report,
) -> Mapping[str, Fit]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        if workers is None and client is None:
            fits = {}
            for name, model in models.items():
                report(f"Fitting {name}")
                with about(name):
                    fits[name] = model.fit(progress=False, **options)
            return fits
        batch = fit_many(models, workers=workers, client=client, progress=report, **options)
    for fold, failure in batch.failures.items():
        raise InputError(f"{fold}: {failure}")
    return batch


def _scored(fits: Mapping[str, Fit], seed: Seed, report: Report) -> pd.DataFrame:
    """Return the scores of every row that was held out, by its source and its position there."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for fold, fit in fits.items():
        if not isinstance(fit, Fit) or not unwrap_fit(fit).model.left_out:
            raise InputError(f"'{fold}' is not the fit of a fold. Fit each of model.folds(), or give the model itself.")
        report(f"Scoring {fold}")
        surveys = unwrap_fit(fit).model.surveys
        with using_threads(), about(fold):
            for name, table in held_out_scores(unwrap_fit(fit), generator(seed)).items():
                labels = surveys[name].outcomes.labels.to_flat_index()[table.index]
                parts.setdefault(name, []).append(table.assign(row=labels, fold=fold, converged=fit.converged))
    if not parts or getattr(fits, "failures", None):
        raise InputError("some folds have no fit, so their rows cannot be scored.")
    tables = {name: pd.concat(parts[name]).sort_index() for name in surveys if name in parts}
    return pd.concat(tables, names=["source", "position"])


def _summed(rows: pd.DataFrame) -> pd.DataFrame:
    sources = rows.groupby("source", sort=False)

    def error(column: str) -> pd.Series:
        """Return the SE of a column's mean.

        Nearby rows err together, so it is the greater of the SEs between rows and between folds.
        """
        apart = rows[column] - sources[column].transform("mean")
        folds = apart.groupby(["source", rows["fold"]]).sum(min_count=1).groupby("source")
        between = folds.std() * np.sqrt(folds.size()) / sources.size()
        return np.fmax(sources[column].sem(), between.reindex(sources.size().index))

    table = pd.DataFrame({"rows": sources.size(), "log_score": sources["log_score"].mean(), "se": error("log_score")})
    table["brier"], table["deviance"] = sources["brier"].mean(), -2 * sources["log_score"].sum()
    for column in (column for column in rows if column.startswith("gain[")):
        table[column], table[column.replace("gain", "gain_se", 1)] = sources[column].mean(), error(column)
    return table.assign(converged=sources["converged"].all())
