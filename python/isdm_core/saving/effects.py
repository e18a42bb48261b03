"""A latent model as a list of hyperparameters, and a list of the effects that name them."""

from collections.abc import Mapping
from dataclasses import asdict, replace

from ..design.densities import Prior
from ..design.effects import Effect, GroupEffect, SmoothEffect, SpatialField, structure_on
from ..design.expressions import Expression
from ..design.groups import Hyperparameter
from ..design.latent import LatentModel
from ..design.precisions import SPDE, Precision, ProperCAR
from ..design.smooths import Smooth
from ..space.region import StudyRegion
from .archive import Tree
from .space import pack_basis, unpack_basis

_HYPERPARAMETER = ("name", "role", "start", "link", "limit", "limit_is_upper", "max_se")
_Known = Mapping[str, Hyperparameter]


def pack_latent(latent: LatentModel) -> Tree:
    hyperparameters = [
        {name: getattr(each, name) for name in _HYPERPARAMETER} | {"prior": asdict(each.prior)}
        for each in latent.hyperparameters
    ]
    return {"hyperparameters": hyperparameters, "effects": [_pack_effect(each, latent) for each in latent.effects]}


def unpack_latent(tree: Tree, region: StudyRegion) -> LatentModel:
    known = {
        each["name"]: Hyperparameter(**each | {"prior": Prior(**each["prior"])}) for each in tree["hyperparameters"]
    }
    effects: dict[str, Effect] = {}
    for each in tree["effects"]:
        effects[each["name"]] = _unpack_effect(each, known, region, effects)
    return LatentModel(tuple(effects.values()))


def _pack_effect(effect: Effect, latent: LatentModel) -> Tree:
    tree: Tree = {"name": effect.name, "labels": effect.labels, "targets": effect.targets}
    tree["covariance"] = _pack_precision(effect.covariance)
    tree["slopes"] = [slope and slope.learnt for slope in effect.slopes]
    if isinstance(effect, SpatialField):
        tree |= {"type": "field", "study_width": effect.study_width}
        if effect.temporal is not None:
            tree |= {"temporal": _pack_precision(effect.temporal), "times": effect.times}
        if (first := next(field for field in latent.fields if field.structure is effect.structure)) is not effect:
            return tree | {"like": first.name}
        tree["basis"] = pack_basis(effect.basis)
        if type(effect.structure) in (ProperCAR, SPDE):  # These follow from the basis.
            return tree | {"dependence": effect.structure.hyperparameters[0].name}
        return tree | {"structure": _pack_precision(effect.structure)}
    tree["structure"] = _pack_precision(effect.structure)
    if isinstance(effect, SmoothEffect):
        return tree | {"type": "smooth", "smooth": effect.smooth.learnt}
    assert isinstance(effect, GroupEffect)
    return tree | {"type": "groups", "keys": effect.keys, "levels": effect.levels, "unsurveyed": effect.unsurveyed}


def _unpack_effect(tree: Tree, known: _Known, region: StudyRegion, earlier: Mapping[str, Effect]) -> Effect:
    common: Tree = {"name": tree["name"], "labels": tuple(tree["labels"]), "targets": tuple(tree["targets"])}
    common["covariance"] = _unpack_precision(tree["covariance"], known)
    common["slopes"] = tuple(slope and Expression.restored(slope) for slope in tree["slopes"])
    if tree["type"] == "field":
        temporal = _unpack_precision(tree["temporal"], known) if "temporal" in tree else None
        common |= {"study_width": tree["study_width"], "temporal": temporal, "times": tree.get("times")}
    if "like" in tree:
        return replace(earlier[tree["like"]], **common)
    if tree["type"] == "field":
        basis = unpack_basis(tree["basis"], region)
        structure = (
            _unpack_precision(tree["structure"], known)
            if "structure" in tree
            else structure_on(basis, known[tree["dependence"]])
        )
        return SpatialField(structure=structure, basis=basis, **common)
    structure = _unpack_precision(tree["structure"], known)
    if tree["type"] == "smooth":
        return SmoothEffect(structure=structure, smooth=Smooth.restored(tree["smooth"]), **common)
    keys, levels = tuple(tree["keys"]), list(map(tuple, tree["levels"]))
    return GroupEffect(structure=structure, keys=keys, levels=levels, unsurveyed=tree["unsurveyed"], **common)


def _pack_precision(precision: Precision) -> Tree:
    """Return a precision of any kind as its data, and the names of its hyperparameters."""
    data, names = {}, dict[str, str | list[str]]()
    for name, value in precision.arguments.items():
        if isinstance(value, Hyperparameter):
            names[name] = value.name
        elif isinstance(value, tuple):
            names[name] = [each.name for each in value]
        else:
            data[name] = value
    return {"kind": precision.kind, "data": data, "hyperparameters": names}


def _unpack_precision(tree: Tree, known: _Known) -> Precision:
    hyperparameters: Tree = {
        name: known[value] if isinstance(value, str) else tuple(known[each] for each in value)
        for name, value in tree["hyperparameters"].items()
    }
    return Precision.KINDS[tree["kind"]](**tree["data"], **hyperparameters)
