"""Saving and loading a fit."""

import io
from pathlib import Path
from typing import IO, Any, get_args

import numpy as np

from .. import _native
from ..assessment.check import Check
from ..assessment.checked import CheckedFit
from ..compiler.model import CompiledModel
from ..inference.estimates import Estimates, Marginals
from ..inference.latent_posterior import LatentPosterior
from ..inference.task import Engine, Optimum, Sample
from ..io.output import PathLike, replacing
from ..io.tables import existing
from .archive import Tree, reading, write_archive
from .migrations import migrated
from .model import model_from, model_tree

# These are the format's names. To rename one of these fields in the code is to change the format.
_OPTIMUM = (
    *("method", "loglik", "failure", "evaluations", "states"),
    *("broad_sum_shares", "within_sum_variance", "dropped_negative_curvature"),
)
_ESTIMATES = ("values", "root", "flat", "sizes", "free")
_MARGINALS = ("weights", "means", "sds", "root", "integrated")
_LATENT = ("mean", "variance", "shifts", "mean_shifts")
_LATENT_OPTIONS = ("mode_to_mean", "is_scaled_to_nodes")
_SAMPLE = ("draws", "kept", "latent", "r_hat", "ess", "divergences", "was_interrupted")
_CHECK = ("name", "problem", "remedy", "fatal")
_PRECISION, _POSTERIOR = ("prior", "rows", "starts"), ("places", "precision", "covariance")


def write_fit(fit: CheckedFit, path: PathLike) -> None:
    with replacing(path) as partial:
        write_archive(_tree(fit), partial, is_kept=True)


def read_fit(path: PathLike) -> CheckedFit:
    path = existing(path)
    return _read(path, f"'{path}'")


def pack_fit(fit: CheckedFit) -> bytes:
    write_archive(_tree(fit), file := io.BytesIO(), is_kept=False)
    return file.getvalue()


def unpack_fit(packed: bytes) -> CheckedFit:
    return _read(io.BytesIO(packed), "the fit")


def _taken(value: object, names: tuple[str, ...]) -> Tree:
    """Return these entries of a tree, or these attributes of anything else."""
    return {name: value[name] if isinstance(value, dict) else getattr(value, name) for name in names}


def _tree(fit: CheckedFit) -> Tree:
    optimum, latent = fit.optimum, None
    if optimum.latent is not None:
        latent = _taken(optimum.latent, _LATENT + _LATENT_OPTIONS) | {"matrices": None}
        if (covariance := optimum.latent.covariance) is not None:
            matrices = covariance.precision() + covariance.posterior()
            latent["matrices"] = dict(zip(_PRECISION + _POSTERIOR, matrices, strict=True))
    results = {
        "estimates": _taken(optimum.estimates, _ESTIMATES),
        "marginals": optimum.marginals and _taken(optimum.marginals, _MARGINALS),
        "fixed": {fit.model.parameters.names[index]: value for index, value in fit.fixed.items()},
        "latent": latent,
        "sample": optimum.sample and _taken(optimum.sample, _SAMPLE),
        "checks": [_taken(check, _CHECK) for check in fit.checks],
    }
    return {"model": model_tree(fit.model), "fit": _taken(optimum, _OPTIMUM) | results}


def _read(file: Path | IO[bytes], name: str) -> CheckedFit:
    with reading(file, name) as tree:
        tree = migrated(tree)
        model, results = model_from(tree["model"]), tree["fit"]
        optimum = Optimum(
            estimates=Estimates(**_taken(results["estimates"], _ESTIMATES)),
            marginals=results["marginals"] and Marginals(**_taken(results["marginals"], _MARGINALS)),
            latent=results["latent"] and _latent_posterior(results["latent"], model),
            sample=results["sample"] and Sample(**_taken(results["sample"], _SAMPLE)),
            **_taken(results, _OPTIMUM),
        )
        _require_shapes(optimum, model)
        fixed = {model.parameters.names.index(name): float(value) for name, value in results["fixed"].items()}
        return CheckedFit(model, optimum, fixed, [Check(**_taken(check, _CHECK)) for check in results["checks"]])


def _latent_posterior(tree: Tree, model: CompiledModel) -> LatentPosterior:
    covariance = None
    if (matrices := tree["matrices"]) is not None:
        halves: Any = [tuple(_taken(matrices, names).values()) for names in (_PRECISION, _POSTERIOR)]
        covariance = _native.PosteriorCovariance(halves[0], halves[1], model.latent.native(model.parameters))
    return LatentPosterior(model.latent, covariance=covariance, **_taken(tree, _LATENT + _LATENT_OPTIONS))


def _require_shapes(optimum: Optimum, model: CompiledModel) -> None:
    """Refuse results whose arrays are not of the sizes that their model gives."""
    count, size, sample = len(model.parameters), model.latent.size, optimum.sample
    sizes: list[tuple[object, object]] = [(array.shape[0], count) for array in vars(optimum.estimates).values()]
    sizes.append((optimum.latent is not None, bool(model.latent)))
    if optimum.latent:
        sizes += [(array.shape[0], size) for array in _taken(optimum.latent, _LATENT).values()]
        sizes += [] if (shift := optimum.latent.mode_to_mean) is None else [(shift.shape, (size,))]
    if marginals := optimum.marginals:
        sizes += [(array.shape, (count, *marginals.weights.shape)) for array in (marginals.means, marginals.sds)]
        sizes += [(len(marginals.root), count), (marginals.root.ndim, 2), (marginals.weights.ndim, 1)]
    if sample:
        sizes += [(sample.draws.shape[2], count), (sample.kept.shape[1], count), (len(sample.latent), len(sample.kept))]
        sizes += [(len(sample.r_hat), count), (len(sample.ess), count), (sample.latent.shape[1], size)]
    is_known = optimum.method in get_args(Engine) and (optimum.method == "mcmc") == bool(sample)
    if not is_known or any(found != wanted for found, wanted in sizes) or not np.ndim(optimum.estimates.root) == 2:
        raise ValueError("its results are not those of its model")
