"""Bringing what earlier releases saved up to the present version of the format."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from ..sources.units import durations_as_ticks
from .archive import Tree

_REFIT = "Refit it, with fit.model.fit()."


def migrated(tree: Tree) -> Tree:
    for step in _STEPS[tree["version"] - 1 :]:
        step(tree)
    return tree


def _from_version_1(tree: Tree) -> None:
    if "fit" in tree:  # A model may have been packed without a fit.
        tree["fit"]["marginals"] = None


def _from_version_2(tree: Tree) -> None:
    """The fit keeps its numbers, so its plane stays flat and its tables are read by the rules of their day."""
    model, region = tree["model"], tree["model"]["region"]
    model |= {"is_legacy": True, "coverage": {}}
    origin = "the boundary that was given" if region["is_drawn"] else "where the covariates have values"
    region |= {"plane": None, "origin": origin, "notes": [], "shares": None}
    for layer in region["layers"].values():
        layer["edges"] = (None, None)
    for arguments in (source["arguments"] for source in model["sources"].values()):
        arguments |= {
            name: durations_as_ticks(each) for name, each in arguments.items() if isinstance(each, pd.DataFrame)
        }


def _from_version_3(tree: Tree) -> None:
    """The one field, whose parameters were known by their positions, becomes the first of a list of effects."""
    model, field = tree["model"], tree["model"].pop("latent")
    model |= _listed_effects(field, model["fusion"] or {}) if field else {"hyperparameters": [], "effects": []}
    if truth := model["truth"]:
        truth["latent"] = np.ravel(() if (values := truth.pop("field")) is None else values)
    if (fit := tree.get("fit")) is None:
        return
    fit |= {"latent": fit.pop("field"), "broad_sum_shares": fit.pop("breadths")}
    fit |= {"within_sum_variance": fit.pop("roughness"), "dropped_negative_curvature": fit.pop("was_cautious")}
    if sample := fit["sample"]:
        sample["latent"] = sample.pop("fields")
    if marginals := fit["marginals"]:
        marginals["integrated"] = model["parameters"].index(field["parameters"][1]["name"])
    for name, source in model["sources"].items():
        if source["type"] == "distance-sampling" and source["arguments"].get("spatial"):
            problem = (
                f"An earlier release made this fit, and only approximated how the field of {name} acts on its "
                "detection function. Estimates and intervals may be off by more than an SE."
            )
            fit["checks"].append({"name": f"release[{name}]", "problem": problem, "remedy": _REFIT, "fatal": False})


def _listed_effects(field: Tree, fusion: Mapping[str, str]) -> Tree:
    """Restate a field of version 3. Its parameters were the first SD, ρ or the range, other SDs and correlations."""
    (main, *sources), names = field["components"], [each["name"] for each in field["parameters"]]
    sds, correlations = [names[0], *names[2 : 2 + len(sources)]], names[2 + len(sources) :]
    roles = dict.fromkeys(sds, "sd") | dict.fromkeys(correlations, "correlation")
    roles[names[1]] = "range" if field["basis"]["type"] == "mesh" else "dependence"
    targets = (f"{name}.intensity" if fusion.get(name) == "correlation" else f"{name}.field" for name in sources)
    effect = {
        "type": "field",
        "name": "field",
        "labels": field["components"],
        "targets": [main, *targets],
        "covariance": {
            "kind": "unstructured",
            "data": {"size": len(sds), "pairs": np.array(field["pairs"], np.int64).reshape(-1, 2)},
            "hyperparameters": {"sds": sds, "correlations": correlations},
        },
        "basis": field["basis"],
        "dependence": names[1],
        "study_width": field["width"],
    }
    return {
        "effects": [effect],
        "hyperparameters": [each | {"role": roles[each["name"]]} for each in field["parameters"]],
    }


def _from_version_4(tree: Tree) -> None:
    """No effect multiplies a covariate."""
    for effect in tree["model"]["effects"]:
        effect["slopes"] = []


def _from_version_5(tree: Tree) -> None:
    """The model has no time, and the fit keeps the intervals that it had."""
    if latent := tree.get("fit", {}).get("latent"):
        latent |= {"mode_to_mean": None, "is_scaled_to_nodes": False}
    tree["model"]["periods"] = tree["model"]["forecast"] = tree["model"]["region"]["periods"] = None


_STEPS: list[Callable[[Tree], None]] = [
    _from_version_1,
    _from_version_2,
    _from_version_3,
    _from_version_4,
    _from_version_5,
]
