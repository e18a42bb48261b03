"""Saving and loading a fit."""

import io
from pathlib import Path
from typing import IO, Any

import numpy as np

from .. import _native
from ..inference.estimates import Estimates, Marginals
from ..inference.posterior import FieldPosterior
from ..inference.task import Optimum, Sample
from ..io.output import PathLike, replacing
from ..io.tables import existing
from ..model.base import Model
from ..results.check import Check
from ..results.fit import Fit
from .archive import reading, write_archive
from .migrations import migrated
from .model import model_from, model_tree

# These are the format's names. One that is renamed in the code must still be read under its name here.
_OPTIMUM = ("method", "loglik", "failure", "evaluations", "breadths", "roughness", "states", "was_cautious")
_ESTIMATES = ("values", "root", "flat", "sizes", "free")
_MARGINALS = ("weights", "means", "sds", "root")
_FIELD = ("mean", "variance", "shifts", "mean_shifts")
_SAMPLE = ("draws", "kept", "fields", "r_hat", "ess", "divergences", "was_interrupted")
_CHECK = ("name", "problem", "remedy", "fatal")
_PRECISION, _POSTERIOR = ("prior", "rows", "starts"), ("places", "precision", "covariance")


def save(fit: Fit, path: PathLike) -> None:
    with replacing(path) as partial:
        write_archive(_tree(fit), partial, is_kept=True)


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` or the command line wrote. It needs no other file, and runs no code from this one."""
    path = existing(path)
    return _read(path, f"'{path}'")


def pack_fit(fit: Fit) -> bytes:
    write_archive(_tree(fit), file := io.BytesIO(), is_kept=False)
    return file.getvalue()


def unpack_fit(packed: bytes) -> Fit:
    return _read(io.BytesIO(packed), "the fit")


def _taken(value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value[name] if isinstance(value, dict) else getattr(value, name) for name in names}


def _tree(fit: Fit) -> dict[str, Any]:
    optimum, field = fit._optimum, None
    if optimum.field is not None:
        field = _taken(optimum.field, _FIELD) | {"matrices": None}
        if (gaussian := optimum.field.gaussian) is not None:
            field["matrices"] = dict(
                zip(_PRECISION + _POSTERIOR, gaussian.precision() + gaussian.posterior(), strict=True)
            )
    results = {
        "estimates": _taken(optimum.estimates, _ESTIMATES),
        "marginals": optimum.marginals and _taken(optimum.marginals, _MARGINALS),
        "fixed": {fit._parameters.names[place]: value for place, value in fit._fixed.items()},
        "field": field,
        "sample": optimum.sample and _taken(optimum.sample, _SAMPLE),
        "checks": [_taken(check, _CHECK) for check in fit._checks],
    }
    return {"model": model_tree(fit.model), "fit": _taken(optimum, _OPTIMUM) | results}


def _read(file: Path | IO[bytes], name: str) -> Fit:
    with reading(file, name) as tree:
        tree = migrated(tree)
        model, own, marginals = model_from(tree["model"]), tree["fit"], tree["fit"]["marginals"]
        optimum = Optimum(
            estimates=Estimates(**_taken(own["estimates"], _ESTIMATES)),
            marginals=marginals and Marginals(**_taken(marginals, _MARGINALS)),
            field=own["field"] and _field(own["field"], model),
            sample=own["sample"] and Sample(**_taken(own["sample"], _SAMPLE)),
            **_taken(own, _OPTIMUM),
        )
        _require_shapes(optimum, model)
        fixed = {model.parameters.index(name): float(value) for name, value in own["fixed"].items()}
        return Fit(model, optimum, fixed, [Check(**_taken(check, _CHECK)) for check in own["checks"]])


def _field(tree: dict[str, Any], model: Model) -> FieldPosterior:
    assert model._compiled.field is not None
    gaussian = None
    if (matrices := tree["matrices"]) is not None:
        halves: Any = (tuple(_taken(matrices, names).values()) for names in (_PRECISION, _POSTERIOR))
        gaussian = _native.PosteriorCovariance(*halves)
    return FieldPosterior(model._compiled.field, gaussian=gaussian, **_taken(tree, _FIELD))


def _require_shapes(optimum: Optimum, model: Model) -> None:
    count, latent, sample = len(model.parameters), model._compiled.field, optimum.sample
    sizes: list[tuple[Any, Any]] = [(array.shape[0], count) for array in vars(optimum.estimates).values()]
    sizes.append((optimum.field is None, latent is None))
    if latent and optimum.field:
        sizes += [(array.shape[0], latent.size) for array in _taken(optimum.field, _FIELD).values()]
    if marginals := optimum.marginals:
        sizes += [(array.shape, (count, *marginals.weights.shape)) for array in (marginals.means, marginals.sds)]
        sizes += [(len(marginals.root), count), (marginals.root.ndim, 2), (marginals.weights.ndim, 1)]
    if sample:
        sizes += [(sample.draws.shape[2], count), (sample.kept.shape[1], count), (len(sample.fields), len(sample.kept))]
        sizes += [
            (len(sample.r_hat), count),
            (len(sample.ess), count),
            (sample.fields.shape[1], latent.size if latent else 0),
        ]
    is_known = optimum.method in ("ml", "laplace", "variational", "mcmc") and (optimum.method == "mcmc") == bool(sample)
    if not is_known or any(found != wanted for found, wanted in sizes) or not np.ndim(optimum.estimates.root) == 2:
        raise ValueError("its results are not those of its model")
