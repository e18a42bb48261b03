"""A model's specification as plain values: its arguments with the files read, and what it learnt from them."""

import io
from dataclasses import asdict
from typing import get_args

import numpy as np
import pandas as pd
import shapely

from ..arrays import Bounds
from ..compiler.model import CompiledModel, build
from ..compiler.specification import Arguments, MadeCovariates, ModelKind, Specification, TrueValues
from ..design.densities import described, named_distribution
from ..design.fields import Field, FieldsLike
from ..design.smooths import restore_formula
from ..errors import require_choice
from ..sources.base import Source
from ..sources.coverage import Totals
from ..sources.reader import Note
from .archive import Tree, reading, write_archive
from .effects import pack_latent, unpack_latent
from .fields import pack_field, unpack_field
from .kinds import SOURCES, class_of, kind_of
from .migrations import migrated
from .space import pack_region, unpack_region

_INPUTS = ("type", "formula", "options", "fusion", "priors", "periods", "field", "sources", "left_out")
_REGION_INPUTS = ("given_crs", "units", "missing", "categorical", "outline")


def pack_model(model: CompiledModel) -> bytes:
    """Return a model as bytes, which are the same for the same model."""
    write_archive({"model": model_tree(model)}, file := io.BytesIO(), is_kept=False)
    return file.getvalue()


def pack_inputs(model: CompiledModel) -> bytes:
    """Return only what the user gave a model as bytes, without what a release works out from that."""
    tree = model_tree(model)
    region = {name: tree["region"][name] for name in _REGION_INPUTS}
    region["layers"] = {
        name: each for name, each in tree["region"]["layers"].items() if name not in tree["made_layers"]
    }
    write_archive({name: tree[name] for name in _INPUTS} | {"region": region}, file := io.BytesIO(), is_kept=False)
    return file.getvalue()


def unpack_model(packed: bytes) -> CompiledModel:
    with reading(io.BytesIO(packed), "the model") as tree:
        return model_from(migrated(tree)["model"])


def model_tree(model: CompiledModel) -> Tree:
    """Return a model's specification as plain values."""
    specification, arguments = model.specification, model.arguments
    used = {name for group in model.parameters.groups for name in group.variables}
    used |= {name for source in model.sources.values() for name in source.measured}
    return {
        "type": arguments.kind,
        "formula": arguments.formula,
        "options": {} if arguments.link is None else {"sites": arguments.sites, "link": arguments.link},
        "fusion": arguments.fusion,
        "priors": arguments.priors and {name: prior and described(prior) for name, prior in arguments.priors.items()},
        "periods": arguments.periods,
        "field": _packed_fields(arguments.field),
        "sources": {
            name: {"type": kind_of(source, SOURCES), "arguments": _packed_arguments(source)}
            for name, source in model.sources.items()
        },
        "region": pack_region(model.region, used, _reach(model)),
        "parameters": model.parameters.names,
        "formulas": {name: formula.learnt for name, formula in specification.formulas.items()},
        **pack_latent(model.latent),
        "made_layers": specification.made.names,
        "notes": [note.text for note in specification.made.notes],
        "is_legacy": specification.is_legacy,
        "coverage": {name: asdict(totals) for name, totals in specification.made.totals.items()},
        "left_out": specification.left_out,
        "forecast": specification.forecast,
        "truth": specification.truth and _truth_tree(specification.truth),
    }


def model_from(tree: Tree) -> CompiledModel:
    """Read a specification, and build it as a new model is built."""
    require_choice("type", tree["type"], get_args(ModelKind))
    priors = tree["priors"] and {name: each and named_distribution(**each) for name, each in tree["priors"].items()}
    field = _fields_from(tree["field"])
    formulas = {name: restore_formula(learnt) for name, learnt in tree["formulas"].items()}
    region, notes = unpack_region(tree["region"]), [Note(text, warns=False) for text in tree["notes"]]
    specification = Specification(
        Arguments(
            tree["type"], tree["formula"], field, tree["fusion"], priors, **tree["options"], periods=tree["periods"]
        ),
        {name: _source_from(each) for name, each in tree["sources"].items()},
        region,
        unpack_latent(tree, region),
        formulas[tree["type"]].syntax,
        MadeCovariates(tree["made_layers"], notes, {name: Totals(**each) for name, each in tree["coverage"].items()}),
        formulas,
        tree["left_out"],
        tree["truth"] and _truth_from(tree["truth"]),
        tree["is_legacy"],
        tree["forecast"],
    )
    model = build(specification, progress=False)
    if list(model.parameters.names) != tree["parameters"]:
        raise ValueError("its parameters are not those of its model")
    return model


def _packed_fields(given: FieldsLike) -> Tree | None:
    if isinstance(given, Field):
        return pack_field(given)
    return None if given is None else {"named": {name: pack_field(field) for name, field in given.items()}}


def _fields_from(tree: Tree | None) -> FieldsLike:
    if tree is not None and "named" in tree:
        return {name: unpack_field(each) for name, each in tree["named"].items()}
    return None if tree is None else unpack_field(tree)


def _packed_arguments(source: Source) -> Tree:
    return source.arguments | ({"spatial": pack_field(source.spatial)} if isinstance(source.spatial, Field) else {})


def _source_from(tree: Tree) -> Source:
    arguments = tree["arguments"]
    own_field = {"spatial": unpack_field(arguments["spatial"])} if isinstance(arguments.get("spatial"), dict) else {}
    return class_of(tree["type"], SOURCES)(**arguments | own_field)


def _reach(model: CompiledModel) -> Bounds | None:
    """Return the box around the region, the surveys and the sites: all the ground on which layers are needed."""
    if not model.region.has_extent:
        return None
    supports = [model.places(name) for name in model.surveys]
    supports += [survey.tally.supports for survey in model.surveys.values() if survey.tally]
    boxes = [model.region.outline.bounds]
    boxes += [
        shapely.total_bounds(each.place) if each.drawn else each.bounds()
        for each in supports
        if each.place is not None and len(each)
    ]
    if model.states is not None and (sites := model.states.layout.polygons) is not None:
        boxes.append(shapely.total_bounds(sites))
    (west, south), (east, north) = np.min(boxes, axis=0)[:2], np.max(boxes, axis=0)[2:]
    return west, south, east, north


def _truth_tree(truth: TrueValues) -> Tree:
    states = {name: pd.DataFrame(each) for name, each in truth.occupancy.items()}
    return {"params": truth.params, "values": truth.parameters, "latent": truth.latent, "occupancy": states}


def _truth_from(tree: Tree) -> TrueValues:
    occupancy = {name: each.iloc[:, 0] for name, each in tree["occupancy"].items()}
    return TrueValues(tree["params"], tree["values"], tree["latent"], occupancy)
